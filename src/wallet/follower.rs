//! The thread that has a mirror read a large import ahead, whether or not anyone uses the mirror.

use std::{
    sync::Weak,
    thread,
    time::{Duration, Instant},
};

use super::{
    Transaction, Wallet,
    changes::Position,
    error::{Error, Result},
    preload::Backlog,
    sql::Mode,
};

const LOOK_EVERY: Duration = Duration::from_millis(100);
/// A mirror with more batches than this to read asks the import to wait before it publishes.
const MAX_BACKLOG: i64 = 8;
/// An import waits two seconds for the next such request.
const ASK_EVERY: Duration = Duration::from_millis(500);

/// What the thread needs of a mirror.
pub(super) trait Preloading: Send + Sync + 'static {
    fn wallet(&self) -> &Wallet;

    /// Takes one short step.
    fn preload(&self) -> Result<Backlog>;
}

/// The thread ends with the mirror.
pub(super) fn start(mirror: Weak<impl Preloading>) -> Result<()> {
    let follow = move || {
        let mut follower = Follower::default();
        loop {
            thread::sleep(LOOK_EVERY);
            let Some(mirror) = mirror.upgrade() else {
                return;
            };
            // The mirror's users meet the same failure, and report it.
            while follower.step(&*mirror).unwrap_or(false) {}
        }
    };
    let spawned = thread::Builder::new().name("mirror".into()).spawn(follow);
    spawned.map(drop).map_err(Error::setup)
}

#[derive(Default)]
struct Follower {
    /// A head of the change log at which no import was under way. One that begins moves the head.
    idle_at: Option<Position>,
    is_following: bool,
    /// Since when the mirror has had batches to read, or since it last asked for time.
    behind_since: Option<Instant>,
}

impl Follower {
    /// Says whether there is more to do at once.
    fn step(&mut self, mirror: &impl Preloading) -> Result<bool> {
        let wallet = mirror.wallet();
        if !self.is_following {
            let head = Some(wallet.head(Mode::Glance)?);
            if head == self.idle_at || wallet.read(|it| it.staging())?.batches().is_none() {
                self.idle_at = head;
                return Ok(false);
            }
            self.is_following = true;
        }
        match mirror.preload()? {
            Backlog::NoImport => *self = Self::default(),
            Backlog::Batches(0) => self.behind_since = None,
            Backlog::Batches(backlog) => return self.ask_for_time(wallet, backlog).map(|()| true),
            Backlog::Leftovers => return Ok(true),
        }
        Ok(false)
    }

    fn ask_for_time(&mut self, wallet: &Wallet, backlog: i64) -> Result<()> {
        let is_due = self.behind_since.get_or_insert_with(Instant::now).elapsed() > ASK_EVERY;
        if is_due && backlog > MAX_BACKLOG {
            wallet.write(Transaction::delay_import)?;
            self.behind_since = Some(Instant::now());
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use jiff::Timestamp;

    use super::*;

    struct Behind(Wallet, i64);

    impl Preloading for Behind {
        fn wallet(&self) -> &Wallet {
            &self.0
        }

        fn preload(&self) -> Result<Backlog> {
            Ok(Backlog::Batches(self.1))
        }
    }

    #[test]
    fn only_a_mirror_that_stays_far_behind_asks_for_time() {
        for (backlog, delays) in [(MAX_BACKLOG, 0), (MAX_BACKLOG + 1, 1)] {
            let mirror = Behind(Wallet::in_memory().unwrap(), backlog);
            let mut follower = Follower::default();
            assert!(!follower.step(&mirror).unwrap());
            (mirror.0.write(|it| it.claim_staging(Timestamp::now()))).unwrap();
            assert!(follower.step(&mirror).unwrap());
            thread::sleep(ASK_EVERY);
            assert!(follower.step(&mirror).unwrap());
            assert_eq!(mirror.0.read(|it| it.staging()).unwrap().delays, delays);
        }
    }
}
