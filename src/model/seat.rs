//! A conference host's signed word that a participant has joined or left.

use serde::{Deserialize, Serialize};

use super::{Address, Announcement, ConferenceId, Dialog, EntityId, PrivateKey, Signature, Writer};

/// Of two seats with one dialog, the one with the higher version holds.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seat {
    /// The To of the host's leg.
    pub address: Address,
    /// The host's leg to this participant.
    pub dialog: Dialog,
    pub version: u32,
    pub present: bool,
    /// What the participant announced in answering that leg.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub announcement: Option<Announcement>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signature: Option<Signature>,
}

impl Seat {
    /// Who has taken it, by her own word: the host may have dialled an alias, or been forwarded.
    pub fn occupant(&self) -> &Address {
        let named = self.announcement.as_ref().and_then(|it| it.user.as_ref());
        named.unwrap_or(&self.address)
    }

    pub fn sign(mut self, conference: &ConferenceId, host: &PrivateKey) -> Self {
        self.signature = Some(host.sign(&self.signed_bytes(conference)));
        self
    }

    pub fn is_signed_by(&self, host: EntityId, conference: &ConferenceId) -> bool {
        self.signature
            .is_some_and(|signature| host.signed(&self.signed_bytes(conference), &signature))
    }

    fn signed_bytes(&self, conference: &ConferenceId) -> Vec<u8> {
        Writer::new("scaca seat v1")
            .text(conference.as_str())
            .text(self.address.as_str())
            .text(self.dialog.call_id.as_str())
            .text(self.dialog.from_tag.as_str())
            .text(self.dialog.to_tag.as_str())
            .raw(&self.version.to_be_bytes())
            .flag(self.present)
            .optional(self.announcement.as_ref(), |out, it| {
                out.text(&it.to_string())
            })
            .finish()
    }
}
