//! Imports of any size. Verified statements are spooled to a nameless file, with no lock held.
//! They are then stored in one write, or in many short ones where that would hold up a manager.

mod batch;
mod turns;

use std::{
    io::{self, BufReader, BufWriter, Read, Seek, Write},
    panic::resume_unwind,
    path::PathBuf,
    sync::mpsc,
    thread,
};

use jiff::Timestamp;
use tempfile::SpooledTempFile;

use self::{batch::Batch, turns::Turns};
use super::{
    Added, Snapshot, Transaction, Wallet,
    audit::Event,
    changes::{Change, MAX_CHANGES},
    error::{Error, Result},
    sql::Mode,
};
use crate::{
    format::Notation,
    model::{Delegation, DelegationId, Revocation, Statement},
};

/// An import of no more statements holds the lock too briefly to delay a manager.
const MAX_IN_ONE_TURN: usize = 250;
const BATCHES_AHEAD: usize = 8;
/// A smaller import never touches the disk before its write.
const MAX_BYTES_IN_MEMORY: usize = 4 << 20;
/// An import of more statements has one audit record for them all.
const MAX_AUDITED_SINGLY: usize = 100;

/// Statements on their way into a wallet. Dropping it stores none of them.
pub struct Import {
    wallet: Wallet,
    spool: BufWriter<SpooledTempFile>,
    dir: PathBuf,
    delegations: usize,
    revocations: usize,
}

/// What an import did.
pub struct Imported {
    /// How many statements the wallet did not hold before.
    pub new: u64,
    /// Delegations of the import that the wallet has a revocation of. A large import lists none.
    pub revoked: Vec<DelegationId>,
    import: Import,
}

impl Import {
    pub fn new(wallet: &Wallet) -> Self {
        // The system's temporary folder may be memory.
        let dir = wallet
            .home_dir()
            .map_or_else(std::env::temp_dir, Into::into);
        let file = tempfile::spooled_tempfile_in(MAX_BYTES_IN_MEMORY, &dir);
        Self {
            wallet: wallet.clone(),
            spool: BufWriter::with_capacity(1 << 16, file),
            dir,
            delegations: 0,
            revocations: 0,
        }
    }

    pub fn push(&mut self, statement: impl Into<Statement>) -> Result<()> {
        let (count, kind, bytes) = match statement.into() {
            Statement::Delegation(it) => (&mut self.delegations, DELEGATION, it.to_bytes()),
            Statement::Revocation(it) => (&mut self.revocations, REVOCATION, it.to_bytes()),
        };
        *count += 1;
        let parts = [&[kind][..], &bytes.len().to_ne_bytes(), &bytes];
        let written = parts.iter().try_for_each(|it| self.spool.write_all(it));
        written.map_err(|cause| self.staging(&cause))
    }

    /// Stores all of it or none, and records that `who` did so. Delegations go in first, so a
    /// revocation with no right is refused wherever it stands.
    pub fn commit(mut self, who: &str, now: Timestamp) -> Result<Imported> {
        let is_large = self.delegations + self.revocations > MAX_IN_ONE_TURN;
        let backend = self.wallet.0.backend.clone();
        let takes_turns = || is_large && backend.may_be_mirrored();
        let (new, revoked) = match takes_turns() {
            true => self.store_in_turns(who, now),
            false => match self.store_at_once(who, now) {
                // It has made way for a manager that started meanwhile.
                Err(Error::Abandoned(_)) if takes_turns() => self.store_in_turns(who, now),
                stored => stored,
            },
        }?;
        Ok(Imported {
            new,
            revoked,
            import: self,
        })
    }

    fn store_in_turns(&mut self, who: &str, now: Timestamp) -> Result<(u64, Vec<DelegationId>)> {
        let (wallet, revoked) = (self.wallet.clone(), self.already_revoked()?);
        let mut turns = Turns::begin(&wallet)?;
        let staged = self.with_batches(&[DELEGATION, REVOCATION], |it| turns.stage(it));
        let published = staged.and_then(|new| {
            let summary = self.summary(who, now, new);
            turns.publish(|transaction| match new {
                0 => Ok(()),
                _ => transaction.audit(&summary).map(drop),
            })?;
            Ok((new, revoked))
        });
        if published.is_err() {
            // What cannot be deleted now stays unseen until it is pruned.
            drop(turns.give_up());
        }
        published
    }

    fn already_revoked(&mut self) -> Result<Vec<DelegationId>> {
        let (mut given, mut revoked) = (Vec::new(), Vec::new());
        if self.delegations <= MAX_CHANGES {
            self.replay(&[DELEGATION], |statement| {
                if let Statement::Delegation(it) = statement {
                    given.push(it);
                }
                Ok::<_, Error>(())
            })?;
            let held = self.wallet.read(|it| it.revocations_of(&given))?;
            revoked.extend(
                given
                    .iter()
                    .filter(|it| held.of(it).is_some())
                    .map(Delegation::id),
            );
        }
        Ok(revoked)
    }

    fn store_at_once(&mut self, who: &str, now: Timestamp) -> Result<(u64, Vec<DelegationId>)> {
        let bulk = self.delegations > MAX_CHANGES;
        let singly = self.delegations + self.revocations <= MAX_AUDITED_SINGLY;
        let mut tally = Tally {
            audit_as: singly.then_some((who, now)),
            new: 0,
            revoked: Vec::new(),
        };
        let mode = if bulk { Mode::Bulk } else { Mode::Write };
        self.wallet.clone().write_as(mode, |transaction| {
            if bulk {
                tally.new = self.store_in_bulk(transaction)?;
            } else {
                self.replay(&[DELEGATION], |it| tally.store(transaction, it))?;
            }
            if self.revocations > 0 {
                self.replay(&[REVOCATION], |it| tally.store(transaction, it))?;
            }
            if !singly && tally.new > 0 {
                transaction.audit(&self.summary(who, now, tally.new))?;
            }
            Ok(())
        })?;
        Ok((tally.new, tally.revoked))
    }

    fn store_in_bulk(&mut self, transaction: &mut Transaction) -> Result<u64> {
        // Sorting an index once is quicker than filling it at random, unless most of it stands.
        const LAST: &str = "SELECT seq FROM delegations ORDER BY seq DESC LIMIT 1";
        let held = transaction.sql.first(LAST, &[], |row| row.int(0))?;
        let reindex = held.unwrap_or(0) < self.delegations as i64 / 2;
        if reindex {
            transaction.sql.keep_lookups(false)?;
        }
        let backend = self.wallet.0.backend.clone();
        let store = |batch: Batch| match backend.may_be_mirrored() {
            true => Err(Error::Abandoned("a manager has started".into())),
            false => batch.store_delegations(transaction),
        };
        let new = self.with_batches(&[DELEGATION], |it| it.map(store).sum())?;
        if reindex {
            transaction.sql.keep_lookups(true)?;
        }
        if new > 0 {
            transaction.note(Change::Everything);
        }
        Ok(new)
    }

    /// Works out the rows on one core while another stores them, all of one kind before the next.
    fn with_batches(
        &mut self,
        kinds: &[u8],
        store: impl FnOnce(mpsc::IntoIter<Batch>) -> Result<u64>,
    ) -> Result<u64> {
        thread::scope(|scope| {
            let (ready, batches) = mpsc::sync_channel(BATCHES_AHEAD);
            let read = || self.read_batches(kinds, ready);
            let reader = thread::Builder::new().spawn_scoped(scope, read);
            let reader = reader.map_err(|cause| Error::Abandoned(cause.to_string()))?;
            let new = store(batches.into_iter())?;
            let read = reader.join().unwrap_or_else(|panic| resume_unwind(panic));
            read.map(|()| new)
        })
    }

    fn read_batches(&mut self, kinds: &[u8], ready: mpsc::SyncSender<Batch>) -> Result<()> {
        let send = |batch: &mut Batch| {
            let sent = ready.send(std::mem::take(batch));
            sent.map_err(|cause| Error::Abandoned(cause.to_string()))
        };
        let mut batch = Batch::default();
        for kind in kinds {
            self.replay(&[*kind], |statement| {
                batch.push(statement);
                match batch.is_full() {
                    true => send(&mut batch),
                    false => Ok(()),
                }
            })?;
        }
        send(&mut batch)
    }

    fn summary(&self, who: &str, now: Timestamp, new: u64) -> Event {
        let (delegations, revocations) = (self.delegations, self.revocations);
        let what = format!("{delegations} delegations and {revocations} revocations");
        let mut event = Event::new(now, "import", who, what);
        event.detail = serde_json::json!({
            "delegations": delegations, "revocations": revocations, "new": new,
        });
        event
    }

    fn replay<E: From<Error>>(
        &mut self,
        kinds: &[u8],
        mut visit: impl FnMut(Statement) -> Result<(), E>,
    ) -> Result<(), E> {
        self.spool.rewind().map_err(|cause| self.staging(&cause))?;
        let mut input = BufReader::with_capacity(1 << 16, self.spool.get_mut());
        let mut bytes = Vec::new();
        for _ in 0..self.delegations + self.revocations {
            let kind = match read_frame(&mut input, &mut bytes) {
                Ok(kind) => kind,
                Err(cause) => return Err(self.staging(&cause).into()),
            };
            if kinds.contains(&kind) {
                let statement = match kind {
                    DELEGATION => Delegation::from_stored(&bytes).map(Statement::from),
                    _ => Revocation::from_stored(&bytes).map(Statement::from),
                };
                visit(statement.map_err(Error::damaged)?)?;
            }
        }
        Ok(())
    }

    fn staging(&self, cause: &io::Error) -> Error {
        Error::Staging {
            place: self.dir.display().to_string(),
            cause: cause.to_string(),
        }
    }
}

impl Imported {
    /// Streams the statements, in the order in which they were given.
    pub fn each<E: From<Error>>(
        &mut self,
        visit: impl FnMut(Statement) -> Result<(), E>,
    ) -> Result<(), E> {
        self.import.replay(&[DELEGATION, REVOCATION], visit)
    }
}

const DELEGATION: u8 = 0;
const REVOCATION: u8 = 1;

fn read_frame(input: &mut impl Read, bytes: &mut Vec<u8>) -> io::Result<u8> {
    let (mut kind, mut length) = ([0], [0; size_of::<usize>()]);
    input.read_exact(&mut kind)?;
    input.read_exact(&mut length)?;
    bytes.resize(usize::from_ne_bytes(length), 0);
    input.read_exact(bytes)?;
    Ok(kind[0])
}

struct Tally<'a> {
    /// Who and when, if each statement gets an audit record.
    audit_as: Option<(&'a str, Timestamp)>,
    new: u64,
    revoked: Vec<DelegationId>,
}

impl Tally<'_> {
    fn store(&mut self, transaction: &mut Transaction, statement: Statement) -> Result<()> {
        let added = transaction.add(statement.clone())?;
        if let (Added::Revoked, Statement::Delegation(it)) = (added, &statement) {
            self.revoked.push(it.id());
        }
        if added == Added::New {
            self.new += 1;
            if let Some((who, now)) = self.audit_as {
                let event = describe(transaction, &statement, who, now)?;
                transaction.audit(&event)?;
            }
        }
        Ok(())
    }
}

fn describe(wallet: &Snapshot, statement: &Statement, who: &str, now: Timestamp) -> Result<Event> {
    let (kind, what, signer, proof) = match statement {
        Statement::Delegation(it) => ("add", it.notation(wallet), &it.issuer, vec![it.id()]),
        Statement::Revocation(it) => {
            let revoked = wallet.revoked_by(it)?.into_iter().flatten();
            let mut ids = Vec::new();
            for id in revoked.take(MAX_AUDITED_SINGLY).map(|it| it.id()) {
                // One that an import has only staged may never be part of the wallet.
                ids.extend(wallet.delegation(id)?.map(|_| id));
            }
            ("revoke", wallet.describe_target(it)?, it.revoker(), ids)
        }
    };
    let mut event = Event::new(now, kind, who, what);
    event.proof = proof;
    event.detail = serde_json::json!({ "signer": signer });
    Ok(event)
}
