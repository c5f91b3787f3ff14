//! An SSH server behind the gateway, and the certificates that let a requester in with no account.

mod host_key;

use std::{net::IpAddr, path::Path};

use axum::{
    Json,
    response::{IntoResponse, Response},
};
use ipnet::IpNet;
use jiff::Timestamp;
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use ssh_key::{
    PublicKey,
    certificate::{Builder, CertType},
};

use self::host_key::Pin;
use super::{grant::Grant, keys::Keys, refusal::Refusal, tcp::Tcp, upload::Upload};
use crate::api::{
    resource::Resource,
    ssh::{Application, Certified, HostKey, Login},
};

const MAX_APPLICATION: usize = 4096;
/// In seconds. It starts a little early, for a server whose clock is behind.
const LIFE: u64 = 60;
const EARLY: u64 = 15;

pub(super) struct Ssh {
    pub server: Tcp,
    login: Login,
    host_key: Known,
    from: Option<String>,
}

enum Known {
    Configured(HostKey),
    Learnt(Pin),
}

impl Ssh {
    pub fn new(text: &str, resource: &Resource, home: &Path) -> Result<Self, String> {
        let malformed = || format!("its ssh is {text:?}; write LOGIN@HOST:PORT");
        let (login, address) = text.rsplit_once('@').ok_or_else(malformed)?;
        let server = Tcp::new(address.parse().map_err(|_| malformed())?)?;
        let host_key = match resource.host_key.as_deref().map(str::parse) {
            Some(key) => Known::Configured(key.map_err(|it| format!("its host_key: {it}"))?),
            None => Known::Learnt(Pin::new(home, &server.address)),
        };
        Ok(Self {
            login: login.parse().map_err(|it| format!("its ssh: {it}"))?,
            from: resource.ssh_from.as_deref().map(ranges).transpose()?,
            host_key,
            server,
        })
    }

    /// Answers a POST of a public key.
    pub async fn certify(
        &self,
        name: &str,
        keys: &Keys,
        mut upload: Upload,
        grant: &Grant,
    ) -> Result<Response, Refusal> {
        upload.limit_to(Some(MAX_APPLICATION as u64))?;
        let body = axum::body::to_bytes(upload.finish().await?.0, MAX_APPLICATION).await;
        let key = (body.ok())
            .and_then(|it| serde_json::from_slice::<Application>(&it).ok())
            .and_then(|it| PublicKey::from_openssh(&it.public_key).ok())
            .filter(|it| it.key_data().is_ed25519())
            .ok_or(Refusal::SshKey)?;
        let host_key = match &self.host_key {
            Known::Configured(key) => key.clone(),
            Known::Learnt(pin) => pin.check(name, &self.server).await?,
        };
        let from = match &self.from {
            Some(ranges) => ranges.clone(),
            None => self.server.sources(name).await?,
        };
        let start = Timestamp::now()
            .as_second()
            .unsigned_abs()
            .saturating_sub(EARLY);
        let certify = || {
            let mut draft = Builder::new(rand::random::<[u8; 32]>(), key, start, start + LIFE)?;
            draft
                .cert_type(CertType::User)?
                .key_id(key_id(grant))?
                .valid_principal(self.login.to_string())?
                .critical_option("source-address", from)?
                .extension("permit-pty", "")?;
            draft
                .sign(&keys.ssh_signer(&self.server.address))?
                .to_openssh()
        };
        let certified = Certified {
            certificate: certify().map_err(|it| Refusal::fault("sign an SSH certificate", it))?,
            login: self.login.clone(),
            host_key,
        };
        Ok(Json(certified).into_response())
    }
}

/// What the server's log says of the login.
fn key_id(grant: &Grant) -> String {
    let permit = grant.permit();
    let call = permit.call.as_ref().map_or("none", |it| it.0.as_str());
    format!(
        "key={} user={} call={}",
        grant.subject(),
        word(permit.who()),
        word(call)
    )
}

/// A peer chooses her name and the Call-ID, and must not be able to forge a field with them.
fn word(text: &str) -> String {
    const ESCAPED: &AsciiSet = &CONTROLS
        .add(b' ')
        .add(b'%')
        .add(b'=')
        .add(b',')
        .add(b'"')
        .add(b'\\');
    utf8_percent_encode(text, ESCAPED).to_string()
}

/// The value of `source-address`. OpenSSH refuses a range with any of its host's bits set.
fn ranges(text: &str) -> Result<String, String> {
    let range = |text: &str| {
        let range = text
            .parse()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        range
            .ok()
            .filter(|it| *it == it.trunc())
            .map(|it| it.to_string())
    };
    let ranges: Option<Vec<_>> = text.split(',').map(|it| range(it.trim())).collect();
    ranges.map(|it| it.join(",")).ok_or_else(|| {
        format!(
            "its ssh_from is {text:?}; write addresses or ranges, as in \"10.0.0.5,10.1.0.0/16\""
        )
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ssh_from_is_addresses_and_whole_ranges() {
        let read = ranges("192.0.2.1, 2001:db8::/32");
        assert_eq!(read.as_deref(), Ok("192.0.2.1/32,2001:db8::/32"));
        for text in ["", "192.0.2.1,", "192.0.2.1/24", "gateway.a.example", "*"] {
            assert!(ranges(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_name_cannot_add_a_field_to_the_log() {
        assert_eq!(word("a call=1\n\"b\""), "a%20call%3D1%0A%22b%22");
    }
}
