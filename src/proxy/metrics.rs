//! The proxy's HTTP routes: health, readiness and Prometheus metrics.

use axum::{Router, extract::State, http::StatusCode, routing::get};
use tokio::sync::{mpsc, oneshot};

use super::engine::Counts;
use crate::api::metrics::{Metric, exposition};

/// How the server is doing.
pub(super) struct Status {
    pub counts: Counts,
    pub connections: usize,
    pub managers_down: bool,
    /// It is neither overloaded nor stopping.
    pub ready: bool,
}

/// The server's own loop answers, so that a stuck one does not pass for healthy.
pub(super) type Asker = mpsc::Sender<oneshot::Sender<Status>>;

pub(super) fn router(asker: Asker) -> Router {
    let healthy = async |asker| status(asker).await.map(|_| "ok\n");
    let ready = async |asker| {
        let ready = status(asker).await?.ready.then_some("ready\n");
        ready.ok_or(StatusCode::SERVICE_UNAVAILABLE)
    };
    let metrics = async |asker| status(asker).await.map(|it| it.exposition());
    Router::new()
        .route("/healthz", get(healthy))
        .route("/readyz", get(ready))
        .route("/metrics", get(metrics))
        .with_state(asker)
}

async fn status(State(asker): State<Asker>) -> Result<Status, StatusCode> {
    let (sender, answer) = oneshot::channel();
    let _ = asker.send(sender).await;
    answer.await.map_err(|_| StatusCode::SERVICE_UNAVAILABLE)
}

impl Status {
    fn exposition(&self) -> String {
        let counts = &self.counts;
        let metrics = [
            ("messages_total", counts.received, "SIP messages received."),
            (
                "malformed_total",
                counts.malformed,
                "Messages that were malformed.",
            ),
            ("shed_total", counts.shed, "Requests refused for a limit."),
            (
                "transactions",
                counts.transactions as u64,
                "Transactions remembered.",
            ),
            (
                "registrations",
                counts.registrations as u64,
                "Registered phones.",
            ),
            (
                "dialogs",
                counts.dialogs as u64,
                "Calls and dialogs that the agent remembers.",
            ),
            (
                "rooms",
                counts.rooms as u64,
                "Answered calls that are reported to the manager.",
            ),
            (
                "unacknowledged_ends",
                counts.unacknowledged_ends as u64,
                "Ended calls of which no manager knows yet.",
            ),
            (
                "connections",
                self.connections as u64,
                "Open TCP and TLS connections.",
            ),
            (
                "managers_down",
                self.managers_down.into(),
                "1 if no manager answers.",
            ),
        ];
        exposition(
            "proxy",
            &metrics.map(|(name, value, help)| Metric(name, value, help)),
        )
    }
}
