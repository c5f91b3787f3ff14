//! The manager's time, which keeps running forward when the system's clock is set back.

use std::{sync::Arc, time::Instant};

use jiff::Timestamp;
use parking_lot::Mutex;

/// Otherwise a step back would stretch every lease, and revive what has expired.
#[derive(Clone)]
pub struct Clock(Arc<Mutex<Anchor>>);

/// The latest time that has been seen, and when. A clock without the latter stands still.
struct Anchor(Timestamp, Option<Instant>);

impl Clock {
    pub fn new() -> Self {
        Self(Arc::new(Mutex::new(Anchor(
            Timestamp::now(),
            Some(Instant::now()),
        ))))
    }

    pub fn stopped_at(time: Timestamp) -> Self {
        Self(Arc::new(Mutex::new(Anchor(time, None))))
    }

    pub fn advance_to(&self, time: Timestamp) {
        let mut anchor = self.0.lock();
        anchor.0 = anchor.0.max(time);
    }

    pub fn now(&self) -> Timestamp {
        let mut anchor = self.0.lock();
        // A new anchor takes the later instant, so a pause between the readings is never added twice.
        anchor.read(Timestamp::now(), Instant::now())
    }
}

impl Anchor {
    fn read(&mut self, wall: Timestamp, instant: Instant) -> Timestamp {
        let Some(since) = self.1 else {
            return self.0;
        };
        let steady = self
            .0
            .checked_add(instant.saturating_duration_since(since))
            .unwrap_or(Timestamp::MAX);
        if wall > steady {
            *self = Self(wall, Some(instant));
        }
        wall.max(steady)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn it_follows_a_step_forward_and_runs_on_through_a_step_back() {
        let (start, instant) = (Timestamp::constant(1_800_000_000, 0), Instant::now());
        let mut clock = Anchor(start, Some(instant));
        let mut read = |wall: i64, elapsed| {
            let wall = Timestamp::from_second(start.as_second() + wall).unwrap();
            clock
                .read(wall, instant + Duration::from_secs(elapsed))
                .as_second()
                - start.as_second()
        };
        assert_eq!(
            [read(1, 1), read(100, 2), read(-3600, 3), read(-3590, 13)],
            [1, 100, 101, 111]
        );
    }
}
