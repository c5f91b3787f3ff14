//! A folder as a browser is shown it.

use axum::response::Response;
use maud::{PreEscaped, html};

use crate::gateway::page::{HOME, UPLOAD, frame};

/// A folder, from each name and its link. `uploads` is its own link, if files can be sent there.
pub(super) fn page<'a>(
    path: &str,
    names: impl Iterator<Item = (&'a String, String)>,
    uploads: Option<&str>,
) -> Response {
    let content = html! {
        main {
            header { a href=(HOME) { "Back to the call" } }
            section {
                h1 { (path) }
                ul { @for (name, link) in names { li { a href=(link) { (name) } } } }
                @if let Some(folder) = uploads {
                    label.more { b { "Upload files" } input type="file" multiple data-folder=(folder); }
                    output {}
                    script { (PreEscaped(UPLOAD)) }
                }
            }
        }
    };
    frame(path, content)
}
