//! Gives users more addresses, and takes them away.

use super::{Company, Result, refuse};
use crate::{
    model::Address,
    proxy::{self, engine::Alias},
    session::Pattern,
};

impl Company {
    /// Adds all of them or none. Gives her address, and every alias that she has now.
    pub fn add_aliases(&self, user: &str, typed: &[String]) -> Result<(Address, Vec<Alias>)> {
        let (address, new) = (self.known(user)?, self.read_aliases(typed)?);
        let users = self.keys_by_user()?.into_keys();
        for named in users.chain(self.with_passwords()?) {
            if let Some(name) = Alias::at(&named, &self.domain.name).filter(|it| new.contains(it)) {
                return refuse(format!(
                    "{name} is the name of the user {named}; choose another alias"
                ));
            }
        }
        proxy::change_aliases(&self.home, |all| {
            new.into_iter().try_for_each(|it| all.add(&address, it))
        })?;
        Ok((address.clone(), self.aliases_of(&address)?))
    }

    /// Removes all of them or none. Gives her address, and the aliases that she has left.
    pub fn remove_aliases(&self, user: &str, typed: &[String]) -> Result<(Address, Vec<Alias>)> {
        let (address, gone) = (self.address(user)?, self.read_aliases(typed)?);
        let hers = self.aliases_of(&address)?;
        if let Some(other) = gone.iter().find(|it| !hers.contains(it)) {
            return refuse(format!(
                "{other} is not an alias of {address}; see `scaca user list`"
            ));
        }
        self.take_aliases(&address, &gone)?;
        Ok((address.clone(), self.aliases_of(&address)?))
    }

    /// Who else has each of a user's aliases, which makes it a group.
    pub fn groups_of(&self, user: &Address) -> Result<Vec<(Alias, Address)>> {
        let mut all = proxy::aliases(&self.home)?.by_user();
        let (hers, mut shared) = (all.remove(user).unwrap_or_default(), Vec::new());
        for (other, aliases) in all {
            let both = aliases.into_iter().filter(|it| hers.contains(it));
            shared.extend(both.map(|it| (it, other.clone())));
        }
        Ok(shared)
    }

    /// A warning for each pattern of a share rule that is an alias, since it would match no one.
    pub(super) fn aliases_in(&self, patterns: &[Pattern]) -> Result<Vec<String>> {
        let all = proxy::aliases(&self.home)?;
        let warning = |pattern: &Pattern| {
            let alias = Alias::at(&pattern.to_string().parse().ok()?, &self.domain.name)?;
            let users = Vec::from_iter(all.users_of(&alias).map(Address::as_str)).join(", ");
            (!users.is_empty()).then(|| {
                format!("{pattern} is an alias, and share rules name people; give --with for each of {users}")
            })
        };
        Ok(patterns.iter().filter_map(warning).collect())
    }

    pub(super) fn aliases_of(&self, user: &Address) -> Result<Vec<Alias>> {
        let mut all = proxy::aliases(&self.home)?.by_user();
        Ok(all.remove(user).unwrap_or_default())
    }

    pub(super) fn take_aliases(&self, user: &Address, gone: &[Alias]) -> Result<()> {
        if gone.is_empty() {
            return Ok(());
        }
        Ok(proxy::change_aliases(&self.home, |all| {
            all.remove(user, gone);
            Ok(())
        })?)
    }

    fn read_aliases(&self, typed: &[String]) -> Result<Vec<Alias>> {
        let read = |it: &String| Alias::typed(it, &self.domain.name).or_else(refuse);
        typed.iter().map(read).collect()
    }
}
