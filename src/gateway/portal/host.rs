//! A host's buttons, and what she is shown after pressing one.

use std::sync::Arc;

use axum::{
    Form,
    extract::{State, rejection::FormRejection},
    response::{IntoResponse, Response},
};
use http::{StatusCode, header::SET_COOKIE, request::Parts};
use maud::{Markup, html};
use serde::Deserialize;

use super::{
    call::{self, CHANGE},
    forms::{Forms, failure},
    pages::Pages,
    words,
};
use crate::{
    api::{
        admission::{Admission, Admit},
        overview::{Call, Overview},
        portal::{Portal, Refused, Secret, Seen},
        sessions::{Action, Change, Invite, Standing},
    },
    gateway::{
        page::{self, HOME},
        refusal::Refusal,
        trouble::{self, Trouble},
    },
    model::EntityId,
    session::Code,
};

#[derive(Clone, Deserialize)]
pub(super) struct Button {
    token: String,
    action: Order,
    call: Option<String>,
    role: Option<String>,
    offer: Option<String>,
    with: Option<String>,
    code: Option<String>,
    seats: Option<u32>,
    replaces: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Order {
    Share,
    Unshare,
    Withdraw,
    Accept,
    End,
    Remove,
    Invite,
    /// Shows who has a code.
    Ask,
    Admit,
    Meet,
    SignOut,
}

/// What a press leads to is shown over her page and not in its place, since only that page holds
/// her meeting open.
pub(super) async fn press(
    site: State<Arc<Pages>>,
    parts: Parts,
    form: Result<Form<Button>, FormRejection>,
) -> Result<Response, Trouble> {
    let presser = site.presser(&parts)?;
    let Form(button) = form.map_err(|it| Refused::new(StatusCode::BAD_REQUEST, it.body_text()))?;
    let (cookie, key) = presser.showing(&button.token)?;
    if button.action == Order::SignOut {
        site.portal.sign_out(cookie).await?;
        let unset = [(SET_COOKIE, site.guard.origin().cookie.set(None))];
        return Ok((unset, page::go_to(HOME)).into_response());
    }
    let outcome = match carry_out(&*site.portal, key, button.clone())
        .await
        .transpose()
    {
        Some(outcome) => outcome,
        None => return Ok(page::go_to(HOME)),
    };
    let overview = overview(&site, &cookie).await?;
    Ok(match outcome {
        Ok((admission, code)) => {
            let question = question(&overview, &admission, code, &cookie);
            call::page(&site, &overview, &cookie, Some(question)).into_response()
        }
        Err(refused) if refused.status.is_client_error() && is_done(&overview, &button) => {
            page::go_to(HOME)
        }
        Err(refused)
            if refused.status == StatusCode::FORBIDDEN
                && button.role.is_some()
                && overview.host.is_some() =>
        {
            let why = "you may not share this now; your administrator can allow it";
            refusal(
                &site,
                &overview,
                &cookie,
                &Refused::new(refused.status, why),
            )
        }
        Err(refused) => refusal(&site, &overview, &cookie, &refused),
    })
}

/// Her page, with the reason over it.
pub(super) async fn refuse(
    site: &Pages,
    cookie: &Secret,
    refused: Refused,
) -> Result<Response, Trouble> {
    // It is worded for the page already, and may quote a file's name.
    let answer = Some(failure(&refused.message, HOME));
    let page = call::page(site, &overview(site, cookie).await?, cookie, answer);
    Ok((refused.status, page).into_response())
}

async fn overview(site: &Pages, cookie: &Secret) -> Result<Overview, Trouble> {
    let overview = site.portal.overview(cookie, &|_| true).await?;
    Ok(overview.ok_or(Refusal::SignedOut)?)
}

fn refusal(site: &Pages, overview: &Overview, cookie: &Secret, refused: &Refused) -> Response {
    let answer = failure(&trouble::text_of(refused), HOME);
    (
        refused.status,
        call::page(site, overview, cookie, Some(answer)),
    )
        .into_response()
}

/// Gives who has a code, if she has only asked that.
async fn carry_out(
    portal: &dyn Portal,
    host: EntityId,
    button: Button,
) -> Result<Option<(Admission, Code)>, Refused> {
    let given = |field: Option<String>| field.filter(|it| !it.trim().is_empty());
    let (call, role, with) = (button.call, given(button.role), given(button.with));
    let change = |action| Change {
        action,
        call: call.clone(),
        user: None,
        role: role.clone(),
        with: with.clone(),
    };
    let (id, whom) = (
        call.clone().unwrap_or_default(),
        with.clone().unwrap_or_default(),
    );
    match (button.action, button.offer) {
        (Order::Withdraw, offer) => {
            portal
                .withdraw_offer(host, id, offer.unwrap_or_default())
                .await?
        }
        (order @ (Order::Share | Order::Unshare), Some(offer)) => {
            (portal.switch_offer(host, id, offer, whom, order == Order::Share)).await?
        }
        (Order::Share, None) => portal.change(host, change(Action::Share)).await?,
        (Order::Unshare, None) => portal.change(host, change(Action::Unshare)).await?,
        (Order::Accept, _) => portal.change(host, change(Action::Accept)).await?,
        (Order::End, _) => portal.change(host, change(Action::End)).await?,
        (Order::Remove, _) => portal.change(host, change(Action::Remove)).await?,
        (Order::Invite, _) => {
            let whom = Invite {
                call,
                with,
                ..Invite::default()
            };
            let (seats, link) = (button.seats, button.replaces);
            portal.invite(host, whom, Seen { seats, link }).await?
        }
        (order @ (Order::Ask | Order::Admit), _) => {
            let code = button.code.unwrap_or_default().parse();
            let code = code.map_err(|why| Refused::new(StatusCode::BAD_REQUEST, why))?;
            let preview = order == Order::Ask;
            let roles = Vec::from_iter(role);
            let admit = Admit {
                roles,
                preview,
                call,
                with,
                ..Admit::new(code)
            };
            let admission = portal.let_in(host, admit).await?;
            return Ok(preview.then_some((admission, code)));
        }
        (Order::Meet, _) => portal.meet(host).await?,
        (Order::SignOut, _) => {}
    }
    Ok(None)
}

/// Whether what a button asks for holds already, as it does for the second click of a double one.
fn is_done(overview: &Overview, button: &Button) -> bool {
    let Some(host) = &overview.host else {
        return false;
    };
    let is_meant = |it: &&Call| {
        button.call.as_ref().is_none_or(|id| {
            it.view.id == *id || it.view.call_ids.iter().any(|it| it.as_str() == id)
        })
    };
    let calls = Vec::from_iter(host.calls.iter().filter(is_meant));
    let people = calls.iter().flat_map(|it| &it.people);
    let mut named = people
        .clone()
        .filter(|it| button.with.as_deref() == Some(it.view.address.as_str()));
    let is_address = button.with.as_ref().is_some_and(|it| it.contains('@'));
    match button.action {
        Order::End => calls.is_empty(),
        Order::Remove => {
            is_address && !named.any(|it| it.view.admitted_by.is_some() || it.view.key.is_some())
        }
        Order::Accept => named.any(|it| it.view.standing == Standing::Verified),
        Order::Admit => {
            let code = button.code.as_ref().and_then(|it| it.parse().ok());
            code.is_some() && { people }.any(|it| it.code == code)
        }
        Order::Unshare if button.offer.is_some() => false,
        Order::Unshare => {
            let is_off = |call: &&Call| {
                let is_known = |role: &String| call.shareable.iter().any(|it| it.role == *role);
                let shared = call
                    .view
                    .shares
                    .iter()
                    .any(|it| button.role.as_ref().is_none_or(|role| it.role == *role));
                button.role.as_ref().is_none_or(is_known) && !shared
            };
            calls.iter().all(is_off) || is_address && named.next().is_none()
        }
        Order::Share
        | Order::Withdraw
        | Order::Invite
        | Order::Ask
        | Order::Meet
        | Order::SignOut => false,
    }
}

fn question(overview: &Overview, admission: &Admission, code: Code, cookie: &Secret) -> Markup {
    let (visitor, session) = (&admission.visitor, admission.session.as_str());
    let mut forms = Forms::new(CHANGE, cookie)
        .with("call", session)
        .with("code", code);
    if let Some(member) = &admission.member {
        forms = forms.with("with", member);
    }
    let calls = overview.host.iter().flat_map(|it| &it.calls);
    let shareable = calls
        .filter(|it| it.view.id == session)
        .flat_map(|it| &it.shareable);
    let given = shareable.filter(|it| it.supported && admission.roles.contains(&it.role));
    let mut things = Vec::from_iter(
        given
            .flat_map(|it| &it.things)
            .map(|it| (&it.name, words::purpose(it))),
    );
    things.sort();
    things.dedup();
    let domain = visitor.address.domain().unwrap_or_default();
    let yes = match admission.first_contact {
        true => format!("Let in, and trust everyone at {domain}"),
        false => "Let them in".to_owned(),
    };
    html! {
        h2 #answer tabindex="-1" autofocus { "Let this visitor in?" }
        dl {
            dt { "Who" }
            dd {
                @match visitor.domain_key {
                    Some(key) if admission.first_contact => {
                        b { (visitor.address) }
                        small.warn { "This is the first contact with " (domain) ". All its people will count as verified from now on, on your colleagues' calls too. Its fingerprint is " (key.fingerprint()) "." }
                    },
                    Some(_) => { b { (visitor.address) } small.good { "✓ Verified by " (domain) } },
                    None => { b { "A guest" } small.warn { "No company vouches for a guest. Go on only if the person you are talking to read out this code." } },
                }
            }
            @if let Some(member) = &admission.member {
                dt { "Line" }
                dd {
                    (words::name(member)) (words::caller_id(visitor.caller_id.as_ref()))
                    @if admission.replaces { small.warn { "The visitor who was there before loses everything." } }
                }
            }
            dt { "Can open" }
            dd {
                @if things.is_empty() { "Nothing yet. You switch things on once they are in." }
                @for (name, purpose) in things { div { b { (name) } " " span.purpose { (purpose) } } }
            }
        }
        div.more { (forms.button("admit", "primary", html! { (yes) })) a.button href=(HOME) data-close { "Cancel" } }
    }
}
