//! Which listed service a typed `NAME`, `NAME/PATH` or either with `@DOMAIN` stands for.

use percent_encoding::percent_decode_str;
use scaca::directory::client::Found;
use unicode_normalization::UnicodeNormalization;

/// Whether the text is to be looked up. A URL has a colon before its first slash, and so has a host
/// and port that lacks its `http://`.
pub fn is_name(text: &str) -> bool {
    let first = text.split('/').next().unwrap_or_default();
    !text.is_empty() && !first.contains(':')
}

pub fn names_domain(typed: &str, service: &Found) -> bool {
    without_domain(typed, service).len() < typed.len()
}

/// A name as it is listed comes first, then one that reads the same, and then a path inside one.
pub fn services_meant(typed: &str, all: &[Found]) -> Vec<Found> {
    let readings: [fn(&str, &Found) -> Option<Found>; 3] = [
        |name, it| (it.entry.name.as_str() == name).then(|| it.clone()),
        |name, it| goes_by(it, name).then(|| it.clone()),
        path_inside,
    ];
    let mut meant = readings.into_iter().map(|read| {
        let each = all.iter().map(|it| read(without_domain(typed, it), it));
        Vec::from_iter(each.flatten())
    });
    meant.find(|it| !it.is_empty()).unwrap_or_default()
}

fn without_domain<'a>(typed: &'a str, service: &Found) -> &'a str {
    match typed.rsplit_once('@') {
        Some((name, domain)) if domain == service.domain => name,
        _ => typed,
    }
}

/// A Mac saves `é` as two characters, where a keyboard types one.
fn goes_by(service: &Found, name: &str) -> bool {
    let name = percent_decode_str(name).decode_utf8_lossy();
    service.entry.name.plain().nfc().eq(name.nfc())
}

/// `logs/app.log` is a path in the folder or application `logs`, whether or not it is listed itself.
fn path_inside(name: &str, service: &Found) -> Option<Found> {
    let entry = &service.entry;
    let slashes = entry.name.as_str().matches('/').count();
    let (at, _) = name.match_indices('/').nth(slashes)?;
    let root = entry.root.as_ref().unwrap_or(&entry.url).web();
    let root = root.filter(|it| it.ends_with('/') && goes_by(service, &name[..at]))?;
    let url = url::Url::parse(&format!("{root}{}", escaped(&name[at + 1..]))).ok()?;
    let mut found = service.clone();
    (found.entry.url, found.entry.root) = (url.as_str().parse().ok()?, None);
    Some(found)
}

/// Escapes what a URL would drop or misread, so that a file gets the name that was typed.
fn escaped(path: &str) -> String {
    let is_escape = |at: usize| {
        let digits = path.as_bytes().get(at + 1..at + 3);
        digits.is_some_and(|it| it.iter().all(u8::is_ascii_hexdigit))
    };
    let escape = |(at, c): (usize, char)| match c {
        '%' if is_escape(at) => c.to_string(),
        '%' | '#' | '\\' | '\0'..=' ' => format!("%{:02X}", u32::from(c)),
        _ => c.to_string(),
    };
    path.char_indices().map(escape).collect()
}
