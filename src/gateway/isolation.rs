//! How an answer is kept out of caches, and its content away from scaca's pages and other resources.

use http::{HeaderMap, HeaderValue, header::CONTENT_SECURITY_POLICY};

/// Neither sandbox has `allow-same-origin`, so shared content cannot act as the gateway.
pub(super) const NO_SCRIPTS: HeaderValue = HeaderValue::from_static("sandbox allow-downloads");
pub(super) const OWN_SCRIPTS: HeaderValue = HeaderValue::from_static(
    "sandbox allow-downloads allow-forms allow-modals allow-popups allow-scripts",
);

pub(super) enum Isolation {
    /// By this content security policy.
    Sandbox(HeaderValue),
    /// By an origin of its own.
    Origin,
    /// It is trusted with the gateway's origin.
    None,
}

impl Isolation {
    pub fn apply(self, headers: &mut HeaderMap) {
        let mut set =
            |name: &'static str, value| headers.insert(name, HeaderValue::from_static(value));
        set("cache-control", "no-store");
        if matches!(self, Self::Origin) {
            // A sibling host is the same site. It must neither embed this one's content, where the
            // browser sends no `Sec-Fetch-*`, nor join its origin by `document.domain`.
            set("cross-origin-resource-policy", "same-origin");
            set("origin-agent-cluster", "?1");
        } else {
            set("x-content-type-options", "nosniff");
        }
        // A browser enforces every policy, so an application's own still holds.
        if let Self::Sandbox(policy) = self {
            headers.append(CONTENT_SECURITY_POLICY, policy);
        }
    }
}
