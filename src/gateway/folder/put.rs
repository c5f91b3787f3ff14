//! Takes an upload. It is written to a draft beside its place, and gets its name only when it is
//! whole and checked.

use std::{
    io::{self, ErrorKind},
    path::Path,
    time::SystemTime,
};

use axum::response::{IntoResponse, Response};
use cap_std::{
    ambient_authority,
    fs::{Dir, Metadata, OpenOptions, Permissions, PermissionsExt},
};
use http::{HeaderMap, StatusCode, header::CONTENT_RANGE};
use parking_lot::Mutex;
use rustix::{
    fs::{Mode, OFlags, RenameFlags, openat, renameat_with},
    io::Errno,
};

use crate::gateway::{
    path::NormalPath,
    range::{self, Version},
    refusal::Refusal,
    upload::Upload,
};

/// How the name of a draft begins. Such a file is neither listed nor served.
pub(super) const DRAFT: &str = ".scaca-upload-";
const MAX_NAME_BYTES: usize = 255;

/// Held from the last look at a name to its change, so that of two `If-Match` uploads one fails.
static NAMING: Mutex<()> = Mutex::new(());

/// Where an upload is to go.
pub(super) struct Target<'a> {
    folder: Dir,
    name: &'a str,
    request: &'a HeaderMap,
    overwrites: bool,
}

/// Dropping it removes the file, unless that has been renamed.
struct Draft<'a> {
    folder: &'a Dir,
    name: String,
}

impl<'a> Target<'a> {
    pub fn find(
        root: &Path,
        inside: &'a NormalPath,
        request: &'a HeaderMap,
        overwrites: bool,
    ) -> Result<Self, Refusal> {
        let bad = |why| Err(Refusal::Upload(StatusCode::BAD_REQUEST, why));
        let segments = inside.segments();
        let named = segments.split_last();
        let Some((name, parents)) = named.filter(|_| !inside.has_closing_slash()) else {
            return bad("its URL is a folder's; end it with a name for the file");
        };
        if segments.iter().any(|it| it.starts_with('.')) {
            return bad("a name in its path begins with a dot; choose another");
        }
        if segments.iter().any(|it| it.len() > MAX_NAME_BYTES) {
            return bad("a name in its path is longer than 255 bytes; choose a shorter one");
        }
        if request.contains_key(CONTENT_RANGE) {
            return bad("it has a Content-Range; send the whole file");
        }
        let mut folder = Dir::open_ambient_dir(root, ambient_authority()).map_err(failed)?;
        for parent in parents {
            let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
            folder = match openat(&folder, parent, flags, Mode::empty()) {
                Ok(it) => Dir::from_std_file(it.into()),
                Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => {
                    return Err(conflict(
                        "its subfolder is not there, or is a link; upload to one that is",
                    ));
                }
                Err(other) => return Err(failed(other.into())),
            };
        }
        Ok(Self {
            folder,
            name,
            request,
            overwrites,
        })
    }

    /// When the right ends this future is dropped. Nothing is awaited once the file has its name,
    /// so an upload that is cut leaves nothing.
    pub async fn take(self, upload: Upload) -> Result<Response, Refusal> {
        let old = self.replaced()?;
        let draft = Draft {
            folder: &self.folder,
            name: format!("{DRAFT}{:032x}", rand::random::<u128>()),
        };
        let mut options = OpenOptions::new();
        let file = (self.folder).open_with(&draft.name, options.write(true).create_new(true));
        let file = file.map_err(failed)?;
        if let Some(old) = old {
            // A private file stays private, and no upload becomes a program.
            let mode = Permissions::from_mode(old.permissions().mode() & 0o666);
            file.set_permissions(mode).map_err(failed)?;
        }
        let writer = file.try_clone().map_err(failed)?.into_std();
        let written = upload.write_to(writer.into(), failed).await?;
        written.sync_all().await.map_err(failed)?;
        // The file system's own clock is too coarse to give each version a tag of its own.
        let _ = written.into_std().await.set_modified(SystemTime::now());

        let _naming = NAMING.lock();
        let (status, named) = match self.replaced()? {
            Some(_) => (StatusCode::NO_CONTENT, draft.replace(self.name)),
            None => (StatusCode::CREATED, draft.add(self.name)),
        };
        named.map_err(failed)?;
        let mut answer = status.into_response();
        if let Ok(stored) = file.metadata() {
            Version::of(&stored).state_in(answer.headers_mut());
        }
        Ok(answer)
    }

    /// The file that has the name now, if it may be replaced.
    fn replaced(&self) -> Result<Option<Metadata>, Refusal> {
        let old = match self.folder.symlink_metadata(self.name) {
            Ok(it) if it.is_file() => Some(it),
            Ok(_) => return Err(conflict("a folder or a link has its name; choose another")),
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            Err(error) => return Err(failed(error)),
        };
        if !range::may_write(self.request, old.as_ref().map(Version::of).as_ref()) {
            return Err(Refusal::OtherVersion);
        }
        match old {
            Some(_) if !self.overwrites => Err(failed(ErrorKind::AlreadyExists.into())),
            old => Ok(old),
        }
    }
}

impl Draft<'_> {
    fn replace(&self, name: &str) -> io::Result<()> {
        self.folder.rename(&self.name, self.folder, name)
    }

    /// Fails if the name is taken. NFS can do that only by a link, and FAT only by a rename.
    fn add(&self, name: &str) -> io::Result<()> {
        let folder = self.folder;
        match renameat_with(folder, &self.name, folder, name, RenameFlags::NOREPLACE) {
            Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {
                folder.hard_link(&self.name, folder, name)
            }
            renamed => Ok(renamed?),
        }
    }
}

impl Drop for Draft<'_> {
    fn drop(&mut self) {
        let _ = self.folder.remove_file(&self.name);
    }
}

/// Whether an upload can go to this subfolder: no hidden name and no link is on the way to it.
pub(super) fn can_reach(root: &Dir, subfolder: &Path) -> bool {
    subfolder.ancestors().all(|path| {
        path.file_name().is_none_or(|name| {
            !name.as_encoded_bytes().starts_with(b".")
                && root.symlink_metadata(path).is_ok_and(|it| it.is_dir())
        })
    })
}

fn conflict(why: &'static str) -> Refusal {
    Refusal::Upload(StatusCode::CONFLICT, why)
}

fn failed(cause: io::Error) -> Refusal {
    match cause.kind() {
        ErrorKind::AlreadyExists => {
            conflict("a file has its name, and is not replaced; choose another name")
        }
        ErrorKind::StorageFull | ErrorKind::QuotaExceeded => Refusal::Upload(
            StatusCode::INSUFFICIENT_STORAGE,
            "the folder's disk is full; tell its owner",
        ),
        _ => Refusal::fault("store an upload in its folder", cause),
    }
}
