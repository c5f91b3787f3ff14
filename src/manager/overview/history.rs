//! What has been opened through a call, from the audit log. Each record is read once.

use std::{collections::BTreeMap, sync::Arc};

use foldhash::HashMap;
use jiff::Timestamp;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;

use crate::{
    api::{
        overview::{File, Opened},
        share::{OFFER, Offer, PREFIX},
    },
    manager::{
        domain::{Basis, Domain},
        error::Refusal,
    },
    model::{Address, CallId},
    session::SessionId,
    wallet::{
        self,
        audit::{Entry, Event, Query},
    },
};

/// The most records that one look reads. The next goes on from there.
const MAX_READ: usize = 5_000;
const MAX_REMEMBERED: usize = 1024;
/// For one call, and for one person's use of one resource.
const MAX_USES: usize = 500;
const MAX_FILES: usize = 10;

pub(super) struct History {
    domain: Arc<Domain>,
    tallies: Mutex<HashMap<SessionId, (Timestamp, Tally)>>,
}

#[derive(Clone, Default)]
struct Tally {
    /// The number of the last record that was read of each call.
    read: BTreeMap<CallId, u64>,
    /// Each under its resource's name in the log, oldest first.
    uses: Vec<Opened>,
}

/// Why the reading of a call's records has stopped early.
enum Stop {
    Enough,
    Failed(wallet::Error),
}

impl From<wallet::Error> for Stop {
    fn from(error: wallet::Error) -> Self {
        Self::Failed(error)
    }
}

impl History {
    pub fn new(domain: &Arc<Domain>) -> Self {
        Self {
            domain: domain.clone(),
            tallies: Mutex::default(),
        }
    }

    /// What others than `user` have opened through a session. A colleague's offers are left out.
    pub fn of<'a>(
        &self,
        session: &SessionId,
        calls: impl IntoIterator<Item = &'a CallId>,
        user: &Address,
        basis: &Basis,
    ) -> Result<Vec<Opened>, Refusal> {
        let known = self.tallies.lock().get(session).map(|it| it.1.clone());
        let (mut tally, mut left, now) =
            (known.unwrap_or_default(), MAX_READ, self.domain.clock.now());
        for call in calls {
            let mut query = Query::default();
            (query.call, query.after) = (Some(call.clone()), tally.read.get(call).copied());
            let visit = |Entry { number, event }| {
                left = left.checked_sub(1).ok_or(Stop::Enough)?;
                tally.read.insert(call.clone(), number);
                // A caller picks the call's id, and may repeat one.
                if event.detail["session"] == session.as_str() {
                    self.count(&mut tally.uses, &event);
                }
                Ok(())
            };
            match self
                .domain
                .wallet
                .read(|it| it.each_audit_entry(&query, visit))
            {
                Ok(()) => {}
                Err(Stop::Failed(error)) => return Err(error.into()),
                Err(Stop::Enough) => {
                    basis.until(Some(now));
                    break;
                }
            }
        }
        let shown = tally
            .uses
            .iter()
            .filter_map(|it| shown_to(user, it))
            .collect();
        self.remember(session, tally, now);
        Ok(shown)
    }

    fn count(&self, uses: &mut Vec<Opened>, event: &Event) {
        let Some((_, resource)) = event.what.split_once(' ').filter(|it| it.0 != OFFER) else {
            return;
        };
        let known = uses
            .iter()
            .position(|it| it.who == event.who && it.what == resource);
        let used = match (known, event.kind.as_str()) {
            (Some(index), "permit" | "answer" | "close") => &mut uses[index],
            (None, "permit") if uses.len() < MAX_USES => uses.push_mut(Opened {
                who: event.who.clone(),
                what: resource.to_owned(),
                first: event.time,
                last: event.time,
                files: Vec::new(),
                has_more_files: false,
            }),
            _ => return,
        };
        used.last = used.last.max(event.time);
        if let Some(file) = self
            .file_in(resource, event)
            .filter(|it| !used.files.contains(it))
        {
            match used.files.len() < MAX_FILES {
                true => used.files.push(file),
                false => used.has_more_files = true,
            }
        }
    }

    /// What a request that has succeeded named inside a folder or an offer.
    fn file_in(&self, resource: &str, event: &Event) -> Option<File> {
        let (path, status) = (
            event.detail["path"].as_str()?,
            event.detail["status"].as_u64()?,
        );
        let inside = match self.domain.resources.get(resource) {
            Some(it) => path.strip_prefix(
                it.folder
                    .as_ref()
                    .map(|_| it.prefix())?
                    .trim_end_matches('/'),
            )?,
            None => path
                .strip_prefix(PREFIX)
                .map_or(path, |it| it.split_once('/').unwrap_or_default().1),
        };
        let is_file =
            matches!(status, 200..300 | 304) && !inside.is_empty() && !inside.ends_with('/');
        (is_file && event.detail["method"] != "HEAD").then(|| File {
            path: inside.trim_start_matches('/').to_owned(),
            is_upload: event.detail["method"] == "PUT",
        })
    }

    fn remember(&self, session: &SessionId, tally: Tally, now: Timestamp) {
        let mut tallies = self.tallies.lock();
        tallies.insert(session.clone(), (now, tally));
        if tallies.len() > MAX_REMEMBERED
            && let Some(oldest) = tallies
                .iter()
                .min_by_key(|it| it.1.0)
                .map(|it| it.0.clone())
        {
            tallies.remove(&oldest);
        }
    }
}

fn shown_to(user: &Address, used: &Opened) -> Option<Opened> {
    let mut used = used.clone();
    if let Some(sharer) = Offer::user_in(&used.what) {
        let name = used.what.rsplit_once('/').filter(|_| sharer == *user)?.1;
        used.what = percent_decode_str(name).decode_utf8_lossy().into();
        used.files.retain(|it| it.path != used.what);
    }
    (used.who != user.as_str()).then_some(used)
}
