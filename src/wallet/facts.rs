//! Context facts. One is known by its entity, key, source and value.

use jiff::Timestamp;

use super::{
    Snapshot, Transaction,
    changes::Change,
    error::Result,
    sql::{Bulk, Effect, Param, Row, params},
};
use crate::model::{ContextKey, EntityId, Fact};

static SET: Bulk = Bulk {
    each: "INSERT INTO facts (entity, folded, source, value, name, expires)
        VALUES (?1, ?2, ?3, ?4, ?5, ?6)
        ON CONFLICT (entity, folded, source, value) DO UPDATE SET expires = excluded.expires",
    all: "INSERT INTO facts (entity, folded, source, value, name, expires)
        SELECT * FROM unnest(?1::bytea[], ?2::text[], ?3::text[], ?4::text[], ?5::text[], ?6::bigint[])
        ON CONFLICT (entity, folded, source, value) DO UPDATE SET expires = excluded.expires",
    effect: Effect::Settles("facts", 4),
};
static CLEAR: Bulk = Bulk {
    each: "DELETE FROM facts WHERE entity = ?1 AND folded = ?2 AND source = ?3 AND value = ?4",
    all: "DELETE FROM facts WHERE ctid = ANY(ARRAY(
        SELECT (SELECT ctid FROM facts WHERE entity = gone.entity AND folded = gone.folded
            AND source = gone.source AND value = gone.value)
        FROM unnest(?1::bytea[], ?2::text[], ?3::text[], ?4::text[])
            AS gone (entity, folded, source, value)))",
    effect: Effect::Settles("facts", 4),
};

/// These give expired facts too, until they are pruned. A call's fact expires with its lease.
impl Snapshot {
    pub fn facts(&self) -> Result<Vec<Fact>> {
        self.leased(self.stored_facts()?)
    }

    pub(super) fn stored_facts(&self) -> Result<Vec<Fact>> {
        const SQL: &str = "SELECT entity, name, source, value, expires FROM facts
            ORDER BY entity, folded, source, value";
        self.sql.all(SQL, &[], read)
    }

    pub fn facts_of(&self, entity: EntityId) -> Result<Vec<Fact>> {
        const SQL: &str = "SELECT entity, name, source, value, expires FROM facts
            WHERE entity = ?1 ORDER BY folded, source, value";
        self.leased(self.sql.all(SQL, params![entity.as_bytes()], read)?)
    }
}

impl Transaction {
    /// Adds a fact beside the key's other values, or gives it a new expiry.
    pub fn set_fact(&mut self, fact: &Fact) -> Result<()> {
        let folded = fact.key.folded();
        let row = [
            &identity(fact, &folded),
            params![fact.key.as_str(), fact.expires],
        ]
        .concat();
        match fact.source == Fact::CALL {
            true => self.sql.queue(&SET, &row)?,
            // Anyone's text may be too long for an index, which must fail no write but this one.
            false => self.sql.execute(SET.each, &row).map(drop)?,
        }
        self.note(Change::FactSet(fact.clone()));
        Ok(())
    }

    /// Clears one fact, if it is there.
    pub(crate) fn end_fact(&mut self, fact: &Fact) -> Result<()> {
        (self.sql).queue(&CLEAR, &identity(fact, &fact.key.folded()))?;
        self.note(Change::FactCleared(fact.clone()));
        Ok(())
    }

    /// Clears one fact, whatever its expiry, and says whether it was there.
    pub fn clear_fact(&mut self, fact: &Fact) -> Result<bool> {
        let found = (self.sql).execute(CLEAR.each, &identity(fact, &fact.key.folded()))? > 0;
        if found {
            self.note(Change::FactCleared(fact.clone()));
        }
        Ok(found)
    }

    /// Clears an entity's facts, or only those of one key or one source, and gives them.
    pub fn clear_facts(
        &mut self,
        entity: EntityId,
        key: Option<&ContextKey>,
        source: Option<&str>,
    ) -> Result<Vec<Fact>> {
        let mut facts = self.facts_of(entity)?;
        facts.retain(|fact| {
            key.is_none_or(|it| fact.key == *it) && source.is_none_or(|it| fact.source == it)
        });
        for fact in &facts {
            self.clear_fact(fact)?;
        }
        Ok(facts)
    }

    pub(super) fn prune_facts(&mut self, now: Timestamp) -> Result<u64> {
        const SQL: &str = "DELETE FROM facts WHERE expires <= ?1
            RETURNING entity, name, source, value, expires";
        let expired = self.sql.all(SQL, params![now], read)?;
        let count = expired.len() as u64;
        for fact in expired {
            self.note(Change::FactCleared(fact));
        }
        Ok(count)
    }
}

fn identity<'a>(fact: &'a Fact, folded: &'a str) -> [Param<'a>; 4] {
    [
        fact.entity.as_bytes().into(),
        folded.into(),
        fact.source.as_str().into(),
        fact.value.as_str().into(),
    ]
}

fn read(row: &Row) -> Result<Fact> {
    Ok(Fact {
        entity: EntityId::from_bytes(row.array(0)?),
        key: row.parse(1)?,
        source: row.text(2)?.to_owned(),
        value: row.parse(3)?,
        expires: row.optional(4, Row::time)?,
    })
}
