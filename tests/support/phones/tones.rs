//! Sound for the tests: a tone to play, and whether a recording holds it.

use std::{f64::consts::TAU, fs, path::Path};

use hound::{SampleFormat, WavSpec, WavWriter};

pub const ALICE_PITCH: u32 = 400;
pub const BOB_PITCH: u32 = 1000;

const HEADER: usize = 44;

/// Writes a tone long enough for any test, and gives the file's name.
pub fn write(dir: &Path, pitch: u32, rate: u32) -> String {
    let path = dir.join(format!("{pitch}.wav"));
    let spec = WavSpec {
        channels: 1,
        sample_rate: rate,
        bits_per_sample: 16,
        sample_format: SampleFormat::Int,
    };
    let sample = |at| (8000.0 * (TAU * f64::from(pitch * at) / f64::from(rate)).sin()) as i16;
    let second: Vec<i16> = (0..rate).map(sample).collect();
    let mut writer = WavWriter::create(&path, spec).unwrap();
    for sample in second.iter().cycle().take(second.len() * 90) {
        writer.write_sample(*sample).unwrap();
    }
    writer.finalize().unwrap();
    path.to_str().unwrap().to_owned()
}

/// Whether a recording at 8 kHz has a fifth of a second of the tone. Each frame is judged alone,
/// since a busy machine leaves gaps.
pub fn holds(path: impl AsRef<Path>, pitch: u32) -> bool {
    // The file is still being written, so the length in its header says nothing.
    let bytes = fs::read(path).unwrap_or_default();
    let pairs = bytes.get(HEADER..).unwrap_or_default().as_chunks().0;
    let samples: Vec<_> = pairs.iter().copied().map(i16::from_le_bytes).collect();
    let loud = samples.chunks_exact(160).filter(|frame| {
        let part = |wave: fn(f64) -> f64| -> f64 {
            let phase = |at: u32| TAU * f64::from(pitch * at) / 8000.0;
            (0..)
                .zip(*frame)
                .map(|(at, sample)| wave(phase(at)) * f64::from(*sample))
                .sum()
        };
        part(f64::sin).hypot(part(f64::cos)) / 80.0 > 6000.0
    });
    loud.count() >= 10
}
