//! Notices when a leg's sound does not arrive or cannot be sent. It counts frames, and has no clock.

use std::{io, net::SocketAddr};

use super::{FRAME, RATE, Stream, rtp};
use crate::phone::{Kind, Status, silence::Silence};

const SECOND: u32 = RATE / FRAME as u32;
/// How long the first sound may take.
const FIRST_WAIT: u32 = 3 * SECOND;
/// Some phones send nothing while no one speaks, so a later gap may be longer.
const LATER_WAIT: u32 = 10 * SECOND;
/// A call that ends sooner than this may have been too short for sound to start.
const SHORTEST_CALL: u32 = SECOND / 2;
/// Fewer failures in a row than this are only lost packets.
const MAX_UNSENT: u32 = 5;

pub struct Watch {
    party: String,
    own: SocketAddr,
    stream: Stream,
    has_heard: bool,
    /// Frames for which sound was expected and none came.
    quiet: u32,
    /// What came in place of sound, and the value of `quiet` then.
    clue: Option<(Silence, u32)>,
    told: bool,
    unsent: u32,
}

impl Watch {
    pub fn new(own: SocketAddr, stream: Stream) -> Self {
        Self {
            party: String::new(),
            own,
            stream,
            has_heard: false,
            quiet: 0,
            clue: None,
            told: false,
            unsent: 0,
        }
    }

    /// A stream that has changed is judged afresh. One that is only refreshed is not.
    pub fn set(&mut self, party: String, stream: Stream) {
        if stream.peer != self.stream.peer {
            self.has_heard = false;
        }
        if stream != self.stream {
            (self.quiet, self.clue) = (0, None);
        }
        (self.party, self.stream) = (party, stream);
    }

    /// RTP of this payload type has come from the party.
    pub fn on_packet(&mut self, kind: u8) -> Option<Status> {
        if !matches!(kind, rtp::PCMU | rtp::COMFORT_NOISE) {
            self.clue = Some((Silence::OtherPayload(kind), self.quiet));
            return None;
        }
        (self.has_heard, self.quiet, self.clue) = (true, 0, None);
        std::mem::take(&mut self.told).then(|| self.audible("its sound arrives"))
    }

    /// RTP has come from an address that no party gave.
    pub fn on_stray(&mut self, from: SocketAddr) {
        let far = self.stream.peer;
        self.clue = Some((Silence::OtherSource { from, far }, self.quiet));
    }

    pub fn on_sent(&mut self, result: io::Result<()>) -> Option<Status> {
        let Err(error) = result else {
            let was_told = std::mem::take(&mut self.unsent) >= MAX_UNSENT;
            return was_told.then(|| self.audible("sound can be sent"));
        };
        self.unsent = self.unsent.saturating_add(1);
        (self.unsent == MAX_UNSENT).then(|| {
            let (far, cause) = (self.stream.peer, error.to_string());
            self.mute(&Silence::CannotSend { far, cause })
        })
    }

    pub fn on_frame(&mut self) -> Option<Status> {
        if !self.stream.expected {
            return None;
        }
        self.quiet = self.quiet.saturating_add(1);
        let wait = if self.has_heard {
            LATER_WAIT
        } else {
            FIRST_WAIT
        };
        (self.quiet == wait).then(|| self.complain())?
    }

    /// The last word on a call that ended before the wait did.
    pub fn finish(mut self) -> Option<Status> {
        (!self.has_heard && self.quiet >= SHORTEST_CALL).then(|| self.complain())?
    }

    fn complain(&mut self) -> Option<Status> {
        if std::mem::replace(&mut self.told, true) {
            return None;
        }
        let (own, far) = (self.own, self.stream.peer);
        // An old clue may be the early media of a fork that lost.
        let clue = self.clue.take().filter(|(_, at)| *at >= self.quiet / 2);
        Some(self.mute(&match clue {
            Some((why, _)) => why,
            None if self.has_heard => Silence::Stopped(far),
            None => Silence::NothingArrives { own, far },
        }))
    }

    fn mute(&self, why: &Silence) -> Status {
        Status::new(Kind::Mute, &self.party, why.detail())
    }

    fn audible(&self, detail: &str) -> Status {
        Status::new(Kind::Audible, &self.party, detail)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sdp::audio::Flow;

    fn stream(expected: bool) -> Stream {
        Stream {
            peer: ([127, 0, 0, 1], 2).into(),
            flow: Flow::BOTH,
            expected,
        }
    }

    fn watch() -> Watch {
        Watch::new(([127, 0, 0, 1], 1).into(), stream(true))
    }

    /// What is said over so many frames, in each of which `arrive` is called.
    fn said(watch: &mut Watch, frames: u32, arrive: fn(&mut Watch)) -> Vec<String> {
        let statuses = (0..frames).filter_map(|_| {
            arrive(watch);
            watch.on_frame()
        });
        statuses.filter_map(|it| it.detail).collect()
    }

    #[test]
    fn what_comes_in_place_of_sound_is_named_once() {
        let cases: [(fn(&mut Watch), _); 3] = [
            (|_| {}, "no RTP has come from 127.0.0.1:2 to 127.0.0.1:1"),
            (|it| drop(it.on_packet(8)), "payload type 8"),
            (
                |it| it.on_stray(([127, 0, 0, 3], 4).into()),
                "RTP comes from 127.0.0.3:4, but its SDP gives 127.0.0.1:2",
            ),
        ];
        for (arrive, cause) in cases {
            let mut watch = watch();
            watch.on_stray(([127, 0, 0, 9], 9).into());
            let said = said(&mut watch, 60 * SECOND, arrive);
            assert!(said.len() == 1 && said[0].contains(cause), "{said:?}");
            assert_eq!(watch.finish(), None);
        }
    }

    #[test]
    fn sound_that_stops_is_told_of_and_so_is_its_return() {
        let mut watch = watch();
        assert_eq!(watch.on_packet(rtp::PCMU), None);
        assert!(said(&mut watch, LATER_WAIT - 1, |_| {}).is_empty());
        assert!(said(&mut watch, 1, |_| {})[0].contains("has stopped"));
        assert_eq!(watch.on_packet(rtp::PCMU).unwrap().event, Kind::Audible);
        assert_eq!(watch.on_packet(rtp::PCMU), None);
    }

    #[test]
    fn hold_and_comfort_noise_are_no_fault() {
        let mut watch = watch();
        let noise = |it: &mut Watch| drop(it.on_packet(rtp::COMFORT_NOISE));
        assert!(said(&mut watch, 60 * SECOND, noise).is_empty());
        watch.set(String::new(), stream(false));
        assert!(said(&mut watch, 60 * SECOND, |_| {}).is_empty());
        assert_eq!(watch.finish(), None);
    }

    #[test]
    fn a_short_call_without_sound_says_so_at_its_end() {
        for (frames, told) in [(SHORTEST_CALL - 1, false), (SECOND, true)] {
            let mut watch = watch();
            assert!(said(&mut watch, frames, |_| {}).is_empty());
            assert_eq!(watch.finish().is_some(), told);
        }
    }
}
