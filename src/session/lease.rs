//! A source's lease: its word, good for a while, that the rooms which it has reported are still up.

use std::{collections::BTreeSet, fmt, sync::Arc};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use super::{Instance, RoomId};

/// Whose lease it is: a source's, one of its servers', or that of a room which is renewed alone.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct LeaseName(Arc<str>);

/// What holds a room open, where a user is its source.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Opener {
    /// `scaca meet`.
    Terminal,
    Page,
    /// `scaca join`, to share in return with the host who has admitted her.
    Visit,
}

impl Opener {
    /// What the ids of its rooms begin with.
    pub fn word(self) -> &'static str {
        match self {
            Self::Terminal | Self::Page => "meeting",
            Self::Visit => "visit",
        }
    }

    /// No `[[source]]` can have a name with a colon.
    fn source(self) -> &'static str {
        match self {
            Self::Terminal => "scaca:meet",
            Self::Page => "scaca:page",
            Self::Visit => "scaca:join",
        }
    }
}

/// A source's name holds neither of these.
const INSTANCE: char = '/';
const ROOM: char = '#';
const MAX_EARLIER_RECEIPTS: usize = 64;

impl LeaseName {
    pub fn of_source(source: &str, instance: Option<&Instance>) -> Self {
        Self(match instance {
            Some(instance) => format!("{source}{INSTANCE}{instance}").into(),
            None => source.into(),
        })
    }

    pub fn of_room(source: &str, room: &RoomId) -> Self {
        Self(format!("{source}{ROOM}{room}").into())
    }

    pub fn of_meeting(opener: Opener, room: &RoomId) -> Self {
        Self::of_room(opener.source(), room)
    }

    pub fn opener(&self) -> Option<Opener> {
        let all = [Opener::Terminal, Opener::Page, Opener::Visit];
        all.into_iter().find(|it| it.source() == self.source())
    }

    /// What the names of a source's instances begin with.
    pub fn instances_of(source: &str) -> String {
        format!("{source}{INSTANCE}")
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn source(&self) -> &str {
        self.0.split([INSTANCE, ROOM]).next().unwrap_or_default()
    }

    /// Such a lease is never renewed once it has run out, so its room ends with it.
    pub fn is_one_rooms(&self) -> bool {
        self.0[self.source().len()..].starts_with(ROOM)
    }
}

impl From<&str> for LeaseName {
    fn from(stored: &str) -> Self {
        Self(stored.into())
    }
}

impl fmt::Display for LeaseName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self.is_one_rooms() {
            true => self.source(),
            false => &self.0,
        })
    }
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lease {
    pub until: Timestamp,
    /// The source last vouched for its rooms after this instant.
    pub heard: Timestamp,
    /// The latest receipt that the source was given. Each is later than the one before.
    pub receipt: Timestamp,
    /// The receipts before it, back to that of the last renewal.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub earlier: Vec<Timestamp>,
    /// The receipt that the last whole roster bore.
    pub listed: Option<Timestamp>,
    pub roster: Roster,
    /// The source has given the lease up.
    pub stopped: bool,
    /// The rooms that the source cannot vouch for now.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub unsure: BTreeSet<RoomId>,
}

/// How the wallet's rooms stand to the source's.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Roster {
    InStep,
    /// A report may have been lost, so only a whole roster renews the lease.
    Wanted,
    /// The wallet is older than what the source knows, and has forgotten what users took back.
    Restored,
}

/// Why a session that has not ended gives no access.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Suspension {
    #[error("the lease of the source {0} ran out at {1:.0}")]
    Lapsed(LeaseName, Timestamp),
    #[error("the source {0} has stopped, or has lost its phone system")]
    Stopped(LeaseName),
    #[error("the source {0} is not sure that the call is still up")]
    Unsure(LeaseName),
    #[error("the manager has not heard from the source {0} since it started, or since a stall")]
    Unheard(LeaseName),
    #[error("the wallet has been restored from a backup, so the calls of the source {0} will end")]
    Restored(LeaseName),
}

impl Lease {
    /// One that upholds nothing yet.
    pub fn new() -> Self {
        Self {
            until: Timestamp::UNIX_EPOCH,
            heard: Timestamp::UNIX_EPOCH,
            receipt: Timestamp::UNIX_EPOCH,
            earlier: Vec::new(),
            listed: None,
            roster: Roster::Wanted,
            stopped: false,
            unsure: BTreeSet::new(),
        }
    }

    /// Notes the receipt of an answer.
    pub fn give(&mut self, receipt: Timestamp, renewed: bool) {
        self.earlier
            .push(std::mem::replace(&mut self.receipt, receipt));
        if renewed {
            self.earlier.clear();
        } else if self.earlier.len() > MAX_EARLIER_RECEIPTS {
            self.earlier.remove(0);
        }
    }

    /// Whether a receipt is surely not this wallet's. To be later than the latest is not the only
    /// sign: a restored wallet may first have answered a report that had waited in a queue.
    pub fn never_gave(&self, receipt: Timestamp) -> bool {
        let oldest = self.earlier.first().unwrap_or(&self.receipt);
        *oldest < receipt && receipt != self.receipt && !self.earlier.contains(&receipt)
    }

    /// Why it upholds no room at all. The reader may have missed an end before `awake_since`.
    pub fn suspension(
        &self,
        name: &LeaseName,
        awake_since: Timestamp,
        now: Timestamp,
    ) -> Option<Suspension> {
        let name = || name.clone();
        if self.roster == Roster::Restored {
            Some(Suspension::Restored(name()))
        } else if self.stopped {
            Some(Suspension::Stopped(name()))
        } else if self.heard < awake_since {
            Some(Suspension::Unheard(name()))
        } else {
            (self.until <= now).then(|| Suspension::Lapsed(name(), self.until))
        }
    }
}

impl Default for Lease {
    fn default() -> Self {
        Self::new()
    }
}
