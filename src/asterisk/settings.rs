//! The `[asterisk]` section of scaca.toml.

use std::path::PathBuf;

use serde::Deserialize;

use crate::{
    ami::Endpoints,
    home::{self, Config},
    model::Endpoint,
    session::Instance,
    text::excerpt,
    transport::guard::is_loopback,
};

const SECTION: &str = "asterisk";

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Settings {
    pub ami: Endpoint,
    pub username: String,
    pub secret_file: PathBuf,
    pub endpoints: Endpoints,
    #[serde(default)]
    pub tls: bool,
    /// Authorities to trust beside the system's, for Asterisk and for `managers`.
    pub ca_file: Option<PathBuf>,
    #[serde(default)]
    clear_text: bool,
    /// Tried in order. With none, the home's own manager is meant.
    #[serde(default)]
    pub managers: Vec<Endpoint>,
    /// Tells this PBX from the domain's others.
    pub instance: Option<Instance>,
}

impl Settings {
    /// With its paths taken from the home.
    pub fn of(config: &Config) -> Result<Self, home::Error> {
        let refuse = |why: &str| config.error(SECTION, why);
        let mut settings: Self = config.section(SECTION)?.ok_or_else(|| {
            refuse("there is no [asterisk]; add it with ami = \"127.0.0.1:5038\", username, secret_file and endpoints = { \"1001\" = \"alice@a.example\" }")
        })?;
        let home = config.path().parent().unwrap_or("".as_ref());
        settings.secret_file = home.join(&settings.secret_file);
        settings.ca_file = settings.ca_file.map(|it| home.join(it));
        settings.tls |= settings.ami.is_tls();
        settings.ami = settings.ami.with_tls(false);
        if !settings.tls && !settings.clear_text && !is_loopback(settings.ami.host()) {
            return Err(refuse(&format!(
                "asterisk.ami is {}, where other machines could read the secret and forge calls; set asterisk.tls = true, or allow it with asterisk.clear_text = true",
                settings.ami
            )));
        }
        let is_plain = |it: char| it.is_alphanumeric() || "-_.+@*#".contains(it);
        for (name, user) in &settings.endpoints {
            let shown = excerpt(name);
            if name.is_empty() || !name.chars().all(is_plain) {
                return Err(refuse(&format!(
                    "{shown:?} is not an endpoint's name; write it as in pjsip.conf, such as \"1001\", without PJSIP/"
                )));
            }
            if user.domain().is_none() || user.is_unknown() {
                return Err(refuse(&format!(
                    "the endpoint {shown} is mapped to {user}; write a user's address, as in alice@a.example"
                )));
            }
        }
        Ok(settings)
    }
}
