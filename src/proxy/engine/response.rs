//! Passes responses back, and picks the best of several (RFC 3261 section 16.7).

use std::time::Instant;

use bytes::Bytes;

use super::{
    Engine,
    fork::{Branch, Fork, Job, JobId, Origin, RING, Role},
    intake::{is_a_proxys, own_response, warn},
    routing::refreshed_target,
    token::{PARAM, Place, Scope, Token},
    way::Way,
};
use crate::{
    model::{Announcement, Side},
    proxy::agent::{Responder, rewritten_body},
    sip::{
        Edit, Essentials, Message, NameAddr, Target,
        digest::{header_names, names_realm},
        transaction::ServerId,
    },
};

/// How a fork ended.
pub(super) enum Outcome {
    /// With a 2xx, which has been passed on.
    Answered,
    /// With another final response, ready to be passed on.
    Refused(u16, Bytes),
    /// With no response, for which this status stands in.
    Own(u16),
}

impl Outcome {
    fn status(&self) -> u16 {
        match self {
            Self::Answered => 200,
            Self::Refused(status, _) | Self::Own(status) => *status,
        }
    }

    /// The least is the best: a 6xx, or else the lowest class, and in it what the caller can act on.
    fn rank(&self) -> (u16, bool, bool) {
        let status = self.status();
        let mendable = matches!(status, 401 | 407 | 415 | 420 | 484);
        (
            status / 100 % 6,
            !mendable,
            matches!(self, Self::Own(_)) || status == 408,
        )
    }
}

impl Engine {
    pub(super) fn on_response(&mut self, response: &Message, ids: &Essentials<'_>, now: Instant) {
        let (Some(client), Some(status)) = (
            self.transactions.on_response(response, ids, now),
            response.status(),
        ) else {
            return;
        };
        let more_may_come = status < 200 || (status < 300 && ids.cseq.method == "INVITE");
        let branch = if more_may_come {
            self.branches.get(&client).cloned()
        } else {
            self.branches.remove(&client)
        };
        let Some(branch) = branch else {
            return;
        };
        let mut job = self.jobs.remove(&branch.job);
        let waiting = job
            .as_mut()
            .filter(|it| it.forks[branch.fork].outcome.is_none());
        let is_first = waiting.is_some();
        if let Some(job) = waiting {
            self.note(job, &branch, response, ids, now);
        }
        if (101..300).contains(&status) && matches!(branch.job, JobId::Server(_)) {
            if status >= 200 && is_first {
                self.note_refresh(&branch, response, ids);
            }
            self.pass_response(&branch, response, ids, is_first && status >= 200, now);
        }
        if let Some(job) = job {
            self.settle(branch.job, job, now);
        }
    }

    /// Puts a job back, or ends it with its best response once every fork has one.
    pub(super) fn settle(&mut self, id: JobId, job: Box<Job>, now: Instant) {
        if job.forks.iter().any(|it| it.outcome.is_none()) {
            self.jobs.insert(id, job);
            return;
        }
        let best = job
            .forks
            .iter()
            .flat_map(|it| &it.outcome)
            .min_by_key(|it| it.rank());
        match (id, &job.origin, best) {
            (JobId::Server(server), Origin::Peer(from), Some(best)) => {
                self.agent.on_settled(server, now);
                let own = |status, why| {
                    (
                        status,
                        warn(own_response(&job.request, from, status, &server.tag()), why).finish(),
                    )
                };
                let (status, response) = match best {
                    _ if job.answered => return,
                    // Passed on, it would say that this proxy is the one that is out of service.
                    Outcome::Refused(503, _) => own(500, "the next hop is out of service"),
                    Outcome::Refused(status @ (401 | 407), bytes) => {
                        (*status, with_all_challenges(&job, bytes))
                    }
                    Outcome::Refused(status, bytes) => (*status, bytes.clone()),
                    other => own(other.status(), explain(other.status())),
                };
                self.agent.on_refused(server, status, now);
                self.transactions.respond(server, status, response, now);
            }
            (_, Origin::Own { probe: Some(probe) }, Some(best)) => {
                let responder = match best {
                    Outcome::Own(_) => None,
                    Outcome::Refused(_, it) if is_a_proxys(&Message::salvage(it.clone()).0) => {
                        Some(Responder::Scaca)
                    }
                    _ => Some(Responder::Other),
                };
                let reply = responder.map(|it| (best.status(), it));
                self.agent.on_probed(probe, reply, now);
            }
            _ => {}
        }
    }

    /// Sends a provisional response or a 2xx to the request's sender.
    pub(super) fn relay(
        &mut self,
        server: ServerId,
        branch: &Branch,
        (response, ids): (&Message, &Essentials<'_>),
        announcement: Option<&Announcement>,
        now: Instant,
    ) {
        let bytes = self.copy_back(branch, response, ids, announcement);
        self.transactions
            .respond(server, response.status().unwrap_or(500), bytes, now);
    }

    fn note(
        &mut self,
        job: &mut Job,
        branch: &Branch,
        response: &Message,
        ids: &Essentials<'_>,
        now: Instant,
    ) {
        let status = response.status().unwrap_or(500);
        let fork = &mut job.forks[branch.fork];
        if let Some((user, flow)) = fork.destination.unproven.take()
            && flow != branch.to
        {
            self.registrar.prefer_contact(&user, &flow);
        }
        let is_relayed = matches!(job.origin, Origin::Peer(_));
        let elsewhere = !fork.destination.hops.is_empty();
        fork.outcome = match status {
            100 => return,
            ..200 => {
                fork.client = fork.client.map(|(client, _)| (client, now + RING));
                return;
            }
            200..300 => Some(Outcome::Answered),
            // RFC 3263 section 4.3: the next server may do better.
            503 if elsewhere => return self.advance(branch.job, job, branch.fork, 480, now),
            401 | 407 if is_relayed && self.asks_for_our_password(response) => {
                Some(Outcome::Own(403))
            }
            _ => Some(Outcome::Refused(
                status,
                self.copy_back(branch, response, ids, None),
            )),
        };
        job.answered |= status < 300;
        // A 6xx speaks for all of one user's phones, and not for the others who have her alias.
        let user = branch.phone.as_ref().map(|it| &it.user);
        let is_hers = |it: &Fork| it.destination.phone.as_ref().map(|it| &it.user) == user;
        match status {
            300..600 => {}
            600.. if !job.forks.iter().all(is_hers) => self.cancel_some(job, is_hers, now),
            _ => self.cancel_forks(job, now),
        }
    }

    fn note_refresh(&mut self, branch: &Branch, response: &Message, ids: &Essentials<'_>) {
        if let Role::InDialog { opener, .. } = branch.role
            && let Some(contact) = refreshed_target(response)
        {
            let way = branch.way(Some(&contact), true);
            self.signer.note_move(
                ids,
                opener,
                branch.sender,
                branch.sender.other(),
                &contact.uri,
                way,
            );
        }
    }

    /// A far side that challenges in our realm is fishing for an answer to replay to us.
    fn asks_for_our_password(&self, response: &Message) -> bool {
        self.guard
            .as_ref()
            .is_some_and(|guard| challenges(response).any(|it| names_realm(it.1, &guard.realm)))
    }

    fn copy_back(
        &mut self,
        branch: &Branch,
        response: &Message,
        ids: &Essentials<'_>,
        announcement: Option<&Announcement>,
    ) -> Bytes {
        let body = rewritten_body(response, announcement, branch.stock.is(branch.sender));
        let mut edit = response.edit().remove_value(ids.via.text);
        if ids.cseq.method == "NOTIFY" {
            // It may repeat the subscriber's token, which is not for the notifier to have.
            edit = edit.remove("Record-Route");
        }
        if let Role::Opening { from, secure, .. } = &branch.role
            && let JobId::Server(server) = branch.job
            && let Some((ours, above)) = branch.split_routes(response)
            && let Some(face) = self.faces.toward(from)
        {
            let next = above
                .last()
                .map_or_else(|| response.contact(), |it| NameAddr::parse(it));
            let token = Token {
                toward: Side::Callee,
                way: branch.way(next.as_ref(), above.is_empty()),
                next: Place::of(next.as_ref().map(|it| &it.uri)),
                stock: branch.stock,
                opener: server.mark(),
                subscriber: false,
            };
            let scope = Scope {
                call_id: ids.call_id,
                caller_tag: ids.from_tag,
                callee_tag: ids.to_tag,
                local_name: self.local_name(&ids.from),
            };
            edit = edit.replace(
                ours,
                self.signer.record_route(&face, *secure, &token, &scope),
            );
        }
        edit.framed(body.as_deref()).finish()
    }
}

impl Branch {
    /// Our Record-Route entry in a response, and those of the proxies beyond us, farthest first.
    pub(super) fn split_routes<'a>(
        &self,
        response: &'a Message,
    ) -> Option<(&'a str, Vec<&'a str>)> {
        let Role::Opening { below, .. } = self.role else {
            return None;
        };
        let mut routes: Vec<_> = response.values("Record-Route").collect();
        routes.truncate(routes.len().checked_sub(below)?);
        let ours = routes.pop().filter(|it| it.contains(PARAM))?;
        Some((ours, routes))
    }

    /// The way to the end that answered, whose next hop is `next`: its own Contact if `direct`.
    pub(super) fn way(&self, next: Option<&NameAddr<'_>>, direct: bool) -> Way {
        let (pinned, adjacent) = match (&self.role, self.phone.as_ref()) {
            (
                Role::InDialog {
                    pinned, adjacent, ..
                },
                _,
            ) => (*pinned, *adjacent),
            (_, phone) => phone.map_or((false, false), |it| (it.pinned, it.adjacent)),
        };
        let named = next.and_then(|it| Target::of(&it.uri)?.literal());
        let is_flow = named
            .is_some_and(|it| (it.transport, it.address) == (self.to.transport, self.to.address));
        // An edge proxy is reached as it was for the registration, whichever of its ports it records.
        let is_edge = pinned
            && self.phone.is_some()
            && next.is_some_and(|it| it.uri.ip() == Some(self.to.address.ip()))
            && self.to.transport.is_reliable();
        Way {
            flow: self.to.clone(),
            pinned: next.is_none()
                || (is_flow && self.to.name.is_some())
                || (pinned && adjacent && direct)
                || (is_edge && !direct),
            adjacent: adjacent && direct,
        }
    }
}

fn challenges(response: &Message) -> impl Iterator<Item = (&'static str, &str)> {
    let names = [401, 407].into_iter().map(|it| header_names(it).0);
    names.flat_map(|name| response.headers(name).map(move |it| (name, it)))
}

/// One response that lets the caller answer every fork's challenge (section 16.7, step 7).
fn with_all_challenges(job: &Job, best: &Bytes) -> Bytes {
    let others = job.forks.iter().filter_map(|it| match &it.outcome {
        Some(Outcome::Refused(401 | 407, bytes)) if bytes != best => {
            Some(Message::salvage(bytes.clone()).0)
        }
        _ => None,
    });
    let (others, (best, _)): (Vec<_>, _) = (others.collect(), Message::salvage(best.clone()));
    let add = |edit, (name, value)| Edit::append(edit, name, value);
    others
        .iter()
        .flat_map(challenges)
        .fold(best.edit(), add)
        .finish()
}

fn explain(status: u16) -> &'static str {
    match status {
        403 => "the far side asked for this domain's password",
        404 => "DNS gives no SIP server for the domain",
        408 => "the next hop does not answer",
        487 => "the request was cancelled",
        _ => "the next hop cannot be reached",
    }
}
