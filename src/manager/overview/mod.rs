//! Puts together what the page of the call shows to one browser.

mod history;
mod switches;

use std::sync::Arc;

use self::{history::History, switches::Board};
use super::{
    authorizer::{Calls, Judge},
    domain::Basis,
    error::Refusal,
    overseer::Overseer,
    sessions::Status,
    sharing::Part,
    sign_in::SignIn,
};
use crate::{
    api::{
        directory::Entry,
        overview::{Call, Host, Opened, Overview, Person, Shareable, Visit},
        portal::Secret,
    },
    model::{Address, EntityId},
    session::{Opener, Session},
};

pub struct Overviews {
    sign_in: Arc<SignIn>,
    overseer: Arc<Overseer>,
    history: History,
}

impl Overviews {
    pub fn new(sign_in: &Arc<SignIn>, overseer: &Arc<Overseer>) -> Self {
        Self {
            history: History::new(&sign_in.domain),
            sign_in: sign_in.clone(),
            overseer: overseer.clone(),
        }
    }

    /// Nothing if the browser is signed out.
    pub async fn of(&self, cookie: &Secret, basis: &Basis) -> Result<Option<Overview>, Refusal> {
        let SignIn {
            domain,
            sessions,
            services,
            ..
        } = &*self.sign_in;
        let Some((key, who, call)) = self.sign_in.reader(cookie, basis)? else {
            return Ok(None);
        };
        let (mut calls, was_removed) = domain.view(|view| {
            let hers = call.and_then(|id| view.calls().session(&id));
            let goes_on =
                |it: &Arc<Session>| sessions.liveness.status(view, it, basis) != Status::Ended;
            let was_removed = hers.is_some_and(|it| goes_on(it) && it.participant(key).is_none());
            (sessions.of_key(view, key, basis), was_removed)
        })?;
        let open = services.open_to(key, basis).await?;
        let host = match domain.address_of(key)? {
            Some(user) => {
                calls.retain(|it| it.0.visitor(key).is_some() && it.0.sharer(&user).is_none());
                Some(self.host(&user, key, &open, basis).await?)
            }
            None => None,
        };
        Ok(Some(Overview {
            domain: domain.name.clone(),
            gateway: services.guarded.url(),
            visits: calls.iter().filter_map(|it| visit(it, key)).collect(),
            services: open,
            key,
            who,
            host,
            was_removed,
        }))
    }

    /// `open` is what she may use herself.
    async fn host(
        &self,
        user: &Address,
        key: EntityId,
        open: &[Entry],
        basis: &Basis,
    ) -> Result<Host, Refusal> {
        let SignIn {
            sharing,
            sessions,
            services,
            domain,
        } = &*self.sign_in;
        let registered = services.registrations_under(basis)?;
        let look = |judge: &Judge<'_, '_>| {
            let board = Board::new(
                &sharing.authorizer,
                judge,
                services.guarded.doors(),
                &registered,
            );
            let parts = sharing.parts(judge.view, Some(user), basis);
            let mut calls = Vec::new();
            for (Part { session, .. }, view) in parts.iter().zip(sharing.show(judge, &parts)?) {
                let (shareable, people) = board.of_call(session, user)?;
                let call = Call {
                    is_held_by_page: session.opener() == Some(Opener::Page),
                    seats: session.seats_made(),
                    opened: Vec::new(),
                    view,
                    shareable,
                    people,
                };
                calls.push((session.clone(), call));
            }
            Ok(calls)
        };
        let mut calls = Vec::new();
        for (session, mut call) in sharing.authorizer.ask(Calls::Unended, basis, look).await? {
            for Person { view, link, .. } in call
                .people
                .iter_mut()
                .filter(|it| it.view.domain_key.is_none())
            {
                *link = self
                    .sign_in
                    .invitation(&session, (user, &view.address), basis)?;
            }
            call.opened = self.history.of(
                (&session.id, session.started),
                session.call_ids(),
                user,
                basis,
            )?;
            if session.has_had_colleagues() {
                hide_files(&mut call.opened, open, &call.shareable);
            }
            calls.push(call);
        }
        let mut past = sessions.past_of(user)?;
        past.retain(|it| calls.iter().all(|call| call.view.id != it.session.as_str()));
        let past = past.into_iter().map(|it| {
            let mut opened = self
                .history
                .of((&it.session, it.started), &it.calls, user, basis)?;
            if it.colleagues {
                hide_files(&mut opened, open, &[]);
            }
            Ok::<_, Refusal>((it, opened))
        });
        Ok(Host {
            past: past.collect::<Result<_, _>>()?,
            may_meet: domain.may_meet(user),
            may_drop_files: !calls.is_empty() && sharing.authorizer.may_offer(key, basis).await?,
            is_administrator: self.overseer.is_administrator(key, basis).await?,
            calls,
        })
    }
}

/// A colleague may have shared a folder whose files are no business of this host's.
fn hide_files(uses: &mut [Opened], open: &[Entry], shareable: &[Shareable]) {
    for used in uses {
        let mut things = shareable.iter().flat_map(|it| &it.things);
        if !things.any(|it| it.name == used.what)
            && !open.iter().any(|it| it.name.plain() == used.what)
        {
            (used.files, used.has_more_files) = (Vec::new(), false);
        }
    }
}

/// A visitor sees the domain's users whom she is with, and the others with whom her hosts are.
fn visit((session, status): &(Arc<Session>, Status), key: EntityId) -> Option<Visit> {
    let (her, mut others) = (session.participant(key)?, Vec::new());
    for user in session.sharers().iter().map(|it| &it.address) {
        let mut present = session.others(user);
        others.extend(present.contains(&her).then(|| user.clone()));
        present.retain(|it| it.key().is_some() || !session.is_meeting());
        if session.hosts(user, her) {
            others.extend(present.iter().map(|it| it.address.clone()));
        }
    }
    others.retain(|it| *it != her.address);
    others.sort();
    others.dedup();
    Some(Visit {
        started: session.started,
        suspended: !status.is_live(),
        others,
    })
}
