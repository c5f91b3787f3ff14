//! The context agent, for sources, users and the administrator.

use std::sync::Arc;

use crate::{
    api::context::{Applied, Change, Listing},
    federation::agent::{Agent, Sources, Speaker},
    manager::{authorizer::Authorizer, domain::Domain, error::Refusal},
    wallet::Lane,
};

#[derive(Clone)]
pub struct Context {
    pub domain: Arc<Domain>,
    pub authorizer: Arc<Authorizer>,
    pub sources: Sources,
}

impl Context {
    pub fn list(&self, speaker: &Speaker) -> Result<Listing, Refusal> {
        Ok((self.domain.wallet).read(|it| self.agent(speaker).list(it, None))?)
    }

    pub async fn change(&self, speaker: Speaker, change: Change) -> Result<Applied, Refusal> {
        let own = self.clone();
        let apply = move |it: &mut _| Ok(own.agent(&speaker).apply(it, &change)?);
        self.domain.write(Lane::Normal, apply).await
    }

    fn agent<'a>(&'a self, speaker: &'a Speaker) -> Agent<'a> {
        Agent {
            domain: Some(&self.domain.root),
            ontology: self.authorizer.ontology(),
            sources: &self.sources,
            now: self.domain.clock.now(),
            speaker,
        }
    }
}
