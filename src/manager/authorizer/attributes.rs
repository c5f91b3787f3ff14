//! The values of the attributes that policies read. Only those that are asked for are worked out.

use std::collections::BTreeSet;

use jiff::ZonedDateTime;

use super::{judge::Judge, requester::ThroughCall};
use crate::{
    api::decision::{Access, Permit},
    context::Leases,
    federation,
    format::{Names, Notation, notation},
    manager::{
        error::Refusal,
        policy_set::{
            Question,
            vocabulary::{Attribute, CREATE_ROLE, ROLE_DATABASE},
        },
    },
    model::{Address, Amount, ContextKey, EntityId},
    xacml::{DataType, Scope, Value},
};

/// What the policies are asked about.
pub enum Case<'a> {
    Access {
        access: &'a Access,
        permit: &'a Permit,
        call: Option<&'a ThroughCall>,
    },
    CreateRole {
        user: &'a Address,
        keys: &'a [EntityId],
    },
}

impl Case<'_> {
    pub fn question(&self) -> Question {
        match self {
            Self::Access { .. } => Question::Access,
            Self::CreateRole { .. } => Question::CreateRole,
        }
    }

    fn keys(&self) -> &[EntityId] {
        match self {
            Self::Access { access, .. } => std::slice::from_ref(&access.subject),
            Self::CreateRole { keys, .. } => keys,
        }
    }

    fn address(&self) -> Option<&Address> {
        match self {
            Self::Access { permit, .. } => permit.address.as_ref(),
            Self::CreateRole { user, .. } => Some(user),
        }
    }

    fn resource_and_action(&self) -> (&str, &str) {
        match self {
            Self::Access { access, .. } => (&access.resource, &access.action),
            Self::CreateRole { .. } => (ROLE_DATABASE, CREATE_ROLE),
        }
    }
}

/// An attribute's values in each of its types, or why they cannot be settled.
pub fn values_of(
    judge: &Judge<'_, '_>,
    case: &Case<'_>,
    scope: &Scope,
    attribute: &Attribute,
    now: &ZonedDateTime,
) -> Result<Result<Vec<Value>, String>, Refusal> {
    let (view, address, keys) = (judge.view, case.address(), case.keys());
    let (resource, action) = case.resource_and_action();
    Ok(Ok(match (attribute, case) {
        (Attribute::SubjectId, Case::Access { permit, .. }) if address.is_none() => {
            strings([&permit.name])
        }
        (Attribute::SubjectId, _) => {
            let mailbox = |it: &Address| Value::parse(DataType::Rfc822Name, it.as_str()).ok();
            let mut values = strings(address);
            values.extend(address.and_then(mailbox));
            values
        }
        (Attribute::Name, Case::Access { permit, .. }) => strings([&permit.name]),
        (Attribute::Name, _) => strings(keys.iter().filter_map(|it| view.names().name(*it))),
        (Attribute::Key, _) => strings(keys),
        (Attribute::Address, _) => strings(address),
        (Attribute::Domain, _) => strings(address.and_then(Address::domain)),
        (Attribute::Group, _) => return group(judge, case, scope),
        (Attribute::ResourceId, _) => vec![resource.into(), Value::AnyUri(resource.into())],
        (Attribute::ActionId, _) => strings([action]),
        (Attribute::Question, _) => strings([case.question().as_str()]),
        (Attribute::Weekday, _) => strings([now.strftime("%A")]),
        (Attribute::SubjectFact(key), _) => facts(judge, keys, key),
        (Attribute::DomainFact(key), _) => facts(judge, &[judge.admission.domain.root.id], key),
        (Attribute::ThroughCall, Case::Access { call, .. }) => vec![call.is_some().into()],
        (Attribute::Guest, Case::Access { call, .. }) => {
            vec![call.is_some_and(|it| it.guest).into()]
        }
        (Attribute::Path, Case::Access { access, .. }) => strings(&access.path),
        (Attribute::Role, Case::Access { permit, .. }) => strings([&permit.role]),
        (Attribute::Amount(name), Case::Access { permit, .. }) => {
            Vec::from_iter(permit.attributes.get(name).map(double))
        }
        (Attribute::Clock, _) | (_, Case::CreateRole { .. }) => Vec::new(),
    }))
}

fn group(
    judge: &Judge<'_, '_>,
    case: &Case<'_>,
    scope: &Scope,
) -> Result<Result<Vec<Value>, String>, Refusal> {
    let (names, mut group) = (judge.view.names(), BTreeSet::new());
    if let Case::Access { permit, .. } = case {
        group.insert(permit.role.clone());
    }
    let named = || {
        let texts = scope.texts().iter();
        Vec::from_iter(texts.filter_map(|it| notation::parse_role(it, names).ok()))
    };
    for key in case.keys() {
        match judge.roles_of(*key, named)? {
            Ok(roles) => group.extend(roles.iter().map(|it| it.notation(names))),
            Err(why) => return Ok(Err(format!("the subject's roles are not known: {why}"))),
        }
    }
    Ok(Ok(strings(group)))
}

fn facts(judge: &Judge<'_, '_>, of: &[EntityId], key: &ContextKey) -> Vec<Value> {
    let mut values = BTreeSet::new();
    for entity in of {
        judge.basis.on_values(*entity, key);
        let facts = judge.view.stored_facts().of(*entity);
        // A policy binds users whatever they say.
        for fact in facts.filter(|it| it.key == *key && it.source != federation::USERS_OWN_WORD) {
            let expiry = judge.admission.expiry(fact);
            if expiry.is_none_or(|it| judge.now < it) {
                judge.basis.until(expiry);
                values.insert(&fact.value);
            }
        }
    }
    strings(values)
}

fn strings(texts: impl IntoIterator<Item = impl ToString>) -> Vec<Value> {
    texts.into_iter().map(|it| it.to_string().into()).collect()
}

fn double(amount: &Amount) -> Value {
    Value::Double(amount.millionths() as f64 / Amount::ONE.millionths() as f64)
}
