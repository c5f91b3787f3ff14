//! What is refused, in which words, and that it leaves nothing.

use std::{io::Write, time::Duration};

use jiff::Timestamp;
use scaca::wallet::Record;
use serde::{Deserialize, Serialize};

use super::desk::{Desk, END, answer, cookie_of, noise, part};
use crate::support::{eventually, lab::Lab};

/// Room that other files take up.
#[derive(Serialize, Deserialize)]
struct Space {
    user: String,
    manager: String,
    bytes: u64,
}

impl Record for Space {
    const KIND: &'static str = "file-space";
}

fn occupy(desk: &Desk, user: &str, bytes: u64, until: Option<Timestamp>) {
    let (user, manager) = (format!("{user}@a.example"), "one that has died".into());
    let space = Space {
        user,
        manager,
        bytes,
    };
    (desk.wallet().write(|it| it.put("other", &space, until))).unwrap();
}

#[test]
fn a_browser_that_is_still_sending_is_told_that_the_file_is_too_large() {
    let mut lab = Lab::up();
    lab.configure("a", "[gateway]", "[gateway]\nmax_upload = 500000");
    lab.restart("a", "manager");
    let desk = Desk::at(lab);
    let form = desk.form(&[
        ("fits", &noise(500_000)),
        ("Dr. [big].mov", &noise(30 << 20)),
    ]);
    let mut upload = desk.begin(&form, 2 << 20);
    // Longer than the listener itself waits for the rest of a request.
    std::thread::sleep(Duration::from_secs(6));
    upload.write_all(&form[2 << 20..]).unwrap();
    let page = answer(upload);
    let words = "“Dr. [big].mov” was not shared. It is too large: a file may have up to 500 kB.";
    assert!(
        page.starts_with("HTTP/1.1 413") && page.contains(words),
        "{page}"
    );
    desk.send("over", &noise(500_001)).is(413, "too large");
    assert_eq!(desk.names(), ["fits"]);
    assert_eq!(
        (desk.count("file-space"), desk.count("file-piece")),
        (1, 11)
    );
}

#[test]
fn a_user_and_a_domain_have_only_so_much_room() {
    let desk = Desk::at(Lab::up());
    occupy(&desk, "alice", 300_000_000 - 10, None);
    desk.drop_in("0", b"ten bytes!");
    desk.send("more", b"1")
        .is(413, "Your files may take up 300 MB");
    desk.send("0", b"ten bytes?").is(413, "300 MB");
    desk.send("0", b"ten bytes!").is(303, "");
    occupy(&desk, "carol", 2_000_000_000 - 11, None);
    desk.drop_in("1", b"1");
    desk.send("more", b"1").is(413, "The server has no room");
    // An upload whose manager never comes back gives its room up.
    occupy(&desk, "carol", 1_000_000, Some(Timestamp::now()));
    eventually("its room", || (desk.count("file-space") == 2).then_some(()));

    let names = Vec::from_iter((2..17).map(|it| it.to_string()));
    let files = Vec::from_iter(names.iter().map(|it| (&**it, &b"x"[..])));
    let words = "“16” was not shared. You can share 16 files at a time.";
    desk.post(&desk.site, desk.form(&files)).is(409, words);
    desk.send("15", b"x").is(303, "");
    assert_eq!((desk.names().len(), desk.count("file-space")), (16, 16));
}

#[test]
fn a_form_that_is_not_hers_or_not_whole_leaves_nothing() {
    let mut desk = Desk::at(Lab::up());
    let form = desk.form(&[("cut", &noise(900_000))]);
    let upload = desk.begin(&form, 800_000);
    eventually("pieces", || (desk.count("file-piece") > 0).then_some(()));
    drop(upload);
    desk.comes_to_hold_nothing();
    desk.post(&desk.site, form[..800_000].into())
        .is(400, "did not arrive whole");
    desk.send("", b"").is(400, "Choose a file first.");
    let start = desk.form(&[]);
    let endless = [
        &start[..start.len() - END.len()],
        b"--edge\r\nx: ",
        &vec![b'x'; 4 << 20],
    ];
    desk.post(&desk.site, endless.concat())
        .is(400, "did not arrive whole");
    let tokenless = [&part("name=\"file\"; filename=\"a\"", b"x"), END].concat();
    desk.post(&desk.site, tokenless).is(403, "");

    let call = std::mem::replace(&mut desk.call, "another".into());
    desk.send("a", b"x").is(409, "The call has ended");
    desk.cookie = cookie_of(&desk.lab.output("alice", &["session", "invite"]));
    desk.call = call;
    desk.send("a", b"x").is(403, "");
    desk.token = desk.open(&format!("{}/.scaca/", desk.site)).token().into();
    desk.send("a", b"x")
        .is(403, "Only a host can share a file.");
    assert_eq!((desk.count("file"), desk.count("file-space")), (0, 0));
}

#[test]
fn it_takes_the_right_that_any_offer_takes_and_ends_with_it() {
    let desk = Desk::at(Lab::up());
    let (guest, refused) = (desk.admit(), "You are not allowed to share this file.");
    let url = desk.url(&desk.drop_in("a", b"x"));
    desk.lab
        .configure("a", "share = \"CompanyA.member\"", "#share");
    desk.send("b", b"x").is(403, refused);
    assert!(!guest.can_read(&url));
    desk.comes_to_hold_nothing();
    desk.lab.configure("a", "#share", "share = 'admin'");
    desk.send("b", b"x").is(403, refused);
    assert!(
        desk.records("deny")
            .iter()
            .any(|it| it["what"].as_str().unwrap().contains("example/b"))
    );

    desk.lab
        .configure("a", "share = 'admin'", "share = 'member'");
    let url = desk.url(&desk.drop_in("b", b"x"));
    assert!(guest.can_read(&url));
    // The example forbids an action through a call, which the making of an offer is not.
    let example = include_str!("../../../demo/policies/guests-never-write.xml");
    let policy = example
        .replace(">write<", ">offer<")
        .replace(">true<", ">false<");
    let mut add = desk.lab.scaca("a", &["policy", "add", "-"]);
    add.write_stdin(policy).assert().success();
    assert!(!guest.can_read(&url));
    desk.send("c", b"x").is(403, refused);
    desk.comes_to_hold_nothing();
}
