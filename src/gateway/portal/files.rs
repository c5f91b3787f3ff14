//! Files that a host drops on her page.

use std::sync::Arc;

use axum::Router;

use super::pages::Pages;

pub(super) fn routes() -> Router<Arc<Pages>> {
    Router::new()
}
