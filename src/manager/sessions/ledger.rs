//! Opens, changes and ends sessions in the wallet, inside one transaction and at a time that it is handed.

use std::time::Duration;

use jiff::Timestamp;
use serde_json::json;

use super::{
    journal::{Cause, Journal},
    records::{ConferenceRecord, PastCalls, RoomRecord, TakenBack, Tombstone},
};
use crate::{
    manager::{
        domain::{Loan, Peer},
        error::Refusal,
    },
    model::{Address, Entity},
    session::{
        By, Choices, Conference, Lease, Movements, Participant, PastCall, Room, RoomId, RoomKey,
        Scope, Session, SessionId, Sharer, Verdict,
    },
    text,
    wallet::{Transaction, audit::Event},
};

/// No announcement is fresh for longer, and no report is under way for as long.
pub const KEEP_ENDED: text::Duration = text::Duration(Duration::from_mins(20));

/// How long a user's page shows a call that is over, and how many such it shows.
pub(super) const KEEP_PAST: text::Duration = text::Duration(Duration::from_hours(20));
const MAX_PAST: usize = 3;

pub struct Ledger<'a> {
    pub wallet: &'a mut Transaction,
    pub now: Timestamp,
    pub terms: &'a Terms,
    pub(super) keys: &'a Loan,
    /// This work has been undone once, for want of a key.
    pub(super) is_short_of_keys: bool,
    pub(super) first_use: bool,
    /// Within [`Ledger::together`], the conferences that have changed and are yet to be settled.
    pub(super) unsettled: Option<Vec<Unsettled>>,
}

pub(super) struct Unsettled {
    session: Session,
    causes: Vec<Cause>,
}

/// What the settings say of every session.
pub struct Terms {
    pub owner: Entity,
    pub lease: text::Duration,
    pub max_call: text::Duration,
}

pub enum Found {
    New,
    Open(Box<Session>),
    /// It has no session, and never will.
    Over,
}

impl Ledger<'_> {
    /// Lets all that `work` does to a conference share one settlement, at its end. Until then only
    /// the ledger has that session as it is, so `work` must not read it from the wallet.
    pub fn together<T>(
        &mut self,
        work: impl FnOnce(&mut Self) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        if self.unsettled.is_some() {
            return work(self);
        }
        self.unsettled = Some(Vec::new());
        let (done, unsettled) = (work(self), self.unsettled.take());
        let done = done?;
        for mut it in unsettled.into_iter().flatten() {
            // The first tells of the host's coming.
            if let Some((first, others)) = it.causes.split_first() {
                self.settle(&mut it.session, first, others)?;
            }
        }
        Ok(done)
    }

    /// Whether a room's session has not been ended, without reading it.
    pub fn has_session(&self, room: &RoomKey) -> Result<bool, Refusal> {
        let record = self.wallet.get::<RoomRecord>(&RoomRecord::key(room))?;
        Ok(record.is_some_and(|it| it.value.session.is_some()))
    }

    /// Whether a room is in a conference that waits for its settlement.
    pub(super) fn is_unsettled(&self, room: &RoomKey) -> bool {
        (self.unsettled.iter().flatten()).any(|it| it.session.room(room).is_some())
    }

    pub fn find(&mut self, room: &RoomKey) -> Result<Found, Refusal> {
        let key = RoomRecord::key(room);
        let Some(record) = self.wallet.get::<RoomRecord>(&key)? else {
            let has_ended = self.wallet.get::<Tombstone>(&key)?.is_some();
            return Ok(if has_ended { Found::Over } else { Found::New });
        };
        let session = record.value.session.map(|id| self.session(&id));
        Ok(match session.transpose()?.flatten() {
            Some(session) => Found::Open(session.into()),
            None => Found::Over,
        })
    }

    /// A session that has not reached its hard cap.
    pub fn session(&mut self, id: &SessionId) -> Result<Option<Session>, Refusal> {
        if let Some(it) = (self.unsettled.iter().flatten()).find(|it| it.session.id == *id) {
            return Ok(Some(it.session.clone()));
        }
        match self.wallet.get::<Session>(id.as_str())?.map(|it| it.value) {
            Some(mut session) if session.deadline <= self.now => {
                let why = "the call has reached the hard cap";
                self.close(&mut session, "manager", why).map(|()| None)
            }
            session => Ok(session),
        }
    }

    /// Puts a new room in its conference's session, or in one of its own, which the caller saves.
    /// Nothing if that conference's session has been ended.
    pub fn open(
        &mut self,
        room: Room,
        conference: Option<Conference>,
        sharers: Vec<Sharer>,
    ) -> Result<Option<Session>, Refusal> {
        let Some(mut session) = self.session_for(&room, conference)? else {
            return self.keep_closed(&room.key, room.opened).map(|()| None);
        };
        self.file(&room, &session.id, None)?;
        session.join(room, sharers);
        Ok(Some(session))
    }

    /// Notes which session a room is in, and the digest of its members.
    pub fn file(
        &mut self,
        room: &Room,
        session: &SessionId,
        members: Option<String>,
    ) -> Result<(), Refusal> {
        let record = RoomRecord {
            session: Some(session.clone()),
            opened: room.opened,
            members,
        };
        Ok(self
            .wallet
            .put(&RoomRecord::key(&room.key), &record, None)?)
    }

    /// The room is over, by its source's word or for want of it. An end that overtakes its room
    /// is remembered.
    pub fn end(&mut self, room: &RoomKey, who: &str, why: &str) -> Result<(), Refusal> {
        let key = RoomRecord::key(room);
        if let Found::Open(mut session) = self.find(room)? {
            let choices = session.choices(room);
            for gone in session.leave(|it| it.key == *room) {
                // The end of a call that is being replaced can overtake the start of the new one.
                let until = KEEP_ENDED.after(self.now);
                self.remember(room.lease.source(), &gone.alias, &choices, until)?;
                self.save(&mut session, &Cause::new(who, why, &gone))?;
                self.forget_conference(&session, &gone)?;
            }
        }
        self.wallet.delete::<RoomRecord>(&key)?;
        self.tombstone(room)
    }

    /// Ends a session's rights for good, with those of any room that replaces one of its own or
    /// joins its conference. The call goes on.
    pub fn end_for_good(&mut self, session: &mut Session, who: &str) -> Result<(), Refusal> {
        for user in Vec::from_iter(session.sharers().iter().map(|it| it.address.clone())) {
            session.unshare(&user, Scope::default(), By::Administrator);
        }
        let (rooms, until) = (session.rooms().to_vec(), KEEP_ENDED.after(session.deadline));
        for room in &rooms {
            let choices = session.choices(&room.key);
            self.remember(room.key.lease.source(), &room.alias, &choices, until)?;
        }
        if let Some(first) = rooms.first() {
            let mut event = Event::new(self.now, "end", who, "the session was ended");
            (event.call, event.detail) = (
                Some(first.call_id.clone()),
                json!({ "session": session.id }),
            );
            self.wallet.audit(&event)?;
        }
        self.close(session, who, "the session was ended")?;
        if let Some((conference, room)) = session.conference.as_ref().zip(rooms.first()) {
            let key = ConferenceRecord::key(room.key.lease.source(), conference);
            let closed = ConferenceRecord { session: None };
            self.wallet.put(&key, &closed, Some(session.deadline))?;
        }
        Ok(())
    }

    /// Keeps a room from being opened for as long as its source lists it.
    pub fn keep_closed(&mut self, room: &RoomKey, opened: Timestamp) -> Result<(), Refusal> {
        let key = RoomRecord::key(room);
        if room.lease.is_one_rooms() {
            self.wallet.delete::<RoomRecord>(&key)?;
            return self.tombstone(room);
        }
        let closed = RoomRecord {
            session: None,
            opened,
            members: None,
        };
        Ok(self.wallet.put(&key, &closed, None)?)
    }

    /// What users had chosen in the room with this alias. `open` is its key, unless it had ended.
    pub fn choices_in(
        &mut self,
        source: &str,
        alias: &RoomId,
        open: Option<&RoomKey>,
    ) -> Result<Vec<Choices>, Refusal> {
        if let Some(room) = open
            && let Found::Open(session) = self.find(room)?
        {
            return Ok(session.choices(room));
        }
        let kept = self
            .wallet
            .get::<TakenBack>(&TakenBack::key(source, alias))?;
        Ok(kept.map_or_else(Vec::new, |it| it.value.0))
    }

    /// Makes the wallet agree with a session that has been changed.
    pub fn save(&mut self, session: &mut Session, cause: &Cause) -> Result<(), Refusal> {
        let Some(unsettled) = (self.unsettled.as_mut()).filter(|_| session.conference.is_some())
        else {
            return self.settle(session, cause, &[]);
        };
        let earlier = unsettled
            .extract_if(.., |it| it.session.id == session.id)
            .next();
        let mut causes = earlier.map(|it| it.causes).unwrap_or_default();
        if session.is_over() {
            return self.settle(session, cause, &causes);
        }
        causes.push(cause.clone());
        let session = session.clone();
        unsettled.push(Unsettled { session, causes });
        Ok(())
    }

    /// Judges a foreign domain's key, and pins the domain if it is new and trusted. A published key
    /// needs no one's yes where a rule names its domain.
    pub fn recognise(
        &mut self,
        who: &mut Participant,
        sharers: &[Sharer],
        trusted: bool,
    ) -> Result<(), Refusal> {
        let Some(ground) = Peer::judge(self.wallet, who, self.first_use, self.now)? else {
            return Ok(());
        };
        let is_welcome = |it: &Sharer| {
            it.trusts_first_contact(&who.address)
                || ground == Verdict::Published && it.expects(&who.address)
        };
        if trusted || sharers.iter().any(is_welcome) {
            Peer::accept(self.wallet, who, self.now)?;
        }
        Ok(())
    }

    /// The delegations are recorded under `cause`. Each of the `others` has a record of its own.
    fn settle(
        &mut self,
        session: &mut Session,
        cause: &Cause,
        others: &[Cause],
    ) -> Result<(), Refusal> {
        for (user, mut call) in session.take_roll(self.now) {
            call.cut_short = cause.cuts_short && !(call.meeting && cause.who == user.as_str());
            self.file_past(&user, call)?;
        }
        if session.is_over() {
            if !others.is_empty() {
                let mut moved = session.take_attendance();
                self.journal().record_legs(session, others, &mut moved)?;
            }
            self.wallet.delete::<Session>(session.id.as_str())?;
            let ended = session.delegations().collect();
            let settlement = session.close(self.keys, self.now);
            return self
                .journal()
                .store(session, settlement, ended, Movements::default(), cause);
        }
        match session.settle(self.keys, self.now) {
            Ok(settlement) => {
                let mut moved = session.take_attendance();
                (self.wallet).put(session.id.as_str(), &*session, Some(session.deadline))?;
                let theirs = others.iter().flat_map(|it| it.guests.iter().cloned());
                let mut theirs = moved.split_off(&Vec::from_iter(theirs));
                self.journal()
                    .store(session, settlement, Vec::new(), moved, cause)?;
                self.journal().record_legs(session, others, &mut theirs)
            }
            // The write is about to be undone.
            Err(_) if !self.keys.lacking().is_empty() => Ok(()),
            Err(error) => {
                tracing::error!(session = %session.id, "the session is ended: {error}");
                self.journal()
                    .record_legs(session, others, &mut Movements::default())?;
                self.close(session, &cause.who, &cause.what)
            }
        }
    }

    fn session_for(
        &mut self,
        room: &Room,
        conference: Option<Conference>,
    ) -> Result<Option<Session>, Refusal> {
        let source = room.key.lease.source();
        let key = (conference.as_ref()).map(|it| ConferenceRecord::key(source, it));
        if let Some(key) = &key
            && let Some(record) = self.wallet.get::<ConferenceRecord>(key)?
            && record.expires > Some(self.now)
        {
            let Some(id) = record.value.session else {
                return Ok(None);
            };
            if let Some(session) = self.session(&id)? {
                return Ok(Some(session));
            }
        }
        let id = SessionId::new(&room.call_id, rand::random()).map_err(Refusal::invalid)?;
        self.wallet.expect_none::<Session>(id.as_str());
        let deadline = self.terms.max_call.after(self.now);
        let mut session = Session::new(id, self.terms.owner.clone(), self.now, deadline);
        session.conference = conference;
        self.file_conference(&session, source)?;
        Ok(Some(session))
    }

    /// Lets the conference's later rooms find this session.
    pub fn file_conference(&mut self, session: &Session, source: &str) -> Result<(), Refusal> {
        if let Some(conference) = &session.conference {
            let (key, id) = (
                ConferenceRecord::key(source, conference),
                session.id.clone(),
            );
            let record = ConferenceRecord { session: Some(id) };
            self.wallet.put(&key, &record, Some(session.deadline))?;
        }
        Ok(())
    }

    fn forget_conference(&mut self, session: &Session, last: &Room) -> Result<(), Refusal> {
        if let Some(conference) = session.conference.as_ref().filter(|_| session.is_over()) {
            let key = ConferenceRecord::key(last.key.lease.source(), conference);
            let record = self.wallet.get::<ConferenceRecord>(&key)?;
            if record.is_some_and(|it| it.value.session.as_ref() == Some(&session.id)) {
                self.wallet.delete::<ConferenceRecord>(&key)?;
            }
        }
        Ok(())
    }

    /// Ends a session whose rooms go on.
    fn close(&mut self, session: &mut Session, who: &str, why: &str) -> Result<(), Refusal> {
        let rooms = session.leave(|_| true);
        for room in &rooms {
            self.keep_closed(&room.key, room.opened)?;
        }
        match rooms.first() {
            Some(first) => {
                let mut cause = Cause::new(who, why, first);
                cause.cuts_short = true;
                self.save(session, &cause)
            }
            None => Ok(()),
        }
    }

    fn file_past(&mut self, user: &Address, call: PastCall) -> Result<(), Refusal> {
        let kept = self.wallet.get::<PastCalls>(user.as_str())?;
        let mut past = kept.map(|it| it.value).unwrap_or_default();
        past.0.retain(|it| it.session != call.session);
        past.0.insert(0, call);
        past.0.truncate(MAX_PAST);
        Ok((self.wallet).put(user.as_str(), &past, Some(KEEP_PAST.after(self.now)))?)
    }

    fn tombstone(&mut self, room: &RoomKey) -> Result<(), Refusal> {
        let (key, until) = (RoomRecord::key(room), KEEP_ENDED.after(self.now));
        if room.lease.is_one_rooms() {
            self.wallet.delete::<Lease>(room.lease.as_str())?;
        }
        Ok(self.wallet.put(&key, &Tombstone, Some(until))?)
    }

    /// Keeps what was taken back in the room with this alias.
    pub fn remember(
        &mut self,
        source: &str,
        alias: &RoomId,
        choices: &[Choices],
        until: Timestamp,
    ) -> Result<(), Refusal> {
        if !choices.is_empty() {
            let kept = choices.iter().cloned().map(Choices::without_gifts);
            let key = TakenBack::key(source, alias);
            (self.wallet).put(&key, &TakenBack(kept.collect()), Some(until))?;
        }
        Ok(())
    }

    fn journal(&mut self) -> Journal<'_> {
        Journal {
            wallet: self.wallet,
            now: self.now,
        }
    }
}
