//! What lay behind a refusal, as far as the one who asks may know it.

use crate::{
    api::{
        oversight::{Explained, Reason},
        reference::{Filed, Host, Presence},
    },
    manager::{
        authorizer::{NO_RESOURCE, hosts_of},
        domain::LATELY,
        error::Refusal,
        sharing::Sharing,
    },
    model::{Address, EntityId},
    wallet::audit::{Entry, Event},
};

pub fn for_administrator(filed: &Filed, Entry { number, event }: &Entry) -> Explained {
    let closest = filed.hosts.iter().min_by_key(|it| it.presence);
    let detail = |name| event.detail[name].as_str().map(str::to_owned);
    let users = Vec::from_iter(filed.hosts.iter().map(|it| it.user.as_str())).join(", ");
    let key = key_of(event).map(|it| format!("#{}", it.fingerprint()));
    let particulars = [
        ("In the log", detail("why")),
        ("Calls with", closest.map(|_| users)),
        ("Key", key),
        ("From", detail("source")),
        ("Host name", detail("host")),
        ("Record", Some(number.to_string())),
    ];
    let particulars = particulars.into_iter().filter_map(|it| Some((it.0, it.1?)));
    Explained {
        particulars: particulars.collect(),
        ..explain(filed, event, closest)
    }
}

/// Nothing unless the requester was on a call of hers then, shortly before or shortly after.
pub fn for_host(
    sharing: &Sharing,
    user: &Address,
    filed: &Filed,
    event: &Event,
) -> Result<Option<Explained>, Refusal> {
    if let Some(host) = filed.hosts.iter().find(|it| it.user == *user) {
        return Ok(Some(explain(filed, event, Some(host))));
    }
    let Some((key, by)) = key_of(event).zip(event.time.checked_add(LATELY).ok()) else {
        return Ok(None);
    };
    let since = hosts_of(&sharing.domain, &sharing.sessions, key, by)?;
    let later = since.into_iter().find(|it| it.user == *user);
    Ok(later.map(|it| Explained {
        who: it.known_as.to_string(),
        ..explain(filed, event, None)
    }))
}

fn explain(filed: &Filed, event: &Event, host: Option<&Host>) -> Explained {
    let resource = event.what.split_once(' ').map(|it| it.1);
    Explained {
        who: host.map_or_else(|| event.who.clone(), |it| it.known_as.to_string()),
        time: event.time,
        resource: resource.filter(|it| *it != NO_RESOURCE).map(str::to_owned),
        path: event.detail["path"].as_str().map(str::to_owned),
        reason: reason(filed, event, host.map(|it| it.presence)),
        particulars: Vec::new(),
    }
}

/// By the words of the log, which may be another version's.
fn reason(filed: &Filed, event: &Event, presence: Option<Presence>) -> Reason {
    if let Ok(cause) = serde_json::from_value(event.detail["cause"].clone()) {
        return Reason::Cut(cause);
    }
    let why = event.detail["why"].as_str().unwrap_or_default();
    let begins = |starts: &[&str]| starts.iter().any(|it| why.starts_with(it));
    match () {
        () if filed.by_policy => Reason::Policy,
        () if begins(&["not proven", "it is not offered", "the offer's call"]) => {
            Reason::NotShared(presence)
        }
        () if begins(&["no resource", "there is no such offer"]) => Reason::NothingThere,
        () if begins(&["no role allows"]) => Reason::NoOneMay,
        () if why.ends_with("has revoked this key") => Reason::KeyRevoked,
        () => Reason::Other,
    }
}

fn key_of(event: &Event) -> Option<EntityId> {
    event.detail["key"].as_str()?.parse().ok()
}
