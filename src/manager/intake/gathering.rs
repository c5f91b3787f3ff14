//! A conference is settled whole, so the changes that come while one is being written share the next write.

use std::{collections::hash_map::Entry, sync::Arc};

use foldhash::HashMap;
use futures_util::future::join_all;
use parking_lot::Mutex;
use tokio::sync::oneshot;

use crate::{
    api::roster::Outcome,
    manager::{
        error::Refusal,
        sessions::{Ledger, Sessions},
    },
    session::{Conference, RoomKey},
    wallet::{Ahead, Lane},
};

/// The most changes in one write, which no other write can overtake once it has begun.
const MAX_GATHERED: usize = 64;

#[derive(Clone)]
pub struct Gathering {
    sessions: Arc<Sessions>,
    lane: Lane,
    /// A conference is here while one of its writes is under way.
    waiting: Arc<Mutex<HashMap<Conference, Vec<Waiting>>>>,
}

/// What one request does to one room.
#[derive(Clone)]
pub struct Change {
    room: RoomKey,
    reads: Arc<dyn Fn(&mut Ahead<'_>) + Send + Sync>,
    work: Arc<Work>,
}

type Waiting = (Change, Reply);
type Work = dyn Fn(&mut Ledger<'_>) -> Result<Outcome, Refusal> + Send + Sync;
type Reply = oneshot::Sender<Result<Outcome, Refusal>>;

impl Change {
    pub fn new(
        room: &RoomKey,
        reads: impl Fn(&mut Ahead<'_>) + Send + Sync + 'static,
        work: impl FnOnce(&mut Ledger<'_>) -> Result<Outcome, Refusal> + Clone + Send + Sync + 'static,
    ) -> Self {
        Self {
            room: room.clone(),
            reads: Arc::new(reads),
            work: Arc::new(move |ledger| work.clone()(ledger)),
        }
    }
}

impl Gathering {
    pub fn new(sessions: &Arc<Sessions>, lane: Lane) -> Self {
        Self {
            sessions: sessions.clone(),
            lane,
            waiting: Arc::default(),
        }
    }

    /// The change is durable when this returns.
    pub async fn write(&self, conference: &Conference, change: Change) -> Result<Outcome, Refusal> {
        let (reply, answer) = oneshot::channel();
        match self.waiting.lock().entry(conference.clone()) {
            Entry::Occupied(mut others) => others.get_mut().push((change, reply)),
            Entry::Vacant(place) => {
                place.insert(vec![(change, reply)]);
                tokio::spawn(self.clone().serve(conference.clone()));
            }
        }
        answer.await.map_err(Refusal::unavailable)?
    }

    pub async fn write_alone(&self, change: Change) -> Result<Outcome, Refusal> {
        let Change { reads, work, .. } = change;
        let hints = self.lane.reading(move |ahead| reads(ahead));
        self.sessions.write(hints, move |ledger| work(ledger)).await
    }

    async fn serve(self, conference: Conference) {
        while let Some((changes, replies)) = self.next(&conference) {
            let answers = match self.write_all(changes.clone()).await {
                Ok(outcomes) => outcomes.into_iter().map(Ok).collect(),
                Err(refusal) if changes.len() == 1 => vec![Err(refusal)],
                // One that is refused must not take the others with it.
                Err(_) => join_all(changes.into_iter().map(|it| self.write_alone(it))).await,
            };
            for (reply, answer) in replies.into_iter().zip(answers) {
                drop(reply.send(answer));
            }
        }
    }

    fn next(&self, conference: &Conference) -> Option<(Vec<Change>, Vec<Reply>)> {
        let mut waiting = self.waiting.lock();
        let all = waiting.get_mut(conference)?;
        if all.is_empty() {
            waiting.remove(conference);
            return None;
        }
        Some(all.drain(..all.len().min(MAX_GATHERED)).unzip())
    }

    async fn write_all(&self, changes: Vec<Change>) -> Result<Vec<Outcome>, Refusal> {
        let all = changes.clone();
        let hints = (self.lane).reading(move |ahead| all.iter().for_each(|it| (it.reads)(ahead)));
        let write = self.sessions.write(hints, move |ledger| {
            let mut outcomes: Vec<_> =
                ledger.together(|it| changes.iter().map(|change| (change.work)(it)).collect())?;
            // A session that cannot be settled is ended.
            for (change, outcome) in changes.iter().zip(&mut outcomes) {
                if *outcome != Outcome::Stale && !ledger.has_session(&change.room)? {
                    *outcome = Outcome::Over;
                }
            }
            Ok(outcomes)
        });
        write.await
    }
}
