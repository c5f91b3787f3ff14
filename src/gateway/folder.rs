//! Serves the files of a folder. Each is opened through a handle on the folder, which no path and
//! no symbolic link can leave.

use std::{
    io::{self, ErrorKind, Read, Seek, SeekFrom},
    path::{Path, PathBuf},
    sync::Arc,
};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use cap_std::{
    ambient_authority,
    fs::{Dir, MetadataExt},
};
use http::{
    HeaderMap, Method, StatusCode,
    header::{ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG},
    request::Parts,
};
use tokio::io::AsyncReadExt;
use tokio_util::io::ReaderStream;

use super::{
    grant::SMALL,
    page,
    path::{self, NormalPath},
    range::Wanted,
    refusal::Refusal,
};

const MAX_LISTED: usize = 100_000;
/// The folders of a home that hold secrets.
const SECRET: [&str; 2] = ["keys", "tokens"];

pub(super) struct Folder(Arc<Path>);

/// Where a request leads.
pub(super) struct Place<'a> {
    pub path: &'a NormalPath,
    /// The part of it that stands for the folder.
    pub prefix: &'a NormalPath,
}

enum Found {
    /// Names, with a slash after those of folders.
    Folder(Dir, PathBuf),
    File(File),
}

struct File {
    length: u64,
    tag: String,
    wanted: Wanted,
    content: Content,
}

enum Content {
    Read(Vec<u8>),
    /// Stands at the first byte to send.
    Open(std::fs::File),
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
        Ok(Self(root.into()))
    }

    /// The files at its top that are not hidden, unless more than `most` things are there.
    pub fn top_files(&self, most: usize) -> Option<impl Iterator<Item = String>> {
        let folder = Dir::open_ambient_dir(&self.0, ambient_authority()).ok()?;
        if folder.entries().ok()?.nth(most).is_some() {
            return None;
        }
        let names = list(&folder, Path::new(".")).ok()?.into_iter();
        Some(names.filter(|it| !it.starts_with('.') && !it.ends_with('/')))
    }

    pub async fn serve(&self, request: &Parts, place: &Place<'_>) -> Result<Response, Refusal> {
        if ![Method::GET, Method::HEAD].contains(&request.method) {
            return Err(Refusal::ReadOnly);
        }
        // Opening a file and reading a small one take less time than waking a thread to do it.
        let answer = match find(
            &self.0,
            &place.path.after(place.prefix).without_encoded_slash()?,
            &request.headers,
        ) {
            Ok(Found::File(file)) => return file.respond(place.path),
            Ok(Found::Folder(root, path)) => {
                let names = tokio::task::spawn_blocking(move || list(&root, &path)).await;
                names.unwrap_or_else(|cause| Err(cause.into()))
            }
            Err(error) => Err(error),
        };
        match answer {
            Ok(names) => Ok(listing(&names, place.path, &request.headers)),
            Err(error) if is_absence(&error) => Err(Refusal::NotFound),
            Err(error) => Err(Refusal::fault(
                &format!("read {}", place.path.encoded()),
                error,
            )),
        }
    }
}

impl File {
    fn open(folder: &Dir, path: &Path, headers: &HeaderMap) -> io::Result<Self> {
        let file = folder.open(path)?;
        let metadata = file.metadata()?;
        let length = metadata.len();
        let tag = format!(
            "\"{:x}-{:x}-{length:x}\"",
            metadata.mtime(),
            metadata.mtime_nsec()
        );
        let wanted = Wanted::of(headers, length, &tag);
        let (mut file, count) = (file.into_std(), count(&wanted, length));
        if let Wanted::Part(range) = &wanted {
            file.seek(SeekFrom::Start(range.start))?;
        }
        let content = if count <= SMALL as u64 {
            let mut bytes = vec![0; count as usize];
            file.read_exact(&mut bytes)?;
            Content::Read(bytes)
        } else {
            Content::Open(file)
        };
        Ok(Self {
            length,
            tag,
            wanted,
            content,
        })
    }

    fn respond(self, path: &NormalPath) -> Result<Response, Refusal> {
        let (length, count) = (self.length, count(&self.wanted, self.length));
        let name = path.segments().last().map_or("", String::as_str);
        let kind = mime_guess::from_path(name).first_or_octet_stream();
        let charset = if kind == "text/plain" {
            "; charset=utf-8"
        } else {
            ""
        };
        let response = Response::builder()
            .header(CONTENT_TYPE, format!("{kind}{charset}"))
            .header(CONTENT_LENGTH, count)
            .header(ACCEPT_RANGES, "bytes")
            .header(ETAG, self.tag);
        let response = match self.wanted {
            Wanted::Whole => response,
            Wanted::Part(range) => response.status(StatusCode::PARTIAL_CONTENT).header(
                CONTENT_RANGE,
                format!("bytes {}-{}/{length}", range.start, range.end - 1),
            ),
            Wanted::PastTheEnd => response
                .status(StatusCode::RANGE_NOT_SATISFIABLE)
                .header(CONTENT_RANGE, format!("bytes */{length}")),
        };
        let body = match self.content {
            Content::Read(bytes) => bytes.into(),
            Content::Open(file) => {
                let file = tokio::fs::File::from_std(file).take(count);
                Body::from_stream(ReaderStream::with_capacity(file, SMALL))
            }
        };
        response
            .body(body)
            .map_err(|cause| Refusal::fault("answer with a file", cause))
    }
}

fn count(wanted: &Wanted, length: u64) -> u64 {
    match wanted {
        Wanted::Whole => length,
        Wanted::Part(range) => range.end - range.start,
        Wanted::PastTheEnd => 0,
    }
}

fn find(root: &Path, inside: &NormalPath, headers: &HeaderMap) -> io::Result<Found> {
    // Opened each time, so that a folder that is replaced is followed.
    let folder = Dir::open_ambient_dir(root, ambient_authority())?;
    let mut path = PathBuf::from(".");
    path.extend(inside.segments());
    // Looked at before it is opened, since opening a pipe would wait for ever.
    let metadata = folder.metadata(&path)?;
    if metadata.is_dir() {
        Ok(Found::Folder(folder, path))
    } else if metadata.is_file() && !inside.has_closing_slash() {
        File::open(&folder, &path, headers).map(Found::File)
    } else {
        Err(ErrorKind::NotFound.into())
    }
}

/// Only what could be fetched is listed.
fn list(folder: &Dir, path: &Path) -> io::Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in folder.read_dir(path)?.take(MAX_LISTED) {
        let name = entry?.file_name().into_string().ok();
        let Some(name) = name.filter(|it| path::is_nameable(it)) else {
            continue;
        };
        match folder.metadata(path.join(&name)) {
            Ok(it) if it.is_dir() => names.push(name + "/"),
            Ok(it) if it.is_file() => names.push(name),
            _ => {}
        }
    }
    names.sort_unstable();
    Ok(names)
}

/// A page for a browser, and one name a line for anything else.
fn listing(names: &[String], path: &NormalPath, headers: &HeaderMap) -> Response {
    if !page::is_wanted(headers) {
        return names
            .iter()
            .flat_map(|it| [it, "\n"])
            .collect::<String>()
            .into_response();
    }
    let base = path.encoded();
    let link = |name: &str| format!("{base}/{}", path::encode(name.trim_end_matches('/')));
    page::listing(&path.to_string(), names.iter().map(|it| (it, link(it))))
}

/// A link that leaves the folder, or leads in a circle, is as good as no file.
fn is_absence(error: &io::Error) -> bool {
    use ErrorKind::{InvalidFilename, NotADirectory, NotFound, PermissionDenied};
    matches!(
        error.kind(),
        NotFound | PermissionDenied | NotADirectory | InvalidFilename
    ) || error.raw_os_error() == Some(rustix::io::Errno::LOOP.raw_os_error())
}
