//! The one answer to "does this key hold this role now", on one view of the wallet.

use std::{cell::RefCell, collections::BTreeSet, time::Duration};

use foldhash::HashMap;
use jiff::Timestamp;

use super::admitted::{Admission, Admitted, Calls, Noting};
use crate::{
    context::{Ontology, Situation},
    federation::{self, Effort, Inquiry, Lens, Link, Local, Need, Subscriptions},
    manager::{
        domain::{Basis, Topic},
        error::Refusal,
    },
    model::{Delegation, DiscoveryTags, Entity, EntityId, Object, Role, Subject},
    prove::{self, Decider, Lookup, Proof, Prover, Query, Report, Source},
    session::SessionId,
    text,
    wallet::View,
};

/// More is an error, since a bag that lacks a role could get past a Deny rule.
const MAX_ROLES: usize = 10_000;
/// No one tells us when another wallet comes to hold what it lacked.
const ASK_AGAIN: text::Duration = text::Duration::from_secs(1);

/// What every judge of one manager works with.
pub struct Means {
    pub ontology: Ontology,
    pub decider: Decider,
    pub link: Link,
    pub subscriptions: Subscriptions,
    pub any_is_pulled: bool,
}

/// One question's dealings with other wallets and with sources of context.
#[derive(Default)]
pub struct Asking<'a> {
    inquiries: HashMap<(Option<Subject>, Option<Object>), Inquiry<'a>>,
    /// What must be asked before the judge's answers count, and the time that is left for it.
    pub needs: Vec<Need>,
    pub time: Duration,
}

pub struct Judge<'a, 'm> {
    pub view: &'a View,
    pub basis: &'a Basis,
    pub now: Timestamp,
    pub admission: Admission<'a>,
    means: &'m Means,
    asking: &'a RefCell<Asking<'m>>,
}

pub enum Holding {
    Held(Proof),
    NotHeld,
    /// Who has revoked the key.
    Revoked(&'static str),
    /// A wallet or a source that has a say has not answered. It is never taken for absent.
    Unsettled,
}

impl Holding {
    pub fn is_held(&self) -> bool {
        matches!(self, Self::Held(_))
    }
}

impl<'a, 'm> Judge<'a, 'm> {
    pub(super) fn new(
        admission: Admission<'a>,
        means: &'m Means,
        asking: &'a RefCell<Asking<'m>>,
    ) -> Self {
        Self {
            view: admission.view,
            basis: admission.basis,
            now: admission.domain.clock.now(),
            admission,
            means,
            asking,
        }
    }

    /// The same judge, for whom only these calls count.
    pub fn counting(&self, calls: Calls) -> Self {
        let admission = Admission {
            calls,
            ..self.admission
        };
        Self { admission, ..*self }
    }

    pub fn holds(&self, key: EntityId, object: &Object) -> Result<Holding, Refusal> {
        if self.admission.is_revoked(key) {
            return Ok(Holding::Revoked("the domain"));
        }
        if self.view.has_revoked_key(object.role.owner.id, key) {
            return Ok(Holding::Revoked("the role's owner"));
        }
        self.basis.on(Topic::Key(key));
        let holding = match self.quickly(key, object)? {
            Some(holding) => holding,
            None => self.search(&federation::unnamed(key)?.into(), object, Some(key))?,
        };
        Ok(self.resting(holding))
    }

    /// Whether all who hold `role` hold `object` through it.
    pub fn leads(&self, role: &Role, object: &Object) -> Result<Holding, Refusal> {
        Ok(self.resting(self.search(&role.clone().into(), object, None)?))
    }

    /// Every role that a key holds, but for the reserved ones, or else one that cannot be settled.
    /// `named` are roles that only another wallet may know her to hold.
    pub fn roles_of(
        &self,
        key: EntityId,
        named: impl FnOnce() -> Vec<Role>,
    ) -> Result<Result<Vec<Role>, String>, Refusal> {
        let subject = Subject::from(federation::unnamed(key)?);
        self.resting(Holding::NotHeld);
        self.basis.on(Topic::Key(key));
        let (mut candidates, mut unsettled) = (BTreeSet::new(), None);
        if self.view.graph().has_tags() {
            candidates.extend(named());
            self.inquire(Query::HeldBy(subject.clone()), None, |inquiry, local| {
                unsettled = inquiry.missed().map(|it| format!("the wallet at {it}"));
                self.walk(&inquiry.optimistic_lens(local), &subject, &mut candidates)
            })?;
        } else {
            self.walk(self.view.graph(), &subject, &mut candidates)?;
        }
        let mut held = Vec::new();
        for role in candidates.into_iter().filter(|it| !it.name.is_reserved()) {
            match self.holds(key, &role.clone().into())? {
                Holding::Held(_) => held.push(role),
                Holding::NotHeld | Holding::Revoked(_) => {}
                Holding::Unsettled => {
                    let role = crate::format::Notation::notation(&role, self.view.names());
                    unsettled = Some(format!("whoever has a say in {role}"));
                }
            }
        }
        Ok(unsettled.map_or(Ok(held), |it| Err(format!("{it} has not answered"))))
    }

    /// Everyone who may hold a role. Each must still be judged.
    pub fn candidates_for(&self, role: &Role) -> Result<Vec<Entity>, Refusal> {
        let object = Object::from(role.clone());
        let found = self.inquire(Query::Holders(object.clone()), None, |inquiry, local| {
            let lens = inquiry.optimistic_lens(local);
            Ok(Prover::new(&lens, &lens, inquiry.now()).holders(&object)?)
        });
        Ok(found?.unwrap_or_default())
    }

    /// Why there is no proof, for the administrator.
    pub fn explain(&self, holder: Entity, role: &Role) -> Result<Report, Refusal> {
        let (subject, object) = (holder.into(), role.clone().into());
        self.with_lens(|lens| {
            let prover = Prover::new(lens, lens, self.now);
            Ok(prover.explain(&subject, &object, &[], self.view.names())?)
        })
    }

    /// Lends what this wallet holds and admits, with what it has lately been told.
    pub fn with_lens<T>(&self, work: impl FnOnce(&Lens<'_>) -> T) -> T {
        self.with_local(None, |it| work(&self.means.link.federation().lens(it)))
    }

    pub fn with_local<T>(&self, holder: Option<EntityId>, work: impl FnOnce(Local<'_>) -> T) -> T {
        let source = Admitted(self.view.graph(), self.admission, holder);
        let mut local = Local::new(&source, &self.means.ontology, self.view.stored_facts());
        local.wallet = Some(&self.admission.domain.wallet);
        local.untagged = !self.view.graph().has_tags();
        local.leases = Some(&self.admission);
        work(local)
    }

    fn stands_alone(&self) -> bool {
        !self.view.graph().has_tags() && !self.means.any_is_pulled
    }

    fn situation(&self) -> Situation<'_> {
        Situation::new(&self.means.ontology, self.view.stored_facts()).under(Some(&self.admission))
    }

    /// The answer, where the decider's settles it.
    fn quickly(&self, key: EntityId, object: &Object) -> Result<Option<Holding>, Refusal> {
        if object.assign {
            return Ok(None);
        }
        let (graph, situation) = (self.view.graph(), self.situation());
        let context = Noting(&situation, self.basis);
        let decided = (self.means.decider).decide(graph, &context, key, &object.role, self.now)?;
        let Some(proof) = decided else {
            return Ok(self.stands_alone().then_some(Holding::NotHeld));
        };
        let counts = |it: &Delegation| {
            let is_plain = it.condition.is_none() && it.tags == DiscoveryTags::default();
            (is_plain || self.stands_alone()) && self.admission.admits(it)
        };
        let is_barred = || (proof.chain().iter()).any(|it| self.admission.bars(it, key));
        let stands =
            proof.delegations().all(counts) && !(self.view.has_revoked_keys() && is_barred());
        Ok(stands.then_some(Holding::Held(proof)))
    }

    fn search(
        &self,
        subject: &Subject,
        object: &Object,
        holder: Option<EntityId>,
    ) -> Result<Holding, Refusal> {
        if self.stands_alone() {
            let source = Admitted(self.view.graph(), self.admission, holder);
            let situation = self.situation();
            let context = Noting(&situation, self.basis);
            let proof = Prover::new(&source, &context, self.now).prove(subject, object)?;
            return Ok(proof.map_or(Holding::NotHeld, Holding::Held));
        }
        let query = Query::Direct(subject.clone(), object.clone());
        let settled = self.inquire(query, holder, |inquiry, local| {
            let prove = |lens: Lens<'_>| {
                let source = Admitted(&lens, self.admission, holder);
                Prover::new(&source, &Noting(&lens, self.basis), inquiry.now())
                    .prove(subject, object)
            };
            if let Some(proof) = prove(inquiry.lens(local))? {
                return Ok(Holding::Held(proof));
            }
            let is_open =
                inquiry.missed().is_some() || prove(inquiry.optimistic_lens(local))?.is_some();
            if is_open || !local.untagged {
                self.basis.until(Some(ASK_AGAIN.after(self.now)));
            }
            Ok(if is_open {
                Holding::Unsettled
            } else {
                Holding::NotHeld
            })
        });
        Ok(settled?.unwrap_or(Holding::Unsettled))
    }

    /// Concludes once nothing is left to ask. Until then it gives nothing, and the judge is run again.
    fn inquire<T>(
        &self,
        query: Query,
        holder: Option<EntityId>,
        conclude: impl FnOnce(&Inquiry<'m>, Local<'_>) -> Result<T, Refusal>,
    ) -> Result<Option<T>, Refusal> {
        self.basis.on(Topic::Remote);
        for kind in ["revocation", "context-limit"] {
            self.basis.on(Topic::Records(kind));
        }
        let key = match query.clone() {
            Query::Direct(subject, object) => (Some(subject), Some(object)),
            Query::HeldBy(subject) => (Some(subject), None),
            Query::Holders(object) => (None, Some(object)),
        };
        let asking = &mut *self.asking.borrow_mut();
        let new = || Inquiry::new(self.means.link.federation(), Effort::Decision);
        let inquiry = asking.inquiries.entry(key).or_insert_with(new);
        self.with_local(holder, |local| {
            let mut needs = inquiry.next(local, &query, &[], None)?;
            if !needs.is_empty() {
                needs.retain(|it| !asking.needs.contains(it));
                asking.needs.extend(needs);
                asking.time = asking.time.max(inquiry.time_left());
                return Ok(None);
            }
            self.means.subscriptions.keep(inquiry.relied_on());
            self.basis.until(inquiry.until());
            conclude(inquiry, local).map(Some)
        })
    }

    fn resting(&self, holding: Holding) -> Holding {
        match &holding {
            _ if !self.basis.is_kept() => {}
            Holding::Held(proof) => {
                (proof.delegations()).for_each(|it| self.basis.on(Topic::Delegation(it.id())));
                self.basis.until(proof.expires());
            }
            _ => {
                self.basis.on(Topic::Standing);
                self.basis.until(self.view.next_start(self.now));
            }
        }
        holding
    }

    /// The roles that a chain leads to, whether or not it is valid. The prover's subject query also
    /// lists rights of assignment, of which a user has one for each of her calls.
    fn walk(
        &self,
        source: &dyn Source,
        subject: &Subject,
        found: &mut BTreeSet<Role>,
    ) -> Result<(), Refusal> {
        let (mut reached, mut next) = (BTreeSet::new(), vec![subject.clone()]);
        while let Some(holder) = next.pop() {
            let given = source.delegations(Lookup::RolesOf(&holder), usize::MAX);
            for delegation in given.map_err(prove::Error::from)? {
                let role = &delegation.object.role;
                if reached.insert(role.clone()) {
                    next.push(role.clone().into());
                    match SessionId::of_role(&role.name) {
                        Some(id) => self.basis.on(Topic::Session(&id)),
                        None => drop(found.insert(role.clone())),
                    }
                }
            }
            if found.len() > MAX_ROLES {
                let why = format!("a subject reaches more than the limit of {MAX_ROLES} roles");
                return Err(Refusal::unavailable(why));
            }
        }
        Ok(())
    }
}
