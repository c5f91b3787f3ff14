//! A call's sound: one RTP socket, a file to play and a file to record.

mod file;
mod mixer;
mod player;
mod recorder;
mod rtp;
mod watch;

use std::{
    collections::{BTreeMap, VecDeque},
    io,
    net::{IpAddr, SocketAddr, UdpSocket},
    path::Path,
    time::{Duration, Instant},
};

use self::{mixer::Mixer, player::Player, recorder::Recorder, watch::Watch};
use super::{Error, LegId, Status};
use crate::sdp::audio::Flow;

const RATE: u32 = 8000;
const FRAME: usize = 160;
const FRAME_TIME: Duration = Duration::from_millis(20);
/// After a stall, this much sound is made up for at once, and the rest of the stall is skipped.
const MAX_CATCH_UP: Duration = Duration::from_secs(1);
/// How many packets one turn reads, so that a flood cannot starve the signalling.
const MAX_PACKETS: usize = 2048;
const BIND_TRIES: usize = 64;

type Frame = [i16; FRAME];

/// What an offer and its answer agreed on.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Stream {
    /// Its port is 0 where nothing was agreed.
    pub peer: SocketAddr,
    pub flow: Flow,
    /// Whether sound ought to arrive. On hold it need not, whatever `flow` allows.
    pub expected: bool,
}

pub struct Sound {
    socket: UdpSocket,
    /// Held so that the far side's RTCP reaches no other program.
    _rtcp: UdpSocket,
    address: SocketAddr,
    mixer: Mixer,
    watches: BTreeMap<LegId, Watch>,
    statuses: VecDeque<Status>,
    player: Option<Player>,
    recorder: Option<Recorder>,
    next_frame: Option<Instant>,
}

impl Sound {
    pub fn open(ip: IpAddr, play: Option<&Path>, record: Option<&Path>) -> Result<Self, Error> {
        let player = play.map(Player::open).transpose()?;
        if let (Some(play), Some(record)) = (play, record)
            && play.canonicalize().ok() == record.canonicalize().ok()
        {
            return Err(Error::Record {
                path: record.to_owned(),
                cause: "it is the file to play".to_owned(),
            });
        }
        let (socket, rtcp, address) = bind(ip).map_err(|cause| Error::Bind {
            address: SocketAddr::new(ip, 0),
            cause,
        })?;
        Ok(Self {
            socket,
            _rtcp: rtcp,
            address,
            mixer: Mixer::new(ip),
            watches: BTreeMap::new(),
            statuses: VecDeque::new(),
            player,
            recorder: record.map(Recorder::create).transpose()?,
            next_frame: None,
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn set(&mut self, leg: LegId, party: String, stream: Stream) {
        self.mixer.set(leg, stream);
        let own = self.address;
        let watch = self.watches.entry(leg);
        watch
            .or_insert_with(|| Watch::new(own, stream))
            .set(party, stream);
    }

    /// What there is to say of sound that does not arrive or cannot be sent.
    pub fn poll_status(&mut self) -> Option<Status> {
        self.statuses.pop_front()
    }

    /// Starts to play and record, unless that has begun.
    pub fn start(&mut self, now: Instant) {
        self.next_frame.get_or_insert(now);
    }

    pub fn remove(&mut self, leg: LegId) -> Result<(), Error> {
        self.read_socket();
        let rest = self.mixer.remove(leg);
        let last_word = self.watches.remove(&leg).and_then(Watch::finish);
        self.statuses.extend(last_word);
        if self.mixer.is_empty() {
            self.next_frame = None;
        }
        let Some(recorder) = &mut self.recorder else {
            return Ok(());
        };
        recorder.write(&rest)?;
        recorder.flush()
    }

    pub fn deadline(&self) -> Option<Instant> {
        self.next_frame
    }

    /// Receives, mixes and sends the frames that are due.
    pub fn tick(&mut self, now: Instant) -> Result<(), Error> {
        while let Some(due) = self.next_frame.filter(|due| *due <= now) {
            let due = if now - due > MAX_CATCH_UP { now } else { due };
            self.next_frame = Some(due + FRAME_TIME);
            self.read_socket();
            let said = self.player.as_mut().map_or([0; FRAME], Player::next_frame);
            let (heard, packets) = self.mixer.mix(&said);
            for (leg, peer, packet) in packets {
                let sent = self.socket.send_to(&packet, peer);
                if let Some(watch) = self.watches.get_mut(&leg) {
                    self.statuses.extend(watch.on_sent(sent.map(drop)));
                }
            }
            let watches = self.watches.values_mut();
            self.statuses.extend(watches.filter_map(Watch::on_frame));
            if let Some(recorder) = &mut self.recorder {
                recorder.write(&heard)?;
            }
        }
        Ok(())
    }

    fn read_socket(&mut self) {
        let mut buffer = [0; 2048];
        for _ in 0..MAX_PACKETS {
            let Ok((length, from)) = self.socket.recv_from(&mut buffer) else {
                return;
            };
            let bytes = &buffer[..length];
            let Some(kind) = rtp::payload_type(bytes) else {
                continue;
            };
            match self.mixer.receive(from, bytes) {
                Some(leg) => {
                    let watch = self.watches.get_mut(&leg);
                    self.statuses
                        .extend(watch.and_then(|it| it.on_packet(kind)));
                }
                None => self.watches.values_mut().for_each(|it| it.on_stray(from)),
            }
        }
    }
}

/// An even port for RTP and the next for RTCP (RFC 3550 section 11).
fn bind(ip: IpAddr) -> io::Result<(UdpSocket, UdpSocket, SocketAddr)> {
    for _ in 0..BIND_TRIES {
        let one = UdpSocket::bind((ip, 0))?;
        let port = one.local_addr()?.port();
        if let Ok(other) = UdpSocket::bind((ip, port ^ 1)) {
            let (rtp, rtcp) = if port % 2 == 0 {
                (one, other)
            } else {
                (other, one)
            };
            rtp.set_nonblocking(true)?;
            return Ok((rtp, rtcp, SocketAddr::new(ip, port & !1)));
        }
    }
    Err(io::ErrorKind::AddrInUse.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_socket_that_will_not_send_is_told_of_once() {
        let own = IpAddr::from([127, 0, 0, 1]);
        let mut sound = Sound::open(own, None, None).unwrap();
        let stream = Stream {
            // The kernel sends nothing to port 0.
            peer: SocketAddr::new(own, 0),
            flow: Flow::BOTH,
            expected: true,
        };
        sound.set(LegId(1), "bob".to_owned(), stream);
        let now = Instant::now();
        sound.start(now);
        sound.tick(now + MAX_CATCH_UP).unwrap();
        let line = sound.poll_status().unwrap().to_string();
        let start = "mute bob: no sound to it: RTP cannot be sent to 127.0.0.1:0: ";
        assert!(line.starts_with(start), "{line}");
        assert_eq!(sound.poll_status(), None);
    }
}
