//! What has been opened through a call, from the audit log. Each record is read once.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use foldhash::HashMap;
use jiff::Timestamp;
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;

use crate::{
    api::{
        overview::Opened,
        share::{Offer, PREFIX},
    },
    audit::Uses,
    manager::{
        domain::{Basis, Domain, Topic},
        error::Refusal,
    },
    model::{Address, CallId},
    session::SessionId,
    wallet::{
        self,
        audit::{Entry, Log, Query},
    },
};

/// The most records that one look reads. The next goes on from there.
const MAX_READ: usize = 5_000;
const MAX_REMEMBERED: usize = 1024;
/// Managers that share a wallet may disagree about the time by this much.
const CLOCKS_DIFFER: Duration = Duration::from_mins(2);

pub(super) struct History {
    domain: Arc<Domain>,
    tallies: Mutex<HashMap<SessionId, (Timestamp, Tally)>>,
}

#[derive(Clone, Default)]
struct Tally {
    /// The number of the last record that was looked at for each call.
    read: BTreeMap<CallId, u64>,
    uses: Uses,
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
        (session, under_way): (&SessionId, Timestamp),
        calls: impl IntoIterator<Item = &'a CallId>,
        user: &Address,
        basis: &Basis,
    ) -> Result<Vec<Opened>, Refusal> {
        let known = self.tallies.lock().get(session).map(|it| it.1.clone());
        let (mut tally, mut left, now) =
            (known.unwrap_or_default(), MAX_READ, self.domain.clock.now());
        basis.on(Topic::Audit);
        for call in calls {
            basis.on(Topic::Uses(call));
            let mut query = Query::default();
            (query.call, query.after) = (Some(call.clone()), tally.read.get(call).copied());
            // It spares the archives from before the session can have begun.
            let longest = *self.domain.settings.get().max_call + CLOCKS_DIFFER;
            query.since = under_way.checked_sub(longest).ok();
            let read = |log: &Log<'_>| {
                log.each(&query, |Entry { number, event }| {
                    left = left.checked_sub(1).ok_or(Stop::Enough)?;
                    tally.read.insert(call.clone(), number);
                    // A caller picks the call's id, and may repeat one.
                    if event.detail["session"] == session.as_str() {
                        (tally.uses).count(&event, |resource, path| self.inside(resource, path));
                    }
                    Ok::<_, Stop>(())
                })?;
                let head = log.wallet.audit_head()?;
                tally.read.insert(call.clone(), head.number);
                Ok::<_, Stop>(())
            };
            match self.domain.wallet.read_log(read) {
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
            .all
            .iter()
            .filter_map(|it| shown_to(user, it))
            .collect();
        self.remember(session, tally, now);
        Ok(shown)
    }

    /// What a path names inside a folder or an offer.
    fn inside<'a>(&self, resource: &str, path: &'a str) -> Option<&'a str> {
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
        let is_file = !inside.is_empty() && !inside.ends_with('/');
        is_file.then(|| inside.trim_start_matches('/'))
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
