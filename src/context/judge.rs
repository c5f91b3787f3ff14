//! Judges conditions against facts, and says why one is false.

use std::cmp::Ordering;

use jiff::Timestamp;

use super::{
    Context, Facts, Leases, Ontology, Verdict,
    clock::Clock,
    earlier,
    facts::Known,
    later,
    ontology::{Term, split},
};
use crate::model::{Comparison, Condition, ContextKey, Delegation, EntityId, Relation};

/// Facts, read by an ontology: the [`Context`] of one domain.
#[derive(Debug, Clone, Copy)]
pub struct Situation<'a> {
    ontology: &'a Ontology,
    facts: &'a Facts,
    leases: Option<&'a dyn Leases>,
}

// A situation only reads.
impl std::panic::UnwindSafe for Situation<'_> {}
impl std::panic::RefUnwindSafe for Situation<'_> {}

/// How many matching values are looked at to find the one that lasts longest.
const MAX_WITNESSES: usize = 16;
const MAX_VALUES_SHOWN: usize = 4;

impl<'a> Situation<'a> {
    pub fn new(ontology: &'a Ontology, facts: &'a Facts) -> Self {
        Self {
            ontology,
            facts,
            leases: None,
        }
    }

    pub(crate) fn under(self, leases: Option<&'a dyn Leases>) -> Self {
        Self { leases, ..self }
    }

    /// Whether a condition is true of an entity.
    pub fn evaluate(&self, condition: &Condition, entity: EntityId, now: Timestamp) -> Verdict {
        let (parts, decisive) = match condition {
            Condition::Compare(comparison) => return self.compare(comparison, entity, now),
            Condition::All(parts) => (parts, false),
            Condition::Any(parts) => (parts, true),
        };
        let verdicts = parts.iter().map(|part| self.evaluate(part, entity, now));
        let joined = verdicts.reduce(|a, b| match (a.holds == decisive, b.holds == decisive) {
            (true, false) => a,
            (false, true) => b,
            (both, _) => Verdict {
                holds: a.holds,
                until: if both { later } else { earlier }(a.until, b.until),
            },
        });
        joined.unwrap_or(Verdict::FALSE)
    }

    fn compare(&self, comparison: &Comparison, entity: EntityId, now: Timestamp) -> Verdict {
        let holds_until = |until| Verdict { holds: true, until };
        let Comparison { key, value, .. } = comparison;
        if Clock::reads(key) {
            return Clock::parse(comparison).map_or(Verdict::FALSE, |clock| clock.judge(now));
        }
        // One lookup, however many calls the entity is in.
        if comparison.relation == Relation::Equal
            && let Some(values) = self.facts.values(entity, key)
        {
            match values.get(value, self.leases, now) {
                Some(known) => return holds_until(known.until),
                // Only its own call can state a session, so none of her other calls need be read.
                None if self.leases.is_some() && values.is_of_a_call(value) => {
                    return Verdict::FALSE;
                }
                None => {}
            }
        }
        let wanted = self.wanted(comparison);
        let values = || self.values(key, entity, now);
        let may_match = |value| {
            self.matches(value, comparison, wanted)
                || (wanted.is_some() && self.ontology.term(value).is_none())
        };
        let witnesses = |it: &(Option<&str>, _)| {
            it.0.is_some_and(|value| self.matches(value, comparison, wanted))
        };
        let until = match comparison.relation {
            // A class that this ontology lacks is unknown, and so nothing is known to differ from it.
            Relation::NotEqual if wanted.is_none() && self.names_unknown_class(comparison) => None,
            Relation::NotEqual if values().any(|(value, _)| value.is_none_or(may_match)) => None,
            Relation::NotEqual => values().map(|(_, until)| until).reduce(later),
            _ => (values().filter(witnesses).take(MAX_WITNESSES))
                .map(|(_, until)| until)
                .reduce(later),
        };
        until.map(holds_until).unwrap_or_else(|| Verdict {
            holds: false,
            until: values().map(|(_, until)| until).fold(None, earlier),
        })
    }

    /// The key's values and their ends. Where no fact states `Location.Name`, they are the `Name`
    /// of each `Location`, and `None` for one that has none.
    fn values<'k>(
        &'k self,
        key: &'k ContextKey,
        entity: EntityId,
        now: Timestamp,
    ) -> impl Iterator<Item = (Option<&'k str>, Option<Timestamp>)> {
        let fresh = move |key: &ContextKey| {
            let values = self.facts.values(entity, key);
            values
                .into_iter()
                .flat_map(move |it| it.fresh(self.leases, now))
        };
        let (owner, attribute) = split(key.as_str());
        let attribute = attribute.filter(|_| fresh(key).next().is_none());
        let owner = attribute.and_then(|_| owner.parse().ok());
        fresh(owner.as_ref().unwrap_or(key)).map(move |Known { value, until }| match attribute {
            Some(name) => (self.ontology.attribute(value, name), until),
            None => (Some(value), until),
        })
    }

    /// The class or instance that a comparison asks for, if its key takes classes.
    fn wanted<'c>(&self, comparison: &'c Comparison) -> Option<Term<'c>> {
        self.ontology.root_for(&comparison.key)?;
        self.ontology.term(comparison.value.as_str())
    }

    fn names_unknown_class(&self, comparison: &Comparison) -> bool {
        self.ontology.root_for(&comparison.key).is_some()
            && Quantity::parse(comparison.value.as_str()).is_none()
    }

    /// Whether one value bears a comparison out, with `!=` read as `==`.
    fn matches(&self, value: &str, comparison: &Comparison, wanted: Option<Term<'_>>) -> bool {
        let text = comparison.value.as_str();
        let order = || Quantity::parse(value)?.order(Quantity::parse(text)?);
        match (comparison.relation, wanted) {
            (Relation::Equal | Relation::NotEqual, Some(wanted)) => {
                let term = self.ontology.term(value);
                term.is_some_and(|term| self.ontology.is(term, wanted))
            }
            (Relation::Equal | Relation::NotEqual, None) => {
                value == text || order() == Some(Ordering::Equal)
            }
            (relation, _) => order().is_some_and(|order| accepts(relation, order)),
        }
    }

    fn reason(&self, comparison: &Comparison, id: EntityId, who: &str, now: Timestamp) -> String {
        let Comparison { key, value, .. } = comparison;
        let wanted = self.wanted(comparison);
        let article = match wanted {
            Some(term) if term.instance.is_some() => "",
            Some(_) if value.as_str().starts_with(['A', 'E', 'I', 'O', 'U']) => "an ",
            Some(_) => "a ",
            None => "",
        };
        let fault = match comparison.relation {
            Relation::Equal => format!("is not {article}{value}"),
            Relation::NotEqual => format!("must not be {article}{value}"),
            relation => format!("is not {} {value}", relation.symbol()),
        };
        if Clock::reads(key) {
            return match Clock::parse(comparison) {
                Ok(clock) => format!("the {key} is {}, which {fault}", clock.reading(now)),
                Err(error) => error.to_string(),
            };
        }
        let values = self.values(key, id, now);
        let mut shown: Vec<_> = (values.map(|(value, _)| value.unwrap_or("unknown")))
            .take(MAX_VALUES_SHOWN + 1)
            .collect();
        if let Some(last) = shown.get_mut(MAX_VALUES_SHOWN) {
            *last = "more";
        }
        if shown.iter().all(|value| *value == "unknown") {
            return format!("{who}'s {key} is unknown");
        }
        let actual = format!("{who}'s {key} is {}", shown.join(" and "));
        let is_odd =
            |it: &&str| wanted.is_some() && *it != "more" && self.ontology.term(it).is_none();
        if comparison.relation == Relation::NotEqual && shown.iter().any(is_odd) {
            return format!("{actual}, which the ontology does not know; check its spelling");
        }
        match self.ontology.check(&Condition::Compare(comparison.clone())) {
            Ok(()) => format!("{actual}, which {fault}"),
            Err(error) => format!("{actual}, and {error}"),
        }
    }

    /// The comparisons that make a condition false.
    fn culprits<'c>(&self, of: &'c Condition, id: EntityId, now: Timestamp) -> Vec<&'c Comparison> {
        match of {
            _ if self.evaluate(of, id, now).holds => Vec::new(),
            Condition::Compare(comparison) => vec![comparison],
            Condition::All(parts) | Condition::Any(parts) => {
                let culprits = parts.iter().map(|part| self.culprits(part, id, now));
                culprits.flatten().collect()
            }
        }
    }
}

impl Context for Situation<'_> {
    fn judge(&self, delegation: &Delegation, now: Timestamp) -> Verdict {
        let condition = delegation.condition.as_deref();
        condition.map_or(Verdict::TRUE, |it| {
            self.evaluate(it, delegation.issuer.id, now)
        })
    }

    fn reasons(&self, delegation: &Delegation, issuer: &str, now: Timestamp) -> Vec<String> {
        let id = delegation.issuer.id;
        let culprits = (delegation.condition.iter()).flat_map(|it| self.culprits(it, id, now));
        let mut reasons: Vec<_> = culprits
            .map(|it| self.reason(it, id, issuer, now))
            .collect();
        reasons.dedup();
        reasons
    }
}

/// A value that has an order.
#[derive(Clone, Copy)]
pub(super) enum Quantity {
    /// In units of 10^-18, so that two long numbers never pass for one.
    Number(i128),
    Instant(Timestamp),
}

impl Quantity {
    const DECIMALS: usize = 18;

    pub(super) fn parse(text: &str) -> Option<Self> {
        let digits = text.strip_prefix(['-', '+']).unwrap_or(text);
        if !digits.starts_with(|c: char| c.is_ascii_digit() || c == '.') {
            return None;
        }
        let (whole, fraction) = digits.split_once('.').unwrap_or((digits, ""));
        if !(whole.bytes().chain(fraction.bytes())).all(|byte| byte.is_ascii_digit()) {
            return text.parse().ok().map(Self::Instant);
        }
        if digits == "." || fraction.len() > Self::DECIMALS {
            return None;
        }
        let scaled = format!("{whole}{fraction:0<width$}", width = Self::DECIMALS);
        let size: i128 = scaled.parse().ok()?;
        let sign = if text.starts_with('-') { -1 } else { 1 };
        Some(Self::Number(sign * size))
    }

    fn order(self, other: Self) -> Option<Ordering> {
        match (self, other) {
            (Self::Number(a), Self::Number(b)) => Some(a.cmp(&b)),
            (Self::Instant(a), Self::Instant(b)) => Some(a.cmp(&b)),
            _ => None,
        }
    }
}

pub(super) fn accepts(relation: Relation, order: Ordering) -> bool {
    match relation {
        Relation::Equal => order.is_eq(),
        Relation::NotEqual => order.is_ne(),
        Relation::Less => order.is_lt(),
        Relation::LessOrEqual => order.is_le(),
        Relation::Greater => order.is_gt(),
        Relation::GreaterOrEqual => order.is_ge(),
    }
}
