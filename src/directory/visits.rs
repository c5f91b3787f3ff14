//! The gateways at which a home's key is a visitor now. Each is a file that `scaca join` keeps
//! locked, so one that a killed process has left behind counts for nothing.

use std::{
    fs::{self, File, TryLockError},
    io::{self, Read, Write},
    path::{Path, PathBuf},
};

use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use crate::{
    home::{self, Home},
    model::EntityId,
    transport::guard::Range,
};

const FOLDER: &str = "visits";
const VERSION: u32 = 1;
const MAX_BYTES: u64 = 16 << 10;
/// What a file is called until it is locked and whole.
const DRAFT: &str = ".tmp";

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Visit {
    /// The visitor's key.
    pub key: EntityId,
    /// The gateway's base URL.
    pub gateway: String,
    pub domain: String,
    pub domain_key: EntityId,
    /// The closed ranges that the gateway is in. The user typed its address, so they are open.
    pub reach: Vec<Range>,
    pub ca_file: Option<PathBuf>,
}

#[derive(Serialize, Deserialize)]
struct Written {
    version: u32,
    #[serde(flatten)]
    visit: Visit,
}

/// The visit counts until this is dropped.
pub struct Noted {
    path: PathBuf,
    _locked: File,
}

impl Visit {
    pub fn note(self, home: &Home) -> Result<Noted, home::Error> {
        let folder = home.dir().join(FOLDER);
        home::make_dir(&folder)?;
        let write = || {
            let mut draft = NamedTempFile::with_prefix_in(DRAFT, &folder)?;
            draft.as_file().lock()?;
            let (version, visit) = (VERSION, self);
            draft.write_all(&serde_json::to_vec(&Written { version, visit })?)?;
            let path = folder.join(hex::encode(rand::random::<[u8; 8]>()));
            let _locked = draft.persist(&path)?;
            io::Result::Ok(Noted { path, _locked })
        };
        write().map_err(|error| home::Error::file(&folder, error))
    }

    /// Whether the home has ever been a visitor's, so that to be on no call is nothing wrong.
    pub fn has_been(home: &Path) -> bool {
        home.join(FOLDER).is_dir()
    }

    pub fn all(home: &Path, key: EntityId) -> Vec<Self> {
        Self::of_any_key(home).filter(|it| it.key == key).collect()
    }

    /// The authorities that were given to `scaca join`, which hold for as long as it runs.
    pub fn ca_file(home: &Path) -> Option<PathBuf> {
        Self::of_any_key(home).find_map(|it| it.ca_file)
    }

    fn of_any_key(home: &Path) -> impl Iterator<Item = Self> {
        let entries = fs::read_dir(home.join(FOLDER)).into_iter().flatten();
        let mut paths = Vec::from_iter(entries.flatten().map(|it| it.path()));
        paths.sort();
        paths.into_iter().filter_map(|it| Self::read(&it))
    }

    fn read(path: &Path) -> Option<Self> {
        let is_draft = path.file_name()?.to_str()?.starts_with(DRAFT);
        let file = File::open(path).ok().filter(|_| !is_draft)?;
        if !matches!(file.try_lock_shared(), Err(TryLockError::WouldBlock)) {
            let _ = fs::remove_file(path);
            return None;
        }
        let written: Written =
            serde_json::from_reader(io::BufReader::new(file.take(MAX_BYTES))).ok()?;
        (written.version == VERSION).then_some(written.visit)
    }
}

impl Drop for Noted {
    fn drop(&mut self) {
        // Without its lock it counts for nothing, and the next reader removes it.
        let _ = fs::remove_file(&self.path);
    }
}
