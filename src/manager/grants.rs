//! The one registry of what outlasts a request: downloads, WebSockets, tunnels, live pages and
//! subscriptions.
//!
//! A grant knows what its answer rests on. It is judged once it is registered, and again only when
//! one of those things changes or one of its times comes.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use foldhash::HashMap;
use futures_util::future::BoxFuture;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::{
    sync::{Notify, watch},
    task::JoinSet,
    time::{Instant, sleep, timeout, timeout_at},
};

use super::{
    authorizer::{Authorizer, Cut},
    domain::{Basis, Domain},
    error::Refusal,
};
use crate::api::decision::{
    Access, Cause, Decision, DecisionPoint, Permit, Unavailable, Usage, Via,
};

/// However fast its grounds change, a transfer is judged no more often than the first, and a page
/// than the second. The third is the life of an answer that is good for no time at all.
const TRANSFER_PAUSE: Duration = Duration::from_millis(10);
const PAGE_PAUSE: Duration = Duration::from_millis(100);
const LEAST_LIFE: Duration = Duration::from_millis(250);

pub struct Grants {
    pub open: AtomicU64,
    /// How often any has been judged.
    pub judged: Arc<AtomicU64>,
    domain: Arc<Domain>,
    authorizer: Arc<Authorizer>,
    cut: Notify,
    /// By the ids of their requests.
    connections: Mutex<HashMap<String, Arc<Open>>>,
}

/// A transfer or a connection that is being watched.
pub struct Open {
    pub who: String,
    pub path: Option<String>,
    pub via: Via,
    pub since: Timestamp,
    cut: watch::Sender<Option<Cause>>,
}

/// Keeps one among the open connections until it is dropped.
struct Entry<'a> {
    grants: &'a Grants,
    id: String,
    cut: watch::Receiver<Option<Cause>>,
}

struct Registered<'a>(&'a AtomicU64);

impl Grants {
    pub fn new(domain: &Arc<Domain>, authorizer: &Arc<Authorizer>) -> Self {
        Self {
            open: 0.into(),
            judged: Arc::default(),
            domain: domain.clone(),
            authorizer: authorizer.clone(),
            cut: Notify::new(),
            connections: Mutex::default(),
        }
    }

    /// Ends every transfer without a judgement, for when the wallet cannot be read.
    pub fn cut_all(&self) {
        self.cut.notify_waiters();
    }

    pub fn connections(&self) -> HashMap<String, Arc<Open>> {
        self.connections.lock().clone()
    }

    /// Ends one whose right still holds, and says whether it was open.
    pub async fn cut_one(&self, id: &str, cause: Cause) -> bool {
        let Some(open) = self.connections.lock().get(id).cloned() else {
            return false;
        };
        open.cut.send_replace(Some(cause));
        open.cut.closed().await;
        true
    }

    fn enter(&self, access: &Access, permit: &Permit) -> Option<Entry<'_>> {
        let via = access.via.clone()?;
        let ((sender, cut), id) = (watch::channel(None), via.grant.clone());
        let open = Open {
            who: permit.who().to_owned(),
            path: access.path.clone(),
            since: self.domain.clock.now(),
            cut: sender,
            via,
        };
        self.connections.lock().insert(id.clone(), Arc::new(open));
        Some(Entry {
            grants: self,
            id,
            cut,
        })
    }

    /// Resolves once `stands` no longer holds, or cannot be told to.
    pub async fn lapse(&self, stands: impl Fn(&Basis) -> Result<bool, Refusal>) {
        loop {
            let basis = self.domain.topics.listen();
            if !stands(&basis).unwrap_or(false) {
                return;
            }
            changed(&self.domain, &basis, TRANSFER_PAUSE).await;
        }
    }

    /// A live page: looks until there is news, or `longest` has passed.
    pub async fn hold<T, F: Future<Output = Result<T, Refusal>>>(
        &self,
        longest: Duration,
        look: impl Fn(Arc<Basis>) -> F,
        is_news: impl Fn(&T) -> bool,
    ) -> Result<T, Refusal> {
        let (_open, end) = (Registered::new(&self.open), Instant::now() + longest);
        loop {
            let basis = Arc::new(self.domain.topics.listen());
            self.judged.fetch_add(1, Relaxed);
            let seen = look(basis.clone()).await?;
            let changed = changed(&self.domain, &basis, PAGE_PAUSE);
            if is_news(&seen) || timeout_at(end, changed).await.is_err() {
                return Ok(seen);
            }
        }
    }
}

impl DecisionPoint for Grants {
    fn refresh(&self) {
        self.domain.refresh_resources();
    }

    fn decide(&self, access: Access) -> BoxFuture<'_, Result<Decision, Unavailable>> {
        Box::pin(async move { Ok(self.authorizer.decide(&access).await?) })
    }

    fn ended(&self, access: Access, mut permit: Permit) -> BoxFuture<'_, Cause> {
        let (domain, authorizer) = (self.domain.clone(), self.authorizer.clone());
        let (judged, mut entry) = (self.judged.clone(), self.enter(&access, &permit));
        let lasts = async move {
            loop {
                let basis = domain.topics.listen();
                judged.fetch_add(1, Relaxed);
                permit = match authorizer.review(&access, &permit, &basis).await {
                    Ok(Ok(permit)) => permit,
                    Ok(Err(cause)) => return cause,
                    Err(_) => return Cause::Undecided,
                };
                changed(&domain, &basis, TRANSFER_PAUSE).await;
            }
        };
        Box::pin(async move {
            let (_open, cut) = (Registered::new(&self.open), self.cut.notified());
            // A task of its own, so that it can be cut while it waits for the database.
            let mut judging = JoinSet::new();
            judging.spawn(lasts);
            let ordered = async {
                let cause = entry.as_mut()?.cut.wait_for(Option::is_some).await;
                *cause.ok()?
            };
            tokio::select! {
                () = cut => Cause::Undecided,
                Some(cause) = ordered => cause,
                cause = judging.join_next() => cause.and_then(Result::ok).unwrap_or(Cause::Undecided),
            }
        })
    }

    fn record(
        &self,
        access: &Access,
        permit: &Permit,
        usage: Usage,
    ) -> Option<BoxFuture<'static, ()>> {
        self.authorizer.recorder.write_usage(access, permit, usage)
    }

    fn cause_of<'a>(&'a self, grant: &'a str) -> BoxFuture<'a, Option<Cause>> {
        Box::pin(Cut::cause_of(&self.domain.wallet, grant))
    }
}

impl<'a> Registered<'a> {
    fn new(count: &'a AtomicU64) -> Self {
        count.fetch_add(1, Relaxed);
        Self(count)
    }
}

impl Drop for Registered<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}

impl Drop for Entry<'_> {
    fn drop(&mut self) {
        self.grants.connections.lock().remove(&self.id);
    }
}

/// Resolves once an answer with this basis may have turned.
async fn changed(domain: &Domain, basis: &Basis, pause: Duration) {
    sleep(pause).await;
    let Some(end) = basis.end() else {
        return basis.touched().await;
    };
    let left = Duration::try_from(end.duration_since(domain.clock.now())).unwrap_or(LEAST_LIFE);
    let _ = timeout(left, basis.touched()).await;
}
