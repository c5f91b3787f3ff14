//! A decision that is under way. It goes on if its requester leaves, so that a permit which reaches
//! the audit log gets its `answer` there too.

use std::sync::Arc;

use futures_util::future::BoxFuture;

use super::grant::Grants;
use crate::api::decision::{Access, Decision, Nonce, Unavailable};

struct Pending<'a> {
    grants: &'a Arc<Grants>,
    access: &'a Access,
    /// Nothing once it has been made.
    decision: Option<BoxFuture<'static, Result<Decision, Unavailable>>>,
}

pub(super) async fn decide(
    grants: &Arc<Grants>,
    access: &Access,
    nonce: Option<Nonce>,
) -> Result<Decision, Unavailable> {
    let once = Access {
        nonce,
        ..access.clone()
    };
    let decisions = grants.decisions.clone();
    let mut pending = Pending {
        decision: None,
        grants,
        access,
    };
    let decision = Box::pin(async move { decisions.decide(once).await });
    let made = pending.decision.insert(decision).await;
    pending.decision = None;
    made
}

impl Drop for Pending<'_> {
    fn drop(&mut self) {
        // A decision that has panicked must not be polled again.
        let Some(decision) = self.decision.take().filter(|_| !std::thread::panicking()) else {
            return;
        };
        let (grants, access) = (self.grants.clone(), self.access.clone());
        self.grants.spawn(async move {
            if let Ok(Decision::Permit(permit)) = decision.await {
                grants.record_unserved(&access, &permit, None);
            }
        });
    }
}
