//! The parts of a request that a signature can cover, and the bytes that are signed.

use std::borrow::Cow;

use http::{HeaderMap, HeaderName, Method, header::HOST, request::Parts};
use sfv::{Dictionary, Parser};

use super::Error;

/// A request as its sender wrote it.
#[derive(Debug, Clone, Copy)]
pub struct Message<'a> {
    pub(crate) method: &'a Method,
    /// The host and any port.
    pub(crate) authority: &'a str,
    /// The path and any query, not normalised.
    pub(crate) target: &'a str,
    pub(crate) headers: &'a HeaderMap,
}

impl<'a> From<&'a Parts> for Message<'a> {
    fn from(parts: &'a Parts) -> Self {
        let uri = &parts.uri;
        let host = || parts.headers.get(HOST)?.to_str().ok();
        Self {
            method: &parts.method,
            authority: uri
                .authority()
                .map(|it| it.as_str())
                .or_else(host)
                .unwrap_or(""),
            target: uri.path_and_query().map_or("/", |it| it.as_str()),
            headers: &parts.headers,
        }
    }
}

impl Message<'_> {
    pub(crate) fn path(&self) -> &str {
        self.target.split_once('?').map_or(self.target, |it| it.0)
    }

    pub(crate) fn query(&self) -> Option<&str> {
        self.target.split_once('?').map(|it| it.1)
    }

    /// The authority in lower case, without the scheme's default port (RFC 9421 section 2.2.3).
    fn normal_authority(&self, scheme: &str) -> String {
        self.short_authority(scheme).to_ascii_lowercase()
    }

    pub(super) fn short_authority(&self, scheme: &str) -> &str {
        let default_port = if scheme == "https" { ":443" } else { ":80" };
        let short = self.authority.strip_suffix(default_port);
        short.unwrap_or(self.authority)
    }

    /// The signature base (RFC 9421 section 2.5).
    pub(super) fn base(
        &self,
        scheme: &str,
        covered: &[&str],
        parameters: &str,
    ) -> Result<Vec<u8>, Error> {
        let mut base = Vec::with_capacity(512);
        for &name in covered {
            let value: Cow<'_, [u8]> = match name {
                "@method" => self.method.as_str().as_bytes().into(),
                "@target-uri" => [scheme, "://", self.authority, self.target]
                    .concat()
                    .into_bytes()
                    .into(),
                "@authority" => self.normal_authority(scheme).into_bytes().into(),
                "@scheme" => scheme.as_bytes().into(),
                "@request-target" => self.target.as_bytes().into(),
                "@path" => self.path().as_bytes().into(),
                "@query" => format!("?{}", self.query().unwrap_or(""))
                    .into_bytes()
                    .into(),
                _ => self.field(name).ok_or_else(|| {
                    Error::Malformed(format!("it covers {name:?}, which the request lacks"))
                })?,
            };
            for piece in [b"\"", name.as_bytes(), b"\": ", &value, b"\n"] {
                base.extend_from_slice(piece);
            }
        }
        base.extend_from_slice(b"\"@signature-params\": ");
        base.extend_from_slice(parameters.as_bytes());
        Ok(base)
    }

    /// A header that is a structured dictionary (RFC 9651). One that is absent is empty.
    pub(super) fn dictionary(&self, name: &HeaderName) -> Result<Dictionary, Error> {
        Parser::new(&*self.field(name.as_str()).unwrap_or_default())
            .parse()
            .map_err(|cause| Error::Malformed(format!("{name}: {cause}")))
    }

    /// Every line of a header, joined (RFC 9421 section 2.1).
    fn field(&self, name: &str) -> Option<Cow<'_, [u8]>> {
        let lines = self.headers.get_all(name).into_iter();
        let lines = lines.map(|it| Cow::Borrowed(it.as_bytes().trim_ascii()));
        lines.reduce(|mut all, next| {
            all.to_mut().extend(b", ".iter().chain(next.iter()));
            all
        })
    }
}
