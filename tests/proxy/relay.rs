//! The proxy is never an open relay, and a From is never an identity.

use scaca::sip::{Builder, Message, Method};

use crate::{
    phone::text,
    sim::{A, ALICE, B, BOB, World},
};

/// A world in which a stranger sends to b.example's proxy, and would like to reach Alice.
fn with_stranger() -> (World, usize) {
    let mut world = World::perfect();
    let stranger = world.add_visitor("eve@c.example", B);
    world.phones[stranger].login = None;
    (world, stranger)
}

#[track_caller]
fn assert_nothing_left(world: &World, stranger: usize) {
    let allowed = [stranger, BOB].map(|it| world.phones[it].socket);
    for sent in &world.domains[B].sent {
        assert!(allowed.contains(&sent.to.address), "{:?}", sent.message);
    }
}

#[test]
fn a_stranger_is_not_relayed_whatever_route_or_tag_it_brings() {
    let (mut world, stranger) = with_stranger();
    for callee in ["alice@a.example", "alice@127.0.1.1:5070"] {
        for (extra, status) in [
            ("", 403),
            ("\r\nRoute: <sip:127.0.0.2;lr>", 403),
            (";tag=1", 403),
            (
                ";tag=1\r\nRoute: <sip:127.0.0.2;lr>, <sip:127.0.1.1:5070;lr>",
                403,
            ),
            (
                ";tag=1\r\nRoute: <sip:127.0.0.2;lr;scaca=BP5OJ1w_7lDdE85_AAABMZqjGuIURCXEw2Uo>",
                481,
            ),
        ] {
            let invite = text(&world.phones[stranger].invite(callee))
                .replace("\r\nCall-ID", &format!("{extra}\r\nCall-ID"));
            world.inject(
                world.phones[stranger].socket,
                B,
                invite.replace("INVITE", "ACK"),
            );
            assert_eq!(
                world.request(stranger, "INVITE", |it| it.send(invite)),
                status,
                "{extra}"
            );
        }
    }
    assert_nothing_left(&world, stranger);
}

#[test]
fn a_strangers_route_is_not_followed_on_the_way_to_a_local_user() {
    let (mut world, stranger) = with_stranger();
    world.phones[stranger]
        .headers
        .push(("Route", "<sip:127.0.1.1:5070;lr>".to_owned()));
    world.connect(stranger, BOB);
    assert_eq!(
        world.phones[BOB].requests("INVITE")[0].header("Route"),
        None
    );
    assert_nothing_left(&world, stranger);
}

#[test]
fn the_route_of_a_real_call_leads_nowhere_but_to_that_call() {
    let (mut world, stranger) = with_stranger();
    let dialog = world.connect(stranger, BOB);
    let real = world.phones[stranger].legs[0].clone();
    let mut forged = [(); 5].map(|()| real.clone());
    forged[0].target = "sip:alice@127.0.1.1:5070".to_owned();
    forged[1].routes.push("<sip:127.0.1.1:5070;lr>".to_owned());
    forged[2].dialog.call_id = "another".parse().unwrap();
    forged[3].local = format!("<sip:carol@b.example>;tag={}", dialog.from_tag);
    (forged[4].local, forged[4].remote) = (real.remote, real.local);
    for ((leg, status), cseq) in forged.iter().zip([200, 200, 481, 481, 481]).zip(5..) {
        let message = world.phones[stranger]
            .along(leg, Method::Message, cseq)
            .finish();
        assert_eq!(
            world.request(stranger, "MESSAGE", |it| it.send(message)),
            status,
            "{cseq}"
        );
    }
    assert_nothing_left(&world, stranger);
}

#[test]
fn a_dialog_through_another_proxy_cannot_be_turned_aside() {
    let mut world = World::perfect();
    world.connect(ALICE, BOB);
    world.phones[ALICE].legs[0].routes[1] = "<sip:127.0.9.9;lr>".to_owned();
    assert_eq!(
        world.request(ALICE, "UPDATE", |it| it.offer(0, Method::Update)),
        403
    );
}

#[test]
fn a_from_in_the_domain_must_prove_itself_in_any_spelling() {
    let (mut world, stranger) = with_stranger();
    for (from, status) in [
        ("sip:carol@b.example", 407),
        ("sip:carol@B.EXAMPLE.:5099;x=y", 407),
        ("sips:%63arol@b.example", 407),
        ("sip:nobody@b.example", 407),
        ("sip:b.example", 403),
    ] {
        let invite = text(&world.phones[stranger].invite("bob@b.example"))
            .replace("sip:eve@c.example", from);
        assert_eq!(
            world.request(stranger, "INVITE", |it| it.send(invite)),
            status,
            "{from}"
        );
    }
    assert_eq!(world.phones[BOB].requests("INVITE").len(), 0);
}

#[test]
fn one_users_password_does_not_make_her_another() {
    let mut world = World::perfect();
    let mallory = world.add_visitor("alice@a.example", A);
    world.phones[mallory].login.as_mut().unwrap().0 = "mallory".to_owned();
    assert_eq!(world.dial(mallory, "bob@b.example"), 403);
    assert_eq!(world.request(mallory, "REGISTER", |it| it.register()), 403);
    world.phones[mallory].login = Some(("alice".to_owned(), "a guess".to_owned()));
    assert_eq!(world.dial(mallory, "bob@b.example"), 407);
    assert_eq!(
        world.request(mallory, "REGISTER", |it| it.register_as("*", 0)),
        401
    );
    world.connect(BOB, ALICE);
    assert_eq!(world.phones[mallory].requests("INVITE").len(), 0);
}

#[test]
fn a_far_side_cannot_fish_for_an_answer_in_our_realm() {
    let mut world = World::perfect();
    world.phones[BOB].answers = false;
    world.phones[BOB].headers.push((
        "WWW-Authenticate",
        "Digest realm=\"a.example\", nonce=\"1\"".to_owned(),
    ));
    world.phones[ALICE].call("bob@b.example");
    world.run(1);
    world.phones[BOB].respond(401);
    world.run(1);
    assert_eq!(world.phones[ALICE].outcome("INVITE"), Some(403));
}

#[test]
fn a_copy_of_an_old_invite_does_not_inherit_its_authentication() {
    let (mut world, stranger) = with_stranger();
    let carol = world.add_phone("carol@b.example");
    world.phones[ALICE].answers = false;
    world.phones[BOB].call("alice@a.example");
    world.run(1);
    world.phones[ALICE].respond(486);
    world.run(10);
    // The callee has seen all that names the caller's transaction.
    let seen = world.phones[ALICE].requests("INVITE")[0].clone();
    let ours = seen
        .values("Via")
        .take(2)
        .fold(seen.edit(), |edit, it| edit.remove_value(it));
    let copy = ours
        .remove("Record-Route")
        .replace(seen.uri().unwrap(), "sip:carol@b.example")
        .finish();
    world.inject(
        world.phones[stranger].socket,
        B,
        text(&copy).replace("<sip:bob@b.example>", "<sip:eve@c.example>"),
    );
    world.run(5);
    assert_eq!(world.phones[carol].legs.len(), 1);
    let [call] = world.domains[B].answers()[..] else {
        panic!("{:?}", world.domains[B].events)
    };
    assert_eq!(
        (call.caller.user(), &call.caller.announcement),
        (None, &None)
    );
}

#[test]
fn a_local_user_may_choose_her_route() {
    let mut world = World::perfect();
    world.phones[ALICE].headers.push((
        "Route",
        "<sip:proxy.a.example;lr>, <sip:b.example;lr>".to_owned(),
    ));
    assert_eq!(world.dial(ALICE, "bob@127.0.0.2"), 200);
    assert_eq!(world.dial(ALICE, "bob@127.0.9.9"), 403);
}

/// Makes a ringing phone respond with a tag of our choosing, and with or without the route.
fn respond_as(world: &mut World, phone: usize, proxy: usize, status: u16, routed: bool) {
    let (_, invite) = world.phones[phone].ringing.clone().unwrap();
    let start = Builder::response(&invite, status, Some("chosen"));
    let response = start
        .header("Contact", world.phones[phone].contact())
        .finish();
    let bare = Message::parse(response)
        .unwrap()
        .edit()
        .remove("Record-Route")
        .finish();
    let routes: Vec<_> = invite.values("Record-Route").filter(|_| routed).collect();
    let bytes = match routes[..] {
        [] => bare,
        _ => Message::parse(bare)
            .unwrap()
            .edit()
            .append("Record-Route", routes.join(", "))
            .finish(),
    };
    world.inject(world.phones[phone].socket, proxy, bytes);
    world.run(1);
}

#[test]
fn an_answer_without_our_record_route_makes_no_session() {
    for routed in [true, false] {
        let mut world = World::perfect();
        world.phones[BOB].answers = false;
        world.phones[ALICE].call("bob@b.example");
        world.run(1);
        respond_as(&mut world, BOB, B, 200, routed);
        assert_eq!(world.phones[ALICE].outcome("INVITE"), Some(200));
        assert_eq!(world.rights().map(|it| it.len()), [usize::from(routed); 2]);
    }
}

#[test]
fn the_route_of_another_invite_with_the_same_call_id_and_tags_does_not_speak_for_the_caller() {
    let mut world = World::perfect();
    let (carol, stranger) = (
        world.add_phone("carol@a.example"),
        world.add_visitor("eve@c.example", A),
    );
    (world.phones[BOB].answers, world.phones[carol].answers) = (false, false);
    world.phones[ALICE].call("bob@b.example");
    world.run(1);
    let real = world.phones[BOB].requests("INVITE")[0].clone();
    let own = Message::parse(world.phones[stranger].invite("carol@a.example")).unwrap();
    let twin = own
        .edit()
        .replace(own.call_id().unwrap(), real.call_id().unwrap());
    let socket = world.phones[stranger].socket;
    world.inject(
        socket,
        A,
        twin.replace(own.from_tag().unwrap(), real.from_tag().unwrap())
            .finish(),
    );
    world.run(1);
    respond_as(&mut world, carol, A, 180, true);
    respond_as(&mut world, BOB, B, 200, true);
    assert_eq!(world.rights()[A].len(), 1);

    let mut sent = world.domains[A]
        .sent
        .iter()
        .filter(|it| it.to.address == socket);
    let ringing = &sent
        .find(|it| it.message.to_tag() == Some("chosen"))
        .unwrap()
        .message;
    let update = Builder::request(Method::Update, "sip:carol@127.0.1.3:5070")
        .header(
            "Via",
            format_args!("SIP/2.0/UDP {socket};branch=z9hG4bKmove"),
        )
        .header("Route", ringing.header("Record-Route").unwrap())
        .copy(ringing, "From")
        .copy(ringing, "To")
        .copy(ringing, "Call-ID")
        .header("CSeq", "2 UPDATE")
        .header("Contact", world.phones[stranger].contact());
    world.inject(socket, A, update.finish());
    world.run(20);
    assert_eq!(world.phones[carol].requests("UPDATE").len(), 1);
    let probed = [ALICE, stranger].map(|it| !world.phones[it].requests("INFO").is_empty());
    assert_eq!(probed, [true, false]);
}
