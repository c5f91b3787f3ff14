//! The shared shape of the model's checked strings.

use super::Error;

/// Gives a type with `Display` and `FromStr` the same form in JSON and TOML.
macro_rules! serde_as_text {
    ($($name:ty),+) => {$(
        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(self)
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                <String as serde::Deserialize>::deserialize(deserializer)?
                    .parse()
                    .map_err(serde::de::Error::custom)
            }
        }
    )+};
}

/// Declares a cheaply cloned string of printable characters, at most `$max` bytes long.
macro_rules! text_type {
    ($(#[$meta:meta])* $name:ident, $what:literal, $max:literal) => {
        $(#[$meta])*
        #[derive(Debug, Clone)]
        pub struct $name(arcstr::ArcStr);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl std::str::FromStr for $name {
            type Err = $crate::model::Error;

            fn from_str(text: &str) -> Result<Self, Self::Err> {
                $crate::model::text_type::check($what, text, $max)?;
                Ok(Self(text.into()))
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(&self.0)
            }
        }

        $crate::model::serde_as_text!($name);
    };
}

/// Makes a `text_type` compare and hash without regard to case, while it keeps its spelling.
macro_rules! ignoring_case {
    ($name:ident) => {
        impl $name {
            /// The lower-case form, by which two spellings are the same.
            pub fn folded(&self) -> String {
                self.folded_chars().collect()
            }

            /// Whether `text` is this, in any case.
            pub fn is(&self, text: &str) -> bool {
                self.folded_chars()
                    .eq(text.chars().flat_map(char::to_lowercase))
            }

            fn folded_chars(&self) -> impl Iterator<Item = char> + '_ {
                self.0.chars().flat_map(char::to_lowercase)
            }
        }

        impl PartialEq for $name {
            fn eq(&self, other: &Self) -> bool {
                self.is(&other.0)
            }
        }

        impl Eq for $name {}

        impl std::hash::Hash for $name {
            fn hash<H: std::hash::Hasher>(&self, state: &mut H) {
                self.folded_chars().for_each(|c| c.hash(state));
            }
        }
    };
}

pub(super) use ignoring_case;
pub(crate) use {serde_as_text, text_type};

pub(crate) fn check(what: &'static str, text: &str, max: usize) -> Result<(), Error> {
    let why = if text.is_empty() {
        "it is empty".to_owned()
    } else if text.len() > max {
        format!("it is longer than {max} bytes")
    } else if text.trim() != text {
        "it begins or ends with a space".to_owned()
    } else if text.chars().any(is_hidden) {
        "it holds a control or invisible character; type it again".to_owned()
    } else {
        return Ok(());
    };
    Err(Error::invalid(what, text, why))
}

/// Characters that could make one name look like another on a screen, or that XML cannot carry.
pub(crate) fn is_hidden(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{200b}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}'
            | '\u{2060}'..='\u{2069}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}
