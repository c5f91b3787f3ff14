//! The part of a set of policies that one kind of request can reach, and the attributes it reads.

use std::{
    collections::{BTreeSet, HashSet},
    sync::Arc,
};

use jiff::Timestamp;

use super::{
    DataType, Policies, Request, Response, Value, eval,
    function::Op,
    policy::{Algorithm, Child, Designator, DutyExpr, Expr, Match, Policy, Target},
};

/// The roots that one kind of request can reach. It belongs to the [`Policies`] that made it.
#[derive(Debug, Clone)]
pub struct Scope {
    roots: Vec<usize>,
    wanted: Vec<Wanted>,
    texts: BTreeSet<String>,
}

/// An attribute that a policy reads.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Wanted {
    /// The document's place in [`Policies::documents`].
    pub document: usize,
    pub category: Arc<str>,
    pub id: Arc<str>,
    pub issuer: Option<Arc<str>>,
    pub data_type: DataType,
}

impl Policies {
    /// Narrows the set by its targets. `may_equal` is asked, for each test of equality in a target,
    /// whether the attribute with this category and id can have this value. Every other match, and
    /// every condition, is taken to be possible.
    pub fn scope(&self, may_equal: impl Fn(&str, &str, &Value) -> bool) -> Scope {
        let survey = |document: usize| {
            let mut survey = Survey {
                may_equal: &may_equal,
                document,
                decides: false,
                references: Vec::new(),
                wanted: Vec::new(),
                texts: BTreeSet::new(),
            };
            survey.policy(&self.documents[document].policy);
            survey
        };
        let surveys: Vec<_> = (0..self.documents.len()).map(survey).collect();
        let (mut roots, mut used) = (Vec::new(), BTreeSet::new());
        for &root in &self.roots {
            let (mut reached, mut next, mut decides) = (BTreeSet::from([root]), vec![root], false);
            while let Some(index) = next.pop() {
                let document = &self.documents[index];
                decides |= surveys[index].decides || document.broken.is_some();
                for &reference in &surveys[index].references {
                    match document.links[reference] {
                        Ok(link) => next.extend(reached.insert(link).then_some(link)),
                        Err(_) => decides = true,
                    }
                }
            }
            if decides {
                roots.push(root);
                used.extend(reached);
            }
        }
        let mut seen = HashSet::new();
        let wanted = used.iter().flat_map(|it| &surveys[*it].wanted);
        let texts = used.iter().flat_map(|it| &surveys[*it].texts);
        Scope {
            texts: texts.cloned().collect(),
            roots,
            wanted: wanted.filter(|it| seen.insert(*it)).cloned().collect(),
        }
    }

    /// As [`evaluate`](Self::evaluate), with the scope's roots alone.
    pub fn evaluate_in(&self, scope: &Scope, request: &Request, now: Timestamp) -> Response {
        eval::evaluate(&self.documents, &scope.roots, self.algorithm, request, now)
    }
}

impl Scope {
    /// The roots, by their places in [`Policies::documents`].
    pub fn roots(&self) -> &[usize] {
        &self.roots
    }

    /// Every attribute that an evaluation in this scope may read.
    pub fn wanted(&self) -> &[Wanted] {
        &self.wanted
    }

    /// The strings that its policies compare attributes with.
    pub(crate) fn texts(&self) -> &BTreeSet<String> {
        &self.texts
    }
}

/// What can be reached within one document.
struct Survey<'a> {
    may_equal: &'a dyn Fn(&str, &str, &Value) -> bool,
    document: usize,
    decides: bool,
    references: Vec<usize>,
    wanted: Vec<Wanted>,
    texts: BTreeSet<String>,
}

impl Survey<'_> {
    fn policy(&mut self, policy: &Policy) {
        if !self.target(&policy.target) {
            return;
        }
        // These give an answer even if no child does.
        self.decides |= matches!(
            policy.algorithm,
            Algorithm::Unless(_) | Algorithm::OnlyOneApplicable
        );
        policy.variables.iter().for_each(|it| self.expr(it));
        self.duties(&policy.duties);
        for child in &policy.children {
            match child {
                Child::Policy(policy) => self.policy(policy),
                Child::Reference(index) => self.references.push(*index),
                Child::Rule(rule) => {
                    if self.target(&rule.target) {
                        self.decides = true;
                        rule.condition.iter().for_each(|it| self.expr(it));
                        self.duties(&rule.duties);
                    }
                }
            }
        }
    }

    fn target(&mut self, target: &Target) -> bool {
        let matches = target.iter().flatten().flatten();
        for it in matches {
            self.designator(&it.designator);
            self.value(&it.value);
        }
        let possible = |it: &Match| {
            !matches!(it.function.op, Op::Equal)
                || (self.may_equal)(&it.designator.category, &it.designator.id, &it.value)
        };
        let any_of = |it: &Vec<Vec<Match>>| it.iter().any(|all_of| all_of.iter().all(possible));
        target.iter().all(any_of)
    }

    fn duties(&mut self, duties: &[DutyExpr]) {
        let assignments = duties.iter().flat_map(|it| &it.assignments);
        assignments.for_each(|it| self.expr(&it.value));
    }

    fn expr(&mut self, expr: &Expr) {
        match expr {
            Expr::Value(value) => self.value(value),
            Expr::Variable(_) => {}
            Expr::Designator(designator) => self.designator(designator),
            Expr::Apply(_, args) | Expr::Higher(_, _, args) => {
                args.iter().for_each(|it| self.expr(it));
            }
        }
    }

    fn value(&mut self, it: &Value) {
        if it.data_type() == DataType::String {
            self.texts.insert(it.to_string());
        }
    }

    fn designator(&mut self, it: &Designator) {
        self.wanted.push(Wanted {
            document: self.document,
            category: it.category.clone(),
            id: it.id.clone(),
            issuer: it.issuer.clone(),
            data_type: it.data_type,
        });
    }
}
