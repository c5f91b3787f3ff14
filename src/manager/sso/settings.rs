//! `[sso]` in `scaca.toml`.

use std::path::{Path, PathBuf};

use openidconnect::{ClientSecret, IssuerUrl};
use serde::{Deserialize, Deserializer, de::Error as _};
use url::{Host, Url};

use crate::{
    home::{self, Config},
    model::Endpoint,
    text::excerpt,
};

pub const SECTION: &str = "sso";
const MAX_ISSUER_BYTES: usize = 512;
const MAX_CLIENT_ID_CHARS: usize = 255;
const MAX_LABEL_CHARS: usize = 80;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(deserialize_with = "read_issuer")]
    pub issuer: IssuerUrl,
    #[serde(deserialize_with = "read_line::<_, MAX_CLIENT_ID_CHARS>")]
    pub client_id: String,
    /// A public client has none.
    client_secret_file: Option<PathBuf>,
    /// More authorities to trust for the provider.
    pub ca_file: Option<PathBuf>,
    /// An HTTP proxy through which a provider that speaks https is reached.
    pub proxy: Option<Endpoint>,
    #[serde(default, deserialize_with = "read_label")]
    pub label: Option<String>,
}

/// The provider that the settings name, if they name one.
pub fn issuer(config: &Config) -> Result<Option<String>, home::Error> {
    Ok(Settings::read(config)?.map(|it| it.issuer.to_string()))
}

impl Settings {
    /// With its paths taken from the home.
    pub fn read(config: &Config) -> Result<Option<Self>, home::Error> {
        let mut settings = config.section::<Self>(SECTION)?;
        let home = config.path().parent().unwrap_or(Path::new(""));
        let paths =
            (settings.iter_mut()).flat_map(|it| [&mut it.client_secret_file, &mut it.ca_file]);
        paths.flatten().for_each(|it| *it = home.join(&it));
        Ok(settings)
    }

    pub fn client_secret(&self, config: &Config) -> Result<Option<ClientSecret>, home::Error> {
        let Some(path) = &self.client_secret_file else {
            return Ok(None);
        };
        let refuse = |why: String| config.error(SECTION, format!("sso.client_secret_file: {why}"));
        let mend =
            "put the client secret on its first line, or leave the setting out for a public client";
        match home::read_secret(path).as_ref().map(|it| it.trim()) {
            Ok("") => Err(refuse(format!("{} is empty; {mend}", path.display()))),
            Ok(secret) => Ok(Some(ClientSecret::new(secret.to_owned()))),
            Err(why @ home::Error::Exposed(_)) => Err(refuse(why.to_string())),
            Err(why) => Err(refuse(format!("{why}; {mend}"))),
        }
    }
}

/// Whether no one on the network can read or change what is sent to `url`. Only a provider on
/// loopback may send anyone to loopback in the clear.
pub fn is_protected(url: &Url, issuer: &Url) -> bool {
    url.scheme() == "https" || url.scheme() == "http" && is_loopback(url) && is_loopback(issuer)
}

fn is_loopback(url: &Url) -> bool {
    match url.host() {
        Some(Host::Ipv4(it)) => it.is_loopback(),
        Some(Host::Ipv6(it)) => it.is_loopback(),
        Some(Host::Domain(it)) => it == "localhost",
        None => false,
    }
}

fn check_issuer(text: &str) -> Result<IssuerUrl, &'static str> {
    const FORM: &str = "is not an issuer's URL; write it as in https://login.a.example";
    if text.len() > MAX_ISSUER_BYTES {
        return Err("is longer than the limit of 512 bytes; give the provider's issuer");
    }
    let issuer = IssuerUrl::new(text.to_owned()).or(Err(FORM))?;
    let url = issuer.url();
    let has_more = url.query().or(url.fragment()).or(url.password()).is_some();
    if has_more
        || !url.has_host()
        || !url.username().is_empty()
        || text.contains(char::is_whitespace)
    {
        Err(FORM)
    } else if !is_protected(url, url) {
        Err("is neither https nor on loopback; give the provider's https URL")
    } else if url.path().contains("/.well-known/") {
        Err("is the discovery document; leave out /.well-known/ and what follows")
    } else {
        Ok(issuer)
    }
}

fn read_issuer<'de, D: Deserializer<'de>>(input: D) -> Result<IssuerUrl, D::Error> {
    let text = String::deserialize(input)?;
    let refuse = |why| D::Error::custom(format!("sso.issuer \"{}\" {why}", excerpt(&text)));
    check_issuer(&text).map_err(refuse)
}

fn read_line<'de, D: Deserializer<'de>, const MOST: usize>(input: D) -> Result<String, D::Error> {
    let text = String::deserialize(input)?.trim().to_owned();
    match (1..=MOST).contains(&text.chars().count()) && !text.contains(char::is_control) {
        true => Ok(text),
        false => Err(D::Error::custom(format!(
            "this is empty, too long or not one line; give 1 to {MOST} characters"
        ))),
    }
}

fn read_label<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    read_line::<D, MAX_LABEL_CHARS>(input).map(Some)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn clear_text_is_for_loopback_alone() {
        let allows =
            |url: &str, issuer: &str| is_protected(&url.parse().unwrap(), &issuer.parse().unwrap());
        let (near, far) = ("http://127.0.0.1:1", "https://login.a.example");
        for url in [far, near, "http://[::1]/", "http://localhost/"] {
            assert!(allows(url, near), "{url}");
        }
        for url in [
            "http://login.a.example",
            "http://127.0.0.1.a.example",
            "http://192.0.2.1",
            "ftp://localhost",
            "javascript:x",
        ] {
            assert!(!allows(url, near), "{url}");
        }
        assert!(allows("https://keys.b.example", far) && !allows(near, far));
    }
}
