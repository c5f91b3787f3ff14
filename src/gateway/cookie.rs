//! The cookie of a browser that has signed in, and which requests it counts for.
//!
//! Browsers send a host's cookies to all its ports. So each origin has a name of its own, and no
//! gateway passes on any gateway's cookie.

use http::{
    HeaderMap, HeaderValue,
    header::{COOKIE, ORIGIN, SET_COOKIE},
};

use crate::api::{
    directory::digest,
    portal::Secret,
    signature::{Message, Verifier},
};

const PREFIX: &str = "scaca-";
/// A browser takes such a cookie only over TLS, and only from the host itself.
const SECURE_PREFIX: &str = "__Host-";

pub(super) struct Cookie {
    name: String,
    secure: bool,
}

impl Cookie {
    pub fn new(origin: &str) -> Self {
        let secure = origin.starts_with("https:");
        let start = if secure { SECURE_PREFIX } else { "" };
        Self {
            name: format!("{start}{PREFIX}{}", &digest(&origin)[..8]),
            secure,
        }
    }

    /// The cookie by which a browser shows that it began a sign-in itself.
    pub fn state(&self) -> Self {
        self.beside("state")
    }

    /// The cookie of a browser that waits to be admitted by its code.
    pub fn join(&self) -> Self {
        self.beside("join")
    }

    /// A cookie that ties single sign-on to this browser. Tabs that begin at the same moment each
    /// get one, so each has the [`Secret::owner`] of its value in its name.
    pub fn sign_on(&self, owner: &str) -> Self {
        self.beside(&format!("sso-{owner}"))
    }

    /// One of those, if the browser has any.
    pub fn any_sign_on(&self, headers: &HeaderMap) -> Option<Secret> {
        let start = self.sign_on("").name;
        let rest = pairs(headers).find_map(|it| it.strip_prefix(start.as_bytes()))?;
        let owner = str::from_utf8(rest).ok()?.split('=').next()?;
        self.sign_on(owner).read(headers)
    }

    fn beside(&self, purpose: &str) -> Self {
        Self {
            name: format!("{}-{purpose}", self.name),
            secure: self.secure,
        }
    }

    /// A second one of the same name was set by someone else, so then neither counts.
    pub fn read(&self, headers: &HeaderMap) -> Option<Secret> {
        let value = |pair: &[u8]| {
            let value = pair
                .strip_prefix(self.name.as_bytes())?
                .strip_prefix(b"=")?;
            Some(String::from_utf8_lossy(value).parse().ok())
        };
        let mut values = pairs(headers).filter_map(value);
        values.next()?.filter(|_| values.next().is_none())
    }

    /// The value of `Set-Cookie`. Without a secret it takes the cookie away.
    pub fn set(&self, secret: Option<&Secret>) -> String {
        let value = secret.map_or_else(|| "; Max-Age=0".to_owned(), Secret::to_string);
        let secure = if self.secure { "; Secure" } else { "" };
        format!(
            "{}={value}; Path=/; HttpOnly; SameSite=Lax{secure}",
            self.name
        )
    }
}

/// Who made the browser send a request, as far as its headers say.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Initiator {
    /// A page of this origin, or the user herself.
    Own,
    /// Another site, another port of this host, or sandboxed content.
    Other,
    Unknown,
}

impl Initiator {
    pub fn of(message: Message<'_>, verifier: &Verifier) -> Self {
        let is_own = |origin: &HeaderValue| {
            let mut schemes = verifier.schemes(message);
            schemes.any(|it| *origin == format!("{it}://{}", message.authority))
        };
        let site = message.headers.get("sec-fetch-site");
        // A page with `Referrer-Policy: no-referrer` hides its origin even from itself.
        let is_hidden =
            |it: &HeaderValue| it == "null" && site.is_some_and(|it| it == "same-origin");
        let origin = message.headers.get(ORIGIN);
        let origin = origin.map(|it| is_own(it) || is_hidden(it));
        let site = site.map(|it| it == "same-origin" || it == "none");
        match (origin, site) {
            (Some(false), _) | (_, Some(false)) => Self::Other,
            (None, None) => Self::Unknown,
            _ => Self::Own,
        }
    }

    /// Others may link to a resource, but neither embed it, read it nor change it.
    pub fn may_use_cookie(self, message: Message<'_>) -> bool {
        let destination = message.headers.get("sec-fetch-dest");
        match self {
            Self::Own => true,
            Self::Unknown => message.method.is_safe(),
            Self::Other => {
                message.method.is_safe() && destination.is_some_and(|it| it == "document")
            }
        }
    }
}

/// A request's cookies without any gateway's.
pub(super) fn others(headers: &HeaderMap) -> Option<HeaderValue> {
    let kept: Vec<&[u8]> = pairs(headers).filter(|it| !is_reserved(it)).collect();
    let joined = HeaderValue::from_bytes(&kept.join(&b"; "[..])).ok();
    joined.filter(|it| !it.is_empty())
}

/// Keeps an application from signing a browser in as someone else.
pub(super) fn drop_reserved(response: &mut HeaderMap) {
    let set: Vec<_> = response.get_all(SET_COOKIE).iter().cloned().collect();
    response.remove(SET_COOKIE);
    for value in set.into_iter().filter(|it| !is_reserved(it.as_bytes())) {
        response.append(SET_COOKIE, value);
    }
}

fn pairs(headers: &HeaderMap) -> impl Iterator<Item = &[u8]> {
    let lines = headers.get_all(COOKIE).into_iter();
    let pairs = lines.flat_map(|it| it.as_bytes().split(|b| *b == b';'));
    pairs.map(<[u8]>::trim_ascii).filter(|it| !it.is_empty())
}

/// A cookie without a name, `=a=b`, is sent back as `a=b`.
fn is_reserved(pair: &[u8]) -> bool {
    let text = String::from_utf8_lossy(pair);
    let name = text.trim_start_matches(['=', ' ', '\t']);
    let name = name.strip_prefix(SECURE_PREFIX).unwrap_or(name);
    name.starts_with(PREFIX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cookie_over_tls_is_bound_to_its_host_and_a_double_counts_for_nothing() {
        let cookie = Cookie::new("https://files.a.example");
        let set = cookie.set(Some(&Secret::new(b"")));
        assert!(set.starts_with("__Host-scaca-") && set.ends_with("; Secure"));
        let pair = set.split(';').next().unwrap();
        let sent = |line: String| HeaderMap::from_iter([(COOKIE, line.parse().unwrap())]);
        let once = sent(format!("a=1; {pair}; scaca-other=2;b=3"));
        assert!(cookie.read(&once).is_some());
        assert_eq!(others(&once).unwrap(), "a=1; b=3");
        assert!(cookie.read(&sent(format!("{pair}; {pair}"))).is_none());
    }

    #[test]
    fn an_application_sets_only_its_own_cookies() {
        let set = [
            "scaca-1=x",
            " = scaca-1=x",
            "__Host-scaca-1=x",
            "app=scaca-1",
        ];
        let mut headers = HeaderMap::from_iter(set.map(|it| (SET_COOKIE, it.parse().unwrap())));
        drop_reserved(&mut headers);
        assert_eq!(Vec::from_iter(headers.values()), ["app=scaca-1"]);
    }
}
