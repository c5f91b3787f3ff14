//! Adds a user, gives her more, or moves her to a new key.

use std::path::{Path, PathBuf};

use serde::Serialize;
use zeroize::Zeroizing;

use super::{
    Company, Result,
    company::{Authority, is_in_force},
    draft::{Draft, Place},
    invitation::{self, Invitation, PASSWORD_FILE},
    new_password, refuse,
};
use crate::{
    federation,
    home::{self, Config, Home},
    manager::Email,
    model::{Address, Entity, PrivateKey, Terms},
    proxy,
    session::Pattern,
};

/// What a user is to have. By default that is a key, a password and no right.
#[derive(Default)]
#[non_exhaustive]
pub struct Enrolment {
    /// The public half of a key that she keeps to herself.
    pub key: Option<Entity>,
    /// She is to have no key, home or password, and signs in by single sign-on.
    pub keyless: bool,
    /// What single sign-on first matches her by, in place of her address.
    pub email: Option<Email>,
    /// The folder in which her home, or her invitation, is made.
    pub folder: Option<PathBuf>,
    /// For a key that is made for her.
    pub passphrase: Option<Zeroizing<String>>,
    /// Roles that she holds.
    pub roles: Vec<String>,
    /// Roles that she shares in calls, with those who match `with`.
    pub share: Vec<String>,
    pub with: Vec<Pattern>,
    pub trust_first_contact: bool,
}

#[derive(Debug, Serialize)]
#[non_exhaustive]
pub struct Enrolled {
    pub address: Address,
    pub key: Entity,
    /// Her home, if her key is at hand.
    pub home: Option<PathBuf>,
    /// Otherwise the file to send her, if there is anything for her to do.
    pub invitation: Option<PathBuf>,
    /// She has neither: her key is kept with the domain's.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub keyless: bool,
    pub warnings: Vec<String>,
}

impl Company {
    /// Makes `user`, a name or an address, a user of the domain. One who is keeps her key and her
    /// password, and gains what she lacks of `wish`.
    pub fn add_user(&self, user: &str, wish: &Enrolment) -> Result<Enrolled> {
        let draft = self.draft(user, wish, false)?;
        if !draft.present.is_empty() && !draft.present.contains(&draft.key) {
            return refuse(format!(
                "{} is a user already, with another key than {}; to change it, run `scaca user replace-key`",
                draft.address, draft.key
            ));
        }
        self.carry_out(draft)
    }

    /// Revokes her keys, her agent and her password, and gives a new key what the domain had given
    /// the old. She goes on sharing by her rules.
    pub fn replace_key(&self, user: &str, wish: &Enrolment) -> Result<Enrolled> {
        let address = self.known(user)?;
        let mut draft = self.draft(user, wish, true)?;
        if draft.present.contains(&draft.key) {
            return refuse(match &draft.place {
                Place::Home(dir, _) => format!(
                    "{} holds the key that is to be replaced; move it away, or choose another --users-dir",
                    dir.display()
                ),
                Place::Invitation(..) | Place::Kept(_) => {
                    format!("{} is her present key; give a new one", draft.key)
                }
            });
        }
        let ruled = self.shares_of(&address)?;
        for old in &draft.present {
            for given in self.given_to(old)? {
                let object = &given.object;
                if object.assign && ruled.iter().any(|it| it.0 == object.role) {
                    draft.shared.push(object.role.clone());
                }
                let mut terms = Terms::new(draft.key.clone(), object.clone(), self.root.clone());
                terms.attributes = given.attributes.clone();
                terms.condition = given.condition.clone();
                (terms.validity, terms.tags) = (given.validity, given.tags.clone());
                (draft.change).grant(&self.wallet, terms, &draft.authority.key)?;
            }
        }
        (self.wallet).write(|it| federation::pass_on(it, &draft.present, draft.key.id))?;
        draft.change.revocations = self.revocations(&draft.authority, &draft.present)?;
        proxy::remove_user(&self.home, address.as_str())?;
        self.retire_agent(&draft.authority, &address)?;
        self.carry_out(draft)
    }

    /// Her files come first and the wallet next, so that no key is trusted that nobody holds.
    fn carry_out(&self, mut draft: Draft<'_>) -> Result<Enrolled> {
        let (address, key) = (draft.address, draft.key);
        let agent = self.agent(&draft.authority, &address)?;
        let parties = [self.root.clone(), key.clone(), agent.clone()];
        let mut invitation = Invitation::new(address.clone(), parties, draft.servers);
        for role in draft.shared {
            let terms = invitation::standing(&agent, role.clone(), &key)?;
            if !is_in_force(&self.wallet, &terms)? && !invitation.roles.contains(&role.name) {
                invitation.roles.push(role.name);
            }
        }
        let keyless = draft.account.keyless;
        let lacks_password = !keyless && !self.with_passwords()?.contains(&address);
        invitation.password = lacks_password.then(new_password);
        if !keyless && !lacks_password && draft.present.is_empty() {
            draft.warnings.push(format!(
                "{address} keeps the password that she had; it belongs in the file `{PASSWORD_FILE}` of her home"
            ));
        }

        let (mut home, mut file) = (None, None);
        match draft.place {
            Place::Home(dir, new_key) => {
                let hers = Home::open(&dir)?;
                if let Some(key) = new_key {
                    let passphrase = draft.wish.passphrase.as_ref().map(|it| it.as_str());
                    hers.add_keys(&[*key], passphrase)?.keep();
                }
                draft.change.delegations.extend(invitation.accept(&hers)?);
                if lacks_password {
                    let saved = home::read_secret(&dir.join(PASSWORD_FILE))?;
                    invitation.password = Some(saved.to_string());
                }
                home = Some(dir);
            }
            Place::Invitation(path, earlier) => {
                let is_needed = draft.present != [key.clone()] || lacks_password;
                if is_needed || !invitation.roles.is_empty() {
                    if let Some(mut earlier) = earlier {
                        invitation.password = earlier.password.or(invitation.password);
                        earlier.roles.retain(|it| !invitation.roles.contains(it));
                        invitation.roles.extend(earlier.roles);
                    }
                    home::make_dir(path.parent().unwrap_or(Path::new(".")))?;
                    invitation.save(&path)?;
                    file = Some(path);
                }
            }
            Place::Kept(kept) => {
                draft.change.delegations.extend(invitation.sign(&kept)?);
                if !draft.present.contains(&key) {
                    self.keep_key(&draft.authority, *kept)?;
                }
            }
        }
        if let Some(password) = invitation.password.as_ref().filter(|_| lacks_password) {
            proxy::set_password(&self.home, address.as_str(), password)?;
        }
        draft.change.pins.push(agent);
        if !draft.present.contains(&key) {
            draft.change.pins.push(key.clone());
        }
        // First, so that she is never matched by an address that is not her e-mail's.
        self.save_account(&draft.account)?;
        let uncopied = (draft.authority).commit(&self.wallet, &draft.change, "user")?;
        draft.settings.as_ref().map_or(Ok(()), Config::save)?;
        if !draft.change.revocations.is_empty() {
            (draft.warnings).extend(self.discard_keys(&draft.authority, &draft.present));
        }
        Ok(Enrolled {
            address,
            key,
            home,
            invitation: file,
            keyless,
            warnings: [draft.warnings, uncopied].concat(),
        })
    }

    /// Her agent key, made if she has none. It has the passphrase of the manager's key.
    fn agent(&self, authority: &Authority, user: &Address) -> Result<Entity> {
        let name = user.agent_name()?;
        if let Some(agent) = self
            .home
            .identities()?
            .into_iter()
            .find(|it| it.name == name)
        {
            if !authority.has_revoked(&self.wallet, &agent)? {
                return Ok(agent);
            }
            self.home.remove_key(&name)?;
        }
        let passphrase = self.home.passphrase_of(&self.manager_name()?)?;
        let key = PrivateKey::generate(name);
        let agent = key.entity().clone();
        let passphrase = passphrase.as_ref().map(|it| it.as_str());
        self.home.add_keys(&[key], passphrase)?.keep();
        Ok(agent)
    }
}
