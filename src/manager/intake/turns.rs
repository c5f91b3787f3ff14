//! A host tells each participant of each seat, so many requests bring the same ones at once. The
//! first checks a seat, and the others wait for that alone.

use std::collections::hash_map::Entry;

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::{
    model::{Dialog, Seat},
    session::SessionId,
};

type Key = (SessionId, Dialog, u32);

/// The seats that are being checked. Nothing is ever sent: a channel closes when its turn is over.
#[derive(Default)]
pub struct Turns(Mutex<HashMap<Key, watch::Receiver<()>>>);

/// One request's turn at some seats.
pub struct Turn<'a> {
    turns: &'a Turns,
    own: Vec<Key>,
    awaited: Vec<watch::Receiver<()>>,
    _open: watch::Sender<()>,
}

impl Turns {
    /// Takes out of `seats` those that no one is checking, and gives them with the turn at them.
    pub fn take(&self, session: &SessionId, seats: &mut Vec<Seat>) -> (Turn<'_>, Vec<Seat>) {
        let (open, over) = watch::channel(());
        let (mut own, mut awaited, mut all) = (Vec::new(), Vec::new(), self.0.lock());
        let is_free =
            |it: &mut Seat| match all.entry((session.clone(), it.dialog.clone(), it.version)) {
                Entry::Occupied(taken) => {
                    awaited.push(taken.get().clone());
                    false
                }
                Entry::Vacant(free) => {
                    own.push(free.key().clone());
                    free.insert(over.clone());
                    true
                }
            };
        let free = seats.extract_if(.., is_free).collect();
        let turn = Turn {
            turns: self,
            own,
            awaited,
            _open: open,
        };
        (turn, free)
    }
}

impl Turn<'_> {
    /// Ends this turn, and waits for those at the seats that were left.
    pub async fn finish(mut self) {
        let awaited = std::mem::take(&mut self.awaited);
        drop(self);
        for mut other in awaited {
            while other.changed().await.is_ok() {}
        }
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        let mut all = self.turns.0.lock();
        for key in &self.own {
            all.remove(key);
        }
    }
}
