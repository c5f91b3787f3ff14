//! What has been decided about an access, and on what grounds. The requester is never shown them.

use super::{policies::Ruling, requester::ThroughCall};
use crate::{api::decision::Permit, prove::Proof};

pub enum Judgement {
    Permit(Box<Grounds>),
    Deny(String),
}

pub struct Grounds {
    pub proof: Proof,
    pub permit: Permit,
}

/// A judgement, with what the audit log and an explanation say of it.
pub struct Finding {
    pub judgement: Judgement,
    /// The requester's verified address or else her name, once there is a proof.
    pub who: Option<String>,
    /// Set if the proof runs through a call, whatever the policies say.
    pub call: Option<ThroughCall>,
    pub ruling: Ruling,
}

impl Finding {
    pub fn denial(why: impl Into<String>) -> Self {
        Self {
            judgement: Judgement::Deny(why.into()),
            who: None,
            call: None,
            ruling: Ruling::default(),
        }
    }

    /// The policies' last word on one who has a proof.
    pub fn ruled(
        mut ruling: Ruling,
        proof: Proof,
        mut permit: Permit,
        call: Option<ThroughCall>,
    ) -> Self {
        let who = permit.who().to_owned();
        permit.headers = std::mem::take(&mut ruling.duties.headers);
        Self {
            judgement: match ruling.objection.take() {
                Some(why) => Judgement::Deny(why),
                None => Judgement::Permit(Box::new(Grounds { proof, permit })),
            },
            who: Some(who),
            call,
            ruling,
        }
    }

    pub fn is_permit(&self) -> bool {
        matches!(self.judgement, Judgement::Permit(_))
    }

    pub fn reason(&self) -> String {
        match (&self.judgement, &self.ruling.origin) {
            (Judgement::Deny(why), _) => why.clone(),
            (Judgement::Permit(it), None) => {
                format!("{} is proven, and no policy applies", it.permit.role)
            }
            (Judgement::Permit(it), Some(origin)) => {
                format!("{} is proven, and {origin} permits", it.permit.role)
            }
        }
    }
}
