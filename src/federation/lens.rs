//! The local wallet and the fetched delegations as one source, less those whose standing is in doubt.
//!
//! A copy proves nothing about a revocation. So a delegation counts only while each wallet in which
//! its issuer or its role's owner would revoke it has lately said that it stands.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    ops::Deref,
    rc::Rc,
};

use foldhash::HashMap;
use jiff::Timestamp;
use parking_lot::RwLockReadGuard;

use super::{
    Federation, Need,
    cache::{Cache, Moment, home_of},
};
use crate::{
    api::federation::{Question, Signed},
    context::{Facts, Leases, Ontology},
    model::{Delegation, DiscoveryTag, EntityId, Fact, Object, Revocation, Role},
    prove::{Lookup, Source, SourceError, Unreachable},
    wallet::Wallet,
};

/// How many stored delegations about a party are read to learn where its home is.
pub(super) const MAX_TAGS_READ: usize = 64;

/// The stored facts, which need not all be in memory.
pub trait FactSource {
    /// Facts among which are all of this entity's. `None` if they cannot be read, which makes her
    /// conditions false.
    fn about(&self, entity: EntityId) -> Option<Box<dyn Deref<Target = Facts> + '_>>;
}

impl FactSource for Facts {
    fn about(&self, _: EntityId) -> Option<Box<dyn Deref<Target = Facts> + '_>> {
        Some(Box::new(self))
    }
}

/// What this wallet itself holds.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Local<'a> {
    pub source: &'a dyn Source,
    pub ontology: &'a Ontology,
    pub facts: &'a dyn FactSource,
    /// For users' limits, and for the revocations of what `source` does not hold.
    pub wallet: Option<&'a Wallet>,
    /// Facts that are supposed for a query, in place of what any source or home would say.
    pub supposed: &'a [Fact],
    /// Takes the stored delegations as they are, without their homes' word.
    pub alone: bool,
    /// Set if `source` is known to hold no discovery tag, which spares looking for one.
    pub untagged: bool,
    /// Set if `facts` gives calls' facts as they are stored, without their leases.
    pub(crate) leases: Option<&'a dyn Leases>,
}

impl<'a> Local<'a> {
    pub fn new(source: &'a dyn Source, ontology: &'a Ontology, facts: &'a dyn FactSource) -> Self {
        Self {
            source,
            ontology,
            facts,
            wallet: None,
            supposed: &[],
            alone: false,
            untagged: false,
            leases: None,
        }
    }

    /// The revocation of a delegation that need not be stored here.
    pub(super) fn revocation(&self, of: &Delegation) -> Result<Option<Revocation>, SourceError> {
        match self.wallet {
            Some(wallet) => (wallet.read(|it| it.revocation_of(of))).map_err(SourceError::new),
            None => self.source.revocation(of),
        }
    }
}

/// The prover's [`Source`] and [`Context`](crate::context::Context). It holds back what other
/// wallets push, so keep one only for a query, and never two at once.
pub struct Lens<'a> {
    pub(super) federation: &'a Federation,
    pub(super) local: Local<'a>,
    pub(super) cache: RwLockReadGuard<'a, Cache>,
    pub(super) at: Moment,
    /// Takes for true what can still be asked, to find what is worth asking. It decides nothing.
    pub(super) hopeful: bool,
    /// Takes for true all that has not been answered, to find what cannot be ruled out.
    pub(super) optimistic: bool,
    pub(super) looked_abroad: Cell<bool>,
    pub(super) missed: RefCell<BTreeMap<String, String>>,
    owners_homes: RefCell<HashMap<Role, Rc<[DiscoveryTag]>>>,
}

impl<'a> Lens<'a> {
    pub(super) fn new(
        federation: &'a Federation,
        local: Local<'a>,
        since: Timestamp,
        now: Timestamp,
    ) -> Self {
        Self {
            cache: federation.cache.read(),
            at: Moment { now, since },
            federation,
            local,
            hopeful: false,
            optimistic: false,
            looked_abroad: Cell::new(false),
            missed: RefCell::default(),
            owners_homes: RefCell::default(),
        }
    }

    /// Whether anything that was read through it depends on another wallet or on a pulled fact.
    pub fn looked_abroad(&self) -> bool {
        self.looked_abroad.get()
    }

    /// All that must be known before a delegation counts.
    pub(super) fn needs(&self, delegation: &Delegation) -> Result<Vec<Need>, SourceError> {
        let standing = |tag| Need::Ask(tag, Question::Standing(Signed(delegation.clone())));
        let authorities = self.authorities(delegation)?.unwrap_or_default();
        let mut needs: Vec<_> = authorities.into_iter().map(standing).collect();
        needs.extend(self.condition_needs(delegation)?);
        Ok(needs)
    }

    /// Whether it is neither known nor lately tried in vain.
    pub(super) fn is_open(&self, need: &Need) -> bool {
        match need {
            Need::Ask(tag, question) => {
                self.cache.told(tag, question, self.at).is_none() && !self.has_failed(tag)
            }
            Need::Pull { source, entity, .. } => self.pulled(source, *entity).is_none(),
        }
    }

    pub(super) fn has_failed(&self, tag: &DiscoveryTag) -> bool {
        let failure = self.cache.failure(tag, self.at);
        failure.inspect(|why| self.miss(tag, why)).is_some()
    }

    /// Whether what a home has not said is taken for true.
    pub(super) fn supposes(&self, tag: &DiscoveryTag) -> bool {
        (!self.has_failed(tag) && self.hopeful) || self.optimistic
    }

    pub(super) fn miss(&self, tag: &DiscoveryTag, why: &str) {
        let mut missed = self.missed.borrow_mut();
        (missed.entry(tag.home.to_string())).or_insert_with(|| why.to_owned());
    }

    /// The wallet that gave a delegation which is not stored here.
    pub(super) fn giver(&self, of: &Delegation) -> Result<Option<&DiscoveryTag>, SourceError> {
        let Some((giver, _)) = self.cache.giver(of.id(), self.at) else {
            return Ok(None);
        };
        let between = Lookup::Between(&of.subject, &of.object);
        let stored = self.local.source.delegations(between, usize::MAX)?;
        Ok((!stored.contains(of)).then_some(giver))
    }

    /// The foreign wallets that must vouch for a delegation. `None` for a fetched one whose role's
    /// owner has no known home, as nothing could show that the owner has not revoked it.
    fn authorities(&self, of: &Delegation) -> Result<Option<Vec<DiscoveryTag>>, SourceError> {
        let (role, giver) = (&of.object.role, self.giver(of)?);
        let mut tags = signed_homes(of);
        let mut owner_is_heard = !tags.is_empty();
        if of.issuer != role.owner {
            // A third party could name any wallet as the owner's, or none.
            let homes = self.owners_homes(role)?;
            owner_is_heard = !homes.is_empty();
            tags.extend(homes.iter().cloned());
        }
        if let Some(giver) = giver {
            if !(owner_is_heard || giver.keeper == role.owner || self.federation.keeps(&role.owner))
            {
                return Ok(None);
            }
            tags.push(giver.clone());
        }
        tags.retain(|it| self.federation.is_foreign(it));
        tags.sort_by_key(|it| (home_of(it), it.ttl));
        tags.dedup_by_key(|it| home_of(it));
        Ok(Some(tags))
    }

    /// The homes that a role's owner has named in giving the right to assign it.
    fn owners_homes(&self, role: &Role) -> Result<Rc<[DiscoveryTag]>, SourceError> {
        if let Some(known) = self.owners_homes.borrow().get(role) {
            return Ok(known.clone());
        }
        let right = Object::right_to_assign(role.clone());
        let lookup = Lookup::HoldersOf(&right);
        // All of them: anyone can add to these, and a short read could then miss the owner's.
        let mut given = self.local.source.delegations(lookup, usize::MAX)?;
        given.extend(self.fetched(lookup)?);
        let mut homes = Vec::new();
        for it in given.iter().filter(|it| it.issuer == role.owner) {
            let mut named = signed_homes(it);
            named.extend(
                self.giver(it)?
                    .filter(|it| it.keeper == role.owner)
                    .cloned(),
            );
            named.retain(|it| !homes.contains(it));
            let current = !named.is_empty() && it.validity.contains(self.at.now);
            if current && self.revocation(it)?.is_none() {
                homes.extend(named);
            }
        }
        let homes = Rc::<[_]>::from(homes);
        (self.owners_homes.borrow_mut()).insert(role.clone(), homes.clone());
        Ok(homes)
    }

    fn fetched(&self, lookup: Lookup<'_>) -> Result<Vec<Delegation>, SourceError> {
        let mut found = self.cache.graph.delegations(lookup, usize::MAX)?;
        found.retain(|it| self.cache.giver(it.id(), self.at).is_some_and(|it| it.1));
        Ok(found)
    }

    /// A revoked delegation is shown, so that a denial can say who revoked it.
    fn is_shown(&self, delegation: &Delegation) -> Result<bool, SourceError> {
        let Some(authorities) = self.authorities(delegation)? else {
            return Ok(false);
        };
        if authorities.is_empty() || self.revocation(delegation)?.is_some() {
            return Ok(true);
        }
        self.looked_abroad.set(true);
        let question = Question::Standing(Signed(delegation.clone()));
        Ok(authorities
            .iter()
            .all(|tag| match self.cache.told(tag, &question, self.at) {
                Some(told) => told.holds,
                None => self.supposes(tag),
            }))
    }
}

impl Source for Lens<'_> {
    fn delegations(
        &self,
        lookup: Lookup<'_>,
        limit: usize,
    ) -> Result<Vec<Delegation>, SourceError> {
        if self.local.alone || self.local.untagged {
            return self.local.source.delegations(lookup, limit);
        }
        let mut page = limit;
        loop {
            let mut found = self.local.source.delegations(lookup, page)?;
            let is_all = found.len() < page;
            if is_all {
                for it in self.fetched(lookup)? {
                    found.extend(self.giver(&it)?.map(|_| it.clone()));
                }
            }
            let mut shown = Vec::with_capacity(found.len());
            for it in found {
                if shown.len() < limit && self.is_shown(&it)? {
                    shown.push(it);
                }
            }
            if is_all || shown.len() == limit {
                return Ok(shown);
            }
            page = page.saturating_mul(4);
        }
    }

    fn revocation(&self, delegation: &Delegation) -> Result<Option<Revocation>, SourceError> {
        if let Some(revocation) = self.cache.revocation(delegation.id()) {
            return Ok(Some(revocation.clone()));
        }
        match self.cache.giver(delegation.id(), self.at) {
            Some(_) => self.local.revocation(delegation),
            None => self.local.source.revocation(delegation),
        }
    }

    fn unreachable(&self) -> Vec<Unreachable> {
        let missed = self.missed.borrow().clone().into_iter();
        (missed.map(|(wallet, why)| Unreachable { wallet, why })).collect()
    }
}

/// The homes of those who may revoke it, as its issuer has named them.
fn signed_homes(delegation: &Delegation) -> Vec<DiscoveryTag> {
    let tags = [&delegation.tags.object, &delegation.tags.issuer];
    tags.into_iter()
        .flatten()
        .map(|it| (**it).clone())
        .collect()
}
