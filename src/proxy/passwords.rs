//! The home's `passwords` file: a line for each user, with digests in place of her password.

use std::collections::BTreeMap;

use super::{
    Error, aliases,
    engine::{Passwords, Secrets},
    table::{Followed, Table},
};
use crate::{home::Home, model::Address};

pub(super) type Users = BTreeMap<Address, Secrets>;

/// Gives `user`, a name or an address in the home's domain, this SIP password. A running proxy
/// sees it at once, and drops the registrations that were made with another.
pub fn set_password(home: &Home, user: &str, password: &str) -> Result<Address, Error> {
    let address = address(home, user)?;
    if password.is_empty() {
        return Err(Error::Setup(format!("the password for {address} is empty")));
    }
    aliases::check_name(home, &address)?;
    let secrets = Secrets::new(&address, password);
    Users::change(home, |users| Ok(users.insert(address.clone(), secrets)))?;
    Ok(address)
}

/// Takes away a user's password and with it her registrations. Says whether she had one.
pub fn remove_user(home: &Home, user: &str) -> Result<bool, Error> {
    let address = address(home, user)?;
    Users::change(home, |users| Ok(users.remove(&address).is_some()))
}

impl Table for Users {
    const FILE: &str = "passwords";
    const FIRST_LINE: &str = "scaca passwords 1";
    const LOSS: &str = "nobody can sign in";
    const FORBIDDEN_MODE: u32 = 0o066;

    fn read_line(&mut self, line: &str) -> Result<(), String> {
        let why = "it is not an address and two digests; delete it and set that password again";
        let (user, secrets) = entry(line).ok_or(why)?;
        self.insert(user, secrets);
        Ok(())
    }

    fn lines(&self) -> impl Iterator<Item = String> {
        self.iter()
            .map(|(user, Secrets { md5, sha256 })| format!("{user} {md5} {sha256}"))
    }
}

impl Passwords for Followed<Users> {
    fn secrets(&mut self, user: &Address) -> Option<&Secrets> {
        self.latest().get(user)
    }
}

fn address(home: &Home, user: &str) -> Result<Address, Error> {
    let config = home.config()?;
    let missing = || {
        config.error(
            "domain",
            "a password belongs to a domain; add [domain] with its name and entity",
        )
    };
    let domain = config.domain()?.ok_or_else(missing)?.name;
    let address: Address = if user.contains('@') {
        user.parse()
    } else {
        format!("{user}@{domain}").parse()
    }?;
    if address.domain() != Some(&domain) {
        return Err(Error::Setup(format!(
            "{address} is not in this home's domain, {domain}"
        )));
    }
    Ok(address)
}

fn entry(line: &str) -> Option<(Address, Secrets)> {
    let [user, md5, sha256] = line
        .split_whitespace()
        .collect::<Vec<_>>()
        .try_into()
        .ok()?;
    let digest = |text: &str, bytes| {
        hex::decode(text)
            .ok()
            .filter(|it| it.len() == bytes)
            .map(hex::encode)
    };
    Some((
        user.parse().ok()?,
        Secrets {
            md5: digest(md5, 16)?,
            sha256: digest(sha256, 32)?,
        },
    ))
}
