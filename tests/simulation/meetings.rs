//! A second source beside each proxy: a meeting server that sends its whole roster every time.

use std::time::{Duration, Instant};

use scaca::{
    api::roster::{Member, Receipt, Report, Room},
    session::RoomId,
};

use crate::company::{Company, MEETINGS};

pub struct Meetings {
    pub receipt: Option<Receipt>,
    pub due: Instant,
    /// Ids that it has no say over, and ends all the same.
    pub foreign: Vec<RoomId>,
    room: Option<Room>,
    ended: Vec<RoomId>,
}

impl Meetings {
    pub fn new(now: Instant) -> Self {
        Self {
            receipt: None,
            due: now,
            foreign: Vec::new(),
            room: None,
            ended: Vec::new(),
        }
    }

    pub fn open(&mut self, id: &str, users: [&str; 2], now: Instant) {
        let members = users.map(|user| Member {
            id: user.parse().unwrap(),
            address: user.parse().unwrap(),
            local: true,
            caller_id: None,
        });
        self.room = Some(Room {
            id: id.parse().unwrap(),
            members: Some(members.into()),
        });
        self.due = now;
    }

    pub fn close(&mut self, now: Instant) {
        self.ended.extend(self.room.take().map(|it| it.id));
        self.due = now;
    }

    /// Reports, and once more at once if that did not renew. `company` is `None` if it is down.
    pub fn report(&mut self, company: Option<&Company>, now: Instant) {
        self.due = now + Duration::from_secs(1);
        let Some(company) = company else {
            return;
        };
        for _ in 0..2 {
            let report = Report {
                receipt: self.receipt,
                whole: true,
                rooms: self.room.iter().cloned().collect(),
                ended: self.ended.drain(..).chain(self.foreign.drain(..)).collect(),
                ..Report::default()
            };
            let renewal = company.report(MEETINGS, report);
            self.receipt = Some(renewal.receipt);
            if renewal.renewed {
                self.due = now + Duration::from_millis(renewal.renew_ms.into());
                return;
            }
        }
    }
}
