//! Turns what sources report into rooms and members, and identifies them. SIP's own notions, such
//! as dialogs, forks, seals, seats and Replaces, go no further than this part.

mod credentials;
mod dialogs;
mod events;
mod identify;
mod roster;
mod setups;
mod sip;
mod upgrade;

pub use self::{
    credentials::Handed, events::take_event, identify::Identifier, roster::Rosters, setups::SetUps,
    sip::Sip, upgrade::upgrade,
};
