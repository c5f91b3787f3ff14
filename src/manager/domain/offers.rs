//! Users' offers as the wallet has them, and the role that making one takes.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use jiff::Timestamp;
use parking_lot::{Mutex, RwLock};
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::{
    files,
    rules::gateway_role,
    topics::{Basis, Topic},
};
use crate::{
    api::{
        resource::WRITE,
        share::{OFFER, Offer, OfferSet},
    },
    format::Names,
    home::{self, Config},
    model::{Address, Entity, Role},
    session::SessionId,
    wallet::{self, Record, Snapshot, Transaction, View, Wallet, audit::Event},
};

/// Under its resource's name, until the hard cap of its call.
impl Record for Offer {
    const KIND: &'static str = "offer";
    const FLEETING: bool = true;
}

/// The offer of a dropped file. It is a kind of its own, so a manager that could not serve it does
/// not see it. It is not pruned, since its bytes must be released with it.
#[derive(Serialize, Deserialize)]
struct Dropped(Offer);

impl Record for Dropped {
    const KIND: &'static str = "file";
}

/// The part of `[gateway]` that the manager reads.
#[derive(Default, Deserialize)]
struct Setting {
    share: Option<String>,
}

pub struct Offers {
    role: RwLock<Option<Role>>,
    /// With the later generation of the two kinds of record.
    loaded: Mutex<Option<(u64, Arc<OfferSet>)>>,
    /// Those whose connections or uploads this manager's gateway has, by id.
    held: Mutex<HashMap<String, Weak<Offer>>>,
}

/// `gateway.share`.
pub fn read_sharing_role(
    config: &Config,
    root: &Entity,
    names: &dyn Names,
) -> Result<Option<Role>, home::Error> {
    let Setting { share } = config.section("gateway")?.unwrap_or_default();
    gateway_role(config, ("share", "member"), share, root, names)
}

impl Offers {
    pub fn new(role: Option<Role>) -> Self {
        Self {
            role: RwLock::new(role),
            loaded: Mutex::default(),
            held: Mutex::default(),
        }
    }

    /// The role that sharing takes.
    pub fn role(&self, basis: &Basis) -> Option<Role> {
        basis.on(Topic::Resources);
        self.role.read().clone()
    }

    /// Says whether that is a change.
    pub fn set_role(&self, role: Option<Role>) -> bool {
        std::mem::replace(&mut *self.role.write(), role.clone()) != role
    }

    pub fn standing(
        &self,
        view: &View,
        wallet: &Wallet,
        basis: &Basis,
    ) -> Result<Arc<OfferSet>, wallet::Error> {
        basis.on(Topic::Records(Offer::KIND));
        basis.on(Topic::Records(Dropped::KIND));
        let generation = (view.generation_of::<Offer>()).max(view.generation_of::<Dropped>());
        let mut loaded = self.loaded.lock();
        if let Some((_, all)) = loaded.as_ref().filter(|it| it.0 == generation) {
            return Ok(all.clone());
        }
        let all = Arc::new(wallet.read(Self::all)?.into_iter().collect());
        Ok(loaded.insert((generation, all)).1.clone())
    }

    /// It counts as held here for as long as the result is kept.
    pub fn hold(&self, offer: Offer) -> Arc<Offer> {
        let (offer, mut held) = (Arc::new(offer), self.held.lock());
        held.retain(|_, it| it.strong_count() > 0);
        held.insert(offer.draft.id.clone(), Arc::downgrade(&offer));
        offer
    }

    pub fn is_held(&self, id: &str) -> bool {
        (self.held.lock().get(id)).is_some_and(|it| it.strong_count() > 0)
    }

    pub fn all(wallet: &Snapshot) -> Result<Vec<Offer>, wallet::Error> {
        let files = wallet.list::<Dropped>("")?.into_iter().map(|it| it.value.0);
        let others = wallet.list::<Offer>("")?.into_iter().map(|it| it.value);
        Ok(files.chain(others).collect())
    }

    pub fn files_of(wallet: &Snapshot, user: &Address) -> Result<Vec<Offer>, wallet::Error> {
        let found = wallet.list::<Dropped>(&Offer::resource_of(user, ""))?;
        let found = found.into_iter().map(|it| it.value.0);
        Ok(found.filter(|it| it.user == *user).collect())
    }

    /// An offer as it is now, unless it is gone or another has its name.
    pub fn stored(wallet: &Snapshot, offer: &Offer) -> Result<Option<Offer>, wallet::Error> {
        let name = offer.resource_name();
        let found = match offer.kept {
            Some(_) => wallet.get::<Dropped>(&name)?.map(|it| it.value.0),
            None => wallet.get::<Offer>(&name)?.map(|it| it.value),
        };
        Ok(found.filter(|it| it.draft.id == offer.draft.id))
    }

    pub fn add(
        wallet: &mut Transaction,
        offer: &Offer,
        until: Timestamp,
        now: Timestamp,
    ) -> Result<(), wallet::Error> {
        match offer.kept {
            Some(_) => wallet.put(&offer.resource_name(), &Dropped(offer.clone()), None)?,
            None => wallet.put(&offer.resource_name(), offer, Some(until))?,
        }
        wallet.audit(&Self::event(OFFER, offer, now)).map(drop)
    }

    /// Stores a dropped file's new audience.
    pub fn change(
        wallet: &mut Transaction,
        offer: &Offer,
        now: Timestamp,
    ) -> Result<(), wallet::Error> {
        wallet.put(&offer.resource_name(), &Dropped(offer.clone()), None)?;
        wallet.audit(&Self::event("audience", offer, now)).map(drop)
    }

    /// Switches a user's files on a call off for one participant, or for all. Giving her roles
    /// again then opens no file.
    pub fn close_files(
        wallet: &mut Transaction,
        (session, user): (&SessionId, &Address),
        with: Option<&Address>,
        now: Timestamp,
    ) -> Result<(), wallet::Error> {
        for before in Self::files_of(wallet, user)? {
            let mut after = before.clone();
            (after.audience).retain(|it| with.is_some_and(|with| *with != it.address));
            let is_stopped = after.audience.is_empty() && (with.is_none() || after != before);
            after
                .kept
                .iter_mut()
                .for_each(|it| it.stopped |= is_stopped);
            if after.session == *session && after != before {
                Self::change(wallet, &after, now)?;
            }
        }
        Ok(())
    }

    /// Takes an offer out of the wallet, if it is still there. A file's bytes are left to be erased.
    pub fn remove(
        wallet: &mut Transaction,
        offer: &Offer,
        now: Timestamp,
    ) -> Result<(), wallet::Error> {
        let Some(offer) = Self::stored(wallet, offer)? else {
            return Ok(());
        };
        if offer.kept.is_some() {
            files::release(wallet, &offer.draft.id)?;
            wallet.delete::<Dropped>(&offer.resource_name())?;
        } else {
            wallet.delete::<Offer>(&offer.resource_name())?;
        }
        wallet
            .audit(&Self::event("withdraw", &offer, now))
            .map(drop)
    }

    fn event(kind: &str, offer: &Offer, now: Timestamp) -> Event {
        let mut event = Event::new(now, kind, &offer.user, offer.resource_name());
        event.call = Some(offer.call.clone());
        event.detail = json!({
            "key": offer.key,
            "offer": offer.draft.id,
            "session": offer.session,
            "source": offer.draft.source,
            "with": offer.addresses(),
            "writable": offer.draft.proposal.allows(WRITE),
        });
        if let Some(kept) = &offer.kept {
            event.detail["size"] = json!(kept.size);
            event.detail["sha256"] = json!(kept.sha256);
        }
        event
    }
}
