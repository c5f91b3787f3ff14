//! `scaca call --play`, judged by sox: the far side must hear what sox makes of the same file.

use std::{fs, path::Path};

use assert_cmd::Command;

use crate::{sound::Far, support::lab::Lab};

/// Sweeps, so that a wrong rate or offset shows. They differ, so that a lost channel does.
const SOUND: &str = "synth 0.2 sine 300-700 sine 900-500 vol 0.6";
const PACKETS: usize = 8;

/// Gives its standard output, which is a pipe.
fn sox(dir: &Path, args: &str) -> Vec<u8> {
    let mut command = Command::new("sox");
    let run = command.current_dir(dir).args(args.split(' ')).assert();
    run.success().get_output().stdout.clone()
}

fn levels(dir: &Path, input: &str) -> Vec<f32> {
    let bytes = sox(dir, &format!("{input} -t f32 -L -r 8000 -c 1 -"));
    let words = bytes.as_chunks().0.iter().copied();
    words.map(f32::from_le_bytes).collect()
}

#[track_caller]
fn assert_heard_as(lab: &Lab, far: &mut Far, file: &str, reference: &str, case: &str) {
    let path = lab.dir().join(file);
    let args = [
        "call",
        "sip:bob@b.example",
        "--play",
        path.to_str().unwrap(),
    ];
    let mut alice = lab.start("alice", &args);
    alice.wait_for("calling");
    far.answer();
    fs::write(lab.dir().join("heard.ul"), far.listen(PACKETS)).unwrap();
    far.hang_up(alice);
    let heard = levels(lab.dir(), "-r 8000 -c 1 heard.ul");
    let pairs = || heard.iter().zip(levels(lab.dir(), reference));
    let noise: f32 = pairs().map(|(got, wanted)| (got - wanted).powi(2)).sum();
    let signal: f32 = heard.iter().map(|it| it * it).sum();
    // 25 dB. µ-law itself keeps about 37.
    assert!(noise * 316.0 < signal, "{case}: {noise} of {signal}");
}

#[test]
#[ignore = "needs sox"]
fn what_sox_writes_is_heard_as_sox_reads_it() {
    let lab = Lab::up();
    let mut far = Far::new(&lab);
    for options in [
        "-t wav -r 8000 -b 8",
        "-t wav -r 11025 -b 16 -c 2",
        "-t wav -r 44100 -b 24 -c 6",
        "-t wav -r 7919 -b 32 -c 33",
        "-t wavpcm -r 192000 -b 24",
        "-t wav -e float -b 32",
        "-t wav -e float -b 64 -c 2",
        "-t wav -e a-law -r 8000",
        "-t wav -e u-law -r 16000 -c 2",
        "-t wav -B -b 16",
        "-t wav -B -b 24 -c 3",
        "-t wav -B -e float -b 32",
        "-t w64 -b 24 -c 2",
        "-t w64 -e float -b 64",
        "-t aiff -b 8 -r 22254.5454",
        "-t aiff -b 24 -c 2",
        "-t aifc -b 16",
        "-t aifc -e float -b 32",
        "-t aifc -e float -b 64",
        "-t au -e u-law -r 8000",
        "-t au -e a-law -r 8000",
        "-t au -e signed -b 8",
        "-t au -b 24 -c 2",
        "-t au -L -b 16",
        "-t au -e float -b 64",
    ] {
        sox(lab.dir(), &format!("-n {options} file {SOUND}"));
        let kind = options.split(' ').nth(1).unwrap();
        assert_heard_as(&lab, &mut far, "file", &format!("-t {kind} file"), options);
    }
    for kind in ["wav", "aiff", "au"] {
        let piped = sox(lab.dir(), &format!("-n -t {kind} -b 24 -c 2 - {SOUND}"));
        fs::write(lab.dir().join("file"), piped).unwrap();
        assert_heard_as(&lab, &mut far, "file", &format!("-t {kind} file"), kind);
    }
}

#[test]
#[ignore = "needs sox"]
fn twenty_four_valid_bits_in_thirty_two_are_heard() {
    const VALID_BITS: usize = 38;
    let lab = Lab::up();
    sox(lab.dir(), &format!("-n -b 24 -c 2 narrow.wav {SOUND}"));
    sox(lab.dir(), "narrow.wav -b 32 wide.wav");
    let path = lab.dir().join("wide.wav");
    let mut bytes = fs::read(&path).unwrap();
    assert_eq!(std::mem::replace(&mut bytes[VALID_BITS], 24), 32);
    fs::write(path, bytes).unwrap();
    assert_heard_as(
        &lab,
        &mut Far::new(&lab),
        "wide.wav",
        "narrow.wav",
        "24 in 32",
    );
}

#[test]
#[ignore = "needs sox"]
fn the_command_in_a_refusal_makes_a_file_that_plays() {
    let lab = Lab::up();
    let mut far = Far::new(&lab);
    for (options, file, name) in [
        ("-b 16", "bob's.flac", "it is FLAC"),
        ("-r 8000 -e ima-adpcm", "small.wav", "its samples are ADPCM"),
        ("-r 8000", "bare.sln", "it is not WAV, AIFF or AU"),
    ] {
        sox(lab.dir(), &format!("-n {options} {file} {SOUND}"));
        let mut call = lab.scaca("alice", &["call", "sip:bob@b.example", "--play", file]);
        let run = call.current_dir(lab.dir()).assert().code(2);
        let said = String::from_utf8_lossy(&run.get_output().stderr);
        assert!(said.contains(name), "{said}");
        let mend = said.split_once("this makes: ").unwrap().1;
        let mut shell = Command::new("sh");
        shell
            .current_dir(lab.dir())
            .args(["-c", mend])
            .assert()
            .success();
        assert_heard_as(&lab, &mut far, "converted.wav", file, file);
    }
}
