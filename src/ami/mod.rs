//! Who can hear whom on an Asterisk PBX, by its manager interface (AMI).
//!
//! A [`Reader`] cuts bytes into messages, which draw a [`Picture`] of channels and bridges. [`Rooms`]
//! gives lasting names to its groups. An [`Observer`] does all of that for one connection, and asks
//! Asterisk what the events leave open.

mod contacts;
mod identity;
mod message;
mod observer;
mod picture;
mod reader;
mod requests;
mod rooms;
mod together;

pub use self::{
    identity::Endpoints,
    message::Message,
    observer::{Memory, Observer},
    picture::{MAX_CHANNELS, Picture},
    reader::{MAX_FIELDS, MAX_LINE_BYTES, Reader},
    requests::{Action, Answer, Requests},
    rooms::{GRACE, Member, Room, Rooms, Who},
    together::{Group, Person, groups},
};

/// Why a connection is of no more use.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("it has not answered for {0} s")]
    Silent(u64),
    #[error("it has more than {MAX_CHANNELS} channels, which is the most that scaca follows")]
    TooManyChannels,
    #[error(
        "it refuses to list its calls ({0}); in manager.conf give this user write = reporting, and run `manager reload`"
    )]
    Refused(String),
}
