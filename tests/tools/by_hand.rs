//! Signed requests that are written straight to a socket, so that they can be wrong or stop halfway.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
};

use http::HeaderMap;
use jiff::Timestamp;
use scaca::{
    api::signature::{ContentDigest, sign},
    home::Home,
};
use url::{Position, Url};

use crate::support::{PATIENCE, lab::Lab};

/// Sends the head of Bob's request, with these further lines. `body` is signed, but not sent.
pub fn open(lab: &Lab, method: &str, url: &str, lines: &[&str], body: &[u8]) -> TcpStream {
    let (url, mut headers) = (Url::parse(url).unwrap(), HeaderMap::new());
    let key = Home::open(lab.home("bob")).unwrap().user_key().unwrap();
    let digest = (!body.is_empty()).then(|| ContentDigest::of(body));
    let (verb, now, nonce) = (method.parse().unwrap(), Timestamp::now(), rand::random());
    sign(&verb, &url, &mut headers, digest, &key, now, nonce).unwrap();
    let mut head = format!("{method} {} HTTP/1.1\r\n", &url[Position::BeforePath..]);
    head += &format!("host: {}\r\n", url.authority());
    for (name, value) in &headers {
        head += &format!("{name}: {}\r\n", value.to_str().unwrap());
    }
    head.extend(lines.iter().flat_map(|it| [it, "\r\n"]));
    let mut stream = TcpStream::connect(("127.0.0.1", url.port().unwrap())).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.write_all(format!("{head}\r\n").as_bytes()).unwrap();
    stream
}

/// What comes before an empty line, or before the end.
pub fn head(stream: &mut TcpStream) -> String {
    let (mut head, mut byte) = (Vec::new(), [0]);
    while !head.ends_with(b"\r\n\r\n") && stream.read_exact(&mut byte).is_ok() {
        head.extend(byte);
    }
    String::from_utf8(head).unwrap()
}

pub fn status(stream: &mut TcpStream) -> u16 {
    head(stream)[9..12].parse().unwrap()
}

/// Adds to CompanyA's scaca.toml, as an editor would.
pub fn append(lab: &Lab, text: &str) {
    let path = lab.home("a").join("scaca.toml");
    fs::write(&path, fs::read_to_string(&path).unwrap() + text).unwrap();
}

/// The base URL of CompanyA's gateway.
pub fn gateway(lab: &Lab) -> &str {
    lab.get("A_DOC").split("/documents").next().unwrap()
}
