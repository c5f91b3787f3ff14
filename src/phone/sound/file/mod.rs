//! Reads a sound file from front to back, so that it may be a pipe. Its first bytes say what it is.

mod aiff;
mod au;
mod header;
mod samples;
#[cfg(test)]
mod tests;
mod wave;

use std::io::{self, Read};

pub use self::samples::Samples;
use self::{header::Order, wave::Dialect};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it ends before its sound begins")]
    CutShort,
    #[error("it is {0}")]
    Kind(&'static str),
    #[error("it does not say what its samples are")]
    NoFormat,
    #[error("its samples are {0}")]
    Encoding(String),
    #[error("its rate is {0} Hz")]
    Rate(f64),
}

pub fn read<R: Read>(mut file: R) -> Result<Samples<R>, Error> {
    let start: [u8; 12] = header::bytes(&mut file)?;
    let [a, b, c, d, _, _, _, _, form @ ..] = start;
    let format = match (&[a, b, c, d], &form) {
        (b"RIFF" | b"RF64" | b"BW64", b"WAVE") => wave::read(&mut file, Dialect::Riff),
        (b"RIFX", b"WAVE") => wave::read(&mut file, Dialect::Rifx),
        (b"riff", _) => wave::read(&mut file, Dialect::Wave64),
        (b"FORM", b"AIFF" | b"AIFC") => aiff::read(&mut file),
        (b".snd", _) => au::read(&start, &mut file, Order::Big),
        // The second is DEC's mark, which sox writes.
        (b"dns." | b"\0ds.", _) => au::read(&start, &mut file, Order::Little),
        _ => Err(Error::Kind(name(&start))),
    };
    Samples::new(file, format?)
}

fn name(start: &[u8]) -> &'static str {
    match start {
        [b'f', b'L', b'a', b'C', ..] => "FLAC",
        [b'O', b'g', b'g', b'S', ..] => "Ogg",
        [b'c', b'a', b'f', b'f', ..] => "CAF",
        [b'w', b'v', b'p', b'k', ..] => "WavPack",
        [b'N', b'I', b'S', b'T', ..] => "NIST SPHERE",
        [b'#', b'!', b'A', b'M', b'R', ..] => "AMR",
        [_, _, _, _, b'f', b't', b'y', b'p', ..] => "MP4",
        [b'I', b'D', b'3', ..] | [0xff, 0xe2 | 0xe3 | 0xf2 | 0xf3 | 0xfa | 0xfb, ..] => "MP3",
        _ => "not WAV, AIFF or AU",
    }
}
