//! Lets a source's request rest on one look at the wallet, made after the request came. No access is
//! decided in that way.

use std::time::{Duration, Instant};

/// A request that has waited for longer, as for a peer, looks again.
const LASTS: Duration = Duration::from_millis(10);

tokio::task_local! {
    static ARRIVAL: Instant;
}

/// `gathers` lets the requests that are ready come in first, so that one look serves them all.
pub async fn scope<T>(gathers: bool, work: impl Future<Output = T>) -> T {
    let arrival = Instant::now();
    if gathers {
        tokio::task::yield_now().await;
    }
    ARRIVAL.scope(arrival, work).await
}

/// The time by which a write must have returned to count for this request. Nothing outside one.
pub fn cutoff() -> Option<Instant> {
    let arrival = ARRIVAL.try_with(|it| *it).ok()?;
    Some(arrival.max(Instant::now().checked_sub(LASTS)?))
}
