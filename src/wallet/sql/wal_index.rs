//! The header of SQLite's `-shm` file, which every commit rewrites as its last step and by which
//! SQLite's own readers learn of it (<https://sqlite.org/walformat.html>, section 2.1). Reading it
//! takes no lock, and where the file can be mapped no system call.

use std::{
    fs::{self, File, Metadata},
    os::unix::fs::MetadataExt,
    sync::Arc,
};

use parking_lot::Mutex;

/// A count of commits, the log's length, its salts and its checksum.
pub type Header = [u32; 12];

const VERSION: u32 = 3_007_000;

/// Closing a file drops all of this process's locks on it, SQLite's too. So each is opened once,
/// and stays open until it has been deleted.
static OPEN: Mutex<Vec<Arc<File>>> = Mutex::new(Vec::new());

/// It must not outlive its connection, which keeps the file from being cut short.
pub struct WalIndex(platform::Reader);

impl WalIndex {
    /// The index that this connection uses, if it has one.
    pub fn of(db: &rusqlite::Connection) -> Option<Self> {
        // From its first read on, a connection keeps the file from being deleted and made anew.
        let mode = db.query_row("PRAGMA user_version", [], |_| {
            db.query_row("PRAGMA journal_mode", [], |row| row.get::<_, String>(0))
        });
        mode.ok().filter(|it| it == "wal")?;
        let path = format!("{}-shm", db.path()?);
        let identity = |it: Metadata| (it.dev(), it.ino());
        let wanted = identity(fs::metadata(&path).ok()?);
        let is_wanted = |it: &&Arc<File>| it.metadata().is_ok_and(|it| identity(it) == wanted);
        let mut open = OPEN.lock();
        open.retain(|it| !it.metadata().is_ok_and(|it| it.nlink() == 0));
        if !open.iter().any(|it| is_wanted(&it)) {
            open.push(Arc::new(File::open(&path).ok()?));
        }
        platform::Reader::new(open.iter().find(is_wanted)?.clone()).map(Self)
    }

    /// Nothing if it cannot be read, or is in a format that is not known here.
    pub fn header(&self) -> Option<Header> {
        self.0.read().filter(|it| it[0] == VERSION)
    }
}

#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
mod platform {
    use std::sync::atomic::{AtomicU32, Ordering::Acquire};

    use nix::libc::{MAP_SHARED, PROT_READ};
    use vm_memory::{FileOffset, MmapRegion, VolatileMemory};

    use super::{Arc, File, Header};

    pub struct Reader(MmapRegion);

    impl Reader {
        pub fn new(file: Arc<File>) -> Option<Self> {
            let (start, size) = (FileOffset::from_arc(file, 0), size_of::<Header>());
            (MmapRegion::build(Some(start), size, PROT_READ, MAP_SHARED).ok()).map(Self)
        }

        pub fn read(&self) -> Option<Header> {
            let mut header = Header::default();
            for (at, word) in header.iter_mut().enumerate() {
                let mapped = self.0.get_atomic_ref::<AtomicU32>(at * size_of::<u32>());
                *word = mapped.ok()?.load(Acquire);
            }
            Some(header)
        }
    }
}

#[cfg(not(all(target_os = "linux", target_pointer_width = "64")))]
mod platform {
    use std::os::unix::fs::FileExt;

    use super::{Arc, File, Header};

    pub struct Reader(Arc<File>);

    impl Reader {
        pub fn new(file: Arc<File>) -> Option<Self> {
            Some(Self(file))
        }

        pub fn read(&self) -> Option<Header> {
            let mut bytes = [[0; size_of::<u32>()]; 12];
            self.0.read_exact_at(bytes.as_flattened_mut(), 0).ok()?;
            Some(bytes.map(u32::from_ne_bytes))
        }
    }
}
