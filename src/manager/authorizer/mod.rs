//! The authorizer: who holds which role now, and whether an access is permitted.
//!
//! Every part of the manager asks through [`Authorizer::ask`], which lends it a [`Judge`]. An action
//! on a resource needs the judge's proof of its role, and no policy against it.

mod admitted;
mod attributes;
mod batch;
mod cause;
mod cut;
mod entry;
mod finding;
mod judge;
mod obligations;
mod offered;
mod policies;
mod record;
mod references;
mod requester;
pub mod subjects;

use std::{cell::RefCell, sync::Arc, time::Duration};

use self::{
    admitted::Admission,
    attributes::Case,
    judge::{Asking, Means},
    policies::InForce,
    requester::ThroughCall,
    subjects::Deed,
};
pub use self::{
    admitted::Calls,
    cut::Cut,
    finding::{Finding, Judgement},
    judge::{Holding, Judge},
    obligations::HEADER,
    offered::recipient_of,
    policies::InForce as PoliciesInForce,
    record::{NO_RESOURCE, Recorder},
    references::hosts_of,
};
use super::{
    domain::{Basis, Domain, Topic},
    error::{Error, Refusal},
    sessions::Sessions,
};
use crate::{
    api::{
        decision::{Access, Cause, Decision, Permit},
        share::Offer,
    },
    context::Ontology,
    federation::{Federation, Link, Own, Subscriptions, agent::Sources},
    format::notation,
    model::{Address, EntityId, Role},
    prove::Decider,
};

/// Each round asks other wallets, and each inquiry bounds its own.
const MAX_ROUNDS: usize = 256;
/// A permit that has waited longer than this for its audit record is judged once more.
const LONGEST_WAIT: Duration = Duration::from_millis(100);

pub struct Authorizer {
    pub recorder: Recorder,
    domain: Arc<Domain>,
    sessions: Arc<Sessions>,
    means: Means,
    policies: InForce,
}

impl Authorizer {
    pub fn new(
        domain: &Arc<Domain>,
        sessions: &Arc<Sessions>,
        context_sources: &Sources,
    ) -> Result<Self, Error> {
        let (config, clock) = (domain.home.config()?, domain.clock.clone());
        let own = Own::Domain(domain.root.clone(), domain.addresses.clone());
        let federation = Federation::new(own, context_sources.clone(), move || clock.now());
        let (peers, key) = (domain.peers.clone(), domain.key.clone());
        let link = Link::new(Arc::new(federation), peers, key, domain.wallet.clone());
        let topics = domain.topics.clone();
        Ok(Self {
            means: Means {
                ontology: domain.home.ontology()?,
                decider: Decider::default(),
                subscriptions: Subscriptions::calling(link.clone(), move || {
                    topics.touch(Topic::Remote)
                }),
                any_is_pulled: context_sources.any_is_pulled(),
                link,
            },
            recorder: Recorder::new(domain, sessions, &config)?,
            policies: InForce::new(&config)?,
            domain: domain.clone(),
            sessions: sessions.clone(),
        })
    }

    pub fn ontology(&self) -> &Ontology {
        &self.means.ontology
    }

    pub fn link(&self) -> &Link {
        &self.means.link
    }

    /// Runs `question` on a view of the wallet. If the judge had to ask other wallets or sources,
    /// it is run again with their answers, so it must change nothing.
    pub async fn ask<T>(
        &self,
        calls: Calls,
        basis: &Basis,
        question: impl Fn(&Judge<'_, '_>) -> Result<T, Refusal>,
    ) -> Result<T, Refusal> {
        let mut asking = RefCell::new(Asking::default());
        for _ in 0..MAX_ROUNDS {
            let answer = self.domain.view(|view| {
                let admission = Admission {
                    domain: &self.domain,
                    liveness: &self.sessions.liveness,
                    view,
                    basis,
                    calls,
                };
                let answer = question(&Judge::new(admission, &self.means, &asking))?;
                Ok::<_, Refusal>(asking.borrow().needs.is_empty().then_some(answer))
            });
            if let Some(answer) = answer?? {
                return Ok(answer);
            }
            let Asking { needs, time, .. } = asking.get_mut();
            // Boxed, so that a wallet that stands alone does not pay for the future's size.
            Box::pin(
                self.means
                    .link
                    .fetch(std::mem::take(needs), std::mem::take(time)),
            )
            .await;
        }
        Err(Refusal::unavailable(
            "other wallets' answers did not settle",
        ))
    }

    /// Decides, and changes nothing.
    pub async fn examine(&self, access: &Access, basis: &Basis) -> Result<Finding, Refusal> {
        let finding = self.ask(Calls::Live, basis, |judge| self.weigh(judge, access));
        finding.await
    }

    /// Judges an access that had this permit: its permit now, or why it has none.
    pub async fn review(
        &self,
        access: &Access,
        had: &Permit,
        basis: &Basis,
    ) -> Result<Result<Permit, Cause>, Refusal> {
        let review = |judge: &Judge<'_, '_>| {
            let finding = self.weigh(judge, access)?;
            let otherwise = match finding.judgement {
                Judgement::Permit(grounds) => return Ok(Ok(grounds.permit)),
                _ if let Some(user) = offered::sharer_of(judge, &access.resource) => {
                    return offered::cause(judge, &self.policies, &user, (access, had), &finding)
                        .map(Err);
                }
                _ if !self.still_leads(access) => return Ok(Err(Cause::Removed)),
                _ if finding.who.is_some() => Cause::Policy,
                _ => Cause::Ended,
            };
            let cause = cause::of_proof(judge, access.subject, had);
            Ok(Err(cause.unwrap_or(otherwise)))
        };
        self.ask(Calls::Live, basis, review).await
    }

    /// The first key that is permitted, or else the denial that got furthest. Nothing without a key.
    pub async fn examine_keys(
        &self,
        keys: &[EntityId],
        deed: Deed<'_>,
    ) -> Result<Option<(Access, Finding)>, Refusal> {
        let mut denied: Option<(Access, Finding)> = None;
        for key in keys {
            let access = deed.by(*key);
            let finding = self.examine(&access, Basis::NONE).await?;
            if finding.is_permit() {
                return Ok(Some((access, finding)));
            }
            if (denied.as_ref()).is_none_or(|it| it.1.who.is_none() && finding.who.is_some()) {
                denied = Some((access, finding));
            }
        }
        Ok(denied)
    }

    /// Decides, spends the nonce and writes the audit record.
    pub async fn decide(&self, access: &Access) -> Result<Decision, Refusal> {
        let finding = self.examine(access, Basis::NONE).await;
        let finding = finding.inspect_err(|_| self.recorder.count(None))?;
        self.enact(access, finding).await
    }

    /// A permit that cannot be recorded is not given, nor one that has lapsed while it was.
    pub async fn enact(&self, access: &Access, finding: Finding) -> Result<Decision, Refusal> {
        let began = std::time::Instant::now();
        let decision = async {
            let decision = self.recorder.write_down(access, finding).await?;
            if matches!(decision, Decision::Permit(_)) && began.elapsed() > LONGEST_WAIT {
                let again = self.examine(access, Basis::NONE).await?;
                if !again.is_permit() {
                    let spent = Access {
                        nonce: None,
                        ..access.clone()
                    };
                    return self.recorder.write_down(&spent, again).await;
                }
            }
            Ok(decision)
        };
        let decision = decision.await;
        self.recorder.count(decision.as_ref().ok());
        decision
    }

    /// Asks the `createRole` policy for a local user (thesis 5.5.2.1), and gives the reason if it refuses.
    pub async fn role_refusal(
        &self,
        user: &Address,
        keys: &[EntityId],
    ) -> Result<Option<String>, Refusal> {
        let case = Case::CreateRole { user, keys };
        // A role that is lent for one call must not earn its holder the right to share.
        let ruling = self.ask(Calls::None, Basis::NONE, |judge| {
            self.policies.ask(judge, &case)
        });
        Ok(self.recorder.refuse_role(user, &ruling.await?))
    }

    /// The role that an action needs.
    pub fn role_for(
        &self,
        judge: &Judge<'_, '_>,
        resource: &str,
        action: &str,
    ) -> Result<Option<(Role, String)>, Refusal> {
        judge.basis.on(Topic::Resources);
        let resource = self.domain.resources.get(resource);
        let Some(written) = resource.as_ref().and_then(|it| it.roles.get(action)) else {
            return Ok(None);
        };
        let role = notation::parse_role(written, judge.view.names());
        Ok(Some((role.map_err(Refusal::unavailable)?, written.clone())))
    }

    /// The gateway and the manager take up an edit one after the other, and the role of the new
    /// resource must not open the old one.
    fn still_leads(&self, access: &Access) -> bool {
        let now = self.domain.resources.get(&access.resource);
        now.is_some_and(|now| (access.via.as_ref()).is_none_or(|it| it.resource.leads_as(&now)))
    }

    /// The finding on an access, for a question that is about more than one.
    pub fn weigh(&self, judge: &Judge<'_, '_>, access: &Access) -> Result<Finding, Refusal> {
        if offered::sharer_of(judge, &access.resource).is_some() {
            return offered::weigh_named(judge, &self.policies, access);
        }
        let Some((role, written)) = self.role_for(judge, &access.resource, &access.action)? else {
            return Ok(Finding::denial("no role allows this action"));
        };
        if !self.still_leads(access) {
            return Ok(Finding::denial("the resource has just been changed"));
        }
        let proof = match judge.holds(access.subject, &role.clone().into())? {
            Holding::Held(proof) => proof,
            Holding::Revoked(by) => {
                return Ok(Finding::denial(format!("{by} has revoked this key")));
            }
            Holding::NotHeld | Holding::Unsettled => {
                return Ok(Finding::denial(format!("not proven: {written}")));
            }
        };
        let call = ThroughCall::of(judge, &proof, access.subject);
        let permit = requester::permit(judge, access.subject, &role, &proof, call.as_ref());
        let case = Case::Access {
            access,
            permit: &permit,
            call: call.as_ref(),
        };
        let ruling = self.policies.ask(judge, &case)?;
        Ok(Finding::ruled(ruling, proof, permit, call))
    }

    /// Whether this key is a user's who may make offers. It decides nothing, and writes no record.
    pub async fn may_offer(&self, key: EntityId, basis: &Basis) -> Result<bool, Refusal> {
        let may = |judge: &Judge<'_, '_>| offered::may_offer(judge, &self.policies, key);
        self.ask(Calls::Live, basis, may).await
    }

    /// The finding on an offer that is not stored yet.
    pub fn weigh_offer(
        &self,
        judge: &Judge<'_, '_>,
        offer: &Offer,
        access: &Access,
    ) -> Result<Finding, Refusal> {
        offered::weigh(judge, &self.policies, offer, access)
    }
}
