//! Waiting for a lock or a slow database, without holding up a runtime's other tasks.

use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use tokio::{
    runtime::{Handle, RuntimeFlavor},
    task::block_in_place,
};

/// A shorter wait costs less than handing a worker's tasks to another thread.
pub(super) const BRIEF_WAIT: Duration = Duration::from_millis(5);
/// How long a silent database is waited for, when connecting or before a decision.
pub(super) const SHORT_WAIT: Duration = Duration::from_secs(10);

const MAX_ASKING: usize = 16;
/// No more reads than this queue behind a database that has been silent for `STALLED_AFTER`.
const MAX_QUEUED: usize = 64;
const STALLED_AFTER: Duration = Duration::from_millis(250);

/// Runs `wait`. If this thread is a worker of a runtime, another takes over its tasks first.
pub(super) fn blocking<T>(wait: impl FnOnce() -> T) -> T {
    match Handle::try_current().map(|it| it.runtime_flavor()) {
        Ok(RuntimeFlavor::MultiThread) => block_in_place(wait),
        _ => wait(),
    }
}

/// Bounds the reads that await the database's first answer. In a stall each would otherwise take
/// a thread and open a connection, until the runtime or the server had none left.
#[derive(Default)]
pub(super) struct Gate {
    crowd: Mutex<Crowd>,
    left: Condvar,
}

#[derive(Default)]
struct Crowd {
    asking: usize,
    queued: usize,
    /// Since when reads have been queued and none has had an answer.
    still_since: Option<Instant>,
}

/// A place inside the [`Gate`], until it is dropped.
pub(super) struct Place<'a>(&'a Gate);

impl Gate {
    /// Nothing if the database has stalled.
    pub fn enter(&self) -> Option<Place<'_>> {
        let mut crowd = self.crowd.lock();
        if crowd.asking < MAX_ASKING {
            crowd.asking += 1;
            return Some(Place(self));
        }
        let still = crowd.still_since.get_or_insert_with(Instant::now).elapsed();
        if crowd.queued >= MAX_QUEUED && still > STALLED_AFTER {
            return None;
        }
        crowd.queued += 1;
        drop(crowd);
        blocking(|| {
            let mut crowd = self.crowd.lock();
            (self.left).wait_while_for(&mut crowd, |it| it.asking >= MAX_ASKING, SHORT_WAIT);
            crowd.queued -= 1;
            (crowd.asking < MAX_ASKING).then(|| {
                crowd.asking += 1;
                Place(self)
            })
        })
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut crowd = self.0.crowd.lock();
        crowd.asking -= 1;
        crowd.still_since = None;
        self.0.left.notify_one();
    }
}

/// Since when this process's present write has been under way.
#[derive(Default)]
pub(super) struct Stopwatch(Mutex<Option<Instant>>);

/// The [`Stopwatch`] runs until this is dropped.
pub(super) struct Running<'a>(&'a Stopwatch);

impl Stopwatch {
    pub fn start(&self) -> Running<'_> {
        *self.0.lock() = Some(Instant::now());
        Running(self)
    }

    pub fn elapsed(&self) -> Duration {
        self.0.lock().map(|it| it.elapsed()).unwrap_or_default()
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        *self.0.0.lock() = None;
    }
}
