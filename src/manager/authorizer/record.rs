//! Makes a decision count: spends its nonce and writes it to the audit log, before it is answered.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use futures_util::future::BoxFuture;
use jiff::Timestamp;
use parking_lot::Mutex;
use serde_json::json;

use super::{
    batch::Batches,
    entry::{Entry, Filing, Stage},
    finding::{Finding, Judgement},
    policies::Ruling,
    references::hosts_of,
    subjects::Deed,
};
use crate::{
    api::{
        decision::{Access, DENIED, Decision, Permit, UPGRADED, Usage, Via},
        oversight::{Obstacle, Unjudged},
        reference::{Filed, KEPT, OverBudget, Reference},
        resource::{READ, WRITE},
    },
    format::Names,
    home::Config,
    manager::{
        domain::{Domain, Watched},
        error::{Error, Refusal},
        policy_set::vocabulary::{CREATE_ROLE, ROLE_DATABASE},
        sessions::Sessions,
    },
    model::{Address, EntityId},
    text::excerpt,
    wallet::{
        Lane, Transaction,
        audit::{Event, Settings},
    },
};

/// In a record, in place of a resource's name.
pub const NO_RESOURCE: &str = "(no resource)";
/// In characters, of a path that leads to no resource.
const MAX_PATH: usize = 1024;
/// Anyone may ask whether the manager is ready, so one rehearsal answers for this long.
const REHEARSAL_LASTS: Duration = Duration::from_millis(250);

pub struct Recorder {
    pub permits: AtomicU64,
    pub denied: AtomicU64,
    pub undecided: AtomicU64,
    domain: Arc<Domain>,
    sessions: Arc<Sessions>,
    /// The last that could be read.
    settings: Mutex<Arc<Settings>>,
    file: Watched<()>,
    denials: Mutex<Denials>,
    answers: Batches<Entry>,
    rehearsal: tokio::sync::Mutex<Option<Rehearsal>>,
}

struct Rehearsal {
    time: Instant,
    /// The count of that time. A permit that has failed since is newer evidence.
    undecided: u64,
    has_worked: bool,
}

#[derive(Default)]
struct Denials {
    hour: i64,
    recorded: u64,
    /// Those beyond the budget that no record has counted yet.
    uncounted: u64,
    /// The last hour of which the wallet has been told that it has such denials.
    marked: String,
}

impl Recorder {
    pub fn new(
        domain: &Arc<Domain>,
        sessions: &Arc<Sessions>,
        config: &Config,
    ) -> Result<Self, Error> {
        Ok(Self {
            permits: 0.into(),
            denied: 0.into(),
            undecided: 0.into(),
            domain: domain.clone(),
            sessions: sessions.clone(),
            settings: Mutex::new(Settings::read(config)?.into()),
            file: Watched::new(config.path().to_owned()),
            denials: Mutex::default(),
            answers: Batches::default(),
            rehearsal: None.into(),
        })
    }

    /// `[audit]` as the file has it now.
    pub fn settings(&self) -> Arc<Settings> {
        self.file.get(|| {
            let config = self.domain.home.basic_config();
            match config.and_then(|it| Settings::read(&it)) {
                Ok(settings) => *self.settings.lock() = settings.into(),
                Err(error) => tracing::error!("[audit] stays as it was: {error}"),
            }
        });
        self.settings.lock().clone()
    }

    /// Whether a permit could be recorded now.
    pub async fn can_record(&self) -> bool {
        let mut last = self.rehearsal.lock().await;
        let undecided = self.undecided.load(Relaxed);
        let holds =
            |it: &&Rehearsal| it.time.elapsed() < REHEARSAL_LASTS && it.undecided == undecided;
        if let Some(last) = last.as_ref().filter(holds) {
            return last.has_worked;
        }
        let now = self.domain.clock.now();
        let rehearse = move |it: &mut Transaction| Ok(it.rehearse_permit(now)?);
        // A long queue of writes that succeed is no reason to turn requests away.
        let has_worked = self.domain.write(Lane::Urgent, rehearse).await.is_ok();
        *last = Some(Rehearsal {
            time: Instant::now(),
            undecided,
            has_worked,
        });
        has_worked
    }

    pub fn count(&self, decision: Option<&Decision>) {
        let counter = match decision {
            Some(Decision::Permit(_)) => &self.permits,
            Some(_) => &self.denied,
            None => &self.undecided,
        };
        counter.fetch_add(1, Relaxed);
    }

    /// Records the denial of a subject who stands for no key, and says why it is one.
    pub async fn deny_stranger(&self, id: &str, deed: Deed<'_>, why: &str) {
        let now = self.domain.clock.now();
        if self.may_record_denial(now) {
            let what = format!("{} {}", deed.action, deed.resource);
            let mut event = Event::new(now, "deny", format!("unknown:{}", excerpt(id)), what);
            event.detail = json!({ "path": deed.path, "why": why });
            // It is a denial whether or not it can be recorded.
            let _ = audit(&self.domain, event).await;
        }
    }

    /// Records a denial that the gateway has made by itself.
    pub async fn deny_unjudged(&self, denial: Unjudged) {
        let (reference, now) = (Reference::of_request(denial.id), self.domain.clock.now());
        if !self.may_record_denial(now) {
            return self.mark_over_budget(Some(reference), now).await;
        }
        let (resource, why) = match &denial.obstacle {
            Obstacle::NoResource => (NO_RESOURCE, "no resource has this path"),
            Obstacle::Unfit(name) => (
                &**name,
                "the gateway does not carry out this request for it",
            ),
            Obstacle::OwnPage => (NO_RESOURCE, "this page of the gateway is not for this key"),
        };
        // It is a denial whether or not it can be recorded.
        let Ok(who) = self.name_of(denial.key) else {
            return;
        };
        let action = if denial.method.is_safe() { READ } else { WRITE };
        let mut event = Event::new(now, "deny", who, format!("{action} {resource}"));
        event.detail = json!({
            "key": denial.key,
            "host": excerpt(&denial.authority),
            "path": String::from_iter(denial.path.chars().take(MAX_PATH)),
            "grant": format!("{:032x}", denial.id),
            "method": excerpt(denial.method.as_str()),
            "source": denial.source,
            "status": DENIED,
            "why": why,
        });
        let filing = self.filing(Some(reference), denial.key, &mut event);
        let entry = Entry::new(event, filing);
        let write = move |it: &mut Transaction| Ok(entry.append(it)?);
        let _ = self.domain.write(Lane::Normal, write).await;
    }

    /// Records the policies' objection to a session role for `user`, and gives it.
    pub fn refuse_role(&self, user: &Address, ruling: &Ruling) -> Option<String> {
        let (why, now) = (ruling.objection.as_ref()?, self.domain.clock.now());
        if self.may_record_denial(now) {
            let mut event = Event::new(now, "deny", user, format!("{CREATE_ROLE} {ROLE_DATABASE}"));
            event.detail = json!({ "why": why });
            ruling.annotate(&mut event);
            let domain = self.domain.clone();
            // The call does not wait for the record of a refusal.
            tokio::spawn(async move { audit(&domain, event).await });
        }
        Some(format!("{CREATE_ROLE}: {why}"))
    }

    /// Writes one record for the denials that have had none of their own.
    pub async fn summarise(&self) -> Result<(), Refusal> {
        let count = std::mem::take(&mut self.denials.lock().uncounted);
        if count == 0 {
            return Ok(());
        }
        let now = self.domain.clock.now();
        let mut event = Event::new(now, "deny", "*", format!("{count} more denials"));
        event.detail = json!({ "count": count });
        audit(&self.domain, event).await
    }

    pub async fn write_down(&self, access: &Access, finding: Finding) -> Result<Decision, Refusal> {
        let now = self.domain.clock.now();
        let denied = matches!(finding.judgement, Judgement::Deny(_));
        let reference = (access.via.as_ref().filter(|_| denied)).and_then(Via::reference);
        if denied && !self.may_record_denial(now) {
            self.mark_over_budget(reference, now).await;
            return Ok(Decision::Deny);
        }
        let (entry, decision) = self.entry(access, finding, reference, now)?;
        let (key, nonce) = (access.subject, access.nonce.clone());
        let write = self.domain.write(Lane::Normal, move |wallet| {
            let fresh =
                nonce.map_or(Ok(true), |it| wallet.spend(key, &it.value, it.expires, now))?;
            if fresh {
                entry.append(wallet)?;
            }
            Ok(fresh)
        });
        match (write.await, decision) {
            (_, Decision::Deny) => Ok(Decision::Deny),
            (Ok(true), permit) => Ok(permit),
            (Ok(false), _) => Ok(Decision::Replayed),
            (Err(refusal), _) => Err(refusal),
        }
    }

    /// Records the answer to a permitted request, or the close of a connection. Nobody waits for
    /// these, so they share writes: it gives none to run if the record has joined an earlier one.
    pub fn write_usage(
        &self,
        access: &Access,
        permit: &Permit,
        usage: Usage,
    ) -> Option<BoxFuture<'static, ()>> {
        let is_upgraded = usage.status == Some(UPGRADED);
        let kind = if is_upgraded { "close" } else { "answer" };
        let who = permit.who().to_owned();
        let mut event = about(access, kind, who, self.domain.clock.now());
        if let Some(cause) = usage.cause {
            event.detail = json!({ "cause": cause, "why": cause.to_string() });
        }
        event.call = permit.call.as_ref().map(|it| it.0.clone());
        let is_refused = usage.cause.is_some() && usage.status == Some(DENIED);
        let reference = (access.via.as_ref().filter(|_| is_refused)).and_then(Via::reference);
        let filing = self.filing(reference, access.subject, &mut event);
        let stage = Stage::Answer {
            started: usage.started,
            status: usage.status,
            sent: usage.sent,
            received: usage.received,
        };
        let session = permit.call.as_ref().map(|it| &*it.1);
        let entry = Entry::of_access(event, filing, (access, session), stage);
        let entry = entry.cut_for(access, usage.cause);
        let (batch, domain) = (self.answers.join(entry)?, self.domain.clone());
        let write = move |wallet: &mut Transaction| {
            Ok((batch.close().into_iter()).try_for_each(|it| it.append(wallet))?)
        };
        // A failure has been logged, and what was served cannot be taken back.
        Some(Box::pin(async move {
            drop(domain.write(Lane::Normal, write).await)
        }))
    }

    /// Puts the reference in the record, and finds whom the refusal concerns.
    fn filing(
        &self,
        reference: Option<Reference>,
        key: EntityId,
        event: &mut Event,
    ) -> Option<Filing> {
        let reference = reference?;
        event.detail["reference"] = json!(reference);
        let hosts = hosts_of(&self.domain, &self.sessions, key, Timestamp::MAX);
        let filed = Filed {
            number: 0,
            hosts: hosts.unwrap_or_default(),
            by_policy: false,
        };
        Some(Filing(reference, filed))
    }

    /// Once an hour, so that a search for an unrecorded denial can be told why it finds nothing.
    async fn mark_over_budget(&self, reference: Option<Reference>, now: Timestamp) {
        let Some(hour) = reference.map(Reference::hour) else {
            return;
        };
        if std::mem::replace(&mut self.denials.lock().marked, hour.clone()) != hour {
            let mark = move |it: &mut Transaction| {
                Ok(it.put(&hour, &OverBudget, Some(KEPT.after(now)))?)
            };
            let _ = self.domain.write(Lane::Normal, mark).await;
        }
    }

    fn name_of(&self, key: EntityId) -> Result<String, Refusal> {
        let name = self.domain.view(|view| view.names().name(key))?;
        Ok(name.map_or_else(|| format!("#{}", key.fingerprint()), |it| it.to_string()))
    }

    fn may_record_denial(&self, now: Timestamp) -> bool {
        let budget = self.settings().denials_per_hour;
        let mut denials = self.denials.lock();
        let hour = now.as_second() / 3600;
        if denials.hour != hour {
            (denials.hour, denials.recorded) = (hour, 0);
        }
        let within = denials.recorded < budget;
        denials.recorded += u64::from(within);
        denials.uncounted += u64::from(!within);
        within
    }

    fn entry(
        &self,
        access: &Access,
        finding: Finding,
        reference: Option<Reference>,
        now: Timestamp,
    ) -> Result<(Entry, Decision), Refusal> {
        let by_policy = finding.who.is_some();
        let who = (finding.who).map_or_else(|| self.name_of(access.subject), Ok)?;
        let mut event = about(access, "deny", who, now);
        finding.ruling.annotate(&mut event);
        let permit = match finding.judgement {
            Judgement::Permit(grounds) => {
                event.kind = "permit".into();
                event.proof = grounds.proof.delegations().map(|it| it.id()).collect();
                Some(grounds.permit)
            }
            Judgement::Deny(why) => {
                event.detail["why"] = why.into();
                if access.via.is_some() {
                    event.detail["status"] = DENIED.into();
                }
                None
            }
        };
        let call = finding.call.as_ref();
        if call.is_some_and(|it| it.guest) {
            event.detail["guest"] = true.into();
        }
        event.call = call.map(|it| it.call_id.clone());
        let filing = self.filing(reference, access.subject, &mut event);
        let filing = filing.map(|it| Filing(it.0, Filed { by_policy, ..it.1 }));
        let stage =
            (permit.as_ref()).map_or(Stage::Denial {}, |it| Stage::Permit { role: &it.role });
        let session = call.map(|it| it.session.as_str());
        let entry = Entry::of_access(event, filing, (access, session), stage);
        Ok((entry, permit.map_or(Decision::Deny, Decision::Permit)))
    }
}

fn about(access: &Access, kind: &str, who: String, now: Timestamp) -> Event {
    Event::new(
        now,
        kind,
        who,
        [&*access.action, &access.resource].join(" "),
    )
}

async fn audit(domain: &Domain, event: Event) -> Result<(), Refusal> {
    let write = domain.write(Lane::Normal, move |wallet| Ok(wallet.audit(&event)?));
    write.await.map(drop)
}
