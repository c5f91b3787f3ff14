//! How the pages name people and things, with no word of the command line.

use maud::{Markup, html};
use percent_encoding::percent_decode_str;

use crate::{
    api::{
        overview::{Kind, Thing},
        resource::{READ, WRITE},
        share::Offer,
    },
    gateway::page::capital,
    model::Address,
};

/// A line or a seat that has no address goes by its number: `guest-2` is "Guest 2".
pub(super) fn name(address: &Address) -> String {
    match address.user().filter(|_| address.is_unknown()) {
        Some(line) => capital(&line.replace('-', " ")),
        None => address.to_string(),
    }
}

/// The same of someone as the audit log or a cookie names her. No one vouches for a guest's address.
pub(super) fn reader(who: &str) -> String {
    let Some(guest) = who.strip_prefix("guest:") else {
        return who
            .parse()
            .ok()
            .filter(Address::is_unknown)
            .map_or_else(|| who.to_owned(), |it| name(&it));
    };
    match guest.split('#').next().unwrap_or(guest).parse::<Address>() {
        Ok(address) if address.is_unknown() => name(&address),
        Ok(address) => format!("{address} (a guest)"),
        Err(_) => "A guest".to_owned(),
    }
}

/// An offer goes by its own name.
pub(super) fn resource(name: &str) -> String {
    match (Offer::user_in(name), name.rsplit_once('/')) {
        (Some(user), Some((_, own))) => format!(
            "{}, from {user}",
            percent_decode_str(own).decode_utf8_lossy()
        ),
        _ => name.to_owned(),
    }
}

pub(super) fn caller_id(claimed: Option<&String>) -> Markup {
    html! { @if let Some(claimed) = claimed { small { "Caller ID " q { bdi { (claimed) } } " (unverified)" } } }
}

/// What it is, and what may be done there.
pub(super) fn purpose(thing: &Thing) -> String {
    let has = |action| thing.actions.iter().any(|it| it == action);
    let words = match (thing.kind, has(READ), has(WRITE)) {
        (Kind::Folder, true, true) => "folder, to read and upload",
        (Kind::Folder, true, false) => "folder, to read",
        (Kind::Folder, false, true) => "folder, to upload",
        (Kind::Folder, false, false) => "folder",
        (Kind::Application, true, false) => "web application, to look at",
        (Kind::Application, ..) => "web application",
        (Kind::Tcp, ..) => "database or other service",
        (Kind::Shell, ..) => "shell",
        (Kind::Listed, ..) => "service",
    };
    let own = (thing.actions.iter()).filter(|it| ![READ, WRITE, ""].contains(&it.as_str()));
    own.fold(words.to_owned(), |all, it| format!("{all}, {it}"))
}

pub(super) fn listed<T: AsRef<str>>(all: impl IntoIterator<Item = T>) -> String {
    let mut all = Vec::from_iter(all.into_iter().map(|it| it.as_ref().to_owned()));
    match all.pop() {
        Some(last) if !all.is_empty() => format!("{} and {last}", all.join(", ")),
        last => last.unwrap_or_default(),
    }
}
