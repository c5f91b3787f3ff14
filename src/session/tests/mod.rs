//! The plan of a session, read as notation.

use std::{collections::BTreeSet, sync::Arc};

use jiff::{SignedDuration, Timestamp};

mod credentials;
mod model;

use super::*;
use crate::model::{PrivateKey, Target, Terms};

const START: Timestamp = Timestamp::constant(1_800_000_000, 0);

fn at(seconds: i64) -> Timestamp {
    START + SignedDuration::from_secs(seconds)
}

fn key(name: &str) -> PrivateKey {
    let mut seed = [0; 32];
    seed[..name.len()].copy_from_slice(name.as_bytes());
    PrivateKey::from_seed(name.parse().unwrap(), &seed)
}

struct Home;

impl Keys for Home {
    fn private_key(&self, id: EntityId) -> Option<Arc<PrivateKey>> {
        ["A", "alice", "ann"]
            .map(key)
            .into_iter()
            .find(|it| it.id() == id)
            .map(Arc::new)
    }
}

fn address(name: &str) -> Address {
    format!("{name}@{}.example", &name[..1]).parse().unwrap()
}

fn role(name: &str) -> Role {
    Role::new(key("A").entity().clone(), name.parse().unwrap())
}

fn person(name: &str) -> Participant {
    Participant {
        address: address(name),
        local: name.starts_with('a'),
        pending: false,
        caller_id: None,
        admitted: None,
        inconclusive: false,
        identity: Identity::Verified(Vouched {
            key: key(name).entity().clone(),
            domain: key(&name[..1]).entity().clone(),
            manager: "192.0.2.1:8900".parse().unwrap(),
            directory: None,
        }),
    }
}

fn room_key(callee: &str) -> RoomKey {
    RoomKey {
        lease: LeaseName::of_source("proxy", None),
        id: callee.parse().unwrap(),
    }
}

fn member(name: &str, host: bool) -> Member {
    Member {
        id: name.parse().unwrap(),
        participant: person(name),
        host,
    }
}

fn leg(caller: &str, callee: &str) -> Room {
    Room {
        key: room_key(callee),
        alias: callee.parse().unwrap(),
        call_id: "c1".parse().unwrap(),
        opened: START,
        members: vec![member(caller, true), member(callee, false)],
    }
}

fn sharer(name: &str, rules: &[(&str, &str)]) -> Sharer {
    let offer = |(name, with): &(&str, &str)| Offer {
        roles: vec![role(name)],
        with: vec![with.parse().unwrap()],
        trust_first_contact: false,
    };
    let signer = Ok(key(name).entity().clone());
    Sharer::new(
        address(name),
        vec![key(name).id()],
        signer,
        rules.iter().map(offer).collect(),
    )
}

fn session() -> Session {
    let mut session = Session::new(
        "S".parse().unwrap(),
        key("A").entity().clone(),
        START,
        at(3600),
    );
    session.conference = Some(Conference {
        address: address("host"),
        host: key("host").id(),
        id: "k".parse().unwrap(),
    });
    session
}

fn scope(name: Option<&str>, with: Option<&str>) -> Scope {
    Scope {
        role: name.map(role),
        with: with.map(address),
    }
}

#[track_caller]
fn assert_plan(session: &Session, expected: &[&str]) {
    let line = |terms: Terms| {
        let subject = terms
            .subject
            .role()
            .map_or(terms.subject.entity().name.as_str(), |it| it.name.as_str());
        let mark = if terms.object.assign { "'" } else { "" };
        let condition = if terms.condition.is_some() {
            "in call "
        } else {
            ""
        };
        format!(
            "[{subject} -> {}{mark}] {condition}{}",
            terms.object.role.name, terms.issuer.name
        )
    };
    let planned: BTreeSet<String> = session
        .plan()
        .iter()
        .map(|it| line(session.terms(it)))
        .collect();
    assert_eq!(planned, expected.iter().map(|it| it.to_string()).collect());
}

const ASSIGN: &str = "[alice -> session:S'] A";
const SHARE: &str = "[session:S -> member] in call alice";
const BOB: &str = "[bob -> session:S] alice";
const CAROL: &str = "[carol -> session:S] alice";

fn hosted_by_alice(rules: &[(&str, &str)], guests: &[&str]) -> Session {
    let mut session = session();
    for guest in guests {
        session.join(leg("alice", guest), [sharer("alice", rules)]);
    }
    session
}

#[test]
fn a_two_party_call_is_table_4() {
    assert_plan(
        &hosted_by_alice(&[("member", "*")], &["bob"]),
        &[ASSIGN, SHARE, BOB],
    );
}

#[test]
fn nothing_is_made_without_a_rule_or_an_identity() {
    assert_plan(&hosted_by_alice(&[], &["bob"]), &[]);
    assert_plan(
        &hosted_by_alice(&[("member", "*@c.example")], &["bob"]),
        &[],
    );
    let vouched = person("bob").vouched().unwrap().clone();
    for identity in [
        Identity::Unannounced,
        Identity::Doubted("why".into()),
        Identity::FirstContact(vouched),
    ] {
        let mut session = hosted_by_alice(&[("member", "*")], &["bob"]);
        session.rooms[0].members[1].participant.identity = identity;
        session.share(&address("alice"), scope(Some("member"), None), By::User);
        assert_plan(&session, &[]);
    }
}

#[test]
fn a_role_for_some_members_does_not_go_through_the_session_role() {
    let session = hosted_by_alice(
        &[("member", "*"), ("lab", "*@b.example")],
        &["bob", "carol"],
    );
    assert_plan(
        &session,
        &[ASSIGN, SHARE, BOB, CAROL, "[bob -> lab] in call alice"],
    );
}

#[test]
fn two_users_of_one_domain_share_one_role_and_keep_their_own_rules() {
    let mut session = hosted_by_alice(&[("member", "*")], &["bob"]);
    session.join(
        leg("alice", "ann"),
        [sharer("ann", &[("lab", "*@a.example")])],
    );
    assert_plan(
        &session,
        &[
            ASSIGN,
            SHARE,
            BOB,
            "[ann -> session:S] alice",
            "[ann -> session:S'] A",
            "[alice -> session:S] ann",
            "[alice -> lab] in call ann",
        ],
    );
}

#[test]
fn giving_again_reaches_no_one_whom_the_rule_left_out() {
    let mut session = hosted_by_alice(&[("member", "bob@b.example")], &["bob", "carol"]);
    session.unshare(&address("alice"), Scope::default(), By::User);
    assert_plan(&session, &[ASSIGN, BOB]);
    session.share(&address("alice"), scope(Some("member"), None), By::User);
    assert_plan(&session, &[ASSIGN, SHARE, BOB]);
}

#[test]
fn an_extra_share_is_for_those_present_and_ends_when_they_leave() {
    let rules = [("member", "*")];
    let mut session = hosted_by_alice(&rules, &["bob"]);
    session.share(&address("alice"), scope(Some("lab"), None), By::User);
    session.join(leg("alice", "carol"), []);
    assert_plan(
        &session,
        &[ASSIGN, SHARE, BOB, CAROL, "[bob -> lab] in call alice"],
    );
    session.leave(|it| it.key == room_key("bob"));
    session.join(leg("alice", "bob"), []);
    assert_plan(&session, &[ASSIGN, SHARE, BOB, CAROL]);
}

#[test]
fn an_old_seat_does_not_bring_a_leaver_back_and_a_doubted_host_seats_no_one() {
    let mut session = session();
    session.join(leg("bob", "alice"), [sharer("alice", &[("member", "*")])]);
    let seat = |version, present: bool| Relayed {
        room: "carol".parse().unwrap(),
        version,
        participant: present.then(|| person("carol")),
    };
    session.relay(seat(1, true));
    assert_plan(&session, &[ASSIGN, SHARE, BOB, CAROL]);
    let mut doubted = session.clone();
    doubted.rooms[0].members[0]
        .participant
        .reannounce(key("eve").id());
    assert_plan(&doubted, &[]);
    session.relay(seat(2, false));
    session.relay(seat(1, true));
    assert_plan(&session, &[ASSIGN, SHARE, BOB]);
}

#[test]
fn choices_follow_a_peer_to_another_device_but_not_to_another_person() {
    let rules = [("member", "*")];
    let mut before = hosted_by_alice(&rules, &["bob"]);
    before.unshare(&address("alice"), scope(Some("member"), None), By::User);
    before.share(&address("alice"), scope(Some("lab"), None), By::User);
    for (next, expected) in [
        ("bob", [ASSIGN, BOB, "[session:S -> lab] in call alice"]),
        ("carol", [ASSIGN, CAROL, SHARE]),
    ] {
        let mut after = hosted_by_alice(&rules, &[next]);
        after.carry_over(&room_key(next), before.choices(&room_key("bob")));
        assert_plan(&after, &expected);
    }
}

#[test]
fn a_call_that_is_merged_into_a_conference_undoes_nothing_there() {
    let rules = [("member", "*")];
    let mut before = hosted_by_alice(&rules, &["bob"]);
    before.share(&address("alice"), Scope::default(), By::User);
    let mut conference = hosted_by_alice(&rules, &["carol"]);
    conference.unshare(&address("alice"), Scope::default(), By::User);
    conference.join(leg("alice", "bob"), []);
    conference.carry_over(&room_key("bob"), before.choices(&room_key("bob")));
    assert_plan(&conference, &[ASSIGN, BOB, CAROL]);
}

#[test]
fn settling_signs_only_what_is_new_and_closing_revokes_all() {
    let mut session = hosted_by_alice(&[("member", "*"), ("lab", "bob@*")], &["bob", "carol"]);
    let first = session.settle(&Home, START).unwrap();
    assert_eq!(
        (first.delegations.len(), first.facts[0].expires),
        (5, Some(at(3600)))
    );
    let second = session.settle(&Home, at(5)).unwrap();
    assert!(second.delegations.is_empty() && second.revocations.is_empty());
    assert_eq!(second.facts, []);
    let closed = session.close(&Home, at(6));
    for delegation in &first.delegations {
        assert!(closed.revocations.iter().any(|it| it.revokes(delegation)));
    }
    assert_eq!(
        closed.revocations[0].target(),
        &Target::Role("session:S".parse().unwrap())
    );
    assert_eq!((closed.facts.len(), closed.ended_facts.len()), (0, 1));
}

#[test]
fn a_room_that_ends_takes_only_its_own_members_rights_with_it() {
    let mut session = hosted_by_alice(&[("member", "*"), ("lab", "bob@*")], &["bob", "carol"]);
    let issued = session.settle(&Home, START).unwrap().delegations;
    let subjects = |leaver: &str| {
        let gone = session.departure(|it| it.key == room_key(leaver)).unwrap();
        let gone = issued
            .iter()
            .filter(|it| gone.delegations.contains(&it.id()));
        Vec::from_iter(gone.map(|it| it.subject.entity().name.to_string()))
    };
    assert_eq!(subjects("carol"), ["carol"]);
    assert_eq!(subjects("bob"), ["bob", "bob"]);
    assert_eq!(session.departure(|_| true), None);
}

#[test]
fn only_the_administrator_gives_again_what_the_administrator_took_back() {
    let (rules, alice) = ([("member", "*")], address("alice"));
    let mut session = hosted_by_alice(&rules, &["bob"]);
    session.unshare(&alice, Scope::default(), By::Administrator);
    for role in [None, Some("member"), Some("lab")] {
        session.share(&alice, scope(role, Some("bob")), By::User);
        assert_plan(&session, &[ASSIGN, BOB]);
    }
    let mut replacing = hosted_by_alice(&rules, &["bob"]);
    replacing.carry_over(&room_key("bob"), session.choices(&room_key("bob")));
    replacing.share(&alice, Scope::default(), By::User);
    assert_plan(&replacing, &[ASSIGN, BOB]);
    session.share(&alice, scope(Some("member"), None), By::Administrator);
    assert_plan(&session, &[ASSIGN, SHARE, BOB]);
}

#[test]
fn what_a_user_took_back_stays_so_when_she_leaves_and_returns() {
    let (rules, room) = ([("member", "*")], room_key("bob"));
    let mut session = hosted_by_alice(&rules, &["bob"]);
    session.unshare(&address("alice"), Scope::default(), By::User);
    assert!(session.keep_members(&room, |it| !it.host));
    assert_plan(&session, &[]);
    session.enter(&room, [member("alice", false)], [sharer("alice", &rules)]);
    assert_plan(&session, &[ASSIGN, BOB]);
}

#[test]
fn a_call_id_cannot_choose_the_role() {
    for call_id in ["admin", "member'", "a] b \"c\" (d)", &"é".repeat(500)] {
        let name = SessionId::new(&call_id.parse().unwrap(), [7; 8])
            .unwrap()
            .role_name();
        assert!(name.is_session() && name.as_str().ends_with(":0707070707070707"));
        assert!(
            name.as_str()
                .bytes()
                .all(|b| b.is_ascii_alphanumeric() || b"-_.@%:".contains(&b))
        );
    }
}
