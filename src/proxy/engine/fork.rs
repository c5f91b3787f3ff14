//! Sends a request on to each of its targets (RFC 3261 section 16.6).

use std::{
    hash::{BuildHasher, RandomState},
    time::{Duration, Instant},
};

use bytes::Bytes;
use smallvec::SmallVec;

use super::{
    Engine, Output, Ticket,
    load::Share,
    response::Outcome,
    routing::{Kind, Phone, Verdict, return_route},
    token::{Scope, Stock, Token, tags},
    way::{Destination, Reach},
};
use crate::{
    model::{Announcement, Side},
    proxy::agent::{Probe, rewritten_body},
    sip::{
        Edit, Essentials, Hop, Message, NameAddr, Packet, Uri,
        digest::{header_names, names_realm},
        transaction::{ClientId, ServerId, T1, by_size},
    },
};

/// Timer C: how long a branch may ring without a word.
pub(super) const RING: Duration = Duration::from_secs(185);
/// How often one request may pass through us, which bounds the fan-out of forks (RFC 5393).
const MAX_SPIRALS: usize = 4;
const MAX_LOOKUPS: usize = 4096;
/// How long a flow that may be only a tool's has to answer: a request and its first copy.
const UNPROVEN: Duration = T1.saturating_mul(3);

#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum JobId {
    Server(ServerId),
    /// An ACK, or a request of our own.
    Other(u64),
}

pub(super) enum Origin {
    Peer(Hop),
    /// We speak for one end of a dialog to the other. A probe's result goes to the agent.
    Own {
        probe: Option<Probe>,
    },
}

/// A request until each of its targets has given a final response: RFC 3261's response context.
pub(super) struct Job {
    pub request: Message,
    pub origin: Origin,
    pub kind: Kind,
    pub forks: SmallVec<[Fork; 1]>,
    /// What the agent adds to the body.
    pub announcement: Option<Box<Announcement>>,
    /// No new branch is to be started.
    pub cancelled: bool,
    /// A 2xx has come.
    pub answered: bool,
    spent_routes: usize,
    max_forwards: u32,
    loop_mark: u32,
    _share: Share,
}

pub(super) struct Fork {
    pub destination: Destination,
    /// The branch that is under way, and when to give it up.
    pub client: Option<(ClientId, Instant)>,
    pub outcome: Option<Outcome>,
}

/// What the responses of one client transaction need, also once their job is done.
#[derive(Clone)]
pub(super) struct Branch {
    pub job: JobId,
    pub fork: usize,
    pub to: Hop,
    pub phone: Option<Phone>,
    pub stock: Stock,
    pub sender: Side,
    pub role: Role,
}

#[derive(Clone)]
pub(super) enum Role {
    /// `below` counts the Record-Route entries that were there before ours.
    Opening {
        from: Hop,
        below: usize,
        secure: bool,
    },
    InDialog {
        pinned: bool,
        adjacent: bool,
        opener: u64,
    },
    Other,
}

impl Job {
    pub fn new(request: Message, origin: Origin, verdict: Verdict, share: Share) -> Box<Self> {
        let fork = |destination| Fork {
            destination,
            client: None,
            outcome: None,
        };
        Box::new(Self {
            request,
            origin,
            kind: verdict.kind,
            forks: verdict.destinations.into_iter().map(fork).collect(),
            announcement: None,
            cancelled: false,
            answered: false,
            spent_routes: verdict.spent_routes,
            max_forwards: verdict.max_forwards,
            loop_mark: verdict.loop_mark,
            _share: share,
        })
    }
}

impl Engine {
    pub(super) fn launch(&mut self, id: JobId, mut job: Box<Job>, now: Instant) {
        for fork in 0..job.forks.len() {
            self.advance(id, &mut job, fork, 480, now);
        }
        self.settle(id, job, now);
    }

    pub(super) fn on_located(&mut self, ticket: Ticket, hops: Vec<Hop>, now: Instant) {
        let Some((id, fork)) = self.lookups.remove(&ticket) else {
            return;
        };
        if let Some(mut job) = self.jobs.remove(&id) {
            // It has an outcome if it was cancelled meanwhile.
            if job.forks[fork].outcome.is_none() {
                let destination = &mut job.forks[fork].destination;
                let was_dialled = matches!(destination.reach, Reach::Anywhere);
                let failure = if hops.is_empty() && was_dialled {
                    404
                } else {
                    480
                };
                destination.offer(hops);
                self.advance(id, &mut job, fork, failure, now);
            }
            self.settle(id, job, now);
        }
    }

    /// A branch timed out, or could not be sent.
    pub(super) fn on_silence(&mut self, client: ClientId, status: u16, now: Instant) {
        if let Some(branch) = self.branches.remove(&client)
            && let Some(mut job) = self.jobs.remove(&branch.job)
        {
            self.advance(branch.job, &mut job, branch.fork, status, now);
            self.settle(branch.job, job, now);
        }
    }

    pub(super) fn cancel_job(&mut self, id: JobId, now: Instant) {
        if let Some(mut job) = self.jobs.remove(&id) {
            self.cancel_forks(&mut job, now);
            self.settle(id, job, now);
        }
    }

    pub(super) fn cancel_forks(&mut self, job: &mut Job, now: Instant) {
        job.cancelled = true;
        self.cancel_some(job, |_| true, now);
    }

    pub(super) fn cancel_some(
        &mut self,
        job: &mut Job,
        is_meant: impl Fn(&Fork) -> bool,
        now: Instant,
    ) {
        for fork in job
            .forks
            .iter_mut()
            .filter(|it| it.outcome.is_none() && is_meant(it))
        {
            match fork.client {
                Some((client, _)) => self.transactions.cancel(client, now),
                None => fork.outcome = Some(Outcome::Own(487)),
            }
        }
    }

    pub(super) fn cancel_stale_branches(&mut self, now: Instant) {
        for fork in self.jobs.values().flat_map(|it| &it.forks) {
            if let Some((client, _)) = fork.client.filter(|it| it.1 <= now) {
                self.transactions.cancel(client, now);
            }
        }
    }

    /// Tries a fork's next hop. If there is none, the fork ends with `failure`.
    pub(super) fn advance(
        &mut self,
        id: JobId,
        job: &mut Job,
        index: usize,
        failure: u16,
        now: Instant,
    ) {
        let fork = &mut job.forks[index];
        fork.client = None;
        if job.cancelled {
            fork.outcome = Some(Outcome::Own(487));
            return;
        }
        let destination = &mut fork.destination;
        if destination.hops.is_empty()
            && let Some(target) = destination.target.take()
        {
            match target.literal() {
                Some(hop) => destination.offer([hop]),
                None if self.lookups.len() < MAX_LOOKUPS => {
                    let ticket = Ticket(self.next_serial());
                    self.lookups.insert(ticket, (id, index));
                    return self.outputs.push_back(Output::Locate(ticket, target));
                }
                None => {}
            }
        }
        let hop = (!destination.hops.is_empty()).then(|| destination.hops.remove(0));
        match hop.and_then(|hop| self.send(id, job, index, hop, now)) {
            Some(client) => job.forks[index].client = Some((client, now + RING)),
            None => job.forks[index].outcome = Some(Outcome::Own(failure)),
        }
    }

    /// `None` if no response is to be expected.
    fn send(
        &mut self,
        id: JobId,
        job: &Job,
        fork: usize,
        to: Hop,
        now: Instant,
    ) -> Option<ClientId> {
        let ids = job.request.essentials().ok()?;
        let branch = self.marks.branch(job.loop_mark);
        let destination = &job.forks[fork].destination;
        let bytes = self.copy_for(id, job, &ids, destination, &to, &branch)?;
        let packet = match destination.only_by.as_ref() == Some(&to) {
            true => Packet::new(to.clone(), bytes),
            false => by_size(bytes, to.clone()),
        };
        if ids.cseq.method == "ACK" {
            self.transactions.send_packet(packet);
            return None;
        }
        let client = (self.transactions).request_as(&ids, Some(&branch), packet, now);
        if destination.unproven.as_ref().is_some_and(|it| it.1 == to) {
            self.transactions.give_up_at(client, now + UNPROVEN);
        }
        let role = match (&job.kind, &job.origin) {
            (Kind::Opening { .. }, Origin::Peer(from)) => Role::Opening {
                from: from.clone(),
                below: job.request.values("Record-Route").count(),
                secure: is_secure(&job.request),
            },
            (Kind::InDialog(token), _) => Role::InDialog {
                pinned: token.way.pinned,
                adjacent: token.way.adjacent,
                opener: token.opener,
            },
            _ => Role::Other,
        };
        let phone = destination.phone.clone();
        let (stock, sender) = job.kind.ends(phone.as_ref());
        self.branches.insert(
            client,
            Branch {
                job: id,
                fork,
                to,
                phone,
                stock,
                sender,
                role,
            },
        );
        Some(client)
    }

    fn copy_for(
        &mut self,
        id: JobId,
        job: &Job,
        ids: &Essentials<'_>,
        destination: &Destination,
        to: &Hop,
        branch: &str,
    ) -> Option<Bytes> {
        let request = &job.request;
        let face = self.faces.toward(to)?;
        let (stock, sender) = job.kind.ends(destination.phone.as_ref());
        let body = rewritten_body(
            request,
            job.announcement.as_deref(),
            stock.is(sender.other()),
        );
        let via = format_args!(
            "SIP/2.0/{} {face};branch={branch};rport",
            to.transport.via_name()
        );
        let mut edit = match &job.origin {
            Origin::Peer(from) => from.stamp(request.edit().prepend("Via", via), &ids.via),
            Origin::Own { .. } => request.edit().replace(ids.via.text, via),
        };
        edit = retarget(edit, job, destination).set("Max-Forwards", job.max_forwards);
        if let Some((token, scope)) = self.token_to_record(id, job, ids, stock) {
            let entry = (self.signer).record_route(&face, is_secure(request), &token, &scope);
            edit = edit.prepend("Record-Route", entry);
        }
        if let Some(guard) = &self.guard {
            // Whoever sees an answer to our challenge can try passwords against it.
            let answers = [401, 407]
                .into_iter()
                .flat_map(|it| request.headers(header_names(it).1));
            edit = answers
                .filter(|it| names_realm(it, &guard.realm))
                .fold(edit, Edit::remove_value);
        }
        Some(edit.framed(body.as_deref()).finish())
    }

    /// What the receiver of a request that may begin a dialog needs to answer in it. A NOTIFY can
    /// overtake the answer to its SUBSCRIBE, or come from another fork (RFC 6665 section 4.3).
    fn token_to_record<'a>(
        &self,
        id: JobId,
        job: &Job,
        ids: &Essentials<'a>,
        stock: Stock,
    ) -> Option<(Token, Scope<'a>)> {
        let (toward, (way, next), opener) = match (&job.kind, id, &job.origin) {
            (Kind::Opening { back, next, .. }, JobId::Server(server), _) => {
                (Side::Caller, (back.clone(), *next), server.mark())
            }
            (Kind::InDialog(token), _, Origin::Peer(from))
                if token.subscriber && ids.cseq.method == "NOTIFY" =>
            {
                let back = return_route((&job.request, *ids, from), self.sender(ids));
                (Side::Callee, back, token.opener)
            }
            _ => return None,
        };
        let (caller_tag, callee_tag) = tags(ids, toward);
        let token = Token {
            toward,
            way,
            next,
            opener,
            stock,
            subscriber: toward == Side::Caller && ids.cseq.method != "INVITE",
        };
        let scope = Scope {
            call_id: ids.call_id,
            caller_tag,
            callee_tag,
            local_name: self.local_name(&ids.to),
        };
        Some((token, scope))
    }
}

fn is_secure(request: &Message) -> bool {
    (request.uri().and_then(Uri::parse)).is_some_and(|it| it.is_secure())
}

/// Sets the Request-URI and Route. A strict router wants itself in the first (section 16.6, step 6).
fn retarget<'a>(edit: Edit<'a>, job: &'a Job, destination: &Destination) -> Edit<'a> {
    let written = job.request.uri().unwrap_or_default();
    let mut routes = job.request.values("Route");
    let edit = routes
        .by_ref()
        .take(job.spent_routes)
        .fold(edit, Edit::remove_value);
    let strict = routes
        .next()
        .and_then(NameAddr::parse)
        .filter(|it| !it.uri.params.has("lr"));
    match (strict, &destination.uri) {
        (Some(next), _) => edit
            .replace(written, next.uri.without_headers())
            .remove_value(next.text)
            .append("Route", format_args!("<{written}>")),
        (None, Some(uri)) => (destination.routes.iter())
            .fold(edit.replace(written, uri), |edit, it| {
                edit.append("Route", it)
            }),
        (None, None) => edit,
    }
}

/// Our branches: the magic cookie, this process's mark, a random part, and the loop mark.
pub(super) struct Marks {
    prefix: String,
    keys: RandomState,
}

impl Marks {
    pub fn new() -> Self {
        Self {
            prefix: format!("z9hG4bK{:08x}", rand::random::<u32>()),
            keys: RandomState::new(),
        }
    }

    /// A hash of what decides where a request goes. If that has changed, it spirals and does not loop.
    pub fn loop_mark(&self, target: &str, routes: usize, ids: &Essentials<'_>) -> u32 {
        self.keys
            .hash_one((target, routes, ids.call_id, ids.cseq.number)) as u32
    }

    pub fn has_looped(&self, request: &Message, mark: u32) -> bool {
        let ours = request
            .values("Via")
            .filter_map(|it| it.split_once(self.prefix.as_str()));
        let marks = ours.map(|(_, rest)| {
            rest.get(16..24)
                .and_then(|it| u32::from_str_radix(it, 16).ok())
        });
        marks
            .enumerate()
            .any(|(before, it)| it == Some(mark) || before + 1 >= MAX_SPIRALS)
    }

    /// Only the hop that it is sent to learns the random part, so only that hop can answer.
    fn branch(&self, loop_mark: u32) -> String {
        format!(
            "{}{:016x}{loop_mark:08x}",
            self.prefix,
            rand::random::<u64>()
        )
    }
}
