//! The grant of one request. The gateway answers a permitted request only with a [`Granted`] body,
//! and gets at an upgraded connection only through [`Grant::upgrade`]. So no byte of a resource
//! moves without a grant, and whatever is open ends when its right does.

use std::{
    collections::{HashMap, VecDeque},
    io,
    pin::Pin,
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::SeqCst},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use axum::{
    body::{Body, HttpBody},
    response::Response,
};
use bytes::Bytes;
use hyper::{
    body::{Frame, SizeHint},
    upgrade::{OnUpgrade, Upgraded},
};
use hyper_util::rt::TokioIo;
use jiff::Timestamp;
use parking_lot::Mutex;
use tokio::{
    runtime::Handle,
    task::AbortHandle,
    time::{sleep, timeout},
};
use tokio_util::task::TaskTracker;

use super::{refusal::Refusal, settings::Settings};
use crate::{
    api::{
        decision::{Access, Cause, DecisionPoint, Permit, Usage},
        portal::{Portal, Presented},
        tunnel,
    },
    model::EntityId,
    transport::{Live, Stop, socket::Peer},
};

/// A body of at most this many bytes is handled in one piece.
pub(super) const SMALL: usize = 64 << 10;

/// How long small work runs unwatched. Most is over sooner, and costs the decision point nothing.
const GRACE: Duration = Duration::from_millis(25);
/// Of how many cuts the cause is known without the decision point.
const REMEMBERED: usize = 16_384;
/// How long a gateway that stops waits for its last audit records.
const LAST_RECORDS: Duration = Duration::from_secs(3);

/// What the grants of one gateway share.
pub(super) struct Grants {
    pub decisions: Arc<dyn DecisionPoint>,
    portal: Option<Arc<dyn Portal>>,
    stop: Stop,
    settings: Live<Settings>,
    /// How many WebSockets and tunnels each key has open.
    connections: Mutex<HashMap<EntityId, usize>>,
    cuts: Mutex<VecDeque<(String, Cause)>>,
    tasks: TaskTracker,
}

/// A permitted request, and what it came by.
pub(super) struct Permitted {
    pub access: Access,
    pub permit: Permit,
    pub peer: Peer,
    pub cookie: Option<Presented>,
    /// Present if the request asks for an upgrade.
    pub upgrade: Option<OnUpgrade>,
    /// Counts the bytes from the requester.
    pub received: Arc<AtomicU64>,
}

/// When the last copy is dropped, the audit log gets what became of it.
#[derive(Clone)]
pub(super) struct Grant(Arc<Held>);

/// A body that a [`Grant`] has made. It fails when the right ends, and the connection is then reset,
/// so the client cannot take a part for the whole.
pub(super) struct Granted {
    body: Body,
    grant: Grant,
    is_answer: bool,
}

struct Held {
    grants: Arc<Grants>,
    request: Permitted,
    upgrade: Mutex<Option<OnUpgrade>>,
    is_counted: bool,
    started: Timestamp,
    status: OnceLock<u16>,
    sent: AtomicU64,
    /// Whether the answer's body is on its way.
    is_sending: AtomicBool,
    watcher: OnceLock<AbortHandle>,
    cause: OnceLock<Cause>,
    cut: Stop,
}

impl Grants {
    pub fn new(
        settings: &Live<Settings>,
        decisions: Arc<dyn DecisionPoint>,
        portal: Option<Arc<dyn Portal>>,
        stop: Stop,
    ) -> Self {
        Self {
            settings: settings.clone(),
            connections: Mutex::default(),
            cuts: Mutex::default(),
            tasks: TaskTracker::new(),
            decisions,
            portal,
            stop,
        }
    }

    pub fn open(self: &Arc<Self>, mut request: Permitted) -> Grant {
        let upgrade = request.upgrade.take();
        if upgrade.is_some() {
            *(self.connections.lock().entry(request.access.subject)).or_default() += 1;
        }
        Grant(Arc::new(Held {
            grants: self.clone(),
            is_counted: upgrade.is_some(),
            upgrade: Mutex::new(upgrade),
            started: Timestamp::now(),
            status: OnceLock::new(),
            sent: 0.into(),
            is_sending: false.into(),
            watcher: OnceLock::new(),
            cause: OnceLock::new(),
            cut: Stop::new(),
            request,
        }))
    }

    /// Behind a load balancer, it may be another gateway that has cut it.
    pub async fn cause_of(&self, id: &str) -> Option<Cause> {
        let own = self
            .cuts
            .lock()
            .iter()
            .rfind(|it| it.0 == id)
            .map(|it| it.1);
        match own {
            None => self.decisions.cause_of(id).await,
            own => own,
        }
    }

    /// For a permit that has come to no grant.
    pub fn record_unserved(&self, access: &Access, permit: &Permit, status: Option<u16>) {
        let usage = Usage {
            started: Timestamp::now(),
            sent: 0,
            received: 0,
            cause: None,
            status,
        };
        self.record(access, permit, usage);
    }

    fn record(&self, access: &Access, permit: &Permit, usage: Usage) {
        if let Some(write) = self.decisions.record(access, permit, usage) {
            self.spawn(write);
        }
    }

    /// Runs work that a gateway which stops waits for.
    pub fn spawn(&self, work: impl Future<Output = ()> + Send + 'static) {
        if let Ok(runtime) = Handle::try_current() {
            self.tasks.spawn_on(work, &runtime);
        }
    }

    /// Waits for the connections to close, and for their records.
    pub async fn finish(&self) {
        self.tasks.close();
        let _ = timeout(LAST_RECORDS, self.tasks.wait()).await;
    }
}

impl Grant {
    pub fn subject(&self) -> EntityId {
        self.0.request.access.subject
    }

    pub fn permit(&self) -> &Permit {
        &self.0.request.permit
    }

    /// The answer that `work` comes to, unless the right ends first.
    pub async fn answer(
        &self,
        work: impl Future<Output = Result<Response, Refusal>>,
    ) -> Result<Response<Granted>, Refusal> {
        let ended = async {
            sleep(GRACE).await;
            self.watch(Duration::ZERO);
            self.ended().await
        };
        let answer = tokio::select! {
            biased;
            cause = ended => Err(Refusal::Ended(cause)),
            answer = async { self.check_room().map(|()| work)?.await } => answer,
        };
        let status = answer
            .as_ref()
            .map_or_else(Refusal::status, Response::status);
        self.0.status.get_or_init(|| status.as_u16());
        let mut answer = answer?.map(|body| self.gate(body, true));
        if let Some(id) = self.0.id().and_then(|it| it.try_into().ok()) {
            answer.headers_mut().insert(tunnel::GRANT, id);
        }
        Ok(answer)
    }

    /// A request's body, on its way to an application that may answer before it has read it all.
    pub fn pass_on(&self, body: Body) -> Body {
        Body::new(self.gate(body, false))
    }

    /// Once the answer has been sent, runs `carry` on the requester's connection. It must let go of
    /// both sides when [`Grant::ended`] resolves.
    pub fn upgrade<F: Future<Output = ()> + Send + 'static>(
        &self,
        carry: impl FnOnce(Self, TokioIo<Upgraded>) -> F + Send + 'static,
    ) -> Result<(), Refusal> {
        let upgrade = self.0.upgrade.lock().take().ok_or(Refusal::NoUpgrade)?;
        let grant = self.clone();
        self.watch(Duration::ZERO);
        self.0.grants.tasks.spawn(async move {
            let upgraded = tokio::select! {
                biased;
                upgraded = upgrade => upgraded.ok(),
                // The answer itself may be stuck behind earlier ones that the client does not read.
                _ = grant.ended() => None,
            };
            match upgraded {
                Some(client) => carry(grant, TokioIo::new(client)).await,
                None => grant.reset(),
            }
        });
        Ok(())
    }

    /// Resolves once the right has ended, or the grant has been cut.
    pub async fn ended(&self) -> Cause {
        self.0.cut.cancelled().await;
        self.0.cause.get().copied().unwrap_or(Cause::Ended)
    }

    /// As [`Grant::ended`], for a connection, which also ends when it is idle or the gateway stops.
    pub async fn closed(&self) -> Cause {
        const LOOKS: u32 = 8;
        let (held, stop) = (&self.0, self.0.grants.stop.child_token());
        let idle = async {
            let (mut seen, mut quiet) = (0, 0);
            while quiet < LOOKS {
                let gap = *held.grants.settings.get().idle_timeout / LOOKS;
                sleep(gap).await;
                let moved = held.sent.load(SeqCst) + held.request.received.load(SeqCst);
                (seen, quiet) = (moved, if moved == seen { quiet + 1 } else { 0 });
            }
        };
        tokio::select! {
            cause = self.ended() => cause,
            () = idle => self.cut(Cause::Idle),
            () = stop.cancelled() => self.cut(Cause::Stopping),
        }
    }

    /// Ends it, and gives the cause, which is an earlier one if it had ended.
    pub fn cut(&self, cause: Cause) -> Cause {
        let held = &self.0;
        if held.cause.set(cause).is_ok() {
            let mut cuts = held.grants.cuts.lock();
            if cuts.len() >= REMEMBERED {
                cuts.pop_front();
            }
            cuts.extend(held.id().map(|id| (id.to_owned(), cause)));
        }
        held.cut.cancel();
        // A body is not polled while its client is slow to read.
        if held.is_sending.load(SeqCst) {
            self.reset();
        }
        held.cause.get().copied().unwrap_or(cause)
    }

    pub fn reset(&self) {
        self.0.request.peer.reset();
    }

    pub fn count_sent(&self, bytes: usize) {
        self.0.sent.fetch_add(bytes as u64, SeqCst);
    }

    pub fn count_received(&self, bytes: usize) {
        self.0.request.received.fetch_add(bytes as u64, SeqCst);
    }

    fn check_room(&self) -> Result<(), Refusal> {
        let grants = &self.0.grants;
        let open = || grants.connections.lock().get(&self.subject()).copied();
        let limit = grants.settings.get().max_connections;
        match self.0.is_counted && open() > Some(limit) {
            true => Err(Refusal::TooMany(limit)),
            false => Ok(()),
        }
    }

    fn gate(&self, body: Body, is_answer: bool) -> Granted {
        let length = body.size_hint().exact();
        if is_answer && length != Some(0) {
            self.0.is_sending.store(true, SeqCst);
        }
        if length.is_none_or(|it| it > SMALL as u64) {
            self.watch(Duration::ZERO);
        }
        let grant = self.clone();
        Granted {
            body,
            grant,
            is_answer,
        }
    }

    /// From `after` on, the end of the right or of the sign-in cuts it.
    fn watch(&self, after: Duration) {
        self.0.watcher.get_or_init(|| {
            let (held, grants) = (Arc::downgrade(&self.0), self.0.grants.clone());
            let request = &self.0.request;
            let (access, permit) = (request.access.clone(), request.permit.clone());
            let signed_in = grants.portal.clone().zip(request.cookie.clone());
            let watcher = tokio::spawn(async move {
                if !after.is_zero() {
                    sleep(after).await;
                }
                let signed_out = async {
                    let (portal, cookie) = signed_in?;
                    portal.signed_out(cookie).await;
                    Some(Cause::SignedOut)
                };
                let cause = tokio::select! {
                    cause = grants.decisions.ended(access, permit) => cause,
                    Some(cause) = signed_out => cause,
                };
                held.upgrade().map(|it| Self(it).cut(cause))
            });
            watcher.abort_handle()
        });
    }
}

impl Held {
    fn id(&self) -> Option<&str> {
        Some(&self.request.access.via.as_ref()?.grant)
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.watcher.get().inspect(|it| it.abort());
        let (grants, Permitted { access, permit, .. }) = (&self.grants, &self.request);
        if self.is_counted {
            let mut connections = grants.connections.lock();
            match connections.get_mut(&access.subject) {
                Some(count) if *count > 1 => *count -= 1,
                _ => drop(connections.remove(&access.subject)),
            }
        }
        let usage = Usage {
            started: self.started,
            status: self.status.get().copied(),
            sent: self.sent.load(SeqCst),
            received: self.request.received.load(SeqCst),
            cause: self.cause.get().copied(),
        };
        grants.record(access, permit, usage);
    }
}

impl HttpBody for Granted {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, axum::Error>>> {
        if let Some(cause) = self.grant.0.cause.get() {
            // This error closes the connection, perhaps before the one who cut it has asked for a reset.
            if self.is_answer {
                self.grant.reset();
            }
            return Poll::Ready(Some(Err(axum::Error::new(io::Error::other(*cause)))));
        }
        let polled = Pin::new(&mut self.body).poll_frame(context);
        if polled.is_pending() {
            self.grant.watch(GRACE);
        }
        let frame = ready!(polled);
        match &frame {
            Some(Ok(it)) if self.is_answer => {
                self.grant.count_sent(it.data_ref().map_or(0, Bytes::len))
            }
            Some(Err(_)) if self.is_answer => drop(self.grant.cut(Cause::Dropped)),
            _ => {}
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Granted {
    fn drop(&mut self) {
        if self.is_answer {
            self.grant.0.is_sending.store(false, SeqCst);
        }
    }
}
