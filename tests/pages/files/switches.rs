//! Who has a dropped file.

use std::io::Write;

use predicates::str::contains;
use scaca::session::{By, Scope, Session};

use super::desk::{Desk, answer, noise};
use crate::{
    rig::{Browser, Visitor, run},
    support::{eventually, lab::Lab},
};

/// Who can fetch it, which must be whom her list says.
#[track_caller]
fn have(desk: &Desk, id: &str, guests: &[Visitor; 2]) -> [bool; 2] {
    let (url, offers) = (desk.url(id), desk.offers());
    let with = offers.iter().find(|it| it["id"] == id).unwrap()["with"].to_string();
    let have = guests.each_ref().map(|it| it.can_read(&url));
    assert_eq!(have, ["guest-1@", "guest-2@"].map(|it| with.contains(it)));
    have
}

#[test]
fn it_waits_in_an_empty_meeting_and_she_switches_it_for_each() {
    let mut lab = Lab::up();
    lab.add_user("A", "carol");
    let desk = Desk::at(lab);
    let early = desk.drop_in("early.txt", b"1");
    let waits = contains("has dropped the file early.txt, which is open to no one");
    run(&desk.lab, "alice", "session list").stdout(waits);
    let first = desk.admit();
    let later = desk.drop_in("a-later.txt", b"2");
    let guests = [first, desk.admit()];
    desk.send("a-later.txt", b"2").is(303, "");
    assert_eq!(desk.names(), ["early.txt", "a-later.txt"]);
    assert_eq!(have(&desk, &early, &guests), [false, false]);
    assert_eq!(have(&desk, &later, &guests), [true, false]);
    for (action, right) in [("share", [false, true]), ("unshare", [false, false])] {
        for _ in 0..2 {
            desk.switch(&early, 2, action).is(303, "");
        }
        assert_eq!(have(&desk, &early, &guests), right);
    }
    assert_eq!(desk.records("audience").len(), 2);
    desk.switch(&early, 3, "share").is(409, "has left the call");

    // A colleague can neither fetch her file nor end it.
    let url = desk.url(&later);
    run(&desk.lab, "carol", &format!("request {url}")).code(1);
    let (mut carol, page) = Browser::of(&desk.lab, "carol");
    let change = format!("{}/.scaca/change", desk.site);
    let form = [
        ("token", page.token()),
        ("call", &desk.call),
        ("action", "withdraw"),
        ("offer", &later),
    ];
    carol.send(http::Method::POST, &change, &form).is(200, "");
    assert!(guests[0].can_read(&url));

    for id in [&early, &later, &later] {
        desk.press("withdraw", &[("offer", id)]).is(303, "");
    }
    assert!(!guests[0].can_read(&url) && desk.offers().is_empty());
    assert_eq!(desk.count("file-piece"), 0);
}

#[test]
fn stopping_everything_closes_what_was_dropped_before_it_and_no_more() {
    let desk = Desk::at(Lab::up());
    let guests = [desk.admit(), desk.admit()];
    let before = desk.drop_in("before", b"1");
    desk.press("unshare", &[]).is(303, "");
    let after = desk.drop_in("after", b"2");
    assert_eq!(have(&desk, &before, &guests), [false, false]);
    assert_eq!(have(&desk, &after, &guests), [true, true]);
    assert!(!guests[0].can_read(desk.lab.get("A_DOC")));

    run(&desk.lab, "alice", "session unshare").success();
    desk.switch(&after, 2, "share").is(303, "");
    assert_eq!(have(&desk, &after, &guests), [false, true]);
    // Giving her roles again opens no file. Dropping one again does.
    run(&desk.lab, "alice", "session share").success();
    assert_eq!(have(&desk, &before, &guests), [false, false]);
    desk.send("before", b"1").is(303, "");
    assert_eq!(have(&desk, &before, &guests), [true, true]);

    // She stops, not for the first time, while two files are on their way.
    desk.press("unshare", &[]).is(303, "");
    let pieces = desk.count("file-piece");
    let form = desk.form(&[("slow", &noise(600_000)), ("next", b"3")]);
    let mut upload = desk.begin(&form, 500_000);
    eventually("pieces", || {
        (desk.count("file-piece") > pieces).then_some(())
    });
    desk.press("unshare", &[]).is(303, "");
    upload.write_all(&form[500_000..]).unwrap();
    assert!(answer(upload).starts_with("HTTP/1.1 303"));
    assert_eq!(desk.names(), ["before", "after", "slow", "next"]);
    assert!(
        desk.offers()
            .iter()
            .all(|it| it["with"] == serde_json::json!([]))
    );

    // A manager that knows nothing of files changes only the session.
    desk.switch(&after, 1, "share").is(303, "");
    assert_eq!(have(&desk, &after, &guests), [true, false]);
    let unshared = desk.wallet().write(|wallet| {
        let mut stored = wallet.get::<Session>(&desk.call)?.unwrap();
        let alice = "alice@a.example".parse().unwrap();
        stored.value.unshare(&alice, Scope::default(), By::User);
        wallet.put(&desk.call, &stored.value, stored.expires)
    });
    unshared.unwrap();
    assert_eq!(have(&desk, &after, &guests), [false, false]);
}

#[test]
fn the_administrators_lock_holds_over_her_switches() {
    let desk = Desk::at(Lab::up());
    let guests = [desk.admit(), desk.admit()];
    let before = desk.drop_in("before", b"1");
    run(&desk.lab, "a", "session unshare --with guest-1").success();
    let after = desk.drop_in("after", b"2");
    for id in [&before, &after] {
        desk.switch(id, 1, "share")
            .is(403, "only the administrator");
        assert_eq!(have(&desk, id, &guests), [false, true]);
    }
    run(&desk.lab, "a", "session share --with guest-1").success();
    assert_eq!(have(&desk, &before, &guests), [true, true]);
    assert_eq!(have(&desk, &after, &guests), [false, true]);
}
