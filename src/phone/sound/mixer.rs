//! Mixes the legs of a call, a frame at a time: each party hears all but herself. It does no I/O.

use std::{
    collections::{BTreeMap, VecDeque},
    net::{IpAddr, SocketAddr},
};

use super::{
    FRAME, Frame, Stream,
    rtp::{Packet, Sender},
};
use crate::phone::{LegId, silence::check_route};

/// Two seconds. Beyond it the oldest sound is dropped, so delay cannot grow without end.
const MAX_WAITING: usize = 100;
/// After a gap, playing waits this many frames for stragglers.
const PRIMING: u8 = 2;
/// A packet further behind than this shows a new stream, not a late one (RFC 3550 appendix A.1).
const MAX_MISORDER: i16 = 100;

pub struct Mixer {
    own: IpAddr,
    legs: BTreeMap<LegId, Leg>,
}

struct Leg {
    stream: Stream,
    sender: Sender,
    waiting: VecDeque<Packet>,
    playing: VecDeque<i16>,
    /// The source and sequence number of the last packet played.
    played: Option<(u32, u16)>,
    priming: u8,
}

impl Mixer {
    pub fn new(own: IpAddr) -> Self {
        let legs = BTreeMap::new();
        Self { own, legs }
    }

    pub fn set(&mut self, id: LegId, stream: Stream) {
        let leg = self.legs.entry(id).or_insert_with(|| Leg {
            stream,
            sender: Sender::new(),
            waiting: VecDeque::new(),
            playing: VecDeque::new(),
            played: None,
            priming: PRIMING,
        });
        leg.stream = stream;
    }

    /// Gives the sound that had come and was not yet played, if no one else is left to hear.
    pub fn remove(&mut self, id: LegId) -> Vec<i16> {
        let last = self.legs.remove(&id).filter(|_| self.legs.is_empty());
        last.map_or_else(Vec::new, |leg| {
            let waiting = leg.waiting.into_iter().flat_map(|packet| packet.samples);
            leg.playing.into_iter().chain(waiting).collect()
        })
    }

    pub fn is_empty(&self) -> bool {
        self.legs.is_empty()
    }

    /// Sound counts only from an address that a party gave. A lone party may send from any port.
    /// Gives whose packet it is.
    pub fn receive(&mut self, from: SocketAddr, bytes: &[u8]) -> Option<LegId> {
        let has_stream = |leg: &&Leg| leg.stream.peer.port() != 0;
        let alone = self.legs.values().filter(has_stream).nth(1).is_none();
        let (id, leg) = self.legs.iter_mut().find(|(_, leg)| {
            let peer = leg.stream.peer;
            peer.ip() == from.ip() && (alone || peer.port() == from.port())
        })?;
        if leg.stream.flow.receives
            && let Some(packet) = Packet::read(bytes)
        {
            leg.queue(packet);
        }
        Some(*id)
    }

    /// Takes what this side says. Gives what it hears, and the packets to send.
    pub fn mix(&mut self, said: &Frame) -> (Frame, Vec<(LegId, SocketAddr, Vec<u8>)>) {
        let frames: Vec<Frame> = self.legs.values_mut().map(Leg::next_frame).collect();
        let mut heard = [0_i32; FRAME];
        for frame in frames.iter().filter(|frame| **frame != [0; FRAME]) {
            for (sum, sample) in heard.iter_mut().zip(frame) {
                *sum += i32::from(*sample);
            }
        }
        let mut packets = Vec::new();
        for ((id, leg), own) in self.legs.iter_mut().zip(&frames) {
            if leg.stream.flow.sends && check_route(self.own, leg.stream.peer.ip()).is_ok() {
                let others = |at: usize| clip(heard[at] - i32::from(own[at]) + i32::from(said[at]));
                packets.push((
                    *id,
                    leg.stream.peer,
                    leg.sender.packet((0..FRAME).map(others)),
                ));
            } else {
                leg.sender.pause(FRAME);
            }
        }
        (heard.map(clip), packets)
    }
}

impl Leg {
    fn queue(&mut self, packet: Packet) {
        let not_after = |(source, sequence): (u32, u16)| {
            let lead = packet.sequence.wrapping_sub(sequence).cast_signed();
            source == packet.source && (-MAX_MISORDER..=0).contains(&lead)
        };
        let place = |it: &Packet| (it.source, it.sequence);
        let at = self.waiting.iter().position(|it| not_after(place(it)));
        let repeated = at.is_some_and(|at| self.waiting[at].sequence == packet.sequence);
        if repeated || self.played.is_some_and(not_after) {
            return;
        }
        self.waiting
            .insert(at.unwrap_or(self.waiting.len()), packet);
        if self.waiting.len() > MAX_WAITING {
            self.waiting.pop_front();
        }
    }

    fn next_frame(&mut self) -> Frame {
        if self.waiting.is_empty() && self.playing.is_empty() {
            self.priming = PRIMING;
            return [0; FRAME];
        }
        if self.priming > 0 {
            self.priming -= 1;
            return [0; FRAME];
        }
        while self.playing.len() < FRAME
            && let Some(packet) = self.waiting.pop_front()
        {
            self.played = Some((packet.source, packet.sequence));
            self.playing.extend(packet.samples);
        }
        std::array::from_fn(|_| self.playing.pop_front().unwrap_or(0))
    }
}

fn clip(sum: i32) -> i16 {
    sum.clamp(i16::MIN.into(), i16::MAX.into()) as i16
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sdp::audio::Flow;

    fn peer(port: u16) -> SocketAddr {
        ([127, 0, 0, 1], port).into()
    }

    fn mixer(legs: u16) -> Mixer {
        let mut mixer = Mixer::new(peer(0).ip());
        for port in 1..=legs {
            let (peer, flow) = (peer(port), Flow::BOTH);
            mixer.set(
                LegId(port.into()),
                Stream {
                    peer,
                    flow,
                    expected: true,
                },
            );
        }
        mixer
    }

    #[test]
    fn each_party_hears_all_but_herself() {
        let mut mixer = mixer(2);
        for (port, level) in [(1, 16), (2, 32), (3, 64)] {
            mixer.receive(
                peer(port),
                &Sender::new().packet([level; FRAME].into_iter()),
            );
        }
        let (heard, packets) = (0..=PRIMING)
            .map(|_| mixer.mix(&[8; FRAME]))
            .last()
            .unwrap();
        assert_eq!(heard, [48; FRAME]);
        let level =
            |(_, to, bytes): &(_, _, Vec<u8>)| (*to, Packet::read(bytes).unwrap().samples[0]);
        let sent: Vec<_> = packets.iter().map(level).collect();
        assert_eq!(sent, [(peer(1), 40), (peer(2), 24)]);
    }

    #[test]
    fn packets_play_once_and_in_order() {
        let (mut mixer, mut sender) = (mixer(1), Sender::new());
        let packets = [8, 16, 24].map(|level| sender.packet([level; FRAME].into_iter()));
        for at in [1, 0, 2, 1] {
            mixer.receive(peer(1), &packets[at]);
        }
        let heard: Vec<_> = (0..6).map(|_| mixer.mix(&[0; FRAME]).0[0]).collect();
        assert_eq!(heard, [0, 0, 8, 16, 24, 0]);
        mixer.receive(peer(1), &packets[0]);
        assert!(mixer.remove(LegId(1)).is_empty());
    }

    #[test]
    fn sound_does_not_cross_between_loopback_and_the_network() {
        for (own, peer, allowed) in [
            ("127.0.0.1", "127.0.0.2", true),
            ("::1", "::1", true),
            ("127.0.0.1", "192.0.2.1", false),
            ("192.0.2.1", "192.0.2.2", true),
            ("192.0.2.1", "127.0.0.1", false),
            ("2001:db8::1", "::ffff:127.0.0.1", false),
            ("192.0.2.1", "0.0.0.0", false),
            ("192.0.2.1", "224.0.0.1", false),
            ("192.0.2.1", "255.255.255.255", false),
        ] {
            let answer = check_route(own.parse().unwrap(), peer.parse().unwrap()).is_ok();
            assert_eq!(answer, allowed, "{own} to {peer}");
        }
    }
}
