//! What the pages need of the manager for a host's offers, and for the files that she drops in.

use futures_util::future::BoxFuture;

use super::portal::Refused;
use crate::model::EntityId;

/// The largest file that a host may drop in, in bytes.
pub const MAX_FILE: u64 = 100_000_000;

/// `call` is a session's id, and `offer` an offer's. Asking twice does what asking once does.
pub trait Files: Send + Sync {
    /// Gives an offer to the participant at the address `with`, or takes it from her.
    fn switch_offer(
        &self,
        host: EntityId,
        call: String,
        offer: String,
        with: String,
        on: bool,
    ) -> BoxFuture<'_, Result<(), Refused>>;

    /// Ends an offer for everyone. A dropped file is deleted.
    fn withdraw_offer(
        &self,
        host: EntityId,
        call: String,
        offer: String,
    ) -> BoxFuture<'_, Result<(), Refused>>;
}
