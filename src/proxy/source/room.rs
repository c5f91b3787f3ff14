//! One answered dialog as the manager is to know it, and how much of that it has acknowledged.

use serde::{Deserialize, Serialize};

use super::queue::FarDomain;
use crate::{
    api::{
        events::Party,
        roster::{Call, Reannounced, Receipt},
    },
    model::{Dialog, Seat, Side},
    session::{Instance, MAX_MEMBERS, RoomId},
};

/// How many bytes of later announcements are kept. Only those that were taken are ever dropped.
const MAX_REANNOUNCED_BYTES: usize = 64 << 10;

/// What a set-up says of a room. It is part of the stored format.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(in crate::proxy) struct Contents {
    pub dialog: Dialog,
    caller: Party,
    callee: Party,
    replaces: Option<Dialog>,
    reannounced: Vec<Reannounced>,
    seats: Vec<Seat>,
    /// A manager has taken the room, so one that lacks it has lost it.
    taken: bool,
    /// A manager has taken all of it.
    complete: bool,
    /// An addition, which may take rights away, has not been acknowledged.
    unconfirmed: bool,
    /// No manager has been told which of the parties are now inconclusive.
    #[serde(default)]
    untold: bool,
}

pub(in crate::proxy) enum Addition {
    Reannounced(Reannounced),
    Seats(Vec<Seat>),
}

/// The room has more additions than can be kept until a manager takes them.
pub(in crate::proxy) struct TooMuch;

pub(super) struct Room {
    pub contents: Contents,
    pub domain: FarDomain,
    /// It has been sent, so a manager may have it.
    pub offered: bool,
    /// The proxy may have missed its BYE.
    pub doubted: bool,
    /// The last report listed it as unsure.
    pub suspended: bool,
    /// Counts additions, to tell whether an answer is to the latest.
    revision: u32,
    /// The first of those that have not been acknowledged.
    unconfirmed_from: u32,
    /// How many of `reannounced` were taken.
    reannounced_taken: usize,
    /// How many reports had been sent when it was first taken.
    taken_after: u64,
}

impl Contents {
    pub fn new(dialog: Dialog, [caller, callee]: [Party; 2], replaces: Option<Dialog>) -> Self {
        Self {
            dialog,
            caller,
            callee,
            replaces,
            reannounced: Vec::new(),
            seats: Vec::new(),
            taken: false,
            complete: false,
            unconfirmed: false,
            untold: false,
        }
    }
}

impl Room {
    pub fn new(contents: Contents) -> Self {
        let parties = [&contents.caller, &contents.callee];
        let far = parties.into_iter().find(|it| !it.local);
        Self {
            domain: far
                .map_or("", |it| it.address.domain().unwrap_or("tel:"))
                .into(),
            offered: false,
            doubted: false,
            suspended: false,
            revision: 0,
            unconfirmed_from: 0,
            reannounced_taken: if contents.complete {
                contents.reannounced.len()
            } else {
                0
            },
            taken_after: 0,
            contents,
        }
    }

    pub fn revision(&self) -> u32 {
        self.revision
    }

    pub fn is_unconfirmed(&self) -> bool {
        self.contents.unconfirmed
    }

    /// Whether the addition that made this revision has yet to be acknowledged.
    pub fn awaits(&self, revision: u32) -> bool {
        self.contents.unconfirmed && self.unconfirmed_from <= revision
    }

    pub fn is_unsure(&self) -> bool {
        self.offered && (self.doubted || self.contents.unconfirmed)
    }

    /// A set-up could give rights to a call that has ended, so a doubted room sends only additions.
    pub fn needs_sending(&self) -> bool {
        let Contents {
            taken,
            complete,
            unconfirmed,
            ..
        } = self.contents;
        !complete && (!self.doubted || (taken && unconfirmed))
    }

    /// A remark goes only for a room that the manager has whole, so that it can give no rights.
    pub fn needs_remark(&self) -> bool {
        self.contents.untold && self.contents.complete && !self.doubted
    }

    /// Whether the caller's phone is, and the callee's.
    pub fn inconclusive(&self) -> [bool; 2] {
        [&self.contents.caller, &self.contents.callee].map(|it| it.inconclusive)
    }

    /// Says whether that is news.
    pub fn set_inconclusive(&mut self, side: Side, inconclusive: bool) -> bool {
        let party = match side {
            Side::Caller => &mut self.contents.caller,
            Side::Callee => &mut self.contents.callee,
        };
        let is_news = std::mem::replace(&mut party.inconclusive, inconclusive) != inconclusive;
        self.contents.untold |= is_news;
        is_news
    }

    pub fn on_told(&mut self, inconclusive: [bool; 2]) {
        self.contents.untold = inconclusive != self.inconclusive();
    }

    /// Whether a manager had the room before the report with this number was put together.
    pub fn was_taken_before(&self, report: u64) -> bool {
        self.contents.taken && self.taken_after < report
    }

    pub fn add(&mut self, addition: Addition) -> Result<(), TooMuch> {
        let contents = &mut self.contents;
        self.revision = self.revision.wrapping_add(1);
        if !contents.unconfirmed {
            self.unconfirmed_from = self.revision;
        }
        (contents.complete, contents.unconfirmed) = (false, self.offered);
        match addition {
            Addition::Reannounced(reannounced) => {
                let all = &mut contents.reannounced;
                all.push(reannounced);
                while all.iter().map(|it| it.announcement.len()).sum::<usize>()
                    > MAX_REANNOUNCED_BYTES
                {
                    self.reannounced_taken =
                        self.reannounced_taken.checked_sub(1).ok_or(TooMuch)?;
                    all.remove(0);
                }
            }
            Addition::Seats(seats) => {
                for seat in seats {
                    let all = &mut contents.seats;
                    all.retain(|it| it.dialog != seat.dialog || it.version >= seat.version);
                    if !all.contains(&seat) {
                        all.push(seat);
                    }
                }
                if contents.seats.len() > MAX_MEMBERS {
                    return Err(TooMuch);
                }
            }
        }
        Ok(())
    }

    /// What takes rights away is in force, as far as `revision` went. Says whether that is news.
    pub fn on_partial(&mut self, revision: u32) -> bool {
        revision == self.revision && std::mem::take(&mut self.contents.unconfirmed)
    }

    pub fn on_taken(&mut self, revision: u32, reports: u64) {
        let contents = &mut self.contents;
        if !std::mem::replace(&mut contents.taken, true) {
            self.taken_after = reports;
        }
        if revision == self.revision {
            (contents.complete, contents.unconfirmed) = (true, false);
            contents.seats = Vec::new();
            self.reannounced_taken = contents.reannounced.len();
        }
    }

    pub fn call(&self, room: RoomId, instance: Option<Instance>, receipt: Receipt) -> Box<Call> {
        let contents = self.contents.clone();
        Box::new(Call {
            instance,
            receipt,
            room,
            dialog: contents.dialog,
            caller: contents.caller,
            callee: contents.callee,
            replaces: contents.replaces,
            reannounced: contents.reannounced,
            seats: contents.seats,
        })
    }
}
