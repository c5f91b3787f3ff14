//! Bounds what strangers can have written, by making them wait in turn. No one is refused and no code
//! is dropped, since behind a front end or a NAT a visitor looks just like the one who floods.

use std::{
    hash::{BuildHasher, RandomState},
    net::IpAddr,
    time::Duration,
};

use tokio::{
    sync::{Mutex, Semaphore, SemaphorePermit},
    time::{Instant, sleep_until},
};

use crate::transport::http::source;

/// Sources share these lines by chance, and each has a few places. So a flood from one source holds
/// those few in the common queue, and in the wallet's.
const LINES: usize = 64;
const PLACES: usize = 4;

pub struct Pace {
    burst: u32,
    interval: Duration,
    lines: [Semaphore; LINES],
    hasher: RandomState,
    /// When all that have passed would have, at one in each interval.
    caught_up: Mutex<Instant>,
}

impl Pace {
    /// So many at once, and then one in each interval.
    pub fn new(burst: u32, interval: Duration) -> Self {
        Self {
            burst,
            interval,
            lines: std::array::from_fn(|_| Semaphore::new(PLACES)),
            hasher: RandomState::new(),
            caught_up: Mutex::new(Instant::now()),
        }
    }

    /// Waits for a turn, which lasts until it is dropped.
    pub async fn turn(&self, from: IpAddr) -> Option<SemaphorePermit<'_>> {
        let line = self.hasher.hash_one(source(from.to_canonical())) as usize % LINES;
        let place = self.lines[line].acquire().await.ok();
        // It moves only after the wait, so one who gives up has cost the others nothing.
        let mut caught_up = self.caught_up.lock().await;
        let due = caught_up.checked_sub(self.interval * self.burst);
        if let Some(due) = due.filter(|it| Instant::now() < *it) {
            sleep_until(due).await;
        }
        *caught_up = Instant::now().max(*caught_up) + self.interval;
        place
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;

    #[tokio::test]
    async fn a_flood_is_slowed_and_another_source_passes_it() {
        let (interval, start) = (Duration::from_millis(20), Instant::now());
        let pace = Arc::new(Pace::new(100, interval));
        let flooder = IpAddr::from([192, 0, 2, 1]);
        for _ in 0..106 {
            drop(pace.turn(flooder).await);
        }
        assert!(start.elapsed() >= interval * 5);
        let flood = std::iter::repeat_n(pace.clone(), 10_000);
        let flood = flood.map(|it| tokio::spawn(async move { drop(it.turn(flooder).await) }));
        let flood = Vec::from_iter(flood);
        tokio::time::sleep(interval).await;
        let line = |it: &IpAddr| pace.hasher.hash_one(it) as usize % LINES;
        let mut others = (0..=255).map(|it| IpAddr::from([198, 51, 100, it]));
        let other = others.find(|it| line(it) != line(&flooder)).unwrap();
        drop(pace.turn(other).await);
        assert!(flood.iter().filter(|it| it.is_finished()).count() < 1_000);
    }
}
