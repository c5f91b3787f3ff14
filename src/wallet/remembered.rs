//! Records that are read often and seldom change, kept for as long as none of their kind does.

use std::{any::Any, sync::Arc};

use quick_cache::sync::Cache;

use super::{Record, Stored, Wallet, error::Result};

const MAX_RECORDS: usize = 32_768;

/// By kind and key, each with the generation of its kind.
pub(super) struct Remembered(Cache<(&'static str, String), (u64, Option<Shared>)>);

type Shared = Arc<dyn Any + Send + Sync>;

impl Default for Remembered {
    fn default() -> Self {
        Self(Cache::new(MAX_RECORDS))
    }
}

impl Remembered {
    /// `generation` was taken before this call, so what is read here is no older than it.
    pub fn get<R: Record + Send + Sync + 'static>(
        &self,
        wallet: &Wallet,
        key: &str,
        generation: u64,
    ) -> Result<Option<Arc<Stored<R>>>> {
        let name = (R::KIND, key.to_owned());
        let kept = self.0.get(&name).filter(|it| it.0 == generation);
        if let Some(kept) = kept.and_then(|it| it.1.map(Arc::downcast).transpose().ok()) {
            return Ok(kept);
        }
        let stored = wallet.read(|it| it.get::<R>(key))?.map(Arc::new);
        if stored.is_some() || R::AWAITED {
            let shared = stored.clone().map(|it| it as Shared);
            self.0.insert(name, (generation, shared));
        }
        Ok(stored)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Instant;

    use rand::{RngExt, SeedableRng, rngs::StdRng};
    use serde::{Deserialize, Serialize};

    use super::*;
    use crate::wallet::{Mirror, View};

    #[derive(Debug, PartialEq, Serialize, Deserialize)]
    struct Number<const AWAITED: bool>(u32);

    impl<const AWAITED: bool> Record for Number<AWAITED> {
        const KIND: &'static str = "number";
        const FLEETING: bool = true;
        const AWAITED: bool = AWAITED;
    }

    fn agrees_with_the_database<const AWAITED: bool>() {
        let (wallet, mut rng) = (Wallet::in_memory().unwrap(), StdRng::seed_from_u64(5));
        let (mirror, now) = (Mirror::new(&wallet).unwrap(), jiff::Timestamp::now());
        for _ in 0..1_500 {
            let (key, value) = (
                rng.random_range(0..4).to_string(),
                Number::<AWAITED>(rng.random()),
            );
            let expires = rng.random_bool(0.3).then_some(now);
            match rng.random_range(0..12) {
                0 => wallet.write(|it| it.put(&key, &value, expires)).unwrap(),
                1 => wallet
                    .write(|it| it.insert(&key, &value, expires))
                    .map(drop)
                    .unwrap(),
                2 => wallet
                    .write(|it| it.delete::<Number<AWAITED>>(&key))
                    .map(drop)
                    .unwrap(),
                3 => wallet.prune(now).unwrap(),
                _ => {}
            }
            let generation = mirror.read_quickly(View::generation_of::<Number<AWAITED>>);
            let kept = mirror.record::<Number<AWAITED>>(&key, generation.unwrap());
            let stored = wallet.read(|it| it.get(&key)).unwrap();
            assert_eq!(kept.unwrap().as_deref(), stored.as_ref());
        }
    }

    #[test]
    fn a_view_as_of_a_time_has_every_write_that_had_returned_by_then() {
        let (wallet, mut rng) = (Wallet::in_memory().unwrap(), StdRng::seed_from_u64(6));
        let mirror = Mirror::new(&wallet).unwrap();
        let (mut returned, mut spared) = (vec![Instant::now()], 0);
        for _ in 0..1_000 {
            if rng.random_bool(0.4) {
                let count = Number::<true>(returned.len() as u32);
                wallet.write(|it| it.put("count", &count, None)).unwrap();
                returned.push(Instant::now());
            }
            let wanted = (returned.len() - 1).saturating_sub(rng.random_range(0..3));
            let generation =
                mirror.read_as_of(returned[wanted], View::generation_of::<Number<true>>);
            let seen = mirror.record::<Number<true>>("count", generation.unwrap());
            let seen = seen.unwrap().map_or(0, |it| it.value.0 as usize);
            assert!(wanted <= seen);
            spared += usize::from(seen + 1 < returned.len());
        }
        assert!(spared > 0);
    }

    #[test]
    fn it_agrees_with_the_database_on_random_histories() {
        agrees_with_the_database::<true>();
        agrees_with_the_database::<false>();
    }
}
