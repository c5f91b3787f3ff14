//! Aliases and redirects: a party is the user whom the proxy has authenticated, whatever is written.

use scaca::{
    api::{events::Party, roster::Call},
    proxy::engine::Alias,
    sip::{Message, Method},
};

use crate::{
    phone::{PASSWORD, Phone, text},
    sim::{A, ALICE, B, BOB, World, announcement_of, on_any_network},
};

const SUPPORT: &str = "support@b.example";

/// Its From or To, and the local user who it is.
fn who(party: &Party) -> (&str, Option<&str>) {
    (party.written().as_str(), party.user().map(|it| it.as_str()))
}

fn last(world: &World, proxy: usize) -> &Call {
    world.domains[proxy].answers().pop().unwrap()
}

/// Alice sends an INVITE to `uri`, whose To names `to`.
fn send_to(world: &mut World, uri: &str, to: &str) -> u16 {
    let invite = Message::parse(world.phones[ALICE].invite(to)).unwrap();
    let invite = invite.edit().replace(invite.uri().unwrap(), uri).finish();
    world.request(ALICE, "INVITE", |it| it.send(invite))
}

/// Alice calls the group, and the phones of Bob and Carol both ring. Gives Carol's.
fn ring_support(world: &mut World) -> usize {
    let carol = world.add_phone("carol@b.example");
    (world.phones[BOB].answers, world.phones[carol].answers) = (false, false);
    world.phones[ALICE].call(SUPPORT);
    world.run_until(|it| {
        [BOB, carol]
            .iter()
            .all(|at| it.phones[*at].ringing.is_some())
    });
    carol
}

#[test]
fn an_alias_is_read_as_people_type_it_or_refused_with_the_mend() {
    let read = |text| Alias::typed(text, "a.example").map(|it| it.to_string());
    for (alias, spellings) in [
        (
            "1001",
            &["1001", " 1001 ", "sip:1001@a.example:5060", "10 01"][..],
        ),
        (
            "support",
            &[
                "Support",
                "sip:support@a.example",
                "<SIPS:support@A.Example.>",
            ],
        ),
        ("help-desk.2", &["help-desk.2"]),
        ("*97", &["*97"]),
        (
            "+15551230001",
            &[
                "+1 555 123-0001",
                "+1 (555) 123.0001",
                "+1\u{a0}555\u{2011}123\u{2013}0001",
                "tel:+1-555-123-0001",
                "%2B15551230001",
                "+15551230001;user=phone",
                "sip:%2b15551230001@a.example;user=phone",
            ],
        ),
    ] {
        for text in spellings {
            assert_eq!(read(text).as_deref(), Ok(alias), "{text}");
        }
    }
    for (text, mend) in [
        ("support@b.example", "must be in a.example"),
        ("+1", "in quotes"),
        ("+44 (0)20 7946 0000", "leave out the (0)"),
        ("tel:+15551230001;ext=2", "write a number"),
        ("1001,1002", "write a number"),
        ("help desk", "write a number"),
        ("aliсe", "ASCII"),
        ("", "write a number"),
        (&"7".repeat(65), "64 characters"),
    ] {
        assert!(read(text).unwrap_err().contains(mend), "{text}");
    }
}

#[test]
fn a_call_to_an_alias_in_any_spelling_is_its_users() {
    let mut world = World::perfect();
    let bob = world.add_phone("bob@a.example");
    for uri in [
        "sip:1001@a.example",
        "sip:Support@a.example",
        "sip:%2B15551230001@a.example",
        "sip:+1-555-123-0001;npdi@a.example;user=phone",
        "tel:+1-555-123-0001",
    ] {
        assert_eq!(send_to(&mut world, uri, "1001@a.example"), 200, "{uri}");
        let callee = who(&last(&world, A).callee);
        assert_eq!(callee, ("1001@a.example", Some("bob@a.example")));
    }
    assert_eq!(world.phones[bob].requests("INVITE").len(), 5);
    assert_eq!(world.dial(ALICE, "1002@a.example"), 404);
    assert_eq!(world.dial(ALICE, "15551230001@a.example"), 404);
}

#[test]
fn a_group_rings_everyone_and_is_reported_as_the_one_who_answered() {
    on_any_network(|world| {
        let carol = ring_support(world);
        world.phones[BOB].respond(183);
        world.run(1);
        world.phones[carol].respond(200);
        world.run_until(|it| it.phones[carol].is_in_call() && it.phones[BOB].ringing.is_none());
        let hers = Some(announcement_of("carol@b.example"));
        for (proxy, user) in [(A, None), (B, Some("carol@b.example"))] {
            let [Call { callee, .. }] = world.domains[proxy].answers()[..] else {
                panic!("{:?}", world.domains[proxy].events)
            };
            assert_eq!(
                (who(callee), &callee.announcement),
                ((SUPPORT, user), &hers)
            );
        }
    });
}

#[test]
fn a_member_who_takes_anothers_tag_does_not_answer_as_her() {
    let mut world = World::perfect();
    let carol = ring_support(&mut world);
    world.phones[carol].tag = world.phones[BOB].tag.clone();
    world.run(1);
    world.phones[carol].respond(200);
    world.run_until(|it| it.phones[carol].is_in_call());
    assert!(world.domains[B].answers().is_empty());
}

#[test]
fn one_members_decline_leaves_the_others_ringing() {
    let mut world = World::perfect();
    let second = world.add_phone("bob@b.example");
    world.phones[second].answers = false;
    let carol = ring_support(&mut world);
    world.phones[BOB].respond(603);
    world.run(2);
    assert!(world.phones[second].ringing.is_none());
    world.phones[carol].respond(200);
    world.run_until(|it| it.phones[ALICE].is_in_call());
    assert_eq!(who(&last(&world, B).callee).1, Some("carol@b.example"));
}

#[test]
fn a_member_who_calls_her_own_group_rings_only_the_others() {
    let mut world = World::perfect();
    assert_eq!(world.dial(BOB, SUPPORT), 480);
    world.add_phone("carol@b.example");
    assert_eq!(world.dial(BOB, SUPPORT), 200);
    assert!(world.phones[BOB].requests("INVITE").is_empty());
}

#[test]
fn the_answerer_lasts_through_a_late_offer_a_restart_and_a_reinvite() {
    let mut world = World::perfect();
    world.phones[ALICE].late_offer = true;
    assert_eq!(world.dial(ALICE, "1001@b.example"), 200);
    world.run_until(|it| it.phones[BOB].is_in_call());
    let dialog = world.phones[BOB].legs[0].dialog.clone();
    assert_eq!(world.gives(&dialog), [true; 2]);
    assert_eq!(
        who(&last(&world, B).callee),
        ("1001@b.example", Some("bob@b.example"))
    );
    world.restart(B);
    world.run_until(|it| !it.gives(&dialog)[B]);
    world.run_until(|it| it.gives(&dialog)[B]);
    assert_eq!(
        world.request(BOB, "INVITE", |it| it.offer(0, Method::Invite)),
        200
    );
    let offer = &world.domains[B].passed(&dialog, "INVITE", None)[0].message;
    assert!(text(offer.body()).contains(&announcement_of("bob@b.example")));
    assert_eq!(world.gives(&dialog), [true; 2]);
    assert_eq!(world.request(BOB, "BYE", |it| it.hang_up(0)), 200);
    assert_eq!(world.gives(&dialog), [false; 2]);
}

#[test]
fn whoever_registers_or_calls_under_an_alias_is_the_user_whose_password_she_gave() {
    let mut world = World::perfect();
    let mut desk = |alias, name: &str| {
        let phone = world.add_visitor(alias, A);
        world.phones[phone].login = Some((name.to_owned(), PASSWORD.to_owned()));
        let registered = world.request(phone, "REGISTER", Phone::register);
        [registered, world.dial(phone, "bob@b.example")]
    };
    assert_eq!(desk("1001@a.example", "carol"), [403; 2]);
    assert_eq!(desk("1001@a.example", "1001"), [403; 2]);
    assert_eq!(desk("support@a.example", "mallory"), [403; 2]);
    assert_eq!(desk("support@a.example", "carol"), [200; 2]);
    let caller = who(&last(&world, A).caller);
    assert_eq!(caller, ("support@a.example", Some("carol@a.example")));
    let hers = Some(announcement_of("carol@a.example"));
    assert_eq!(last(&world, B).caller.announcement, hers);
    assert_eq!(world.dial(ALICE, "bob@a.example"), 480);
    assert_eq!(world.dial(ALICE, "carol@a.example"), 200);
}

#[test]
fn a_call_to_another_domain_just_after_a_redirect_is_not_taken_as_dialled() {
    const FORWARDER: &str = "carol@a.example";
    for (to, wait, redirected) in [
        (FORWARDER, 0, true),
        ("bob@b.example", 0, true),
        ("bob@b.example", 61, false),
    ] {
        let mut world = World::perfect();
        let carol = world.add_phone(FORWARDER);
        world.phones[carol].answers = false;
        world.phones[ALICE].call(FORWARDER);
        world.run_until(|it| it.phones[carol].ringing.is_some());
        world.phones[carol].respond(302);
        world.run_until(|it| it.phones[ALICE].outcome("INVITE") == Some(302));
        world.run(wait);
        assert_eq!(send_to(&mut world, "sip:bob@b.example", to), 200);
        assert_eq!(last(&world, A).callee.redirected, redirected, "{to} {wait}");
        assert_eq!(who(&last(&world, B).callee), (to, Some("bob@b.example")));
    }
}

#[test]
fn a_user_whose_path_leads_back_to_a_colleague_is_never_the_answerer() {
    let mut world = World::perfect();
    let (carol, mallory) = (
        world.add_phone("carol@b.example"),
        world.add_visitor("mallory@b.example", B),
    );
    let contact = format!("<sip:carol@{}>", world.domains[B].address);
    let path = format!("<sip:{};lr>", world.domains[B].address);
    world.phones[mallory].headers.push(("Path", path));
    assert_eq!(
        world.request(mallory, "REGISTER", |it| it.register_as(&contact, 60)),
        200
    );
    assert_eq!(world.dial(ALICE, "mallory@b.example"), 200);
    world.run_until(|it| it.phones[carol].is_in_call());
    assert_eq!(world.rights()[B], []);
    let answers = world.domains[B].answers();
    assert!(
        answers
            .iter()
            .all(|it| who(&it.callee).1 == Some("carol@b.example"))
    );
}
