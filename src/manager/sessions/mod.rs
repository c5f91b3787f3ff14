//! Sources and their leases, rooms and their members, and what each user has chosen.

mod journal;
pub mod leases;
mod ledger;
mod liveness;
mod monitor;
mod records;
mod sources;

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use parking_lot::Mutex;

pub use self::{
    journal::Cause,
    ledger::{Found, KEEP_ENDED, Ledger},
    liveness::{Liveness, Status},
    records::read_room,
    sources::{Source, Sources},
};
use self::{
    leases::Renewed,
    ledger::{KEEP_PAST, Terms},
    monitor::Monitor,
    records::{PastCalls, read_ends},
};
use super::{
    domain::{Basis, Domain, Topic},
    error::Refusal,
};
use crate::{
    api::roster::Report,
    model::{Address, EntityId},
    session::{Lease, LeaseName, PastCall, RoomId, RoomKey, Session},
    wallet::{self, Ending, Hints, Lane, Snapshot, Transaction, View},
};

/// Sessions and leases that one write of a sweep ends.
const SWEEP: u32 = 16;
/// And rooms: those of one conference cost little but the first.
const SWEPT_ROOMS: usize = 256;

pub struct Sessions {
    pub liveness: Liveness,
    domain: Arc<Domain>,
    monitor: Mutex<Monitor>,
    /// Ends that wait for their write.
    waiting: AtomicUsize,
}

impl Sessions {
    pub fn new(domain: &Arc<Domain>) -> Self {
        Self {
            liveness: Liveness::new(domain.clock.clone(), domain.topics.clone()),
            domain: domain.clone(),
            monitor: Mutex::default(),
            waiting: AtomicUsize::new(0),
        }
    }

    /// Changes sessions in one durable write. No key is unlocked under the wallet's lock: work that
    /// lacks one is undone, and done again when the key is at hand.
    pub async fn write<T: Send + 'static>(
        &self,
        hints: impl Into<Hints>,
        work: impl FnOnce(&mut Ledger<'_>) -> Result<T, Refusal> + Clone + Send + 'static,
    ) -> Result<T, Refusal> {
        let hints = hints.into();
        let (keyring, mut tried, mut is_short_of_keys) = (&self.domain.keyring, Vec::new(), false);
        loop {
            let loan = Arc::new(keyring.lend(&tried));
            let (work, keys) = (work.clone(), loan.clone());
            let (settings, clock) = (self.domain.settings.get(), self.domain.clock.clone());
            let terms = Terms {
                owner: self.domain.key.entity().clone(),
                lease: settings.lease,
                max_call: settings.max_call,
            };
            let first_use = settings.first_use;
            // The time is read under the write lock, so a lease that ran out in the queue is out.
            let write = self.domain.write(hints.clone(), move |wallet| {
                let done = work(&mut Ledger {
                    wallet,
                    now: clock.now(),
                    terms: &terms,
                    keys: &keys,
                    first_use,
                    is_short_of_keys,
                    unsettled: None,
                });
                match keys.lacking().is_empty() {
                    true => done,
                    false => Err(Refusal::conflict("a key is still locked")),
                }
            });
            let (written, lacking) = (write.await, loan.lacking());
            if lacking.is_empty() {
                return written;
            }
            // An end or a renewal first tries to do without.
            if is_short_of_keys || !matches!(hints.lane, Lane::Urgent) {
                keyring.fetch(&lacking).await;
                tried.extend(lacking);
            }
            is_short_of_keys = true;
        }
    }

    /// The rooms lose their rights here at once, and everywhere when it returns.
    pub async fn end(&self, lease: LeaseName, rooms: Vec<RoomId>) -> Result<(), Refusal> {
        let (keys, count) = (self.note_ends(&lease, &rooms), rooms.len());
        let in_turn = self.waiting.fetch_add(count, Relaxed) > leases::MAX_ENDS_AT_ONCE;
        let end = move |ledger: &mut Ledger<'_>| leases::end(ledger, &lease, rooms, in_turn);
        let at_once = if in_turn { 0 } else { leases::MAX_ENDS_AT_ONCE };
        let hints = match count <= at_once {
            true => read_ends(Lane::Urgent, keys.clone()),
            false => Lane::Urgent.into(),
        };
        let written = self.write(hints, end).await;
        self.waiting.fetch_sub(count, Relaxed);
        written.inspect(|()| self.liveness.note_written(&keys))
    }

    /// Takes all of a report that ends or keeps rights. What would add some is left to the caller.
    pub async fn report(&self, lease: LeaseName, report: Report) -> Result<Renewed, Refusal> {
        let keys = self.note_ends(&lease, &report.ended);
        if let Some(cited) = report.receipt.filter(|_| report.whole) {
            let listed: foldhash::HashSet<_> = report.rooms.iter().map(|it| &it.id).collect();
            let unlisted = self.domain.view(|view| {
                let rooms = view.calls().sessions().flat_map(|it| it.rooms());
                let older = rooms.filter(|it| it.key.lease == lease && it.opened < cited.0);
                let unlisted = older.map(|it| &it.key.id).filter(|it| !listed.contains(it));
                Vec::from_iter(unlisted.cloned())
            })?;
            self.note_ends(&lease, &unlisted);
        }
        let awake_since = self.liveness.awake_since();
        let renew = move |it: &mut Ledger<'_>| leases::renew(it, &lease, report, awake_since);
        let written = self.write(Lane::Urgent, renew).await;
        written.inspect(|_| self.liveness.note_written(&keys))
    }

    /// The sessions that have not ended, oldest first: all, or those that `user` is in.
    pub fn of_user(
        &self,
        view: &View,
        user: Option<&Address>,
        basis: &Basis,
    ) -> Vec<(Arc<Session>, Status)> {
        let Some(user) = user else {
            basis.on(Topic::Sessions);
            return self.unended(view, view.calls().sessions(), basis);
        };
        let keys = self.domain.users(view).keys(user);
        keys.iter().for_each(|it| basis.on(Topic::Key(it.id)));
        let hers = view.calls().sessions_with(user);
        self.unended(view, hers.filter(|it| it.sharer(user).is_some()), basis)
    }

    /// The same of those that a key is on.
    pub fn of_key(&self, view: &View, key: EntityId, basis: &Basis) -> Vec<(Arc<Session>, Status)> {
        basis.on(Topic::Key(key));
        self.unended(view, view.calls().sessions_of(key), basis)
    }

    /// The calls that a user has lately left, the latest first. Whoever listens to her sessions
    /// hears of a new one, so no page need listen to everyone's.
    pub fn past_of(&self, user: &Address) -> Result<Vec<PastCall>, Refusal> {
        let kept = (self.domain.wallet).read(|it| it.get::<PastCalls>(user.as_str()))?;
        let (mut past, now) = (
            kept.map(|it| it.value).unwrap_or_default(),
            self.domain.clock.now(),
        );
        past.0.retain(|it| now < KEEP_PAST.after(it.ended));
        Ok(past.0)
    }

    /// Tells the grants and the log of sessions that have been suspended, or are live again.
    pub fn monitor(&self, view: &View) {
        let (topics, now) = (&self.domain.topics, self.domain.clock.now());
        self.monitor.lock().look(view, &self.liveness, topics, now);
    }

    /// Revokes what has ended by the clock, or was left to be revoked later.
    pub async fn sweep(&self) -> Result<(), Refusal> {
        self.liveness.forget_old_ends();
        let now = self.domain.clock.now();
        // Reading first spares an idle manager the write lock.
        let (is_due, endings) = self.domain.wallet.read(|it| {
            let endings = it.list::<Ending>("")?;
            Ok::<_, wallet::Error>((is_due(it, now)?, endings))
        })?;
        let rooms = Vec::from_iter(endings.iter().flat_map(|it| it.value.keys()));
        let mut rest = &rooms[..];
        while !rest.is_empty() {
            let next = rest[..rest.len().min(SWEPT_ROOMS)].to_vec();
            let hints = read_ends(
                Lane::Normal,
                next.iter().take(SWEEP as usize).cloned().collect(),
            );
            let end = move |it: &mut Ledger<'_>| leases::end_first(it, &next, SWEEP as usize);
            rest = &rest[self.write(hints, end).await?..];
        }
        for endings in endings.chunks(SWEPT_ROOMS) {
            let keys = Arc::<[_]>::from_iter(endings.iter().map(|it| it.key.clone()));
            let read = keys.clone();
            let hints =
                Lane::Normal.reading(move |it| read.iter().for_each(|key| it.want::<Ending>(key)));
            let done = move |it: &mut Transaction| {
                Ok((keys.iter()).try_for_each(|key| it.delete::<Ending>(key).map(drop))?)
            };
            self.domain.write(hints, done).await?;
        }
        while is_due && self.write(Lane::Normal, end_some).await? {}
        Ok(())
    }

    fn note_ends(&self, lease: &LeaseName, rooms: &[RoomId]) -> Vec<RoomKey> {
        let key = |id: &RoomId| RoomKey {
            lease: lease.clone(),
            id: id.clone(),
        };
        let keys: Vec<_> = rooms.iter().map(key).collect();
        // A renewal that was already under way may still add one lease.
        let (lease, now) = (self.domain.settings.get().lease, self.domain.clock.now());
        let until = KEEP_UNWRITTEN.after(lease.after(lease.after(now)));
        self.liveness.note_ends(&keys, until);
        keys
    }

    fn unended<'a>(
        &self,
        view: &View,
        sessions: impl Iterator<Item = &'a Arc<Session>>,
        basis: &Basis,
    ) -> Vec<(Arc<Session>, Status)> {
        let judged = sessions.map(|it| (it.clone(), self.liveness.status(view, it, basis)));
        let mut found: Vec<_> = judged.filter(|it| it.1 != Status::Ended).collect();
        found.sort_by(|a, b| (a.0.started, &a.0.id).cmp(&(b.0.started, &b.0.id)));
        found
    }
}

/// Longer than a write waits for the wallet's lock.
const KEEP_UNWRITTEN: crate::text::Duration = crate::text::Duration::from_secs(120);

fn is_due(wallet: &Snapshot, now: jiff::Timestamp) -> Result<bool, wallet::Error> {
    Ok(!wallet.expired::<Lease>(now, 1)?.is_empty()
        || !wallet.expired::<Session>(now, 1)?.is_empty())
}

/// Says whether there may be more.
fn end_some(ledger: &mut Ledger<'_>) -> Result<bool, Refusal> {
    let capped = ledger.wallet.expired::<Session>(ledger.now, SWEEP)?;
    for it in &capped {
        ledger.session(&it.value.id)?;
    }
    let lapsed = ledger.wallet.expired::<Lease>(ledger.now, SWEEP)?;
    for it in &lapsed {
        leases::forget(ledger, &it.key.as_str().into())?;
    }
    Ok(capped.len().max(lapsed.len()) == SWEEP as usize)
}
