//! The administrator's page.

use std::sync::Arc;

use axum::Router;

use super::pages::Pages;

pub(super) const ADMIN: &str = "/.scaca/admin";
/// With `?reference=`, what lay behind a refusal.
pub(super) const LOOK_UP: &str = "/.scaca/refusal";

pub(super) fn routes() -> Router<Arc<Pages>> {
    Router::new()
}
