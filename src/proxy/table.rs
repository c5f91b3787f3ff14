//! A file in the home with a line for each user, which commands change while proxies read it.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use super::Error;
use crate::{
    home::{self, Home},
    text,
};

const MAX_BYTES: u64 = 256 << 20;

pub(super) trait Table: Default {
    const FILE: &str;
    const FIRST_LINE: &str;
    /// What cannot be done while the file is unreadable.
    const LOSS: &str;
    /// The mode bits that the file must not have.
    const FORBIDDEN_MODE: u32;

    /// Fails with what is wrong, and the mend.
    fn read_line(&mut self, line: &str) -> Result<(), String>;
    fn lines(&self) -> impl Iterator<Item = String>;

    fn load(home: &Home) -> Result<Self, Error> {
        read(&home.dir().join(Self::FILE))
    }

    /// Writes nothing if `edit` fails.
    fn change<T>(
        home: &Home,
        edit: impl FnOnce(&mut Self) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let path = home.dir().join(Self::FILE);
        // The file itself is replaced, so a lock on it would keep no other writer out.
        let lock_path = path.with_extension("lock");
        let lock = File::create(&lock_path).and_then(|it| it.lock().map(|()| it));
        let _lock = lock.map_err(|it| Error::file(&lock_path, it))?;
        let mut table: Self = read(&path)?;
        let result = edit(&mut table)?;
        let first = format!("{}\n", Self::FIRST_LINE);
        let text = table.lines().fold(first, |all, it| all + &it + "\n");
        home::write_private(&path, text.as_bytes())?;
        Ok(result)
    }
}

/// A table as it is now: it is read again whenever its file has changed.
pub(super) struct Followed<T> {
    path: PathBuf,
    stamp: Option<Stamp>,
    table: T,
}

type Stamp = (u64, u64, i64, i64);

impl<T: Table> Followed<T> {
    pub fn open(home: &Home) -> Result<Self, Error> {
        let path = home.dir().join(T::FILE);
        Ok(Self {
            stamp: stamp(&path),
            table: read(&path)?,
            path,
        })
    }

    pub fn latest(&mut self) -> &T {
        let now = stamp(&self.path);
        if now != self.stamp {
            self.stamp = now;
            self.table = read(&self.path).unwrap_or_else(|error| {
                tracing::error!("{error}; {} until it is mended", T::LOSS);
                T::default()
            });
        }
        &self.table
    }
}

fn stamp(path: &Path) -> Option<Stamp> {
    fs::metadata(path)
        .ok()
        .map(|it| (it.ino(), it.len(), it.ctime(), it.ctime_nsec()))
}

fn read<T: Table>(path: &Path) -> Result<T, Error> {
    let mut table = T::default();
    match fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(table),
        Ok(it) if it.mode() & T::FORBIDDEN_MODE != 0 => {
            return Err(home::Error::Exposed(path.to_owned()).into());
        }
        Ok(it) if it.len() > MAX_BYTES => {
            return Err(Error::file(
                path,
                format!("it is longer than the limit of {MAX_BYTES} bytes"),
            ));
        }
        _ => {}
    }
    let bytes = fs::read(path).map_err(|it| Error::file(path, it))?;
    let text = text::decode(&bytes).map_err(|it| Error::file(path, it))?;
    let mut lines = (1..)
        .zip(text.lines().map(str::trim))
        .filter(|it| !it.1.is_empty());
    let fault = |number, why: String| Error::file(path, text::Error::new(number, why));
    if let Some((number, _)) = lines.next().filter(|it| it.1 != T::FIRST_LINE) {
        let why = format!(
            "it is not \"{}\"; if a newer scaca wrote the file, upgrade this one",
            T::FIRST_LINE
        );
        return Err(fault(number, why));
    }
    for (number, line) in lines {
        table.read_line(line).map_err(|why| fault(number, why))?;
    }
    Ok(table)
}
