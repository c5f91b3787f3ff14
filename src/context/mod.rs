//! What conditions mean: the ontology, the facts, and the clock.

mod clock;
mod facts;
mod judge;
mod ontology;
mod ontology_file;

use jiff::Timestamp;

pub use facts::Facts;
pub use judge::Situation;
pub use ontology::Ontology;

use crate::model::{Delegation, Fact};

/// Tells the prover whether a delegation's condition is true of its issuer.
pub trait Context {
    /// A delegation without a condition holds. What cannot be found out does not.
    fn judge(&self, delegation: &Delegation, now: Timestamp) -> Verdict;

    /// Why the condition is false, a sentence for each comparison, with `issuer` for the issuer's
    /// name. A context that knows only true or false gives none.
    fn reasons(&self, _delegation: &Delegation, _issuer: &str, _now: Timestamp) -> Vec<String> {
        Vec::new()
    }
}

/// A call's fact is stored once, and lasts as long as the lease that upholds the call.
pub(crate) trait Leases: Sync {
    /// When the fact really expires.
    fn expiry(&self, fact: &Fact) -> Option<Timestamp>;
}

impl std::fmt::Debug for dyn Leases + '_ {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Leases")
    }
}

/// Whether a condition is true, and for how long.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Verdict {
    pub holds: bool,
    /// Unless a fact is changed, the answer is the same up to this instant. `None` is for ever.
    pub until: Option<Timestamp>,
}

impl Verdict {
    pub const TRUE: Self = Self {
        holds: true,
        until: None,
    };
    pub const FALSE: Self = Self {
        holds: false,
        until: None,
    };

    /// A true answer that has run out is unknown.
    pub(crate) fn holds_at(self, now: Timestamp) -> bool {
        self.holds && self.until.is_none_or(|until| now < until)
    }
}

/// A condition or a fact that the ontology rules out.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(
        "{class} is not a class of {key}: did you mean {nearest}? A new class goes in the ontology"
    )]
    UnknownClass {
        key: String,
        class: String,
        nearest: String,
    },
    #[error("{0}")]
    Meaningless(String),
}

/// The first of two ends, where `None` is never.
pub(crate) fn earlier(a: Option<Timestamp>, b: Option<Timestamp>) -> Option<Timestamp> {
    a.into_iter().chain(b).min()
}

/// The last of two ends, where `None` is never.
fn later(a: Option<Timestamp>, b: Option<Timestamp>) -> Option<Timestamp> {
    Some(a?.max(b?))
}
