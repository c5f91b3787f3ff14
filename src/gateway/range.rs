//! Conditional requests and the `Range` header (RFC 9110 sections 13 and 14).

use std::{
    ops::Range,
    time::{Duration, SystemTime},
};

use cap_std::fs::{Metadata, MetadataExt};
use headers::{
    ETag, HeaderMapExt, IfMatch, IfModifiedSince, IfNoneMatch, IfRange, IfUnmodifiedSince,
    LastModified,
};
use http::{
    HeaderMap,
    header::{IF_MATCH, IF_RANGE, RANGE},
};

/// What tells one state of a file from another.
pub(super) struct Version {
    tag: Option<ETag>,
    /// In whole seconds, from 1970 to now, since no other time can be sent.
    modified: SystemTime,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Wanted {
    Whole,
    Part(Range<u64>),
    PastTheEnd,
    /// The requester has this version.
    Nothing,
    /// She means a version that is gone.
    Another,
}

impl Version {
    pub fn of(file: &Metadata) -> Self {
        let (seconds, nanoseconds) = (file.mtime(), file.mtime_nsec());
        Self::new(
            &format!("{seconds:x}-{nanoseconds:x}-{:x}", file.len()),
            seconds,
        )
    }

    /// `seconds` is when it was changed, since 1970.
    pub fn new(tag: &str, seconds: i64) -> Self {
        let now = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        let seconds = u64::try_from(seconds).unwrap_or(0).min(now.as_secs());
        Self {
            tag: format!("\"{tag}\"").parse().ok(),
            modified: SystemTime::UNIX_EPOCH + Duration::from_secs(seconds),
        }
    }

    pub fn state_in(&self, answer: &mut HeaderMap) {
        answer.typed_insert(LastModified::from(self.modified));
        if let Some(tag) = &self.tag {
            answer.typed_insert(tag.clone());
        }
    }

    /// By `If-Match`, or without that by `If-Unmodified-Since`.
    fn is_meant(&self, request: &HeaderMap) -> bool {
        if request.contains_key(IF_MATCH) {
            let both = request.typed_get::<IfMatch>().zip(self.tag.as_ref());
            return both.is_some_and(|(asked, tag)| asked.precondition_passes(tag));
        }
        let since = request.typed_get::<IfUnmodifiedSince>();
        since.is_none_or(|it| it.precondition_passes(self.modified))
    }

    /// `None` without an `If-None-Match`.
    fn is_known(&self, request: &HeaderMap) -> Option<bool> {
        let known = request.typed_get::<IfNoneMatch>()?;
        Some(!known.precondition_passes(self.tag.as_ref()?))
    }

    /// A date must be the very one: a file that was put back from a backup is older, and differs.
    fn is_resumed(&self, request: &HeaderMap) -> bool {
        let same = |it: IfRange| {
            it == IfRange::date(self.modified) || !it.is_modified(self.tag.as_ref(), None)
        };
        !request.contains_key(IF_RANGE) || request.typed_get().is_some_and(same)
    }
}

/// Whether the conditions of a write hold for the file that is there, or for none.
pub(super) fn may_write(request: &HeaderMap, present: Option<&Version>) -> bool {
    match present {
        Some(it) => it.is_meant(request) && it.is_known(request) != Some(true),
        None => !request.contains_key(IF_MATCH),
    }
}

impl Wanted {
    /// One range is honoured. Several, a malformed one, or one of another version get the whole.
    pub fn of(request: &HeaderMap, length: u64, version: &Version) -> Self {
        let is_unchanged = || {
            let since = request.typed_get::<IfModifiedSince>();
            since.is_some_and(|it| !it.is_modified(version.modified))
        };
        if !version.is_meant(request) {
            return Self::Another;
        }
        if version.is_known(request).unwrap_or_else(is_unchanged) {
            return Self::Nothing;
        }
        let text = (request.get(RANGE))
            .filter(|_| version.is_resumed(request))
            .and_then(|it| it.to_str().ok());
        match text.and_then(|it| parse(it, length)) {
            None => Self::Whole,
            Some(range) if range.is_empty() => Self::PastTheEnd,
            Some(range) => Self::Part(range),
        }
    }
}

fn parse(text: &str, length: u64) -> Option<Range<u64>> {
    let number = |text: &str| {
        let digits = !text.is_empty() && text.bytes().all(|b| b.is_ascii_digit());
        digits.then(|| text.parse().unwrap_or(u64::MAX))
    };
    match text.strip_prefix("bytes=")?.trim().split_once('-')? {
        ("", suffix) => Some(length.saturating_sub(number(suffix)?)..length),
        (first, "") => Some(number(first)?..length),
        (first, last) => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then(|| first..last.saturating_add(1).min(length))
        }
    }
}
