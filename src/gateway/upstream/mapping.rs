//! Between the paths that requesters see and those of an application.

use std::sync::LazyLock;

use axum::body::{Body, to_bytes};
use http::{
    HeaderMap, HeaderValue,
    header::{CONTENT_LOCATION, LINK, LOCATION, REFRESH, SET_COOKIE},
};
use regex::{Captures, Regex};
use url::{Position, Url};

use crate::gateway::{origin::is_loopback, path::NormalPath};

/// The longest WebDAV answer whose links are mapped.
const MAX_MULTI_STATUS: usize = 32 << 20;

/// A prefix at the gateway, and the base URL that it stands for.
#[derive(Clone, Copy)]
pub struct Mount<'a> {
    pub prefix: &'a NormalPath,
    pub base: &'a Url,
}

/// Maps what an application says in one answer.
pub struct Mapping<'a> {
    pub own: Mount<'a>,
    /// Those on the same origin, the request's own among them.
    pub all: &'a (dyn Fn() -> Vec<Mount<'a>> + Sync),
    /// The URL that the application was asked for.
    pub asked: String,
}

impl Mount<'_> {
    /// The application's path for one of the gateway's that begins with the prefix.
    pub fn inward(&self, path: &NormalPath) -> String {
        match path.after(self.prefix).target() {
            rest if rest.is_empty() => self.base.path().to_owned(),
            rest => format!("{}{rest}", self.base_path()),
        }
    }

    /// An application may name its own machine and scheme in another way than the settings do.
    pub fn is_served_by(&self, url: &Url) -> bool {
        (url.host() == self.base.host() || (is_loopback(url) && is_loopback(self.base)))
            && (url.port() == self.base.port()
                || url.port_or_known_default() == self.base.port_or_known_default())
    }

    /// The gateway's path for one of the application's, with any query, if it is inside the base.
    fn outward(&self, target: &str) -> Option<String> {
        let path = format!(
            "{}{}",
            self.prefix.encoded(),
            inside(target, self.base_path())?
        );
        Some(format!("/{}", path.trim_start_matches('/')))
    }

    /// An application that reads `X-Forwarded-Prefix` has added the prefix itself.
    fn has_prefixed(&self, path: &str) -> bool {
        let prefix = self.prefix.encoded();
        self.base_path().is_empty() && !prefix.is_empty() && path.starts_with(&format!("{prefix}/"))
    }

    fn base_path(&self) -> &str {
        self.base.path().trim_end_matches('/')
    }
}

impl Mapping<'_> {
    pub fn headers(&self, headers: &mut HeaderMap) {
        static BRACKETED: LazyLock<Regex> = LazyLock::new(|| pattern("(<)([^>]*)(>)"));
        static DELAYED: LazyLock<Regex> =
            LazyLock::new(|| pattern(r#"(?i)(url\s*=\s*['"]?)([^'"]*)()"#));
        let whole = |text: &str| Some(self.url(text).unwrap_or_else(|| text.to_owned()));
        edit(headers, LOCATION, whole);
        edit(headers, CONTENT_LOCATION, whole);
        edit(headers, LINK, |it| Some(self.within(it, &BRACKETED)));
        edit(headers, REFRESH, |it| Some(self.within(it, &DELAYED)));
        edit(headers, SET_COOKIE, |it| self.cookie(it));
    }

    /// The body of a WebDAV answer (RFC 4918 section 8.3).
    pub async fn body(&self, multi_status: Body) -> Result<Body, axum::Error> {
        let xml = to_bytes(multi_status, MAX_MULTI_STATUS).await?;
        Ok(str::from_utf8(&xml).map_or(xml.clone().into(), |it| self.multi_status(it).into()))
    }

    fn multi_status(&self, xml: &str) -> String {
        static HREF: LazyLock<Regex> =
            LazyLock::new(|| pattern(r"(<(?:[\w.-]+:)?href(?:\s[^>]*[^/])?>\s*)([^<\s]+)(\s*</)"));
        self.within(xml, &HREF)
    }

    /// Maps the second of three groups, wherever `pattern` matches.
    fn within(&self, text: &str, pattern: &Regex) -> String {
        let mapped = pattern.replace_all(text, |found: &Captures<'_>| {
            let url = self.url(&found[2]);
            format!(
                "{}{}{}",
                &found[1],
                url.as_deref().unwrap_or(&found[2]),
                &found[3]
            )
        });
        mapped.into_owned()
    }

    /// Nothing for a URL that no resource here stands for.
    fn url(&self, text: &str) -> Option<String> {
        let url = Url::parse(&self.asked).ok()?.join(text).ok()?;
        let target = &url[Position::BeforePath..];
        if self.own.has_prefixed(text) || !self.own.is_served_by(&url) {
            return None;
        }
        self.own.outward(target).or_else(|| {
            let others = (self.all)().into_iter().filter(|it| it.is_served_by(&url));
            let fitting = others.filter_map(|it| Some((it.base_path().len(), it.outward(target)?)));
            fitting.max().map(|it| it.1)
        })
    }

    /// A cookie is kept to its resource: it has no `Domain`, and no `Path` outside the prefix.
    fn cookie(&self, text: &str) -> Option<String> {
        let (mut parts, prefix) = (text.split(';'), self.own.prefix.encoded());
        let mut cookie = parts.next()?.to_owned();
        for attribute in parts {
            let (name, value) = attribute.split_once('=').unwrap_or((attribute, ""));
            let (name, path) = (name.trim().to_ascii_lowercase(), value.trim());
            // A browser takes a `__Host-` cookie only with the path `/`.
            let is_mapped =
                name == "path" && path.starts_with('/') && !cookie.starts_with("__Host-");
            if is_mapped {
                let is_above = inside(self.own.base_path(), path.trim_end_matches('/')).is_some();
                let is_prefixed = inside(path, &prefix).is_some();
                let mapped = match self.own.outward(path) {
                    _ if is_above && !prefix.is_empty() => prefix.clone(),
                    _ if is_above => "/".to_owned(),
                    Some(_) if is_prefixed && self.own.base_path().is_empty() => path.to_owned(),
                    Some(mapped) => mapped,
                    None if is_prefixed => path.to_owned(),
                    None => return None,
                };
                cookie += &format!("; Path={mapped}");
            } else if name != "domain" {
                cookie += &format!(";{attribute}");
            }
        }
        Some(cookie)
    }
}

/// What follows `base` in a target that lies within it.
fn inside<'a>(target: &'a str, base: &str) -> Option<&'a str> {
    let rest = target.strip_prefix(base)?;
    (rest.is_empty() || rest.starts_with(['/', '?', '#'])).then_some(rest)
}

/// Changes each value of a header, and drops those for which `change` gives nothing.
fn edit(headers: &mut HeaderMap, name: http::HeaderName, change: impl Fn(&str) -> Option<String>) {
    if !headers.contains_key(&name) {
        return;
    }
    let values = Vec::from_iter(headers.get_all(&name).iter().cloned());
    headers.remove(&name);
    for value in values {
        let changed = change(&String::from_utf8_lossy(value.as_bytes()));
        if let Some(value) = changed.and_then(|it| HeaderValue::try_from(it).ok()) {
            headers.append(&name, value);
        }
    }
}

fn pattern(text: &str) -> Regex {
    Regex::new(text).expect("the pattern is a constant")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn with<T>(prefix: &str, base: &str, work: impl FnOnce(&Mapping<'_>) -> T) -> T {
        let url = |path: &str| Url::parse(&format!("http://127.0.0.1:3000{path}")).unwrap();
        let (prefix, base) = (NormalPath::exact(prefix).unwrap(), url(base));
        let (other, its_base) = (NormalPath::exact("/till").unwrap(), url("/cash"));
        let own = Mount {
            prefix: &prefix,
            base: &base,
        };
        let all = || {
            vec![
                own,
                Mount {
                    prefix: &other,
                    base: &its_base,
                },
            ]
        };
        work(&Mapping {
            own,
            all: &all,
            asked: url("/shop/a/b").into(),
        })
    }

    #[test]
    fn every_path_in_an_answers_headers_is_mapped() {
        for (name, given, mapped) in [
            (
                LOCATION,
                "https://localhost:3000/shop/x?y",
                Some("/crm/x?y"),
            ),
            (LOCATION, "/cash/1", Some("/till/1")),
            (
                LOCATION,
                "http://localhost:3001/shop",
                Some("http://localhost:3001/shop"),
            ),
            (CONTENT_LOCATION, "c", Some("/crm/a/c")),
            (REFRESH, "5; URL='/shop/next'", Some("5; URL='/crm/next'")),
            (
                LINK,
                "</shop/2>; rel=next, <https://b.example/shop>",
                Some("</crm/2>; rel=next, <https://b.example/shop>"),
            ),
            (SET_COOKIE, "s=1; Path=/shop", Some("s=1; Path=/crm")),
            (
                SET_COOKIE,
                "s=1; path=/shop/a; HttpOnly",
                Some("s=1; Path=/crm/a; HttpOnly"),
            ),
            (
                SET_COOKIE,
                "s=1; Domain=a.example; Path=/",
                Some("s=1; Path=/crm"),
            ),
            (
                SET_COOKIE,
                "__Host-s=1; Path=/; Secure",
                Some("__Host-s=1; Path=/; Secure"),
            ),
            (SET_COOKIE, "s=1; Path=/till", None),
        ] {
            let mut headers = HeaderMap::from_iter([(name.clone(), given.parse().unwrap())]);
            with("/crm", "/shop", |it| it.headers(&mut headers));
            assert_eq!(headers.get(name).map(|it| it.to_str().unwrap()), mapped);
        }
    }

    #[test]
    fn a_cookie_of_an_application_at_its_root_is_kept_to_its_prefix() {
        for (prefix, path, mapped) in [
            ("/crm", "/", "/crm"),
            ("/crm", "/crm", "/crm"),
            ("/crm", "/login", "/crm/login"),
            ("/", "/", "/"),
            ("/", "/login/", "/login/"),
        ] {
            let cookie = with(prefix, "/", |it| it.cookie(&format!("s=1; Path={path}")));
            assert_eq!(cookie, Some(format!("s=1; Path={mapped}")));
        }
    }

    #[test]
    fn the_links_of_a_webdav_answer_are_mapped() {
        let xml = "<D:href>/shop/a%20b</D:href><href xmlns='DAV:'> /shop/ </href><a>/shop</a>";
        let mapped = "<D:href>/crm/a%20b</D:href><href xmlns='DAV:'> /crm/ </href><a>/shop</a>";
        assert_eq!(with("/crm", "/shop", |it| it.multi_status(xml)), mapped);
    }
}
