//! A file's media type, from its name, and the charset of text, from its first bytes.

use std::path::Path;

use encoding_rs::Encoding;

const UTF_8: &str = "utf-8";
/// How far a browser looks for a document's own word on its charset.
const DECLARATION_BYTES: usize = 1024;

pub(super) fn type_of(path: &Path, start: &[u8]) -> String {
    // Content can make a file plain text, but never a page or a script.
    let is_plain = || Encoding::for_bom(start).is_some() || is_plain_text(start);
    let kind = match mime_guess::from_path(path).first_raw() {
        // TypeScript has the extension of a video.
        None | Some("video/vnd.dlna.mpeg-tts") if is_plain() => "text/plain",
        known => known.unwrap_or("application/octet-stream"),
    };
    let ends_with = |ends: &[&str]| ends.iter().any(|it| kind.ends_with(it));
    let is_text = kind.starts_with("text/") || ends_with(&["/xml", "+xml", "json", "javascript"]);
    match is_text.then(|| charset(start, ends_with(&["html", "xml", "css"]))) {
        Some(Some(charset)) => format!("{kind}; charset={charset}"),
        _ => kind.to_owned(),
    }
}

/// `None` leaves it to the file's own declaration, or to the browser's guess.
fn charset(start: &[u8], may_declare: bool) -> Option<String> {
    if let Some((encoding, _)) = Encoding::for_bom(start) {
        return Some(encoding.name().to_ascii_lowercase());
    }
    let zeros = |from| {
        let bytes = start.iter().skip(from).step_by(2);
        bytes.filter(|it| **it == 0).count()
    };
    let (even, odd) = (zeros(0), zeros(1));
    if even.abs_diff(odd) * 4 >= start.len().max(2) {
        return Some(if odd > even { "utf-16le" } else { "utf-16be" }.to_owned());
    }
    let declares = || {
        let head = &start[..start.len().min(DECLARATION_BYTES)];
        let head = String::from_utf8_lossy(head).to_ascii_lowercase();
        head.contains("charset") || head.contains("encoding=")
    };
    let is_declared = may_declare && start.is_ascii() && declares();
    (is_utf8(start) && !is_declared).then(|| UTF_8.to_owned())
}

/// The last character may be cut off, if more of the file follows.
fn is_utf8(start: &[u8]) -> bool {
    let is_cut = start.len() == crate::gateway::grant::SMALL;
    (str::from_utf8(start).err()).is_none_or(|it| is_cut && it.error_len().is_none())
}

fn is_plain_text(start: &[u8]) -> bool {
    let is_binary = |it: &u8| it.is_ascii_control() && !b"\t\n\x0c\r\x1b".contains(it);
    is_utf8(start) && !start.iter().any(is_binary)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_gets_the_charset_that_it_was_saved_in() {
        let cut = "€".repeat(30_000).into_bytes();
        for (name, start, kind) in [
            ("a.md", "Café €".as_bytes(), "text/markdown; charset=utf-8"),
            ("a.txt", &cut[..64 << 10], "text/plain; charset=utf-8"),
            ("a.txt", b"", "text/plain; charset=utf-8"),
            ("a.txt", b"Caf\xe9", "text/plain"),
            ("a.txt", b"\xff\xfeC\0", "text/plain; charset=utf-16le"),
            ("a.CSV", b"\0C\0a", "text/csv; charset=utf-16be"),
            ("a.html", b"<meta charset=koi8-r>", "text/html"),
            ("a.html", b"<p>a", "text/html; charset=utf-8"),
            ("README", b"<script>", "text/plain; charset=utf-8"),
            ("a.ts", b"let a;", "text/plain; charset=utf-8"),
            ("core", b"\x7fELF\x02", "application/octet-stream"),
            ("a.wav", b"RIFF", "audio/wav"),
        ] {
            assert_eq!(type_of(Path::new(name), start), kind, "{name}");
        }
    }
}
