//! What can be wrong with the servers for a while, and a record of when it was.

use std::time::{Duration, Instant};

use scaca::proxy::engine::Input;

use crate::{sim::Outage, stage::Stage};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Trouble {
    ProxyStopped,
    ProxyKilled,
    ProxyStalled,
    ManagerKilled,
    ManagerStalled,
    /// The manager runs, and the proxy cannot reach it.
    Partition,
    AnswersLost,
    /// The manager cannot fetch the other domain's credentials.
    PeerSilent,
    MeetingsSilent,
    /// The whole network loses datagrams.
    Loss,
    /// One of the two managers is frozen.
    FellowFrozen,
    /// The proxy is overloaded, after a flood of calls from a silent domain.
    Overload,
}

/// What a trouble befalls. Each part has one at a time.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Proxy(usize),
    Manager(usize),
    Peer(usize),
    Meetings(usize),
    Network,
    Capacity(usize),
}

#[derive(Debug, Clone, Copy)]
pub struct Spell {
    pub trouble: Trouble,
    pub domain: usize,
    pub from: Instant,
    pub until: Instant,
    mended: bool,
}

#[derive(Default)]
pub struct Troubles(Vec<Spell>);

impl Trouble {
    pub const ALL: [Self; 12] = [
        Self::ProxyStopped,
        Self::ProxyKilled,
        Self::ProxyStalled,
        Self::ManagerKilled,
        Self::ManagerStalled,
        Self::Partition,
        Self::AnswersLost,
        Self::PeerSilent,
        Self::MeetingsSilent,
        Self::Loss,
        Self::FellowFrozen,
        Self::Overload,
    ];

    pub fn part(self, domain: usize) -> Part {
        match self {
            Self::ProxyStopped | Self::ProxyKilled | Self::ProxyStalled => Part::Proxy(domain),
            Self::ManagerKilled
            | Self::ManagerStalled
            | Self::Partition
            | Self::AnswersLost
            | Self::FellowFrozen => Part::Manager(domain),
            Self::PeerSilent => Part::Peer(domain),
            Self::MeetingsSilent => Part::Meetings(domain),
            Self::Loss => Part::Network,
            Self::Overload => Part::Capacity(domain),
        }
    }

    /// These are no excuse: a call that is up must lose nothing to them.
    pub fn is_harmless(self) -> bool {
        matches!(self, Self::FellowFrozen | Self::Overload)
    }

    /// Begins it, or mends it.
    pub fn set(self, on: bool, stage: &mut Stage, domain: usize) {
        let world = &mut stage.world;
        match (self, on) {
            (Self::ProxyStopped, true) => world.feed(domain, Input::Stop),
            (Self::ProxyKilled, true) => world.kill_proxy(domain),
            (Self::ProxyStalled, true) => world.stall(domain),
            (Self::ProxyStopped | Self::ProxyKilled, false) => stage.restart_proxy(domain),
            (Self::ProxyStalled, false) => world.recover(domain),
            (Self::ManagerKilled, true) => stage.kill_manager(domain),
            (Self::ManagerKilled, false) => stage.start_manager(domain),
            (Self::ManagerStalled, true) => stage.stall_manager(domain),
            (Self::ManagerStalled, false) => stage.wake_manager(domain),
            (Self::Partition, _) => world.domains[domain].outage = on.then_some(Outage::Refuses),
            (Self::AnswersLost, _) => world.domains[domain].outage = on.then_some(Outage::Mute),
            (Self::PeerSilent, _) => stage.company(domain, |it| it.set_peers_silent(on)),
            (Self::MeetingsSilent, _) => stage.meetings_silent[domain] = on,
            (Self::Loss, _) => world.lossless = !on,
            (Self::FellowFrozen, true) => {
                let last_asked = world.domains[domain].asked.last().map_or(0, |it| it.1);
                world.freeze(domain, last_asked);
            }
            (Self::FellowFrozen, false) => (0..2).for_each(|it| world.thaw(domain, it)),
            (Self::Overload, _) => world.feed(domain, Input::Overloaded(on)),
        }
    }
}

impl Troubles {
    /// False if that part has a trouble already.
    pub fn begin(
        &mut self,
        trouble: Trouble,
        domain: usize,
        span: Duration,
        stage: &mut Stage,
    ) -> bool {
        let now = stage.world.now;
        if self.now_on(trouble.part(domain)).is_some() {
            return false;
        }
        trouble.set(true, stage, domain);
        self.0.push(Spell {
            trouble,
            domain,
            from: now,
            until: now + span,
            mended: false,
        });
        true
    }

    /// Mends those whose time is up.
    pub fn mend(&mut self, stage: &mut Stage) {
        for spell in self.0.iter_mut().filter(|it| !it.mended) {
            let proxy = &stage.world.domains[spell.domain];
            if spell.until <= stage.world.now {
                spell.mended = true;
                spell.trouble.set(false, stage, spell.domain);
            } else if spell.trouble == Trouble::ProxyStopped && proxy.engine.has_stopped() {
                stage.world.kill_proxy(spell.domain);
            }
        }
    }

    pub fn next_mend(&self) -> Option<Instant> {
        self.0
            .iter()
            .filter(|it| !it.mended)
            .map(|it| it.until)
            .min()
    }

    pub fn of(&self, part: Part) -> impl Iterator<Item = &Spell> {
        self.0
            .iter()
            .filter(move |it| it.trouble.part(it.domain) == part)
    }

    pub fn now_on(&self, part: Part) -> Option<&Spell> {
        self.of(part).find(|it| !it.mended)
    }

    /// Whether nothing that counts has been wrong with these parts since then.
    pub fn well_since(&self, parts: &[Part], since: Instant) -> bool {
        let mut spells = parts.iter().flat_map(|it| self.of(*it));
        spells.all(|it| it.trouble.is_harmless() || (it.mended && it.until <= since))
    }
}
