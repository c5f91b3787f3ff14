//! Whom a refusal concerns: the users on whose calls the requester is, or has lately been.

use jiff::Timestamp;

use crate::{
    api::reference::{Host, Presence},
    manager::{
        domain::{Basis, Domain},
        error::Refusal,
        sessions::{Sessions, Status},
    },
    model::EntityId,
    session::Participant,
};

const MAX_HOSTS: usize = 256;

/// Each user once, with the closest of her calls that began by `started_by`.
pub fn hosts_of(
    domain: &Domain,
    sessions: &Sessions,
    key: EntityId,
    started_by: Timestamp,
) -> Result<Vec<Host>, Refusal> {
    let is_hers = |it: &&Participant| it.key().is_some_and(|it| it.id == key);
    let (mut hosts, stays) = (Vec::new(), domain.recent.of(key, domain.clock.now()));
    domain.view(|view| {
        // The index of keys lacks a first contact.
        let lately = stays
            .iter()
            .filter_map(|it| view.calls().session(&it.session));
        let hers = view.calls().sessions_of(key).chain(lately);
        for whole in hers.filter(|it| it.started <= started_by) {
            let Some(participant) = whole.participants().find(is_hers) else {
                continue;
            };
            let rest = sessions.liveness.remainder(view, whole);
            let presence = match sessions.liveness.status(view, whole, Basis::NONE) {
                _ if rest.participants().find(is_hers).is_none() => Presence::Gone,
                Status::Ended => Presence::Gone,
                _ if participant.recipient().is_none() => Presence::Waiting,
                Status::Suspended(_) => Presence::Suspended,
                Status::Live(..) => Presence::Present,
            };
            hosts.extend(whole.sharers().iter().map(|it| Host {
                user: it.address.clone(),
                known_as: participant.address.clone(),
                presence,
            }));
        }
    })?;
    for stay in stays {
        let users = stay.users.iter().filter(|_| stay.started <= started_by);
        hosts.extend(users.map(|user| Host {
            user: user.clone(),
            known_as: stay.known_as.clone(),
            presence: Presence::Gone,
        }));
    }
    hosts.retain(|it| it.user != it.known_as);
    hosts.sort_by(|a, b| (&a.user, a.presence).cmp(&(&b.user, b.presence)));
    hosts.dedup_by(|a, b| a.user == b.user);
    hosts.truncate(MAX_HOSTS);
    Ok(hosts)
}
