//! Writes what is heard to a WAV file.

use std::{
    fs::File,
    io::BufWriter,
    path::{Path, PathBuf},
};

use hound::{SampleFormat, WavSpec, WavWriter};

use super::RATE;
use crate::phone::Error;

/// A WAV file counts its bytes in 32 bits. This is about three days.
const MAX_SAMPLES: u32 = (u32::MAX - 1024) / 2;

pub struct Recorder {
    path: PathBuf,
    writer: WavWriter<BufWriter<File>>,
}

impl Recorder {
    pub fn create(path: &Path) -> Result<Self, Error> {
        let spec = WavSpec {
            channels: 1,
            sample_rate: RATE,
            bits_per_sample: 16,
            sample_format: SampleFormat::Int,
        };
        let writer = WavWriter::create(path, spec).map_err(|cause| failure(path, &cause))?;
        let path = path.to_owned();
        Ok(Self { path, writer })
    }

    /// Mends the header each second, so that a killed phone leaves a file that plays.
    pub fn write(&mut self, samples: &[i16]) -> Result<(), Error> {
        for sample in samples {
            if self.writer.len() < MAX_SAMPLES {
                let written = self.writer.write_sample(*sample);
                written.map_err(|cause| failure(&self.path, &cause))?;
                if self.writer.len().is_multiple_of(RATE) {
                    self.flush()?;
                }
            }
        }
        Ok(())
    }

    pub fn flush(&mut self) -> Result<(), Error> {
        self.writer
            .flush()
            .map_err(|cause| failure(&self.path, &cause))
    }
}

fn failure(path: &Path, cause: &hound::Error) -> Error {
    Error::Record {
        path: path.to_owned(),
        cause: cause.to_string(),
    }
}
