//! Why a grant was cut, kept in the wallet so that whichever manager is asked can tell.

use std::time::Duration;

use jiff::Timestamp;
use serde::{Deserialize, Serialize};

use crate::{
    api::decision::Cause,
    text,
    wallet::{self, Record, Transaction, Wallet},
};

const KEPT: text::Duration = text::Duration::from_secs(600);
/// A client asks as soon as it is cut, when another manager's record is still on its way.
const PAUSES: [Duration; 2] = [Duration::from_millis(50), Duration::from_millis(250)];

/// Under its grant's id.
#[derive(Serialize, Deserialize)]
pub struct Cut(pub Cause);

impl Record for Cut {
    const KIND: &'static str = "grant-cut";
    const FLEETING: bool = true;
    const AWAITED: bool = false;
}

impl Cut {
    pub fn keep(
        &self,
        wallet: &mut Transaction,
        grant: &str,
        now: Timestamp,
    ) -> Result<(), wallet::Error> {
        wallet.expect_none::<Self>(grant);
        wallet.put(grant, self, Some(KEPT.after(now)))
    }

    /// Nothing if it was not cut, or the wallet cannot say.
    pub async fn cause_of(wallet: &Wallet, grant: &str) -> Option<Cause> {
        let mut pauses = PAUSES.into_iter().filter(|_| wallet.is_remote());
        loop {
            if let Some(stored) = wallet.read(|it| it.get::<Self>(grant)).ok()? {
                return Some(stored.value.0);
            }
            tokio::time::sleep(pauses.next()?).await;
        }
    }
}
