//! The plan of any session, beside the plain way to make it: each user with each of the others.

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::*;
use crate::session::plan::Grant;

const NAMES: [&str; 7] = ["alice", "ann", "amy", "abe", "bob", "ben", "carol"];
const ROLES: [&str; 2] = ["member", "lab"];
const PATTERNS: [&str; 6] = ["*", "*", "*", "*@a.example", "*@b.example", "bob@*"];

fn plain_plan(session: &Session) -> BTreeSet<Grant> {
    let mut grants = BTreeSet::new();
    let signers = || {
        session
            .sharers
            .iter()
            .filter_map(|it| Some((it, it.signer.as_ref().ok()?)))
    };
    let mut members = BTreeMap::new();
    for (sharer, signer) in signers() {
        for other in session.others(&sharer.address) {
            if let Some(member) = other.recipient().filter(|_| sharer.admits(&other.address)) {
                members.entry(member).or_insert(signer);
            }
        }
    }
    for (&member, &signer) in &members {
        grants.insert(Grant::Assign {
            signer: signer.clone(),
        });
        grants.insert(Grant::Member {
            member: member.clone(),
            signer: signer.clone(),
        });
    }
    for (sharer, signer) in signers() {
        for (role, with) in session.shares(&sharer.address) {
            let audience: BTreeSet<&Entity> = with.iter().filter_map(|it| it.recipient()).collect();
            // Beside a colleague she is a member too, and so holds what she may assign.
            let covered = |it: &&Entity| audience.contains(it) || sharer.keys.contains(&it.id);
            let for_all =
                members.keys().all(covered) && audience.iter().any(|it| members.contains_key(it));
            let singly = audience
                .iter()
                .filter(|it| !for_all || !members.contains_key(*it));
            let subjects = singly.map(|it| Some((*it).clone()));
            grants.extend(
                subjects
                    .chain(for_all.then_some(None))
                    .map(|to| Grant::Share {
                        role: role.clone(),
                        to,
                        signer: signer.clone(),
                    }),
            );
        }
    }
    grants
}

struct Chance {
    random: StdRng,
    people: Vec<Participant>,
}

impl Chance {
    fn pick(&mut self, among: &[&'static str]) -> &'static str {
        among.choose(&mut self.random).unwrap()
    }

    /// Now and then she has no key, or another's, or is not the local user whose address she has.
    fn person(&mut self) -> Participant {
        let [mut person, other] =
            [(); 2].map(|()| self.people.choose(&mut self.random).unwrap().clone());
        match self.random.random_range(0..16) {
            0 => person.identity = Identity::Unannounced,
            1 | 2 => person.identity = other.identity,
            3 => person.local = false,
            _ => {}
        }
        person
    }

    fn sharer(&mut self, user: &Participant) -> Sharer {
        let offer = |it: &mut Self| Offer {
            roles: vec![Role::new(it.owner(), it.pick(&ROLES).parse().unwrap())],
            with: vec![it.pick(&PATTERNS).parse().unwrap()],
            trust_first_contact: false,
        };
        let offers = (0..self.random.random_range(1..3))
            .map(|_| offer(self))
            .collect();
        let keys = [user, &self.person()].map(|it| it.recipient().cloned());
        let signer = keys[0].clone().ok_or_else(String::new);
        let keys = keys.iter().flatten().take(self.random.random_range(1..3));
        Sharer::new(
            user.address.clone(),
            keys.map(|it| it.id).collect(),
            signer,
            offers,
        )
    }

    fn owner(&self) -> Entity {
        self.people[0].vouched().unwrap().domain.clone()
    }

    fn change(&mut self, session: &mut Session, step: u32) {
        let (user, other) = (address(self.pick(&NAMES[..4])), self.person());
        let scope = Scope {
            role: (self.random.random_bool(0.7))
                .then(|| Role::new(self.owner(), self.pick(&ROLES).parse().unwrap())),
            with: self.random.random_bool(0.5).then(|| other.address.clone()),
        };
        let by = *[By::User, By::Administrator]
            .choose(&mut self.random)
            .unwrap();
        let name = self.pick(&NAMES);
        match self.random.random_range(0..12) {
            0..4 => {
                let members =
                    Vec::from_iter((0..self.random.random_range(2..5)).map(|index| Member {
                        id: index.to_string().parse().unwrap(),
                        participant: self.person(),
                        host: index == 0,
                    }));
                let sharers = Vec::from_iter(members.iter().map(|it| self.sharer(&it.participant)));
                let room = Room {
                    key: room_key(name),
                    alias: name.parse().unwrap(),
                    call_id: "c1".parse().unwrap(),
                    opened: START,
                    members,
                };
                session.join(room, sharers);
            }
            4..9 => session.relay(Relayed {
                room: name.parse().unwrap(),
                version: step,
                participant: self.random.random_bool(0.9).then_some(other),
            }),
            9 => drop(session.leave(|it| it.key == room_key(name))),
            10 => session.unshare(&user, scope, by),
            _ => session.share(&user, scope, by),
        }
    }
}

#[test]
fn every_session_has_the_plan_that_the_plain_way_gives() {
    let (empty, mut for_all, mut singly) = (session(), 0, 0);
    let mut chance = Chance {
        random: StdRng::seed_from_u64(1),
        people: NAMES.map(person).into(),
    };
    for _ in 0..400 {
        let mut session = empty.clone();
        for step in 0..16 {
            chance.change(&mut session, step);
            let plan = session.plan();
            assert_eq!(plan, plain_plan(&session), "{session:#?}");
            for grant in plan {
                for_all += u32::from(matches!(grant, Grant::Share { to: None, .. }));
                singly += u32::from(matches!(grant, Grant::Share { to: Some(_), .. }));
            }
        }
    }
    assert!(for_all > 1000 && singly > 1000, "{for_all} and {singly}");
}
