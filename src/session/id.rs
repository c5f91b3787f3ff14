//! The names of sessions, and of what sources report.

use std::{fmt, str::FromStr};

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use crate::model::{
    self, CallId, ContextValue, Fact, RoleName, Terms, serde_as_text, text_type::text_type,
};

const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'-')
    .remove(b'_')
    .remove(b'.')
    .remove(b'@');
const SHOWN: usize = 200;
const ACTIVITY_PREFIX: &str = "PhoneSession.";

text_type!(
    /// A source's name for one call or meeting. It is never used for another.
    #[derive(PartialEq, Eq, Hash, PartialOrd, Ord)]
    RoomId, "a room's id", 256
);

text_type!(
    /// A source's name for one connection to a room.
    #[derive(PartialEq, Eq, Hash, PartialOrd, Ord)]
    MemberId, "a member's id", 256
);

text_type!(
    /// Tells apart the servers that share one source's token.
    #[derive(PartialEq, Eq, Hash, PartialOrd, Ord)]
    Instance, "an instance's name", 128
);

/// The `ID` of `session:ID` and `PhoneSession.ID`: the call's name made harmless, and random digits
/// so that it is never reused.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct SessionId {
    role: RoleName,
    activity: ContextValue,
}

impl SessionId {
    pub fn new(call_id: &CallId, unique: [u8; 8]) -> Result<Self, model::Error> {
        let mut shown = utf8_percent_encode(call_id.as_str(), ESCAPED).to_string();
        shown.truncate(SHOWN);
        format!("{shown}:{}", hex::encode(unique)).parse()
    }

    /// The session that a role belongs to.
    pub fn of_role(name: &RoleName) -> Option<Self> {
        let id = name.as_str().strip_prefix(RoleName::SESSION_PREFIX)?;
        Some(Self {
            activity: [ACTIVITY_PREFIX, id].concat().parse().ok()?,
            role: name.clone(),
        })
    }

    /// The session that an activity is.
    pub fn of_activity(value: &ContextValue) -> Option<Self> {
        let id = value.as_str().strip_prefix(ACTIVITY_PREFIX)?;
        Some(Self {
            role: [RoleName::SESSION_PREFIX, id].concat().parse().ok()?,
            activity: value.clone(),
        })
    }

    /// The session that a fact comes from.
    pub fn of_fact(fact: &Fact) -> Option<Self> {
        Self::of_activity(Some(&fact.value).filter(|_| fact.source == Fact::CALL)?)
    }

    /// The sessions that a delegation's roles and condition name, whoever owns those roles.
    pub fn named_in(terms: &Terms) -> impl Iterator<Item = Self> {
        let roles = (terms.subject.role().into_iter()).chain([&terms.object.role]);
        let comparisons = terms.condition.iter().flat_map(|it| it.comparisons());
        (roles.filter_map(|it| Self::of_role(&it.name)))
            .chain(comparisons.filter_map(|it| Self::of_activity(&it.value)))
    }

    pub fn as_str(&self) -> &str {
        &self.role.as_str()[RoleName::SESSION_PREFIX.len()..]
    }

    pub fn role_name(&self) -> RoleName {
        self.role.clone()
    }

    pub fn activity(&self) -> ContextValue {
        self.activity.clone()
    }
}

impl FromStr for SessionId {
    type Err = model::Error;

    fn from_str(id: &str) -> Result<Self, Self::Err> {
        Ok(Self {
            role: [RoleName::SESSION_PREFIX, id].concat().parse()?,
            activity: [ACTIVITY_PREFIX, id].concat().parse()?,
        })
    }
}

impl fmt::Display for SessionId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.as_str())
    }
}

serde_as_text!(SessionId);
