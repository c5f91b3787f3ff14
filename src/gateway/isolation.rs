//! How an answer is kept out of caches, and its content away from scaca's pages and other resources.

use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{CACHE_CONTROL, CONTENT_SECURITY_POLICY, X_CONTENT_TYPE_OPTIONS},
};

const RESOURCE_POLICY: HeaderName = HeaderName::from_static("cross-origin-resource-policy");
const AGENT_CLUSTER: HeaderName = HeaderName::from_static("origin-agent-cluster");

/// Neither sandbox has `allow-same-origin`, so shared content cannot act as the gateway.
pub(super) const NO_SCRIPTS: HeaderValue = HeaderValue::from_static("sandbox allow-downloads");
pub(super) const OWN_SCRIPTS: HeaderValue = HeaderValue::from_static(
    "sandbox allow-downloads allow-forms allow-modals allow-popups allow-scripts",
);

/// Marks an answer that the gateway wrote itself, and that has its own policy.
#[derive(Clone)]
pub(super) struct OwnPage;

pub(super) enum Isolation {
    /// By this content security policy.
    Sandbox(HeaderValue),
    /// By this one, under which a page keeps its origin.
    Files(HeaderValue),
    /// By an origin of its own.
    Origin,
    /// It is trusted with the gateway's origin.
    None,
}

impl Isolation {
    /// For the files of a folder whose URL is `own`. A page keeps its origin, so that its styles
    /// and pictures are fetched with the reader's cookie. But it runs no script, sends no form, and
    /// loads nothing from outside the folder.
    pub fn of_files(own: &str) -> Self {
        let own = own.replace(';', "%3B").replace(',', "%2C");
        let policy = format!(
            "sandbox allow-downloads allow-popups allow-same-origin; default-src 'none'; \
             style-src {own} 'unsafe-inline'; img-src {own} data:; media-src {own} data:; \
             font-src {own} data:; frame-src {own}; form-action 'none'; frame-ancestors 'self'"
        );
        Self::Files(policy.try_into().unwrap_or(NO_SCRIPTS))
    }

    pub fn apply(self, headers: &mut HeaderMap) {
        let mut set =
            |name: HeaderName, value| headers.insert(name, HeaderValue::from_static(value));
        set(CACHE_CONTROL, "no-store");
        if matches!(self, Self::Origin | Self::Files(_)) {
            // A sibling host is the same site. It must neither embed this one's content, where the
            // browser sends no `Sec-Fetch-*`, nor join its origin by `document.domain`.
            set(RESOURCE_POLICY, "same-origin");
            set(AGENT_CLUSTER, "?1");
        }
        if !matches!(self, Self::Origin) {
            set(X_CONTENT_TYPE_OPTIONS, "nosniff");
        }
        // A browser enforces every policy, so an application's own still holds.
        if let Self::Sandbox(policy) | Self::Files(policy) = self {
            headers.append(CONTENT_SECURITY_POLICY, policy);
        }
    }
}
