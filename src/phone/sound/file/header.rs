//! Reads the numbers and chunks that the headers of sound files are made of.

use std::io::{self, Read};

use super::Error;

/// No chunk that describes samples is longer. Of one that is, the rest is skipped.
const MAX_KEPT: u64 = 256;
/// A program that writes to a pipe cannot go back to fill in a length, and leaves 0 or a huge one.
/// The least of those is in sox's AIFF.
const LEAST_PLACEHOLDER: u64 = 0x7e00_0000;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    Little,
    Big,
}

impl Order {
    /// The number in up to eight bytes.
    pub fn number(self, bytes: &[u8]) -> u64 {
        let append = |number: u64, byte: &u8| number << 8 | u64::from(*byte);
        match self {
            Self::Little => bytes.iter().rev().fold(0, append),
            Self::Big => bytes.iter().fold(0, append),
        }
    }
}

pub fn bytes<const N: usize>(file: &mut impl Read) -> Result<[u8; N], Error> {
    let mut bytes = [0; N];
    match file.read_exact(&mut bytes) {
        Ok(()) => Ok(bytes),
        Err(error) if error.kind() == io::ErrorKind::UnexpectedEof => Err(Error::CutShort),
        Err(error) => Err(error.into()),
    }
}

/// Passes over a chunk's content and the padding to a multiple of `unit`, and gives its beginning.
pub fn chunk(file: &mut impl Read, length: u64, unit: u64) -> Result<Vec<u8>, Error> {
    let padded = length
        .checked_next_multiple_of(unit)
        .ok_or(Error::CutShort)?;
    let mut kept = Vec::new();
    file.take(length.min(MAX_KEPT)).read_to_end(&mut kept)?;
    let rest = padded - kept.len() as u64;
    if io::copy(&mut file.take(rest), &mut io::sink())? < rest {
        return Err(Error::CutShort);
    }
    Ok(kept)
}

/// The length of the samples, unless it only stands for "to the end of the file".
pub fn known(length: u64) -> Option<u64> {
    (1..LEAST_PLACEHOLDER).contains(&length).then_some(length)
}
