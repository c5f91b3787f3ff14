//! Users' browsers, for those who sign them in and out inside a write of their own.

use jiff::Timestamp;

use super::tickets::{Browser, Ticket};
use crate::{
    api::portal::Secret,
    model::{Address, EntityId},
    session::Opener,
    wallet::{Ending, Error, Snapshot, Transaction},
};

/// Gives the cookie to set, as [`Browser::sign_in`] does.
pub fn sign_in(
    wallet: &mut Transaction,
    (user, key): (&Address, EntityId),
    new: Secret,
    old: Option<&Secret>,
    now: Timestamp,
) -> Result<Secret, Error> {
    let (who, call) = (user.name().to_string(), None);
    Browser { key, who, call }.sign_in(wallet, new, old, now)
}

/// The key that a cookie was given for, unless it has been signed out or has run out.
pub fn key_of(
    wallet: &Snapshot,
    cookie: &Secret,
    now: Timestamp,
) -> Result<Option<EntityId>, Error> {
    Ok(Browser::find(wallet, cookie, now)?.map(|it| it.key))
}

/// Signs out every browser of a key, at the gateway and at each resource's own host.
pub fn end_all(wallet: &mut Transaction, key: EntityId) -> Result<(), Error> {
    Browser::end_all(wallet, key)
}

/// Ends the rooms that a user holds open in these ways. It needs no key: a manager signs the
/// revocations afterwards.
pub fn end_meetings(
    wallet: &mut Transaction,
    user: &Address,
    is_meant: fn(Opener) -> bool,
    now: Timestamp,
) -> Result<(), Error> {
    let mut held = wallet.live_sessions(now)?;
    held.retain(|it| it.opener().is_some_and(is_meant) && it.sharer(user).is_some());
    for room in held.iter().flat_map(|it| it.rooms()) {
        let ending = Ending {
            lease: room.key.lease.clone(),
            rooms: vec![room.key.id.clone()],
        };
        wallet.put(&hex::encode(rand::random::<[u8; 12]>()), &ending, Some(now))?;
    }
    Ok(())
}
