//! Registrations, and the digest that guards them.

use scaca::{
    home::Home,
    proxy::{remove_user, set_password},
    sip::{
        Message, NameAddr, Transport,
        digest::{Algorithm, Challenge, Credentials},
        new_branch,
    },
};

use crate::{
    phone::{PASSWORD, Phone, text},
    rig::{Proxy, Rig},
    sim::{A, ALICE, B, BOB, World},
    transports::PLAIN,
};

/// Has Bob register, and gives the contacts that the registrar then lists, with their lives.
fn register(world: &mut World, contact: &str, seconds: u32) -> Vec<String> {
    assert_eq!(
        world.request(BOB, "REGISTER", |it| it.register_as(contact, seconds)),
        200
    );
    let listed = world.phones[BOB]
        .responses("REGISTER")
        .pop()
        .unwrap()
        .values("Contact");
    let short = |it: NameAddr<'_>| format!("{} {}", it.uri.host, it.params.get("expires").unwrap());
    listed
        .map(|it| short(NameAddr::parse(it).unwrap()))
        .collect()
}

#[test]
fn contacts_are_added_renewed_removed_and_expire() {
    let mut world = World::perfect();
    assert_eq!(register(&mut world, "*", 0), [""; 0]);
    assert_eq!(
        register(&mut world, "<sip:bob@one>;expires=20, sip:bob@two", 99_999),
        ["one 20", "two 3600"]
    );
    assert_eq!(register(&mut world, "<sip:bob@TWO>", 0), ["one 19"]);
    assert_eq!(
        register(&mut world, "<sip:bob@one>;+sip.instance=\"<urn:a>\"", 30),
        ["one 30"]
    );
    assert_eq!(
        register(&mut world, "<sip:bob@moved>;+sip.instance=\"<urn:a>\"", 30),
        ["moved 30"]
    );
    world.run(31);
    assert_eq!(world.dial(ALICE, "bob@b.example"), 480);
    world.run(70);
    assert_eq!(world.domains[B].engine.counts().registrations, 0);
}

#[test]
fn a_register_that_makes_no_sense_changes_nothing() {
    let mut world = World::perfect();
    let long = format!("<sip:{}@one>", "x".repeat(1100));
    for (contact, seconds) in [
        ("*", 60),
        ("*, <sip:bob@one>", 0),
        ("<sip:bob@one>, <tel:1>", 60),
        (&long, 60),
    ] {
        assert_eq!(
            world.request(BOB, "REGISTER", |it| it.register_as(contact, seconds)),
            400
        );
    }
    let foreigner = world.add_visitor("alice@a.example", B);
    assert_eq!(world.request(foreigner, "REGISTER", Phone::register), 403);
    assert_eq!(world.domains[B].engine.counts().registrations, 1);
}

#[test]
fn registrations_are_limited_for_each_user_and_in_all() {
    let mut world = World::new(0, |it| it.max_registrations = 10);
    let lists: Vec<_> = (0..12)
        .map(|it| register(&mut world, &format!("<sip:bob@h{it}>"), 60))
        .collect();
    assert_eq!(lists[11].len(), 10);
    assert!(lists[11][0].starts_with("h2 "));
    let carol = world.add_visitor("carol@b.example", B);
    assert_eq!(world.request(carol, "REGISTER", Phone::register), 503);
}

#[test]
fn a_nonce_is_good_once_for_each_count_from_one_source_for_five_minutes() {
    let mut world = World::new(0, |it| it.digest.push(Algorithm::Sha256));
    world.phones[ALICE].login = None;
    assert_eq!(world.dial(ALICE, "bob@b.example"), 407);
    let offered = world.phones[ALICE].responses("INVITE")[0].headers("Proxy-Authenticate");
    let [md5, sha256] = offered
        .map(|it| Challenge::parse(it).unwrap())
        .collect::<Vec<_>>()
        .try_into()
        .unwrap();
    assert_eq!(
        [md5.algorithm, sha256.algorithm],
        [Algorithm::Md5, Algorithm::Sha256]
    );
    let thief = world.add_visitor("alice@a.example", A);
    world.phones[thief].login = None;
    for (phone, challenge, uri, count, wait, expected) in [
        (ALICE, &md5, "sip:bob@b.example", 1, 0, Ok(())),
        (ALICE, &md5, "sip:bob@b.example", 1, 0, Err(true)),
        (ALICE, &sha256, "sip:bob@b.example", 16, 0, Ok(())),
        (ALICE, &md5, "sip:carol@b.example", 17, 0, Err(false)),
        (thief, &md5, "sip:bob@b.example", 18, 0, Err(true)),
        (ALICE, &md5, "sip:bob@b.example", 19, 290, Ok(())),
        (ALICE, &md5, "sip:bob@b.example", 20, 12, Err(true)),
    ] {
        world.run(wait);
        let invite = Message::parse(world.phones[phone].invite("bob@b.example")).unwrap();
        let answer = challenge.answer("alice", PASSWORD, "INVITE", uri, count);
        world.request(phone, "INVITE", |it| {
            it.send(invite.edit().append("Proxy-Authorization", answer).finish())
        });
        let stale = Challenge::best(world.phones[phone].responses("INVITE").pop().unwrap())
            .map(|it| it.0.stale);
        assert_eq!(stale.map_or(Ok(()), Err), expected, "{count}");
    }
}

#[test]
fn md5_alone_is_offered_by_default_and_no_weaker_answer_is_taken_than_was_asked_for() {
    use Algorithm::{Md5, Sha256};
    for (configured, offered, takes_md5) in [
        (None, vec![Md5], true),
        (Some(vec![Sha256, Md5]), vec![Sha256, Md5], true),
        (Some(vec![Sha256]), vec![Sha256], false),
    ] {
        let mut world = World::new(0, |it| {
            it.digest = configured.clone().unwrap_or(it.digest.clone())
        });
        world.phones[ALICE].login = None;
        let agent = ("User-Agent", "baresip v1.0.0".to_owned());
        world.phones[ALICE].headers.push(agent);
        world.dial(ALICE, "bob@b.example");
        let challenges = world.phones[ALICE].responses("INVITE")[0].headers("Proxy-Authenticate");
        let mut challenges: Vec<_> = challenges.filter_map(Challenge::parse).collect();
        assert!(challenges.iter().map(|it| it.algorithm).eq(offered));
        for (count, algorithm, taken) in [(1, Md5, takes_md5), (2, Sha256, true)] {
            challenges[0].algorithm = algorithm;
            let invite = Message::parse(world.phones[ALICE].invite("bob@b.example")).unwrap();
            let answer = challenges[0].answer("alice", PASSWORD, "INVITE", "sip:b.example", count);
            let invite = invite.edit().append("Proxy-Authorization", answer).finish();
            let status = world.request(ALICE, "INVITE", |it| it.send(invite));
            assert_eq!(status, if taken { 200 } else { 407 });
        }
    }
}

#[test]
fn a_phone_that_writes_the_proxys_address_for_the_domain_is_still_its_user() {
    let mut world = World::perfect();
    let [phone, stranger] = [(); 2].map(|()| world.add_visitor("carol@127.0.0.1", A));
    assert_eq!(world.request(phone, "REGISTER", Phone::register), 200);
    world.connect(phone, BOB);
    assert_eq!(world.dial(BOB, "carol@a.example"), 200);
    assert_eq!(world.dial(ALICE, "carol@127.0.0.1:5060"), 200);
    assert_eq!(world.dial(stranger, "bob@b.example"), 403);
    assert_eq!(world.dial(stranger, "alice@a.example"), 200);
    let invite = text(&world.phones[stranger].invite("bob@b.example"));
    let invite = invite.replace("@127.0.0.1>", "@127.0.0.1:5060>");
    assert_eq!(world.request(stranger, "INVITE", |it| it.send(invite)), 200);
    let carol = "carol@a.example".parse().unwrap();
    let calls = world.domains[A].answers();
    let hers = calls.iter().map(|it| {
        let parties = [&it.caller, &it.callee];
        parties.iter().any(|it| it.user() == Some(&carol))
    });
    assert!(hers.eq([true, true, true, false, true]));
}

#[test]
fn the_digest_user_name_may_be_the_whole_address() {
    let (mut rig, proxy) = (Rig::new(), Proxy::start("a.example", PLAIN));
    let home = Home::open(proxy.home.path()).unwrap();
    let phone = rig.add_visitor("alice@a.example", proxy.hop(Transport::Udp));
    let mut status = |name: &str, password: &str| {
        rig.phones[phone].login = Some((name.to_owned(), password.to_owned()));
        rig.request(phone, "REGISTER", Phone::register)
    };
    assert_eq!(status("alice@a.example", PASSWORD), 200);
    assert_eq!(status("alice@a.example", "guess"), 401);
    assert_eq!(status("alice@b.example", PASSWORD), 403);
    assert_eq!(status("bob@a.example", PASSWORD), 403);

    // The first release changes only `passwords`, and that must end the old one under both names.
    let path = proxy.home.path().join("address-passwords");
    let before = std::fs::read(&path).unwrap();
    set_password(&home, "alice", "another").unwrap();
    assert_eq!(status("alice@a.example", "another"), 200);
    std::fs::write(&path, before).unwrap();
    assert_eq!(status("alice@a.example", PASSWORD), 403);
    assert_eq!(status("alice", "another"), 200);

    set_password(&home, "alice", PASSWORD).unwrap();
    remove_user(&home, "alice").unwrap();
    assert_eq!(status("alice@a.example", PASSWORD), 401);
    assert!(!std::fs::read_to_string(&path).unwrap().contains("alice"));
}

#[test]
fn a_register_that_was_overtaken_is_refused() {
    let mut world = World::perfect();
    let late = format!(
        "REGISTER sip:b.example SIP/2.0\r\nVia: SIP/2.0/UDP 127.0.1.2:5070;branch={}\r\nFrom: <sip:bob@b.example>;tag=r\r\n\
         To: <sip:bob@b.example>\r\nCall-ID: {}\r\nCSeq: 2 REGISTER\r\nContact: {};expires=0\r\n\r\n",
        new_branch(),
        world.phones[BOB].seen[0].call_id().unwrap(),
        world.phones[BOB].contact(),
    );
    assert_eq!(world.request(BOB, "REGISTER", |it| it.send(late)), 400);
    world.connect(ALICE, BOB);
}

/// The examples of RFC 7616 section 3.9.1.
#[test]
fn digest_matches_the_published_examples() {
    for (algorithm, response) in [
        (Algorithm::Md5, "8ca523f5e9506fed4657c9700eebdbec"),
        (
            Algorithm::Sha256,
            "753927fa0e85d155564e2e272a28d1802ca10daf4496794697cf8db5856cb6c1",
        ),
    ] {
        let credentials = Credentials::parse(&format!(
            "Digest username=\"Mufasa\", realm=\"http-auth@example.org\", uri=\"/dir/index.html\", algorithm={algorithm}, \
             nonce=\"7ypf/xlj9XXwfDPEoM4URrv/xwf94BcCAzFZH4GiTo0v\", nc=00000001, \
             cnonce=\"f2/wE4q74E6zIJEtWaHKaf5wv/H5QzzpXusqGemxURZJ\", qop=auth, response=\"{response}\""
        ))
        .unwrap();
        let secret = algorithm.secret("Mufasa", "http-auth@example.org", "Circle of Life");
        assert!(credentials.prove(&secret, "GET") && !credentials.prove(&secret, "PUT"));
        assert_eq!(
            Credentials::parse(&credentials.to_string()),
            Some(credentials)
        );
    }
}
