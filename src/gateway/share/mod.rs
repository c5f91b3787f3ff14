//! What users offer from their own machines.
//!
//! A [`Sharer`] connects to her gateway (`accept`), which keeps that connection (`link`) and opens a
//! `stream` on it for each of its own to her file, folder or server (`local`). To the rest of the
//! gateway an offer is an upstream, on a site that has nothing else, and reached by a `way`.
//! A file that was dropped on a page is `kept` in the wallet, and served in the sharer's stead.

mod accept;
mod error;
mod kept;
mod link;
mod local;
pub(super) mod offers;
mod sharer;
mod stream;
mod upgrade;
mod way;

pub(super) use self::accept::router;
pub use self::{
    error::Error,
    local::Local,
    sharer::{News, Sharer},
};
