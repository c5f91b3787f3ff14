//! The offers from users' own machines as the wallet has them, and the role that making one takes.

use std::{
    collections::HashMap,
    sync::{Arc, Weak},
};

use jiff::Timestamp;
use parking_lot::{Mutex, RwLock};
use serde::Deserialize;
use serde_json::json;

use super::topics::{Basis, Topic};
use crate::{
    api::{
        resource::WRITE,
        share::{Offer, OfferSet},
    },
    format::{Names, notation},
    home::{self, Config},
    model::{Entity, Role},
    wallet::{self, Record, Transaction, View, Wallet, audit::Event},
};

/// Under its resource's name, until the hard cap of its call.
impl Record for Offer {
    const KIND: &'static str = "offer";
    const FLEETING: bool = true;
}

/// The part of `[gateway]` that the manager reads.
#[derive(Default, Deserialize)]
struct Setting {
    share: Option<String>,
}

pub struct Offers {
    role: RwLock<Option<Role>>,
    /// With the generation of the records.
    loaded: Mutex<Option<(u64, Arc<OfferSet>)>>,
    /// Those whose connections this manager's gateway has, by id.
    held: Mutex<HashMap<String, Weak<Offer>>>,
}

/// `gateway.share`. A name without a dot is one of the domain's roles.
pub fn read_sharing_role(
    config: &Config,
    root: &Entity,
    names: &dyn Names,
) -> Result<Option<Role>, home::Error> {
    let Setting { share } = config.section("gateway")?.unwrap_or_default();
    let role = share.map(|text| match text.contains('.') {
        true => notation::parse_role(&text, names).map_err(|it| it.to_string()),
        false => (text.parse().map(|it| Role::new(root.clone(), it))).map_err(|it| it.to_string()),
    });
    let refuse = |why| format!("share: {why}; name one of the domain's roles, as in \"member\"");
    (role.transpose()).map_err(|why| config.error("gateway", refuse(why)))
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
        let (generation, mut loaded) = (view.generation_of::<Offer>(), self.loaded.lock());
        if let Some((_, all)) = loaded.as_ref().filter(|it| it.0 == generation) {
            return Ok(all.clone());
        }
        let stored = wallet.read(|it| it.list::<Offer>(""))?;
        let all = Arc::new(stored.into_iter().map(|it| it.value).collect());
        Ok(loaded.insert((generation, all)).1.clone())
    }

    /// It counts as held here for as long as the result is kept.
    pub fn hold(&self, offer: Offer) -> Arc<Offer> {
        let (offer, mut held) = (Arc::new(offer), self.held.lock());
        held.retain(|_, it| it.strong_count() > 0);
        held.insert(offer.draft.id.clone(), Arc::downgrade(&offer));
        offer
    }

    pub fn is_held(&self, offer: &Offer) -> bool {
        (self.held.lock().get(&offer.draft.id)).is_some_and(|it| it.strong_count() > 0)
    }

    /// Takes an offer out of the wallet, unless it is gone or another has its name by now.
    pub fn remove(
        wallet: &mut Transaction,
        offer: &Offer,
        now: Timestamp,
    ) -> Result<(), wallet::Error> {
        let name = offer.resource_name();
        if (wallet.get::<Offer>(&name)?).is_some_and(|it| it.value.draft.id == offer.draft.id) {
            wallet.delete::<Offer>(&name)?;
            wallet.audit(&Self::event("withdraw", offer, now))?;
        }
        Ok(())
    }

    pub fn event(kind: &str, offer: &Offer, now: Timestamp) -> Event {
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
        event
    }
}
