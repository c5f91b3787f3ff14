//! The announcement's lines in one session description, as docs/announcement.md specifies them.

use std::borrow::Cow;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::{
    Found, Style,
    lines::{self, Layout, Line, Section},
};
use crate::model::{Announcement, Endpoint};

const ATTRIBUTE: &str = "a=drbac:";
/// In the media style, what the thesis's lines cannot say. It also shows that the lines were
/// written in the standard order, and that no line above them is theirs.
const EXTRAS: &str = "a=scaca:";
const CREDENTIAL: &str = "k=uri:";
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'"').add(b'\\');
/// Of more media-style announcements than this, the rest are stripped but not read.
const MAX_READ: usize = 16;

/// Where lines were joined by spaces or by a written-out `\r\n`, the session level has no end to find.
pub(super) fn has_lines(sdp: &[u8]) -> bool {
    let first = lines::split(sdp).find(|line| line.text.contains(&b'='));
    first.is_some_and(|line| memchr::memchr_iter(b'=', line.text).count() == 1)
}

/// Adds the announcement to a description that has none.
pub(super) fn add(sdp: &[u8], announcement: &Announcement, style: Style) -> Vec<u8> {
    let lines: Vec<_> = lines::split(sdp).collect();
    let last = lines.iter().rposition(|line| !line.is_blank());
    let last = last.map_or(0, |at| at + 1);
    let (at, new) = match style {
        Style::Attribute => {
            let sections = lines::sections(&lines, lines::layout(&lines));
            let at = sections.first().map_or(last, |first| first.lines.start);
            (at, vec![format!("{ATTRIBUTE}{announcement}")])
        }
        Style::Media => (last, media_lines(&lines, announcement)),
    };
    let (before, after) = sdp.split_at(lines[..at].iter().map(Line::length).sum());
    // The end of the line above cannot join what follows into another end, as CR and LF would.
    let mut ends = lines[..at].iter().rev().map(|line| line.end);
    let end = ends
        .find(|end| !end.is_empty())
        .map(String::from_utf8_lossy);
    let end = end.as_deref().unwrap_or("\r\n");
    let new = if before.ends_with(end.as_bytes()) {
        new.join(end) + end
    } else {
        end.to_owned() + &new.join(end)
    };
    [before, new.as_bytes(), after].concat()
}

pub(super) fn strip(sdp: &[u8]) -> Cow<'_, [u8]> {
    let lines: Vec<_> = lines::split(sdp).collect();
    let mut ours: Vec<bool> = lines.iter().map(|line| line.is(ATTRIBUTE)).collect();
    let media = MediaStyle::find(&lines);
    for section in media.managers.iter().chain(&media.directories) {
        for at in section.lines.clone() {
            ours[at] = !lines[at].is_blank();
        }
    }
    if let Some(at) = media.session_credential {
        ours[at] = true;
    }
    if !ours.contains(&true) {
        return sdp.into();
    }
    let mut out = Vec::with_capacity(sdp.len());
    let mut last_end = 0;
    for (line, ours) in lines.iter().zip(ours) {
        if !ours {
            out.extend_from_slice(line.text);
            out.extend_from_slice(line.end);
            last_end = line.end.len();
        } else if line.end.is_empty() {
            // A description without a final line end stays so.
            out.truncate(out.len() - last_end);
        }
    }
    out.into()
}

pub(super) fn read(sdp: &[u8]) -> Vec<Found> {
    let lines: Vec<_> = lines::split(sdp).collect();
    let attributes = lines.iter().filter_map(|line| line.value(ATTRIBUTE));
    let attributes = attributes.map(|text| Found {
        text: text.into_owned(),
        style: Style::Attribute,
    });
    let media = MediaStyle::find(&lines);
    let sections = media.managers.iter().take(MAX_READ).map(|manager| Found {
        text: media.text(&lines, manager),
        style: Style::Media,
    });
    attributes.chain(sections).collect()
}

fn media_lines(lines: &[Line<'_>], announcement: &Announcement) -> Vec<String> {
    let section = |endpoint: &Endpoint, protocol: &str| {
        let connection = match endpoint.host() {
            url::Host::Ipv6(address) => format!("c=IN IP6 {address}"),
            host => format!("c=IN IP4 {host}"),
        };
        let media = format!("m=application {} {protocol}", endpoint.port());
        [media, connection]
    };
    let mut new = Vec::from(section(&announcement.manager, "dRBAC"));
    let mut rest = announcement.clone();
    rest.directory = None;
    let fits_a_line = |uri: &mut String| uri.trim() == uri && !uri.contains(char::is_control);
    if let Some(uri) = rest.credential.take_if(fits_a_line) {
        new.push(format!("{CREDENTIAL}{uri}"));
    }
    let rest = rest.to_string();
    // The first two words are the version and the manager.
    let mut extras: Vec<&str> = rest.split(' ').skip(2).collect();
    let directory = announcement.directory.as_ref();
    if announcement.manager.is_tls() {
        extras.push("manager-tls=1");
    }
    if directory.is_some_and(Endpoint::is_tls) {
        extras.push("directory-tls=1");
    }
    let mistakable = lines::layout(lines) == Layout::Thesis
        || lines::session(lines).iter().any(|line| line.is(CREDENTIAL))
        || lines.iter().any(|line| port(line, &["SLP"]).is_some());
    if mistakable || !extras.is_empty() {
        extras.insert(0, "1");
        new.push(format!("{EXTRAS}{}", extras.join(" ")));
    }
    new.extend(directory.into_iter().flat_map(|it| section(it, "SLP")));
    new
}

/// The lines of a description that belong to an announcement in the media style.
#[derive(Default)]
struct MediaStyle {
    managers: Vec<Section>,
    directories: Vec<Section>,
    /// The thesis puts `k=uri:` above the media.
    session_credential: Option<usize>,
}

impl MediaStyle {
    /// `dBAC` is how the thesis's Appendix A spells it once.
    const MANAGER: &[&str] = &["dRBAC", "dBAC"];

    fn find(lines: &[Line<'_>]) -> Self {
        let is = |section: &Section, names| port(&lines[section.media], names).is_some();
        let marked = lines::sections(lines, Layout::Standard).iter().any(|it| {
            is(it, Self::MANAGER) && lines[it.lines.clone()].iter().any(|line| line.is(EXTRAS))
        });
        let layout = if marked {
            Layout::Standard
        } else {
            lines::layout(lines)
        };
        let mut found = Self::default();
        for section in lines::sections(lines, layout) {
            if is(&section, Self::MANAGER) {
                found.managers.push(section);
            } else if is(&section, &["SLP"]) && !(marked && found.managers.is_empty()) {
                found.directories.push(section);
            }
        }
        if found.managers.is_empty() {
            return Self::default();
        }
        if !marked {
            found.session_credential = lines::session(lines)
                .iter()
                .position(|it| it.is(CREDENTIAL));
        }
        found
    }

    fn text(&self, lines: &[Line<'_>], manager: &Section) -> String {
        let own = &lines[manager.lines.clone()];
        let extras = lines::value(own, EXTRAS).unwrap_or("1".into());
        let mut extras = extras.split_ascii_whitespace();
        let version = extras.next().unwrap_or_default();
        let (tls, extras): (Vec<_>, Vec<_>) =
            extras.partition(|word| matches!(*word, "manager-tls=1" | "directory-tls=1"));
        let field = |name: &str, section: &Section, protocols| {
            let secure = tls.iter().any(|word| word.starts_with(name));
            let scheme = if secure { "https://" } else { "" };
            let port = port(&lines[section.media], protocols).unwrap_or_default();
            format!("{name}={scheme}{}:{port}", host(lines, section))
        };
        let mut words = vec![version.to_owned(), field("manager", manager, Self::MANAGER)];
        let directory = self.directories.first();
        words.extend(directory.map(|section| field("directory", section, &["SLP"])));
        let above = || lines[self.session_credential?].value(CREDENTIAL);
        if let Some(uri) = lines::value(own, CREDENTIAL).or_else(above) {
            words.push(format!("credential={}", utf8_percent_encode(&uri, ESCAPED)));
        }
        words.extend(extras.into_iter().map(str::to_owned));
        words.join(" ")
    }
}

/// The port of `m=application PORT [TRANSPORT] PROTOCOL`. Port 0 is a refusal (RFC 3264 section 6).
fn port(line: &Line<'_>, protocols: &[&str]) -> Option<String> {
    let value = line.value("m=")?;
    let mut words = value.split_ascii_whitespace();
    let (kind, port) = (words.next()?, words.next()?);
    let named = |word: &str| protocols.iter().any(|it| it.eq_ignore_ascii_case(word));
    let ours = kind.eq_ignore_ascii_case("application") && words.take(2).any(named);
    (ours && port != "0").then(|| port.to_owned())
}

fn host(lines: &[Line<'_>], section: &Section) -> String {
    let connection = lines::value(&lines[section.lines.clone()], "c=")
        .or_else(|| lines::value(lines::session(lines), "c="))
        .unwrap_or_default();
    let address = connection
        .split_ascii_whitespace()
        .nth(2)
        .unwrap_or_default();
    let address = address.split('/').next().unwrap_or_default();
    if address.contains(':') && !address.starts_with('[') {
        format!("[{address}]")
    } else {
        address.to_owned()
    }
}
