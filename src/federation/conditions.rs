//! A condition is judged in its issuer's domain: by her home wallet, or here by the stored and the
//! pulled facts.

use jiff::Timestamp;
use url::Url;

use super::{
    Lens, Need,
    agent::{ContextSource, Person},
    cache::{Pulled, after},
    lens::MAX_TAGS_READ,
};
use crate::{
    api::federation::{Question, Signed},
    context::{Context, Facts, Situation, Verdict, earlier},
    model::{
        Comparison, Condition, ContextKey, Delegation, DiscoveryTag, EntityId, Relation, Subject,
    },
    prove::{Lookup, SourceError},
};

/// Where a condition is judged.
pub(super) enum Venue<'a> {
    Abroad(&'a DiscoveryTag),
    /// Here, once these sources have been asked.
    Here(Vec<(&'a ContextSource, Url)>),
    /// She lives elsewhere, and has not signed where. Only the clock is known.
    Unknown,
    Supposed,
}

impl Lens<'_> {
    /// What must be asked before a delegation's condition can be judged.
    pub(super) fn condition_needs(&self, of: &Delegation) -> Result<Vec<Need>, SourceError> {
        let Some(condition) = &of.condition else {
            return Ok(Vec::new());
        };
        let pull = |(source, url): (&ContextSource, Url)| Need::Pull {
            source: source.name.clone(),
            entity: of.issuer.id,
            url,
        };
        Ok(match self.venue(of, condition)? {
            Venue::Abroad(tag) if !self.local.alone => vec![Need::Ask(tag.clone(), question(of))],
            Venue::Here(sources) => sources.into_iter().map(pull).collect(),
            _ => Vec::new(),
        })
    }

    pub(super) fn pulled(&self, source: &str, entity: EntityId) -> Option<&Pulled> {
        let life = *self.federation.sources.named(source)?.cache;
        (self.cache).pulled(&(source.to_owned(), entity), life, self.at)
    }

    pub(super) fn venue<'v>(
        &'v self,
        of: &'v Delegation,
        condition: &Condition,
    ) -> Result<Venue<'v>, SourceError> {
        let issuer = &of.issuer;
        let is_supposed = |key: &ContextKey| {
            (self.local.supposed.iter()).any(|it| it.entity == issuer.id && it.key == *key)
        };
        let giver = self.giver(of)?.filter(|it| it.keeper == *issuer);
        let abroad = match of.tags.issuer.as_deref().or(giver) {
            Some(tag) => self
                .federation
                .is_foreign(tag)
                .then_some(Venue::Abroad(tag)),
            None => self.lives_abroad(of)?.then_some(Venue::Unknown),
        };
        if let Some(venue) = abroad {
            self.looked_abroad.set(true);
            let supposed = self.local.supposed.iter().any(|it| it.entity == issuer.id);
            return Ok(if supposed { Venue::Supposed } else { venue });
        }
        let mut sources = self.federation.sources.pulled_for(condition).peekable();
        let (Some(_), Some(wallet)) = (sources.peek(), self.local.wallet) else {
            return Ok(Venue::Here(Vec::new()));
        };
        self.looked_abroad.set(true);
        let sources = sources.filter(|it| !it.keys.iter().all(is_supposed));
        let asked = wallet.read(|wallet| {
            let person = Person::of(wallet, self.federation.domain(), issuer, self.at.now)?;
            let limit = person.limit(wallet)?;
            let allowed = sources.filter(|it| limit.allows(&it.name));
            let urls = allowed.filter_map(|it| Some((it, it.url_for(&person, wallet)?)));
            Ok::<_, super::Error>(urls.collect())
        });
        asked.map(Venue::Here).map_err(SourceError::new)
    }

    /// Whether this wallet's own delegations place the issuer elsewhere, and not among its users.
    fn lives_abroad(&self, of: &Delegation) -> Result<bool, SourceError> {
        if self.local.untagged {
            return Ok(false);
        }
        let issuer = Subject::from(of.issuer.clone());
        let source = self.local.source;
        let mut held = source.delegations(Lookup::RolesOf(&issuer), MAX_TAGS_READ)?;
        held.extend(source.delegations(Lookup::RightsOf(&issuer), MAX_TAGS_READ)?);
        let is_user = |it: &Delegation| {
            let role = &it.object.role;
            Some(&it.issuer) == self.federation.domain() && role.name.address().is_some()
        };
        let mut tags = held.iter().filter_map(|it| it.tags.subject.as_deref());
        Ok(tags.any(|it| self.federation.is_foreign(it))
            && !self.federation.keeps(&of.issuer)
            && !held.iter().any(is_user))
    }

    /// Lends the facts that may speak at a venue, unless the stored ones cannot be read.
    fn with_facts<T>(
        &self,
        venue: &Venue<'_>,
        issuer: EntityId,
        work: impl FnOnce(Situation<'_>) -> T,
    ) -> Option<T> {
        let mut facts = Facts::new();
        match venue {
            Venue::Here(sources) if sources.is_empty() && self.local.supposed.is_empty() => {
                let stored = self.local.facts.about(issuer)?;
                return Some(work(self.situation(&stored)));
            }
            Venue::Here(sources) => {
                facts.extend(self.local.facts.about(issuer)?.of(issuer).cloned());
                let pulled = sources
                    .iter()
                    .filter_map(|it| self.pulled(&it.0.name, issuer));
                facts.extend(pulled.flat_map(|it| it.facts.iter().flatten().cloned()));
            }
            _ => {}
        }
        facts.override_with(self.local.supposed);
        Some(work(self.situation(&facts)))
    }

    fn situation<'f>(&'f self, facts: &'f Facts) -> Situation<'f> {
        Situation::new(self.local.ontology, facts).under(self.local.leases)
    }

    fn judge_abroad(&self, of: &Delegation, home: &DiscoveryTag, time: Timestamp) -> Verdict {
        match self.cache.told(home, &question(of), self.at) {
            // A home speaks only of the present.
            Some(told) if told.holds && time >= told.asked.min(self.at.since) => Verdict {
                holds: true,
                until: Some(self.at_least_now(told.until(home))),
            },
            None if self.supposes(home) => Verdict::TRUE,
            _ => Verdict::FALSE,
        }
    }

    /// An answer that was asked for this very query serves it, even if none may be kept.
    fn at_least_now(&self, until: Timestamp) -> Timestamp {
        until.max(after(self.at.now, std::time::Duration::from_nanos(1)))
    }
}

impl Context for Lens<'_> {
    fn judge(&self, delegation: &Delegation, now: Timestamp) -> Verdict {
        let Some(condition) = &delegation.condition else {
            return Verdict::TRUE;
        };
        let (issuer, mut until) = (delegation.issuer.id, None);
        let unanswered = |is_supposed| [Verdict::FALSE, Verdict::TRUE][usize::from(is_supposed)];
        let Ok(venue) = self.venue(delegation, condition) else {
            return unanswered(self.optimistic);
        };
        match &venue {
            Venue::Abroad(home) => return self.judge_abroad(delegation, home, now),
            Venue::Here(sources) => {
                for (source, _) in sources {
                    // `!=` could be true only because a source has not been asked, or has not answered.
                    let Some(pulled) = self.pulled(&source.name, issuer) else {
                        return unanswered(self.hopeful || self.optimistic);
                    };
                    let denies = |it: &&Comparison| it.relation == Relation::NotEqual;
                    if pulled.facts.is_err()
                        && (self.optimistic || condition.comparisons().iter().any(denies))
                    {
                        return unanswered(self.optimistic);
                    }
                    let end = self.at_least_now(source.cache.after(pulled.asked));
                    until = earlier(until, Some(end));
                }
            }
            Venue::Unknown | Venue::Supposed => {}
        }
        let verdict = self.with_facts(&venue, issuer, |it| it.evaluate(condition, issuer, now));
        let verdict = verdict.unwrap_or(Verdict::FALSE);
        Verdict {
            until: earlier(verdict.until, until),
            ..verdict
        }
    }

    fn reasons(&self, delegation: &Delegation, issuer: &str, now: Timestamp) -> Vec<String> {
        let condition = delegation.condition.as_deref();
        let Some(Ok(venue)) = condition.map(|it| self.venue(delegation, it)) else {
            return Vec::new();
        };
        let id = delegation.issuer.id;
        let reasons = self.with_facts(&venue, id, |it| it.reasons(delegation, issuer, now));
        let mut reasons = reasons.unwrap_or_default();
        match venue {
            Venue::Abroad(home) => {
                let says = match self.cache.told(home, &question(delegation), self.at) {
                    Some(told) if told.holds => "speaks only of the present",
                    Some(_) => "says that the condition is false",
                    None => "has not said whether the condition is true",
                };
                return vec![format!("{issuer}'s home wallet at {} {says}", home.home)];
            }
            Venue::Unknown => reasons.push(format!(
                "{issuer}'s home is elsewhere, and this delegation has no tag to say where"
            )),
            Venue::Here(sources) => reasons.extend(sources.iter().filter_map(|(source, _)| {
                let why = self.pulled(&source.name, id)?.facts.as_ref().err()?;
                Some(format!("the source {} gave nothing: {why}", source.name))
            })),
            Venue::Supposed => {}
        }
        reasons
    }
}

fn question(delegation: &Delegation) -> Question {
    Question::Condition(Signed(delegation.clone()))
}
