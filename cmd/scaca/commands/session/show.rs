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
        lines.push(format!("  offers {name} to {with}; {end} ends it"));
    }
    for (shares, who) in [
        (&session.withheld, session.user.as_str()),
        (&session.locked, "the administrator"),
    ] {
        for share in shares {
            let with: Vec<&str> = share.with.iter().map(Address::as_str).collect();
            let (role, with) = (&share.role, with.join(", "));
            lines.push(format!("  {who} took {role} back from {with}"));
        }
    }
    for it in &session.participants {
        let is_withheld = session
            .withheld
            .iter()
            .any(|share| share.with.contains(&it.address));
        if let Some(host) = it
            .admitted_by
            .as_ref()
            .filter(|by| is_withheld && **by != session.user)
        {
            lines.push(format!(
                "  {0} is {host}'s visitor, so your shares start out taken back; `scaca session share --with {0}` gives them",
                it.address
            ));
        }
    }
    match &session.refused {
        Some(why) => lines.push(format!("  shares nothing: {why}")),
        None if session.shares.is_empty() && session.offers.is_empty() => {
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
