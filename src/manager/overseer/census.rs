//! The open connections of every manager, kept in the wallet, and the orders to cut one.
//!
//! A manager lists those of its own that have lasted a while, many in one write. They count only
//! while it renews its one [`Roll`], so a manager that dies takes them along.

use std::{collections::HashSet, sync::Arc, time::Duration};

use jiff::{SignedDuration, Timestamp};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};

use crate::{
    api::{
        decision::Cause,
        oversight::{Carries, Connection},
        share, tunnel,
    },
    manager::{
        domain::{Basis, Domain, Topic},
        error::Refusal,
        grants::{Grants, Open},
    },
    text,
    wallet::{Lane, Record, Transaction, audit::Event},
};

/// What is over sooner is never written.
const LISTED_AFTER: SignedDuration = SignedDuration::from_secs(1);
const COUNT_EVERY: Duration = Duration::from_millis(500);
const RENEW_EVERY: SignedDuration = SignedDuration::from_secs(3);
const ROLL_LASTS: text::Duration = text::Duration::from_secs(10);
/// A record of a manager that has died is pruned after this. One in use is written anew before.
const RECORD_LASTS: text::Duration = text::Duration::from_secs(3600);
const REWRITE_EVERY: SignedDuration = SignedDuration::from_mins(30);
const ORDER_LASTS: text::Duration = text::Duration::from_secs(600);
/// More would hold up the set-up of a call.
const MAX_IN_A_WRITE: usize = 128;
const MAX_PATH: usize = 200;

/// Under the id of one run of a manager, with which its connections' ids begin.
#[derive(Serialize, Deserialize)]
struct Roll;

/// Under the id of the connection.
#[derive(Serialize, Deserialize)]
struct CutOrder;

impl Record for Roll {
    const KIND: &'static str = "connection-roll";
    const FLEETING: bool = true;
}

impl Record for Connection {
    const KIND: &'static str = "connection";
    const FLEETING: bool = true;
}

impl Record for CutOrder {
    const KIND: &'static str = "connection-cut";
    const FLEETING: bool = true;
}

pub struct Census {
    domain: Arc<Domain>,
    grants: Arc<Grants>,
    run: String,
    /// The grants that have a record, and when it was written.
    listed: Mutex<foldhash::HashMap<String, Timestamp>>,
    /// Told once the first has one, and once one has been cut.
    has_listed: Notify,
    has_cut: Notify,
    /// Every record, the newest first, with their generation.
    loaded: Mutex<Option<(u64, Arc<Vec<Connection>>)>>,
}

/// What is open at one moment.
pub struct Count {
    all: Arc<Vec<Connection>>,
    running: HashSet<String>,
    ordered: HashSet<String>,
}

impl Count {
    /// The newest first.
    pub fn iter(&self) -> impl Iterator<Item = &Connection> {
        let is_running = |id: &str| {
            id.split_once('-')
                .is_some_and(|it| self.running.contains(it.0))
        };
        self.all.iter().filter(move |it| is_running(&it.id))
    }

    pub fn is_being_cut(&self, id: &str) -> bool {
        self.ordered.contains(id)
    }
}

impl Census {
    pub fn new(domain: &Arc<Domain>, grants: &Arc<Grants>) -> Self {
        Self {
            domain: domain.clone(),
            grants: grants.clone(),
            run: hex::encode(rand::random::<[u8; 8]>()),
            listed: Mutex::default(),
            has_listed: Notify::new(),
            has_cut: Notify::new(),
            loaded: Mutex::default(),
        }
    }

    pub fn count(&self, basis: &Basis) -> Result<Count, Refusal> {
        for kind in [Roll::KIND, Connection::KIND, CutOrder::KIND] {
            basis.on(Topic::Records(kind));
        }
        let (wallet, now) = (&self.domain.wallet, self.domain.clock.now());
        let generation = self.domain.view(|it| it.generation_of::<Connection>())?;
        let known = self.loaded.lock().clone().filter(|it| it.0 == generation);
        let all = match known {
            Some((_, all)) => all,
            None => {
                let stored = wallet.read(|it| it.list::<Connection>(""))?;
                let mut all = Vec::from_iter(stored.into_iter().map(|it| it.value));
                all.sort_by(|a, b| (b.since, &b.id).cmp(&(a.since, &a.id)));
                self.loaded
                    .lock()
                    .insert((generation, all.into()))
                    .1
                    .clone()
            }
        };
        let mut rolls = wallet.read(|it| it.list::<Roll>(""))?;
        rolls.retain(|it| Some(now) < it.expires);
        rolls.iter().for_each(|it| basis.until(it.expires));
        let orders = wallet.read(|it| it.list::<CutOrder>(""))?;
        Ok(Count {
            running: rolls.into_iter().map(|it| it.key).collect(),
            ordered: orders.into_iter().map(|it| it.key).collect(),
            all,
        })
    }

    /// A second order, or one for a connection that has closed, does nothing.
    pub async fn order_cut(&self, id: String, who: String) -> Result<(), Refusal> {
        let now = self.domain.clock.now();
        let order = move |wallet: &mut Transaction| {
            if let Some(it) = wallet.get::<Connection>(&id)?.map(|it| it.value)
                && wallet.insert(&id, &CutOrder, Some(ORDER_LASTS.after(now)))?
            {
                let what = format!("the connection of {} to {}", it.who, it.resource);
                let mut event = Event::new(now, "cut", who, what);
                let grant = id.split_once('-').map(|it| it.1);
                event.detail = json!({ "grant": grant, "path": it.path, "source": it.source });
                wallet.audit(&event)?;
            }
            Ok(())
        };
        self.domain.write(Lane::Urgent, order).await
    }

    /// Lists this manager's connections and obeys the orders for them, until it is dropped.
    pub async fn keep(&self) {
        tokio::join!(self.keep_list(), self.obey());
    }

    /// For a manager that stops.
    pub async fn withdraw(&self) {
        if !self.listed.lock().is_empty() {
            let run = self.run.clone();
            let leave = move |it: &mut Transaction| Ok(it.delete::<Roll>(&run)?);
            // A failure has been logged, and the roll runs out in any case.
            let _ = self.domain.write(Lane::Normal, leave).await;
        }
    }

    async fn keep_list(&self) {
        let mut renewed = Timestamp::UNIX_EPOCH;
        loop {
            // A failure has been logged, and the next round tries again.
            if !self.write_changes(&mut renewed).await.unwrap_or(false) {
                let _ = timeout(COUNT_EVERY, self.has_cut.notified()).await;
            }
        }
    }

    /// Says whether more is left to write.
    async fn write_changes(&self, renewed: &mut Timestamp) -> Result<bool, Refusal> {
        let (now, mut open) = (self.domain.clock.now(), self.grants.connections());
        let (closed, is_due) = {
            let listed = self.listed.lock();
            let closed = listed.keys().filter(|it| !open.contains_key(*it));
            let closed = Vec::from_iter(closed.take(MAX_IN_A_WRITE).cloned());
            open.retain(|grant, it| match listed.get(grant) {
                Some(written) => now.duration_since(*written) >= REWRITE_EVERY,
                None => now.duration_since(it.since) >= LISTED_AFTER,
            });
            let is_due = !listed.is_empty() && now.duration_since(*renewed) >= RENEW_EVERY;
            (closed, is_due)
        };
        if open.is_empty() && closed.is_empty() && !is_due {
            return Ok(false);
        }
        let new = Vec::from_iter(open.into_iter().take(MAX_IN_A_WRITE));
        let (run, manager) = (self.run.clone(), self.domain.instance());
        let describe = |(grant, it): &(String, Arc<Open>)| describe(self.id(grant), it, &manager);
        let records = Vec::from_iter(new.iter().map(describe));
        let gone = Vec::from_iter(closed.iter().map(|it| self.id(it)));
        let write = self.domain.write(Lane::Normal, move |wallet| {
            for it in &records {
                wallet.put(&it.id, it, Some(RECORD_LASTS.after(now)))?;
            }
            for id in &gone {
                wallet.delete::<Connection>(id)?;
            }
            Ok(wallet.put(&run, &Roll, Some(ROLL_LASTS.after(now)))?)
        });
        write.await?;
        let is_full = new.len().max(closed.len()) == MAX_IN_A_WRITE;
        let mut listed = self.listed.lock();
        if listed.is_empty() {
            self.has_listed.notify_one();
        }
        listed.extend(new.into_iter().map(|it| (it.0, now)));
        for grant in &closed {
            listed.remove(grant);
        }
        *renewed = now;
        Ok(is_full)
    }

    async fn obey(&self) {
        loop {
            // A listener makes the manager read its wallet often, so an idle one has none.
            if self.listed.lock().is_empty() {
                self.has_listed.notified().await;
            }
            let (basis, prefix) = (self.domain.topics.listen(), self.id(""));
            basis.on(Topic::Records(CutOrder::KIND));
            let Ok(orders) = self.domain.wallet.read(|it| it.list::<CutOrder>(&prefix)) else {
                sleep(COUNT_EVERY).await;
                continue;
            };
            for grant in orders.iter().filter_map(|it| it.key.strip_prefix(&prefix)) {
                if self.grants.cut_one(grant, Cause::Administrator).await {
                    self.has_cut.notify_one();
                }
            }
            while timeout(COUNT_EVERY, basis.touched()).await.is_err()
                && !self.listed.lock().is_empty()
            {}
        }
    }

    fn id(&self, grant: &str) -> String {
        format!("{}-{grant}", self.run)
    }
}

fn describe(id: String, open: &Open, manager: &str) -> Connection {
    let kind = match open.via.upgrade {
        Some(share::PROTOCOL) => Carries::SharersLink,
        Some(tunnel::PROTOCOL) => Carries::Tunnel,
        Some(_) => Carries::WebSocket,
        None if open.via.method.is_safe() => Carries::Download,
        None => Carries::Upload,
    };
    let path = (open.path.as_ref()).map(|it| it.chars().take(MAX_PATH).collect());
    Connection {
        who: open.who.clone(),
        resource: open.via.resource.name.clone(),
        since: open.since,
        source: open.via.source,
        manager: manager.to_owned(),
        is_being_cut: false,
        id,
        kind,
        path,
    }
}
