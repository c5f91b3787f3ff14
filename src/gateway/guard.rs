//! What every way into the gateway shares: the resources, the keys, and asking the decision point.

use std::sync::Arc;

use http::{HeaderMap, HeaderName, HeaderValue, Method};
use jiff::Timestamp;

use super::{
    attempt::Attempt, doors::Doors, grant::Grants, headers, keys::Keys, origin::Origin,
    path::NormalPath, pending, refusal::Refusal, route::Route, routes::Site, settings::Settings,
    share::offers::Offers,
};
use crate::{
    api::{
        decision::{Access, Decision, DecisionPoint, Nonce, Permit, Via},
        portal::Portal,
        signature,
    },
    model::EntityId,
    transport::Live,
};

pub(super) struct Guard {
    pub doors: Arc<Doors>,
    pub keys: Keys,
    pub portal: Option<Arc<dyn Portal>>,
    pub decisions: Arc<dyn DecisionPoint>,
    pub grants: Arc<Grants>,
    pub offers: Option<Arc<Offers>>,
    pub settings: Live<Settings>,
}

/// Who asks, and by which request.
pub(super) struct Asker<'a> {
    pub key: EntityId,
    pub method: &'a Method,
    pub upgrade: Option<&'static str>,
    pub attempt: &'a Attempt,
}

/// An access that the decision point has permitted. Nothing is served without one.
pub(super) struct Pass {
    pub access: Access,
    pub permit: Permit,
    /// The headers that the policies add to the response.
    pub obligations: HeaderMap,
}

impl Guard {
    /// The site of a request that has just come, with any edit of the resources taken up.
    pub fn site(&self, authority: &str) -> Site {
        self.decisions.refresh();
        self.doors.routes().site(authority)
    }

    pub fn origin(&self) -> &Origin {
        &self.doors.surroundings.gateway
    }

    pub async fn decide(
        &self,
        asker: &Asker<'_>,
        nonce: Option<Nonce>,
        (route, path, action): (&Route, &NormalPath, &str),
    ) -> Result<Pass, Refusal> {
        let access = Access {
            subject: asker.key,
            resource: route.name().to_owned(),
            path: Some(path.to_string()),
            action: action.to_owned(),
            nonce: None,
            via: Some(Via {
                grant: format!("{:032x}", asker.attempt.id),
                method: asker.method.clone(),
                source: asker.attempt.source,
                upgrade: asker.upgrade,
                resource: route.resource.clone(),
            }),
        };
        // A spent nonce is forgotten when it expires, so a replay must not be able to sit that out
        // by sending its body slowly.
        let expires = nonce.as_ref().map(|it| it.expires);
        let check_time = || match expires {
            Some(end) if end <= Timestamp::now() => Err(signature::Error::Expired),
            _ => Ok(()),
        };
        check_time()?;
        let decision = pending::decide(&self.grants, &access, nonce).await;
        let in_time = check_time().map_err(Refusal::from);
        match decision {
            Ok(Decision::Permit(permit)) => {
                let obligations = in_time.and_then(|()| headers::obligations(&permit));
                let unserved = |it: &Refusal| {
                    (self.grants).record_unserved(&access, &permit, Some(it.status().as_u16()))
                };
                Ok(Pass {
                    obligations: obligations.inspect_err(unserved)?,
                    access,
                    permit,
                })
            }
            _ if let Err(late) = in_time => Err(late),
            Ok(Decision::Deny) => {
                asker.attempt.is_denied_by_decision();
                Err(Refusal::Denied)
            }
            Ok(Decision::Replayed) => Err(Refusal::Replayed),
            Err(error) => {
                tracing::warn!("{error}");
                Err(Refusal::Unavailable)
            }
        }
    }

    /// The headers that tell an application who is asking.
    pub fn identity(
        &self,
        site: &Site,
        route: &Route,
        who: (EntityId, &Permit),
    ) -> impl Iterator<Item = (HeaderName, HeaderValue)> + use<> {
        let routes = self.doors.routes();
        let audience = [routes.origin_of(route, site), &route.prefix.encoded()].concat();
        let jwt = (self.keys).jwt(&self.origin().url, &audience, who, Timestamp::now());
        headers::identity(who, jwt)
    }
}
