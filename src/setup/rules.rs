//! Edits `[[share]]` in the server's scaca.toml, and leaves the rest as it was written.

use serde::{Deserialize, Serialize};
use toml_edit::{Item, Table};

use super::{Result, tables};
use crate::{
    format::{Names, Notation},
    home::Config,
    model::{Address, Role},
    session::Pattern,
};

const SECTION: &str = "share";

/// The part of a rule that is written here. The manager checks the whole.
#[derive(Debug, PartialEq, Serialize, Deserialize)]
pub(super) struct Rule {
    pub user: Address,
    pub roles: Vec<String>,
    pub with: Vec<Pattern>,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub trust_first_contact: bool,
}

pub(super) fn all(config: &Config) -> Result<Vec<Rule>> {
    Ok(config.section(SECTION)?.unwrap_or_default())
}

/// The file with this rule at its end, unless it has the rule.
pub(super) fn adding(config: &Config, rule: &Rule) -> Result<Option<Config>> {
    if all(config)?.contains(rule) {
        return Ok(None);
    }
    let body = toml::to_string(rule).map_err(|why| config.error(SECTION, why))?;
    tables::adding(config, SECTION, &body).map(Some)
}

/// The file without this user's rules, if it has any.
pub(super) fn without(config: &Config, user: &Address) -> Result<Option<Config>> {
    if all(config)?.iter().all(|it| it.user != *user) {
        return Ok(None);
    }
    tables::without(config, SECTION, |it| is_of(it, user)).map(Some)
}

/// A role as it will still be read after any other name has been pinned.
pub(super) fn role_text(role: &Role, names: &dyn Names) -> String {
    let (text, owner) = (role.notation(names), role.owner.name.as_str());
    match text.strip_prefix(owner).filter(|_| owner.contains('.')) {
        Some(rest) => format!("\"{owner}\"{rest}"),
        None => text,
    }
}

fn is_of(rule: &Table, user: &Address) -> bool {
    let named = rule.get("user").and_then(Item::as_str);
    named.is_some_and(|it| it.parse().as_ref() == Ok(user))
}
