//! Who sent a request: the key that signed it, or the one that its cookie stands for.

use http::header::ORIGIN;
use jiff::Timestamp;

use super::{cookie::Initiator, origin::Origin, refusal::Refusal};
use crate::{
    api::{
        decision::Nonce,
        portal::{Portal, Presented},
        signature::{BodyCheck, Message, SIGNATURE_INPUT},
    },
    model::EntityId,
};

pub(super) struct Requester {
    pub key: EntityId,
    /// Present when the proof is good for one request.
    pub nonce: Option<Nonce>,
    /// Present when the proof is good for one body.
    pub body: Option<BodyCheck>,
    /// Present when the proof is good until the browser is signed out.
    pub cookie: Option<Presented>,
}

impl Requester {
    /// Any page can open a WebSocket to any site and read from it, so the `Origin` of an upgrade
    /// must be this one, and with a cookie it must be there.
    pub fn identify(
        origin: &Origin,
        portal: Option<&dyn Portal>,
        message: Message<'_>,
        is_upgrade: bool,
    ) -> Result<Self, Refusal> {
        let initiator = || Initiator::of(message, &origin.verifier);
        let has_origin = message.headers.contains_key(ORIGIN);
        if is_upgrade && has_origin && initiator() != Initiator::Own {
            return Err(Refusal::OtherSite);
        }
        if !message.headers.contains_key(SIGNATURE_INPUT)
            && let (Some(portal), Some(secret)) = (portal, origin.cookie.read(message.headers))
        {
            if (is_upgrade && !has_origin) || !initiator().may_use_cookie(message) {
                return Err(Refusal::OtherSite);
            }
            let host = origin.host.clone();
            let cookie = Presented { secret, host };
            let key = portal.browser(&cookie).map_err(|_| Refusal::Unavailable)?;
            return Ok(Self {
                key: key.ok_or(Refusal::SignedOut)?,
                nonce: None,
                body: None,
                cookie: Some(cookie),
            });
        }
        let (signer, body) = origin.verifier.verify_head(message, Timestamp::now())?;
        Ok(Self {
            key: signer.key,
            nonce: Some(signer.nonce),
            body: Some(body),
            cookie: None,
        })
    }
}
