//! Which user someone is whom the provider has vouched for.

use jiff::Timestamp;

use super::{
    accounts::{Account, Binding, Email},
    fault::Fault,
    provider::Mail,
};
use crate::{
    api::sso::Reason,
    format::Names,
    manager::domain::Domain,
    model::{Address, Entity, EntityId},
    text::excerpt,
    wallet::{self, Transaction},
};

/// A user whom a person seems to be. It holds once it is confirmed under the wallet's lock.
pub struct Match {
    pub user: Address,
    /// The newest of her keys, which her browser acts as.
    pub key: EntityId,
    pub binding: Binding,
    keys: Vec<Entity>,
    /// What she has been matched by, if it is her first time.
    email: Option<Email>,
}

impl Match {
    pub fn by_binding(domain: &Domain, binding: &Binding) -> Result<Option<Self>, Fault> {
        let Some(user) = domain.wallet.read(|it| Account::last_bound(it, binding))? else {
            return Ok(None);
        };
        let is_hers = |it: &Account| it.binding.as_ref() == Some(binding);
        let found = Self::of(domain, &user, binding, is_hers)?;
        let why = || format!("it belonged to {user}, who has since been removed");
        found
            .map(Some)
            .ok_or_else(|| unknown(binding, None, &why()))
    }

    pub fn by_mail(domain: &Domain, binding: &Binding, mail: Option<Mail>) -> Result<Self, Fault> {
        let Some(Mail { address, verified }) = mail else {
            return Err(unknown(
                binding,
                None,
                "the provider gives no e-mail address",
            ));
        };
        let Ok(email) = address.parse::<Email>() else {
            let why = format!("\"{}\" is not an e-mail address", excerpt(&address));
            return Err(unknown(binding, None, &why));
        };
        if verified != Some(true) {
            let why = format!("the provider does not say that {email} is verified");
            return Err(unknown(binding, Some(&email), &why));
        }
        let given = domain.wallet.read(|it| Account::last_given(it, &email))?;
        // A name ignores case, and an address does not.
        let named = domain.view(|view| {
            let key = view.names().entity(&email.name().parse().ok()?)?;
            domain.users(view).address_of(key.id)
        })?;
        let spelt = [address.parse().ok(), email.to_string().parse().ok()];
        for user in [given, named].into_iter().chain(spelt).flatten() {
            if let Some(found) = Self::of(domain, &user, binding, |it| it.answers_to(&email))? {
                let email = Some(email);
                return Ok(Self { email, ..found });
            }
        }
        let why = format!("no user has the e-mail address {email}");
        Err(unknown(binding, Some(&email), &why))
    }

    /// Binds her, if it is her first time. A refusal writes nothing.
    pub fn confirm(
        &self,
        wallet: &mut Transaction,
        now: Timestamp,
    ) -> Result<Result<(), Fault>, wallet::Error> {
        let mut account = Account::of(wallet, &self.user, &self.keys)?;
        let refuse = |why: &str| Ok(Err(unknown(&self.binding, self.email.as_ref(), why)));
        let is_free = Account::last_bound(wallet, &self.binding)?.is_none();
        match (&account.binding, &self.email) {
            (Some(hers), _) if *hers == self.binding => Ok(Ok(())),
            (Some(hers), _) if hers.issuer == self.binding.issuer => {
                refuse(&format!("{} is bound to {hers}", self.user))
            }
            (_, Some(email)) if is_free && account.answers_to(email) => {
                let by = format!("the verified e-mail address {email}");
                account.bind(wallet, self.binding.clone(), &by, now).map(Ok)
            }
            _ => refuse(&format!("{} has been changed meanwhile", self.user)),
        }
    }

    fn of(
        domain: &Domain,
        user: &Address,
        binding: &Binding,
        fits: impl FnOnce(&Account) -> bool,
    ) -> Result<Option<Self>, Fault> {
        let keys = domain.view(|view| domain.users(view).keys(user))?;
        let account = domain.wallet.read(|it| Account::of(it, user, &keys))?;
        let key = keys.first().map(|it| it.id).filter(|_| fits(&account));
        Ok(key.map(|key| Self {
            user: user.clone(),
            key,
            binding: binding.clone(),
            keys,
            email: None,
        }))
    }
}

fn unknown(binding: &Binding, email: Option<&Email>, why: &str) -> Fault {
    Fault::new(
        Reason::Unknown(email.map(Email::to_string)),
        format!("{binding} is no user: {why}; to let it in, run `scaca user bind NAME SUBJECT`"),
    )
}
