//! Streams one file into the wallet, a batch at a time.

use std::time::Duration;

use bytes::Bytes;
use futures_util::{TryStreamExt, stream::BoxStream};
use sha2::{Digest, Sha256};
use tokio::time::Instant;

use crate::{
    api::share::{Kept, Offer},
    manager::{
        domain::{
            Domain,
            files::{BATCH, Batch, Space},
        },
        error::{Kind, Refusal},
    },
    text,
    wallet::Lane,
};

/// An upload that has not written for this long is deleted, as its manager has died.
const PATIENCE: text::Duration = text::Duration(Duration::from_secs(60));
/// A slow one writes this often, if only to show that it goes on.
const RENEW_EVERY: Duration = Duration::from_secs(15);

pub type Content<'a> = BoxStream<'a, Result<Bytes, Refusal>>;

pub struct Received {
    pub kept: Kept,
    /// Why it was read to its end and not stored.
    pub no_room: Option<Refusal>,
}

/// One that may be a `repeat` of a file that is there is read on when room runs out, to tell.
pub async fn receive(
    domain: &Domain,
    offer: &Offer,
    mut content: Content<'_>,
    repeat: bool,
) -> Result<Received, Refusal> {
    let (mut waiting, mut hash, mut size) = (Vec::new(), Sha256::new(), 0);
    let (mut written, mut written_at, mut no_room) = (0, Instant::now(), None);
    let mut is_whole = false;
    while !is_whole {
        match content.try_next().await? {
            Some(bytes) => {
                hash.update(&bytes);
                size += bytes.len() as u64;
                waiting.extend_from_slice(&bytes);
            }
            None => is_whole = true,
        }
        let mut is_due = is_whole || written_at.elapsed() > RENEW_EVERY;
        while no_room.is_none() && (is_due || waiting.len() >= BATCH) {
            let count = match waiting.len() {
                BATCH.. => BATCH,
                last if is_whole => last,
                _ => 0,
            };
            match write(domain, offer, written, &waiting[..count]).await {
                Err(full) if repeat && full.kind == Kind::TooLarge => no_room = Some(full),
                other => other?,
            }
            waiting.drain(..count);
            (written, written_at) = (written + count as u64, Instant::now());
            is_due = is_whole && !waiting.is_empty();
        }
        if no_room.is_some() {
            waiting.clear();
        }
    }
    let kept = Kept {
        size,
        sha256: hex::encode(hash.finalize()),
        stopped: false,
    };
    Ok(Received { kept, no_room })
}

pub fn call_is_over() -> Refusal {
    Refusal::conflict("The call has ended, so nothing can be shared on it.")
}

async fn write(domain: &Domain, offer: &Offer, from: u64, bytes: &[u8]) -> Result<(), Refusal> {
    if domain.view(|it| it.calls().session(&offer.session).is_none())? {
        return Err(call_is_over());
    }
    let before = Space {
        user: offer.user.clone(),
        manager: offer.manager.clone(),
        bytes: from,
    };
    let (batch, clock) = (
        Batch::new(&offer.draft.id, before, bytes),
        domain.clock.clone(),
    );
    let write = move |wallet: &mut _| batch.write(wallet, PATIENCE.after(clock.now()));
    domain.write(Lane::Patient, write).await
}
