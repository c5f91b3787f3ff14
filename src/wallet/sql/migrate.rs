//! Brings a database to this scaca's version of the schema, in one transaction.

use std::{
    thread,
    time::{Duration, Instant},
};

use jiff::Timestamp;

use super::{
    Connection, Fault, Mode, params,
    schema::{STEPS, VERSION},
};
use crate::wallet::waiting::blocking;

/// How long the record of a running manager lasts. It is renewed every three seconds.
const HEARTBEAT_LIFE: Duration = Duration::from_secs(10);
const LOOK_EVERY: Duration = Duration::from_millis(200);

/// What a connection may do to a database that is empty, or of an earlier version.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Opening {
    /// It makes or upgrades the tables.
    First,
    /// It fails: the database has been replaced under a process that was using it.
    Again,
}

/// Whether a database that shows this version can be used as it is. Version 0 is an empty one.
pub fn is_current(version: i64, opening: Opening) -> Result<bool, Fault> {
    match (version, opening) {
        (VERSION, _) => Ok(true),
        (0..VERSION, Opening::First) => Ok(false),
        (1..VERSION, _) => Err(Fault::Cause(format!(
            "it has gone back to version {version}; start scaca again to upgrade it"
        ))),
        _ if version > VERSION => Err(Fault::Newer(version)),
        _ => Err(Fault::Cause("it holds no wallet".into())),
    }
}

/// After a failure the caller drops the connection, which undoes whatever was begun.
pub fn run(db: &dyn Connection, opening: Opening) -> Result<(), Fault> {
    let mut watch = Watch::default();
    while !is_current(db.version()?, opening)? {
        db.begin(Mode::Bulk)?;
        // Another process may have done the work while this one waited for the lock.
        let version = db.version()?;
        if is_current(version, opening)? {
            return db.end("ROLLBACK");
        }
        if version == 0 || watch.all_have_stopped(heartbeats(db)?)? {
            for step in STEPS.iter().skip(version.unsigned_abs() as usize) {
                step.iter().try_for_each(|part| db.script(part))?;
            }
            db.set_version(VERSION)?;
            return db.end("COMMIT");
        }
        db.end("ROLLBACK")?;
        blocking(|| thread::sleep(LOOK_EVERY));
    }
    Ok(())
}

/// A manager's host and address, and the time up to which it vouches that it runs.
type Heartbeat = (String, i64);

fn heartbeats(db: &dyn Connection) -> Result<Vec<Heartbeat>, Fault> {
    const SQL: &str = "SELECT name, expires FROM records WHERE kind = 'manager' AND expires > ?1";
    let rows = db.query(SQL, params![Timestamp::now()])?;
    let read = rows.iter().map(|row| Ok((row.parse(0)?, row.int(1)?)));
    read.collect::<Result<_, crate::wallet::Error>>()
        .map_err(|error| Fault::Cause(error.to_string()))
}

/// Tells a manager that runs from one that was killed, whose record is not renewed. It does not
/// wait for a record to expire by the clock, which another host may have set far ahead.
#[derive(Default)]
struct Watch(Option<(Instant, Vec<Heartbeat>)>);

impl Watch {
    fn all_have_stopped(&mut self, beats: Vec<Heartbeat>) -> Result<bool, Fault> {
        let (since, first) = (self.0).get_or_insert_with(|| (Instant::now(), beats.clone()));
        match beats.iter().find(|it| !first.contains(it)) {
            Some((manager, _)) => Err(Fault::InUse(manager.clone())),
            None => Ok(beats.is_empty() || since.elapsed() > HEARTBEAT_LIFE),
        }
    }
}
