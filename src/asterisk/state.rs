//! `asterisk.json` in the home: what lets calls come back as they were after a restart.

use std::{path::PathBuf, sync::Arc};

use serde::{Deserialize, Serialize};
use tokio::{sync::watch, task::spawn_blocking};

use crate::{
    ami::Memory,
    api::roster::Receipt,
    home::{self, Home, read_text, write_private},
};

const FILE: &str = "asterisk.json";
const VERSION: u32 = 1;

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct State {
    version: u32,
    pub receipt: Option<Receipt>,
    pub memory: Arc<Memory>,
}

#[derive(Deserialize)]
struct Versioned {
    version: u32,
}

impl State {
    pub fn path(home: &Home) -> PathBuf {
        home.dir().join(FILE)
    }

    pub fn load(home: &Home) -> Result<Self, home::Error> {
        let path = Self::path(home);
        let Some(text) = read_text(&path)? else {
            return Ok(Self {
                version: VERSION,
                receipt: None,
                memory: Arc::default(),
            });
        };
        let why = match serde_json::from_str(&text) {
            Ok(Versioned { version }) if version > VERSION => {
                format!("version {version} is newer than this scaca reads; upgrade scaca")
            }
            _ => match serde_json::from_str(&text) {
                Ok(state) => return Ok(state),
                Err(error) => format!("{error}; delete it, and admit the present callers again"),
            },
        };
        Err(home::Error::file(&path, why))
    }

    /// Writes each new state until there are no more. No report waits for the disk: a room's id does
    /// not depend on this file, and a state that is out of date only takes rights away.
    pub async fn keep(path: PathBuf, mut states: watch::Receiver<Self>) {
        let mut has_failed = false;
        while states.changed().await.is_ok() {
            let (path, state) = (path.clone(), states.borrow_and_update().clone());
            let written = spawn_blocking(move || {
                let bytes =
                    serde_json::to_vec(&state).map_err(|it| home::Error::file(&path, it))?;
                write_private(&path, &bytes)
            });
            match written.await {
                Ok(Err(error)) if !has_failed => {
                    has_failed = true;
                    tracing::warn!(
                        "{error}; after a restart, callers may have to be admitted again"
                    );
                }
                Ok(Ok(())) => has_failed = false,
                _ => {}
            }
        }
    }
}
