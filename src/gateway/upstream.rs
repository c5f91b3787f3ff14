//! Passes a permitted request on to a web application, and streams its answer back.

use std::{io, path::Path};

use axum::response::Response;
use futures_util::TryStreamExt;
use http::{
    HeaderMap, HeaderValue,
    header::{CONTENT_LENGTH, LOCATION, TRANSFER_ENCODING},
    request::Parts,
};
use url::{Position, Url};

use super::{cookie, grant::Granted, guard::Pass, headers, refusal::Refusal, upload::Upload};
use crate::api::client::root_cause;

pub(super) struct Upstream {
    base: Url,
    client: reqwest::Client,
}

impl Upstream {
    pub fn new(text: &str, ca_file: Option<&Path>) -> Result<Self, String> {
        let usable = |url: &Url| {
            matches!(url.scheme(), "http" | "https") && url[Position::AfterPath..].is_empty()
        };
        let base = Url::parse(text).ok().filter(usable).ok_or(
            "its upstream is not a base URL; write one like \"http://127.0.0.1:3000\", without a query",
        )?;
        let client = super::http_client(&base, ca_file, &[]).map_err(|it| it.to_string())?;
        Ok(Self { base, client })
    }

    pub async fn serve(
        &self,
        request: &Parts,
        mut headers: HeaderMap,
        upload: Upload,
        pass: &Pass<'_>,
    ) -> Result<Response<Granted>, Refusal> {
        let url = self.target(request, pass);
        let exchange = async {
            let (body, length) = upload.finish().await?;
            if length > 0 || !request.method.is_safe() {
                headers.insert(CONTENT_LENGTH, length.into());
            }
            let sent = self.client.request(request.method.clone(), url.clone());
            sent.headers(headers)
                .body(body)
                .send()
                .await
                .map_err(|error| {
                    let (name, cause) = (&pass.route.name, root_cause(&error));
                    tracing::warn!("cannot reach the upstream of {name:?}: {cause}");
                    Refusal::Upstream
                })
        };
        let answer = pass.grant.during(exchange).await?;
        // With both, the length is not the body's (RFC 9112 section 6.3).
        let chunked = answer.headers().contains_key(TRANSFER_ENCODING);
        let mut headers = headers::end_to_end(answer.headers(), |name| {
            !(chunked && name == CONTENT_LENGTH)
        });
        cookie::drop_reserved(&mut headers);
        if let Some(location) = headers
            .get(LOCATION)
            .and_then(|it| self.relocate(it, &url, pass))
        {
            headers.insert(LOCATION, location);
        }
        let (status, length) = (answer.status(), answer.content_length());
        let content = answer.bytes_stream().map_err(io::Error::other);
        let mut response = Response::new(pass.grant.limit(content, length));
        *response.status_mut() = status;
        *response.headers_mut() = headers;
        Ok(response)
    }

    /// The path that was matched, with the upstream's base in place of the resource's prefix.
    fn target(&self, request: &Parts, pass: &Pass<'_>) -> Url {
        let rest = pass.path.after(&pass.route.prefix);
        let mut url = self.base.clone();
        if rest.has_closing_slash() || !rest.segments().is_empty() {
            let slash = if rest.has_closing_slash() { "/" } else { "" };
            url.set_path(&format!("{}{}{slash}", self.base_path(), rest.encoded()));
        }
        url.set_query(request.uri.query());
        url
    }

    /// Turns a redirect within the application into one through the gateway.
    fn relocate(&self, location: &HeaderValue, from: &Url, pass: &Pass<'_>) -> Option<HeaderValue> {
        let to = from.join(location.to_str().ok()?).ok()?;
        let rest = to[Position::BeforePath..].strip_prefix(self.base_path())?;
        let inside = rest.is_empty() || rest.starts_with(['/', '?', '#']);
        let prefix = pass.route.prefix.encoded();
        // An application that reads X-Forwarded-Prefix has added the prefix itself.
        let is_prefixed = self.base_path().is_empty()
            && location
                .as_bytes()
                .starts_with(format!("{prefix}/").as_bytes());
        if to.origin() != self.base.origin() || !inside || is_prefixed {
            return None;
        }
        let path = format!("{prefix}{rest}");
        format!("/{}", path.trim_start_matches('/')).try_into().ok()
    }

    fn base_path(&self) -> &str {
        self.base.path().trim_end_matches('/')
    }
}
