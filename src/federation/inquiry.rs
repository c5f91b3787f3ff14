//! One query's rounds of asking. It does no I/O: it says what is needed next, until nothing is.

use std::{collections::BTreeMap, time::Duration};

use jiff::Timestamp;

use super::{Federation, Lens, Local, Need, cache::after, discover};
use crate::{
    model::Delegation,
    prove::{Error, Prover, Query, Requirement},
};

/// Rounds of searching: each can reach one wallet further.
const MAX_HOPS: usize = 16;
const SPENT: &str = "it was not asked, as the search had reached its limit";
const TOO_MUCH: &str = "it holds more than one answer can carry";

/// How much a query may cost.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Effort {
    /// For an access, which anyone may request. Its searches share one rate with all others.
    Decision,
    /// For a person. Before a denial it also settles the links that would explain it.
    Explanation,
    /// As for a person, but it does not stop at the first proof.
    Survey,
}

impl Effort {
    fn questions(self) -> usize {
        match self {
            Self::Decision => 128,
            _ => 4_096,
        }
    }

    fn time(self) -> Duration {
        match self {
            Self::Decision => Duration::from_secs(5),
            _ => Duration::from_secs(30),
        }
    }
}

pub struct Inquiry<'f> {
    federation: &'f Federation,
    effort: Effort,
    since: Timestamp,
    now: Timestamp,
    max_steps: usize,
    hops: usize,
    asked: Vec<Need>,
    relied_on: Vec<Need>,
    missed: BTreeMap<String, String>,
}

impl<'f> Inquiry<'f> {
    pub fn new(federation: &'f Federation, effort: Effort) -> Self {
        let now = federation.now();
        Self {
            federation,
            effort,
            since: now,
            now,
            max_steps: Prover::DEFAULT_MAX_STEPS,
            hops: 0,
            asked: Vec::new(),
            relied_on: Vec::new(),
            missed: BTreeMap::new(),
        }
    }

    /// Bounds the prover's work in each round.
    #[must_use]
    pub fn max_steps(self, max_steps: usize) -> Self {
        Self { max_steps, ..self }
    }

    /// What to ask next. When that is nothing, [`Inquiry::lens`] gives the answer. `at` is the time
    /// that the query is about, if not the present.
    pub fn next(
        &mut self,
        local: Local<'_>,
        query: &Query,
        requirements: &[Requirement],
        at: Option<Timestamp>,
    ) -> Result<Vec<Need>, Error> {
        self.now = self.federation.now();
        let mut lens = Lens::new(self.federation, local, self.since, self.now);
        lens.hopeful = true;
        let proof = match query {
            Query::Direct(subject, object) if self.effort != Effort::Survey => {
                let prover = Prover::new(&lens, &lens, at.unwrap_or(self.now));
                prover
                    .max_steps(self.max_steps)
                    .prove_meeting(subject, object, requirements)?
            }
            _ => None,
        };
        let mut searches = Vec::new();
        let mut links: Vec<Delegation> = Vec::new();
        match proof {
            Some(proof) => links.extend(proof.delegations().cloned()),
            // There is no one to ask, so a crowded role need not be read in search of one.
            None if local.untagged && !self.federation.sources.any_is_pulled() => {}
            None => {
                let frontier = discover::frontier(&lens, query)?;
                if !local.alone {
                    searches = self.unanswered(&lens, frontier.searches, frontier.is_cut);
                }
                if searches.is_empty() && self.effort != Effort::Decision {
                    links = frontier.links;
                }
            }
        }
        self.relied_on.clear();
        for link in &links {
            self.relied_on.extend(lens.needs(link)?);
        }
        let open = self.relied_on.iter().filter(|it| lens.is_open(it));
        let checks: Vec<_> = open.cloned().collect();
        self.missed.append(&mut lens.missed.borrow_mut());
        drop(lens);
        self.hops += usize::from(!searches.is_empty());
        let mut needs = self.afford(searches, true);
        needs.extend(self.afford(checks, false));
        Ok(needs)
    }

    /// The wallet with all that has been found out, as of [`Inquiry::now`].
    pub fn lens<'a>(&'a self, local: Local<'a>) -> Lens<'a> {
        let lens = Lens::new(self.federation, local, self.since, self.now);
        lens.missed.replace(self.missed.clone());
        lens
    }

    /// The same, taking for true whatever has gone unanswered. What it does not prove is ruled
    /// out, unless a search was missed.
    pub fn optimistic_lens<'a>(&'a self, local: Local<'a>) -> Lens<'a> {
        let mut lens = self.lens(local);
        lens.optimistic = true;
        lens
    }

    /// A wallet that should have been asked and was not, or gave no answer.
    pub fn missed(&self) -> Option<&str> {
        self.missed.keys().next().map(String::as_str)
    }

    /// When the first of the answers in [`Inquiry::relied_on`] runs out, unless it is renewed.
    pub fn until(&self) -> Option<Timestamp> {
        let cache = self.federation.cache.read();
        let ends = self.relied_on.iter().filter_map(|need| match need {
            Need::Ask(tag, question) => Some(cache.last_told(tag, question)?.until(tag)),
            Need::Pull { .. } => None,
        });
        ends.min()
    }

    /// The time of the last round.
    pub fn now(&self) -> Timestamp {
        self.now
    }

    pub fn time_left(&self) -> Duration {
        let left = after(self.since, self.effort.time()).duration_since(self.federation.now());
        left.try_into().unwrap_or_default()
    }

    /// The standings and conditions that the answer rests on, to subscribe to.
    pub fn relied_on(&self) -> &[Need] {
        &self.relied_on
    }

    /// Whether other wallets or sources have played any part.
    pub fn went_abroad(&self) -> bool {
        !(self.asked.is_empty() && self.relied_on.is_empty() && self.missed.is_empty())
    }

    fn unanswered(&self, lens: &Lens<'_>, mut searches: Vec<Need>, is_cut: bool) -> Vec<Need> {
        searches.retain(|need| {
            if let Need::Ask(tag, question) = need {
                let told = lens.cache.told(tag, question, lens.at);
                if told.is_some_and(|it| it.more) || (told.is_some() && is_cut) {
                    lens.miss(tag, TOO_MUCH);
                }
            }
            lens.is_open(need) && !self.asked.contains(need)
        });
        searches
    }

    /// Those that the limits allow. None is asked twice, so the rounds end.
    fn afford(&mut self, mut needs: Vec<Need>, are_searches: bool) -> Vec<Need> {
        let in_time = !self.time_left().is_zero() && (!are_searches || self.hops <= MAX_HOPS);
        let is_rated = are_searches && self.effort == Effort::Decision;
        needs.retain(|need| {
            if self.asked.contains(need) {
                return false;
            }
            let allowed = in_time
                && self.asked.len() < self.effort.questions()
                && (!is_rated || self.federation.cache.write().may_search(self.now));
            match need {
                _ if allowed => self.asked.push(need.clone()),
                Need::Ask(tag, _) => drop(self.missed.insert(tag.home.to_string(), SPENT.into())),
                Need::Pull { .. } => {}
            }
            allowed
        });
        needs
    }
}
