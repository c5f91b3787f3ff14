//! Keeps other sites' pages off a local port. Any page can make a browser send requests to
//! loopback, and they would go on under the user's key.

use std::{io, net::IpAddr, time::Duration};

use bytes::{Bytes, BytesMut};
use http::{
    HeaderMap, HeaderName, HeaderValue,
    header::{HOST, ORIGIN, REFERER},
    uri::Authority,
};
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    time::timeout,
};

use super::error::Error;

/// The longest head of an HTTP request at the start of a forwarded connection.
const MAX_HEAD: usize = 64 << 10;
/// A browser writes its first line at once. What stops for this long within one is something else.
const PAUSE: Duration = Duration::from_millis(500);

/// Why a request is not the user's own, if it is not.
pub(super) fn check(headers: &HeaderMap) -> Result<(), &'static str> {
    let all = |name: &str, test: &dyn Fn(&str) -> bool| {
        (headers.get_all(name).iter()).all(|it| it.to_str().is_ok_and(test))
    };
    let host = headers.get(HOST).and_then(|it| it.to_str().ok());
    let own = format!("http://{}", host.unwrap_or_default());
    let is_vouched_for = headers.contains_key("sec-fetch-site");
    if !all(HOST.as_str(), &is_loopback) {
        Err("its Host is not this machine's loopback; use 127.0.0.1 or localhost")
    } else if all("sec-fetch-site", &|it| matches!(it, "same-origin" | "none"))
        // A page that sends no referrer gives its own forms the origin `null`.
        && all(ORIGIN.as_str(), &|it| it == own || it == "null" && is_vouched_for)
        && all(REFERER.as_str(), &|it| it == own || it.starts_with(&format!("{own}/")))
    {
        Ok(())
    } else {
        Err("it came from a page of another site")
    }
}

/// A name that another site's DNS cannot point here.
fn is_loopback(host: &str) -> bool {
    host.parse::<Authority>().is_ok_and(|it| {
        let address = it.host().trim_matches(['[', ']']).parse::<IpAddr>();
        !host.contains('@')
            && (it.host().eq_ignore_ascii_case("localhost")
                || address.is_ok_and(|it| it.is_loopback()))
    })
}

/// Reads a forwarded connection, and holds back a first HTTP request until it has been checked.
pub(super) struct Screen<R> {
    reader: R,
    is_open: bool,
}

/// What the first bytes of a connection are.
#[derive(Debug, PartialEq)]
enum Start {
    /// One word so far, which may be a method, and does no harm by itself.
    Word,
    Line,
    Headers,
    Request(HeaderMap),
    Other,
}

impl<R: AsyncRead + Unpin> Screen<R> {
    pub fn new(reader: R) -> Self {
        let is_open = false;
        Self { reader, is_open }
    }

    /// The next bytes to send, which are none at the end. A refusal is `PermissionDenied`.
    pub async fn next(&mut self) -> io::Result<Bytes> {
        let refuse = |why| io::Error::new(io::ErrorKind::PermissionDenied, Error::Refused(why));
        let mut held = BytesMut::with_capacity(32 << 10);
        let mut has_more = self.reader.read_buf(&mut held).await? > 0;
        while has_more && !self.is_open {
            match Start::of(&held) {
                Start::Word => break,
                Start::Other => self.is_open = true,
                Start::Request(headers) => {
                    check(&headers).map_err(refuse)?;
                    self.is_open = true;
                }
                _ if held.len() > MAX_HEAD => return Err(refuse("its head is over 64 KiB")),
                Start::Line => match timeout(PAUSE, self.reader.read_buf(&mut held)).await {
                    Ok(count) => has_more = count? > 0,
                    Err(_) => self.is_open = true,
                },
                Start::Headers if self.reader.read_buf(&mut held).await? > 0 => {}
                Start::Headers => return Err(refuse("it ended within its head")),
            }
        }
        Ok(held.freeze())
    }
}

impl Start {
    /// Some or all of the first word may have gone before `bytes`.
    fn of(bytes: &[u8]) -> Self {
        let is_token = |b: &u8| b.is_ascii_alphanumeric() || b"!#$%&'*+-.^_`|~".contains(b);
        let rest = &bytes[bytes.iter().take_while(|b| is_token(b)).count()..];
        match rest {
            [] => return Self::Word,
            [b' '] | [b' ', b'/', ..] => {}
            _ => return Self::Other,
        }
        let mut lines = (rest.split_inclusive(|b| *b == b'\n')).filter(|it| it.ends_with(b"\n"));
        match lines.next() {
            None => return Self::Line,
            Some(line) if line.ends_with(b" HTTP/1.1\r\n") => {}
            Some(_) => return Self::Other,
        }
        let mut headers = HeaderMap::new();
        for line in lines.map(<[u8]>::trim_ascii) {
            if line.is_empty() {
                return Self::Request(headers);
            }
            let mut halves = line.splitn(2, |b| *b == b':');
            let name = halves.next().and_then(|it| HeaderName::from_bytes(it).ok());
            let value = halves.next().unwrap_or_default().trim_ascii();
            let value = HeaderValue::from_bytes(value).unwrap_or(HeaderValue::from_static("?"));
            let judged =
                |it: &HeaderName| [HOST, ORIGIN, REFERER].contains(it) || it == "sec-fetch-site";
            headers.extend(name.filter(judged).map(|it| (it, value)));
        }
        Self::Headers
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// All that a screen lets through of these writes, and whether it then refused.
    async fn screened(first: &str, second: &str) -> (String, bool) {
        let mut screen = Screen::new(first.as_bytes().chain(second.as_bytes()));
        let mut passed = String::new();
        loop {
            match screen.next().await {
                Ok(piece) if !piece.is_empty() => passed += str::from_utf8(&piece).unwrap(),
                end => return (passed, end.is_err()),
            }
        }
    }

    #[tokio::test]
    async fn a_pages_request_is_refused_wherever_it_is_split() {
        for (headers, is_own) in [
            ("Host: 127.0.0.1:5", true),
            ("Host: [::1]:5\r\nOrigin: http://[::1]:5", true),
            (
                "Host: localhost:5\r\nOrigin: null\r\nSec-Fetch-Site: same-origin",
                true,
            ),
            ("Host: localhost:5\r\nReferer: http://localhost:5/a", true),
            ("Host: b.example:5", false),
            ("Host: 127.0.0.1.b.example:5", false),
            ("Host: app.localhost:5", false),
            ("Host: localhost:5\r\nOrigin: null", false),
            ("Host: localhost:5\r\nOrigin: http://localhost:55", false),
            ("Host: localhost:5\r\nReferer: http://localhost:55/", false),
            ("Host: localhost:5\r\nsec-fetch-site: same-site", false),
            ("Host: localhost:5\r\nSec-Fetch-Site: cross-site", false),
        ] {
            let request = format!("POST /a HTTP/1.1\r\n{headers}\r\n\r\nFLUSHALL\r\n");
            for at in 0..request.len() {
                let (passed, was_refused) = screened(&request[..at], &request[at..]).await;
                assert_eq!(was_refused, !is_own, "{headers}");
                assert!(if is_own {
                    passed == request
                } else {
                    "POST".starts_with(&passed)
                });
            }
        }
        let long = format!("GET /{} HTTP/1.1\r\n", "a".repeat(4 * MAX_HEAD));
        assert_eq!(screened(&long, "").await, (String::new(), true));
    }

    #[tokio::test]
    async fn other_protocols_pass_whole() {
        let word = "x".repeat(4 * MAX_HEAD);
        for text in [
            "SSH-2.0-x\r\n",
            "GET /key\r\n",
            "GET /key",
            "\0\0\0\x08",
            "a ",
            &word,
        ] {
            assert_eq!(screened(text, "").await, (text.to_owned(), false));
        }
    }
}
