//! Serves the files of a folder, and takes uploads to it. Each file is opened through a handle on
//! the folder, which no path and no symbolic link can leave.

pub(super) mod file;
pub(super) mod listing;
mod media;
mod pieces;
mod put;

use std::{
    io::{self, ErrorKind},
    path::{Path, PathBuf},
    sync::Arc,
};

use axum::{
    Json,
    response::{IntoResponse, Response},
};
use cap_std::{ambient_authority, fs::Dir};
use http::{Method, header::CONTENT_TYPE, request::Parts};

use self::{
    listing::{Entry, Listing},
    put::{DRAFT, Target},
};
use super::{
    page,
    path::{self, NormalPath},
    refusal::Refusal,
    upload::Upload,
};

const INDEX: &str = "index.html";
const MAX_LISTED: usize = 100_000;
/// The folders of a home that hold secrets.
const SECRET: [&str; 2] = ["keys", "tokens"];

pub(super) struct Folder {
    root: Arc<Path>,
    overwrites: bool,
}

/// Where a request leads.
pub(super) struct Place<'a> {
    pub path: &'a NormalPath,
    /// The part of it that stands for the folder.
    pub prefix: &'a NormalPath,
    /// Whether the folder takes uploads. A PUT must have been permitted as a write.
    pub writable: bool,
    /// Whether a listing that is written here will be shown without scripts, and so can offer no
    /// upload button.
    pub sandbox: bool,
}

enum Found {
    Folder(Dir, PathBuf),
    File(Response),
}

impl Folder {
    pub fn new(home: &Path, folder: &Path) -> Result<Self, String> {
        let path = home.join(folder);
        let opened = Dir::open_ambient_dir(&path, ambient_authority());
        let root = opened.and_then(|_| path.canonicalize()).map_err(|cause| {
            format!(
                "cannot open the folder {}: {cause}; make it, or name another",
                path.display()
            )
        })?;
        let home = home.canonicalize().unwrap_or_else(|_| home.to_owned());
        if home.starts_with(&root) || SECRET.iter().any(|it| root.starts_with(home.join(it))) {
            let root = root.display();
            return Err(format!(
                "{root} holds the home's secrets; serve a folder of its own"
            ));
        }
        Ok(Self {
            root: root.into(),
            overwrites: false,
        })
    }

    /// Lets an upload replace a file.
    pub fn overwriting(self, overwrites: bool) -> Self {
        Self { overwrites, ..self }
    }

    /// The files at its top that are not hidden, unless more than `most` things are there.
    pub fn top_files(&self, most: usize) -> Option<impl Iterator<Item = String>> {
        let folder = Dir::open_ambient_dir(&self.root, ambient_authority()).ok()?;
        if folder.entries().ok()?.nth(most).is_some() {
            return None;
        }
        let names = list(&folder, Path::new(".")).ok()?.into_iter();
        Some(
            names
                .filter(|it| !it.name.starts_with('.') && it.size.is_some())
                .map(|it| it.name),
        )
    }

    /// `upload` must already be held to its limit.
    pub async fn serve(
        &self,
        request: &Parts,
        place: &Place<'_>,
        upload: Upload,
    ) -> Result<Response, Refusal> {
        let inside = place.path.after(place.prefix).without_encoded_slash()?;
        match request.method {
            Method::GET | Method::HEAD => self.read(request, place, &inside).await,
            Method::PUT if place.writable => {
                let target = Target::find(&self.root, &inside, &request.headers, self.overwrites)?;
                Box::pin(target.take(upload)).await
            }
            _ if place.writable => Err(Refusal::OnlyPut),
            _ => Err(Refusal::ReadOnly),
        }
    }

    async fn read(
        &self,
        request: &Parts,
        place: &Place<'_>,
        inside: &NormalPath,
    ) -> Result<Response, Refusal> {
        // Opening a file and reading a small one take less time than waking a thread to do it.
        let answer = match find(&self.root, inside, request) {
            Ok(Found::File(file)) => return Ok(file),
            Ok(Found::Folder(root, path)) => {
                let takes_uploads = place.writable;
                let listing = tokio::task::spawn_blocking(move || {
                    Ok(Listing {
                        entries: list(&root, &path)?,
                        writable: takes_uploads && put::can_reach(&root, &path),
                    })
                });
                listing.await.unwrap_or_else(|cause| Err(cause.into()))
            }
            Err(error) => Err(error),
        };
        match answer {
            Ok(listing) => Box::pin(show(listing, place, request)).await,
            Err(error) if is_absence(&error) => Err(Refusal::NotFound),
            Err(error) => Err(Refusal::fault(
                &format!("read {}", place.path.encoded()),
                error,
            )),
        }
    }
}

fn find(root: &Path, inside: &NormalPath, request: &Parts) -> io::Result<Found> {
    // Opened each time, so that a folder that is replaced is followed.
    let folder = Dir::open_ambient_dir(root, ambient_authority())?;
    // A bare name is looked at in one system call, and a path in three.
    let path = match inside.segments() {
        [] => PathBuf::from("."),
        segments => segments.iter().collect(),
    };
    let is_draft = (inside.segments().last()).is_some_and(|it| it.starts_with(DRAFT));
    // Looked at before it is opened, since opening a pipe would wait for ever.
    let mut metadata = folder.symlink_metadata(&path)?;
    if metadata.is_symlink() {
        metadata = folder.metadata(&path)?;
    }
    if metadata.is_dir() {
        Ok(Found::Folder(folder, path))
    } else if metadata.is_file() && !inside.has_closing_slash() && !is_draft {
        file::open(&folder, &path, request).map(Found::File)
    } else {
        Err(ErrorKind::NotFound.into())
    }
}

/// Only what could be fetched is listed.
fn list(folder: &Dir, path: &Path) -> io::Result<Vec<Entry>> {
    let mut entries = Vec::new();
    for entry in folder.read_dir(path)?.take(MAX_LISTED) {
        let name = entry?.file_name().into_string().ok();
        let Some(name) = name.filter(|it| path::is_nameable(it) && !it.starts_with(DRAFT)) else {
            continue;
        };
        let metadata = folder.metadata(path.join(&name)).ok();
        entries.extend(
            metadata
                .filter(|it| it.is_dir() || it.is_file())
                .map(|it| Entry {
                    size: it.is_file().then(|| it.len()),
                    modified: (it.modified().ok()).and_then(|it| it.into_std().try_into().ok()),
                    name,
                }),
        );
    }
    entries.sort_by_cached_key(Entry::line);
    Ok(entries)
}

/// A page for a browser, and one name a line for anything else.
async fn show(
    mut listing: Listing,
    place: &Place<'_>,
    request: &Parts,
) -> Result<Response, Refusal> {
    let names = || listing.entries.iter().map(Entry::line);
    let agent = request.headers.get(http::header::USER_AGENT);
    if agent.is_some_and(|it| it.as_bytes().starts_with(b"Wget")) {
        return Ok(links(&Vec::from_iter(names()), place));
    }
    if !page::is_wanted(&request.headers) {
        return Ok(String::from_iter(names().map(|it| it + "\n")).into_response());
    }
    // By a redirect, so that the page is judged under its own path. No upload may take the
    // listing's place.
    if !place.writable
        && request.uri.query() != Some(listing::LIST)
        && names().any(|it| it == INDEX)
    {
        return Ok(page::go_to(&format!("{}/{INDEX}", place.path.encoded())));
    }
    if request.headers.contains_key(listing::ASK) {
        return Ok(([(CONTENT_TYPE, listing::AS_DATA)], Json(listing)).into_response());
    }
    listing.writable &= !place.sandbox;
    listing.page(request, place.path, place.prefix).await
}

/// For `wget -r`, which asks for no HTML and follows nothing else. The links are relative, since
/// it sees the folder at the root of a local port.
fn links(names: &[String], place: &Place<'_>) -> Response {
    if !place.path.has_closing_slash() && place.path.segments() != place.prefix.segments() {
        return page::go_to(&format!("{}/", place.path.encoded()));
    }
    let link = |name: &str| format!("./{}", path::encode(name)).replace("%2F", "/");
    let links = maud::html! { @for name in names { a href=(link(name)) { (name) } br; } };
    axum::response::Html(links.into_string()).into_response()
}

/// A link that leaves the folder, or leads in a circle, is as good as no file.
fn is_absence(error: &io::Error) -> bool {
    use ErrorKind::{InvalidFilename, NotADirectory, NotFound, PermissionDenied};
    matches!(
        error.kind(),
        NotFound | PermissionDenied | NotADirectory | InvalidFilename
    ) || error.raw_os_error() == Some(rustix::io::Errno::LOOP.raw_os_error())
}
