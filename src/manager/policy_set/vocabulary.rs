//! The two questions that a manager puts to its policies, and the attributes that it gives them.

use serde::Serialize;

pub use crate::manager::domain::{CREATE_ROLE, ROLE_DATABASE};
use crate::{
    model::ContextKey,
    text::{did_you_mean, excerpt},
    xacml::{
        DataType::{self, AnyUri, Boolean, Double, Rfc822Name},
        Policies, Scope, Value, Wanted,
        id::{ACTION, ACTION_ID, ENVIRONMENT, RESOURCE, RESOURCE_ID, SUBJECT, SUBJECT_ID},
    },
};

pub const OWN_PREFIX: &str = "urn:scaca:";
const AMOUNT_PREFIX: &str = "urn:scaca:attribute:";
const FACT_PREFIX: &str = "urn:scaca:context:";

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "camelCase")]
#[non_exhaustive]
pub enum Question {
    /// May this subject, who has a proof, take this action on this resource?
    Access,
    /// May a session role be made for this local user?
    CreateRole,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Attribute {
    SubjectId,
    Name,
    Key,
    Address,
    Domain,
    Group,
    ThroughCall,
    Guest,
    ResourceId,
    Path,
    Role,
    ActionId,
    Question,
    Weekday,
    /// The evaluator gives these itself.
    Clock,
    /// A valued attribute of the proof, by its name in the notation.
    Amount(String),
    SubjectFact(ContextKey),
    DomainFact(ContextKey),
}

const STRING: &[DataType] = &[DataType::String];

#[rustfmt::skip]
const FIXED: [(&str, &str, &[DataType], Attribute); 17] = [
    (SUBJECT_ID, SUBJECT, &[DataType::String, Rfc822Name], Attribute::SubjectId),
    ("urn:scaca:subject:name", SUBJECT, STRING, Attribute::Name),
    ("urn:scaca:subject:key", SUBJECT, STRING, Attribute::Key),
    ("urn:scaca:subject:address", SUBJECT, STRING, Attribute::Address),
    ("urn:scaca:subject:domain", SUBJECT, STRING, Attribute::Domain),
    ("group", SUBJECT, STRING, Attribute::Group),
    ("urn:scaca:subject:through-call", SUBJECT, &[Boolean], Attribute::ThroughCall),
    ("urn:scaca:subject:guest", SUBJECT, &[Boolean], Attribute::Guest),
    (RESOURCE_ID, RESOURCE, &[DataType::String, AnyUri], Attribute::ResourceId),
    ("urn:scaca:resource:path", RESOURCE, STRING, Attribute::Path),
    ("urn:scaca:resource:role", RESOURCE, STRING, Attribute::Role),
    (ACTION_ID, ACTION, STRING, Attribute::ActionId),
    ("urn:scaca:question", ENVIRONMENT, STRING, Attribute::Question),
    ("urn:scaca:weekday", ENVIRONMENT, STRING, Attribute::Weekday),
    ("urn:oasis:names:tc:xacml:1.0:environment:current-time", ENVIRONMENT, &[DataType::Time], Attribute::Clock),
    ("urn:oasis:names:tc:xacml:1.0:environment:current-date", ENVIRONMENT, &[DataType::Date], Attribute::Clock),
    ("urn:oasis:names:tc:xacml:1.0:environment:current-dateTime", ENVIRONMENT, &[DataType::DateTime], Attribute::Clock),
];

impl Question {
    pub const ALL: [Self; 2] = [Self::Access, Self::CreateRole];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Access => "access",
            Self::CreateRole => CREATE_ROLE,
        }
    }

    /// The roots whose targets do not rule this question out.
    pub(crate) fn scope(self, policies: &Policies) -> Scope {
        policies.scope(|category, id, value| {
            let row = FIXED.iter().find(|it| it.0 == id && it.1 == category);
            row.is_none_or(|it| self.may_equal(&it.3, value))
        })
    }

    fn may_equal(self, attribute: &Attribute, value: &Value) -> bool {
        let (text, is_access) = (value.to_string(), self == Self::Access);
        match attribute {
            Attribute::Question => text == self.as_str(),
            Attribute::ResourceId => (text == ROLE_DATABASE) != is_access,
            Attribute::ActionId => (text == CREATE_ROLE) != is_access,
            Attribute::Path | Attribute::Role | Attribute::ThroughCall | Attribute::Guest => {
                is_access
            }
            _ => true,
        }
    }
}

impl Attribute {
    /// What a policy asks for, or why a manager never gives it.
    pub fn of(wanted: &Wanted) -> Result<Self, String> {
        let (id, shown) = (&*wanted.id, excerpt(&wanted.id));
        let (category, types, attribute) = if let Some(name) = id.strip_prefix(AMOUNT_PREFIX) {
            (SUBJECT, &[Double][..], Self::Amount(name.to_owned()))
        } else if let Some(key) = id.strip_prefix(FACT_PREFIX) {
            let key = key.parse().map_err(|why| format!("{shown}: {why}"))?;
            match &*wanted.category {
                ENVIRONMENT => (ENVIRONMENT, STRING, Self::DomainFact(key)),
                _ => (SUBJECT, STRING, Self::SubjectFact(key)),
            }
        } else if let Some(row) = FIXED.iter().find(|it| it.0 == id) {
            (row.1, row.2, row.3.clone())
        } else {
            let mend = did_you_mean(id, FIXED.iter().map(|it| it.0));
            return Err(format!("the manager gives no attribute {shown}{mend}"));
        };
        if *wanted.category != *category {
            return Err(format!(
                "the attribute {shown} is in the category {category}"
            ));
        }
        if !types.contains(&wanted.data_type) {
            let types: Vec<_> = types.iter().map(DataType::to_string).collect();
            let (types, given) = (types.join(" or "), wanted.data_type);
            return Err(format!(
                "the attribute {shown} is of type {types}, not {given}"
            ));
        }
        Ok(attribute)
    }
}
