//! Notices a lease that stops or starts to uphold its sessions. A lapse writes nothing, so no
//! mirror would tell.

use foldhash::HashMap;
use jiff::Timestamp;

use super::liveness::{Liveness, Status};
use crate::{
    manager::domain::{Basis, Topic, Topics},
    session::{LeaseName, RoomId, SessionId, Suspension},
    wallet::View,
};

/// More sessions than this are counted in the log, not named.
const MAX_NAMED: usize = 100;

#[derive(Default)]
pub struct Monitor {
    /// Those that do not uphold all their rooms: why, and which rooms are in doubt.
    wanting: HashMap<LeaseName, (Option<Suspension>, Vec<RoomId>)>,
    suspended: HashMap<SessionId, Suspension>,
}

impl Monitor {
    pub fn look(&mut self, view: &View, liveness: &Liveness, topics: &Topics, now: Timestamp) {
        let (awake_since, mut wanting) = (liveness.awake_since(), HashMap::default());
        for (name, lease) in view.calls().leases() {
            let why = lease.suspension(name, awake_since, now);
            if why.is_some() || !lease.unsure.is_empty() {
                wanting.insert(name.clone(), (why, lease.unsure.iter().cloned().collect()));
            }
        }
        if wanting == self.wanting {
            return;
        }
        let names = wanting.keys().chain(self.wanting.keys());
        for name in names.filter(|it| wanting.get(it) != self.wanting.get(it)) {
            topics.touch(Topic::Lease(name));
        }
        self.wanting = wanting;
        self.log(view, liveness);
    }

    fn log(&mut self, view: &View, liveness: &Liveness) {
        let (before, mut news) = (std::mem::take(&mut self.suspended), 0);
        for session in view.calls().sessions() {
            let (id, status) = (&session.id, liveness.status(view, session, Basis::NONE));
            let is_news = match (&status, before.get(id)) {
                (Status::Suspended(why), was) => was != Some(why),
                (Status::Live(..), was) => was.is_some(),
                (Status::Ended, _) => false,
            };
            news += usize::from(is_news);
            match &status {
                _ if !is_news || news > MAX_NAMED => {}
                Status::Suspended(why) => tracing::warn!(session = %id, "suspended: {why}"),
                _ => tracing::info!(session = %id, "live again"),
            }
            if let Status::Suspended(why) = status {
                self.suspended.insert(id.clone(), why);
            }
        }
        if news > MAX_NAMED {
            let (more, count) = (news - MAX_NAMED, self.suspended.len());
            tracing::warn!("{more} more sessions have changed; {count} in all are suspended");
        }
    }
}
