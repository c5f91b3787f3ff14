//! `[[source]]` in `scaca.toml`: who may say that the domain's users are on a call.

use std::sync::Arc;

use serde::Deserialize;

use crate::{
    api::events,
    manager::{domain::Domain, error::Error},
    model::Address,
    session::Pattern,
};

const MAX_SOURCES: usize = 256;

#[derive(Debug)]
pub struct Source {
    pub name: String,
    /// `None` is every user.
    users: Option<Vec<Pattern>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Written {
    name: String,
    users: Vec<Pattern>,
}

impl Source {
    /// Each with its token. The proxy's comes first, and is there whether or not it is written.
    pub fn all(domain: &Domain) -> Result<Vec<(Arc<Self>, String)>, Error> {
        let (home, config) = (&domain.home, domain.home.config()?);
        let mut all = vec![Self {
            name: events::TOKEN.into(),
            users: None,
        }];
        for Written { name, users } in config.section::<Vec<_>>("source")?.unwrap_or_default() {
            let is_plain = |it: u8| it.is_ascii_lowercase() || it.is_ascii_digit() || it == b'-';
            let why = if !(1..=64).contains(&name.len()) || !name.bytes().all(is_plain) {
                "name it with up to 64 small letters, digits and hyphens".into()
            } else if all.iter().any(|it| it.name == name && it.users.is_some()) {
                "two sources have this name; rename one".into()
            } else if users.is_empty() {
                "list the users that it may vouch for, as in users = [\"*@a.example\"]".into()
            } else if let Some(odd) = users.iter().find(|it| !it.reaches(&domain.name)) {
                format!("{odd} is no user of {}; check its domain", domain.name)
            } else if all.len() > MAX_SOURCES {
                format!("a domain has at most {MAX_SOURCES} sources")
            } else {
                let users = Some(users);
                match name == events::TOKEN {
                    true => all[0].users = users,
                    false => all.push(Self { name, users }),
                }
                continue;
            };
            let why = format!("the source {:?}: {why}", crate::text::excerpt(&name));
            return Err(config.error("source", why).into());
        }
        let with_token = |it: Self| {
            let token = match it.name == events::TOKEN {
                true => home.token(events::TOKEN)?,
                false => home.token(&format!("source-{}", it.name))?,
            };
            Ok((Arc::new(it), token))
        };
        all.into_iter().map(with_token).collect()
    }

    /// Why it may not say that it has authenticated this one of the domain's users.
    pub fn objection(&self, user: &Address) -> Option<String> {
        let may = (self.users.iter()).all(|it| it.iter().any(|it| it.matches(user)));
        let name = &self.name;
        (!may).then(|| {
            format!("the source {name} may not vouch for {user}; see its users in scaca.toml")
        })
    }
}
