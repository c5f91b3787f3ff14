//! Headers that sox does not write. `tests/phone/play.rs` has those that it does.

use super::*;

const HALVES: [f64; 2] = [0.5, -0.5];

fn levels(file: &[u8]) -> Vec<f64> {
    read(file).unwrap().collect()
}

fn chunk(name: &[u8], content: &[u8]) -> Vec<u8> {
    let length = (content.len() as u32).to_le_bytes();
    [name, &length, content, &[0][..content.len() % 2]].concat()
}

fn description(tag: u16, channels: u16, block: u16, bits: u16) -> Vec<u8> {
    let words = [tag, channels, 8000, 0, 0, 0, block, bits];
    words.into_iter().flat_map(u16::to_le_bytes).collect()
}

fn extensible(tag: u8, width: u8, valid: u8) -> Vec<u8> {
    let plain = description(0xfffe, 1, width.into(), (8 * width).into());
    let guid = b"\0\0\0\0\0\x10\0\x80\0\0\xaa\0\x38\x9b\x71";
    [&plain[..], &[22, 0, valid, 0, 4, 0, 0, 0, tag], guid].concat()
}

fn wave(description: &[u8], data: &[u8]) -> Vec<u8> {
    let chunks = [
        chunk(b"JUNK", b"odd"),
        chunk(b"fmt ", description),
        chunk(b"data", data),
        chunk(b"LIST", b"INFO is not sound"),
    ];
    [&b"RIFF\0\0\0\0WAVE"[..], &chunks.concat()].concat()
}

fn aifc(compression: &[u8], data: &[u8]) -> Vec<u8> {
    let start = b"FORM\0\0\0\0AIFCCOMM\0\0\0\x17\0\x01\0\0\0\x02\0\x10\x40\x0b\xfa\0\0\0\0\0\0\0";
    let length = [data.len() as u8 + 10];
    let offset = b"\0\0\0\x02\0\0\0\0xx";
    [
        start,
        compression,
        b"\0\0SSND\0\0\0",
        &length,
        offset,
        data,
        b"ID3 ",
    ]
    .concat()
}

#[test]
fn valid_bits_fill_their_container_from_the_top() {
    for (width, valid) in [(2, 12), (3, 20), (4, 20), (4, 24), (4, 32), (4, 0), (8, 64)] {
        let low = vec![0; usize::from(width) - 1];
        let data = [&low[..], &[0x40], &low, &[0xc0]].concat();
        let file = wave(&extensible(1, width, valid), &data);
        assert_eq!(levels(&file), HALVES, "{valid} bits in {width} bytes");
    }
}

#[test]
fn a_plain_header_may_have_odd_bits_or_a_wrong_block_size() {
    for (block, bits, data) in [
        (2, 12, &[0, 0x40, 0, 0xc0][..]),
        (3, 20, &[0, 0, 0x40, 0, 0, 0xc0]),
        (4, 24, &[0, 0, 0x40, 0, 0, 0, 0xc0, 0xff]),
        (0, 16, &[0, 0x40, 0, 0xc0]),
        (1, 8, &[0xc0, 0x40]),
    ] {
        let file = wave(&description(1, 1, block, bits), data);
        assert_eq!(levels(&file), HALVES, "{bits} bits");
    }
}

#[test]
fn floats_and_g711_may_be_extensible() {
    let floats = [0.5, f64::NAN, f64::NEG_INFINITY].map(f64::to_le_bytes);
    let file = wave(&extensible(3, 8, 64), floats.as_flattened());
    assert_eq!(levels(&file), [0.5, 0.0, -1.0]);
    let file = wave(&extensible(6, 1, 8), &[0xd5, 0x2a]);
    assert_eq!(levels(&file), [8.0, -32_256.0].map(|it| it / 32_768.0));
}

#[test]
fn rf64_has_its_length_in_a_chunk_of_its_own() {
    let file = [
        &b"RF64\xff\xff\xff\xffWAVE"[..],
        &chunk(b"ds64", [0, 4, 2].map(u64::to_le_bytes).as_flattened()),
        &chunk(b"fmt ", &description(1, 1, 2, 16)),
        b"data\xff\xff\xff\xff\0\x40\0\xc0LIST\0\0\0\0",
    ];
    assert_eq!(levels(&file.concat()), HALVES);
}

#[test]
fn aifc_may_be_little_endian_and_begin_at_an_offset() {
    let file = aifc(b"sowt", &[0, 0x40, 0, 0xc0]);
    assert_eq!(levels(&file), HALVES);
    assert_eq!(read(&file[..]).unwrap().rate(), 8000.0);
}

#[test]
fn what_cannot_be_played_is_named() {
    for (file, why) in [
        (b"fLaC and so on".to_vec(), "it is FLAC"),
        (b"plain text here".to_vec(), "it is not WAV, AIFF or AU"),
        (b"RIFF".to_vec(), "it ends before its sound begins"),
        (aifc(b"ima4", b""), "its samples are compressed as ima4"),
        (
            wave(&description(0x11, 1, 256, 4), b""),
            "its samples are ADPCM",
        ),
        (
            wave(&description(1, 0, 2, 16), b""),
            "its samples are in 0 channels",
        ),
        (
            wave(&description(3, 1, 2, 16), b""),
            "its samples are 16 bits wide",
        ),
        (wave(b"short", b""), "it does not say what its samples are"),
    ] {
        assert_eq!(read(&file[..]).err().unwrap().to_string(), why);
    }
}

#[test]
fn a_damaged_header_gives_an_error_or_levels_in_range() {
    let au = b".snd\0\0\0\x18\0\0\0\x04\0\0\0\x03\0\0\x1f\x40\0\0\0\x01\x40\0\xc0\0";
    let files = [
        wave(&extensible(1, 4, 24), &[0x7f; 16]),
        aifc(b"fl32", &[0x7f; 16]),
        au.to_vec(),
    ];
    for file in files {
        for (at, byte) in (0..file.len()).flat_map(|at| [0, 1, 3, 0x7f, 0xff].map(|it| (at, it))) {
            let mut damaged = file.clone();
            damaged[at] = byte;
            for bytes in [&damaged[..], &damaged[..at]] {
                assert!(read(bytes).into_iter().flatten().all(|it| it.abs() <= 1.0));
            }
        }
    }
}
