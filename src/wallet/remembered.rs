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
