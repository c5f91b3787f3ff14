//! Set-ups that wait their turn. Far domains take turns, so a silent one delays only its own calls.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use foldhash::HashMap;

use crate::session::RoomId;

const MAX_IN_FLIGHT: usize = 256;
const MAX_PER_DOMAIN: usize = 32;
/// What one domain may have once half of all places are taken, so that some stay free for others.
const MAX_PER_DOMAIN_IF_CROWDED: usize = 4;

/// The domain of a call's far party. It is empty if both parties are local.
pub(super) type FarDomain = Arc<str>;

/// A message waits for a first try, so those go first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Turn {
    First,
    Retry,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position(Turn, u64);

#[derive(Default)]
pub(super) struct Queue {
    waiting: HashMap<FarDomain, BTreeMap<Position, RoomId>>,
    /// The keys of `waiting`, in the order in which they are served.
    rotation: VecDeque<FarDomain>,
    in_flight: HashMap<FarDomain, usize>,
    total: usize,
    serial: u64,
}

impl Queue {
    pub fn push(&mut self, domain: &FarDomain, room: RoomId, turn: Turn) -> Position {
        self.serial += 1;
        let position = Position(turn, self.serial);
        let rooms = self.waiting.entry(domain.clone()).or_insert_with(|| {
            self.rotation.push_back(domain.clone());
            BTreeMap::new()
        });
        rooms.insert(position, room);
        position
    }

    pub fn remove(&mut self, domain: &FarDomain, position: Position) {
        if let Some(rooms) = self.waiting.get_mut(domain)
            && rooms.remove(&position).is_some()
            && rooms.is_empty()
        {
            self.waiting.remove(domain);
            self.rotation.retain(|it| it != domain);
        }
    }

    /// The next room that may be sent. It counts as in flight until [`Queue::finish`].
    pub fn pop(&mut self) -> Option<RoomId> {
        let limit = match self.total {
            MAX_IN_FLIGHT.. => return None,
            total if total >= MAX_IN_FLIGHT / 2 => MAX_PER_DOMAIN_IF_CROWDED,
            _ => MAX_PER_DOMAIN,
        };
        let has_room = |it: &FarDomain| self.in_flight.get(it).is_none_or(|it| *it < limit);
        let at = self.rotation.iter().position(has_room)?;
        let domain = self.rotation.remove(at)?;
        let rooms = self.waiting.get_mut(&domain)?;
        let (_, room) = rooms.pop_first()?;
        if rooms.is_empty() {
            self.waiting.remove(&domain);
        } else {
            self.rotation.push_back(domain.clone());
        }
        *self.in_flight.entry(domain).or_default() += 1;
        self.total += 1;
        Some(room)
    }

    pub fn finish(&mut self, domain: &FarDomain) {
        if let Some(count) = self.in_flight.get_mut(domain) {
            *count -= 1;
            self.total -= 1;
            if *count == 0 {
                self.in_flight.remove(domain);
            }
        }
    }

    pub fn is_idle(&self) -> bool {
        self.total == 0 && self.waiting.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn push(queue: &mut Queue, domain: &str, count: usize) {
        for _ in 0..count {
            queue.push(&domain.into(), domain.parse().unwrap(), Turn::First);
        }
    }

    fn drain(queue: &mut Queue) -> usize {
        std::iter::from_fn(|| queue.pop()).count()
    }

    #[test]
    fn thirty_silent_domains_leave_room_for_another_and_no_number_passes_the_cap() {
        let mut queue = Queue::default();
        for domain in 0..30 {
            push(&mut queue, &domain.to_string(), 100);
            assert!(drain(&mut queue) <= MAX_PER_DOMAIN);
        }
        push(&mut queue, "healthy", 1);
        assert_eq!(queue.pop().unwrap().as_str(), "healthy");
        (30..300).for_each(|it| push(&mut queue, &it.to_string(), 100));
        drain(&mut queue);
        assert_eq!(queue.total, MAX_IN_FLIGHT);
    }

    #[test]
    fn a_first_try_overtakes_retries_and_a_removed_room_leaves_nothing() {
        let (mut queue, domain) = (Queue::default(), FarDomain::from("b.example"));
        let retry = queue.push(&domain, "old".parse().unwrap(), Turn::Retry);
        queue.push(&domain, "new".parse().unwrap(), Turn::First);
        assert_eq!(queue.pop().unwrap().as_str(), "new");
        queue.remove(&domain, retry);
        queue.finish(&domain);
        assert!(queue.is_idle() && queue.rotation.is_empty() && queue.in_flight.is_empty());
    }
}
