//! The header of an AIFF or AIFF-C file.

use std::io::Read;

use super::{
    Error,
    header::{self, Order},
    samples::{Encoding, Format},
};

/// The offset and the block size, which stand before the samples in their chunk.
const SOUND_HEAD: u64 = 8;

/// Reads from the file's thirteenth byte to its first sample.
pub fn read(file: &mut impl Read) -> Result<Format, Error> {
    let number = |bytes: [u8; 4]| Order::Big.number(&bytes);
    let mut common = Vec::new();
    loop {
        let (name, length) = (header::bytes(file)?, number(header::bytes(file)?));
        if &name == b"SSND" {
            let (offset, _block) = (number(header::bytes(file)?), header::bytes::<4>(file)?);
            header::chunk(file, offset, 1)?;
            let length = length.saturating_sub(SOUND_HEAD + offset);
            return format(&common, header::known(length));
        }
        let content = header::chunk(file, length, 2)?;
        if &name == b"COMM" {
            common = content;
        }
    }
}

fn format(common: &[u8], length: Option<u64>) -> Result<Format, Error> {
    let (fixed, rest) = common.split_first_chunk::<18>().ok_or(Error::NoFormat)?;
    let width = Order::Big.number(&fixed[6..8]).div_ceil(8);
    let compression = rest.first_chunk().unwrap_or(b"NONE");
    let (encoding, order, width) = match compression {
        b"NONE" | b"twos" | b"in24" | b"in32" => (Encoding::Signed, Order::Big, width),
        b"sowt" | b"42ni" | b"23ni" => (Encoding::Signed, Order::Little, width),
        b"raw " => (Encoding::Unsigned, Order::Big, width),
        b"fl32" | b"FL32" => (Encoding::Float, Order::Big, 4),
        b"fl64" | b"FL64" => (Encoding::Float, Order::Big, 8),
        b"alaw" | b"ALAW" => (Encoding::ALaw, Order::Big, 1),
        b"ulaw" | b"ULAW" => (Encoding::MuLaw, Order::Big, 1),
        other => {
            return Err(Error::Encoding(format!(
                "compressed as {}",
                other.escape_ascii()
            )));
        }
    };
    // The rate is an 80-bit float: a biased exponent, and 64 bits with the point after the first.
    let exponent = i32::from(u16::from_be_bytes([fixed[8], fixed[9]])) - 16_383 - 63;
    Ok(Format {
        encoding,
        order,
        width,
        channels: Order::Big.number(&fixed[..2]),
        rate: Order::Big.number(&fixed[10..]) as f64 * 2_f64.powi(exponent),
        length,
    })
}
