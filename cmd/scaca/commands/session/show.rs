//! A session in words.

use scaca::{
    api::sessions::{ParticipantView, SessionView, Standing},
    model::Address,
};

use crate::shell::note;

/// A role that someone has by her rule is only given again, which reaches no one else.
pub fn note_left_out(session: &SessionView, typed: &str) {
    let is_meant = |role: &str| role == typed || role.ends_with(&format!(".{typed}"));
    for share in session.shares.iter().filter(|it| is_meant(&it.role)) {
        let identified = session.participants.iter().filter(|it| it.key.is_some());
        for it in identified.filter(|it| !share.with.contains(&it.address)) {
            note(format_args!(
                "{0} does not have it; to give it, add --with {0}",
                it.address
            ));
        }
    }
}

pub fn describe(session: &SessionView) -> Vec<String> {
    let kind = if session.meeting {
        "a meeting"
    } else if session.conference {
        "a conference"
    } else {
        "a call"
    };
    let mut lines = vec![format!(
        "{}  {} is in {kind} since {:.0}",
        session.id, session.user, session.started
    )];
    lines.extend(
        session
            .suspended
            .iter()
            .map(|why| format!("  suspended: {why}")),
    );
    lines.extend(
        session
            .participants
            .iter()
            .map(|it| format!("  with {}: {}", it.address, standing(it))),
    );
    let others = session.participants.iter().filter(|it| it.inconclusive);
    let own = session.inconclusive.then_some(&session.user);
    let cap = (session.deadline).map_or_else(String::new, |it| format!(" at {it:.0}"));
    for whose in own.into_iter().chain(others.map(|it| &it.address)) {
        lines.push(format!(
            "  the answers of {whose}'s phone do not show whether it is still on the call; if it restarts, access lasts until the other end hangs up, or until the hard cap{cap}"
        ));
    }
    for share in &session.shares {
        let with: Vec<&str> = share.with.iter().map(Address::as_str).collect();
        let (role, with) = (&share.role, with.join(", "));
        lines.push(match share.supported {
            true => format!("  shares {role} with {with}"),
            false => format!("  cannot share {role} with {with}: {role}' is not held"),
        });
    }
    for offer in &session.offers {
        let with = Vec::from_iter(offer.with.iter().map(Address::as_str)).join(", ");
        let (name, end) = (&offer.name, "`scaca session unshare` without a role");
        lines.push(match (offer.size, with.is_empty()) {
            (None, _) => format!("  offers {name} to {with}; {end} ends it"),
            (Some(_), false) => {
                format!("  offers the dropped file {name} to {with}; {end} closes it")
            }
            (Some(_), true) => format!("  has dropped the file {name}, which is open to no one"),
        });
    }
    // What is withheld from a colleague's visitor was no one's doing.
    let visitors = Vec::from_iter(session.participants.iter().filter_map(|it| {
        let host = it.admitted_by.as_ref().filter(|by| **by != session.user)?;
        let is_withheld = (session.withheld.iter()).any(|share| share.with.contains(&it.address));
        is_withheld.then_some((&it.address, host))
    }));
    for (shares, who, but) in [
        (&session.withheld, session.user.as_str(), &visitors[..]),
        (&session.locked, "the administrator", &[]),
    ] {
        for share in shares {
            let with = (share.with.iter()).filter(|it| but.iter().all(|but| but.0 != *it));
            let with = Vec::from_iter(with.map(Address::as_str)).join(", ");
            if !with.is_empty() {
                lines.push(format!("  {who} took {} back from {with}", share.role));
            }
        }
    }
    for (visitor, host) in visitors {
        lines.push(format!(
            "  {visitor} is {host}'s visitor, and is not given what your rule shares; `scaca session share --with {visitor}` gives it"
        ));
    }
    match &session.refused {
        Some(why) => lines.push(format!("  shares nothing: {why}")),
        None if session.shares.is_empty() && session.offers.iter().all(|it| it.with.is_empty()) => {
            lines.push("  shares nothing".into())
        }
        None => {}
    }
    lines
}

fn standing(participant: &ParticipantView) -> String {
    let name = participant.name.as_deref().unwrap_or_default();
    let standing = match participant.standing {
        Standing::Verified => format!("verified as {name}"),
        Standing::Guest => format!("a guest, as {name}"),
        Standing::Unannounced if participant.address.is_unknown() => {
            "unknown; `scaca session admit CODE` says who it is".into()
        }
        Standing::Unannounced => "announced no key".into(),
        Standing::FirstContact => format!(
            "first contact with the domain key #{}; `scaca session accept` says yes",
            participant
                .domain_key
                .map(|it| it.fingerprint())
                .unwrap_or_default()
        ),
        _ => participant.reason.clone().unwrap_or_default(),
    };
    match &participant.caller_id {
        Some(claimed) => format!("{standing}; caller ID {claimed:?} (unverified)"),
        None => standing,
    }
}
