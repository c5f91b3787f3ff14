//! One file as an answer.

use std::{
    io::{self, Read, Seek, SeekFrom},
    path::Path,
};

use axum::{
    body::Body,
    response::{IntoResponse, Response},
};
use bytes::Bytes;
use cap_std::fs::Dir;
use http::{
    HeaderMap, StatusCode,
    header::{ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE},
};
use tokio::io::AsyncReadExt;
use tokio_util::io::ReaderStream;

use super::media;
use crate::gateway::{
    grant::SMALL,
    range::{Version, Wanted},
    refusal::Refusal,
};

pub(super) fn answer(folder: &Dir, path: &Path, request: &HeaderMap) -> io::Result<Response> {
    let file = folder.open(path)?;
    let metadata = file.metadata()?;
    let (mut file, length, version) = (file.into_std(), metadata.len(), Version::of(&metadata));
    let mut answer = match Wanted::of(request, length, &version) {
        Wanted::Another => Refusal::OtherVersion.into_response(),
        Wanted::Nothing => StatusCode::NOT_MODIFIED.into_response(),
        Wanted::PastTheEnd => {
            let whole = [(CONTENT_RANGE, format!("bytes */{length}"))];
            (StatusCode::RANGE_NOT_SATISFIABLE, whole).into_response()
        }
        wanted => {
            let mut start = vec![0; length.min(SMALL as u64) as usize];
            file.read_exact(&mut start)?;
            let (range, part) = match wanted {
                Wanted::Part(it) => {
                    let stated = format!("bytes {}-{}/{length}", it.start, it.end - 1);
                    (it, Some([(CONTENT_RANGE, stated)]))
                }
                _ => (0..length, None),
            };
            let count = range.end - range.start;
            let headers = [
                (CONTENT_TYPE, media::type_of(path, &start)),
                (CONTENT_LENGTH, count.to_string()),
                (ACCEPT_RANGES, "bytes".to_owned()),
            ];
            let body = if range.end <= start.len() as u64 {
                Body::from(Bytes::from(start).slice(range.start as usize..range.end as usize))
            } else {
                file.seek(SeekFrom::Start(range.start))?;
                let rest = tokio::fs::File::from_std(file).take(count);
                Body::from_stream(ReaderStream::with_capacity(rest, SMALL))
            };
            let status = (part.as_ref()).map_or(StatusCode::OK, |_| StatusCode::PARTIAL_CONTENT);
            (status, part, headers, body).into_response()
        }
    };
    version.state_in(answer.headers_mut());
    Ok(answer)
}
