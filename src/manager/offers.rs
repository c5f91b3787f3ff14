//! A user makes an offer from her own machine to those on her call, and it is withdrawn.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use jiff::Timestamp;

use super::{
    authorizer::{Authorizer, Calls, Judge, Judgement},
    domain::{Basis, Domain, Offers, files},
    error::{Kind, Refusal},
    services::Services,
    sharing::{self, Part, Sharing},
};
use crate::{
    api::{
        decision::{Access, Decision, Permit, Via},
        sessions::{Action, Change},
        share::{self, Draft, MAX_NAME, Made, Offer, Proposal, Recipient},
        signature::Signer,
    },
    model::{Address, EntityId},
    session::Session,
    wallet::{Lane, Transaction},
};

pub const MAX_PER_USER: usize = 16;
pub const MAX_OFFERS: usize = 1000;
/// In bytes, as most file systems have it.
pub const MAX_FILE_NAME: usize = 255;

pub struct Offering {
    pub domain: Arc<Domain>,
    pub authorizer: Arc<Authorizer>,
    pub sharing: Arc<Sharing>,
    pub services: Arc<Services>,
}

impl Offering {
    pub async fn make(&self, signer: Signer, draft: Draft) -> Result<Made, Refusal> {
        let (domain, key) = (&self.domain, signer.key);
        let user = domain.address_of(key)?.ok_or_else(|| {
            Refusal::forbidden(format!("only a user of {} can share here", domain.name))
        })?;
        domain.spend_nonce(key, signer.nonce).await?;
        check(&draft.proposal)?;
        if domain.offers.role(Basis::NONE).is_none() {
            return Err(Refusal::forbidden(domain.no_sharing()));
        }
        let session = self.call_of(&user, &draft.proposal)?;
        let offer = domain.offers.hold(self.plan(draft, user, key, &session)?);
        let access = Access {
            via: Some(Via {
                grant: format!("{:032x}", rand::random::<u128>()),
                method: http::Method::GET,
                source: offer.draft.source,
                upgrade: Some(share::PROTOCOL),
                resource: Arc::new(offer.resource()),
            }),
            ..Offer::access(key, &offer.resource_name())
        };
        let permit = self.permit(&offer, &access).await?;
        let name = &offer.draft.proposal.name;
        if self.services.has(name)? || domain.resources.get(&access.resource).is_some() {
            return Err(taken(&offer));
        }
        let (stored, until, now) = (offer.clone(), session.deadline, domain.clock.now());
        let store = move |wallet: &mut Transaction| store(wallet, &stored, until, now);
        domain.write(Lane::Normal, store).await?;
        Ok(Made {
            offer,
            access,
            permit,
        })
    }

    pub async fn withdraw(&self, offer: Arc<Offer>) {
        let now = self.domain.clock.now();
        let remove = move |wallet: &mut Transaction| Ok(Offers::remove(wallet, &offer, now)?);
        // A failure has been logged, and the upkeep tries again.
        let _ = self.domain.write(Lane::Urgent, remove).await;
    }

    /// The start of a range of a dropped file.
    pub async fn read(&self, id: String, range: Range<u64>) -> Result<Bytes, Refusal> {
        let wallet = self.domain.wallet.clone();
        let read = move || wallet.read(|it| files::read(it, &id, range.start, range.end));
        let bytes = tokio::task::spawn_blocking(read).await;
        Ok(bytes.map_err(Refusal::unavailable)??.into())
    }

    fn call_of(&self, user: &Address, proposal: &Proposal) -> Result<Arc<Session>, Refusal> {
        let parts = (self.domain).view(|it| self.sharing.parts(it, Some(user), Basis::NONE))?;
        let meant = Change {
            with: proposal.with.clone(),
            call: proposal.call.clone(),
            action: Action::Share,
            user: None,
            role: None,
        };
        let Part { session, .. } = (sharing::choose(parts, &meant)?.pop())
            .ok_or_else(|| Refusal::conflict("there is no call in progress"))?;
        // The `createRole` policy has had its say on her for this call.
        sharing::signer_of(&session, user)?;
        Ok(session)
    }

    fn plan(
        &self,
        draft: Draft,
        user: Address,
        key: EntityId,
        session: &Session,
    ) -> Result<Offer, Refusal> {
        let with = draft.proposal.with.as_ref();
        let with = (with.map(|it| sharing::participant_named(session, &user, it))).transpose()?;
        let others = session.others(&user).into_iter();
        let meant = others.filter(|it| with.as_ref().is_none_or(|with| *with == it.address));
        let mut audience = Vec::from_iter(meant.filter_map(|it| Recipient::of(session, it)));
        audience.sort();
        audience.dedup();
        let nobody = match audience.is_empty() {
            true => "no key has been verified to share with; see `scaca session list`",
            false => {
                "everything was taken back on this call; give it again with `scaca session share`"
            }
        };
        audience.retain(|it| !session.withholds_all(&user, &it.address));
        let room = session.rooms_of(&user).next();
        let room =
            (room.filter(|_| !audience.is_empty())).ok_or_else(|| Refusal::conflict(nobody))?;
        Ok(Offer {
            session: session.id.clone(),
            call: room.call_id.clone(),
            manager: self.domain.instance(),
            made: Some(self.domain.clock.now()),
            kept: None,
            user: user.clone(),
            draft,
            key,
            audience,
        })
    }

    /// Decides on her right to make an offer, and records that.
    pub async fn permit(&self, offer: &Offer, access: &Access) -> Result<Permit, Refusal> {
        let authorizer = &self.authorizer;
        let weigh = |judge: &Judge<'_, '_>| authorizer.weigh_offer(judge, offer, access);
        let finding = authorizer.ask(Calls::Live, Basis::NONE, weigh).await?;
        let why = match (&finding.judgement, &finding.who) {
            (Judgement::Deny(why), None) => why.clone(),
            _ => format!(
                "a policy of {} does not permit this offer",
                self.domain.name
            ),
        };
        let decision = authorizer.recorder.write_down(access, finding).await;
        authorizer.recorder.count(decision.as_ref().ok());
        match decision? {
            Decision::Permit(permit) => Ok(permit),
            Decision::Deny | Decision::Replayed => Err(Refusal::forbidden(why)),
        }
    }
}

fn check(proposal: &Proposal) -> Result<(), Refusal> {
    let (name, file) = (proposal.name.as_str(), proposal.file.as_deref());
    let kinds = [
        file.is_some(),
        proposal.port.is_some(),
        proposal.upload.is_some(),
    ];
    let is_file_name = |it: &str| {
        (1..=MAX_FILE_NAME).contains(&it.len())
            && ![".", ".."].contains(&it)
            && !it.contains(|c: char| c == '/' || c == '\\' || c.is_control())
    };
    let why = if name.len() > MAX_NAME || name.contains('/') {
        format!(
            "an offer's name has at most {MAX_NAME} bytes and no slash; give another with --name"
        )
    } else if kinds.into_iter().filter(|it| *it).count() > 1 {
        "an offer has at most one of file, port and upload".to_owned()
    } else if !file.is_none_or(is_file_name) {
        "the file's name cannot stand in a URL; rename the file".to_owned()
    } else {
        return Ok(());
    };
    Err(Refusal::invalid(why))
}

fn store(
    wallet: &mut Transaction,
    offer: &Offer,
    until: Timestamp,
    now: Timestamp,
) -> Result<(), Refusal> {
    let others = Offers::all(wallet)?;
    if others.iter().any(|it| it.clashes_with(offer)) {
        return Err(taken(offer));
    }
    let hers = others.iter().filter(|it| it.user == offer.user);
    if hers.count() >= MAX_PER_USER || others.len() >= MAX_OFFERS {
        let why = format!(
            "a user may have {MAX_PER_USER} offers up, and a domain {MAX_OFFERS}; end one, or share a folder"
        );
        return Err(Refusal::new(Kind::Full, why));
    }
    Ok(Offers::add(wallet, offer, until, now)?)
}

fn taken(offer: &Offer) -> Refusal {
    let name = &offer.draft.proposal.name;
    Refusal::conflict(format!(
        "the name {name} is taken; give another with --name"
    ))
}
