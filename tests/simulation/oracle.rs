//! What may and what must be permitted, worked out from what a schedule did. It never looks at
//! the state of a proxy or a manager.

use std::time::{Duration, Instant};

use crate::troubles::{Part, Trouble, Troubles};

pub const DEAD_PHONE: Duration = Duration::from_secs(60);
const RECOVERY: Duration = Duration::from_secs(10);
/// The longest that the network delays a request on its way to a manager.
const IN_FLIGHT: Duration = Duration::from_millis(300);
const LEASE: Duration = Duration::from_secs(15).saturating_add(IN_FLIGHT);
/// A proxy that is away for longer may be taken for a dead phone by the other.
const LONGEST_ABSENCE: Duration = Duration::from_secs(25);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Invariant {
    /// There is no permit without a live call and a valid chain, beyond the stated bounds.
    NoWrongPermit,
    /// A healthy call has its rights whenever its servers have been well for 10 s.
    RightsReturn,
}

/// Someone who may get a company's salaries through a call with one of its users.
#[derive(Debug, Default)]
pub struct Visitor {
    pub address: &'static str,
    pub host: &'static str,
    /// The host's company.
    pub domain: usize,
    /// The meeting server reports her call, and not the proxy.
    pub meets: bool,
    /// Her call has been dialled, or her meeting opened.
    pub is_invited: bool,
    pub answered: bool,
    /// Both ends know that the call is up.
    pub established: bool,
    pub unshared: bool,
    pub chain_broken: bool,
    /// Something has happened after which she may rightly never have rights.
    pub excused: bool,
    pub was_permitted: bool,
    /// When the proxy must know that her call is over, and when she must be denied come what may.
    known_over: Option<Instant>,
    over: Option<Instant>,
    /// Her call ended in this outage of its source, so a suspension since then is final.
    ended_unseen: Option<Instant>,
    suspended_for_good: bool,
}

impl Visitor {
    pub fn new(address: &'static str, host: &'static str, domain: usize, meets: bool) -> Self {
        Self {
            address,
            host,
            domain,
            meets,
            ..Self::default()
        }
    }

    pub fn source(&self) -> Part {
        match self.meets {
            true => Part::Meetings(self.domain),
            false => Part::Proxy(self.domain),
        }
    }

    /// Her call has ended, and its source will know by `known`.
    pub fn end(&mut self, known: Instant, troubles: &Troubles) {
        let outage = troubles.now_on(self.source());
        if self.known_over.is_none() {
            self.ended_unseen = outage.map(|it| it.from);
        }
        self.known_over = Some(self.known_over.map_or(known, |it| it.min(known)));
    }

    pub fn has_ended(&self) -> bool {
        self.known_over.is_some()
    }

    /// The wallet has forgotten what her host took back.
    pub fn on_restore(&mut self, now: Instant) {
        self.excused = true;
        self.over = self.over.or(self.was_permitted.then_some(now));
    }

    /// Judges one decision.
    pub fn judge(
        &mut self,
        permitted: bool,
        troubles: &Troubles,
        now: Instant,
    ) -> Result<(), (Invariant, &'static str)> {
        let why_not = self.why_not(troubles, now);
        self.was_permitted |= permitted;
        if permitted {
            return why_not.map_or(Ok(()), |it| Err((Invariant::NoWrongPermit, it)));
        }
        let is_suspended = self.was_permitted && !self.unshared && !self.chain_broken;
        self.suspended_for_good |=
            is_suspended && self.ended_unseen.is_some_and(|it| it + IN_FLIGHT < now);
        match why_not.is_none() && self.is_owed(troubles, now) {
            true => Err((Invariant::RightsReturn, "her call is healthy")),
            false => Ok(()),
        }
    }

    /// Whether she must be permitted, unless something forbids it.
    fn is_owed(&self, troubles: &Troubles, now: Instant) -> bool {
        let (manager, proxies) = (Part::Manager(self.domain), [0, 1].map(Part::Proxy));
        let absences = proxies.iter().flat_map(|it| troubles.of(*it));
        let absence: Duration = absences.map(|it| it.until - it.from).sum();
        let is_well = |parts: &[Part]| troubles.well_since(parts, now - RECOVERY);
        let servers_are_well = match self.meets {
            true => is_well(&[manager, self.source()]),
            false => {
                absence <= LONGEST_ABSENCE
                    && is_well(&proxies)
                    && is_well(&[manager, Part::Peer(self.domain), Part::Network])
            }
        };
        self.established && self.known_over.is_none() && !self.excused && servers_are_well
    }

    fn why_not(&self, troubles: &Troubles, now: Instant) -> Option<&'static str> {
        // A manager that runs and cannot be told has only the lease to go by.
        let is_cut_off = |known: Instant| {
            let mut spells = troubles.of(Part::Manager(self.domain));
            !self.meets && spells.any(|it| it.trouble == Trouble::Partition && it.from <= known)
        };
        let due = self
            .known_over
            .map(|it| if is_cut_off(it) { it + LEASE } else { it });
        let has_lapsed = troubles
            .now_on(self.source())
            .is_some_and(|it| it.from + LEASE < now);
        [
            (!self.answered, "her call was never answered"),
            (self.address.starts_with("mallory"), "no rule names her"),
            (due.is_some_and(|it| it <= now), "her call is over"),
            (self.over.is_some(), "her session is from a restored backup"),
            (
                self.suspended_for_good,
                "her call ended while it was suspended",
            ),
            (has_lapsed, "her call's source has lost its lease"),
            (self.unshared, "the share was taken back"),
            (self.chain_broken, "a link was revoked"),
        ]
        .into_iter()
        .find_map(|(holds, why)| holds.then_some(why))
    }
}
