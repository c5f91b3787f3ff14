//! Stores what a session's settlement has signed, and tells the audit log why.

use std::time::Duration;

use jiff::Timestamp;
use serde_json::{Map, Value, json};

use crate::{
    format::{MemoryNames, Notation},
    manager::error::Refusal,
    model::{Address, CallId, DelegationId, Statement, Target},
    session::{Movements, Room, Session, Settlement},
    text,
    wallet::{Transaction, audit::Event},
};

/// For this long `scaca prove` can still show the chain of a call that has ended.
const KEEP_REVOKED: text::Duration = text::Duration(Duration::from_mins(20));

pub(super) struct Journal<'a> {
    pub wallet: &'a mut Transaction,
    pub now: Timestamp,
}

/// Why a session changed, for the audit log.
#[derive(Clone)]
pub struct Cause {
    pub(super) who: String,
    pub(super) what: String,
    call: CallId,
    /// Those in its room who are not the host.
    pub(super) guests: Vec<Address>,
    /// The session ends, and its call does not.
    pub(super) cuts_short: bool,
}

impl Cause {
    pub fn new(who: impl ToString, what: impl ToString, room: &Room) -> Self {
        let guests = room.members.iter().filter(|it| !it.host);
        Self {
            guests: guests.map(|it| it.participant.address.clone()).collect(),
            who: who.to_string(),
            what: what.to_string(),
            call: room.call_id.clone(),
            cuts_short: false,
        }
    }

    /// On the word of the room's source.
    pub fn reported(what: impl ToString, room: &Room) -> Self {
        Self::new(room.key.lease.source(), what, room)
    }

    fn event(
        &self,
        kind: &'static str,
        session: &Session,
        news: Map<String, Value>,
        now: Timestamp,
    ) -> Event {
        let mut event = Event::new(now, kind, &self.who, &self.what);
        event.call = Some(self.call.clone());
        event.detail = news.into();
        event.detail["session"] = json!(session.id);
        event.detail["began"] = json!(session.started);
        event
    }
}

impl Journal<'_> {
    /// Records each cause under its own call id, with the coming or going of its room's guests.
    pub fn record_legs(
        &mut self,
        session: &Session,
        causes: &[Cause],
        moved: &mut Movements,
    ) -> Result<(), Refusal> {
        for cause in causes {
            let mut news = news_of(session, moved.split_off(&cause.guests));
            news.remove("ended");
            self.wallet
                .audit(&cause.event("call", session, news, self.now))?;
        }
        Ok(())
    }

    pub fn store(
        &mut self,
        session: &Session,
        settlement: Settlement,
        mut ended: Vec<DelegationId>,
        moved: Movements,
        cause: &Cause,
    ) -> Result<(), Refusal> {
        for fact in &settlement.ended_facts {
            self.wallet.end_fact(fact)?;
        }
        for fact in &settlement.facts {
            self.wallet.set_fact(fact)?;
        }
        // The first record of a change tells it, so a call that shares needs no record more.
        let mut news = news_of(session, moved);
        let is_news = !news.is_empty();
        let mut event = |kind| cause.event(kind, session, std::mem::take(&mut news), self.now);
        if is_news && settlement.revocations.is_empty() && settlement.delegations.is_empty() {
            self.wallet.audit(&event("call"))?;
        }
        if !settlement.revocations.is_empty() {
            if ended.is_empty() {
                ended.extend(
                    settlement
                        .revocations
                        .iter()
                        .filter_map(|it| match it.target() {
                            Target::Delegation(id) => Some(*id),
                            _ => None,
                        }),
                );
            }
            for id in &ended {
                self.wallet
                    .prune_revoked_after(*id, KEEP_REVOKED.after(self.now))?;
            }
            let mut event = event("revoke");
            event.proof = ended;
            self.wallet.audit(&event)?;
        }
        if !settlement.delegations.is_empty() {
            let (mut event, unpinned) = (event("share"), MemoryNames::default());
            event.proof = settlement.delegations.iter().map(|it| it.id()).collect();
            event.detail["delegations"] = settlement
                .delegations
                .iter()
                .map(|it| it.notation(&unpinned))
                .collect();
            self.wallet.audit(&event)?;
        }
        let revocations = settlement.revocations.into_iter().map(Statement::from);
        for statement in revocations.chain(settlement.delegations.into_iter().map(Statement::from))
        {
            self.wallet.issue(statement, session.deadline)?;
        }
        Ok(())
    }
}

/// Who has come and gone, and whether the session is over, as a record's `detail` has it.
fn news_of(session: &Session, moved: Movements) -> Map<String, Value> {
    let mut news = Map::new();
    if let Some(room) = session.rooms().first().filter(|_| !moved.joined.is_empty()) {
        let via = match session.is_meeting() {
            true => "meeting",
            false => room.key.lease.source(),
        };
        news.insert("via".into(), via.into());
        news.insert("joined".into(), json!(moved.joined));
    }
    if !moved.left.is_empty() {
        news.insert("left".into(), json!(moved.left));
    }
    if session.is_over() {
        news.insert("ended".into(), true.into());
    }
    news
}
