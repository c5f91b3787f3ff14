//! The header of a Sun AU file.

use std::io::Read;

use super::{
    Error,
    header::{self, Order},
    samples::{Encoding, Format},
};

/// The six words that stand before the comment.
const FIXED: u64 = 24;

/// Reads on from `start` to the first sample.
pub fn read(start: &[u8; 12], file: &mut impl Read, order: Order) -> Result<Format, Error> {
    let rest: [u8; 12] = header::bytes(file)?;
    let (encoding, width) = match order.number(&rest[..4]) {
        1 => (Encoding::MuLaw, 1),
        kind @ 2..=5 => (Encoding::Signed, kind - 1),
        6 => (Encoding::Float, 4),
        7 => (Encoding::Float, 8),
        27 => (Encoding::ALaw, 1),
        23..=26 => return Err(Error::Encoding("ADPCM".to_owned())),
        kind => return Err(Error::Encoding(format!("in AU's encoding {kind}"))),
    };
    header::chunk(file, order.number(&start[4..8]).saturating_sub(FIXED), 1)?;
    Ok(Format {
        encoding,
        order,
        width,
        channels: order.number(&rest[8..]),
        rate: order.number(&rest[4..8]) as f64,
        length: header::known(order.number(&start[8..])),
    })
}
