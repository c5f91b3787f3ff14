//! A folder on a user's machine is listed by the gateway, from what her machine says is in it.

use axum::{body::to_bytes, response::Response};
use http::{HeaderMap, HeaderValue, Method, header::CONTENT_TYPE, request::Parts};

use crate::gateway::{
    folder::listing::{AS_DATA, ASK, Listing},
    path::NormalPath,
    refusal::Refusal,
};

/// Room for the most names of a listing, each as long as a name can be.
const MAX_BYTES: usize = 32 << 20;

pub(super) fn ask(request: &Parts, headers: &mut HeaderMap) {
    if request.method == Method::GET {
        headers.insert(ASK, HeaderValue::from_static("1"));
    }
}

/// Any other answer is passed on as it is.
pub(super) async fn show(
    answer: Response,
    request: &Parts,
    (path, prefix): (&NormalPath, &NormalPath),
) -> Result<Response, Refusal> {
    if (answer.headers().get(CONTENT_TYPE)).is_none_or(|it| it != AS_DATA) {
        return Ok(answer);
    }
    let fault = |why: &dyn std::fmt::Display| Refusal::fault("read a sharer's listing", why);
    let data = to_bytes(answer.into_body(), MAX_BYTES).await;
    let listing = serde_json::from_slice::<Listing>(&data.map_err(|it| fault(&it))?);
    let listing = listing.map_err(|it| fault(&it))?;
    listing.page(request, path, prefix).await
}
