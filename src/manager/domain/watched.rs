//! A value that is read from a file or folder, and read again when that changes.

use std::{
    os::unix::fs::MetadataExt,
    path::PathBuf,
    sync::Arc,
    time::{Duration, SystemTime},
};

use parking_lot::Mutex;

/// File times are coarse: a second change this soon after the first could bear the same one.
const SETTLING: Duration = Duration::from_millis(50);

/// The time, the length and the inode.
type Stamp = Option<(SystemTime, u64, u64)>;

pub struct Watched<T> {
    path: PathBuf,
    loaded: Mutex<Option<(Stamp, Arc<T>)>>,
}

impl<T> Watched<T> {
    pub fn new(path: PathBuf) -> Self {
        Self {
            path,
            loaded: Mutex::default(),
        }
    }

    pub fn get(&self, load: impl FnOnce() -> T) -> Arc<T> {
        let metadata = self.path.metadata().ok();
        let stamp = metadata.and_then(|it| Some((it.modified().ok()?, it.len(), it.ino())));
        let mut loaded = self.loaded.lock();
        if let Some((_, value)) = loaded.as_ref().filter(|(seen, _)| *seen == stamp) {
            return value.clone();
        }
        let recent = stamp.is_some_and(|(time, ..)| time.elapsed().is_ok_and(|age| age < SETTLING));
        let value = Arc::new(load());
        *loaded = (!recent).then(|| (stamp, value.clone()));
        value
    }
}
