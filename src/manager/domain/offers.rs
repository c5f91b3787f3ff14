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
        share::{Offer, Standing},
    },
    format::{Names, notation},
    home::{self, Config},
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
    role: RwLock<Option<String>>,
    /// With the generation of the records.
    loaded: Mutex<Option<(u64, Arc<Standing>)>>,
    /// Those whose connections this manager's gateway has, by id.
    held: Mutex<HashMap<String, Weak<Offer>>>,
}

impl Offers {
    pub fn new(config: &Config, names: &dyn Names) -> Result<Self, home::Error> {
        let Setting { share } = config.section("gateway")?.unwrap_or_default();
        if let Some(Err(why)) = share.as_ref().map(|it| notation::parse_role(it, names)) {
            return Err(config.error("gateway", format!("share: {why}")));
        }
        Ok(Self {
            role: RwLock::new(share),
            loaded: Mutex::default(),
            held: Mutex::default(),
        })
    }

    /// `gateway.share`, in the notation.
    pub fn role(&self, basis: &Basis) -> Option<String> {
        basis.on(Topic::Resources);
        self.role.read().clone()
    }

    /// Takes up an edit of the role, and says whether there was one. A bad one lets no one share.
    pub fn take_up(&self, config: &Config) -> bool {
        // An editor that saves in place leaves the file empty for a moment.
        if !matches!(config.domain(), Ok(Some(_))) {
            return false;
        }
        let setting = config.section::<Setting>("gateway");
        let setting = setting.inspect_err(|why| tracing::error!("no one can share: {why}"));
        let role = setting.ok().flatten().and_then(|it| it.share);
        std::mem::replace(&mut *self.role.write(), role.clone()) != role
    }

    pub fn standing(
        &self,
        view: &View,
        wallet: &Wallet,
        basis: &Basis,
    ) -> Result<Arc<Standing>, wallet::Error> {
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
