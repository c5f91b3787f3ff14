//! Revocations. No delegation is marked: each is judged against them when it is read, so the order
//! of arrival never matters.

use std::sync::LazyLock;

use foldhash::{HashMap, HashSet};
use jiff::Timestamp;

use super::{
    Added, Snapshot, Transaction,
    changes::{Change, MAX_CHANGES},
    delegations,
    error::{Error, Result},
    slot,
    sql::{Batch, Bulk, Effect, Param, Row, any_of, params},
};
use crate::{
    format::Notation,
    model::{Delegation, EntityId, Revocation, Role, Target},
};

/// These two find what an import has staged too, since a mirror may have read it already.
static WITH_ID: Bulk = Bulk {
    each: "SELECT seq, body FROM delegations WHERE id = ?1",
    all: "SELECT seq, body FROM delegations WHERE id = ANY(?1::bytea[])",
    effect: Effect::Adds,
};
static NAMING: Bulk = Bulk {
    each: "SELECT seq, body FROM delegations WHERE subject BETWEEN ?1 AND ?2
        UNION ALL SELECT seq, body FROM delegations WHERE object BETWEEN ?1 AND ?2",
    all: "SELECT found.* FROM unnest(?1::bytea[], ?2::bytea[]) AS role (plain, assign), LATERAL (
            SELECT seq, body FROM delegations WHERE subject BETWEEN plain AND assign
            UNION ALL SELECT seq, body FROM delegations WHERE object BETWEEN plain AND assign
            OFFSET 0) AS found",
    effect: Effect::Adds,
};

impl Snapshot {
    /// A revocation of this delegation by someone with the right. The delegation need not be stored.
    pub fn revocation_of(&self, delegation: &Delegation) -> Result<Option<Revocation>> {
        // Six lookups: for `IN`, SQLite would first build a table of the list.
        const SQL: &str = "SELECT seq, body FROM held_revocations WHERE target = ?1
            UNION ALL SELECT seq, body FROM held_revocations WHERE target = ?2
            UNION ALL SELECT seq, body FROM held_revocations WHERE target = ?3
            UNION ALL SELECT seq, body FROM held_revocations WHERE target = ?4
            UNION ALL SELECT seq, body FROM held_revocations WHERE target = ?5
            UNION ALL SELECT seq, body FROM held_revocations WHERE target = ?6";
        let targets = slot::targets_for(delegation);
        let found = (self.sql).all(SQL, &targets.each_ref().map(Param::from), read)?;
        Ok(found.into_iter().find(|it| it.revokes(delegation)))
    }

    /// Streams every revocation, but for those that a delegation since added shows to have no right.
    pub fn each_revocation<E: From<Error>>(
        &self,
        mut visit: impl FnMut(Revocation) -> Result<(), E>,
    ) -> Result<(), E> {
        self.sql.scan(EVERY, &[], |row| {
            let revocation = read(row)?;
            match self.check_right(&revocation) {
                Ok(()) => visit(revocation),
                Err(Error::NoRight { .. }) => Ok(()),
                Err(error) => Err(error.into()),
            }
        })
    }

    /// What a revocation is aimed at, for people to read.
    pub fn describe_target(&self, revocation: &Revocation) -> Result<String> {
        Ok(match revocation.target() {
            Target::Delegation(id) => match self.delegation(*id)? {
                Some(delegation) => delegation.notation(self),
                None => format!("delegation {id}"),
            },
            Target::Role(name) => {
                let role = Role::new(revocation.revoker().clone(), name.clone());
                format!("role {}", role.notation(self))
            }
            Target::Key(key) => format!("key {}", key.notation(self)),
        })
    }

    pub(super) fn revoked_keys(&self) -> Result<HashSet<(EntityId, EntityId)>> {
        const SQL: &str = "SELECT seq, body FROM held_revocations
            WHERE seq > ?1 AND prune_after IS NULL ORDER BY seq LIMIT 2000";
        let mut keys = HashSet::default();
        self.sql.scan(SQL, &[], |row| {
            let revocation = read(row)?;
            if let Target::Key(key) = revocation.target() {
                keys.insert((revocation.revoker().id, key.id));
            }
            Ok::<_, Error>(())
        })?;
        Ok(keys)
    }

    pub(super) fn all_revocations(&self) -> Result<Revocations> {
        let mut all = Revocations::default();
        self.sql
            .scan(EVERY, &[], |row| read(row).map(|it| all.insert(it)))?;
        Ok(all)
    }

    /// All that could revoke any of these delegations.
    pub(super) fn revocations_of(&self, delegations: &[Delegation]) -> Result<Revocations> {
        const ANY: &str = "SELECT target FROM revocations ORDER BY target LIMIT 1";
        static FILED: LazyLock<String> =
            LazyLock::new(|| any_of("SELECT seq, body FROM held_revocations WHERE target"));
        let mut all = Revocations::default();
        if self.sql.first(ANY, &[], |_| Ok(()))?.is_some() {
            let targets: HashSet<_> = delegations.iter().flat_map(slot::targets_for).collect();
            let found = self.sql.all_of(&FILED, &Vec::from_iter(targets), read)?;
            found.into_iter().for_each(|it| all.insert(it));
        }
        Ok(all)
    }

    /// The stored delegations that it revokes, or nothing if they are too many to list. Those that
    /// an import has staged are among them, since a mirror may have read them already.
    pub(super) fn revoked_by(&self, revocation: &Revocation) -> Result<Option<Vec<Delegation>>> {
        const OF_ROLE: &str = "SELECT seq, body FROM delegations
            WHERE subject BETWEEN ?1 AND ?2 OR object BETWEEN ?1 AND ?2";
        const OF_KEY: &str = "SELECT seq, body FROM delegations WHERE subject BETWEEN ?1 AND ?2
            OR object BETWEEN ?1 AND ?2 OR third_party = ?3 LIMIT ?4";
        let numbered = |row: &Row| Ok((row.int(0)?, delegations::read(row)?));
        let mut found = match revocation.target() {
            Target::Delegation(id) => self.sql.all(WITH_ID.each, params![&id.0], numbered)?,
            Target::Role(name) => {
                let role = Role::new(revocation.revoker().clone(), name.clone());
                let (plain, assign) = slot::both_of(&role);
                self.sql.all(OF_ROLE, params![&plain, &assign], numbered)?
            }
            Target::Key(key) => {
                let key = slot::fingerprint(key.id);
                let (first, last) = slot::all_of(key);
                let params = params![&first, &last, &key, MAX_CHANGES as i64];
                let found = self.sql.all(OF_KEY, params, numbered)?;
                if found.len() == MAX_CHANGES {
                    return Ok(None);
                }
                found
            }
        };
        found.sort_by_key(|(seq, _)| *seq);
        let mut found: Vec<_> = found.into_iter().map(|(_, it)| it).collect();
        found.retain(|it| revocation.revokes(it));
        Ok(Some(found))
    }

    fn check_right(&self, revocation: &Revocation) -> Result<()> {
        let Target::Delegation(id) = *revocation.target() else {
            return Ok(());
        };
        match self.delegation(id)? {
            Some(delegation) => has_right(revocation, &delegation),
            None => Ok(()),
        }
    }
}

impl Transaction {
    pub(super) fn add_revocation(
        &mut self,
        revocation: &Revocation,
        until: Option<Timestamp>,
    ) -> Result<Added> {
        // It takes over a row that an import has only staged, and counts it as new.
        const INSERT: &str = "INSERT INTO revocations (target, revoker, prune_after, body)
            VALUES (?1, ?2, ?3, ?4) ON CONFLICT (target, revoker) DO UPDATE SET batch = NULL
            WHERE revocations.batch > (SELECT published FROM staging)";
        const EXTEND: &str = "UPDATE revocations SET prune_after = ?3
            WHERE target = ?1 AND revoker = ?2 AND prune_after < ?3";
        self.check_right(revocation)?;
        let (target, revoker) = (slot::of_target(revocation), revocation.revoker().id);
        let until = until.filter(|_| !matches!(revocation.target(), Target::Key(_)));
        let body = revocation.to_bytes();
        let row = params![&target, revoker.as_bytes(), until, &body[..]];
        if self.sql.execute(INSERT, row)? == 0 {
            match until {
                Some(_) => self.sql.execute(EXTEND, &row[..3])?,
                None => self.sql.execute(FOR_EVER, &row[..2])?,
            };
            return Ok(Added::Known);
        }
        if let Target::Key(key) = revocation.target() {
            self.mention([key, revocation.revoker()])?;
            self.note(Change::Pins);
        }
        match self.revoked_by(revocation)? {
            // Subscribers may rely on a delegation that is kept elsewhere.
            Some(none) if none.is_empty() => self.note(Change::Records("revocation".into())),
            Some(revoked) => (revoked.iter()).for_each(|it| self.note(Change::Removed(it.id()))),
            None => self.note(Change::Everything),
        }
        Ok(Added::New)
    }

    /// Stores an import's revocations unseen, after its delegations, and counts those that are new.
    pub(super) fn stage_revocations(&mut self, all: &[Revocation], batch: i64) -> Result<u64> {
        const INSERT: &str = "INSERT INTO revocations (target, revoker, body, batch)
            VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO NOTHING";
        static AIMED_AT: LazyLock<String> =
            LazyLock::new(|| any_of("SELECT seq, body FROM delegations WHERE id"));
        let targets: Vec<_> = all.iter().map(slot::of_target).collect();
        let aimed_at = (self.sql).all_of(&AIMED_AT, &targets, delegations::read)?;
        let aimed_at: HashMap<_, _> = aimed_at.iter().map(|it| (it.id().0, it)).collect();
        let bodies: Vec<_> = all.iter().map(Revocation::to_bytes).collect();
        let mut rows = Vec::new();
        for ((revocation, target), body) in all.iter().zip(&targets).zip(&bodies) {
            if let Some(delegation) = aimed_at.get(target) {
                has_right(revocation, delegation)?;
            }
            let revoker = revocation.revoker().id.as_bytes();
            rows.push(params![target, revoker, &body[..], batch].to_vec());
        }
        let new = self.sql.execute_each(INSERT, &rows)?;
        if new < rows.len() as u64 {
            rows.iter_mut().for_each(|row| row.truncate(2));
            self.sql.execute_each(FOR_EVER, &rows)?;
        }
        Ok(new)
    }
}

/// The queries for the delegations that these revocations may be aimed at, but for those of keys.
pub(super) fn aims_of<'a>(all: impl IntoIterator<Item = &'a Revocation>) -> [Batch; 2] {
    let (mut ids, mut roles) = (Vec::new(), Vec::new());
    for it in all {
        match it.target() {
            Target::Delegation(id) => ids.push(params![&id.0].into()),
            Target::Role(name) => {
                let (plain, assign) = slot::both_of(&Role::new(it.revoker().clone(), name.clone()));
                roles.push(params![&plain, &assign].into());
            }
            Target::Key(_) => {}
        }
    }
    [(&WITH_ID, ids), (&NAMING, roles)]
}

fn has_right(revocation: &Revocation, delegation: &Delegation) -> Result<()> {
    match revocation.revokes(delegation) {
        true => Ok(()),
        false => Err(Error::NoRight {
            revoker: revocation.revoker().clone(),
            id: delegation.id(),
        }),
    }
}

/// Revocations in memory, for a pass over many delegations.
#[derive(Default)]
pub(super) struct Revocations(HashMap<[u8; 32], Vec<Revocation>>);

impl Revocations {
    fn insert(&mut self, revocation: Revocation) {
        let same_target = self.0.entry(slot::of_target(&revocation)).or_default();
        same_target.reserve_exact(1);
        same_target.push(revocation);
    }

    pub fn of(&self, delegation: &Delegation) -> Option<&Revocation> {
        if self.0.is_empty() {
            return None;
        }
        let targets = slot::targets_for(delegation).into_iter();
        let mut filed = targets.filter_map(|target| self.0.get(&target)).flatten();
        filed.find(|it| it.revokes(delegation))
    }
}

impl FromIterator<Revocation> for Revocations {
    fn from_iter<I: IntoIterator<Item = Revocation>>(revocations: I) -> Self {
        let mut all = Self::default();
        revocations.into_iter().for_each(|it| all.insert(it));
        all
    }
}

const FOR_EVER: &str = "UPDATE revocations SET prune_after = NULL
    WHERE target = ?1 AND revoker = ?2 AND prune_after IS NOT NULL";
const EVERY: &str = "SELECT seq, body FROM held_revocations WHERE seq > ?1 ORDER BY seq LIMIT 2000";

/// Reads a row of `seq, body`.
pub(super) fn read(row: &Row) -> Result<Revocation> {
    Revocation::from_stored(row.bytes(1)?).map_err(Error::damaged)
}
