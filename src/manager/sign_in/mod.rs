//! Signs browsers in by one-time links and visitors by spoken codes.

mod admissions;
pub mod browsers;
mod codes;
mod guests;
mod pace;
mod tickets;

use std::sync::Arc;

use jiff::Timestamp;

use self::tickets::{AtHost, Browser, Carried, Invited, Link, Spent, Ticket, View};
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
        portal::{Confirmation, Destination, ENTER, Handover, Presented, Secret, Seen, Welcome},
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

    /// `old` is the cookie that the browser has.
    pub fn preview(&self, link: &Secret, old: Option<&Secret>) -> Result<Welcome, Refusal> {
        let user = old.map(|it| self.user_of(it)).transpose()?.flatten();
        let (who, invited_by) = match (self.find::<Link>(link)?, self.find::<Invited>(link)?) {
            (Some(link), _) => (link.browser.who, None),
            (_, Some(it)) if self.stands(&it)? => (it.guest.to_string(), Some(it.host)),
            _ => return Err(spent()),
        };
        Ok(Welcome {
            domain: self.domain.name.clone(),
            signs_out: user.filter(|it| invited_by.is_some() || it.as_str() != who),
            who,
            invited_by,
        })
    }

    pub async fn confirm(&self, press: Confirmation) -> Result<(Secret, Destination), Refusal> {
        let cookie = match &press.page {
            Some(page) => page.under(press.link.to_string().as_bytes(), "scaca cookie v1"),
            None => Secret::new(b""),
        };
        // Reading first keeps a guess away from the write lock.
        match self.preview(&press.link, press.old.as_ref()) {
            Ok(it) if it.is_own_invitation() => {
                return Err(Refusal::conflict(
                    "this link is for your guest, and not for you",
                ));
            }
            Err(refusal) if self.find::<Spent>(&cookie)?.is_none() => return Err(refusal),
            _ => {}
        }
        let spend = move |it: &mut Ledger<'_>| spend(it, &press, cookie);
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
        Ok(self.signed_in(cookie, basis)?.map(|it| it.key))
    }

    fn signed_in(&self, cookie: &Presented, basis: &Basis) -> Result<Option<Browser>, Refusal> {
        basis.on(Topic::Records(Browser::KIND));
        let now = self.domain.clock.now();
        let place = match &cookie.host {
            None => Browser::place(&cookie.secret),
            Some(host) => {
                match AtHost::recall(&self.domain, &AtHost::place(&cookie.secret), now)? {
                    Some((it, _)) if it.host == *host => it.browser,
                    _ => return Ok(None),
                }
            }
        };
        let found = Browser::recall(&self.domain, &place, now)?;
        basis.until(found.as_ref().map(|it| it.1));
        let is_void = self.is_revoked(found.as_ref().map(|it| it.0.key))?;
        Ok(found.map(|it| it.0).filter(|_| !is_void))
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

    /// The key that a cookie stands for, how the pages name its holder, and a guest's one call.
    pub fn reader(
        &self,
        cookie: &Secret,
        basis: &Basis,
    ) -> Result<Option<(EntityId, String, Option<SessionId>)>, Refusal> {
        let (secret, host) = (cookie.clone(), None);
        let browser = self.signed_in(&Presented { secret, host }, basis)?;
        Ok(browser.map(|it| (it.key, it.who, it.call)))
    }

    pub async fn invite(
        &self,
        actor: &Actor,
        invite: Invite,
        seen: Option<Seen>,
    ) -> Result<Invitation, Refusal> {
        let (secret, host, guest) = guests::invite(&self.sharing, actor, invite, seen).await?;
        let link = self.url_of(&secret);
        Ok(Invitation { link, host, guest })
    }

    /// The link that a host has made for a participant, while it can be used.
    pub fn invitation(
        &self,
        session: &Session,
        (host, guest): (&Address, &Address),
        basis: &Basis,
    ) -> Result<Option<String>, Refusal> {
        basis.on(Topic::Records(Invited::KIND));
        let (domain, now) = (&self.domain, self.domain.clock.now());
        let find = |wallet: &_| guests::standing(wallet, &domain.key, (&session.id, guest), now);
        let hers = (domain.wallet.read(find)?)
            .filter(|it| it.0.host == *host && guests::is_open(&it.0, session));
        Ok(hers.map(|it| self.url_of(&it.1)))
    }

    fn url_of(&self, link: &Secret) -> String {
        format!("{}{ENTER}{link}", self.services.guarded.url())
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
            || self.address_on_call(key)?.is_some()
            || !self.services.open_to(key, Basis::NONE).await?.is_empty())
    }

    /// Her address in a call on which one of the domain's users hosts her.
    fn address_on_call(&self, key: EntityId) -> Result<Option<Address>, Refusal> {
        let calls = (self.domain).view(|view| self.sessions.of_key(view, key, Basis::NONE))?;
        Ok(calls.iter().find_map(|(session, _)| {
            let her = session.participant(key)?;
            let mut users = session.sharers().iter();
            (users.any(|it| session.hosts(&it.address, her))).then(|| her.address.clone())
        }))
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
        let found = self.domain.wallet.read(|it| T::find(it, secret, now))?;
        let is_void = self.is_revoked(found.as_ref().and_then(T::acts_as))?;
        Ok(found.filter(|_| !is_void))
    }

    /// A key that the domain has revoked is signed in nowhere. Every basis listens for that.
    fn is_revoked(&self, key: Option<EntityId>) -> Result<bool, Refusal> {
        let (domain, root) = (&self.domain, self.domain.root.id);
        key.map_or(Ok(false), |key| {
            domain.view(|it| it.has_revoked_key(root, key))
        })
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
        let address = (self.domain.address_of(key)?).or(self.address_on_call(key)?);
        let pinned = self.domain.view(|view| view.names().name(key))?;
        let name = address.as_ref().map(Address::name).or(pinned);
        Ok(name.map_or_else(|| format!("#{}", key.fingerprint()), |it| it.to_string()))
    }
}

/// `cookie` has the random part of the cookie that the browser is to get.
fn spend(
    ledger: &mut Ledger<'_>,
    Confirmation { link, old, .. }: &Confirmation,
    cookie: Secret,
) -> Result<(Secret, Destination), Refusal> {
    let now = ledger.now;
    if let Some(Spent { key, to }) = Spent::find(ledger.wallet, &cookie, now)? {
        for given in [cookie.owned_by(key.as_bytes())]
            .into_iter()
            .chain(old.clone())
        {
            if Browser::find(ledger.wallet, &given, now)?.is_some_and(|it| it.key == key) {
                return Ok((given, to));
            }
        }
        return Err(spent());
    }
    let (browser, to) = match Link::take(ledger.wallet, link, now)? {
        Some(Link { browser, to }) => (browser, to),
        None => {
            let invited = Invited::take(ledger.wallet, link, now)?.ok_or_else(spent)?;
            let browser = guests::seat(ledger, invited, &cookie)?.ok_or_else(spent)?;
            (browser, Destination::default())
        }
    };
    let key = browser.key;
    Spent {
        key,
        to: to.clone(),
    }
    .keep(ledger.wallet, &cookie, now)?;
    let mut event = Event::new(now, "sign-in", &browser.who, "a browser");
    event.detail = serde_json::json!({ "key": key });
    ledger.wallet.audit(&event)?;
    Ok((
        browser.sign_in(ledger.wallet, cookie, old.as_ref(), now)?,
        to,
    ))
}

fn spent() -> Refusal {
    let why = "this link has been used, has run out, or was never made; ask for a new one";
    Refusal::new(Kind::Spent, why)
}
