//! The values that pass to and from either database.

use jiff::Timestamp;

use crate::wallet::error::{Error, Result};

#[derive(Debug, Clone, Copy)]
pub enum Param<'a> {
    Null,
    Int(i64),
    Text(&'a str),
    Bytes(&'a [u8]),
}

macro_rules! params {
    ($($value:expr),*) => {
        &[$($crate::wallet::sql::Param::from($value)),*][..]
    };
}
pub(crate) use params;

impl From<i64> for Param<'_> {
    fn from(value: i64) -> Self {
        Self::Int(value)
    }
}

/// Times are stored as microseconds since 1970.
impl From<Timestamp> for Param<'_> {
    fn from(value: Timestamp) -> Self {
        Self::Int(value.as_microsecond())
    }
}

impl<'a> From<&'a str> for Param<'a> {
    fn from(value: &'a str) -> Self {
        Self::Text(value)
    }
}

impl<'a> From<&'a [u8]> for Param<'a> {
    fn from(value: &'a [u8]) -> Self {
        Self::Bytes(value)
    }
}

impl<'a, const N: usize> From<&'a [u8; N]> for Param<'a> {
    fn from(value: &'a [u8; N]) -> Self {
        Self::Bytes(value)
    }
}

impl<T: Into<Self>> From<Option<T>> for Param<'_> {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Null, Into::into)
    }
}

pub struct Row(pub(super) Vec<Value>);

#[derive(PartialEq, Eq, Hash)]
pub(super) enum Value {
    Null,
    Int(i64),
    Text(String),
    /// Text too, as it is read.
    Bytes(Vec<u8>),
}

impl From<&[Param<'_>]> for Row {
    fn from(params: &[Param<'_>]) -> Self {
        let own = |param: &Param<'_>| match *param {
            Param::Null => Value::Null,
            Param::Int(number) => Value::Int(number),
            Param::Text(text) => Value::Text(text.to_owned()),
            Param::Bytes(bytes) => Value::Bytes(bytes.to_vec()),
        };
        Self(params.iter().map(own).collect())
    }
}

impl Value {
    pub fn as_param(&self) -> Param<'_> {
        match self {
            Self::Null => Param::Null,
            Self::Int(number) => Param::Int(*number),
            Self::Text(text) => Param::Text(text),
            Self::Bytes(bytes) => Param::Bytes(bytes),
        }
    }
}

impl Row {
    /// About the memory that it takes.
    pub(super) fn size(&self) -> usize {
        let length = |value: &Value| match value {
            Value::Null | Value::Int(_) => 0,
            Value::Text(text) => text.len(),
            Value::Bytes(bytes) => bytes.len(),
        };
        size_of_val(&self.0[..]) + self.0.iter().map(length).sum::<usize>()
    }

    pub fn int(&self, column: usize) -> Result<i64> {
        match self.0.get(column) {
            Some(Value::Int(value)) => Ok(*value),
            _ => Err(Error::damaged("a column holds no number")),
        }
    }

    pub fn bytes(&self, column: usize) -> Result<&[u8]> {
        match self.0.get(column) {
            Some(Value::Bytes(value)) => Ok(value),
            Some(Value::Text(value)) => Ok(value.as_bytes()),
            _ => Err(Error::damaged("a column holds no bytes")),
        }
    }

    pub fn array<const N: usize>(&self, column: usize) -> Result<[u8; N]> {
        self.bytes(column)?.try_into().map_err(Error::damaged)
    }

    pub fn text(&self, column: usize) -> Result<&str> {
        str::from_utf8(self.bytes(column)?).map_err(Error::damaged)
    }

    pub fn parse<T: std::str::FromStr<Err: ToString>>(&self, column: usize) -> Result<T> {
        self.text(column)?.parse().map_err(Error::damaged)
    }

    pub fn time(&self, column: usize) -> Result<Timestamp> {
        Timestamp::from_microsecond(self.int(column)?).map_err(Error::damaged)
    }

    /// Reads a column that may be null with one of the methods above.
    pub fn optional<'a, T>(
        &'a self,
        column: usize,
        read: fn(&'a Self, usize) -> Result<T>,
    ) -> Result<Option<T>> {
        match self.0.get(column) {
            Some(Value::Null) => Ok(None),
            _ => read(self, column).map(Some),
        }
    }
}
