//! The private keys in `keys/`. A key's name is its file's, without `.pem` or `.key`.

use std::{
    collections::HashMap,
    fs::{self, File},
    io::{self, Read},
    path::{Path, PathBuf},
};

use zeroize::Zeroizing;

use super::{Error, Home, files, passphrase::passphrase_for};
use crate::{
    format::key_file::{self, KeyFile},
    model::{Entity, EntityId, Name, PrivateKey},
    text::did_you_mean,
};

impl Home {
    /// The key with this name, in any case. An encrypted one needs its passphrase.
    pub fn key(&self, name: &Name) -> Result<PrivateKey, Error> {
        let exact = self.key_path(name);
        if files::unsafe_name(name.as_str()).is_none() && exact.is_file() {
            return self.load(name, &exact);
        }
        let all = self.key_files()?;
        if let Some((name, path)) = all.iter().find(|it| it.0 == *name) {
            return self.load(name, path);
        }
        let mut mend = did_you_mean(name.as_str(), all.iter().map(|it| it.0.as_str()));
        if mend.is_empty() {
            mend = "; use the home that holds it, or make one with `scaca keygen`".into();
        }
        Err(Error::NoKey {
            name: name.clone(),
            dir: self.keys_dir(),
            mend,
        })
    }

    /// Every key, by name. To list them without unlocking any, use [`Home::identities`].
    pub fn keys(&self) -> Result<Vec<PrivateKey>, Error> {
        let all = self.key_files()?;
        all.iter()
            .map(|(name, path)| self.load(name, path))
            .collect()
    }

    /// The private half of this key, if the home has it. It reads every key file.
    pub fn key_for(&self, id: EntityId) -> Result<Option<PrivateKey>, Error> {
        let all = self.key_files()?;
        let found = all.iter().find(|(_, path)| public_key(path) == Some(id));
        found.map(|(name, path)| self.load(name, path)).transpose()
    }

    /// Like [`Home::key_for`], but quick when the file has the entity's name.
    pub fn key_of(&self, entity: &Entity) -> Result<Option<PrivateKey>, Error> {
        match self.key(&entity.name) {
            Ok(key) if key.id() == entity.id => Ok(Some(key)),
            Ok(_) | Err(Error::NoKey { .. }) => self.key_for(entity.id),
            Err(error) => Err(error),
        }
    }

    /// The public halves, by name. Files that do not show one without a passphrase are left out.
    pub fn identities(&self) -> Result<Vec<Entity>, Error> {
        let all = self.key_files()?.into_iter();
        let known = all.filter_map(|(name, path)| {
            Some(Entity {
                id: public_key(&path)?,
                name,
            })
        });
        Ok(known.collect())
    }

    /// The key of the user in scaca.toml, or else the home's only key.
    pub fn user_key(&self) -> Result<PrivateKey, Error> {
        if let Some(user) = self.basic_config()?.user()? {
            return self.key(&user.name);
        }
        let why = match self.key_files()?.as_slice() {
            [(name, path)] => return self.load(name, path),
            [] => "this home has no key; make one with `scaca keygen NAME`",
            _ => {
                "this home has several keys; give a user's home with --home, or say which key is yours with `name` under [user] in scaca.toml"
            }
        };
        Err(Error::file(&self.dir, why))
    }

    /// Reads a key made elsewhere, with its passphrase if it has one. Errors call the input `place`.
    pub fn read_key(
        name: Name,
        input: impl Read,
        place: &Path,
    ) -> Result<(PrivateKey, Option<Zeroizing<String>>), Error> {
        let bytes = files::read_up_to(input, files::MAX_SECRET_BYTES);
        let bytes = bytes.map_err(|error| Error::file(place, error))?;
        unlock(&parse(&bytes, place)?, name, place)
    }

    /// Writes all of these keys or none. They are taken back unless the result is kept.
    pub fn add_keys(
        &self,
        keys: &[PrivateKey],
        passphrase: Option<&str>,
    ) -> Result<NewKeys, Error> {
        let dir = self.keys_dir();
        files::make_dir(&dir)?;
        // The file system tells `Alice.pem` from `alice.pem`, so writers must take turns.
        let lock = File::open(&dir).and_then(|folder| folder.lock().map(|()| folder));
        let mut new = NewKeys {
            paths: Vec::new(),
            lock: lock.map_err(|error| Error::file(&dir, error))?,
        };
        self.check_names(keys)?;
        for key in keys {
            let path = self.key_path(&key.entity().name);
            let pem =
                key_file::write(key, passphrase).map_err(|error| Error::file(&path, error))?;
            files::create_private(&path, pem.as_bytes())
                .map_err(|error| Error::file(&path, error))?;
            new.paths.push(path);
        }
        new.lock
            .sync_all()
            .map_err(|error| Error::file(&dir, error))?;
        Ok(new)
    }

    /// The key with this name, if there is a file for it.
    pub(crate) fn key_if_any(&self, name: &Name) -> Result<Option<PrivateKey>, Error> {
        match self.key(name) {
            Err(Error::NoKey { .. }) => Ok(None),
            other => other.map(Some),
        }
    }

    /// The passphrase that unlocks this key, if it is here and has one.
    pub(crate) fn passphrase_of(&self, name: &Name) -> Result<Option<Zeroizing<String>>, Error> {
        let Some(path) = self.file_of(name)? else {
            return Ok(None);
        };
        let file = parse(&files::read_private(&path)?, &path)?;
        Ok(unlock(&file, name.clone(), &path)?.1)
    }

    /// Deletes a key. Only one that has been revoked can be spared.
    pub(crate) fn remove_key(&self, name: &Name) -> Result<(), Error> {
        match self.file_of(name)? {
            Some(path) => fs::remove_file(&path).map_err(|error| Error::file(&path, error)),
            None => Ok(()),
        }
    }

    fn file_of(&self, name: &Name) -> Result<Option<PathBuf>, Error> {
        let mut all = self.key_files()?.into_iter();
        Ok(all.find(|it| it.0 == *name).map(|it| it.1))
    }

    fn check_names(&self, keys: &[PrivateKey]) -> Result<(), Error> {
        let existing = self.key_files()?.into_iter();
        let mut taken: HashMap<_, _> = existing.map(|(name, path)| (name, Some(path))).collect();
        for key in keys {
            let name = key.entity().name.clone();
            let why = match taken.insert(name.clone(), None) {
                Some(Some(path)) => return Err(Error::KeyExists { name, path }),
                Some(None) => Some("it is given twice, and names ignore case"),
                None if name.is("*") => Some("* means every entity"),
                None if name.as_str().contains('#') => Some("# marks a fingerprint"),
                None => files::unsafe_name(name.as_str()),
            };
            if let Some(why) = why {
                return Err(Error::BadName { name, why });
            }
        }
        Ok(())
    }

    pub(super) fn key_files(&self) -> Result<Vec<(Name, PathBuf)>, Error> {
        let dir = self.keys_dir();
        let entries = match fs::read_dir(&dir).and_then(Iterator::collect::<io::Result<Vec<_>>>) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            other => other.map_err(|error| Error::file(&dir, error))?,
        };
        let named = entries.iter().filter_map(|entry| {
            let file = entry.file_name().into_string().ok()?;
            let other = file.starts_with('.') || file.ends_with(".pub") || file.ends_with('~');
            if other || entry.file_type().ok()?.is_dir() {
                return None;
            }
            let name = file.strip_suffix(".pem").or(file.strip_suffix(".key"));
            Some((name.unwrap_or(&file).parse::<Name>().ok()?, entry.path()))
        });
        let mut all: Vec<_> = named.collect();
        all.sort_by_cached_key(|(name, path)| (name.folded(), path.clone()));
        Ok(all)
    }

    pub(super) fn load(&self, name: &Name, path: &Path) -> Result<PrivateKey, Error> {
        let file = parse(&files::read_private(path)?, path)?;
        if !file.is_encrypted() {
            return Ok(unlock(&file, name.clone(), path)?.0);
        }
        let mut unlocked = self.unlocked.lock();
        let same = |key: &&PrivateKey| {
            key.entity().name == *name && file.id().is_none_or(|id| id == key.id())
        };
        if let Some(key) = unlocked.values().find(same) {
            return Ok(key.clone());
        }
        let (key, _) = unlock(&file, name.clone(), path)?;
        unlocked.insert(key.id(), key.clone());
        Ok(key)
    }

    fn keys_dir(&self) -> PathBuf {
        self.dir.join("keys")
    }

    fn key_path(&self, name: &Name) -> PathBuf {
        self.keys_dir().join(format!("{name}.pem"))
    }
}

/// Key files that have just been written. Dropping this removes them.
#[must_use = "the keys are removed unless they are kept"]
#[derive(Debug)]
pub struct NewKeys {
    paths: Vec<PathBuf>,
    lock: File,
}

impl NewKeys {
    pub fn keep(mut self) {
        self.paths.clear();
    }
}

impl Drop for NewKeys {
    fn drop(&mut self) {
        for path in &self.paths {
            // A file that stays is still a whole key, and the caller has its own error to report.
            let _ = fs::remove_file(path);
        }
    }
}

pub(super) fn public_key(path: &Path) -> Option<EntityId> {
    let bytes = files::read_up_to(File::open(path).ok()?, files::MAX_SECRET_BYTES).ok()?;
    KeyFile::parse(&bytes).ok()?.id()
}

fn parse(bytes: &[u8], path: &Path) -> Result<KeyFile, Error> {
    KeyFile::parse(bytes).map_err(|error| Error::file(path, error))
}

fn unlock(
    file: &KeyFile,
    name: Name,
    path: &Path,
) -> Result<(PrivateKey, Option<Zeroizing<String>>), Error> {
    let passphrase = file
        .is_encrypted()
        .then(|| passphrase_for(path))
        .transpose()?;
    let key = file.unlock(name, passphrase.as_deref().map_or("", String::as_str));
    Ok((key.map_err(|error| Error::file(path, error))?, passphrase))
}
