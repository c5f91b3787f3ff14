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
    call::{self, CHANGE, Forms},
    pages::{Pages, form_token},
};
use crate::{
    api::{
        admission::{Admission, Admit},
        portal::{Portal, Refused},
        sessions::{Action, Change, Invitation, Invite},
    },
    gateway::{
        page::{self, HOME},
        refusal::Refusal,
        trouble::Trouble,
    },
    model::EntityId,
};

#[derive(Deserialize)]
pub(super) struct Button {
    token: String,
    action: Order,
    call: Option<String>,
    role: Option<String>,
    with: Option<String>,
    code: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Order {
    Share,
    Unshare,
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

/// What a press leads to is shown above her page and not in its place, since only that page holds
/// her meeting open.
pub(super) async fn press(
    site: State<Arc<Pages>>,
    parts: Parts,
    form: Result<Form<Button>, FormRejection>,
) -> Result<Response, Trouble> {
    let presser = site.presser(&parts)?;
    let Form(button) = form.map_err(|it| Refused::new(StatusCode::BAD_REQUEST, it.body_text()))?;
    let (cookie, key) = presser.showing(&button.token)?;
    let token = form_token(&cookie);
    if button.action == Order::SignOut {
        site.portal.sign_out(cookie).await?;
        let unset = [(SET_COOKIE, site.guard.origin().cookie.set(None))];
        return Ok((unset, page::go_to(HOME)).into_response());
    }
    let (status, answer) = match carry_out(&*site.portal, key, button).await {
        Ok(None) => return Ok(page::go_to(HOME)),
        Ok(Some(answer)) => (StatusCode::OK, answer),
        Err(refused) => (
            refused.status,
            html! { h1 { "That did not work" } p { (refused) } (back()) },
        ),
    };
    let overview = site.portal.overview(&cookie, &|_| true).await?;
    let overview = overview.ok_or(Refusal::SignedOut)?;
    Ok((status, call::page(&overview, &token, Some(answer))).into_response())
}

async fn carry_out(
    portal: &dyn Portal,
    host: EntityId,
    button: Button,
) -> Result<Option<Markup>, Refused> {
    let Button {
        call, role, with, ..
    } = button;
    let with = with.filter(|it| !it.is_empty());
    let action = match button.action {
        Order::Share => Action::Share,
        Order::Unshare => Action::Unshare,
        Order::Accept => Action::Accept,
        Order::End => Action::End,
        Order::Remove => Action::Remove,
        Order::Invite => {
            let whom = Invite {
                call,
                with,
                ..Invite::default()
            };
            return Ok(Some(link(&portal.invite(host, whom).await?)));
        }
        Order::Ask | Order::Admit => {
            let code = button.code.unwrap_or_default().parse();
            let code = code.map_err(|why| Refused::new(StatusCode::BAD_REQUEST, why))?;
            let admit = Admit {
                roles: Vec::from_iter(role.filter(|it| !it.trim().is_empty())),
                preview: button.action == Order::Ask,
                call,
                with,
                ..Admit::new(code)
            };
            let admission = portal.let_in(host, admit.clone()).await?;
            return Ok((admit.preview).then(|| question(&admission, &admit, &button.token)));
        }
        Order::Meet => return portal.meet(host).await.map(|()| None),
        Order::SignOut => return Ok(None),
    };
    let change = Change {
        action,
        call,
        user: None,
        role,
        with,
    };
    portal.change(host, change).await.map(|()| None)
}

fn question(admission: &Admission, admit: &Admit, token: &str) -> Markup {
    let (code, call) = (admit.code.to_string(), admission.session.to_string());
    let member = admission.member.as_ref().map(|it| ("with", it.as_str()));
    let fields = Vec::from_iter([("code", code.as_str())].into_iter().chain(member));
    let call = Some(&call);
    html! {
        h1 { "Let this visitor in?" }
        @for line in admission.describe() { p { (line) } }
        form.more method="post" action=(CHANGE) {
            (Forms { token, call }.hidden("admit", &fields))
            input name="role" placeholder="One more role, if any, as Company.role" aria-label="One more role";
            button.primary { "Admit" }
            a.button href=(HOME) { "Cancel" }
        }
    }
}

fn link(invitation: &Invitation) -> Markup {
    html! {
        h1 { "Your guest's link" }
        p { "Give this link to " b { (invitation.guest) } " and to no one else. The first browser to confirm it becomes your guest, until the call ends." }
        p { code.link { (invitation.link) } }
        (back())
    }
}

fn back() -> Markup {
    html! { a.button href=(HOME) { "Back to the call" } }
}
