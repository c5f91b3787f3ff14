//! Plays a sound file at the telephone's 8 kHz.

use std::{collections::VecDeque, f64::consts::PI, fs::File, io::BufReader, path::Path};

use super::{
    FRAME, Frame, RATE,
    file::{self, Samples},
};
use crate::phone::Error;

/// The resampling filter reaches this many of its own zero crossings each way.
const LOBES: f64 = 6.0;

/// Reads a file as it plays. At its end, or where it is cut short, silence follows.
pub struct Player {
    samples: Samples<BufReader<File>>,
    /// The file's samples from `first` on.
    window: VecDeque<f64>,
    first: u64,
    given: u64,
    ended: bool,
}

impl Player {
    pub fn open(path: &Path) -> Result<Self, Error> {
        let file = File::open(path).map_err(file::Error::Io);
        let samples = file.and_then(|file| file::read(BufReader::new(file)));
        let samples = samples.map_err(|error| {
            let (path, cause) = (path.to_owned(), error.to_string());
            match error {
                file::Error::Io(_) | file::Error::CutShort => Error::Play { path, cause },
                _ => Error::Format { path, cause },
            }
        })?;
        Ok(Self {
            samples,
            window: VecDeque::new(),
            first: 0,
            given: 0,
            ended: false,
        })
    }

    pub fn next_frame(&mut self) -> Frame {
        if self.ended && self.window.is_empty() {
            return [0; FRAME];
        }
        std::array::from_fn(|_| {
            let sample = if self.samples.rate() == f64::from(RATE) {
                self.next_mono().unwrap_or(0.0)
            } else {
                self.next_resampled()
            };
            (sample * 32_768.0) as i16
        })
    }

    fn next_mono(&mut self) -> Option<f64> {
        let sample = self.samples.next();
        self.ended = sample.is_none();
        sample
    }

    /// A windowed sinc, so that what lies above 4 kHz is removed and not folded down.
    fn next_resampled(&mut self) -> f64 {
        let step = self.samples.rate() / f64::from(RATE);
        let (centre, width) = (self.given as f64 * step, step.max(1.0));
        self.given += 1;
        while ((self.first + self.window.len() as u64) as f64) < centre + LOBES * width
            && let Some(sample) = self.next_mono()
        {
            self.window.push_back(sample);
        }
        while (self.first as f64) < centre - LOBES * width && self.window.pop_front().is_some() {
            self.first += 1;
        }
        let sinc = |x: f64| {
            if x == 0.0 {
                1.0
            } else {
                (PI * x).sin() / (PI * x)
            }
        };
        let weighted = (self.first..).zip(&self.window).map(|(at, sample)| {
            let x = (at as f64 - centre) / width;
            sample * sinc(x) * sinc(x / LOBES)
        });
        weighted.sum::<f64>() / width
    }
}

#[cfg(test)]
mod tests {
    use hound::{SampleFormat, WavSpec, WavWriter};

    use super::*;

    /// The strength of a tone of half the full scale, once it is played.
    fn strength(rate: u32, bits: u16, channels: u16, format: SampleFormat, pitch: f64) -> f64 {
        let file = tempfile::NamedTempFile::new().unwrap();
        let spec = WavSpec {
            channels,
            sample_rate: rate,
            bits_per_sample: bits,
            sample_format: format,
        };
        let mut writer = WavWriter::create(file.path(), spec).unwrap();
        for at in (0..rate / 10).flat_map(|at| vec![at; channels.into()]) {
            let sample = 0.5 * (2.0 * PI * pitch * f64::from(at) / f64::from(rate)).sin();
            match format {
                SampleFormat::Float => writer.write_sample(sample as f32),
                SampleFormat::Int => {
                    writer.write_sample((sample * 2_f64.powi(i32::from(bits) - 1)) as i32)
                }
            }
            .unwrap();
        }
        writer.finalize().unwrap();
        let mut player = Player::open(file.path()).unwrap();
        let frames: Vec<_> = (0..7).map(|_| player.next_frame()).collect();
        assert_eq!(frames[6], [0; FRAME]);
        let wave = |at: u32| (2.0 * PI * pitch * f64::from(at) / f64::from(RATE)).sin();
        let products = (0..)
            .zip(frames[2])
            .map(|(at, sample)| wave(at) * f64::from(sample));
        products.sum::<f64>() * 2.0 / FRAME as f64 / 32_768.0
    }

    #[test]
    fn common_files_keep_their_pitch_and_loudness() {
        for (rate, bits, channels, format) in [
            (8_000, 16, 1, SampleFormat::Int),
            (4_000, 16, 1, SampleFormat::Int),
            (7_919, 16, 7, SampleFormat::Int),
            (768_000, 16, 1, SampleFormat::Int),
            (11_025, 8, 1, SampleFormat::Int),
            (44_100, 16, 2, SampleFormat::Int),
            (48_000, 24, 2, SampleFormat::Int),
            (96_000, 32, 1, SampleFormat::Float),
        ] {
            let strength = strength(rate, bits, channels, format, 500.0);
            assert!((strength - 0.5).abs() < 0.02, "{rate} Hz: {strength}");
        }
    }

    fn first_samples(
        kind: u8,
        bits: u8,
        chunk: &[u8],
        length: u32,
        data: &[u8],
    ) -> Result<[i16; 3], Error> {
        let (block, rate) = (bits / 8, RATE.to_le_bytes());
        let bytes = [
            b"RIFF\0\0\0\0WAVEfmt \x12\0\0\0".as_slice(),
            &[kind, 0, 1, 0],
            &rate,
            &(RATE * u32::from(block)).to_le_bytes(),
            &[block, 0, bits, 0, 0, 0],
            chunk,
            b"data",
            &length.to_le_bytes(),
            data,
        ];
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(file.path(), bytes.concat()).unwrap();
        let frame = Player::open(file.path())?.next_frame();
        Ok([frame[0], frame[1], frame[2]])
    }

    #[test]
    fn piped_padded_and_mu_law_files_play() {
        let (pcm, odd) = ([1, 1, 2, 2], b"LIST\x05\0\0\0INFOx\0");
        for length in [4, 0, u32::MAX] {
            assert_eq!(
                first_samples(1, 16, odd, length, &pcm).unwrap(),
                [257, 514, 0]
            );
        }
        assert_eq!(first_samples(1, 16, b"", 2, &pcm).unwrap(), [257, 0, 0]);
        assert_eq!(
            first_samples(7, 8, b"", 3, &[0x00, 0xff, 0x80]).unwrap(),
            [-32_124, 0, 32_124]
        );
        assert!(first_samples(2, 8, b"", 4, &pcm).is_err());
        assert!(first_samples(1, 0, b"", 4, &pcm).is_err());
        assert!(first_samples(1, 16, b"LIST\xff\xff\xff\xff", 4, &pcm).is_err());
    }

    #[test]
    fn a_tone_too_high_for_the_telephone_is_removed() {
        assert!(strength(48_000, 16, 1, SampleFormat::Int, 7_000.0).abs() < 0.01);
    }
}
