//! Writes that share a transaction, from several writers at once, against a plain model.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use futures_util::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use scaca::{
    format::Names,
    model::Entity,
    wallet::{
        Committer, Error, Mirror, Transaction,
        audit::{Event, Query},
    },
};

use crate::site::*;

on_both!(they_agree_with_a_plain_model_in_the_order_of_the_audit_log);

#[test]
#[ignore = "needs Debian's postgresql and pgbouncer"]
fn so_they_do_behind_a_pool() {
    they_agree_with_a_plain_model_in_the_order_of_the_audit_log(&Site::pooled());
}

const WRITERS: usize = 3;
const WRITES: usize = 600;

#[derive(Debug, Clone, Copy)]
enum Action {
    Get(u8),
    Put(u8, u32),
    Insert(u8, u32),
    Delete(u8),
    /// A query, before which the queue is sent.
    List,
    SetFact(u8),
    ClearFact(u8),
    /// Gives the name with the first number to the key with the second.
    Pin(u8, u8),
    Pinned(u8),
    IsNamed(u8),
    Spend(u32),
}

#[derive(Default)]
struct Model {
    records: BTreeMap<String, u32>,
    facts: BTreeSet<String>,
    pins: BTreeMap<u8, u8>,
    nonces: BTreeSet<u32>,
}

impl Action {
    /// A nonce may stay spent after its write is undone, so a write that is to fail spends none.
    fn random(rng: &mut StdRng, fails: bool) -> Self {
        let (key, value) = (rng.random_range(0..6), rng.random());
        match rng.random_range(0..if fails { 20 } else { 22 }) {
            0..3 => Self::Get(key),
            3..6 => Self::Put(key, value),
            6..8 => Self::Insert(key, value),
            8..10 => Self::Delete(key),
            10 => Self::List,
            11..13 => Self::SetFact(key),
            13 => Self::ClearFact(key),
            14..16 => Self::Pin(key, rng.random_range(0..6)),
            16..18 => Self::Pinned(key),
            18..20 => Self::IsNamed(key),
            _ => Self::Spend(value % 150),
        }
    }

    fn in_wallet(self, wallet: &mut Transaction) -> Result<String, Error> {
        let activity = |it: u8| fact("alice", "Activity", &format!("a{it}"), None);
        Ok(match self {
            Self::Get(it) => shown(wallet.get::<Lease>(&shown(it))?.map(|it| it.value.0)),
            Self::Put(it, value) => shown(wallet.put(&shown(it), &Lease(value), None).is_ok()),
            Self::Insert(it, value) => shown(wallet.insert(&shown(it), &Lease(value), None)?),
            Self::Delete(it) => shown(wallet.delete::<Lease>(&shown(it))?),
            Self::List => {
                let all = wallet.list::<Lease>("")?.into_iter();
                shown(BTreeMap::from_iter(all.map(|it| (it.key, it.value.0))))
            }
            Self::SetFact(it) => shown(wallet.set_fact(&activity(it)).is_ok()),
            Self::ClearFact(it) => shown(wallet.clear_fact(&activity(it))?),
            Self::Pin(name, it) => shown(wallet.replace_pin(&named(name, it))?.map(|it| it.id)),
            Self::Pinned(name) => shown(wallet.pinned(&named(name, 0).name)?.map(|it| it.id)),
            Self::IsNamed(it) => shown(wallet.name(named(0, it).id).is_some()),
            Self::Spend(it) => shown(wallet.spend(key("bob").id(), &shown(it), at(60), at(0))?),
        })
    }

    fn in_model(self, model: &mut Model) -> String {
        let Model {
            records,
            facts,
            pins,
            nonces,
        } = model;
        match self {
            Self::Get(it) => shown(records.get(&shown(it))),
            Self::Put(it, value) => {
                records.insert(shown(it), value);
                shown(true)
            }
            Self::Insert(it, value) => {
                let is_free = !records.contains_key(&shown(it));
                records.entry(shown(it)).or_insert(value);
                shown(is_free)
            }
            Self::Delete(it) => shown(records.remove(&shown(it)).is_some()),
            Self::List => shown(records),
            Self::SetFact(it) => {
                facts.insert(format!("a{it}"));
                shown(true)
            }
            Self::ClearFact(it) => shown(facts.remove(&format!("a{it}"))),
            Self::Pin(name, it) => {
                let other = pins.insert(name, it).filter(|old| *old != it);
                shown(other.map(|it| named(name, it).id))
            }
            Self::Pinned(name) => shown(pins.get(&name).map(|it| named(name, *it).id)),
            Self::IsNamed(it) => shown(pins.values().any(|pinned| *pinned == it)),
            Self::Spend(it) => shown(nonces.insert(it)),
        }
    }
}

fn named(name: u8, number: u8) -> Entity {
    Entity {
        id: key(&format!("key{number}")).id(),
        name: format!("name{name}").parse().unwrap(),
    }
}

fn shown(value: impl std::fmt::Debug) -> String {
    format!("{value:?}")
}

/// Each write records what it has seen. One in five then fails, and must leave no trace.
fn they_agree_with_a_plain_model_in_the_order_of_the_audit_log(site: &Site) {
    let mut rng = StdRng::seed_from_u64(17);
    let writes = Arc::new(Vec::from_iter((0..WRITES).map(|_| {
        let (fails, length) = (rng.random_bool(0.2), rng.random_range(1..6));
        let actions = (0..length).map(|_| Action::random(&mut rng, fails));
        (Vec::from_iter(actions), fails)
    })));
    let (wallet, writers) = (site.wallet(), [(); WRITERS].map(|()| site.wallet()));
    let mirror = Mirror::new(&wallet).unwrap();
    let writers = writers.map(|it| Committer::start(&it).unwrap());
    let write = |number: usize| {
        let writes = writes.clone();
        writers[number % WRITERS].submit(move |wallet| {
            let (actions, fails) = &writes[number];
            let mut event = Event::new(at(0), "test", number, "");
            let seen = actions.iter().map(|it| it.in_wallet(wallet));
            event.detail = seen.collect::<Result<Vec<_>, _>>()?.into();
            wallet.audit(&event)?;
            match fails {
                true => Err(Error::Setup("as planned".into())),
                false => Ok(()),
            }
        })
    };
    let runtime = tokio::runtime::Builder::new_current_thread().build();
    runtime.unwrap().block_on(async {
        for first in (0..WRITES).step_by(60) {
            let results = join_all((first..first + 60).map(write)).await;
            for (result, (_, fails)) in results.iter().zip(&writes[first..]) {
                assert_eq!(result.is_err(), *fails, "{result:?}");
            }
            mirror.read_quickly(|_| ()).unwrap();
        }
    });

    let (mut model, mut done) = (Model::default(), BTreeSet::new());
    let replayed = wallet.read(|wallet| {
        wallet.each_audit_entry(&Query::default(), |entry| {
            let number: usize = entry.event.who.parse().unwrap();
            let expected = writes[number].0.iter().map(|it| it.in_model(&mut model));
            assert_eq!(entry.event.detail, serde_json::Value::from_iter(expected));
            assert!(done.insert(number));
            Ok::<_, Error>(())
        })?;
        wallet.verify_audit(None)
    });
    replayed.unwrap().unwrap();
    assert!(done.into_iter().eq((0..WRITES).filter(|it| !writes[*it].1)));
    let listed = wallet.write(|it| Action::List.in_wallet(it)).unwrap();
    assert_eq!(listed, shown(model.records));
    let stored = wallet.read(|it| it.facts()).unwrap();
    let mirrored = mirror.read_quickly(|it| Vec::from_iter(it.facts().iter().cloned()));
    for facts in [stored, mirrored.unwrap()] {
        let values = facts.iter().map(|it| it.value.to_string());
        assert_eq!(BTreeSet::from_iter(values), model.facts);
    }
    assert_eq!(site.rows("nonces"), model.nonces.len() as i64);
}
