//! The facts that are known, in memory.

use std::collections::BTreeMap;

use foldhash::HashMap;
use jiff::Timestamp;
use smallvec::SmallVec;

use super::{Leases, later};
use crate::model::{ContextKey, ContextValue, EntityId, Fact};

/// A set of facts. A fact is identified by its entity, key, value and source.
#[derive(Debug, Clone, Default)]
pub struct Facts(HashMap<EntityId, HashMap<ContextKey, Values>>);

impl Facts {
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a fact beside the key's other values, or gives a known one its new lifetime.
    pub fn insert(&mut self, fact: Fact) {
        let keys = self.0.entry(fact.entity).or_default();
        let values = keys.entry(fact.key.clone()).or_default();
        let sources = values.0.entry(fact.value.clone()).or_default();
        sources.retain(|known| known.source != fact.source);
        sources.push(fact);
    }

    /// Removes a fact, whatever its lifetime.
    pub fn remove(&mut self, fact: &Fact) {
        self.change(fact.entity, &fact.key, |values| {
            if let Some(sources) = values.0.get_mut(&fact.value) {
                sources.retain(|known| known.source != fact.source);
                if sources.is_empty() {
                    values.0.remove(&fact.value);
                }
            }
        });
    }

    /// Removes a key's values: those of one source, or of all.
    pub fn clear(&mut self, entity: EntityId, key: &ContextKey, source: Option<&str>) {
        self.change(entity, key, |values| {
            values.retain(|fact| source.is_some_and(|source| fact.source != source));
        });
    }

    /// Puts `facts` in the place of all that is known of their entities' keys.
    pub fn override_with(&mut self, facts: &[Fact]) {
        for fact in facts {
            self.clear(fact.entity, &fact.key, None);
        }
        self.extend(facts.iter().cloned());
    }

    pub fn retain(&mut self, mut keep: impl FnMut(&Fact) -> bool) {
        self.0.retain(|_, keys| {
            keys.retain(|_, values| {
                values.retain(&mut keep);
                !values.0.is_empty()
            });
            !keys.is_empty()
        });
    }

    /// Every fact, stale ones too.
    pub fn iter(&self) -> impl Iterator<Item = &Fact> {
        let values = self.0.values().flat_map(|keys| keys.values());
        values.flat_map(|values| values.0.values().flatten())
    }

    /// One entity's facts, stale ones too.
    pub fn of(&self, entity: EntityId) -> impl Iterator<Item = &Fact> {
        let values = self.0.get(&entity).into_iter().flat_map(|it| it.values());
        values.flat_map(|values| values.0.values().flatten())
    }

    pub(super) fn values(&self, entity: EntityId, key: &ContextKey) -> Option<&Values> {
        self.0.get(&entity)?.get(key)
    }

    fn change(&mut self, entity: EntityId, key: &ContextKey, change: impl FnOnce(&mut Values)) {
        let Some(keys) = self.0.get_mut(&entity) else {
            return;
        };
        if let Some(values) = keys.get_mut(key) {
            change(values);
            if values.0.is_empty() {
                keys.remove(key);
            }
        }
        if keys.is_empty() {
            self.0.remove(&entity);
        }
    }
}

impl Extend<Fact> for Facts {
    fn extend<I: IntoIterator<Item = Fact>>(&mut self, facts: I) {
        facts.into_iter().for_each(|fact| self.insert(fact));
    }
}

impl FromIterator<Fact> for Facts {
    fn from_iter<I: IntoIterator<Item = Fact>>(facts: I) -> Self {
        let mut all = Self::new();
        all.extend(facts);
        all
    }
}

/// One key's values, each as one or more sources state it.
#[derive(Debug, Clone, Default)]
pub(super) struct Values(BTreeMap<ContextValue, SmallVec<[Fact; 1]>>);

/// A value that some source still vouches for.
#[derive(Debug, Clone, Copy)]
pub(super) struct Known<'a> {
    pub value: &'a str,
    pub until: Option<Timestamp>,
}

impl Values {
    pub(super) fn get(
        &self,
        value: &ContextValue,
        leases: Option<&dyn Leases>,
        now: Timestamp,
    ) -> Option<Known<'_>> {
        known(self.0.get(value)?, leases, now)
    }

    pub(super) fn is_of_a_call(&self, value: &ContextValue) -> bool {
        (self.0.get(value)).is_some_and(|facts| facts.iter().all(|it| it.source == Fact::CALL))
    }

    pub(super) fn fresh<'a>(
        &'a self,
        leases: Option<&'a dyn Leases>,
        now: Timestamp,
    ) -> impl Iterator<Item = Known<'a>> {
        (self.0.values()).filter_map(move |facts| known(facts, leases, now))
    }

    fn retain(&mut self, mut keep: impl FnMut(&Fact) -> bool) {
        self.0.retain(|_, sources| {
            sources.retain(|fact| keep(fact));
            !sources.is_empty()
        });
    }
}

fn known<'a>(facts: &'a [Fact], leases: Option<&dyn Leases>, now: Timestamp) -> Option<Known<'a>> {
    let end = |fact: &Fact| leases.map_or(fact.expires, |it| it.expiry(fact));
    let fresh = facts
        .iter()
        .map(end)
        .filter(|it| it.is_none_or(|it| now < it));
    Some(Known {
        until: fresh.reduce(later)?,
        value: facts.first()?.value.as_str(),
    })
}
