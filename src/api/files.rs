//! What the pages need of the manager for a host's offers, for the files that she drops in, and for
//! a folder's listing.

use std::net::SocketAddr;

use bytes::Bytes;
use futures_util::{future::BoxFuture, stream::BoxStream};

use super::{decision::Access, portal::Refused, share::Recipient};
use crate::{
    model::{Address, EntityId},
    session::SessionId,
};

/// The largest file that a host may drop in, in bytes.
pub const MAX_FILE: u64 = 100_000_000;

/// `call` is a session's id, and `offer` an offer's. Asking twice does what asking once does.
pub trait Files: Send + Sync {
    /// Checks that a host may drop files into a call, before any of them is read.
    fn begin_drop(
        &self,
        host: EntityId,
        call: String,
        source: SocketAddr,
    ) -> BoxFuture<'_, Result<Dropping, Refused>>;

    /// Stores one file and offers it. If its content fails, nothing is kept.
    fn keep_file<'a>(
        &'a self,
        dropping: &'a Dropping,
        file: Arriving<'a>,
    ) -> BoxFuture<'a, Result<(), Refused>>;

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

    /// Whether an access would be permitted now. It is no decision, and leaves no record.
    fn would_permit(&self, access: Access) -> BoxFuture<'_, bool>;
}

/// The moment at which a host drops one or more files, however long they then take to arrive.
#[derive(Debug, Clone)]
pub struct Dropping {
    pub(crate) id: String,
    pub(crate) user: Address,
    pub(crate) key: EntityId,
    pub(crate) session: SessionId,
    pub(crate) source: SocketAddr,
    pub(crate) audience: Vec<Recipient>,
}

/// A file on its way in, with the place that the gateway has found for it.
pub struct Arriving<'a> {
    /// As in a [`Draft`](super::share::Draft).
    pub id: String,
    pub host: Option<String>,
    /// As the browser gave it.
    pub name: String,
    /// The gateway ends it with a refusal once it is too long.
    pub content: BoxStream<'a, Result<Bytes, Refused>>,
}
