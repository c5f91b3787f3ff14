//! One file as an answer.

use std::{
    io::{self, Read},
    ops::Range,
    path::Path,
};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use cap_std::fs::Dir;
use http::{
    StatusCode,
    header::{ACCEPT_RANGES, CONTENT_DISPOSITION, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE},
    request::Parts,
};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::{media, pieces};
use crate::{
    gateway::{
        grant::SMALL,
        range::{Version, Wanted},
        refusal::Refusal,
    },
    transport::socket::Peer,
};

/// The query that makes a browser save a file under its name.
pub(super) const DOWNLOAD: &str = "download";

pub struct Facts<'a> {
    pub name: &'a str,
    pub length: u64,
    pub version: Version,
    /// Its first [`SMALL`] bytes, or all of a shorter one.
    pub start: Bytes,
}

pub(super) fn open(folder: &Dir, path: &Path, request: &Parts) -> io::Result<Response> {
    let file = folder.open(path)?;
    let metadata = file.metadata()?;
    let (mut file, length) = (file.into_std(), metadata.len());
    let mut start = vec![0; length.min(SMALL as u64) as usize];
    file.read_exact(&mut start)?;
    let facts = Facts {
        name: &path.file_name().unwrap_or_default().to_string_lossy(),
        version: Version::of(&metadata),
        start: start.into(),
        length,
    };
    let direct = (request.extensions.get::<Peer>()).and_then(|it| it.pieces.clone());
    answer(facts, request, |range| Ok(pieces::of(file, range, direct)))
}

/// `read` gives a range that reaches past the file's start.
pub fn answer(
    file: Facts<'_>,
    request: &Parts,
    read: impl FnOnce(Range<u64>) -> io::Result<Body>,
) -> io::Result<Response> {
    let (length, start) = (file.length, file.start);
    let mut answer = match Wanted::of(&request.headers, length, &file.version) {
        Wanted::Another => Refusal::OtherVersion.into_response(),
        Wanted::Nothing => StatusCode::NOT_MODIFIED.into_response(),
        Wanted::PastTheEnd => {
            let whole = [(CONTENT_RANGE, format!("bytes */{length}"))];
            (StatusCode::RANGE_NOT_SATISFIABLE, whole).into_response()
        }
        wanted => {
            let (range, part) = match wanted {
                Wanted::Part(it) => {
                    let stated = format!("bytes {}-{}/{length}", it.start, it.end - 1);
                    (it, Some([(CONTENT_RANGE, stated)]))
                }
                _ => (0..length, None),
            };
            let headers = [
                (CONTENT_TYPE, media::type_of(Path::new(file.name), &start)),
                (CONTENT_LENGTH, (range.end - range.start).to_string()),
                (ACCEPT_RANGES, "bytes".to_owned()),
            ];
            let saved = (request.uri.query() == Some(DOWNLOAD))
                .then(|| [(CONTENT_DISPOSITION, attachment(file.name))]);
            let body = match range.end <= start.len() as u64 {
                true => Body::from(start.slice(range.start as usize..range.end as usize)),
                false => read(range)?,
            };
            let status = (part.as_ref()).map_or(StatusCode::OK, |_| StatusCode::PARTIAL_CONTENT);
            (status, part, headers, saved, body).into_response()
        }
    };
    file.version.state_in(answer.headers_mut());
    Ok(answer)
}

/// RFC 6266 section 4.3.
fn attachment(name: &str) -> String {
    const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'.').remove(b'-').remove(b'_');
    let name = utf8_percent_encode(name, ESCAPED);
    format!("attachment; filename*=UTF-8''{name}")
}
