//! A decision request: attributes by category, identifier and issuer.

use std::{collections::HashMap, sync::Arc};

use jiff::{Timestamp, tz::Offset};
use smallvec::SmallVec;

use super::{Error, Moment, Source, Status, StatusCode, Value, Version, id, read};

#[derive(Debug, Clone, Default)]
pub struct Request {
    attributes: HashMap<Arc<str>, SmallVec<[Attribute; 1]>>,
    /// Minutes east of UTC.
    zone: i16,
    pub(super) version: Version,
    pub(super) wants_policy_ids: bool,
    pub(super) echo: Vec<EchoedCategory>,
}

#[derive(Debug, Clone)]
pub(super) struct Attribute {
    pub category: Arc<str>,
    pub issuer: Option<Arc<str>>,
    pub values: SmallVec<[Value; 1]>,
    /// Set if a value can be returned in the result but not read.
    pub unreadable: Option<Status>,
}

/// A category's attributes that have `IncludeInResult`, as they were written.
#[derive(Debug, Clone)]
pub(super) struct EchoedCategory {
    pub id: Arc<str>,
    pub attributes: Vec<EchoedAttribute>,
}

#[derive(Debug, Clone)]
pub(super) struct EchoedAttribute {
    pub id: Arc<str>,
    pub issuer: Option<Arc<str>>,
    pub values: Vec<EchoedValue>,
}

#[derive(Debug, Clone)]
pub(super) struct EchoedValue {
    pub data_type: String,
    pub xpath_category: Option<String>,
    pub text: String,
}

impl Request {
    pub fn new() -> Self {
        Self::default()
    }

    /// Reads a `Request` document of any version.
    pub fn parse(source: Source) -> Result<Self, Error> {
        read::request(source)
    }

    /// Adds values to an attribute's bag. A policy that names an `Issuer` sees only values that
    /// were added with it, and one that names none sees them all.
    pub fn add(
        &mut self,
        category: &str,
        id: &str,
        issuer: Option<&str>,
        values: impl IntoIterator<Item = impl Into<Value>>,
    ) -> &mut Self {
        let values = values.into_iter().map(Into::into).collect();
        let (category, issuer) = (category.into(), issuer.map(Arc::from));
        self.insert(
            id.into(),
            Attribute {
                category,
                issuer,
                values,
                unreadable: None,
            },
        );
        self
    }

    /// Adds an attribute whose values could not be found out. Reading it makes the whole decision
    /// Indeterminate.
    pub(crate) fn add_unreadable(&mut self, category: &str, id: &str, issuer: &str, why: &str) {
        let attribute = Attribute {
            category: category.into(),
            issuer: Some(issuer.into()),
            values: SmallVec::new(),
            unreadable: Some(Status {
                code: StatusCode::ProcessingError,
                message: why.into(),
            }),
        };
        self.insert(id.into(), attribute);
    }

    /// Sets the time zone of `current-time`, `current-date` and `current-dateTime`, in place of UTC.
    pub fn set_offset(&mut self, offset: Offset) -> &mut Self {
        self.zone = i16::try_from(offset.seconds() / 60).unwrap_or_default();
        self
    }

    /// The version that the response is written in.
    pub fn version(&self) -> Version {
        self.version
    }

    pub(super) fn insert(&mut self, id: Arc<str>, attribute: Attribute) {
        self.attributes.entry(id).or_default().push(attribute);
    }

    pub(super) fn named(&self, id: &str) -> &[Attribute] {
        self.attributes.get(id).map_or(&[], |it| it)
    }

    /// The value that the clock gives an attribute which the request lacks (XACML 3.0 10.2.5).
    pub(super) fn clock(&self, category: &str, id: &str, now: Timestamp) -> Option<Value> {
        let name = id.strip_prefix("urn:oasis:names:tc:xacml:1.0:environment:current-")?;
        let now = Moment::at(now, self.zone).filter(|_| category == id::ENVIRONMENT)?;
        match name {
            "time" => Some(Value::Time(now.time_only())),
            "date" => Some(Value::Date(now.date_only())),
            "dateTime" => Some(Value::DateTime(now)),
            _ => None,
        }
    }
}
