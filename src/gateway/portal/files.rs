//! Files that a host drops on her page.

use std::sync::Arc;

use axum::Router;

use super::pages::Pages;

/// `POST` a multipart form: `token`, `call`, then one or more `file`.
pub(super) const FILES: &str = "/.scaca/files";

pub(super) fn routes() -> Router<Arc<Pages>> {
    Router::new()
}
