//! The header of a WAV file: RIFF, its big-endian twin RIFX, and RF64 and Wave64 for long files.

use std::io::Read;

use super::{
    Error,
    header::{self, Order},
    samples::{Encoding, Format},
};

const PCM: u64 = 1;
const FLOAT: u64 = 3;
const A_LAW: u64 = 6;
const MU_LAW: u64 = 7;
const EXTENSIBLE: u64 = 0xfffe;
/// In Wave64 a chunk's name is a GUID that begins with RIFF's name, and its length counts this head.
const WAVE64_HEAD: u64 = 24;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Dialect {
    /// RF64 too, which only adds a `ds64` chunk.
    Riff,
    Rifx,
    Wave64,
}

/// Reads from the file's thirteenth byte to its first sample.
pub fn read(file: &mut impl Read, dialect: Dialect) -> Result<Format, Error> {
    let (order, unit) = match dialect {
        Dialect::Riff => (Order::Little, 2),
        Dialect::Rifx => (Order::Big, 2),
        Dialect::Wave64 => (Order::Little, 8),
    };
    if dialect == Dialect::Wave64 {
        header::bytes::<28>(file)?;
    }
    let (mut description, mut long_length) = (Vec::new(), None);
    loop {
        let name: [u8; 4] = header::bytes(file)?;
        let length = if dialect == Dialect::Wave64 {
            let rest: [u8; 20] = header::bytes(file)?;
            order.number(&rest[12..]).saturating_sub(WAVE64_HEAD)
        } else {
            order.number(&header::bytes::<4>(file)?)
        };
        if &name == b"data" {
            return format(
                &description,
                dialect,
                order,
                header::known(length).or(long_length),
            );
        }
        let content = header::chunk(file, length, unit)?;
        match &name {
            b"fmt " if description.is_empty() => description = content,
            b"ds64" => {
                long_length = content
                    .get(8..16)
                    .map(|it| order.number(it))
                    .filter(|it| *it > 0)
            }
            _ => {}
        }
    }
}

fn format(
    chunk: &[u8],
    dialect: Dialect,
    order: Order,
    length: Option<u64>,
) -> Result<Format, Error> {
    let field = |at: usize, size: usize| {
        let bytes = chunk.get(at..at + size).ok_or(Error::NoFormat);
        bytes.map(|it| order.number(it))
    };
    let (tag, channels, block, bits) = (field(0, 2)?, field(2, 2)?, field(12, 2)?, field(14, 2)?);
    let kind = match tag {
        // The tag begins a GUID. In RIFX, writers differ on which half of that word holds it.
        EXTENSIBLE => field(24, 2)?.max(field(26, 2)?),
        _ => tag,
    };
    // Valid bits fill a container from the top, so only the container's width matters.
    let padded = (17..=24).contains(&bits) && block == 4 * channels;
    let width = if padded { 4 } else { bits.div_ceil(8) };
    let encoding = match kind {
        PCM if width == 1 => Encoding::Unsigned,
        PCM if padded && tag == PCM && bits == 24 => Encoding::Low24,
        PCM => Encoding::Signed,
        FLOAT if dialect == Dialect::Wave64 => Encoding::FloatOfEitherScale,
        FLOAT => Encoding::Float,
        A_LAW => Encoding::ALaw,
        MU_LAW => Encoding::MuLaw,
        0x02 | 0x11 => return Err(Error::Encoding("ADPCM".to_owned())),
        0x31 => return Err(Error::Encoding("GSM".to_owned())),
        0x55 => return Err(Error::Encoding("MP3".to_owned())),
        _ => return Err(Error::Encoding(format!("in WAV's format {kind:#06x}"))),
    };
    Ok(Format {
        encoding,
        order,
        width,
        channels,
        rate: field(4, 4)? as f64,
        length,
    })
}
