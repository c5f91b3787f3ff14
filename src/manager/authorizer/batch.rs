//! Lets things that nobody waits for join a write that is still in the queue.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

/// So that no one write keeps the wallet's lock for long.
const MAX_ITEMS: usize = 64;

/// Knows the newest batch, for as long as its write is kept.
pub struct Batches<T>(Mutex<Weak<Batch<T>>>);

/// It is empty once it is closed.
pub struct Batch<T>(Mutex<Vec<T>>);

impl<T> Batches<T> {
    /// Gives a batch if the item had to begin a new one, which the caller must then have written.
    pub fn join(&self, item: T) -> Option<Arc<Batch<T>>> {
        let mut newest = self.0.lock();
        if let Some(batch) = newest.upgrade()
            && let mut items = batch.0.lock()
            && (1..MAX_ITEMS).contains(&items.len())
        {
            items.push(item);
            return None;
        }
        let batch = Arc::new(Batch(Mutex::new(vec![item])));
        *newest = Arc::downgrade(&batch);
        Some(batch)
    }
}

impl<T> Default for Batches<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T> Batch<T> {
    pub fn close(&self) -> Vec<T> {
        std::mem::take(&mut self.0.lock())
    }
}

#[cfg(test)]
mod tests {
    use std::collections::VecDeque;

    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn every_item_is_written_once_and_in_order() {
        let (batches, mut random) = (Batches::default(), StdRng::seed_from_u64(1));
        let (mut queue, mut closed, mut written) = (VecDeque::new(), Vec::new(), Vec::new());
        for item in 0..5000 {
            queue.extend(batches.join(item));
            if let Some(batch) = queue.pop_front_if(|_| random.random_ratio(1, 40)) {
                written.push(batch.close());
                closed.extend(random.random::<bool>().then_some(batch));
            }
        }
        written.extend(queue.iter().map(|it| it.close()));
        assert!(written.len() < 250 && written.iter().all(|it| it.len() <= MAX_ITEMS));
        assert_eq!(written.concat(), Vec::from_iter(0..5000));
    }

    #[test]
    fn a_write_that_was_given_up_takes_no_later_item_with_it() {
        let batches = Batches::default();
        drop(batches.join(1));
        assert_eq!(batches.join(2).unwrap().close(), [2]);
    }
}
