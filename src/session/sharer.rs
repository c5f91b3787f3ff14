//! A local user in a session: what her rules offer, and what she has changed in mid-call.

use serde::{Deserialize, Serialize};

use super::Pattern;
use crate::model::{Address, Entity, EntityId, Role};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Sharer {
    pub address: Address,
    /// Her keys. The call is the `Activity` of each.
    pub keys: Vec<EntityId>,
    /// Her own key or her agent's, or why nothing can be shared in her name.
    pub signer: Result<Entity, String>,
    offers: Vec<Offer>,
    /// Roles given to one participant beyond the rules.
    extras: Vec<(Role, Address)>,
    /// Shares taken back (false) and given again (true). The last that applies holds.
    switches: Vec<(Scope, bool)>,
    /// The same of the administrator's. They hold over hers.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    locks: Vec<(Scope, bool)>,
}

/// Who takes a share back, or gives it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum By {
    User,
    Administrator,
}

/// One share rule, as it stood when the call was answered.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Offer {
    pub roles: Vec<Role>,
    pub with: Vec<Pattern>,
    pub trust_first_contact: bool,
}

impl Offer {
    fn covers(&self, address: &Address) -> bool {
        self.with.iter().any(|pattern| pattern.matches(address))
    }
}

/// The shares that a command is about. `None` is all.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Scope {
    pub role: Option<Role>,
    pub with: Option<Address>,
}

/// What a user has given and taken back in her call with one peer.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Choices {
    pub(super) user: Address,
    pub(super) peer: Address,
    extras: Vec<Role>,
    switches: Vec<(Option<Role>, bool)>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    locks: Vec<(Option<Role>, bool)>,
}

impl Choices {
    /// Once the call is over, only what was taken back still counts.
    pub fn without_gifts(self) -> Self {
        Self {
            extras: Vec::new(),
            ..self
        }
    }
}

impl Scope {
    fn covers(&self, role: &Role, address: &Address) -> bool {
        self.role.as_ref().is_none_or(|it| it == role)
            && self.with.as_ref().is_none_or(|it| it == address)
    }
}

impl Sharer {
    pub fn new(
        address: Address,
        keys: Vec<EntityId>,
        signer: Result<Entity, String>,
        offers: Vec<Offer>,
    ) -> Self {
        Self {
            address,
            keys,
            signer,
            offers,
            extras: Vec::new(),
            switches: Vec::new(),
            locks: Vec::new(),
        }
    }

    /// Whether a rule shares with `address` without asking, though its domain is new.
    pub fn trusts_first_contact(&self, address: &Address) -> bool {
        self.signer.is_ok()
            && self
                .offers
                .iter()
                .any(|it| it.trust_first_contact && it.covers(address))
    }

    /// Whether a rule names the domain of `address`, and does not merely take in anyone.
    pub fn expects(&self, address: &Address) -> bool {
        let mut patterns = self.offers.iter().flat_map(|it| &it.with);
        self.signer.is_ok() && patterns.any(|it| *it != Pattern::ANYONE && it.matches(address))
    }

    /// Whether a rule names `address`, which makes her a member of the session role.
    pub fn admits(&self, address: &Address) -> bool {
        self.signer.is_ok() && self.offers.iter().any(|it| it.covers(address))
    }

    /// The roles that a rule or a command has offered to anyone, taken back or not.
    pub fn roles(&self) -> impl Iterator<Item = &Role> {
        let by_rule = self.offers.iter().flat_map(|it| &it.roles);
        by_rule.chain(self.extras.iter().map(|it| &it.0))
    }

    pub fn has_offered(&self, role: &Role) -> bool {
        self.roles().any(|it| it == role)
    }

    /// Whether both offer each address the same roles, and have taken back the same.
    pub(super) fn offers_as(&self, other: &Self) -> bool {
        (&self.offers, &self.extras) == (&other.offers, &other.extras)
            && (&self.switches, &self.locks) == (&other.switches, &other.locks)
    }

    pub(super) fn has_offered_to(&self, address: &Address) -> bool {
        self.admits(address) || self.extras.iter().any(|it| it.1 == *address)
    }

    /// The roles on offer to `address` that are in force, or else that one party has taken back.
    pub(super) fn roles_for<'a>(&'a self, address: &'a Address, by: Option<By>) -> Vec<&'a Role> {
        let mut roles: Vec<&Role> = self.offered(address).collect();
        roles.retain(|role| self.signer.is_ok() && self.taken_back_by(role, address) == by);
        roles.sort();
        roles.dedup();
        roles
    }

    pub fn taken_back_by(&self, role: &Role, address: &Address) -> Option<By> {
        let is_off = |switches: &[(Scope, bool)]| {
            let last = switches.iter().rfind(|it| it.0.covers(role, address));
            last.is_some_and(|(_, on)| !on)
        };
        let locked = is_off(&self.locks).then_some(By::Administrator);
        locked.or_else(|| is_off(&self.switches).then_some(By::User))
    }

    pub(super) fn withhold(&mut self, scope: Scope, by: By) {
        match by {
            By::User => switch(&mut self.switches, scope, false),
            By::Administrator => switch(&mut self.locks, scope, false),
        }
    }

    pub(super) fn give(&mut self, scope: Scope, present: &[Address], by: By) {
        if let Some(role) = &scope.role {
            let is_offered = |address| self.offered(address).any(|it| it == role);
            let (have, lack): (Vec<_>, Vec<_>) = present.iter().partition(|it| is_offered(it));
            // Giving again undoes a taking back, and must not reach further than that did.
            if !have.iter().any(|it| self.taken_back_by(role, it).is_some()) {
                let extras = lack.into_iter().map(|it| (role.clone(), it.clone()));
                self.extras.extend(extras);
            }
        }
        if by == By::Administrator && !self.locks.is_empty() {
            switch(&mut self.locks, scope.clone(), true);
        }
        switch(&mut self.switches, scope, true);
    }

    pub(super) fn has_taken_back(&self) -> bool {
        self.switches.iter().chain(&self.locks).any(|it| !it.1)
    }

    /// She is back in a session that she had left.
    pub(super) fn resume(&mut self, earlier: Self) {
        (self.switches, self.locks) = (earlier.switches, earlier.locks);
    }

    /// Forgets all but the `latest` of the switches that give a role which `is_spent`.
    pub(super) fn forget_switches(&mut self, is_spent: impl Fn(&Role) -> bool, latest: usize) {
        let is_spent = |(scope, on): &mut (Scope, bool)| *on && scope.role.iter().any(&is_spent);
        let count = self
            .switches
            .iter_mut()
            .map(&is_spent)
            .filter(|it| *it)
            .count();
        let oldest = self.switches.extract_if(.., is_spent);
        oldest.take(count.saturating_sub(latest)).for_each(drop);
    }

    pub(super) fn has_extras(&self) -> bool {
        !self.extras.is_empty()
    }

    pub(super) fn keep_extras_of(&mut self, present: &[Address]) {
        self.extras.retain(|(_, address)| present.contains(address));
    }

    pub(super) fn drop_extras_of(&mut self, address: &Address) {
        self.extras.retain(|it| it.1 != *address);
    }

    /// A participant goes by another address from now on. What was taken back from her stays so.
    pub(super) fn follow(&mut self, old: &Address, new: &Address) {
        for switches in [&mut self.switches, &mut self.locks] {
            let mut roles = Vec::new();
            for (Scope { role, with }, on) in &*switches {
                if *on && with.as_ref().is_none_or(|it| it == old) {
                    roles.retain(|it| role.is_some() && it != role);
                } else if !on && with.as_ref() == Some(old) && old != new {
                    roles.push(role.clone());
                }
            }
            for role in roles {
                let with = Some(new.clone());
                switch(switches, Scope { role, with }, false);
            }
        }
    }

    /// What she has chosen about one participant, unless it is nothing.
    pub(super) fn choices_about(&self, peer: &Address) -> Option<Choices> {
        let extras = self.extras.iter().filter(|(_, to)| to == peer);
        let hers = |all: &[(Scope, bool)]| {
            let hers = all
                .iter()
                .filter(|it| it.0.with.iter().all(|it| it == peer));
            Vec::from_iter(hers.map(|(scope, on)| (scope.role.clone(), *on)))
        };
        let it = Choices {
            user: self.address.clone(),
            peer: peer.clone(),
            extras: extras.map(|(role, _)| role.clone()).collect(),
            switches: hers(&self.switches),
            locks: hers(&self.locks),
        };
        (it.extras.len() + it.switches.len() + it.locks.len() > 0).then_some(it)
    }

    /// What she has chosen in this session holds over them, for the newcomer too.
    pub(super) fn carry_over(&mut self, earlier: Choices) {
        let peer = &earlier.peer;
        let extras = earlier.extras.into_iter();
        self.extras.extend(extras.map(|role| (role, peer.clone())));
        let narrowed = |(role, on)| {
            let with = Some(peer.clone());
            (Scope { role, with }, on)
        };
        (self.switches).splice(0..0, earlier.switches.into_iter().map(narrowed));
        (self.locks).splice(0..0, earlier.locks.into_iter().map(narrowed));
    }

    fn offered<'a>(&'a self, address: &'a Address) -> impl Iterator<Item = &'a Role> {
        let by_rule = self.offers.iter().filter(|it| it.covers(address));
        let extras = self.extras.iter().filter(move |(_, to)| to == address);
        by_rule
            .flat_map(|it| &it.roles)
            .chain(extras.map(|(role, _)| role))
    }
}

fn switch(switches: &mut Vec<(Scope, bool)>, scope: Scope, on: bool) {
    switches.retain(|(earlier, _)| *earlier != scope);
    switches.push((scope, on));
}
