//! Takes a SIP server's answered dialogs, with their later announcements and their conferences' seats.

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use jiff::SignedDuration;

use super::{
    dialogs::{self, Answer},
    gathering::{Change, Gathering},
    identify::{Identifier, doubted},
    setups::SetUps,
    turns::Turns,
};
use crate::{
    api::{
        events::Party,
        roster::{Call, Outcome, Reannounced, Taken},
    },
    manager::{
        domain::Domain,
        error::Refusal,
        sessions::{Found, Sessions, Source, leases},
    },
    model::{Announcement, Binding, Dialog, EntityId, Seat, Side},
    session::{
        Claim, Conference, Doubt, Identity, LeaseName, MAX_MEMBERS, Participant, Relayed, RoomId,
        RoomKey, Session,
    },
    wallet::Lane,
};

const PARALLEL_FETCHES: usize = 16;

pub struct Sip {
    pub domain: Arc<Domain>,
    pub sessions: Arc<Sessions>,
    pub setups: Arc<SetUps>,
    pub identifier: Arc<Identifier>,
    turns: Turns,
    departures: Gathering,
}

impl Sip {
    pub fn new(
        domain: &Arc<Domain>,
        sessions: &Arc<Sessions>,
        setups: &Arc<SetUps>,
        identifier: &Arc<Identifier>,
    ) -> Self {
        Self {
            domain: domain.clone(),
            sessions: sessions.clone(),
            setups: setups.clone(),
            identifier: identifier.clone(),
            turns: Turns::default(),
            departures: Gathering::new(sessions, Lane::Urgent),
        }
    }

    pub async fn call(&self, source: &Source, call: Call) -> Result<Taken, Refusal> {
        if call.seats.len().max(call.reannounced.len()) > 4 * MAX_MEMBERS {
            let most = 4 * MAX_MEMBERS;
            let why = format!("a call has at most {most} seats, and as many announcements");
            return Err(Refusal::invalid(why));
        }
        let lease = LeaseName::of_source(&source.name, call.instance.as_ref());
        let key = RoomKey {
            lease: lease.clone(),
            id: call.room.clone(),
        };
        let alias = dialogs::alias(&call.dialog)?;
        let (known, leased) = self.domain.view(|view| {
            let known = view.calls().rooms_called(&alias).find(|it| it.1.key == key);
            (
                known.map(|it| it.0.clone()),
                self.sessions.liveness.is_leased(view, &lease),
            )
        })?;
        let inconclusive = [call.caller.inconclusive, call.callee.inconclusive];
        let is_news = (known.as_ref().and_then(|it| it.room(&key))).is_some_and(|room| {
            let noted = room.members.iter().map(|it| it.participant.inconclusive);
            noted.ne(inconclusive)
        });
        let mut outcome = self.take(source, &key, known, call).await?;
        if is_news && matches!(outcome, Outcome::Taken | Outcome::Partial) {
            let written = self.remark(key, inconclusive).await?;
            outcome = outcome_of(written, outcome == Outcome::Partial);
        }
        Ok(Taken { outcome, leased })
    }

    /// Identifies the parties. Nothing if the source may vouch for neither.
    pub async fn answer(
        &self,
        source: &Source,
        dialog: &Dialog,
        mut parties: [Party; 2],
        replaces: Option<&Dialog>,
        max_age: SignedDuration,
    ) -> Result<Option<Answer>, Refusal> {
        let mut sharers = Vec::new();
        for party in parties.iter_mut().filter(|it| it.local) {
            if !self.domain.is_own(&party.address) {
                let (stranger, own) = (&party.address, &self.domain.name);
                let why = format!("{stranger} is called local, but this manager serves {own}");
                return Err(Refusal::invalid(why));
            }
            match source
                .objection(&party.address)
                .or_else(|| passed_on(party))
            {
                Some(why) => {
                    tracing::warn!("{why}");
                    party.local = false;
                }
                None => sharers.push(self.identifier.sharer(&party.address).await?),
            }
        }
        if sharers.is_empty() {
            return Ok(None);
        }
        let [caller, callee] = &parties;
        let binding = |side| Binding::new(dialog, caller.written(), callee.written(), side);
        let (mut first, mut second) = tokio::try_join!(
            self.party(caller, binding(Side::Caller), max_age),
            self.party(callee, binding(Side::Callee), max_age),
        )?;
        (first.inconclusive, second.inconclusive) = (caller.inconclusive, callee.inconclusive);
        let announced =
            (caller.announcement.as_ref()).and_then(|it| it.parse::<Announcement>().ok());
        let conference = announced.as_ref().and_then(|it| it.conference.clone());
        let conference = (conference.zip(first.vouched())).map(|(id, host)| Conference {
            address: caller.written().clone(),
            host: host.key.id,
            id,
        });
        let replaces = match replaces.map(dialogs::alias).transpose()? {
            Some(alias) => {
                let open = self.find(&alias, |it| it.lease.source() == source.name)?;
                Some((alias, open.map(|it| it.1)))
            }
            None => None,
        };
        // A seal that does not fit the call is no one's to spend.
        let is_claimed = !caller.local && (first.vouched().is_some() || first.pending);
        let dialled = callee.written().domain();
        Ok(Some(Answer {
            dialog: dialog.clone(),
            dialled: caller.local && !callee.redirected && second.address.domain() == dialled,
            seal: announced.and_then(|it| Some(it.seal.filter(|_| is_claimed)?.signature)),
            caller: first,
            callee: second,
            conference,
            sharers,
            replaces,
            reannounced: Vec::new(),
        }))
    }

    /// Says whether the room has a session.
    pub async fn reannounced(
        &self,
        key: &RoomKey,
        announced: Vec<(Side, EntityId)>,
    ) -> Result<bool, Refusal> {
        let key = key.clone();
        let write = self.sessions.write(Lane::Urgent, move |ledger| {
            dialogs::amend(ledger, &key, "a key was announced again", |_, session| {
                dialogs::reannounce(session, &key, &announced)
            })
        });
        write.await
    }

    pub async fn seats(
        &self,
        key: &RoomKey,
        dialog: &Dialog,
        mut seats: Vec<Seat>,
    ) -> Result<Outcome, Refusal> {
        let alias = dialogs::alias(dialog)?;
        let Some((session, _)) = self.find(&alias, |it| it == key)? else {
            return Ok(Outcome::Over);
        };
        let Some(conference) = &session.conference else {
            return Ok(Outcome::Taken);
        };
        seats.retain(|it| is_news(&session, it));
        // Those who have left do not wait for the credentials of those who join.
        let (mut joined, left): (Vec<_>, Vec<_>) = seats.into_iter().partition(|it| it.present);
        if self.relay(key, conference, left).await? == Outcome::Over {
            return Ok(Outcome::Over);
        }
        let (turn, own) = self.turns.take(&session.id, &mut joined);
        let outcome = self.relay(key, conference, own).await?;
        if joined.is_empty() || outcome == Outcome::Over {
            return Ok(outcome);
        }
        turn.finish().await;
        let Some((session, _)) = self.find(&alias, |it| it == key)? else {
            return Ok(Outcome::Over);
        };
        joined.retain(|it| is_news(&session, it));
        // A domain that has just been silent is not waited for again.
        let (pending, missed): (Vec<_>, Vec<_>) = joined.into_iter().partition(|it| {
            dialogs::alias(&it.dialog).is_ok_and(|room| session.has_heard(&room, it.version))
        });
        Ok(match self.relay(key, conference, missed).await? {
            Outcome::Taken if pending.is_empty() => outcome,
            Outcome::Taken => Outcome::Partial,
            other => other,
        })
    }

    /// Checks and writes seats that are all taken, or all left.
    async fn relay(
        &self,
        room: &RoomKey,
        conference: &Conference,
        mut seats: Vec<Seat>,
    ) -> Result<Outcome, Refusal> {
        seats.retain(|it| it.is_signed_by(conference.host, &conference.id));
        let Some(have_joined) = seats.first().map(|it| it.present) else {
            return Ok(Outcome::Taken);
        };
        let seats = stream::iter(seats).map(|seat| self.seat(seat, conference));
        let seats: Vec<Relayed> = seats.buffered(PARALLEL_FETCHES).try_collect().await?;
        let is_pending = (seats.iter().flat_map(|it| &it.participant)).any(|it| it.pending);
        let key = room.clone();
        let change = Change::new(
            room,
            |_| {},
            move |ledger| {
                let what = "the conference has changed";
                let has_session = dialogs::amend(ledger, &key, what, |ledger, session| {
                    dialogs::seat(ledger, session, seats)
                })?;
                Ok(outcome_of(Some(has_session), is_pending))
            },
        );
        match have_joined {
            true => self.setups.change(Some(conference), change).await,
            false => self.departures.write(conference, change).await,
        }
    }

    async fn take(
        &self,
        source: &Source,
        key: &RoomKey,
        known: Option<Arc<Session>>,
        call: Call,
    ) -> Result<Outcome, Refusal> {
        let announced = keys_in(&call.reannounced);
        if known.is_some() && !announced.is_empty() && !self.reannounced(key, announced).await? {
            return Ok(Outcome::Over);
        }
        let room = known.as_ref().and_then(|it| it.room(key));
        let outcome = match room.map(|it| it.members.iter().any(|it| it.participant.pending)) {
            Some(false) => Outcome::Taken,
            _ if self.setups.are_too_many() => Outcome::Partial,
            // Her seal was fresh when the room was opened.
            Some(true) => self.set_up(source, key, &call, self.longest_call()).await?,
            None => self.set_up(source, key, &call, Claim::MAX_AGE).await?,
        };
        if call.seats.is_empty() || matches!(outcome, Outcome::Over | Outcome::Stale) {
            return Ok(outcome);
        }
        Ok(match self.seats(key, &call.dialog, call.seats).await? {
            _ if outcome == Outcome::Partial => outcome,
            seated => seated,
        })
    }

    /// Says whether the room has a session, or nothing if the manager is too busy.
    async fn remark(&self, key: RoomKey, inconclusive: [bool; 2]) -> Result<Option<bool>, Refusal> {
        let write = self.setups.write(move |ledger| {
            dialogs::amend(ledger, &key, "a phone was probed", |_, session| {
                dialogs::remark(session, &key, inconclusive)
            })
        });
        write.await
    }

    async fn set_up(
        &self,
        source: &Source,
        key: &RoomKey,
        call: &Call,
        max_age: SignedDuration,
    ) -> Result<Outcome, Refusal> {
        let parties = [call.caller.clone(), call.callee.clone()];
        let answer = self.answer(
            source,
            &call.dialog,
            parties,
            call.replaces.as_ref(),
            max_age,
        );
        let Some(mut answer) = answer.await? else {
            return Ok(Outcome::Over);
        };
        answer.reannounced = keys_in(&call.reannounced);
        let is_pending = answer.caller.pending || answer.callee.pending;
        let (room, conference) = (key, answer.conference.clone());
        let (key, cited) = (key.clone(), call.receipt.0);
        let reads = dialogs::reads(&key, &answer);
        let change = Change::new(room, reads, move |ledger| {
            let has_session = match ledger.find(&key)? {
                Found::Over => false,
                Found::New if !leases::may_open(ledger, &key.lease, cited)? => {
                    return Ok(Outcome::Stale);
                }
                Found::New => dialogs::open(ledger, &key, cited, answer)?,
                Found::Open(_) => {
                    dialogs::amend(ledger, &key, "a party was identified", |ledger, session| {
                        dialogs::identify_pending(ledger, session, &key, answer)
                    })?
                }
            };
            Ok(outcome_of(Some(has_session), is_pending))
        });
        self.setups.change(conference.as_ref(), change).await
    }

    fn find(
        &self,
        alias: &RoomId,
        is_meant: impl Fn(&RoomKey) -> bool,
    ) -> Result<Option<(Arc<Session>, RoomKey)>, Refusal> {
        self.domain.view(|view| {
            let found = view
                .calls()
                .rooms_called(alias)
                .find(|it| is_meant(&it.1.key));
            found.map(|(session, room)| (session.clone(), room.key.clone()))
        })
    }

    async fn party(
        &self,
        party: &Party,
        binding: Binding,
        max_age: SignedDuration,
    ) -> Result<Participant, Refusal> {
        let local = &party.local;
        let address = party.user().unwrap_or(party.written());
        let announced = party
            .announcement
            .as_deref()
            .map(str::parse::<Announcement>);
        match announced.transpose() {
            Err(error) => Ok(doubted(
                address,
                *local,
                &Doubt::Unreadable(error.to_string()),
            )),
            Ok(announced) if *local => self.identifier.local(address, announced),
            Ok(Some(announced)) => {
                self.identifier
                    .announced(announced, &binding, max_age)
                    .await
            }
            Ok(None) => Ok(Participant::new(
                address.clone(),
                false,
                Identity::Unannounced,
            )),
        }
    }

    async fn seat(&self, seat: Seat, conference: &Conference) -> Result<Relayed, Refusal> {
        let host = &conference.address;
        let binding = Binding::new(&seat.dialog, host, &seat.address, Side::Callee);
        let participant = match (seat.present, seat.announcement) {
            (false, _) => None,
            (true, None) => Some(Participant::new(seat.address, false, Identity::Unannounced)),
            // She may have joined long before we did.
            (true, Some(it)) => {
                Some((self.identifier.announced(it, &binding, self.longest_call())).await?)
            }
        };
        Ok(Relayed {
            room: dialogs::alias(&seat.dialog)?,
            version: seat.version,
            participant,
        })
    }

    fn longest_call(&self) -> SignedDuration {
        let longest = SignedDuration::try_from(*self.domain.settings.get().max_call);
        longest.unwrap_or(SignedDuration::MAX).max(Claim::MAX_AGE)
    }
}

/// Whether they are well signed does not matter: all that they can do is take rights away.
pub fn keys_in(reannounced: &[Reannounced]) -> Vec<(Side, EntityId)> {
    let key = |it: &Reannounced| Some(it.announcement.parse::<Announcement>().ok()?.seal?.key);
    Vec::from_iter(
        reannounced
            .iter()
            .filter_map(|it| Some((it.side, key(it)?))),
    )
}

fn is_news(session: &Session, seat: &Seat) -> bool {
    dialogs::alias(&seat.dialog).is_ok_and(|room| session.is_news(&room, seat.version))
}

/// What is registered as one user's phone may be a proxy, which brings back another's answer.
fn passed_on(party: &Party) -> Option<String> {
    let announced = party.announcement.as_ref()?.parse::<Announcement>().ok()?;
    let other = announced.user.filter(|it| *it != party.address)?;
    let user = &party.address;
    Some(format!(
        "the phone of {user} announces {other}, so {user} shares nothing in this call"
    ))
}

fn outcome_of(has_session: Option<bool>, is_pending: bool) -> Outcome {
    match has_session {
        Some(false) => Outcome::Over,
        Some(true) if !is_pending => Outcome::Taken,
        _ => Outcome::Partial,
    }
}
