//! The policies in force, read again whenever the wallet's change, and their answer to one case.

use std::{collections::HashSet, sync::Arc};

use jiff::{fmt::temporal::DateTimeParser, tz::TimeZone};
use parking_lot::Mutex;
use serde::Deserialize;
use serde_json::json;

use super::{
    attributes::{Case, values_of},
    judge::Judge,
    obligations::Duties,
};
use crate::{
    api::policies::DecidedBy,
    home::Config,
    manager::policy_set::{
        Document, Error as SetError, PolicySet, Question, vocabulary::Attribute,
    },
    manager::{
        domain::Topic,
        error::{Error, Refusal},
    },
    text,
    wallet::{Record, audit::Event},
    xacml::{Decision, Origin, Policies, Request, Response, Scope, Value, Wanted},
};

/// How long the answer of a policy that reads the clock is good for.
const TICK: text::Duration = text::Duration::from_secs(1);

/// `[policy]` in `scaca.toml`.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct Settings {
    zone: Option<String>,
}

pub struct InForce {
    zone: TimeZone,
    /// With the generation of the records.
    loaded: Mutex<Option<(u64, Current)>>,
}

/// A stored set with faults denies everything.
type Current = Arc<Result<Loaded, String>>;

struct Loaded {
    policies: Policies,
    access: Asked,
    create_role: Asked,
}

/// The policies for one question, and the attributes to work out for them.
struct Asked {
    scope: Scope,
    attributes: Vec<(Wanted, Attribute)>,
    reads_clock: bool,
}

/// What the policies say. The default is that none applies.
#[derive(Default)]
pub struct Ruling {
    pub objection: Option<String>,
    pub origin: Option<Origin>,
    pub duties: Duties,
    /// The attributes that they were given, by id.
    pub given: Vec<(Arc<str>, Vec<Value>)>,
}

impl InForce {
    pub fn new(config: &Config) -> Result<Self, Error> {
        let settings: Settings = config.section("policy")?.unwrap_or_default();
        let zone = settings.zone.map_or(Ok(TimeZone::UTC), |name| {
            let zone = DateTimeParser::new().parse_time_zone(&name).ok();
            zone.filter(|it| !it.is_unknown()).ok_or_else(|| {
                let why = format!(
                    "{name:?} is no time zone; write one like \"America/Toronto\" or \"+02:00\""
                );
                config.error("policy", why)
            })
        })?;
        Ok(Self {
            zone,
            loaded: Mutex::default(),
        })
    }

    pub fn ask(&self, judge: &Judge<'_, '_>, case: &Case<'_>) -> Result<Ruling, Refusal> {
        let loaded = self.current(judge)?;
        let (policies, asked) = match (&*loaded, case.question()) {
            (Ok(it), Question::Access) => (&it.policies, &it.access),
            (Ok(it), Question::CreateRole) => (&it.policies, &it.create_role),
            (Err(why), _) => {
                return Ok(Ruling {
                    objection: Some(why.clone()),
                    ..Ruling::default()
                });
            }
        };
        if asked.scope.roots().is_empty() {
            return Ok(Ruling::default());
        }
        (judge.basis).until(asked.reads_clock.then(|| TICK.after(judge.now)));
        let now = judge.now.to_zoned_datetime(self.zone.clone());
        let (mut request, mut given) = (Request::new(), Vec::new());
        request.set_offset(now.offset());
        for (wanted, attribute) in &asked.attributes {
            let (Wanted { category, id, .. }, issuer) = (wanted, &judge.admission.domain.root.name);
            match values_of(judge, case, &asked.scope, attribute, &now)? {
                Ok(values) => {
                    request.add(category, id, Some(issuer.as_str()), values.iter().cloned());
                    given.push((id.clone(), values));
                }
                Err(why) => request.add_unreadable(category, id, issuer.as_str(), &why),
            }
        }
        let response = policies.evaluate_in(&asked.scope, &request, now.timestamp());
        let (duties, objection) = match duties_of(&response, case.question()) {
            Ok(duties) => (duties, None),
            Err(why) => (Duties::default(), Some(why)),
        };
        Ok(Ruling {
            objection,
            origin: response.decided_by,
            duties,
            given,
        })
    }

    fn current(&self, judge: &Judge<'_, '_>) -> Result<Current, Refusal> {
        judge.basis.on(Topic::Records(Document::KIND));
        let generation = judge.view.generation_of::<Document>();
        let mut loaded = self.loaded.lock();
        if let Some((_, set)) = loaded.as_ref().filter(|it| it.0 == generation) {
            return Ok(set.clone());
        }
        let set = match judge.admission.domain.wallet.read(PolicySet::read) {
            Ok(set) => Ok(Loaded::new(set.into_policies())),
            Err(SetError::Wallet(error)) => return Err(error.into()),
            Err(why) => Err(format!("the stored policies cannot be used: {why}")),
        };
        let set = set.inspect_err(|why| tracing::error!("everything is denied: {why}"));
        Ok(loaded.insert((generation, Arc::new(set))).1.clone())
    }
}

impl Ruling {
    pub fn annotate(&self, event: &mut Event) {
        if let Some(origin) = &self.origin {
            event.detail["decided_by"] = json!(DecidedBy::from(origin));
        }
        if !self.duties.notes.is_empty() {
            event.detail["notes"] = json!(self.duties.notes);
        }
    }
}

impl Loaded {
    fn new(policies: Policies) -> Self {
        Self {
            access: Asked::new(Question::Access.scope(&policies)),
            create_role: Asked::new(Question::CreateRole.scope(&policies)),
            policies,
        }
    }
}

impl Asked {
    fn new(scope: Scope) -> Self {
        let mut seen = HashSet::new();
        let wanted = scope.wanted().iter();
        let known = wanted.filter_map(|it| Some((it.clone(), Attribute::of(it).ok()?)));
        let is_timed = |it: (_, _)| matches!(it.1, Attribute::Clock | Attribute::Weekday);
        let reads_clock = known.clone().any(is_timed);
        let attributes = known
            .filter(|(_, attribute)| *attribute != Attribute::Clock)
            .filter(|(it, _)| seen.insert((it.category.clone(), it.id.clone())))
            .collect();
        Self {
            scope,
            attributes,
            reads_clock,
        }
    }
}

/// What must be done if the case is to go ahead, or why it must not.
fn duties_of(response: &Response, question: Question) -> Result<Duties, String> {
    let origin = response.decided_by.as_ref();
    let origin = || origin.map_or_else(|| "the policies".to_owned(), Origin::to_string);
    match response.decision {
        Decision::Permit | Decision::NotApplicable => Duties::meet(&response.obligations, question)
            .map_err(|why| format!("{} permits, but {why}", origin())),
        Decision::Deny => Err(format!("denied by {}", origin())),
        Decision::Indeterminate => Err(format!(
            "{} could not decide: {}",
            origin(),
            response.status.message
        )),
    }
}
