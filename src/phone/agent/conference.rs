//! Conferences: the host tells each participant who has a seat, and a participant listens.
//!
//! Each NOTIFY passes the participant's proxy, which has its manager act on the seats first. So an
//! answered NOTIFY means that the rights in that domain have changed.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    time::{Duration, Instant},
};

use bytes::Bytes;

use super::{
    Agent,
    leg::{Leg, State},
    request::{Purpose, Reply},
};
use crate::{
    model::{ConferenceId, Dialog, Seat},
    phone::{Callee, Error, Kind, LegId},
    sdp::conference::{CONTENT_TYPE, EVENT, Info, length_of},
    sip::{Builder, Message, Method, random_token, transaction::ServerId},
};

/// The most seats in one conference, counting those that are left.
const MAX_SEATS: usize = 1024;
/// For a stock phone that subscribes.
const SEATS_PER_NOTIFY: usize = 4;
/// For a leg that announced a key. With its headers a NOTIFY fits Kamailio's read buffer of 16 KB.
const SEAT_BYTES_PER_NOTIFY: usize = 12_000;
/// How often a NOTIFY that meets a server's error is sent, and how far apart.
const NOTIFY_TRIES: u8 = 3;
const NOTIFY_PAUSE: Duration = Duration::from_secs(1);
/// How long a leaver's BYE is held for the other domains to take her rights away.
const FAREWELL: Duration = Duration::from_secs(8);
/// A subscription lasts as long as its leg, whatever this says.
const EXPIRES: u32 = 86_400;

pub struct Conference {
    pub id: Option<ConferenceId>,
    version: u32,
    seats: BTreeMap<LegId, Seat>,
    /// How long each is in a NOTIFY.
    lengths: BTreeMap<LegId, usize>,
    feeds: BTreeMap<LegId, Feed>,
    /// Changes of which someone has yet to hear.
    news: Vec<News>,
    over: bool,
}

/// What one participant is still to be told. One NOTIFY is out at a time, so they come in order.
#[derive(Default)]
struct Feed {
    queued: BTreeSet<LegId>,
    sent: Vec<LegId>,
    version: u32,
    full: bool,
    failures: u8,
    paused: Option<Instant>,
}

struct News {
    seat: LegId,
    joined: bool,
    /// Who had not heard of it the last time, and is asked first.
    awaits: LegId,
    /// The answer to a leaver's BYE, and when it goes at the latest.
    farewell: Option<(ServerId, Bytes, Instant)>,
}

/// What a participant has heard: each seat's version, and whether it is taken.
#[derive(Default)]
pub struct Roster(HashMap<Dialog, (u32, bool)>);

impl Conference {
    pub fn is_settled(&self) -> bool {
        self.news.is_empty()
    }

    pub fn deadline(&self) -> Option<Instant> {
        let farewells = self
            .news
            .iter()
            .filter_map(|it| Some(it.farewell.as_ref()?.2));
        farewells
            .chain(self.feeds.values().filter_map(|it| it.paused))
            .min()
    }

    fn open_feed(&mut self, id: LegId) {
        let feed = self.feeds.entry(id).or_default();
        feed.queued = self.seats.keys().copied().collect();
        feed.full = true;
    }

    fn is_known(&self, news: &mut News) -> bool {
        let (later, earlier) = (
            self.feeds.range(news.awaits..),
            self.feeds.range(..news.awaits),
        );
        let unaware = later
            .chain(earlier)
            .find(|(id, feed)| match **id == news.seat {
                true => !feed.queued.is_empty() || !feed.sent.is_empty(),
                false => feed.queued.contains(&news.seat) || feed.sent.contains(&news.seat),
            });
        news.awaits = unaware.map_or(news.awaits, |it| *it.0);
        unaware.is_none()
    }
}

impl Agent {
    pub(super) fn host(&mut self, callees: &[Callee]) {
        self.conference = Some(Conference {
            id: (random_token() + &random_token()).parse().ok(),
            version: 0,
            seats: BTreeMap::new(),
            lengths: BTreeMap::new(),
            feeds: BTreeMap::new(),
            news: Vec::new(),
            over: false,
        });
        for callee in callees {
            if let Err(error) = self.add(callee) {
                self.say(Kind::Warning, &callee.address, error);
            }
        }
    }

    pub(super) fn add(&mut self, callee: &Callee) -> Result<(), Error> {
        let hers = |leg: &Leg| leg.is_with(callee.address.as_str()) && leg.ending.is_none();
        let why = match &self.conference {
            None => "only a conference's host can add someone; dial with --conference",
            Some(_) if self.quitting => "the conference is closing",
            Some(_) if self.legs.values().any(hers) => "that address is on the call already",
            Some(it) if it.seats.len() + self.legs.len() >= MAX_SEATS => "the conference is full",
            Some(_) => {
                self.dial(callee, &[], None);
                return Ok(());
            }
        };
        Err(Error::Cannot(why))
    }

    /// RFC 4579 marks a host's Contact.
    pub(super) fn contact(&self) -> String {
        self.profile.contact() + self.conference.as_ref().map_or("", |_| ";isfocus")
    }

    pub(super) fn is_conference(&self, id: LegId) -> bool {
        let theirs = self.legs.get(&id).and_then(|leg| leg.theirs.as_ref());
        self.conference.is_some() || theirs.is_some_and(|it| it.conference.is_some())
    }

    pub(super) fn seat(&mut self, id: LegId) {
        let (Some(conference), Some(leg)) = (&mut self.conference, self.legs.get(&id)) else {
            return;
        };
        let (Ok(address), Some(dialog)) = (leg.written.parse(), leg.name()) else {
            return self.hang_up(id, "its answer had no tag");
        };
        let seat = Seat {
            address,
            dialog,
            version: 0,
            present: true,
            announcement: leg.theirs.clone(),
            signature: None,
        };
        // Someone without scaca has no use for seats, unless she subscribes.
        if leg.theirs.is_some() && leg.own.is_some() {
            conference.open_feed(id);
        }
        self.publish(id, seat, None);
    }

    /// Gives whether the answer to her BYE is held, to be sent once the others have heard.
    pub(super) fn unseat(&mut self, id: LegId, bye: Option<(ServerId, Bytes)>) -> bool {
        let seat = self.conference.as_ref().and_then(|it| it.seats.get(&id));
        let Some(mut seat) = seat.filter(|seat| seat.present).cloned() else {
            return false;
        };
        seat.present = false;
        self.publish(id, seat, bye);
        true
    }

    /// Sends the NOTIFYs that are due, and reports the changes that everyone has heard of.
    pub(super) fn tell_participants(&mut self) {
        let (now, legs) = (self.now, &self.legs);
        let Some(conference) = &mut self.conference else {
            return;
        };
        // A closing leg's feed stays until its BYE is answered: that domain's rights last as long.
        conference.feeds.retain(|id, _| legs.contains_key(id));
        for feed in conference.feeds.values_mut() {
            feed.paused.take_if(|until| *until <= now);
        }
        let mut lines = Vec::new();
        for mut news in std::mem::take(&mut conference.news) {
            let closing = legs
                .get(&news.seat)
                .is_some_and(|leg| matches!(leg.state, State::Closing));
            let known = !closing && conference.is_known(&mut news);
            if let Some((server, response, _)) = news.farewell.take_if(|it| known || it.2 <= now) {
                self.transactions.respond(server, 200, response, now);
            }
            if !known {
                conference.news.push(news);
            } else if let Some(seat) = conference.seats.get(&news.seat) {
                lines.push((
                    if news.joined {
                        Kind::Joined
                    } else {
                        Kind::Left
                    },
                    seat.occupant().clone(),
                ));
            }
        }
        if legs.is_empty() && !conference.seats.is_empty() && !conference.over {
            conference.over = true;
            lines.push((Kind::Ended, self.profile.address.clone()));
        }
        for (kind, address) in lines {
            self.say(kind, address, "");
        }
        for id in self.legs_where(Leg::is_up) {
            self.notify(id);
        }
    }

    pub(super) fn on_seats_answered(&mut self, id: LegId, reply: Reply<'_>) {
        let has_rights = self.legs.get(&id).is_some_and(|leg| leg.theirs.is_some());
        let Some(conference) = &mut self.conference else {
            return;
        };
        let Some(feed) = conference.feeds.get_mut(&id) else {
            return;
        };
        let sent = std::mem::take(&mut feed.sent);
        // These refusals are a stock phone's, so the seats have passed its proxy.
        if reply.is_success() || matches!(reply.status(), 405 | 415 | 489 | 501) {
            feed.failures = 0;
            return;
        }
        feed.queued.extend(sent);
        feed.failures += 1;
        feed.paused = Some(self.now + NOTIFY_PAUSE);
        if !has_rights {
            conference.feeds.remove(&id);
        } else if reply.status() / 100 != 5 || feed.failures >= NOTIFY_TRIES {
            let why = format!("it cannot be told who is here: {}", reply.text());
            if let Some(leg) = self.legs.get(&id).filter(|leg| leg.is_up()) {
                self.say(Kind::Warning, leg.peer.clone(), &why);
            }
            self.hang_up(id, &why);
        }
    }

    /// Sends every seat again. A domain that gives rights is told of changes even after it opts out.
    pub(super) fn on_subscribe(
        &mut self,
        id: LegId,
        request: &Message,
        server: ServerId,
    ) -> Result<(), u16> {
        let contact = self.contact();
        let conference = self.conference.as_mut().ok_or(489_u16)?;
        let asked = request.header("Expires").and_then(|it| it.parse().ok());
        let expires = asked.unwrap_or(EXPIRES).min(EXPIRES);
        if expires > 0 {
            conference.open_feed(id);
        } else if self.legs.get(&id).is_some_and(|leg| leg.theirs.is_none()) {
            conference.feeds.remove(&id);
        }
        let response = Builder::response(request, 200, None).header("Contact", contact);
        let response = response.header("Expires", expires).finish();
        self.transactions.respond(server, 200, response, self.now);
        Ok(())
    }

    /// A participant reports the seats that the host's key has signed.
    pub(super) fn on_seats(&mut self, id: LegId, notify: &Message) -> Result<(), u16> {
        let leg = self.legs.get_mut(&id).ok_or(481_u16)?;
        let host = leg
            .theirs
            .as_ref()
            .and_then(|it| Some((it.seal?.key, it.conference.clone()?)));
        let Some((key, conference)) = host.filter(|_| !notify.body().is_empty()) else {
            return Ok(());
        };
        let own = leg.name();
        let mut lines = Vec::new();
        for seat in Info::read(notify.body()).map_err(|_| 400_u16)?.seats {
            let old = leg.roster.0.get(&seat.dialog).copied();
            let newer = old.map_or(leg.roster.0.len() < MAX_SEATS, |old| old.0 < seat.version);
            if !newer || own.as_ref() == Some(&seat.dialog) || !seat.is_signed_by(key, &conference)
            {
                continue;
            }
            if old.is_some_and(|old| old.1) != seat.present {
                lines.push((
                    if seat.present {
                        Kind::Joined
                    } else {
                        Kind::Left
                    },
                    seat.occupant().clone(),
                ));
            }
            leg.roster
                .0
                .insert(seat.dialog, (seat.version, seat.present));
        }
        for (kind, address) in lines {
            self.say(kind, address, "");
        }
        Ok(())
    }

    fn publish(&mut self, id: LegId, mut seat: Seat, bye: Option<(ServerId, Bytes)>) {
        let Some(conference) = &mut self.conference else {
            return;
        };
        conference.version += 1;
        seat.version = conference.version;
        if let (Some(name), Some((_, key))) = (&conference.id, &self.profile.announcement) {
            seat = seat.sign(name, key);
        }
        for feed in conference.feeds.values_mut() {
            feed.queued.insert(id);
        }
        conference.news.push(News {
            seat: id,
            joined: seat.present,
            awaits: id,
            farewell: bye.map(|(server, response)| (server, response, self.now + FAREWELL)),
        });
        conference.lengths.insert(id, length_of(&seat));
        conference.seats.insert(id, seat);
    }

    fn notify(&mut self, id: LegId) -> Option<()> {
        let conference = self.conference.as_mut()?;
        let feed = conference.feeds.get_mut(&id)?;
        if feed.queued.is_empty() || !feed.sent.is_empty() || feed.paused.is_some() {
            return None;
        }
        // Departures go first: until one is heard, the leaver has rights that she should not.
        feed.sent = feed.queued.iter().copied().collect();
        feed.sent.sort_by_key(|seat| conference.seats[seat].present);
        let mut bytes = 0;
        let fitting = feed.sent.iter().take_while(|seat| {
            bytes += conference.lengths[*seat];
            bytes <= SEAT_BYTES_PER_NOTIFY
        });
        let most = match self.legs.get(&id)?.theirs {
            Some(_) => fitting.count().max(1),
            None => SEATS_PER_NOTIFY,
        };
        feed.sent.truncate(most);
        feed.queued.retain(|seat| !feed.sent.contains(seat));
        feed.version += 1;
        let mut info = Info {
            entity: format!("sip:{}", self.profile.address),
            version: feed.version,
            full: std::mem::take(&mut feed.full),
            seats: feed
                .sent
                .iter()
                .map(|seat| conference.seats[seat].clone())
                .collect(),
        };
        info.seats
            .sort_by(|a, b| (&a.address, a.version).cmp(&(&b.address, b.version)));
        let contact = self.contact();
        self.send_in(id, Method::Notify, Purpose::Seats, |request| {
            request
                .header("Contact", contact)
                .header("Event", EVENT)
                .header(
                    "Subscription-State",
                    format_args!("active;expires={EXPIRES}"),
                )
                .body(CONTENT_TYPE, info.to_string().as_bytes())
        });
        Some(())
    }
}
