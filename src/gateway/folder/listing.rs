//! A folder as a browser is shown it.

use std::sync::Arc;

use axum::response::Response;
use futures_util::future::BoxFuture;
use http::request::Parts;
use jiff::Timestamp;
use maud::{Markup, PreEscaped, html};
use serde::{Deserialize, Serialize};

use super::file::DOWNLOAD;
use crate::gateway::{
    isolation::OwnPage,
    page::{self, HOME, UPLOAD},
    path::{self, NormalPath},
    refusal::Refusal,
};

/// The media type of a [`Listing`]. A gateway asks a sharer for it by [`ASK`], and writes the page
/// itself, since it could not let a page from her machine run scripts.
pub const AS_DATA: &str = "application/vnd.scaca.listing+json";
pub const ASK: &str = "scaca-listing";
/// The query that shows the listing of a folder that has an index.
pub(super) const LIST: &str = "list";

#[derive(Serialize, Deserialize)]
pub struct Listing {
    pub entries: Vec<Entry>,
    /// Whether this very folder takes uploads, from those who may make them.
    pub writable: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Entry {
    pub name: String,
    /// A folder has none.
    pub size: Option<u64>,
    pub modified: Option<Timestamp>,
}

/// What a listing must know beyond its folder. It is among the extensions of each request.
pub trait Reader: Send + Sync {
    /// The name of the resource that the request is for.
    fn resource(&self, request: &Parts) -> Option<String>;

    /// The largest file that its sender may upload to the folder that it names, if she may any.
    fn upload_limit<'a>(&'a self, request: &'a Parts) -> BoxFuture<'a, Option<u64>>;
}

/// Where a listing stands.
struct Position {
    resource: String,
    /// The folders from the resource's root to this one.
    trail: Vec<String>,
    /// Its own link, and that of the folder above it.
    link: String,
    up: Option<String>,
    upload_limit: Option<u64>,
}

impl Entry {
    /// As a plain listing has it, with a slash after the name of a folder.
    pub(super) fn line(&self) -> String {
        format!("{}{}", self.name, self.size.map_or("/", |_| ""))
    }
}

impl Listing {
    /// `prefix` is the part of `path` that stands for the resource.
    pub async fn page(
        self,
        request: &Parts,
        path: &NormalPath,
        prefix: &NormalPath,
    ) -> Result<Response, Refusal> {
        let reader = request.extensions.get::<Arc<dyn Reader>>();
        let (trail, own) = (path.after(prefix).segments().to_vec(), path.encoded());
        // One who has asked past an index would not want to be sent to the one above.
        let query = request.uri.query().filter(|it| *it == LIST);
        let query = query.map(|it| format!("?{it}")).unwrap_or_default();
        let above = own.rsplit_once('/').filter(|_| !trail.is_empty());
        let position = Position {
            resource: (reader.and_then(|it| it.resource(request))).unwrap_or("Files".into()),
            up: above.map(|it| format!("{}/{query}", it.0)),
            link: format!("{own}/"),
            upload_limit: match reader.filter(|_| self.writable) {
                Some(reader) => reader.upload_limit(request).await,
                None => None,
            },
            trail,
        };
        let page = tokio::task::spawn_blocking(move || self.render(&position)).await;
        page.map_err(|it| Refusal::fault("list a folder", it))
    }

    fn render(mut self, at: &Position) -> Response {
        let is_name = |it: &str| path::is_nameable(it) && !["", ".", ".."].contains(&it);
        self.entries.retain(|it| is_name(&it.name));
        (self.entries).sort_by_cached_key(|it| (it.size.is_some(), it.name.to_lowercase()));
        let mut names = Vec::from_iter([&at.resource].into_iter().chain(&at.trail));
        let title = names.pop().unwrap_or(&at.resource);
        let content = html! {
            main {
                header {
                    div { a href=(HOME) { "Back to the call" } }
                    @if let Some((up, name)) = at.up.as_ref().zip(names.last()) {
                        a href=(up) rel="up" { span aria-hidden="true" { "↑ " } "Up to " bdi { (name) } }
                    }
                }
                section {
                    @if !names.is_empty() { small { @for name in &names { bdi { (name) } " / " } } }
                    h1 { bdi { (title) } }
                    @if self.entries.is_empty() { p.quiet { "This folder is empty." } }
                    @else { (table(&self.entries, &at.link)) }
                    @if let Some(limit) = at.upload_limit { (uploads(&at.link, limit)) }
                }
            }
        };
        let mut page = page::frame(title, content);
        page.extensions_mut().insert(OwnPage);
        page
    }
}

fn table(entries: &[Entry], folder: &str) -> Markup {
    html! {
        table {
            thead { tr {
                th scope="col" { "Name" }
                th.end scope="col" { "Size" }
                th.end.unless-narrow scope="col" { "Changed" }
                th scope="col" { span.spoken { "Download" } }
            } }
            tbody { @for Entry { name, size, modified } in entries {
                @let link = format!("{folder}{}{}", path::encode(name), size.map_or("/", |_| ""));
                tr {
                    th scope="row" { a href=(link) { (name) @if size.is_none() { "/" } } }
                    td.end.quiet { (size.map_or("Folder".into(), page::bytes)) }
                    td.end.quiet.unless-narrow { @if let Some(at) = modified { (page::date(*at)) } }
                    td.end { @if size.is_some() {
                        a href={ (link) "?" (DOWNLOAD) } { "Download" span.spoken { " " (name) } }
                    } }
                }
            } }
        }
    }
}

/// The script shows the control, which can do nothing without it.
fn uploads(folder: &str, limit: u64) -> Markup {
    let most = page::bytes(limit);
    html! {
        div.upload hidden {
            label.drop {
                b { "Upload files" } " or drop them here. Each may have up to " (most) "."
                input type="file" multiple data-folder=(folder) data-limit=(limit) data-most=(most);
            }
            output.note role="status" {}
        }
        noscript { p.note { "Uploading to this folder needs JavaScript." } }
        script { (PreEscaped(UPLOAD)) }
    }
}
