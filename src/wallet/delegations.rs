//! Delegations, stored in their compact form and found by id, subject, object or key.

use jiff::Timestamp;

use super::{
    Snapshot, Transaction,
    changes::Change,
    error::{Error, Result},
    slot::{self, Fingerprint, Slot},
    sql::{Param, Row, params},
};
use crate::{
    model::{
        Delegation, DelegationId, DiscoveryTags, Entity, Object, Revocation, Role, Statement,
        Subject, Terms,
    },
    prove::Lookup,
};

/// What storing a statement did.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Added {
    New,
    /// The wallet held it already.
    Known,
    /// The delegation is stored, but the wallet holds a revocation of it.
    Revoked,
}

/// Whether a stored delegation counts at some time, support and conditions apart.
#[derive(Debug, Clone, Copy, PartialEq, Eq, serde::Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    InForce,
    NotYetValid,
    Expired,
    Revoked,
}

impl State {
    pub fn of(delegation: &Delegation, revoked: bool, now: Timestamp) -> Self {
        let period = delegation.validity;
        if revoked {
            Self::Revoked
        } else if period.contains(now) {
            Self::InForce
        } else if period.invalid.is_some_and(|until| until <= now) {
            Self::Expired
        } else {
            Self::NotYetValid
        }
    }
}

impl std::fmt::Display for State {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.pad(match self {
            Self::InForce => "in force",
            Self::NotYetValid => "not yet valid",
            Self::Expired => "expired",
            Self::Revoked => "revoked",
        })
    }
}

/// These give revoked and expired delegations too.
impl Snapshot {
    pub fn delegation(&self, id: DelegationId) -> Result<Option<Delegation>> {
        const SQL: &str = "SELECT seq, body FROM held_delegations WHERE id = ?1";
        self.sql.first(SQL, params![&id.0], read)
    }

    /// Whether any has a discovery tag.
    pub fn has_tags(&self) -> Result<bool> {
        const SQL: &str = "SELECT tagged FROM held_delegations WHERE tagged = 1 LIMIT 1";
        Ok(self.sql.first(SQL, &[], |_| Ok(()))?.is_some())
    }

    /// The first few, by id, whose ids begin with these hexadecimal digits.
    pub fn delegations_by_prefix(&self, digits: &str) -> Result<Vec<Delegation>> {
        const SQL: &str =
            "SELECT seq, body FROM held_delegations WHERE id BETWEEN ?1 AND ?2 ORDER BY id LIMIT 8";
        let first = format!("{digits:0<64}").parse::<DelegationId>();
        match (first, format!("{digits:f<64}").parse::<DelegationId>()) {
            (Ok(first), Ok(last)) => self.sql.all(SQL, params![&first.0, &last.0], read),
            _ => Ok(Vec::new()),
        }
    }

    pub fn delegations_from(&self, subject: &Subject) -> Result<Vec<Delegation>> {
        let mut found = self.look_up(Lookup::RolesOf(subject), usize::MAX)?;
        found.extend(self.look_up(Lookup::RightsOf(subject), usize::MAX)?);
        Ok(found)
    }

    pub fn delegations_to(&self, object: &Object) -> Result<Vec<Delegation>> {
        self.look_up(Lookup::HoldersOf(object), usize::MAX)
    }

    /// Those that are written alike in the notation.
    pub fn delegations_like(&self, terms: &Terms) -> Result<Vec<Delegation>> {
        let mut found = self.look_up(Lookup::Between(&terms.subject, &terms.object), usize::MAX)?;
        found.retain(|it| it.same_notation(terms));
        Ok(found)
    }

    /// Those that have `role` as their subject, or as their object with or without `'`.
    pub fn delegations_naming(&self, role: &Role) -> Result<Vec<Delegation>> {
        const SQL: &str = "SELECT seq, body FROM held_delegations
            WHERE subject BETWEEN ?1 AND ?2 OR object BETWEEN ?1 AND ?2";
        let (plain, assign) = slot::both_of(role);
        let numbered = |row: &Row| Ok((row.int(0)?, read(row)?));
        let mut found = self.sql.all(SQL, params![&plain, &assign], numbered)?;
        found.sort_by_key(|(seq, _)| *seq);
        let found = found.into_iter().map(|(_, delegation)| delegation);
        Ok(found.filter(|it| it.names(role)).collect())
    }

    /// Streams every delegation, oldest first, with a revocation of it if there is one.
    pub fn each_delegation<E: From<Error>>(
        &self,
        mut visit: impl FnMut(Delegation, Option<&Revocation>) -> Result<(), E>,
    ) -> Result<(), E> {
        const SQL: &str =
            "SELECT seq, body FROM held_delegations WHERE seq > ?1 ORDER BY seq LIMIT 2000";
        let revocations = self.all_revocations()?;
        self.sql.scan(SQL, &[], |row| {
            let delegation = read(row)?;
            let revocation = revocations.of(&delegation);
            visit(delegation, revocation)
        })
    }

    /// Up to `limit` in which a key with this fingerprint is the issuer or stands at either end.
    pub(super) fn delegations_involving(
        &self,
        key: Fingerprint,
        limit: i64,
    ) -> Result<Vec<Delegation>> {
        const SQL: &str = "SELECT seq, body FROM held_delegations WHERE subject BETWEEN ?1 AND ?2
            OR object BETWEEN ?1 AND ?2 OR third_party = ?3 LIMIT ?4";
        let (first, last) = slot::all_of(key);
        self.sql.all(SQL, params![&first, &last, &key, limit], read)
    }
}

impl Transaction {
    /// Stores a statement. A delegation that names a session role is pruned once it has expired.
    pub fn add(&mut self, statement: impl Into<Statement>) -> Result<Added> {
        match statement.into() {
            Statement::Delegation(delegation) => self.add_delegation(delegation, None),
            Statement::Revocation(revocation) => self.add_revocation(&revocation, None),
        }
    }

    /// Stores a statement that [`Transaction::prune`] drops from `prune_after` on. A revocation
    /// takes what it revokes with it, so give a time at which all of that has expired. The
    /// revocation of a key is never dropped.
    pub fn add_until(
        &mut self,
        statement: impl Into<Statement>,
        prune_after: Timestamp,
    ) -> Result<Added> {
        match statement.into() {
            Statement::Delegation(it) => self.add_delegation(it, Some(prune_after)),
            Statement::Revocation(it) => self.add_revocation(&it, Some(prune_after)),
        }
    }

    fn add_delegation(
        &mut self,
        delegation: Delegation,
        until: Option<Timestamp>,
    ) -> Result<Added> {
        let mut row = Columns::of(&delegation);
        row.prune_after = until.or(row.prune_after);
        let new = self.sql.execute(Columns::INSERT, &row.params())? > 0;
        if new {
            self.mention(unindexed_keys(&delegation))?;
        } else if until.is_some() {
            const SQL: &str = "UPDATE delegations SET prune_after = ?2 WHERE id = ?1";
            self.sql.execute(SQL, params![&row.id, until])?;
        }
        Ok(if self.revocation_of(&delegation)?.is_some() {
            Added::Revoked
        } else if new {
            self.note(Change::Added(delegation));
            Added::New
        } else {
            Added::Known
        })
    }
}

/// A row of the table.
pub(super) struct Columns {
    id: [u8; 32],
    subject: Slot,
    object: Slot,
    /// The issuer, unless it owns the role and is found by `object`.
    third_party: Option<Fingerprint>,
    prune_after: Option<Timestamp>,
    tagged: i64,
    body: Vec<u8>,
}

impl Columns {
    /// It takes over a row that an import has only staged, and counts it as new.
    pub const INSERT: &str =
        "INSERT INTO delegations (id, subject, object, third_party, prune_after, tagged, body)
        VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7)
        ON CONFLICT (id) DO UPDATE SET batch = NULL, prune_after = excluded.prune_after
        WHERE delegations.batch > (SELECT published FROM staging)";
    pub const STAGE: &str = "INSERT INTO delegations
        (id, subject, object, third_party, prune_after, tagged, body, batch)
        VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8) ON CONFLICT DO NOTHING";

    pub fn of(delegation: &Delegation) -> Self {
        let issuer = &delegation.issuer;
        let in_session = session_roles(delegation).next().is_some();
        Self {
            id: delegation.id().0,
            subject: slot::of_subject(&delegation.subject, delegation.object.assign),
            object: slot::of_object(&delegation.object),
            third_party: (*issuer != delegation.object.role.owner)
                .then(|| slot::fingerprint(issuer.id)),
            prune_after: delegation.validity.invalid.filter(|_| in_session),
            tagged: (delegation.tags != DiscoveryTags::default()).into(),
            body: delegation.to_bytes(),
        }
    }

    pub fn pruned_after(mut self, time: Timestamp) -> Self {
        self.prune_after = Some(time);
        self
    }

    pub fn params(&self) -> Vec<Param<'_>> {
        let third_party = self.third_party.as_ref();
        let Self {
            id,
            subject,
            object,
            prune_after,
            body,
            ..
        } = self;
        params![
            id,
            subject,
            object,
            third_party,
            *prune_after,
            self.tagged,
            &body[..]
        ]
        .to_vec()
    }
}

/// The keys that the notation shows and no column indexes.
pub(super) fn unindexed_keys(delegation: &Delegation) -> impl Iterator<Item = &Entity> {
    let owners = delegation.attributes.iter().map(|it| &it.name.owner);
    owners.filter(|it| **it != delegation.object.role.owner)
}

pub(super) fn session_roles(delegation: &Delegation) -> impl Iterator<Item = &Role> {
    let roles = delegation.subject.role().into_iter();
    (roles.chain([&delegation.object.role])).filter(|role| role.name.is_session())
}

/// Reads a row of `seq, body`.
pub(super) fn read(row: &Row) -> Result<Delegation> {
    Delegation::from_stored(row.bytes(1)?).map_err(Error::damaged)
}
