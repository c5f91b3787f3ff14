//! One person on a host's call: how sure we are of him, and her switches for what he can open.

use maud::{Markup, html};

use super::{
    forms::{Forms, spoken},
    words,
};
use crate::{
    api::{
        directory::digest,
        overview::{Call, Overview, Person, Position, Reach, Shareable, Switch},
        sessions::{OfferView, ParticipantView, Standing},
    },
    gateway::page::{bytes, copyable, plainly, qr_code},
};

/// One thing that a host can switch on and off.
struct Row {
    forms: Forms,
    /// What it opens, as it is shown and as a screen reader says it.
    label: (Markup, String),
    is_on: bool,
    can_turn_on: bool,
    can_turn_off: bool,
    verdict: Verdict,
}

enum Verdict {
    Open,
    /// With what is open all the same, if that is only a part.
    Closed(Option<String>),
    /// It is not as the switch suggests.
    Warning(String),
}

pub(super) fn card(overview: &Overview, call: &Call, person: &Person, forms: &Forms) -> Markup {
    let (who, is_meeting) = (&person.view, call.view.meeting);
    let (name, forms) = (words::name(&who.address), forms.with("with", &who.address));
    let is_identified = matches!(who.standing, Standing::Verified | Standing::Guest);
    let is_unknown = who.standing == Standing::Unannounced;
    let invite = |label: &str| {
        let shown = person.link.as_ref().and_then(|it| it.rsplit('/').next());
        let shown = shown.map(|it| digest(&it)).unwrap_or_default();
        let button = html! { button { (label) (spoken(format!("for {name}"))) } };
        html! { div.more { (forms.form_as("invite", &[("action", "invite"), ("replaces", &shown)], button)) } }
    };
    html! {
        div.top {
            div { h2 { (name) } (standing(overview, call, person)) (words::caller_id(who.caller_id.as_ref())) }
            @if is_meeting || who.admitted_by.is_some() { (forms.button("remove", "", html! { "Remove" (spoken(&name)) })) }
        }
        @if who.standing == Standing::FirstContact { (first_contact(overview, who, &forms)) }
        @if let Some(why) = who.reason.as_deref().and_then(plainly) {
            details { summary { "Details for your administrator" } p.quiet { (why) } }
        }
        @if is_identified && call.view.refused.is_none() {
            @let rows = rows(call, person, &forms);
            @if rows.is_empty() { p.quiet { "You have nothing that you may share. Your administrator can allow it." } }
            ul id=(forms.id("rows", &[])) { @for it in rows { (row(it, &name)) } }
        }
        @if !person.from_colleagues.is_empty() {
            p.quiet { "A colleague also shares " b { (words::listed(&person.from_colleagues)) } " with them." }
        }
        @if is_unknown && !is_meeting { (code_form(overview, &forms)) }
        @if let Some(link) = &person.link {
            div.invitation id=(forms.id("link", &[])) {
                (qr_code(link, &format!("QR code of the link for {name}")))
                div {
                    p { "Send this link to this one person, or let them scan it. It works once, and only during this call." }
                    (copyable(link, &format!("the link for {name}")))
                    (invite("Replace the link"))
                }
            }
        } @else if is_unknown { (invite("Invite by link or QR code")) }
        @if is_identified && who.admitted_by.is_some() && (who.standing == Standing::Guest && person.link.is_none() || !is_meeting) {
            details id=(forms.id("again", &[])) {
                summary { "Have they changed browser or device?" (spoken(format!("({name})"))) }
                p.quiet { "Once they come in again, the earlier one has nothing." }
                @if !is_meeting { (code_form(overview, &forms)) }
                @if who.standing == Standing::Guest && person.link.is_none() { (invite("Invite again")) }
            }
        }
    }
}

/// Whether anything of the host's is switched on for him, and holds.
pub(super) fn is_served(call: &Call, person: &Person) -> bool {
    let mut switches = call.shareable.iter().zip(&person.switches);
    let has = |it: &OfferView| it.with.contains(&person.view.address);
    switches.any(|(it, switch)| it.supported && switch.position == Position::On)
        || person.view.key.is_some() && call.view.offers.iter().any(has)
}

/// Takes the code of a visitor who is the member that `forms` names, or else a new one.
pub(super) fn code_form(overview: &Overview, forms: &Forms) -> Markup {
    let id = forms.id("code", &[]);
    let fields = html! {
        label for=(id) { "To let someone in, have them open " b { (overview.gateway) } " and read you their code" }
        input id=(id) name="code" required inputmode="numeric" autocomplete="off" maxlength="32" placeholder="000-000-000";
        button.primary { "Check the code" }
    };
    forms.form("more", &[("action", "ask")], fields)
}

pub(super) fn origin(offer: &OfferView) -> String {
    let dropped = offer.size.map(|it| format!("your file, {}", bytes(it)));
    dropped.unwrap_or_else(|| "from your computer".to_owned())
}

fn standing(overview: &Overview, call: &Call, Person { view, link, .. }: &Person) -> Markup {
    let domain = view.address.domain().unwrap_or_default();
    let by = match &view.admitted_by {
        Some(host) if *host != call.view.user => host.to_string(),
        _ => "you".to_owned(),
    };
    let (look, words) = match view.standing {
        Standing::Verified if domain == overview.domain => {
            ("good", "✓ Verified colleague".to_owned())
        }
        Standing::Verified => ("good", format!("✓ Verified by {domain}")),
        Standing::Guest => (
            "warn",
            format!("Guest, let in by {by}. No company vouches for them."),
        ),
        Standing::Unannounced if link.is_some() => (
            "",
            "Invited, and has not used the link yet. Can open nothing.".to_owned(),
        ),
        Standing::Unannounced => ("", "Not identified. Can open nothing.".to_owned()),
        Standing::FirstContact => (
            "warn",
            "From a company that is new here. Can open nothing.".to_owned(),
        ),
        Standing::Doubted => (
            "warn",
            "Could not be verified, and may be someone else. Can open nothing.".to_owned(),
        ),
    };
    html! { small class=(look) { (words) } }
}

fn first_contact(overview: &Overview, who: &ParticipantView, forms: &Forms) -> Markup {
    let domain = who.address.domain().unwrap_or_default();
    html! {
        p.quiet {
            "This is the first contact between " (overview.domain) " and " (domain) ". If you trust it, all its people count as verified from now on, "
            "on your colleagues' calls too. Do so only if you know who is speaking."
            @if let Some(key) = who.domain_key { " Its fingerprint is " code { (key.fingerprint()) } "." }
        }
        div.more { (forms.button("accept", "primary", html! { "Trust everyone at " (domain) })) }
    }
}

fn rows(call: &Call, person: &Person, forms: &Forms) -> Vec<Row> {
    let is_paused = call.view.suspended.is_some();
    let roles = call.shareable.iter().zip(&person.switches);
    let roles = roles.map(|(it, switch)| {
        let has_twin = call
            .shareable
            .iter()
            .filter(|other| other.things == it.things)
            .count()
            > 1;
        Row {
            forms: forms.with("role", &it.role),
            label: label(it, has_twin),
            is_on: switch.position == Position::On,
            can_turn_on: switch.position == Position::On
                || switch.position == Position::Off && it.supported,
            can_turn_off: true,
            verdict: verdict(it, switch, is_paused),
        }
    });
    let offers = call.view.offers.iter().map(|it| {
        let (name, is_on) = (it.name.plain(), it.with.contains(&person.view.address));
        Row {
            forms: forms.with("offer", &it.id),
            label: (
                html! { div { b { (name) } " " span.purpose { (origin(it)) } } },
                name.into(),
            ),
            can_turn_on: it.switchable,
            can_turn_off: it.switchable,
            verdict: match is_on {
                true if is_paused => Verdict::Warning("Paused".to_owned()),
                true => Verdict::Open,
                false => Verdict::Closed(None),
            },
            is_on,
        }
    });
    roles.chain(offers).collect()
}

/// A role's own name is shown only where what it opens does not tell it from another.
fn label(role: &Shareable, has_twin: bool) -> (Markup, String) {
    let mut said = words::listed(role.things.iter().map(|it| &it.name));
    let shown = html! {
        @for it in &role.things { div { b { (it.name) } " " span.purpose { (words::purpose(it)) } } }
        @if role.things.is_empty() { div { b { "“" (role.name) "”" } " " span.purpose { "opens nothing here, but may elsewhere" } } }
        @else if has_twin { small { "as “" (role.name) "”" } }
    };
    if has_twin || role.things.is_empty() {
        said = format!("{said} as {}", role.name);
    }
    (shown, said)
}

fn verdict(role: &Shareable, switch: &Switch, is_paused: bool) -> Verdict {
    let those = |is_meant: fn(Reach) -> bool| {
        let things = role.things.iter().zip(&switch.reach);
        let names = things.filter(|it| is_meant(*it.1)).map(|it| &it.0.name);
        Some(words::listed(names)).filter(|it| !it.is_empty())
    };
    let open = those(|it| it != Reach::Closed);
    Verdict::Warning(match switch.position {
        Position::On if !role.supported => "Not open: you may no longer share this".to_owned(),
        Position::On if is_paused => "Paused".to_owned(),
        Position::On if let Some(names) = those(|it| it == Reach::Closed) => {
            format!("Your company does not let them open {names}")
        }
        Position::On if let Some(names) = those(|it| it == Reach::Restricted) => {
            format!("A company rule limits or blocks {names}")
        }
        Position::On => return Verdict::Open,
        _ if let (Some(names), None) = (&open, those(|it| it == Reach::Closed)) => {
            format!("They can still open {names} in another way")
        }
        Position::Locked => "Switched off by your administrator".to_owned(),
        Position::Off if !role.supported => "Off: you may no longer share this".to_owned(),
        Position::Off => return Verdict::Closed(open),
    })
}

/// Off and On are two buttons that keep their places, so a second click repeats the first.
fn row(it: Row, name: &str) -> Markup {
    let (shown, said) = it.label;
    let is_idle = it.is_on && !matches!(it.verdict, Verdict::Open);
    let about = spoken(format!("{said} for {name}"));
    let buttons = html! {
        button name="action" value="unshare" aria-pressed=(!it.is_on) disabled[!it.can_turn_off] { "Off" (about) }
        button.idle[is_idle] name="action" value="share" aria-pressed=(it.is_on) disabled[!it.can_turn_on] { "On" (about) }
    };
    html! {
        li id=(it.forms.id("row", &[])) {
            div {
                (shown)
                @match &it.verdict {
                    Verdict::Open => small { span.good.unless-lost { "Open to them" } span.if-lost { "Was open" } },
                    Verdict::Closed(except) => small {
                        span.unless-lost { "Closed" } span.if-lost { "Was closed" }
                        @if let Some(names) = except { ", except for " (names) }
                    },
                    Verdict::Warning(why) => small.warn { (why) },
                }
            }
            (it.forms.form("switch", &[], buttons))
        }
    }
}
