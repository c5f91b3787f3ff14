//! Turns a sound file's bytes into one channel of numbers from -1 to 1.

use std::{
    io::{Read, Take},
    ops::RangeInclusive,
};

use super::{Error, header::Order};
use crate::phone::sound::rtp;

/// The work of resampling grows with the rate.
const RATES: RangeInclusive<f64> = 1.0..=768_000.0;
/// As many as WAV can count.
const CHANNELS: RangeInclusive<u64> = 1..=65_535;

/// What a header says.
pub struct Format {
    pub encoding: Encoding,
    pub order: Order,
    /// The bytes that one channel's sample takes.
    pub width: u64,
    pub channels: u64,
    pub rate: f64,
    /// The bytes of all samples. Without it, they go on to the end of the file.
    pub length: Option<u64>,
}

#[derive(Clone, Copy)]
pub enum Encoding {
    Signed,
    Unsigned,
    /// Signed, in the low three bytes of four: ALSA's S24_LE, as arecord puts it in a plain WAV file.
    Low24,
    Float,
    /// From -1 to 1, or on the scale of a 32-bit integer, as sox writes Wave64. No header says which.
    FloatOfEitherScale,
    ALaw,
    MuLaw,
}

/// Gives the mean of the channels, until the samples end or are cut short.
pub struct Samples<R> {
    file: Take<R>,
    format: Format,
    block: Vec<u8>,
    /// What a float at full loudness is.
    full_scale: f64,
}

impl<R: Read> Samples<R> {
    pub(super) fn new(file: R, format: Format) -> Result<Self, Error> {
        let fits = match format.encoding {
            Encoding::Signed | Encoding::Unsigned => (1..=8).contains(&format.width),
            Encoding::Low24 => format.width == 4,
            Encoding::Float | Encoding::FloatOfEitherScale => matches!(format.width, 4 | 8),
            Encoding::ALaw | Encoding::MuLaw => format.width == 1,
        };
        if !fits {
            return Err(Error::Encoding(format!("{} bits wide", 8 * format.width)));
        }
        if !CHANNELS.contains(&format.channels) {
            return Err(Error::Encoding(format!("in {} channels", format.channels)));
        }
        if !RATES.contains(&format.rate) {
            return Err(Error::Rate(format.rate));
        }
        Ok(Self {
            file: file.take(format.length.unwrap_or(u64::MAX)),
            block: vec![0; (format.width * format.channels) as usize],
            format,
            full_scale: 1.0,
        })
    }

    pub fn rate(&self) -> f64 {
        self.format.rate
    }
}

impl<R: Read> Iterator for Samples<R> {
    type Item = f64;

    fn next(&mut self) -> Option<f64> {
        if self.file.read_exact(&mut self.block).is_err() {
            // A pipe's next writer would begin in the middle of a block.
            self.file.set_limit(0);
            return None;
        }
        let samples = self.block.chunks_exact(self.format.width as usize);
        let mut sum = 0.0;
        for level in samples.map(|bytes| self.format.decode(bytes)) {
            if matches!(self.format.encoding, Encoding::FloatOfEitherScale)
                && level.abs() > 1.0
                && level.fract() == 0.0
            {
                self.full_scale = -f64::from(i32::MIN);
            }
            // One wild float would drown its neighbours in the resampling filter.
            if !level.is_nan() {
                sum += (level / self.full_scale).clamp(-1.0, 1.0);
            }
        }
        Some(sum / self.format.channels as f64)
    }
}

impl Format {
    fn decode(&self, bytes: &[u8]) -> f64 {
        let number = self.order.number(bytes);
        let at_top = number << (64 - 8 * self.width);
        let fraction = |bits: u64| bits.cast_signed() as f64 / -(i64::MIN as f64);
        match self.encoding {
            Encoding::Signed => fraction(at_top),
            Encoding::Unsigned => fraction(at_top ^ (1 << 63)),
            Encoding::Low24 => fraction(at_top << 8),
            Encoding::Float | Encoding::FloatOfEitherScale => match self.width {
                4 => f32::from_bits(number as u32).into(),
                _ => f64::from_bits(number),
            },
            Encoding::ALaw => f64::from(expand_a_law(number as u8)) / 32_768.0,
            Encoding::MuLaw => f64::from(rtp::expand(number as u8)) / 32_768.0,
        }
    }
}

/// G.711 stores A-law with every other bit inverted.
fn expand_a_law(byte: u8) -> i16 {
    let byte = byte ^ 0x55;
    let step = (i16::from(byte & 0x0f) << 4) + 8;
    let size = match byte >> 4 & 0x07 {
        0 => step,
        segment => (step + 0x100) << (segment - 1),
    };
    if byte & 0x80 == 0 { -size } else { size }
}
