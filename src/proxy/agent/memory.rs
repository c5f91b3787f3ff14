//! What the agent keeps across a restart. [`SavedCall`] is a stored format.

use std::{
    collections::BTreeMap,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Instant,
};

use serde::{Deserialize, Serialize};

use super::{
    Action, Agent,
    end::{End, Path},
    session::{Session, State},
};
use crate::{
    api::{events::Party, roster::Receipt},
    model::{Dialog, Side},
    proxy::{
        engine::{Output, Way},
        source::Contents,
    },
    session::RoomId,
    sip::{Hop, Transport, transaction::TIMEOUT},
};

/// All that an earlier run left.
#[derive(Debug, Clone, Default)]
pub struct Memory {
    pub receipt: Option<Receipt>,
    /// A room without a call has ended, and no manager has acknowledged it.
    pub rooms: BTreeMap<RoomId, Option<Box<SavedCall>>>,
}

/// A change to [`Memory`].
#[derive(Debug)]
pub enum Remember {
    Receipt(Receipt),
    Room(RoomId, Option<Box<SavedCall>>),
    Gone(RoomId),
}

/// Enough of a live dialog to route its requests, probe its phones and send its set-up again.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct SavedCall {
    room: Contents,
    opener: u64,
    /// The 2xx has had its ACK.
    acknowledged: bool,
    session_seconds: Option<u32>,
    ends: [SavedEnd; 2],
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct SavedEnd {
    party: Party,
    /// The proxy made its announcement, and adds it to its SDP.
    spoken_for: bool,
    header: String,
    /// No request of its own has a higher number.
    cseq: u32,
    contact: Option<String>,
    moved: bool,
    routes: Vec<String>,
    transport: Transport,
    address: SocketAddr,
    tls_name: Option<Arc<str>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    local: Option<IpAddr>,
    pinned: bool,
    adjacent: bool,
}

/// An end that has changed its Contact since its dialog's Record-Route was signed.
pub(in crate::proxy) struct Moved<'a> {
    pub dialog: &'a Dialog,
    pub opener: u64,
    pub side: Side,
    pub contact: &'a str,
    pub way: &'a Way,
}

impl Agent {
    pub fn moved_ends(&self) -> impl Iterator<Item = Moved<'_>> {
        self.sessions.iter().flat_map(|(dialog, session)| {
            [Side::Caller, Side::Callee]
                .into_iter()
                .filter_map(move |side| {
                    let path = &session.end(side).path;
                    Some(Moved {
                        dialog,
                        opener: session.opener,
                        side,
                        contact: path.contact.as_deref().filter(|_| path.moved)?,
                        way: &path.way,
                    })
                })
        })
    }

    pub(super) fn restore(&mut self, memory: Memory, now: Instant) {
        for (room, call) in memory.rooms {
            let Some(call) = call else {
                self.source.restore_end(room);
                continue;
            };
            let mut session = Session::new(call.opener, call.ends.map(|it| it.restore(now)), None);
            (session.state, session.room) = (State::Reported, Some(room.clone()));
            session.ack_by = (!call.acknowledged).then_some(now + TIMEOUT);
            session.set_interval(call.session_seconds, now);
            self.sessions.insert(call.room.dialog.clone(), session);
            self.source.restore(room, call.room);
        }
        self.doubt_all(now);
    }

    /// Stores a dialog as it is now, if it has a room.
    pub(super) fn save(&mut self, dialog: &Dialog) {
        if let Some(session) = self.sessions.get_mut(dialog)
            && let Some(room) = session.room.clone()
            && let Some(contents) = self.source.contents(&room)
        {
            let call = SavedCall {
                room: contents.clone(),
                opener: session.opener,
                acknowledged: session.ack_by.is_none(),
                session_seconds: session.interval,
                ends: [Side::Caller, Side::Callee].map(|it| SavedEnd::of(session.end_mut(it))),
            };
            self.remember(Remember::Room(room, Some(Box::new(call))));
        }
    }

    pub(super) fn remember(&mut self, change: Remember) {
        self.actions
            .push_back(Action::Output(Output::Remember(change)));
    }
}

impl SavedEnd {
    fn of(end: &mut End) -> Self {
        let cseq = end.reserve_cseq();
        let Path {
            contact,
            moved,
            routes,
            way,
        } = end.path.clone();
        Self {
            party: end.party.clone(),
            spoken_for: end.is_spoken_for(),
            header: end.header.clone(),
            cseq,
            contact,
            moved,
            routes,
            transport: way.flow.transport,
            address: way.flow.address,
            tls_name: way.flow.name,
            local: way.flow.local,
            pinned: way.pinned,
            adjacent: way.adjacent,
        }
    }

    fn restore(self, now: Instant) -> End {
        let flow = Hop {
            transport: self.transport,
            address: self.address,
            name: self.tls_name,
            local: self.local,
        };
        let path = Path {
            contact: self.contact,
            moved: self.moved,
            routes: self.routes,
            way: Way {
                flow,
                pinned: self.pinned,
                adjacent: self.adjacent,
            },
        };
        let ours = self
            .party
            .announcement
            .as_deref()
            .filter(|_| self.spoken_for);
        let ours = ours.and_then(|it| it.parse().ok());
        let mut end = End::new(self.party, &self.header, path, self.cseq, now);
        if let Some(announcement) = ours {
            end.speak_with(Box::new(announcement));
        }
        end
    }
}
