//! Signs browsers in by one-time links and visitors by spoken codes, and says what each is to be shown.

mod admissions;
mod codes;
mod guests;
mod pace;
mod tickets;

use std::sync::Arc;

use jiff::Timestamp;

use self::tickets::{AtHost, Browser, Carried, Invited, Link, Ticket, View};
pub use self::{admissions::admit, codes::Codes};
use super::{
    domain::{Basis, Domain, Topic},
    error::{Kind, Refusal},
    services::Services,
    sessions::{Ledger, Sessions, Status},
    sharing::{Actor, Sharing},
};
use crate::{
    api::{
        portal::{Destination, ENTER, Handover, Overview, Presented, Secret, Visit, Welcome},
        sessions::{Invitation, Invite},
        signature::Signer,
    },
    format::Names,
    model::{Address, EntityId},
    session::{Session, SessionId},
    wallet::{Lane, audit::Event},
};

pub struct SignIn {
    pub domain: Arc<Domain>,
    pub sessions: Arc<Sessions>,
    pub sharing: Arc<Sharing>,
    pub services: Arc<Services>,
}

impl SignIn {
    /// Spends the nonce of a key that is known here, and says whether it is.
    pub async fn admit(&self, Signer { key, nonce }: Signer) -> Result<bool, Refusal> {
        let known = self.knows(key).await?;
        if known {
            self.domain.spend_nonce(key, nonce).await?;
        }
        Ok(known)
    }

    pub async fn link(&self, signer: Signer, to: Destination) -> Result<Secret, Refusal> {
        let key = signer.key;
        if !self.admit(signer).await? {
            let why = format!("{} shares nothing with this key", self.domain.name);
            return Err(Refusal::forbidden(why));
        }
        let (who, call) = (self.name_of(key)?, None);
        let browser = Browser { key, who, call };
        Ok(self.issue(Link { browser, to }).await?.0)
    }

    pub fn preview(&self, link: &Secret) -> Result<Welcome, Refusal> {
        let (who, invited_by) = match (self.find::<Link>(link)?, self.find::<Invited>(link)?) {
            (Some(link), _) => (link.browser.who, None),
            (_, Some(it)) if self.stands(&it)? => (it.guest.to_string(), Some(it.host)),
            _ => return Err(spent()),
        };
        Ok(Welcome {
            domain: self.domain.name.clone(),
            who,
            invited_by,
        })
    }

    /// `old` is the cookie that the browser has.
    pub async fn confirm(
        &self,
        link: Secret,
        old: Option<Secret>,
    ) -> Result<(Secret, Destination), Refusal> {
        // Reading first keeps a guess away from the write lock.
        self.preview(&link)?;
        let spend = move |it: &mut Ledger<'_>| spend(it, &link, old);
        self.sessions.write(Lane::Normal, spend).await
    }

    pub async fn carry(&self, cookie: Secret, to: Handover) -> Result<Secret, Refusal> {
        let signed_out = || Refusal::unauthenticated("this browser is not signed in");
        self.find::<Browser>(&cookie)?.ok_or_else(signed_out)?;
        let browser = Browser::place(&cookie);
        Ok(self.issue(Carried { browser, to }).await?.0)
    }

    pub async fn arrive(
        &self,
        link: Secret,
        host: String,
        state: String,
    ) -> Result<(Secret, String), Refusal> {
        let fits = |it: &Carried| it.to.host == host && it.to.state == state;
        self.find(&link)?.filter(fits).ok_or_else(spent)?;
        let now = self.domain.clock.now();
        let exchange = self.domain.write(Lane::Normal, move |wallet| {
            let Carried { browser, to } = Carried::take(wallet, &link, now)?.ok_or_else(spent)?;
            Ok((AtHost { browser, host }.issue(wallet, now)?.0, to.path))
        });
        exchange.await
    }

    pub fn browser(&self, cookie: &Presented, basis: &Basis) -> Result<Option<EntityId>, Refusal> {
        basis.on(Topic::Records(Browser::KIND));
        let now = self.domain.clock.now();
        let found = self.domain.wallet.read(|wallet| {
            let place = match &cookie.host {
                None => Browser::place(&cookie.secret),
                Some(host) => match AtHost::find(wallet, &cookie.secret, now)? {
                    Some(it) if it.host == *host => it.browser,
                    _ => return Ok(None),
                },
            };
            Browser::at(wallet, &place, now)
        })?;
        basis.until(found.as_ref().map(|it| it.1));
        Ok(found.map(|it| it.0.key))
    }

    /// A guest is nothing but her cookie, so she leaves the call with it.
    pub async fn sign_out(&self, cookie: Secret) -> Result<(), Refusal> {
        let end =
            move |ledger: &mut Ledger<'_>| match Browser::take(ledger.wallet, &cookie, ledger.now)?
            {
                Some(Browser {
                    key,
                    call: Some(id),
                    ..
                }) => codes::depart(ledger, &id, |it| it.visitor(key)),
                _ => Ok(()),
            };
        self.sessions.write(Lane::Urgent, end).await
    }

    pub async fn overview(
        &self,
        cookie: &Secret,
        basis: &Basis,
    ) -> Result<Option<Overview>, Refusal> {
        basis.on(Topic::Records(Browser::KIND));
        let Some(Browser { key, who, call }) = self.find(cookie)? else {
            return Ok(None);
        };
        let calls = self.calls_of(key, call.as_ref(), basis)?;
        let hosted = match self.domain.address_of(key)? {
            Some(user) => Some(self.sharing.list(&Actor::User(user), basis).await?),
            None => None,
        };
        let is_hosted = |id: &SessionId| hosted.iter().flatten().any(|it| it.id == id.as_str());
        let is_visit =
            |it: &Session| hosted.is_none() || it.visitor(key).is_some() && !is_hosted(&it.id);
        let visits = calls.iter().filter(|it| is_visit(&it.0));
        Ok(Some(Overview {
            domain: self.domain.name.clone(),
            gateway: self.services.guarded.url(),
            key,
            who,
            visits: visits.filter_map(|it| visit(it, key)).collect(),
            hosted,
            services: self.services.open_to(key, basis).await?,
        }))
    }

    pub async fn invite(&self, actor: &Actor, invite: Invite) -> Result<Invitation, Refusal> {
        let (invited, call_id) = guests::invite(&self.sharing, actor, invite).await?;
        let (host, guest) = (invited.host.clone(), invited.guest.clone());
        let write = self.sessions.write(Lane::Normal, move |ledger| {
            let mut event = Event::new(ledger.now, "invite", &invited.host, &invited.key.name);
            event.call = Some(call_id);
            ledger.wallet.audit(&event)?;
            Ok(invited.issue(ledger.wallet, ledger.now)?.0)
        });
        Ok(Invitation {
            link: format!("{}{ENTER}{}", self.services.guarded.url(), write.await?),
            host,
            guest,
        })
    }

    /// A new SLP scope that names a key's view of the directory, and when it runs out.
    pub async fn scope(&self, key: EntityId) -> Result<(Secret, Timestamp), Refusal> {
        self.issue(View { key }).await
    }

    pub async fn scope_holder(&self, scope: &Secret) -> Result<Option<EntityId>, Refusal> {
        Ok(match self.find(scope)? {
            Some(View { key }) if self.knows(key).await? => Some(key),
            _ => None,
        })
    }

    pub fn host(&self, key: EntityId) -> Result<Address, Refusal> {
        let user = self.domain.address_of(key)?;
        user.ok_or_else(|| Refusal::forbidden("only a host can change what a call shares"))
    }

    /// The user, if it is one of the domain's, whom a cookie stands for.
    pub fn user_of(&self, cookie: &Secret) -> Result<Option<Address>, Refusal> {
        let browser = self.find::<Browser>(cookie)?;
        browser.map_or(Ok(None), |it| self.domain.address_of(it.key))
    }

    /// Anyone can make a key, so nothing is stored or held open for one that is not known.
    async fn knows(&self, key: EntityId) -> Result<bool, Refusal> {
        Ok(self.domain.address_of(key)?.is_some()
            || !self.calls_of(key, None, Basis::NONE)?.is_empty()
            || !self.services.open_to(key, Basis::NONE).await?.is_empty())
    }

    fn calls_of(
        &self,
        key: EntityId,
        also: Option<&SessionId>,
        basis: &Basis,
    ) -> Result<Vec<(Arc<Session>, Status)>, Refusal> {
        (self.domain).view(|view| self.sessions.of_key(view, key, also, basis))?
    }

    async fn issue(
        &self,
        ticket: impl Ticket + Send + 'static,
    ) -> Result<(Secret, Timestamp), Refusal> {
        let now = self.domain.clock.now();
        (self
            .domain
            .write(Lane::Normal, move |it| Ok(ticket.issue(it, now)?)))
        .await
    }

    fn find<T: Ticket>(&self, secret: &Secret) -> Result<Option<T>, Refusal> {
        let now = self.domain.clock.now();
        Ok(self.domain.wallet.read(|it| T::find(it, secret, now))?)
    }

    fn stands(&self, invited: &Invited) -> Result<bool, Refusal> {
        self.domain.view(|view| {
            view.calls().session(&invited.session).is_some_and(|it| {
                let status = self.sessions.liveness.status(view, it, Basis::NONE);
                status != Status::Ended && guests::is_open(invited, it)
            })
        })
    }

    fn name_of(&self, key: EntityId) -> Result<String, Refusal> {
        let calls = self.calls_of(key, None, Basis::NONE)?;
        let on_call = calls.iter().find_map(|it| it.0.participant(key));
        let address = self.domain.address_of(key)?;
        let address = address.as_ref().or(on_call.map(|it| &it.address));
        let pinned = self.domain.view(|view| view.names().name(key))?;
        let name = address.map(Address::name).or(pinned);
        Ok(name.map_or_else(|| format!("#{}", key.fingerprint()), |it| it.to_string()))
    }
}

fn spend(
    ledger: &mut Ledger<'_>,
    link: &Secret,
    old: Option<Secret>,
) -> Result<(Secret, Destination), Refusal> {
    let now = ledger.now;
    let (browser, to) = match Link::take(ledger.wallet, link, now)? {
        Some(Link { browser, to }) => (browser, to),
        None => {
            let invited = Invited::take(ledger.wallet, link, now)?.ok_or_else(spent)?;
            let browser = guests::seat(ledger, invited)?.ok_or_else(spent)?;
            (browser, Destination::default())
        }
    };
    let mut event = Event::new(now, "sign-in", &browser.who, "a browser");
    event.detail = serde_json::json!({ "key": browser.key });
    ledger.wallet.audit(&event)?;
    // The cookies of other hosts hang on the old one: they go on for the same key, and else end.
    if let Some(old) = old
        && Browser::take(ledger.wallet, &old, now)?.is_some_and(|it| it.key == browser.key)
    {
        browser.keep(ledger.wallet, &old, now)?;
        return Ok((old, to));
    }
    Ok((browser.issue(ledger.wallet, now)?.0, to))
}

fn spent() -> Refusal {
    let why = "this link has been used, has run out, or was never made; ask for a new one";
    Refusal::new(Kind::Spent, why)
}

/// A visitor sees her hosts, and those with whom they share the call.
fn visit((session, status): &(Arc<Session>, Status), key: EntityId) -> Option<Visit> {
    let own = &session.participant(key)?.address;
    let mut others = Vec::new();
    for host in session.sharers() {
        let present = session.others(&host.address);
        if present.iter().any(|it| it.address == *own) {
            others.push(host.address.clone());
            others.extend(present.iter().map(|it| it.address.clone()));
        }
    }
    others.retain(|it| it != own);
    others.sort();
    others.dedup();
    Some(Visit {
        started: session.started,
        suspended: !status.is_live(),
        others,
    })
}
