//! The announcement in a SIP body: put in, read and taken out, with every other byte untouched.
//!
//! Each function takes the body's Content-Type, which may be empty when there is none.

pub(crate) mod audio;
pub mod conference;
mod description;
mod lines;
mod multipart;

use std::{borrow::Cow, fmt, str::FromStr};

use self::lines::Ends;
use crate::model::{self, Announcement};

/// The Content-Type of a bare session description.
pub const CONTENT_TYPE: &str = "application/sdp";

/// How an announcement is written.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Style {
    /// One `a=drbac:` line, which phones ignore.
    #[default]
    Attribute,
    /// The thesis's `m=application PORT dRBAC` and `k=uri:` lines, which some phones refuse.
    Media,
}

/// An announcement as it came. It may be malformed.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Found {
    /// The value of `a=drbac:`, or what the media style's lines say, in that form.
    pub text: String,
    pub style: Style,
}

#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("there is no SDP to put the announcement in")]
    NoSdp,
    #[error("the SDP's first line goes on after v=0; end each line with CRLF")]
    NoLines,
    #[error("the body holds two announcements that differ; strip them and inject one")]
    Conflict,
    #[error("{0:?} is not a style; write attribute or media")]
    Style(String),
}

/// Puts the announcement in the body's first session description, in place of any that the body had.
pub fn inject(
    content_type: &str,
    body: &[u8],
    announcement: &Announcement,
    style: Style,
) -> Result<Vec<u8>, Error> {
    let bare = strip(content_type, body);
    let mut outcome = Err(Error::NoSdp);
    let body = multipart::rewrite(content_type, &bare, Ends::Any, &mut |sdp| {
        if outcome != Err(Error::NoSdp) || !is_description(sdp) {
            return sdp.into();
        }
        outcome = description::has_lines(sdp)
            .then_some(())
            .ok_or(Error::NoLines);
        description::add(sdp, announcement, style).into()
    });
    outcome.map(|()| body.into_owned())
}

/// Takes every announcement out. A body without one comes back borrowed.
pub fn strip<'a>(content_type: &str, body: &'a [u8]) -> Cow<'a, [u8]> {
    // Readers differ on whether a bare CR can end a part, so neither kind is left one to find.
    let once = multipart::rewrite(content_type, body, Ends::Any, &mut description::strip);
    if !has_bare_return(&once) {
        return once;
    }
    let twice = multipart::rewrite(content_type, &once, Ends::Standard, &mut description::strip);
    match twice {
        Cow::Owned(twice) => twice.into(),
        Cow::Borrowed(_) => once,
    }
}

/// The body's announcement, in either style.
pub fn extract(content_type: &str, body: &[u8]) -> Result<Option<Found>, Error> {
    let read = |ends| {
        let descriptions = multipart::descriptions(content_type, body, ends);
        descriptions.into_iter().flat_map(description::read)
    };
    let mut all = read(Ends::Any).peekable();
    if all.peek().is_none() && has_bare_return(body) {
        all = read(Ends::Standard).peekable();
    }
    let Some(first) = all.next() else {
        return Ok(None);
    };
    let meaning = first.parse().ok();
    if all.all(|it| it.text == first.text || (meaning.is_some() && it.parse().ok() == meaning)) {
        Ok(Some(first))
    } else {
        Err(Error::Conflict)
    }
}

/// The body's first session description: the offer or the answer.
pub fn find<'a>(content_type: &str, body: &'a [u8]) -> Option<&'a [u8]> {
    let descriptions = multipart::descriptions(content_type, body, Ends::Any);
    descriptions.into_iter().find(|sdp| is_description(sdp))
}

/// Whether these bytes begin as a session description does.
pub fn is_description(bytes: &[u8]) -> bool {
    let bytes = bytes.strip_prefix(b"\xef\xbb\xbf").unwrap_or(bytes);
    bytes.trim_ascii_start().starts_with(b"v=")
}

fn has_bare_return(body: &[u8]) -> bool {
    memchr::memchr_iter(b'\r', body).any(|at| body.get(at + 1) != Some(&b'\n'))
}

impl Found {
    pub fn parse(&self) -> Result<Announcement, model::Error> {
        self.text.parse()
    }
}

impl FromStr for Style {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        match text {
            "attribute" => Ok(Self::Attribute),
            "media" => Ok(Self::Media),
            _ => Err(Error::Style(text.to_owned())),
        }
    }
}

impl fmt::Display for Style {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Attribute => "attribute",
            Self::Media => "media",
        })
    }
}
