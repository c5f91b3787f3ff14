//! The manager's HTTP interface, and the only part that knows a status code.
//! docs/manager-api.md describes each route.

pub mod auth;
pub mod authzen;
mod files;
pub mod hosting;
pub mod ops;
mod oversight;
pub mod peers;
pub mod sources;
mod sso;
mod status;
pub mod users;

use axum::Router;
use http::StatusCode;

use super::error::Refusal;
use crate::api::portal::Refused;

/// Gives every route that is not there an answer in JSON.
pub fn complete(routes: Router) -> Router {
    routes
        .fallback(async || Refusal::not_found("the manager has no such route"))
        .method_not_allowed_fallback(async || {
            let why = "this route does not take that method";
            Refused::new(StatusCode::METHOD_NOT_ALLOWED, why)
        })
}
