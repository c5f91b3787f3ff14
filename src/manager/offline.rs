//! The manager without sockets or timers, for simulations and benchmarks: it is handed the time,
//! each report, and its peers' credentials.

use std::sync::Arc;

use futures_util::FutureExt;
use jiff::Timestamp;

pub use super::intake::Handed as Credentials;
use super::{
    assembly::{Assembled, assemble},
    domain::{Basis, Clock, Domain, Settings, Surroundings},
    error::Error,
    intake::{take_event, upgrade},
    sessions::Source,
    sharing::Actor,
};
use crate::{
    api::{
        client::Client,
        decision::{Access, DecisionPoint},
        events::Announce,
        events::{self, Event, Receipt},
        own::Location,
        roster::{Call, Ends, Renewal, Report, Taken},
        sessions::{Change, SessionView},
    },
    home::Home,
    model::{Address, Announcement},
};

pub struct Offline {
    parts: Assembled,
    sources: Vec<Arc<Source>>,
}

impl Offline {
    /// Starts as `scaca manager` would in this home, so the sessions of an earlier run are suspended.
    pub async fn start(
        home: &Home,
        credentials: Credentials,
        now: Timestamp,
    ) -> Result<Self, Error> {
        let config = home.config()?;
        let settings: Settings = config.section("manager")?.unwrap_or_default();
        let surroundings = Surroundings {
            bound: Location::of(&config)?.endpoint(),
            clock: Clock::stopped_at(now),
            peers: Client::closed()?,
        };
        let domain = Domain::open(home, settings, surroundings)?;
        let parts = assemble(domain, Some(credentials))?;
        upgrade(&parts.upkeep.sessions).await?;
        let sources = Source::all(&parts.upkeep.domain)?;
        let sources = sources.into_iter().map(|it| it.0).collect();
        Ok(Self { parts, sources })
    }

    /// The manager has run until `now`. An earlier time is ignored, as its clock never goes back.
    pub fn set_time(&self, now: Timestamp) {
        self.parts.upkeep.sessions.liveness.run_until(now);
    }

    /// The manager has been stopped until `now`, and has just woken.
    pub fn stall_until(&self, now: Timestamp) {
        self.parts.upkeep.domain.clock.advance_to(now);
    }

    /// An event from the source `proxy`.
    pub async fn take(&self, event: Event) -> Result<Receipt, Error> {
        Ok(take_event(&self.parts.sip, self.source(events::TOKEN)?, event).await?)
    }

    pub async fn report(&self, source: &str, report: Report) -> Result<Renewal, Error> {
        Ok((self.parts.rosters.report(self.source(source)?, report)).await?)
    }

    pub async fn end(&self, source: &str, ends: Ends) -> Result<(), Error> {
        Ok(self.parts.rosters.end(self.source(source)?, ends).await?)
    }

    pub async fn call(&self, source: &str, call: Call) -> Result<Taken, Error> {
        Ok(self.parts.sip.call(self.source(source)?, call).await?)
    }

    pub fn announce(&self, asked: &Announce) -> Result<Announcement, Error> {
        Ok(self.parts.sip.identifier.announce(asked)?)
    }

    /// What `/v1/credentials/` serves.
    pub fn credential(&self, user: &Address) -> Result<String, Error> {
        Ok(self.parts.sip.identifier.credential(user)?)
    }

    /// Decides, without an audit record.
    pub async fn permits(&self, access: &Access) -> Result<bool, Error> {
        let finding = self.parts.upkeep.authorizer.examine(access, Basis::NONE);
        Ok(finding.await?.is_permit())
    }

    pub fn decision_point(&self) -> Arc<dyn DecisionPoint> {
        self.parts.upkeep.grants.clone()
    }

    pub fn sessions(&self) -> Result<Vec<SessionView>, Error> {
        let listed = self.parts.sharing.list(&Actor::Administrator, Basis::NONE);
        let why = || Error::Setup("an offline manager cannot ask other wallets".into());
        Ok(listed.now_or_never().ok_or_else(why)??)
    }

    /// A change by the administrator.
    pub async fn change(&self, change: Change) -> Result<Vec<SessionView>, Error> {
        Ok((self.parts.sharing.change(&Actor::Administrator, change)).await?)
    }

    /// One round of what a running manager does by the clock.
    pub async fn tidy(&self) -> Result<(), Error> {
        self.parts.upkeep.sessions.sweep().await?;
        Ok(self.parts.upkeep.prune().await?)
    }

    fn source(&self, name: &str) -> Result<&Source, Error> {
        let found = self.sources.iter().find(|it| it.name == name);
        Ok(found.ok_or_else(|| Error::Setup(format!("there is no source {name:?}")))?)
    }
}
