//! Builds the manager's parts, and hands each the few that it needs.

use std::sync::Arc;

use super::{
    authorizer::Authorizer,
    domain::Domain,
    error::Error,
    grants::Grants,
    intake::{Handed, Identifier, PublishedKeys, Rosters, SetUps, Sip},
    sessions::Sessions,
    sharing::Sharing,
    upkeep::Upkeep,
};
use crate::federation::agent::Sources;

/// The parts that a manager has with or without sockets. No part is given this.
pub struct Assembled {
    pub context_sources: Sources,
    pub sip: Sip,
    pub rosters: Rosters,
    pub sharing: Arc<Sharing>,
    pub upkeep: Upkeep,
}

pub fn assemble(domain: Domain, credentials: Option<Handed>) -> Result<Assembled, Error> {
    let (context_sources, domain) = (Sources::of(&domain.home)?, Arc::new(domain));
    let sessions = Arc::new(Sessions::new(&domain));
    let authorizer = Arc::new(Authorizer::new(&domain, &sessions, &context_sources)?);
    let published = PublishedKeys::new(&domain, &sessions);
    let identifier = Arc::new(Identifier::new(
        &domain,
        &authorizer,
        published,
        credentials,
    ));
    let setups = Arc::new(SetUps::new(&sessions));
    Ok(Assembled {
        context_sources,
        sip: Sip::new(&domain, &sessions, &setups, &identifier),
        rosters: Rosters {
            domain: domain.clone(),
            sessions: sessions.clone(),
            setups,
            identifier,
        },
        sharing: Arc::new(Sharing {
            domain: domain.clone(),
            sessions: sessions.clone(),
            authorizer: authorizer.clone(),
        }),
        upkeep: Upkeep {
            grants: Arc::new(Grants::new(&domain, &authorizer)),
            domain,
            sessions,
            authorizer,
        },
    })
}
