//! The grant of one request. A backend has no other way to make a body, so no byte of a resource
//! moves without one, and a transfer ends when its right does.

use std::{io, pin::Pin, sync::Arc, task::Poll, time::Duration};

use axum::body::Body;
use bytes::Bytes;
use futures_util::{Stream, StreamExt, stream};
use tokio::task::JoinHandle;

use super::refusal::Refusal;
use crate::{
    api::decision::{Access, DecisionPoint},
    model::EntityId,
};

/// A body of at most this many bytes is handled in one piece.
pub(super) const SMALL: usize = 64 << 10;

/// How long small work runs unwatched. Most is over sooner, and costs the decision point nothing.
const GRACE: Duration = Duration::from_millis(50);

/// A permitted access, which can be watched for its end.
#[derive(Clone)]
pub(super) struct Grant {
    decisions: Arc<dyn DecisionPoint>,
    access: Access,
}

/// A body that a [`Grant`] has made.
pub(super) struct Granted(Body);

impl From<Granted> for Body {
    fn from(granted: Granted) -> Self {
        granted.0
    }
}

impl Grant {
    pub fn new(decisions: Arc<dyn DecisionPoint>, access: Access) -> Self {
        Self { decisions, access }
    }

    pub fn subject(&self) -> EntityId {
        self.access.subject
    }

    /// Does `work`, unless the right ends first.
    pub async fn during<T>(
        &self,
        work: impl Future<Output = Result<T, Refusal>>,
    ) -> Result<T, Refusal> {
        tokio::select! {
            biased;
            () = self.clone().ended(GRACE) => Err(Refusal::Denied),
            result = work => result,
        }
    }

    /// A body that is already in memory, and goes out in one piece.
    pub fn whole(&self, content: impl Into<Bytes>) -> Granted {
        Granted(content.into().into())
    }

    /// A body that fails when the right ends. The connection is then dropped, so the client cannot
    /// take a part for the whole.
    pub fn limit(
        &self,
        content: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
        length: Option<u64>,
    ) -> Granted {
        let small = length.is_some_and(|it| it <= SMALL as u64);
        let grace = if small { GRACE } else { Duration::ZERO };
        // A task, because a body is not polled while its client is slow to read.
        let mut watcher = Watcher(tokio::spawn(self.clone().ended(grace)));
        let mut content = Some(Box::pin(content));
        Granted(Body::from_stream(stream::poll_fn(move |context| {
            let Some(open) = &mut content else {
                return Poll::Ready(None);
            };
            if watcher.has_ended(context) {
                content = None;
                return Poll::Ready(Some(Err(io::Error::other("the right has ended"))));
            }
            open.poll_next_unpin(context)
        })))
    }

    async fn ended(self, grace: Duration) {
        if !grace.is_zero() {
            tokio::time::sleep(grace).await;
        }
        self.decisions.ended(self.access).await;
    }
}

struct Watcher(JoinHandle<()>);

impl Watcher {
    fn has_ended(&mut self, context: &mut std::task::Context<'_>) -> bool {
        // Polling a handle can say "not yet" only to make a busy task yield.
        self.0.is_finished() || Pin::new(&mut self.0).poll(context).is_ready()
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        self.0.abort();
    }
}
