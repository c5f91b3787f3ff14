//! Reports the rooms, and holds the lease for as long as the PBX is heard from.

use std::{
    collections::BTreeSet,
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use reqwest::StatusCode;
use tokio::{
    sync::watch,
    task::JoinSet,
    time::{sleep, timeout},
};

use super::{Error, link::Known, managers::Managers, state::State};
use crate::{
    ami::{self, Memory},
    api::{
        client,
        roster::{self, Ends, Renewal, Report},
    },
    session::{Instance, RoomId},
};

/// A PBX that is silent for this long, or for a whole lease, may have ended any call.
const LONGEST_SILENCE: Duration = Duration::from_secs(5);
const LOOK_GAP: Duration = Duration::from_millis(100);
const RETRY: Duration = Duration::from_millis(500);
/// How long someone's leaving waits behind a report that has had no answer.
const OVERTAKE: Duration = Duration::from_millis(300);
/// How many reports in a row are sent at once although none renews, for each manager.
const QUICK_TRIES: usize = 3;
const MAX_ENDS_UNDER_WAY: usize = 64;

pub(super) struct Reporter {
    managers: Arc<Managers>,
    instance: Option<Instance>,
    known: watch::Receiver<Known>,
    state: watch::Sender<State>,
    /// The manager that is asked next.
    turn: usize,
    /// Reports in a row that have not been taken.
    misses: usize,
    is_failing: bool,
    silence: Duration,
    warnings: Vec<String>,
}

impl Reporter {
    pub fn new(
        managers: Arc<Managers>,
        instance: Option<Instance>,
        known: watch::Receiver<Known>,
        state: watch::Sender<State>,
    ) -> Self {
        Self {
            managers,
            instance,
            known,
            state,
            turn: 0,
            misses: 0,
            is_failing: false,
            silence: LONGEST_SILENCE,
            warnings: Vec::new(),
        }
    }

    /// Reports the first rooms. A manager that is down may come up, but a wrong token stays wrong.
    pub async fn begin(&mut self) -> Result<(), Error> {
        let _ = self.known.wait_for(|it| it.heard.is_some()).await;
        for _ in 0..=self.managers.count() {
            let report = self.report();
            match self.managers.report(self.turn, &report).await {
                Err(error @ client::Error::Refused { status, .. })
                    if status == StatusCode::UNAUTHORIZED =>
                {
                    return Err(Error::Token(error));
                }
                answer => self.on_answer(&report, answer),
            };
            if self.misses == 0 {
                break;
            }
        }
        Ok(())
    }

    pub async fn run(&mut self) -> Infallible {
        loop {
            let report = self.report();
            let (mut known, sent) = (self.known.clone(), self.state.borrow().memory.clone());
            let overtaken = async {
                sleep(OVERTAKE).await;
                let _ = known
                    .wait_for(|it| has_lost_member(&sent, &it.memory))
                    .await;
            };
            let gap = tokio::select! {
                answer = self.managers.report(self.turn, &report) => self.on_answer(&report, answer),
                // Only once in a row, or a slow manager would never be heard out.
                () = overtaken, if self.misses == 0 => {
                    (self.turn, self.misses) = (self.turn.wrapping_add(1), 1);
                    Duration::ZERO
                }
            };
            let due = Instant::now() + gap;
            while Instant::now() < due && self.can_vouch() != report.stopping {
                let is_news = timeout(LOOK_GAP, self.known.changed()).await.is_ok();
                if is_news && !self.is_failing {
                    break;
                }
            }
        }
    }

    /// Gives up the lease, so that no call has rights while nobody watches it.
    pub async fn stop(self) {
        let memory = self.known.borrow().memory.clone();
        self.state.send_modify(|it| it.memory = memory);
        let report = self.without_rooms();
        for step in 0..self.managers.count() {
            let answer = self.managers.report(self.turn.wrapping_add(step), &report);
            if let Ok(renewal) = answer.await {
                return (self.state).send_modify(|it| it.receipt = Some(renewal.receipt));
            }
        }
    }

    fn can_vouch(&self) -> bool {
        (self.known.borrow().heard).is_some_and(|it| it.elapsed() < self.silence)
    }

    fn without_rooms(&self) -> Report {
        Report {
            instance: self.instance.clone(),
            receipt: self.state.borrow().receipt,
            stopping: true,
            ..Report::default()
        }
    }

    fn report(&mut self) -> Report {
        let memory = self.known.borrow_and_update().memory.clone();
        let mut report = self.without_rooms();
        if self.can_vouch() {
            (report.stopping, report.whole) = (false, true);
            report.rooms = memory.rooms().iter().filter_map(listed).collect();
        }
        self.state.send_modify(|it| it.memory = memory);
        report
    }

    /// Gives the time until the next report.
    fn on_answer(&mut self, report: &Report, answer: Result<Renewal, client::Error>) -> Duration {
        self.misses = self.misses.saturating_add(1);
        let is_quick = self.misses <= QUICK_TRIES * self.managers.count();
        let retry = if is_quick { Duration::ZERO } else { RETRY };
        let renewal = match answer {
            Ok(renewal) => renewal,
            Err(error) => {
                self.turn = self.turn.wrapping_add(1);
                if !std::mem::replace(&mut self.is_failing, true) {
                    tracing::warn!("{error}; calls share nothing while no manager answers");
                }
                return retry;
            }
        };
        if std::mem::take(&mut self.is_failing) {
            tracing::info!("a manager answers again");
        }
        (self.state).send_modify(|it| it.receipt = Some(renewal.receipt));
        self.silence =
            LONGEST_SILENCE.min(Duration::from_secs(renewal.lease_seconds.max(1).into()));
        for warning in (renewal.warnings.iter()).filter(|it| !self.warnings.contains(it)) {
            tracing::warn!("the manager says: {warning}");
        }
        self.warnings = renewal.warnings;
        if !renewal.renewed && !report.stopping {
            return retry;
        }
        self.misses = 0;
        match renewal.missing.is_empty() {
            true => Duration::from_millis(renewal.renew_ms.into()).max(LOOK_GAP),
            false => LOOK_GAP,
        }
    }
}

/// Sends each room's end by itself, so that none waits for a report.
pub(super) async fn send_ends(
    managers: Arc<Managers>,
    instance: Option<Instance>,
    mut known: watch::Receiver<Known>,
) {
    let ids = |known: &Known| -> BTreeSet<RoomId> {
        let rooms = known.memory.rooms().iter();
        rooms.filter_map(|it| it.id.parse().ok()).collect()
    };
    let (mut before, mut under_way) = (ids(&known.borrow()), JoinSet::new());
    while known.changed().await.is_ok() {
        let now = ids(&known.borrow_and_update());
        let ends = Ends {
            instance: instance.clone(),
            ended: before.difference(&now).cloned().collect(),
        };
        before = now;
        while under_way.try_join_next().is_some() {}
        if !ends.ended.is_empty() && under_way.len() < MAX_ENDS_UNDER_WAY {
            let managers = managers.clone();
            under_way.spawn(async move { managers.end(&ends).await });
        }
    }
}

fn has_lost_member(before: &Memory, now: &Memory) -> bool {
    let rooms = std::collections::BTreeMap::from_iter(now.rooms().iter().map(|it| (&it.id, it)));
    before.rooms().iter().any(|room| {
        let stays = |now: &ami::Room, id| now.members.iter().any(|it| it.id == id);
        (rooms.get(&room.id)).is_some_and(|now| !room.members.iter().all(|it| stays(now, &*it.id)))
    })
}

fn listed(room: &ami::Room) -> Option<roster::Room> {
    let members = room.members.iter().filter_map(|it| {
        Some(roster::Member {
            id: it.id.parse().ok()?,
            address: it.address.clone(),
            local: it.is_user(),
            caller_id: it.caller_id.clone(),
        })
    });
    Some(roster::Room {
        id: room.id.parse().ok()?,
        members: Some(members.collect()),
    })
}
