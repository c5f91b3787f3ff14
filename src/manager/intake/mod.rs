//! Turns what sources report into rooms and members, and identifies them. SIP's own notions, such
//! as dialogs, forks, seals, seats and Replaces, go no further than this part.

mod cards;
mod credentials;
mod dialogs;
mod events;
mod gathering;
mod identify;
mod meetings;
mod published;
mod roster;
mod setups;
mod sip;
mod turns;
mod upgrade;

pub use self::{
    cards::Cards, credentials::Handed, events::take_event, identify::Identifier,
    meetings::Meetings, published::PublishedKeys, roster::Rosters, setups::SetUps, sip::Sip,
    upgrade::upgrade,
};
