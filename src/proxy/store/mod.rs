//! What the proxy keeps in its home, so that it outlives a restart.

mod calls;
mod registrations;

use std::{fs::File, os::unix::fs::OpenOptionsExt, path::Path};

pub(super) use calls::{Calls, instance_name};
pub(super) use registrations::Registrations;

use super::Error;

/// Opens a file, and makes it with mode 0600 if it is missing.
fn private_file(path: &Path) -> Result<File, Error> {
    let file = File::options()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path);
    file.map_err(|it| Error::file(path, it))
}

fn too_new(path: &Path, version: i64) -> Error {
    Error::file(
        path,
        format!("version {version} is newer than this scaca reads; upgrade scaca"),
    )
}
