//! RTP packets (RFC 3550 section 5.1) that carry G.711 µ-law (RFC 3551 section 4.5.14).

const VERSION: u8 = 2;
pub const PCMU: u8 = 0;
/// What a phone sends in place of silence (RFC 3389).
pub const COMFORT_NOISE: u8 = 13;
const HEADER: usize = 12;
/// G.711 adds this before it finds a sample's segment.
const BIAS: i32 = 0x84;
const LOUDEST: i32 = 32_635;

pub struct Packet {
    pub source: u32,
    pub sequence: u16,
    pub samples: Vec<i16>,
}

/// One outgoing stream.
pub struct Sender {
    source: u32,
    sequence: u16,
    timestamp: u32,
    talking: bool,
}

impl Packet {
    /// Anything but PCMU gives `None`: comfort noise, key presses, RTCP.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let (header, rest) = bytes.split_first_chunk::<HEADER>()?;
        if header[0] >> 6 != VERSION || header[1] & 0x7f != PCMU {
            return None;
        }
        let mut payload = rest.get(4 * usize::from(header[0] & 0x0f)..)?;
        if header[0] & 0x10 != 0 {
            let ([_, _, high, low], rest) = payload.split_first_chunk::<4>()?;
            payload = rest.get(4 * usize::from(u16::from_be_bytes([*high, *low]))..)?;
        }
        if header[0] & 0x20 != 0 {
            payload = &payload[..payload.len().checked_sub(usize::from(*payload.last()?))?];
        }
        (!payload.is_empty()).then(|| Self {
            source: u32::from_be_bytes([header[8], header[9], header[10], header[11]]),
            sequence: u16::from_be_bytes([header[2], header[3]]),
            samples: payload.iter().copied().map(expand).collect(),
        })
    }
}

impl Sender {
    pub fn new() -> Self {
        Self {
            source: rand::random(),
            sequence: rand::random(),
            timestamp: rand::random(),
            talking: false,
        }
    }

    pub fn packet(&mut self, samples: impl Iterator<Item = i16>) -> Vec<u8> {
        let marker = u8::from(!self.talking) << 7;
        let mut packet = vec![VERSION << 6, marker | PCMU];
        packet.extend(self.sequence.to_be_bytes());
        packet.extend(self.timestamp.to_be_bytes());
        packet.extend(self.source.to_be_bytes());
        packet.extend(samples.map(compress));
        self.pause(packet.len() - HEADER);
        self.sequence = self.sequence.wrapping_add(1);
        self.talking = true;
        packet
    }

    /// Lets the time of so many samples pass.
    pub fn pause(&mut self, samples: usize) {
        self.timestamp = self.timestamp.wrapping_add(samples as u32);
        self.talking = false;
    }
}

/// `None` for what is not RTP, such as STUN, or RTCP on the same port (RFC 5761 section 4).
pub fn payload_type(bytes: &[u8]) -> Option<u8> {
    let header = bytes.first_chunk::<HEADER>()?;
    let kind = header[1] & 0x7f;
    (header[0] >> 6 == VERSION && !(64..96).contains(&kind)).then_some(kind)
}

fn compress(sample: i16) -> u8 {
    let size = i32::from(sample).abs().min(LOUDEST) + BIAS;
    let segment = size.ilog2() - 7;
    let step = (size >> (segment + 3)) & 0x0f;
    !(u8::from(sample < 0) << 7 | (segment as u8) << 4 | step as u8)
}

pub fn expand(byte: u8) -> i16 {
    let byte = !byte;
    let size = ((i32::from(byte & 0x0f) << 3) + BIAS) << (byte >> 4 & 0x07);
    (if byte & 0x80 == 0 {
        size - BIAS
    } else {
        BIAS - size
    }) as i16
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_codec_has_the_values_of_g711() {
        assert_eq!(
            [0xff, 0x80, 0x00, 0xef].map(expand),
            [0, 32_124, -32_124, 132]
        );
        assert_eq!([0, i16::MAX, i16::MIN].map(compress), [0xff, 0x80, 0x00]);
        // 0x7f is the negative zero.
        for byte in (0..=255).filter(|byte| *byte != 0x7f) {
            assert_eq!(compress(expand(byte)), byte);
        }
    }

    #[test]
    fn contributors_extensions_and_padding_are_not_sound() {
        let mut bytes = vec![0xb1, 0, 0, 7, 0, 0, 0, 0, 0, 0, 0, 9];
        bytes.extend([1, 1, 1, 1, 0xbe, 0xde, 0, 1, 2, 2, 2, 2, 0xef, 0xff, 0, 2]);
        let packet = Packet::read(&bytes).unwrap();
        assert_eq!(
            (packet.source, packet.sequence, packet.samples),
            (9, 7, vec![132, 0])
        );
        assert!((0..=24).all(|length| Packet::read(&bytes[..length]).is_none()));
    }
}
