//! Finds a resource that can be reached through another, under the other's roles or by its scripts.

use std::path::Path;

use percent_encoding::percent_decode_str;
use url::Url;

use crate::api::resource::Resource;

/// What to say of `added` beside `other`, if either opens the other.
pub(super) fn warning(home: &Path, added: &Resource, other: &Resource) -> Option<String> {
    let pairs = [(other, added), (added, other)].into_iter();
    let mut nested = pairs.filter_map(|it| Some((it.0, it.1, path_to(home, it.0, it.1)?)));
    let Some((outer, inner, rest)) = nested.next() else {
        let (host, name) = (added.host.as_ref()?, &other.name);
        return have_one_host(added, other).then(|| {
            format!("{name:?} is on {host} too, so the scripts of each can use the other as their reader; give each a host of its own")
        });
    };
    let (outer_name, inner_name) = (&outer.name, &inner.name);
    let path = Vec::from_iter(segments(&outer.prefix()).chain(rest.iter().cloned()));
    let hides_it = have_one_host(outer, inner) && segments(&inner.prefix()).eq(path.clone());
    if outer.roles == inner.roles || hides_it {
        return None;
    }
    if rest.is_empty() {
        return Some(format!(
            "{inner_name:?} serves the same as {outer_name:?}, so the roles of either open it"
        ));
    }
    let host = (outer.host.as_ref()).map_or(String::new(), |it| format!("--host {it} "));
    let path = format!("/{}", path.join("/"));
    Some(format!(
        "{inner_name:?} lies inside {outer_name:?}, whose roles open it too; move it out, or remove {inner_name:?} and add it with {host}--path {path:?}"
    ))
}

fn have_one_host(one: &Resource, other: &Resource) -> bool {
    let host = |it: &Resource| it.host.as_deref().map(str::to_lowercase);
    host(one) == host(other)
}

/// The segments that lead from what `outer` serves down to what `inner` does.
fn path_to(home: &Path, outer: &Resource, inner: &Resource) -> Option<Vec<String>> {
    let ((server, outer), (other, inner)) = (target(home, outer)?, target(home, inner)?);
    let rest = inner.strip_prefix(&outer[..]).filter(|_| server == other);
    rest.map(<[_]>::to_vec)
}

/// The server, which is none for a folder, and the path on it.
fn target(home: &Path, resource: &Resource) -> Option<(Option<url::Origin>, Vec<String>)> {
    let url = match &resource.folder {
        Some(folder) => Url::from_file_path(home.join(folder).canonicalize().ok()?).ok()?,
        None => Url::parse(resource.upstream.as_ref()?).ok()?,
    };
    let server = resource.folder.is_none().then(|| url.origin());
    Some((server, segments(url.path()).collect()))
}

fn segments(path: &str) -> impl Iterator<Item = String> {
    let written = path.split('/').filter(|it| !it.is_empty());
    written.map(|it| percent_decode_str(it).decode_utf8_lossy().into_owned())
}
