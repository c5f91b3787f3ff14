//! Visitors: those who are on a call by a user's word, since no announcement says who they are.

use super::{
    Admitted, By, Code, Identity, MAX_MEMBERS, Member, Participant, Scope, Session, lease::Opener,
};
use crate::model::{Address, EntityId};

#[derive(Debug, thiserror::Error)]
#[error("a meeting has at most {MAX_MEMBERS} members; open another")]
pub struct NoSeat;

impl Session {
    /// What holds it open, if a user does and no phone system.
    pub fn opener(&self) -> Option<Opener> {
        self.rooms.first()?.key.lease.opener()
    }

    /// Whether anyone whom its host admits is a new member.
    pub fn is_meeting(&self) -> bool {
        matches!(self.opener(), Some(Opener::Terminal | Opener::Page))
    }

    pub fn visitor(&self, key: EntityId) -> Option<&Participant> {
        self.participants().find(|it| it.is_visitor_with(key))
    }

    /// The visitor with this key, unless a later code of hers has taken this one's place.
    pub fn visitor_by(&self, key: EntityId, code: Code) -> Option<&Participant> {
        let visitor = self.visitor(key);
        visitor.filter(|it| it.admitted.as_ref().is_some_and(|it| it.code == Some(code)))
    }

    /// How many seats a meeting has had.
    pub fn seats_made(&self) -> u32 {
        self.seats_made
    }

    /// The seat that was made after this many, while no one has taken it.
    pub fn empty_seat_after(&self, made: u32) -> Option<Address> {
        let address = Address::unknown(&seat_name(made.saturating_add(1)));
        let is_it = |it: &Participant| it.address == address && it.key().is_none();
        self.participants().any(is_it).then_some(address)
    }

    /// Adds an unknown member to the room that a user holds open, and gives her address. No two are
    /// ever alike, since shares go by address.
    pub fn add_seat(&mut self) -> Result<Address, NoSeat> {
        let room = self.rooms.first_mut();
        let room = room
            .filter(|it| it.members.len() < MAX_MEMBERS)
            .ok_or(NoSeat)?;
        self.seats_made += 1;
        let name = seat_name(self.seats_made);
        let address = Address::unknown(&name);
        room.members.push(Member {
            id: name.parse().map_err(|_| NoSeat)?,
            participant: Participant::new(address.clone(), false, Identity::Unannounced),
            host: false,
        });
        Ok(address)
    }

    /// On the word of `host`, the participant at `seat` is this visitor. One for whom a domain
    /// vouches goes by her own `address` from now on, and any other by the seat's.
    pub fn admit(
        &mut self,
        (host, code): (&Address, Option<Code>),
        seat: &Address,
        address: Option<&Address>,
        identity: &Identity,
    ) {
        // A visitor in the host's own room is changed only there, so that no one in another room of
        // the conference takes her for identified.
        let is_with_host = self.rooms_of(host).any(|it| it.has(seat));
        let members: usize = self.rooms.iter().map(|it| it.members.len()).sum();
        let mut names = Vec::new();
        for (index, it) in self.participants_mut().enumerate() {
            if (index < members) == is_with_host && it.address == *seat && it.is_seat() {
                let (by, reported) = (host.clone(), it.reported().clone());
                it.address = address.unwrap_or(&reported).clone();
                (it.identity, it.admitted) =
                    (identity.clone(), Some(Admitted { by, reported, code }));
                names.push(it.address.clone());
            }
        }
        for name in &names {
            (self.sharers.iter_mut().chain(&mut self.departed))
                .for_each(|it| it.follow(seat, name));
        }
        let colleagues = self.sharers.iter().map(|it| it.address.clone());
        for colleague in Vec::from_iter(colleagues.filter(|it| it != host)) {
            self.withhold_from_visitors(&colleague, |it| names.contains(&it.address));
        }
    }

    /// The visitor at `seat` is gone, and in a meeting so is the seat. False if it is no visitor's.
    pub fn remove_visitor(&mut self, seat: &Address) -> bool {
        let is_held = self.opener().is_some();
        let is_meant =
            |it: &Participant| it.address == *seat && (it.is_visitor() || is_held && it.is_seat());
        let is_there = self.participants().any(is_meant);
        if is_there && is_held {
            (self.rooms.iter_mut())
                .for_each(|room| room.members.retain(|it| !is_meant(&it.participant)));
            self.forget_gifts();
        } else if is_there {
            self.vacate(seat);
        }
        is_there
    }

    /// Makes a visitor's seat unknown again, and gives its address. What she was given goes with
    /// her, and what was taken back stays so.
    pub fn vacate(&mut self, seat: &Address) -> Address {
        let mut name = seat.clone();
        let hers = self.participants_mut();
        for it in hers.filter(|it| it.address == *seat && it.is_visitor()) {
            name = it.reported().clone();
            (it.address, it.identity, it.admitted) = (name.clone(), Identity::Unannounced, None);
        }
        for sharer in self.sharers.iter_mut().chain(&mut self.departed) {
            sharer.drop_extras_of(seat);
            sharer.follow(seat, &name);
        }
        name
    }

    /// One user's word that this is the person on that line is not her colleague's.
    pub(super) fn withhold_from_visitors(
        &mut self,
        user: &Address,
        is_meant: impl Fn(&Participant) -> bool,
    ) {
        let mut visitors = self.others(user);
        let is_hers = |it: &Participant| it.admitted.as_ref().is_some_and(|it| it.by == *user);
        visitors.retain(|it| it.is_visitor() && !is_hers(it) && is_meant(it));
        for visitor in Vec::from_iter(visitors.iter().map(|it| it.address.clone())) {
            let with = Some(visitor);
            self.unshare(user, Scope { role: None, with }, By::User);
        }
    }
}

fn seat_name(number: u32) -> String {
    format!("guest-{number}")
}
