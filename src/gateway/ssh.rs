//! An SSH server behind the gateway.

use std::path::Path;

use axum::response::Response;

use super::{grant::Grant, keys::Keys, refusal::Refusal, tcp::Tcp, upload::Upload};
use crate::api::resource::Resource;

pub(super) struct Ssh {
    pub server: Tcp,
}

impl Ssh {
    pub fn new(text: &str, _: &Resource, _: &Path) -> Result<Self, String> {
        let malformed = || format!("its ssh is {text:?}; write LOGIN@HOST:PORT");
        let (_, address) = text.rsplit_once('@').ok_or_else(malformed)?;
        let server = Tcp::new(address.parse().map_err(|_| malformed())?)?;
        Ok(Self { server })
    }

    /// Answers a POST of a public key.
    pub async fn certify(
        &self,
        name: &str,
        _: &Keys,
        _: Upload,
        _: &Grant,
    ) -> Result<Response, Refusal> {
        Err(Refusal::Tunnel("ssh", name.to_owned()))
    }
}
