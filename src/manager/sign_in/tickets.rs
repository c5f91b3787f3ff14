//! Links, cookies, scopes and invitations. The wallet holds the hash of each secret, and only a few
//! for each owner.

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    api::portal::{Destination, Handover, Secret},
    manager::{domain::Domain, error::Refusal},
    model::{Address, Entity, EntityId, Role},
    session::{RoomKey, SessionId},
    wallet::{Error, Record, Snapshot, Transaction},
};

pub(super) trait Ticket: Serialize + DeserializeOwned {
    const KIND: &'static str;
    const LIFE: SignedDuration;
    /// One more than this ends the owner's oldest.
    const MOST: usize;
    /// As [`Record::AWAITED`].
    const AWAITED: bool = true;

    fn owner(&self) -> Vec<u8>;

    /// The key that it signs in, and with whose revocation it ends.
    fn acts_as(&self) -> Option<EntityId> {
        None
    }

    /// Stores it, and gives its secret and its end.
    fn issue(self, wallet: &mut Transaction, now: Timestamp) -> Result<(Secret, Timestamp), Error> {
        self.issue_as(Secret::new(b""), wallet, now)
    }

    /// The same, with the random part of this secret.
    fn issue_as(
        self,
        secret: Secret,
        wallet: &mut Transaction,
        now: Timestamp,
    ) -> Result<(Secret, Timestamp), Error> {
        let secret = secret.owned_by(&self.owner());
        let mut earlier = wallet.list::<Kept<Self>>(&secret.owner())?;
        earlier.sort_by_key(|it| std::cmp::Reverse(it.expires));
        for old in earlier.iter().skip(Self::MOST - 1) {
            wallet.delete::<Kept<Self>>(&old.key)?;
        }
        let expires = self.keep(wallet, &secret, now)?;
        Ok((secret, expires))
    }

    /// Stores it under this secret for a whole life, and gives its end.
    fn keep(
        self,
        wallet: &mut Transaction,
        secret: &Secret,
        now: Timestamp,
    ) -> Result<Timestamp, Error> {
        let expires = now.checked_add(Self::LIFE).unwrap_or(now);
        self.keep_at(wallet, &Self::place(secret), expires)?;
        Ok(expires)
    }

    fn keep_at(self, wallet: &mut Transaction, place: &str, end: Timestamp) -> Result<(), Error> {
        wallet.put(place, &Kept(self), Some(end))
    }

    /// The key of its record, from which the secret cannot be found.
    fn place(secret: &Secret) -> String {
        [secret.owner(), secret.hash(Self::KIND)].join(" ")
    }

    /// The ticket at a place, and its end.
    fn at(
        wallet: &Snapshot,
        place: &str,
        now: Timestamp,
    ) -> Result<Option<(Self, Timestamp)>, Error> {
        let stored = wallet.get::<Kept<Self>>(place)?;
        Ok(stored.and_then(|it| Some((it.value.0, it.expires.filter(|end| now < *end)?))))
    }

    /// As [`Ticket::at`], from the manager's memory if no ticket of the kind has changed.
    fn recall(
        domain: &Domain,
        place: &str,
        now: Timestamp,
    ) -> Result<Option<(Self, Timestamp)>, Refusal>
    where
        Self: Clone + Send + Sync + 'static,
    {
        let stored = domain.record::<Kept<Self>>(place)?;
        Ok(stored.and_then(|it| Some((it.value.0.clone(), it.expires.filter(|end| now < *end)?))))
    }

    fn find(wallet: &Snapshot, secret: &Secret, now: Timestamp) -> Result<Option<Self>, Error> {
        Ok(Self::at(wallet, &Self::place(secret), now)?.map(|it| it.0))
    }

    /// An owner's tickets, each with its place.
    fn all_of(
        wallet: &Snapshot,
        owner: &[u8],
        now: Timestamp,
    ) -> Result<Vec<(String, Self)>, Error> {
        let stored = wallet.list::<Kept<Self>>(&Secret::new(owner).owner())?;
        let live = stored.into_iter().filter(|it| Some(now) < it.expires);
        Ok(live.map(|it| (it.key, it.value.0)).collect())
    }

    fn take(
        wallet: &mut Transaction,
        secret: &Secret,
        now: Timestamp,
    ) -> Result<Option<Self>, Error> {
        let found = Self::find(wallet, secret, now)?;
        wallet.delete::<Kept<Self>>(&Self::place(secret))?;
        Ok(found)
    }
}

#[derive(Serialize, Deserialize)]
struct Kept<T>(T);

impl<T: Ticket> Record for Kept<T> {
    const KIND: &'static str = T::KIND;
    const AWAITED: bool = T::AWAITED;
    const FLEETING: bool = true;
}

/// Signs one browser in as a key.
#[derive(Serialize, Deserialize)]
pub(super) struct Link {
    pub browser: Browser,
    pub to: Destination,
}

impl Ticket for Link {
    const KIND: &'static str = "link";
    const LIFE: SignedDuration = SignedDuration::from_mins(10);
    const MOST: usize = 8;

    fn owner(&self) -> Vec<u8> {
        self.browser.owner()
    }

    fn acts_as(&self) -> Option<EntityId> {
        self.browser.acts_as()
    }
}

/// What a cookie stands for.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Browser {
    pub key: EntityId,
    /// How the pages name her.
    pub who: String,
    /// A guest's one call.
    pub call: Option<SessionId>,
}

impl Browser {
    /// Gives the cookie to set: `new`, or the `old` one if that is this key's, since the cookies of
    /// other hosts hang on it. An old one that is someone else's ends.
    pub fn sign_in(
        self,
        wallet: &mut Transaction,
        new: Secret,
        old: Option<&Secret>,
        now: Timestamp,
    ) -> Result<Secret, Error> {
        if let Some(old) = old
            && Self::take(wallet, old, now)?.is_some_and(|it| it.key == self.key)
        {
            self.keep(wallet, old, now)?;
            return Ok(old.clone());
        }
        Ok(self.issue_as(new, wallet, now)?.0)
    }

    pub fn end_all(wallet: &mut Transaction, key: EntityId) -> Result<(), Error> {
        let alike = wallet.list::<Kept<Self>>(&Secret::new(key.as_bytes()).owner())?;
        let mut hers = alike.iter().filter(|it| it.value.0.key == key);
        hers.try_for_each(|it| wallet.delete::<Kept<Self>>(&it.key).map(drop))
    }
}

impl Ticket for Browser {
    const KIND: &'static str = "browser";
    const LIFE: SignedDuration = SignedDuration::from_hours(12);
    const MOST: usize = 16;
    const AWAITED: bool = false;

    fn acts_as(&self) -> Option<EntityId> {
        Some(self.key)
    }

    fn owner(&self) -> Vec<u8> {
        self.key.as_bytes().into()
    }
}

/// A link that has just been spent, under a secret that only the page that spent it can make again.
#[derive(Serialize, Deserialize)]
pub(super) struct Spent {
    pub key: EntityId,
    pub to: Destination,
}

impl Ticket for Spent {
    const KIND: &'static str = "spent-link";
    const LIFE: SignedDuration = SignedDuration::from_mins(1);
    const MOST: usize = usize::MAX;

    fn owner(&self) -> Vec<u8> {
        self.key.as_bytes().into()
    }
}

/// Carries a browser's sign-in over to a resource's own host.
#[derive(Serialize, Deserialize)]
pub(super) struct Carried {
    /// The place of its [`Browser`].
    pub browser: String,
    pub to: Handover,
}

impl Ticket for Carried {
    const KIND: &'static str = "handover";
    const LIFE: SignedDuration = SignedDuration::from_mins(1);
    const MOST: usize = 32;

    fn owner(&self) -> Vec<u8> {
        self.browser.clone().into()
    }
}

/// What the cookie of a resource's own host stands for. It counts there alone, and only while its
/// browser is signed in at the gateway.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct AtHost {
    /// The place of its [`Browser`].
    pub browser: String,
    pub host: String,
}

impl Ticket for AtHost {
    const KIND: &'static str = "host-cookie";
    const LIFE: SignedDuration = Browser::LIFE;
    const MOST: usize = 256;
    const AWAITED: bool = false;

    fn owner(&self) -> Vec<u8> {
        self.browser.clone().into()
    }
}

/// Names a key's view of the directory in SLP.
#[derive(Serialize, Deserialize)]
pub(super) struct View {
    pub key: EntityId,
}

impl Ticket for View {
    const KIND: &'static str = "scope";
    const LIFE: SignedDuration = SignedDuration::from_mins(10);
    const MOST: usize = 8;

    fn owner(&self) -> Vec<u8> {
        self.key.as_bytes().into()
    }
}

/// Makes one browser a participant's, for as long as the host's `room` lasts.
#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Invited {
    pub session: SessionId,
    /// Version 1 has none, and holds while the host is in the session.
    #[serde(default)]
    pub room: Option<RoomKey>,
    pub host: Address,
    pub guest: Address,
    /// The guest's name. Her key follows from the cookie that she is given.
    pub key: Entity,
    pub roles: Vec<Role>,
    /// With the manager's key it gives the link's secret, so that her page can show it again.
    #[serde(default)]
    pub seed: Option<Secret>,
}

impl Invited {
    pub fn owner_of(session: &SessionId, guest: &Address) -> Vec<u8> {
        format!("{session}\n{guest}").into()
    }
}

impl Ticket for Invited {
    const KIND: &'static str = "invitation";
    const LIFE: SignedDuration = SignedDuration::from_hours(12);
    const MOST: usize = 1;

    fn owner(&self) -> Vec<u8> {
        Self::owner_of(&self.session, &self.guest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wallet::Wallet;

    #[test]
    fn a_ticket_ends_with_its_life_or_with_too_many_newer_ones() {
        let (wallet, start) = (Wallet::in_memory().unwrap(), Timestamp::now());
        let issue = |owner, second| {
            let key = EntityId::from_bytes([owner; 32]);
            let now = start + SignedDuration::from_secs(second);
            wallet.write(|it| View { key }.issue(it, now)).unwrap().0
        };
        let holds = |secret, now| {
            let found = wallet.read(|it| View::find(it, secret, now));
            found.unwrap().is_some()
        };
        let other = issue(2, 0);
        let secrets: Vec<_> = (0..=8).map(|second| issue(1, second)).collect();
        assert!(!holds(&secrets[0], start) && holds(&secrets[1], start));
        assert!(holds(&other, start) && !holds(&other, start + View::LIFE));
        let as_cookie = wallet.read(|it| Browser::find(it, &other, start));
        assert!(as_cookie.unwrap().is_none());
    }
}
