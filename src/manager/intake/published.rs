//! Keeps the wallet's copies of foreign domains' keys fresh enough for the calls that come.
//!
//! A domain has one fetch at a time, in a task of its own, so a slow server costs only its own calls.

use std::{
    collections::{BTreeSet, HashMap},
    sync::Arc,
    time::Duration,
};

use parking_lot::Mutex;
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout_at},
};

use crate::{
    api::well_known::Site,
    manager::{
        domain::{Domain, Peer},
        error::Refusal,
        sessions::{Cause, Ledger, Sessions},
    },
    session::{Doubt, Fetch, Identity, Participant, SessionId, Trust, Verdict},
    transport::Stop,
    wallet::Lane,
};

/// From a fetch's start. It is half of what a proxy waits for its manager.
const WAIT: Duration = Duration::from_millis(1500);
const MAX_FETCHES: usize = 256;
/// How often the copies that calls rest on are looked at, and those that delegations rest on.
const CALLS_EVERY: Duration = Duration::from_secs(2);
const DELEGATIONS_EVERY: Duration = Duration::from_secs(60);

#[derive(Clone)]
pub struct PublishedKeys {
    domain: Arc<Domain>,
    sessions: Arc<Sessions>,
    under_way: Arc<Mutex<HashMap<String, Flight>>>,
}

#[derive(Clone)]
struct Flight {
    began: Instant,
    stage: watch::Receiver<Stage>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Connecting,
    /// The server has shown the domain's certificate.
    Reading,
    Stored,
}

impl PublishedKeys {
    pub fn new(domain: &Arc<Domain>, sessions: &Arc<Sessions>) -> Self {
        Self {
            domain: domain.clone(),
            sessions: sessions.clone(),
            under_way: Arc::default(),
        }
    }

    /// Fetches the file of a foreign party's domain if that is due. Gives a doubt that a later
    /// fetch may lift. Without one, the wallet has all that it needs to judge her.
    pub async fn prepare(&self, who: &Participant) -> Result<Option<Doubt>, Refusal> {
        let (Identity::FirstContact(vouched), Some(name)) = (&who.identity, who.address.domain())
        else {
            return Ok(None);
        };
        let judge = |trust: Trust| {
            let (first_use, now) = (
                self.domain.settings.get().first_use,
                self.domain.clock.now(),
            );
            let verdict = trust.judge(name, &vouched.domain, first_use, now);
            (trust.fetch_for(&verdict, now), verdict)
        };
        let (fetch, mut verdict) = judge(self.domain.trust_in(name)?);
        let site = (fetch != Fetch::No).then(|| Site::of(name).ok()).flatten();
        let flight = site.map(|it| self.join(name, it));
        let stage = match flight.filter(|_| fetch == Fetch::First) {
            None => Stage::Stored,
            Some(None) => Stage::Reading,
            Some(Some(Flight { began, mut stage })) => {
                let stored = stage.wait_for(|it| *it == Stage::Stored);
                let _ = timeout_at(began + WAIT, stored).await;
                // The stage is read first, so that the verdict is never older than it.
                let stage = *stage.borrow();
                verdict = judge(self.domain.wallet.read(|it| Peer::trust(it, name))?).1;
                stage
            }
        };
        Ok(match (verdict, stage) {
            (Err(doubt @ Doubt::KeysExpired { .. }), _)
            | (Err(doubt), Stage::Connecting | Stage::Reading) => Some(doubt),
            (Ok(Verdict::New), Stage::Reading) => Some(Doubt::KeysAwaited(name.to_owned())),
            _ => None,
        })
    }

    /// The same for someone who can be told to try again.
    pub async fn require(&self, who: &Participant) -> Result<(), Refusal> {
        match self.prepare(who).await? {
            Some(doubt @ Doubt::KeysAwaited(_)) => {
                Err(Refusal::conflict(format!("{doubt}; try again in a moment")))
            }
            _ => Ok(()),
        }
    }

    /// Fetches again the files that calls in progress or delegations rest on, so that a key which is
    /// dropped stops counting though no one dials.
    pub async fn follow(self, stop: Stop) {
        let mut due = Instant::now();
        while stop.run_until_cancelled(sleep(CALLS_EVERY)).await.is_some() {
            let is_due = due <= Instant::now();
            // A failure has been logged, and the next round tries again.
            if self.refresh(is_due).is_ok() && is_due {
                due = Instant::now() + DELEGATIONS_EVERY;
            }
        }
    }

    fn refresh(&self, with_delegations: bool) -> Result<(), Refusal> {
        let (domain, mut names) = (&self.domain, BTreeSet::new());
        domain.view(|view| {
            let foreign = view
                .calls()
                .vouching_domains()
                .filter(|it| **it != domain.name);
            names.extend(foreign.cloned());
        })?;
        if with_delegations {
            names.extend(domain.wallet.read(Peer::relied_on)?);
        }
        for name in names {
            if domain.trust_in(&name)?.is_stale(domain.clock.now())
                && let Ok(site) = Site::of(&name)
            {
                self.join(&name, site);
            }
        }
        Ok(())
    }

    /// The domain's fetch, begun now if it has none. Nothing if too many are under way.
    fn join(&self, name: &str, site: Site) -> Option<Flight> {
        let mut under_way = self.under_way.lock();
        if !under_way.contains_key(name) && under_way.len() < MAX_FETCHES {
            let (began, (tell, stage)) = (Instant::now(), watch::channel(Stage::Connecting));
            under_way.insert(name.to_owned(), Flight { began, stage });
            let (own, name) = (self.clone(), name.to_owned());
            tokio::spawn(async move {
                // A failure has been logged, and the next call fetches again.
                let stored = own.fetch(&name, site, &tell).await;
                own.under_way.lock().remove(&name);
                if stored.is_ok() {
                    tell.send_replace(Stage::Stored);
                    let _ = own.put_out_unlisted(&name).await;
                }
            });
        }
        under_way.get(name).cloned()
    }

    async fn fetch(
        &self,
        name: &str,
        site: Site,
        tell: &watch::Sender<Stage>,
    ) -> Result<(), Refusal> {
        let (domain, clock) = (&self.domain, self.domain.clock.clone());
        let (settings, began) = (domain.settings.get(), clock.now());
        let ca_file = (settings.ca_file.as_ref()).map(|it| domain.home.dir().join(it));
        let outcome = async {
            let connection = site.connect(&settings.reach, ca_file.as_deref()).await?;
            tell.send_replace(Stage::Reading);
            connection.read().await
        };
        let (outcome, name) = (outcome.await, name.to_owned());
        if let Err(why) = &outcome {
            tracing::debug!(domain = name, "no published keys were fetched: {why}");
        }
        let write = domain.write(Lane::Normal, move |wallet| {
            Ok(Peer::note_fetch(
                wallet,
                &name,
                outcome,
                began,
                clock.now(),
            )?)
        });
        write.await
    }

    /// Takes the rights from those on calls whose domain's key is not in its file.
    async fn put_out_unlisted(&self, name: &str) -> Result<(), Refusal> {
        let trust = self.domain.wallet.read(|it| Peer::trust(it, name))?;
        if trust.copy().is_none() {
            return Ok(());
        }
        let now = self.domain.clock.now();
        let affected = self.domain.view(|view| {
            let is_unlisted = |it| unlisted(&trust, name, it, now).is_some();
            let sessions = view.calls().sessions_vouched_by(name);
            let affected = sessions.filter(|it| it.participants().any(is_unlisted));
            Vec::from_iter(affected.map(|it| it.id.clone()))
        })?;
        for id in affected {
            let name = name.to_owned();
            let write = move |ledger: &mut Ledger<'_>| put_out(ledger, &id, &name);
            self.sessions.write(Lane::Normal, write).await?;
        }
        Ok(())
    }
}

fn unlisted(trust: &Trust, name: &str, who: &Participant, now: jiff::Timestamp) -> Option<Doubt> {
    let hers = who
        .vouched()
        .filter(|_| who.address.domain() == Some(name))?;
    let doubt = trust.judge(name, &hers.domain, true, now).err();
    doubt.filter(|it| matches!(it, Doubt::KeyNotListed { .. }))
}

fn put_out(ledger: &mut Ledger<'_>, id: &SessionId, name: &str) -> Result<(), Refusal> {
    let trust = Peer::trust(ledger.wallet, name)?;
    let Some(mut session) = ledger.session(id)? else {
        return Ok(());
    };
    for who in session.participants_mut() {
        if let Some(doubt) = unlisted(&trust, name, who, ledger.now) {
            tracing::warn!(party = %who.address, "nothing more is shared: {doubt}");
            who.identity = Identity::Doubted(doubt.to_string());
        }
    }
    let what = format!("{name} does not publish a key that vouched on this call");
    match session
        .rooms()
        .first()
        .map(|it| Cause::new("manager", what, it))
    {
        Some(cause) => ledger.save(&mut session, &cause),
        None => Ok(()),
    }
}
