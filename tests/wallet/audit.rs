//! The audit log and its hash chain.

use scaca::wallet::{
    Error, Wallet,
    audit::{Break, Entry, Event, Head, Query},
};

use crate::site::*;

on_both!(
    records_are_found_by_call_who_and_time,
    the_first_changed_record_is_named,
    the_commands_record_what_they_did,
);

fn event(n: i64) -> Event {
    let who = ["alice", "bob"][n as usize % 2];
    let mut event = Event::new(at(n), "permit", who, format!("/doc/{n}"));
    event.call = (n > 2).then(|| "call@a.example".parse().unwrap());
    event.proof = vec![scaca::model::DelegationId([n as u8; 32]); 2];
    event.detail = serde_json::json!({ "n": n, "text": "\0'" });
    event
}

fn fill(wallet: &Wallet, numbers: std::ops::RangeInclusive<i64>) {
    for n in numbers {
        wallet.write(|it| it.audit(&event(n))).unwrap();
    }
}

fn find(wallet: &Wallet, narrow: impl FnOnce(&mut Query)) -> Vec<Entry> {
    let (mut query, mut found) = (Query::default(), Vec::new());
    narrow(&mut query);
    let keep = |entry| {
        found.push(entry);
        Ok::<_, Error>(())
    };
    wallet.read(|it| it.each_audit_entry(&query, keep)).unwrap();
    found
}

fn records_are_found_by_call_who_and_time(site: &Site) {
    let wallet = site.wallet();
    fill(&wallet, 1..=5);
    let numbers =
        |narrow: fn(&mut Query)| Vec::from_iter(find(&wallet, narrow).iter().map(|it| it.number));
    assert_eq!(find(&wallet, |_| ())[2].event, event(3));
    assert_eq!(numbers(|it| it.call = event(3).call), [3, 4, 5]);
    assert_eq!(numbers(|it| it.who = Some("alice".into())), [2, 4]);
    assert_eq!(
        numbers(|it| (it.since, it.until) = (Some(at(2)), Some(at(4)))),
        [2, 3]
    );
    assert_eq!(
        numbers(|it| (it.call, it.who) = (event(3).call, Some("bob".into()))),
        [3, 5]
    );

    let odd = Event::new(at(6), "deny", "eve\0", "é".repeat(9_000));
    wallet.write(|it| it.audit(&odd)).unwrap();
    assert_eq!(
        find(&wallet, |it| it.kind = Some("deny".into()))[0]
            .event
            .what
            .len(),
        4_096
    );
    assert_eq!(
        wallet
            .read(|it| it.verify_audit(None))
            .unwrap()
            .unwrap()
            .number,
        6
    );
}

fn the_first_changed_record_is_named(site: &Site) {
    let wallet = site.wallet();
    let verify = |kept| wallet.read(|it| it.verify_audit(kept)).unwrap();
    fill(&wallet, 1..=5);
    let head: Head = verify(None).unwrap().to_string().parse().unwrap();
    site.sql("CREATE TABLE sound AS SELECT * FROM audit");
    let swap = "UPDATE audit SET seq = 9 WHERE seq = 2; UPDATE audit SET seq = 2 WHERE seq = 3;
        UPDATE audit SET seq = 3 WHERE seq = 9";
    for (change, expected) in [
        (
            "UPDATE audit SET who = 'eve' WHERE seq >= 3",
            Break::Edited(3),
        ),
        ("UPDATE audit SET what = '' WHERE seq = 5", Break::Edited(5)),
        (
            "UPDATE audit SET kind = 'deny' WHERE seq = 1",
            Break::Edited(1),
        ),
        (
            "UPDATE audit SET time = time + 1 WHERE seq = 2",
            Break::Edited(2),
        ),
        (
            "UPDATE audit SET call_id = NULL WHERE seq = 4",
            Break::Edited(4),
        ),
        (
            "UPDATE audit SET proof = hash WHERE seq = 4",
            Break::Edited(4),
        ),
        (
            "UPDATE audit SET detail = 'null' WHERE seq = 4",
            Break::Edited(4),
        ),
        ("DELETE FROM audit WHERE seq = 1", Break::Removed(1)),
        ("DELETE FROM audit WHERE seq > 3", Break::Removed(4)),
        (swap, Break::Edited(2)),
    ] {
        site.sql(change);
        assert_eq!(verify(None), Err(expected), "{change}");
        site.sql("DELETE FROM audit; INSERT INTO audit SELECT * FROM sound");
    }
    assert_eq!(verify(Some(head)), Ok(head));

    site.sql("DELETE FROM audit; UPDATE audit_head SET seq = 0, last_hash = NULL");
    assert_eq!(verify(Some(head)), Err(Break::Removed(1)));
    fill(&wallet, 2..=7);
    assert!(verify(None).is_ok());
    assert_eq!(verify(Some(head)), Err(Break::Rewritten(5)));
}

fn the_commands_record_what_they_did(site: &Site) {
    site.own(&["A", "alice"]);
    let one = site.file("one.xml", many(1));
    let id = site.run(&["add", &one]);
    site.run(&["add", &one]);
    site.run(&["revoke", id.trim()]);
    site.run(&["add", &site.file("many.xml", many(101))]);
    let log = find(&site.wallet(), |_| ());
    let told: Vec<_> = log
        .iter()
        .map(|it| (&*it.event.kind, &*it.event.what))
        .collect();
    let (given, large) = ("[alice -> A.r0] A", "101 delegations and 0 revocations");
    assert_eq!(told, [("add", given), ("revoke", given), ("import", large)]);
    assert_eq!(log[1].event.proof, [id.trim().parse().unwrap()]);
}
