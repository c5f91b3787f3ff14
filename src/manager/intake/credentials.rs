//! Fetches the credentials of foreign users, so that a silent peer costs only its own calls.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::{
    api::client::Client,
    model::{Address, Delegation},
    session::{Claim, Doubt, read_credential},
};

const MAX_CREDENTIAL_BYTES: usize = 256 << 10;
const MAX_REMEMBERED_BYTES: usize = 16 << 20;
/// A peer that owes this many answers, and has given none for this long, is asked no more for now.
const MANY: usize = 8;
const SILENCE: Duration = Duration::from_millis(750);

/// Stands in for the fetch of a foreign user's credential.
pub type Handed = Arc<dyn Fn(&Address) -> Option<Vec<u8>> + Send + Sync>;

pub struct Credentials {
    peers: Client,
    handed: Option<Handed>,
    known: Mutex<Known>,
    /// By peer: the fetches under way, and since when it has said nothing.
    owed: Mutex<HashMap<String, (usize, Instant)>>,
}

/// Why there is no credential.
pub enum Missing {
    /// Its manager may yet give it.
    ForNow(Doubt),
    ForGood(Doubt),
}

/// Credentials by their bytes. Each is fetched anew for every call, so this only saves checking the
/// same signatures again, and cannot outlive a revocation.
#[derive(Default)]
struct Known {
    by_bytes: HashMap<Vec<u8>, Arc<[Delegation]>>,
    bytes: usize,
}

struct Owed<'a>(&'a Credentials, String);

impl Credentials {
    pub fn new(peers: Client, handed: Option<Handed>) -> Self {
        Self {
            peers,
            handed,
            known: Mutex::default(),
            owed: Mutex::default(),
        }
    }

    pub async fn fetch(&self, claim: &Claim) -> Result<Arc<[Delegation]>, Missing> {
        let url = claim.credential_url().map_err(Missing::ForGood)?;
        let for_now = |why: &str| Missing::ForNow(Doubt::NoCredential(why.to_owned()));
        let for_good = |why| Missing::ForGood(Doubt::NoCredential(why));
        let bytes = match &self.handed {
            Some(handed) => handed(claim.address()).ok_or_else(|| for_now("there is none"))?,
            None => {
                let owed = self.owe(claim.manager().to_string());
                let owed = owed.ok_or_else(|| for_now("its manager is not answering"))?;
                let fetched = self.peers.bytes(self.peers.get(&url)).await;
                fetched
                    .inspect(|_| owed.note_answer())
                    .map_err(|error| match error.may_pass() {
                        true => for_now(&error.to_string()),
                        false => for_good(error.to_string()),
                    })?
            }
        };
        self.read(bytes).map_err(for_good)
    }

    fn owe(&self, peer: String) -> Option<Owed<'_>> {
        let mut owed = self.owed.lock();
        let (count, silent_since) = owed.entry(peer.clone()).or_insert((0, Instant::now()));
        if *count >= MANY && silent_since.elapsed() > SILENCE {
            return None;
        }
        *count += 1;
        Some(Owed(self, peer))
    }

    fn read(&self, bytes: Vec<u8>) -> Result<Arc<[Delegation]>, String> {
        if bytes.len() > MAX_CREDENTIAL_BYTES {
            return Err(format!("it is longer than {MAX_CREDENTIAL_BYTES} bytes"));
        }
        if let Some(known) = self.known.lock().by_bytes.get(&bytes) {
            return Ok(known.clone());
        }
        let credential: Arc<[Delegation]> = read_credential(&bytes)?.into();
        let mut known = self.known.lock();
        if known.bytes > MAX_REMEMBERED_BYTES {
            *known = Known::default();
        }
        known.bytes += bytes.len();
        known.by_bytes.insert(bytes, credential.clone());
        Ok(credential)
    }
}

impl Owed<'_> {
    fn note_answer(&self) {
        if let Some((_, silent_since)) = self.0.owed.lock().get_mut(&self.1) {
            *silent_since = Instant::now();
        }
    }
}

impl Drop for Owed<'_> {
    fn drop(&mut self) {
        let mut owed = self.0.owed.lock();
        match owed.get_mut(&self.1) {
            Some((count, _)) if *count > 1 => *count -= 1,
            _ => drop(owed.remove(&self.1)),
        }
    }
}
