//! Single sign-on.

use std::sync::Arc;

use axum::Router;
use maud::{Markup, html};
use url::form_urlencoded::Serializer;

use super::pages::Pages;
use crate::api::portal::Portal;

const START: &str = "/.scaca/sign-in";

pub(super) fn routes() -> Router<Arc<Pages>> {
    Router::new()
}

/// The link that starts single sign-on and then leads to `to`, a path on the gateway. It is empty
/// where that is not set up.
pub(in crate::gateway) fn offer(portal: &dyn Portal, to: Option<&str>) -> Markup {
    html! { @if let Some(label) = portal.sign_in_label() { a.button href=(path_to(to)) { (label) } } }
}

fn path_to(to: Option<&str>) -> String {
    let query = |to| {
        Serializer::new(String::new())
            .append_pair("to", to)
            .finish()
    };
    to.map_or_else(|| START.to_owned(), |to| format!("{START}?{}", query(to)))
}
