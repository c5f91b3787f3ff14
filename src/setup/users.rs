//! Lists users, changes their passwords and removes them.

use std::collections::{BTreeMap, BTreeSet, HashSet};

use jiff::Timestamp;
use serde::Serialize;

use super::{
    Company, Error, Result,
    company::{Authority, Change, is_in_force},
    invitation::standing,
    refuse,
    rules::{self, Rule},
};
use crate::{
    format::{Notation, notation},
    home::{self, Config},
    manager::{self, Account, Binding, Email},
    model::{Address, Entity, Object, PrivateKey, Revocation, Role, Subject, Target},
    proxy::{self, engine::Alias},
    session::Pattern,
    text::did_you_mean,
};

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct User {
    pub address: Address,
    pub aliases: Vec<Alias>,
    pub keys: Vec<Entity>,
    pub has_password: bool,
    /// What the domain has given her, in the notation.
    pub roles: Vec<String>,
    pub shares: Vec<Share>,
    /// She has no key of her own: hers is kept with the domain's.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub keyless: bool,
    /// What single sign-on first matches her by, where that is not her address.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub email: Option<Email>,
    /// Her account at the provider.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub binding: Option<Binding>,
}

/// One role of a share rule.
#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Share {
    pub role: String,
    pub with: Vec<Pattern>,
    /// Whether the server has her key, or an agent under her standing delegation of the role.
    pub standing: bool,
}

/// 120 random bits, in characters that any phone's keypad and settings file can take.
pub fn new_password() -> String {
    hex::encode(rand::random::<[u8; 15]>())
}

impl Company {
    /// Everyone who has a key in the domain, by address.
    pub fn users(&self) -> Result<Vec<User>> {
        let (passwords, own) = (self.with_passwords()?, self.home.identities()?);
        let rules = rules::all(&self.home.config()?)?;
        let aliases = proxy::aliases(&self.home)?.by_user();
        let describe = |(address, keys): (Address, BTreeSet<Entity>)| {
            let mut held = BTreeSet::<Object>::new();
            for key in &keys {
                held.extend(self.given_to(key)?.iter().map(|it| it.object.clone()));
            }
            held.retain(|it| !it.role.name.is_reserved());
            let agent = address.agent_name()?;
            let agent = own.iter().find(|it| it.name == agent);
            let mut shares = Vec::new();
            for (role, with) in self.shares_in(&rules, &address)? {
                let mut stands = keys.iter().any(|it| own.contains(it));
                for (key, agent) in keys.iter().flat_map(|key| Some((key, agent?))) {
                    stands |= is_in_force(&self.wallet, &standing(agent, role.clone(), key)?)?;
                }
                shares.push(Share {
                    role: self.notation(&role)?,
                    with,
                    standing: stands,
                });
            }
            let keys = Vec::from_iter(keys);
            let account = self.wallet.read(|it| Account::of(it, &address, &keys))?;
            Ok(User {
                keyless: account.keyless,
                email: account.email,
                binding: account.binding,
                aliases: aliases.get(&address).cloned().unwrap_or_default(),
                has_password: passwords.contains(&address),
                roles: held
                    .iter()
                    .map(|it| self.notation(it))
                    .collect::<Result<_>>()?,
                keys,
                address,
                shares,
            })
        };
        self.keys_by_user()?.into_iter().map(describe).collect()
    }

    /// A running proxy drops the registrations that were made with her old password.
    pub fn set_password(&self, user: &str, password: &str) -> Result<Address> {
        let address = self.known(user)?;
        Ok(proxy::set_password(&self.home, address.as_str(), password)?)
    }

    /// Revokes her keys and her agent, ends her browsers and meetings, and deletes her password,
    /// aliases, account and share rules. Her home is not touched. Gives her address and any warnings.
    pub fn remove_user(&self, user: &str) -> Result<(Address, Vec<String>)> {
        let address = self.address(user)?;
        let settings = rules::without(&self.home.config()?, &address)?;
        let agent = self.home.key_if_any(&address.agent_name()?)?;
        // What is left of a run that failed is reason enough to go on.
        if settings.is_none() && agent.is_none() && !self.with_passwords()?.contains(&address) {
            self.known(user)?;
        }
        let (authority, keys) = (self.authority()?, self.keys_of(&address)?);
        let change = Change {
            revocations: self.revocations(&authority, &keys)?,
            ..Change::default()
        };
        let mut warnings = authority.commit(&self.wallet, &change, "user")?;
        self.sign_out(&address, &keys)?;
        warnings.extend(self.discard_keys(&authority, &keys));
        self.take_aliases(&address, &self.aliases_of(&address)?)?;
        proxy::remove_user(&self.home, address.as_str())?;
        self.retire_agent(&authority, &address)?;
        settings.as_ref().map_or(Ok(()), Config::save)?;
        Ok((address, warnings))
    }

    /// Her revoked keys open nothing already. This leaves no cookie, meeting or account of hers.
    fn sign_out(&self, user: &Address, keys: &[Entity]) -> Result<()> {
        self.wallet.write(|wallet| {
            manager::end_meetings(wallet, user, |_| true, Timestamp::now())?;
            (keys.iter()).try_for_each(|it| manager::end_browsers(wallet, it.id))?;
            Ok(Account::delete(wallet, user)?)
        })
    }

    /// The address of someone who is a user.
    pub(super) fn known(&self, user: &str) -> Result<Address> {
        let address = self.address(user)?;
        if !self.keys_of(&address)?.is_empty() {
            return Ok(address);
        }
        let all = self.keys_by_user()?;
        let mut mend = did_you_mean(address.as_str(), all.keys().map(Address::as_str));
        if mend.is_empty() {
            mend = "; see `scaca user list`".into();
        }
        refuse(format!("{address} is not a user{mend}"))
    }

    /// The manager's key signs too: it owns the session roles through which others share with her.
    pub(super) fn revocations(&self, by: &Authority, keys: &[Entity]) -> Result<Vec<Revocation>> {
        let manager = self.home.key_if_any(&self.manager_name()?)?;
        let signers = [&by.key].into_iter().chain(&manager);
        let each = signers.flat_map(|signer| keys.iter().map(|key| revoke(key, signer)));
        Ok(each.collect())
    }

    /// Her agent revokes itself, which ends all that it has shared, and is then deleted.
    pub(super) fn retire_agent(&self, authority: &Authority, user: &Address) -> Result<()> {
        let name = user.agent_name()?;
        if let Some(agent) = self.home.key_if_any(&name)? {
            let mut change = Change::default();
            change.revocations.push(revoke(agent.entity(), &agent));
            authority.commit(&self.wallet, &change, "user")?;
            self.home.remove_key(&name)?;
        }
        Ok(())
    }

    /// Each role of her rules, and whom it is for.
    pub(super) fn shares_of(&self, user: &Address) -> Result<Vec<(Role, Vec<Pattern>)>> {
        self.shares_in(&rules::all(&self.home.config()?)?, user)
    }

    /// Those whom the proxy has a password for. Each line of its file starts with an address.
    pub(super) fn with_passwords(&self) -> Result<HashSet<Address>> {
        let text = home::read_text(&self.home.dir().join("passwords"))?.unwrap_or_default();
        let first_words = text.lines().filter_map(|it| it.split_whitespace().next());
        Ok(first_words.flat_map(str::parse).collect())
    }

    fn shares_in(&self, rules: &[Rule], user: &Address) -> Result<Vec<(Role, Vec<Pattern>)>> {
        self.wallet.read(|wallet| {
            let hers = rules.iter().filter(|it| it.user == *user);
            let each = hers.flat_map(|rule| rule.roles.iter().map(move |it| (it, &rule.with)));
            each.map(|(role, with)| match notation::parse_role(role, wallet) {
                Ok(role) => Ok((role, with.clone())),
                Err(why) => refuse(format!("the share rule of {user}: {why}")),
            })
            .collect()
        })
    }

    pub(super) fn keys_by_user(&self) -> Result<BTreeMap<Address, BTreeSet<Entity>>> {
        let mut users = BTreeMap::<_, BTreeSet<_>>::new();
        self.wallet.read(|wallet| {
            wallet.each_delegation(|it, revocation| {
                let role = &it.object.role;
                if let (None, Subject::Entity(key)) = (revocation, &it.subject)
                    && (it.issuer == self.root && role.owner == self.root && !it.object.assign)
                    && let Some(address) = role.name.address()
                {
                    users.entry(address).or_default().insert(key.clone());
                }
                Ok::<_, Error>(())
            })
        })?;
        Ok(users)
    }

    fn notation(&self, what: &impl Notation) -> Result<String> {
        self.wallet.read(|wallet| Ok(what.notation(wallet)))
    }
}

fn revoke(key: &Entity, signer: &PrivateKey) -> Revocation {
    Revocation::sign(Target::Key(key.clone()), signer, Timestamp::now())
}
