//! Shows each message to the security agent, and holds it back for as long as the agent says.

use std::time::Instant;

use smallvec::smallvec;

use super::{
    Engine,
    fork::{Branch, Job, JobId, Origin, Role},
    intake::own_response,
    routing::{Kind, Verdict, refreshed_target},
    token::tags,
    way::Way,
};
use crate::{
    model::{Dialog, Side},
    proxy::agent::{Action, Gate, OwnRequest, Path, WaitKey, is_conference_notify},
    sip::{Essentials, Message, Method, NameAddr, Uri},
};

/// The most messages that one call may have waiting.
const MAX_HELD: usize = 64;

pub(super) enum Held {
    Request(JobId),
    /// The flag marks a first final response, which must not be lost.
    Response(Box<(Branch, Message)>, bool),
}

impl Engine {
    /// Forwards a request, now or when the agent lets it go.
    pub(super) fn start(&mut self, id: JobId, mut job: Box<Job>, now: Instant) {
        let swallowed = match self.request_gate(id, &job, now) {
            Gate::Wait(key) if self.has_room(&key) || job.request.method() == Some(Method::Bye) => {
                self.held.entry(key).or_default().push(Held::Request(id));
                self.jobs.insert(id, job);
                return;
            }
            Gate::Wait(_) => Some(503),
            Gate::Pass(announcement) => {
                job.announcement = announcement;
                let for_stock = matches!(&job.kind, Kind::InDialog(it) if it.toward == Side::Callee && it.stock.callee);
                (for_stock && is_conference_notify(&job.request)).then_some(200)
            }
        };
        match (swallowed, id, &job.origin) {
            (None, ..) => self.launch(id, job, now),
            (Some(status), JobId::Server(server), Origin::Peer(from)) => {
                let response = own_response(&job.request, from, status, &server.tag()).finish();
                self.transactions.respond(server, status, response, now);
            }
            _ => {}
        }
    }

    /// Forwards a provisional response or a 2xx, now or when the agent lets it go.
    pub(super) fn pass_response(
        &mut self,
        branch: &Branch,
        response: &Message,
        ids: &Essentials<'_>,
        needed: bool,
        now: Instant,
    ) {
        let JobId::Server(server) = branch.job else {
            return;
        };
        let gate = match branch.role {
            _ if !self.settings.access_control => Gate::Pass(None),
            // Without our Record-Route the BYE would pass us by, so such a call gets no session.
            Role::Opening { .. } if branch.split_routes(response).is_none() => Gate::Pass(None),
            Role::Opening { .. } if ids.cseq.method == "INVITE" => {
                let user = branch.phone.as_ref().and_then(|it| it.user.as_ref());
                self.agent
                    .on_answer(server, user, response, callee_path(branch, response), now)
            }
            Role::InDialog { opener, .. } => {
                let moved =
                    refreshed_target(response).map(|it| (it.uri.text, branch.way(Some(&it), true)));
                self.dialog_gate(response, ids, (opener, branch.sender), moved, now)
            }
            _ => Gate::Pass(None),
        };
        match gate {
            Gate::Pass(it) => self.relay(server, branch, (response, ids), it.as_deref(), now),
            Gate::Wait(key) if needed || self.has_room(&key) => {
                let held = Held::Response(Box::new((branch.clone(), response.clone())), needed);
                self.held.entry(key).or_default().push(held);
            }
            Gate::Wait(_) => {}
        }
    }

    pub(super) fn follow_agent(&mut self, now: Instant) {
        while let Some(action) = self.agent.poll(now) {
            match action {
                Action::Output(output) => self.outputs.push_back(output),
                Action::Send(request) => self.send_own(*request, now),
                Action::Wake(key) => {
                    for held in self.held.remove(&key).unwrap_or_default() {
                        self.resume(held, now);
                    }
                }
            }
        }
    }

    fn resume(&mut self, held: Held, now: Instant) {
        match held {
            // One that was cancelled meanwhile is gone.
            Held::Request(id) => {
                if let Some(job) = self.jobs.remove(&id) {
                    self.start(id, job, now);
                }
            }
            Held::Response(held, needed) => {
                if let Ok(ids) = held.1.essentials() {
                    self.pass_response(&held.0, &held.1, &ids, needed, now);
                }
            }
        }
    }

    fn has_room(&self, key: &WaitKey) -> bool {
        self.held.get(key).is_none_or(|it| it.len() < MAX_HELD)
    }

    fn request_gate(&mut self, id: JobId, job: &Job, now: Instant) -> Gate {
        let request = &job.request;
        let ids = self
            .settings
            .access_control
            .then(|| request.essentials().ok())
            .flatten();
        let (Some(ids), Origin::Peer(from)) = (ids, &job.origin) else {
            return Gate::Pass(None);
        };
        if ids.cseq.method == "BYE"
            && let wait @ Gate::Wait(_) = self.agent.bye_gate(&ids)
        {
            return wait;
        }
        match (&job.kind, id) {
            (Kind::Opening { back, caller, .. }, JobId::Server(server))
                if ids.cseq.method == "INVITE" =>
            {
                let path = Path::new(request, request.values("Record-Route"), back.clone());
                self.agent
                    .on_invite(server, caller.as_ref(), request, path, now)
            }
            (Kind::InDialog(token), _) => {
                let sender = self.sender(&ids);
                let way =
                    |it: &NameAddr<'_>| Way::back((request, ids, from), Some(&it.uri), sender);
                let moved = refreshed_target(request).map(|it| (it.uri.text, way(&it)));
                self.dialog_gate(
                    request,
                    &ids,
                    (token.opener, token.toward.other()),
                    moved,
                    now,
                )
            }
            _ => Gate::Pass(None),
        }
    }

    /// For a message of a transaction that `sender` began, with a token from `opener`.
    fn dialog_gate(
        &mut self,
        message: &Message,
        ids: &Essentials<'_>,
        (opener, sender): (u64, Side),
        moved: Option<(&str, Way)>,
        now: Instant,
    ) -> Gate {
        let (from_tag, to_tag) = tags(ids, sender);
        let read = || {
            Some(Dialog {
                call_id: ids.call_id.parse().ok()?,
                from_tag: from_tag?.parse().ok()?,
                to_tag: to_tag?.parse().ok()?,
            })
        };
        let speaker = if message.is_request() {
            sender
        } else {
            sender.other()
        };
        let dialog = read().filter(|it| self.agent.was_opened_by(it, opener));
        dialog.map_or(Gate::Pass(None), |dialog| {
            self.agent.on_message(&dialog, speaker, message, moved, now)
        })
    }

    fn send_own(&mut self, own: OwnRequest, now: Instant) {
        let Ok(request) = Message::parse(own.bytes) else {
            return;
        };
        let route = request.values("Route").next().and_then(NameAddr::parse);
        let next = route
            .map(|it| it.uri)
            .or_else(|| request.uri().and_then(Uri::parse));
        let way = self.follow(own.way, own.user.as_ref(), now);
        let verdict = Verdict {
            kind: Kind::Other,
            destinations: smallvec![self.destination(&way, next.as_ref())],
            spent_routes: 0,
            max_forwards: 70,
            loop_mark: 0,
        };
        let id = JobId::Other(self.next_serial());
        let share = self.load.share(&request);
        self.launch(
            id,
            Job::new(request, Origin::Own { probe: own.probe }, verdict, share),
            now,
        );
    }
}

fn callee_path(branch: &Branch, response: &Message) -> Path {
    let beyond = branch
        .split_routes(response)
        .map(|it| it.1)
        .unwrap_or_default();
    let next = beyond
        .last()
        .map_or_else(|| response.contact(), |it| NameAddr::parse(it));
    let way = branch.way(next.as_ref(), beyond.is_empty());
    Path::new(response, beyond.into_iter().rev(), way)
}
