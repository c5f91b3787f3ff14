//! Names. A pinned name has one key; any other key is known by its fingerprint.

use std::{cell::RefCell, collections::HashSet, hash::Hash};

use foldhash::HashMap;

use super::{
    Snapshot, Transaction,
    changes::Change,
    error::{Error, Result},
    slot::{self, Fingerprint},
    sql::{Row, params},
};
use crate::{
    format::Names,
    model::{Entity, EntityId, Name},
};

/// How many delegations are read for a second key with one fingerprint.
const SAMPLE: i64 = 16;
const MAX_LOOKED_UP: usize = 16_384;

/// The pins that one read or write has asked for. A listing asks for the same ones again and again,
/// and on PostgreSQL each query is a round trip.
#[derive(Default)]
pub(super) struct LookedUp {
    by_name: RefCell<HashMap<Name, Option<Entity>>>,
    by_key: RefCell<HashMap<Fingerprint, Vec<Entity>>>,
}

impl Snapshot {
    /// Every pin, oldest first. A key with several names is shown by its first.
    pub fn pins(&self) -> Result<Vec<Entity>> {
        (self.sql).all("SELECT entity, name FROM pins ORDER BY seq", &[], read)
    }

    /// Every pin, and then the home's own keys whose names are not pinned.
    pub fn named_keys(&self) -> Result<Vec<Entity>> {
        let mut all = self.pins()?;
        if let Some(own) = &self.own {
            let taken: HashSet<_> = all.iter().map(|it| it.name.clone()).collect();
            all.extend(own.own_except(&taken));
        }
        Ok(all)
    }

    /// The key pinned under a name, or else the home's own key of that name.
    pub fn pinned(&self, name: &Name) -> Result<Option<Entity>> {
        Ok(self
            .pin_of(name)?
            .or_else(|| self.own.as_ref()?.entity(name)))
    }

    fn pin_of(&self, name: &Name) -> Result<Option<Entity>> {
        const SQL: &str = "SELECT entity, name FROM pins WHERE folded = ?1";
        let query = || self.sql.first(SQL, params![&*name.folded()], read);
        once(&self.looked_up.by_name, name, query)
    }

    fn pins_under(&self, key: Fingerprint) -> Result<Vec<Entity>> {
        const SQL: &str = "SELECT entity, name FROM pins WHERE fingerprint = ?1 ORDER BY seq";
        let query = || self.sql.all(SQL, params![&key], read);
        once(&self.looked_up.by_key, &key, query)
    }

    fn name_of(&self, id: EntityId) -> Result<Option<Name>> {
        let pins = self.pins_under(slot::fingerprint(id))?;
        if let Some(pin) = pins.into_iter().find(|it| it.id == id) {
            return Ok(Some(pin.name));
        }
        match self.own.as_ref().and_then(|own| own.name(id)) {
            Some(name) if self.pin_of(&name)?.is_none() => Ok(Some(name)),
            _ => Ok(None),
        }
    }

    fn only_key(&self, key: Fingerprint) -> Result<Option<Entity>> {
        const SQL: &str = "SELECT entity, name FROM held_mentions WHERE fingerprint = ?1";
        let mut seen = self.pins_under(key)?;
        let own = self.own.as_ref();
        seen.extend(own.and_then(|own| own.by_fingerprint(&hex::encode(key))));
        for it in self.delegations_involving(key, SAMPLE)? {
            seen.extend([it.subject.entity(), &it.object.role.owner, &it.issuer].map(Clone::clone));
        }
        seen.extend(self.sql.all(SQL, params![&key], read)?);
        seen.retain(|it| slot::fingerprint(it.id) == key);
        seen.dedup();
        Ok(seen.pop().filter(|_| seen.is_empty()))
    }

    /// [`Names`] cannot fail, so a failed lookup fails the read or write around it.
    fn or_fail<T: Default>(&self, result: Result<T>) -> T {
        result.map_err(|it| self.sql.fail(it)).unwrap_or_default()
    }
}

/// The pins, and then the home's own keys.
impl Names for Snapshot {
    fn entity(&self, name: &Name) -> Option<Entity> {
        self.or_fail(self.pinned(name))
    }

    fn name(&self, id: EntityId) -> Option<Name> {
        self.or_fail(self.name_of(id))
    }

    fn by_fingerprint(&self, fingerprint: &str) -> Option<Entity> {
        self.or_fail(self.only_key(hex::FromHex::from_hex(fingerprint).ok()?))
    }

    fn all(&self) -> Vec<Name> {
        let named = self.or_fail(self.named_keys());
        named.into_iter().map(|it| it.name).collect()
    }
}

impl Transaction {
    /// Pins a name, unless another key has it, and says whether the pin is new.
    pub fn pin(&mut self, entity: &Entity) -> Result<bool> {
        match self.pin_of(&entity.name)? {
            Some(pinned) if pinned == *entity => Ok(false),
            Some(pinned) => {
                self.check_name(entity)?;
                let offered = entity.clone();
                Err(Error::Pinned { pinned, offered })
            }
            None => self.replace_pin(entity).map(|_| true),
        }
    }

    /// Pins a name, and gives the other key that had it. That key keeps what it was given.
    pub fn replace_pin(&mut self, entity: &Entity) -> Result<Option<Entity>> {
        const SQL: &str =
            "INSERT INTO pins (folded, name, entity, fingerprint) VALUES (?1, ?2, ?3, ?4)
            ON CONFLICT (folded) DO UPDATE SET name = ?2, entity = ?3, fingerprint = ?4";
        self.check_name(entity)?;
        let Entity { id, name } = entity;
        let old = self.pin_of(name)?.filter(|old| old != entity);
        let (folded, key) = (name.folded(), slot::fingerprint(*id));
        (self.sql).execute(SQL, params![&*folded, name.as_str(), id.as_bytes(), &key])?;
        self.snapshot.looked_up = LookedUp::default();
        self.mention(&old)?;
        self.note(Change::Pins);
        Ok(old)
    }

    /// Lets keys that no index shows be found by their fingerprints.
    pub(super) fn mention<'a>(&mut self, keys: impl IntoIterator<Item = &'a Entity>) -> Result<()> {
        const SQL: &str = "INSERT INTO mentions (fingerprint, entity, name) VALUES (?1, ?2, ?3)
            ON CONFLICT (fingerprint, entity) DO UPDATE SET batch = NULL, name = excluded.name
            WHERE mentions.batch > (SELECT published FROM staging)";
        for Entity { id, name } in keys {
            let key = slot::fingerprint(*id);
            (self.sql).execute(SQL, params![&key, id.as_bytes(), name.as_str()])?;
        }
        Ok(())
    }

    pub(super) fn stage_mentions(&mut self, keys: &[Entity], batch: i64) -> Result<()> {
        const SQL: &str = "INSERT INTO mentions (fingerprint, entity, name, batch)
            VALUES (?1, ?2, ?3, ?4) ON CONFLICT DO NOTHING";
        let fingerprints: Vec<_> = keys.iter().map(|it| slot::fingerprint(it.id)).collect();
        let rows = keys.iter().zip(&fingerprints);
        let rows =
            rows.map(|(it, key)| params![key, it.id.as_bytes(), it.name.as_str(), batch].to_vec());
        self.sql.execute_each(SQL, &Vec::from_iter(rows)).map(drop)
    }

    fn check_name(&self, entity: &Entity) -> Result<()> {
        let name = &entity.name;
        if name.is("*") || name.as_str().contains('#') {
            return Err(Error::Unpinnable(name.clone()));
        }
        match self.own.as_ref().and_then(|own| own.entity(name)) {
            Some(own) if own != *entity => {
                let offered = entity.clone();
                Err(Error::OwnName { own, offered })
            }
            _ => Ok(()),
        }
    }
}

fn once<K: Clone + Eq + Hash, V: Clone>(
    answers: &RefCell<HashMap<K, V>>,
    key: &K,
    query: impl FnOnce() -> Result<V>,
) -> Result<V> {
    if let Some(known) = answers.borrow().get(key) {
        return Ok(known.clone());
    }
    let (answer, mut answers) = (query()?, answers.borrow_mut());
    if answers.len() == MAX_LOOKED_UP {
        answers.clear();
    }
    answers.insert(key.clone(), answer.clone());
    Ok(answer)
}

fn read(row: &Row) -> Result<Entity> {
    Ok(Entity {
        id: EntityId::from_bytes(row.array(0)?),
        name: row.parse(1)?,
    })
}
