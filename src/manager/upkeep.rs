//! What a manager does by the clock: it follows the wallet, ends what is due, prunes, archives,
//! and shows that it is alive.

use std::{sync::Arc, time::Duration};

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};
use tokio::{
    task::{JoinSet, spawn_blocking},
    time::{Instant, MissedTickBehavior, interval, sleep, sleep_until, timeout},
};

use super::{
    authorizer::Authorizer,
    domain::{Basis, Domain, Offers, Topic, files::Space},
    error::{Kind, Refusal},
    grants::Grants,
    sessions::{Sessions, Status},
};
use crate::{
    api::share::Offer,
    text,
    transport::Stop,
    wallet::{self, Lane, Record, Stored},
};

/// Another process's write makes no sound, so the head of the change log is read this often:
/// while another wallet waits for news, while any grant is open, and otherwise.
const LOOK_FOR_PEERS: Duration = Duration::from_millis(2);
const LOOK_FOR_GRANTS: Duration = Duration::from_millis(20);
const LOOK_EVERY: Duration = Duration::from_millis(250);
/// This manager's own writes have it read at once, but a stream of them no more often than this.
const LOOK_AT_MOST_EVERY: Duration = Duration::from_millis(10);
/// An audit record is not in the change log. One look for new ones serves every page.
const LOOK_FOR_USES: Duration = Duration::from_secs(2);
const SWEEP_EVERY: Duration = Duration::from_millis(500);
const FILES_EVERY: Duration = Duration::from_secs(1);
const BEAT_EVERY: Duration = Duration::from_secs(3);
const PRESUMED_DEAD_AFTER: text::Duration = text::Duration(Duration::from_secs(10));
/// By then each source has sent two reports, and the second bears a receipt from after the start.
const CATCH_UP: text::Duration = text::Duration::from_secs(7);
const PRUNE_EVERY: Duration = Duration::from_secs(10);
const SUMMARISE_EVERY: Duration = Duration::from_secs(60);
const ARCHIVE_EVERY: Duration = Duration::from_secs(1);
const ARCHIVE_AGAIN_AFTER: Duration = Duration::from_secs(60);
/// A write that takes this long is stuck.
const REHEARSAL_WAIT: Duration = Duration::from_millis(2500);
/// Managers that share a wallet may disagree about the time by this much.
const PRUNE_LAG: SignedDuration = SignedDuration::from_mins(2);

/// A running manager, under its host and address. A migration waits until there is none.
#[derive(Serialize, Deserialize)]
pub struct Heartbeat;

impl Record for Heartbeat {
    const KIND: &'static str = "manager";
    const FLEETING: bool = true;
}

#[derive(Clone)]
pub struct Upkeep {
    pub domain: Arc<Domain>,
    pub sessions: Arc<Sessions>,
    pub authorizer: Arc<Authorizer>,
    pub grants: Arc<Grants>,
}

impl Upkeep {
    /// Each chore is a task, so that one which waits for the database holds up no other.
    pub async fn run(&self, stop: &Stop) {
        let mut chores = JoinSet::new();
        chores.spawn(self.clone().follow());
        chores.spawn(self.clone().follow_uses());
        chores.spawn(self.clone().guard());
        chores.spawn(self.every(SWEEP_EVERY, |it| async move { it.sessions.sweep().await }));
        chores.spawn(self.every(BEAT_EVERY, |it| async move { it.beat().await }));
        chores.spawn(self.every(BEAT_EVERY, |it| async move { it.drop_orphans().await }));
        chores.spawn(self.every(FILES_EVERY, |it| async move { it.end_files().await }));
        chores.spawn(self.every(FILES_EVERY, |it| async move { it.erase_files().await }));
        chores.spawn(self.every(PRUNE_EVERY, |it| async move { it.prune().await }));
        chores.spawn(self.every(ARCHIVE_EVERY, |it| async move { it.archive().await }));
        chores.spawn(self.every(SUMMARISE_EVERY, |it| async move {
            it.authorizer.recorder.summarise().await
        }));
        stop.cancelled().await;
    }

    pub async fn hand_over(&self) {
        let name = self.domain.instance();
        // Each failure has been logged, and the heartbeat runs out in any case.
        let _ = self.authorizer.recorder.summarise().await;
        let leave = (self.domain).write(Lane::Normal, move |it| Ok(it.delete::<Heartbeat>(&name)?));
        let _ = leave.await;
    }

    /// Refuses while a load balancer would do better to pick another manager.
    pub async fn check_ready(&self) -> Result<(), Refusal> {
        let (liveness, not_ready) = (&self.sessions.liveness, |why| {
            Err(Refusal::new(Kind::Unavailable, why))
        });
        if liveness.is_stalled() || self.domain.wallet.is_stuck() {
            return not_ready("the wallet is not answering");
        }
        if self.domain.wallet.is_full() {
            return not_ready("the wallet's disk is full");
        }
        if timeout(REHEARSAL_WAIT, self.authorizer.recorder.can_record()).await != Ok(true) {
            return not_ready("no permit can be recorded; the manager's log says why");
        }
        let (awake_since, now) = (liveness.awake_since(), self.domain.clock.now());
        let is_behind = self.domain.view(|view| {
            let mut leases = view.calls().leases().map(|it| it.1);
            now < CATCH_UP.after(awake_since)
                && leases.any(|it| it.heard < awake_since && now < it.until)
        })?;
        // A manager that is alone stays ready, since the reports may come through that balancer.
        let is_fellow =
            |it: &Stored<Heartbeat>| it.key != self.domain.instance() && Some(now) < it.expires;
        if is_behind
            && (self.domain.wallet.read(|it| it.list(""))?)
                .iter()
                .any(is_fellow)
        {
            return not_ready("the manager has not heard from every source yet");
        }
        Ok(())
    }

    pub async fn beat(&self) -> Result<(), Refusal> {
        let (name, until) = (
            self.domain.instance(),
            PRESUMED_DEAD_AFTER.after(self.domain.clock.now()),
        );
        let write = (self.domain).write(Lane::Normal, move |it| {
            Ok(it.put(&name, &Heartbeat, Some(until))?)
        });
        write.await
    }

    pub async fn prune(&self) -> Result<(), Refusal> {
        let now = self.domain.clock.now();
        let before = now.checked_sub(PRUNE_LAG).unwrap_or(Timestamp::MIN);
        let pass = || (self.domain).write(Lane::Normal, move |it| Ok(it.prune(before)?));
        while pass().await?.more {}
        Ok(())
    }

    /// Moves the audit records that are older than `audit.keep` to the archive.
    async fn archive(&self) -> Result<(), Refusal> {
        let (settings, domain) = (self.authorizer.recorder.settings(), self.domain.clone());
        if settings.keep.is_none() {
            return Ok(());
        }
        let apply = move || domain.wallet.retain_audit(&settings, domain.clock.now());
        match spawn_blocking(apply).await.map_err(Refusal::unavailable)? {
            Ok(moved) => moved.iter().for_each(|it| tracing::info!("{it}")),
            Err(error) => {
                tracing::error!("old audit records stay in the wallet: {error}");
                sleep(ARCHIVE_AGAIN_AFTER).await;
            }
        }
        Ok(())
    }

    /// Withdraws the offers whose sharers' connections no running manager has.
    async fn drop_orphans(&self) -> Result<(), Refusal> {
        let (domain, own) = (&self.domain, self.domain.instance());
        let standing = domain.standing_offers(Basis::NONE)?;
        if standing.iter().all(|it| it.kept.is_some()) {
            return Ok(());
        }
        let now = domain.clock.now();
        // After a stall of the wallet, no one has had the chance to beat.
        let can_tell = PRESUMED_DEAD_AFTER.after(self.sessions.liveness.awake_since()) < now;
        let running = domain.wallet.read(|it| it.list::<Heartbeat>(""))?;
        let is_running = |name| (running.iter()).any(|it| it.key == name && Some(now) < it.expires);
        for offer in standing.iter().filter(|it| it.kept.is_none()).cloned() {
            let is_orphan = match offer.manager == own {
                true => !domain.offers.is_held(&offer.draft.id),
                false => can_tell && !is_running(offer.manager.clone()),
            };
            if is_orphan {
                (domain.write(Lane::Normal, move |it| Ok(Offers::remove(it, &offer, now)?)))
                    .await?;
            }
        }
        Ok(())
    }

    /// Withdraws the dropped files whose calls have ended, or whose users may no longer offer them.
    /// No one could fetch them any more in either case.
    async fn end_files(&self) -> Result<(), Refusal> {
        let (domain, liveness) = (&self.domain, &self.sessions.liveness);
        let standing = domain.standing_offers(Basis::NONE)?;
        for offer in standing.iter().filter(|it| it.kept.is_some()).cloned() {
            // A manager that is not set up for sharing cannot judge another's files by its settings.
            let can_judge =
                domain.offers.role(Basis::NONE).is_some() || offer.manager == domain.instance();
            let stands = if can_judge {
                let access = Offer::access(offer.key, &offer.resource_name());
                let finding = self.authorizer.examine(&access, Basis::NONE).await;
                finding.ok().is_none_or(|it| it.is_permit())
            } else {
                domain.view(|view| {
                    let session = view.calls().session(&offer.session);
                    session
                        .is_some_and(|it| liveness.status(view, it, Basis::NONE) != Status::Ended)
                })?
            };
            if !stands {
                let now = domain.clock.now();
                let remove = move |it: &mut _| Ok(Offers::remove(it, &offer, now)?);
                domain.write(Lane::Normal, remove).await?;
            }
        }
        Ok(())
    }

    /// Deletes the bytes of the files that were withdrawn, and of uploads that were not finished.
    async fn erase_files(&self) -> Result<(), Refusal> {
        let domain = &self.domain;
        let spaces = domain.wallet.read(|it| it.list::<Space>(""))?;
        for space in spaces.into_iter().filter(|it| it.expires.is_some()) {
            let is_over = match space.value.manager == domain.instance() {
                true => !domain.offers.is_held(&space.key),
                false => space.expires <= Some(domain.clock.now()),
            };
            if is_over {
                domain.erase_file(&space.key).await;
            }
        }
        Ok(())
    }

    /// Reading the wallet is what tells the grants of a change.
    async fn follow(self) {
        let (topics, mut monitor_at) = (&self.domain.topics, Instant::now());
        let mut rested_at = Instant::now();
        loop {
            self.domain.refresh_resources();
            let looked = self.domain.view(|view| {
                if let Some(gap) = self.sessions.liveness.beat() {
                    tracing::warn!(
                        "the manager or its wallet has stalled for {:.1} s; sessions are suspended until their sources report",
                        gap.as_secs_f64()
                    );
                }
                if monitor_at <= Instant::now() {
                    monitor_at = Instant::now() + LOOK_EVERY / 2;
                    self.sessions.monitor(view);
                }
            });
            let pause = match looked {
                Ok(()) if topics.is_heard(Topic::Wallet) => LOOK_FOR_PEERS,
                Ok(()) if topics.is_heard(Topic::Everything) => LOOK_FOR_GRANTS,
                _ => LOOK_EVERY,
            };
            if timeout(pause, topics.stirred.notified()).await.is_ok() {
                if !topics.is_heard(Topic::Wallet) {
                    sleep_until(rested_at).await;
                }
                rested_at = Instant::now() + LOOK_AT_MOST_EVERY;
            }
        }
    }

    async fn follow_uses(self) {
        let mut read = None;
        loop {
            let domain = self.domain.clone();
            // After a failure the next look goes on from the same record.
            if let Ok(Ok(head)) = spawn_blocking(move || tell_of_uses(&domain, read)).await {
                read = Some(head);
            }
            sleep(LOOK_FOR_USES).await;
        }
    }

    /// While the wallet cannot be read, no grant can be told that it has ended.
    async fn guard(self) {
        let mut was_stalled = false;
        loop {
            sleep(LOOK_EVERY).await;
            let is_stalled = self.sessions.liveness.is_stalled();
            if is_stalled && was_stalled {
                self.grants.cut_all();
            }
            was_stalled = is_stalled;
        }
    }

    /// A failure has been logged, and the next round tries again.
    fn every<F>(&self, period: Duration, chore: fn(Self) -> F) -> impl Future<Output = ()> + use<F>
    where
        F: Future<Output = Result<(), Refusal>>,
    {
        let own = self.clone();
        async move {
            let mut ticks = interval(period);
            ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
            loop {
                ticks.tick().await;
                let _ = chore(own.clone()).await;
            }
        }
    }
}

/// Tells the pages of the calls with audit records after `read`, and gives the last one's number.
fn tell_of_uses(domain: &Domain, read: Option<u64>) -> Result<u64, wallet::Error> {
    domain.wallet.read(|wallet| {
        // A page that begins to listen after this reads at least as far by itself.
        let (head, topics) = (wallet.audit_head()?.number, &domain.topics);
        match read {
            Some(read) if read == head || !topics.is_heard(Topic::Audit) => {}
            Some(read) => (wallet.calls_audited_after(read)?.iter())
                .for_each(|it| topics.touch(Topic::Uses(it))),
            None => topics.touch(Topic::Audit),
        }
        Ok(head)
    })
}
