//! The shared shape of the model's checked strings.

use std::{borrow::Cow, fmt};

use smallvec::SmallVec;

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
                deserializer.deserialize_string($crate::model::text_type::Text)?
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
                String::from_utf8_lossy(&$crate::model::text_type::fold(&self.0)).into()
            }

            /// Whether `text` is this, in any case.
            pub fn is(&self, text: &str) -> bool {
                use $crate::model::text_type::fold;
                self.as_str() == text || fold(&self.0) == fold(text)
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
                $crate::model::text_type::fold(&self.0)[..].hash(state);
            }
        }
    };
}

pub(super) use ignoring_case;
pub(crate) use {serde_as_text, text_type};

pub(crate) fn check(what: &'static str, text: &str, max: usize) -> Result<(), Error> {
    let is_plain = (text.bytes()).fold(true, |all, it| all & it.is_ascii_graphic());
    if is_plain && (1..=max).contains(&text.len()) {
        return Ok(());
    }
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

/// The UTF-8 of a text with each character in lower case.
pub(crate) fn fold(text: &str) -> SmallVec<[u8; 64]> {
    if !text.is_ascii() {
        let folded = String::from_iter(text.chars().flat_map(char::to_lowercase));
        return folded.into_bytes().into();
    }
    let mut folded = SmallVec::from_slice(text.as_bytes());
    folded.make_ascii_lowercase();
    folded
}

/// Reads a string, without a copy where the input can lend it.
pub(crate) struct Text;

impl<'de> serde::de::Visitor<'de> for Text {
    type Value = Cow<'de, str>;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a string")
    }

    fn visit_borrowed_str<E>(self, text: &'de str) -> Result<Self::Value, E> {
        Ok(text.into())
    }

    fn visit_str<E>(self, text: &str) -> Result<Self::Value, E> {
        Ok(text.to_owned().into())
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

    use super::*;

    #[test]
    fn the_shortcuts_for_ascii_agree_with_the_rules_for_all_text() {
        let alphabet = [
            'a', 'K', 'k', '\u{212a}', 'É', 'İ', '~', ' ', '\t', '\u{7f}', '\u{200b}',
        ];
        let mut rng = StdRng::seed_from_u64(3);
        for _ in 0..5_000 {
            let length = rng.random_range(0..5);
            let text = String::from_iter((0..length).filter_map(|_| alphabet.choose(&mut rng)));
            let lower = String::from_iter(text.chars().flat_map(char::to_lowercase));
            assert_eq!(&fold(&text)[..], lower.as_bytes());
            let is_good = (1..=3).contains(&text.len()) && text.trim() == text;
            assert_eq!(
                check("", &text, 3).is_ok(),
                is_good && !text.chars().any(is_hidden)
            );
        }
    }
}
