//! The visitor's side of a spoken code: she is given one, follows what becomes of it, and leaves.

use std::{net::IpAddr, sync::Arc, time::Duration};

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use super::{
    pace::Pace,
    tickets::{Browser, Ticket},
};
use crate::{
    api::{
        admission::{Follow, Issued, Progress, Stage, Visitor},
        portal::Secret,
    },
    manager::{
        domain::{Basis, Domain, Topic},
        error::Refusal,
        intake::Cards,
        sessions::{Cause, Ledger, Sessions, Status},
    },
    model::EntityId,
    session::{Code, Participant, Session, SessionId},
    wallet::{Lane, Record, Snapshot, Transaction},
};

/// One manager gives at most 70,000 codes in a code's life, of the nine million that there are.
const BURST: u32 = 10_000;
const INTERVAL: Duration = Duration::from_millis(10);

pub struct Codes {
    domain: Arc<Domain>,
    sessions: Arc<Sessions>,
    cards: Arc<Cards>,
    pace: Pace,
}

/// A code that no one has entered yet, under its digits.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Waiting {
    pub key: EntityId,
    /// Unless she is a guest.
    pub vouched: Option<Participant>,
    /// The place of her [`Visit`].
    pub visit: String,
    /// The place of the [`Browser`] that her ticket becomes, if she has no key of her own.
    pub browser: Option<String>,
    /// She has shown a card, and will share in return.
    pub returns: bool,
}

impl Record for Waiting {
    const KIND: &'static str = "code";
    const FLEETING: bool = true;
}

/// What a visitor's ticket stands for.
#[derive(Serialize, Deserialize)]
pub(super) struct Visit {
    pub code: Code,
    pub key: EntityId,
    /// Once she has been admitted. The ticket then lasts until that session's cap.
    pub session: Option<SessionId>,
    /// She has yet to show that her own side is set up.
    pub is_awaited: bool,
}

impl Ticket for Visit {
    const KIND: &'static str = "visit";
    const LIFE: SignedDuration = SignedDuration::from_mins(10);
    const MOST: usize = usize::MAX;

    fn owner(&self) -> Vec<u8> {
        self.key.as_bytes().into()
    }
}

impl Waiting {
    pub fn find(wallet: &Snapshot, code: Code, now: Timestamp) -> Result<Self, Refusal> {
        let stored = wallet.get::<Self>(&code.to_string())?;
        let found = stored.filter(|it| Some(now) < it.expires);
        found.map(|it| it.value).ok_or_else(|| {
            Refusal::not_found(format!(
                "no one is waiting with the code {code}: it has been used, is over ten minutes old, or is another gateway's; ask the visitor to get a new one"
            ))
        })
    }
}

impl Codes {
    pub fn new(domain: &Arc<Domain>, sessions: &Arc<Sessions>, cards: &Arc<Cards>) -> Self {
        Self {
            domain: domain.clone(),
            sessions: sessions.clone(),
            cards: cards.clone(),
            pace: Pace::new(BURST, INTERVAL),
        }
    }

    pub async fn issue(&self, who: Visitor, from: IpAddr) -> Result<Issued, Refusal> {
        let _turn = self.pace.turn(from).await;
        let is_browser = matches!(who, Visitor::Browser);
        let returns = matches!(who, Visitor::Key(_, Some(_)));
        let ticket = Secret::new(b"");
        let (key, vouched) = match who {
            Visitor::Browser => (ticket.pass().key().map_err(Refusal::invalid)?.id(), None),
            Visitor::Key(key, card) => match (self.cards.own_user(key)?, card) {
                (None, Some(card)) if card.of.key != key => {
                    return Err(Refusal::forbidden("the card names another key than yours"));
                }
                (None, Some(card)) => (key, Some(self.cards.check(*card, &[key])?)),
                (own, _) => (key, own),
            },
        };
        let (ticket, now) = (ticket.owned_by(key.as_bytes()), self.domain.clock.now());
        let waiting = Waiting {
            key,
            vouched,
            visit: Visit::place(&ticket),
            browser: is_browser.then(|| Browser::place(&ticket)),
            returns,
        };
        let write = move |wallet: &mut Transaction| store(wallet, waiting, now);
        let (code, expires) = self.domain.write(Lane::Patient, write).await?;
        Ok(Issued {
            code,
            expires,
            ticket,
            domain: self.domain.name.clone(),
            domain_key: self.domain.root.id,
        })
    }

    /// A waiting visitor listens for her own key alone, so that other codes cost her nothing.
    pub fn progress(&self, follow: &Follow, basis: &Basis) -> Result<Progress, Refusal> {
        let progress = |stage, card| Progress {
            stage,
            domain: self.domain.name.clone(),
            card,
        };
        if let Some((visit, _)) = self.visit(&follow.ticket)? {
            basis.on(Topic::Key(visit.key));
        }
        let Some((
            Visit {
                code, key, session, ..
            },
            end,
        )) = self.visit(&follow.ticket)?
        else {
            return Ok(progress(Stage::Expired, None));
        };
        basis.until(Some(end));
        let Some(id) = session else {
            return Ok(progress(Stage::Waiting { code }, None));
        };
        let (stage, is_vouched) = self.seat(&id, key, code, basis)?;
        let is_new = !matches!(follow.seen, Some(Stage::Admitted { .. }));
        let card = match &stage {
            Stage::Admitted {
                host: Some(host), ..
            } if is_new && is_vouched => Some(self.cards.make(host, None, key)?.into()),
            _ => None,
        };
        Ok(progress(stage, card))
    }

    /// A visitor who asks what follows her admission has set her own side up.
    pub async fn note_arrival(&self, ticket: &Secret) -> Result<(), Refusal> {
        if !self.visit(ticket)?.is_some_and(|it| it.0.is_awaited) {
            return Ok(());
        }
        let (place, now) = (Visit::place(ticket), self.domain.clock.now());
        let write = self.domain.write(Lane::Normal, move |wallet| {
            if let Some((mut visit, end)) = Visit::at(wallet, &place, now)? {
                visit.is_awaited = false;
                visit.keep_at(wallet, &place, end)?;
            }
            Ok(())
        });
        write.await
    }

    pub async fn leave(&self, ticket: Secret) -> Result<(), Refusal> {
        // Reading first keeps a guess away from the write lock.
        let lane = match self.visit(&ticket)? {
            Some((visit, _)) if visit.session.is_some() => Lane::Urgent,
            Some(_) => Lane::Patient,
            None => return Ok(()),
        };
        (self.sessions.write(lane, move |it| leave(it, &ticket))).await
    }

    fn visit(&self, ticket: &Secret) -> Result<Option<(Visit, Timestamp)>, Refusal> {
        let (place, now) = (Visit::place(ticket), self.domain.clock.now());
        Ok(self.domain.wallet.read(|it| Visit::at(it, &place, now))?)
    }

    /// How an admitted key stands, and whether a domain vouches for it.
    fn seat(
        &self,
        id: &SessionId,
        key: EntityId,
        code: Code,
        basis: &Basis,
    ) -> Result<(Stage, bool), Refusal> {
        let liveness = &self.sessions.liveness;
        let seated = self.domain.view(|view| {
            let session = view.calls().session(id)?;
            let status = Some(liveness.status(view, session, basis));
            let status = status.filter(|it| *it != Status::Ended)?;
            let rest = liveness.remainder(view, session);
            let visitor = rest.visitor_by(key, code)?;
            let host = visitor.admitted.as_ref().map(|it| it.by.clone());
            let stage = Stage::Admitted {
                host: host.filter(|it| rest.sharer(it).is_some()),
                meeting: rest.is_meeting(),
                suspended: !status.is_live(),
            };
            Some((stage, visitor.vouched().is_some()))
        })?;
        Ok(seated.unwrap_or((Stage::Ended, false)))
    }
}

fn store(
    wallet: &mut Transaction,
    waiting: Waiting,
    now: Timestamp,
) -> Result<(Code, Timestamp), Refusal> {
    let expires = now.checked_add(Visit::LIFE).unwrap_or(now);
    let code = loop {
        let code = Code::new(rand::random());
        if wallet.insert(&code.to_string(), &waiting, Some(expires))? {
            break code;
        }
    };
    let visit = Visit {
        code,
        key: waiting.key,
        session: None,
        is_awaited: false,
    };
    visit.keep_at(wallet, &waiting.visit, expires)?;
    Ok((code, expires))
}

/// Ends a code, and keeps its digits from anyone else for a while: a host may yet enter them again.
pub(super) fn spend(ledger: &mut Ledger<'_>, code: Code, waiting: &Waiting) -> Result<(), Refusal> {
    Ok((ledger.wallet).put(&code.to_string(), waiting, Some(ledger.now))?)
}

fn leave(ledger: &mut Ledger<'_>, ticket: &Secret) -> Result<(), Refusal> {
    let Some(Visit {
        code, key, session, ..
    }) = Visit::take(ledger.wallet, ticket, ledger.now)?
    else {
        return Ok(());
    };
    let Some(id) = session else {
        return match Waiting::find(ledger.wallet, code, ledger.now) {
            Ok(waiting) => spend(ledger, code, &waiting),
            Err(_) => Ok(()),
        };
    };
    depart(ledger, &id, |it| it.visitor_by(key, code))
}

/// Frees the seat of a visitor who has gone of her own accord, if she still has one.
pub(super) fn depart(
    ledger: &mut Ledger<'_>,
    id: &SessionId,
    visitor: impl Fn(&Session) -> Option<&Participant>,
) -> Result<(), Refusal> {
    let Some(mut session) = ledger.session(id)? else {
        return Ok(());
    };
    let seat = visitor(&session).map(|it| it.address.clone());
    if let Some((seat, room)) = seat.zip(session.rooms().first()) {
        let cause = Cause::new(&seat, "a visitor has left", room);
        session.remove_visitor(&seat);
        ledger.save(&mut session, &cause)?;
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wallet::Wallet;

    #[test]
    fn a_code_and_its_ticket_last_ten_minutes() {
        let (wallet, start) = (Wallet::in_memory().unwrap(), Timestamp::now());
        let waiting = Waiting {
            key: EntityId::from_bytes([1; 32]),
            vouched: None,
            visit: "place".into(),
            browser: None,
            returns: false,
        };
        let (code, _) = wallet.write(|it| store(it, waiting, start)).unwrap();
        for (seconds, stands) in [(599, true), (600, false)] {
            let now = start + SignedDuration::from_secs(seconds);
            let ticket = wallet.read(|it| Visit::at(it, "place", now)).unwrap();
            let found = wallet.read(|it| Waiting::find(it, code, now));
            assert_eq!((found.is_ok(), ticket.is_some()), (stands, stands));
        }
    }
}
