//! Cards, and the messages in fixtures/admit/.

use std::fs;

use jiff::{SignedDuration, Timestamp};
use scaca::{
    api::admission::{Admission, Admit, Follow, Issued, Knock, Meet, Meeting, Progress},
    format::document,
    model::{Address, Delegation, PrivateKey, Role, RoleName, Serial, Terms},
    session::{Card, Claim, Doubt, Holder},
};
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Value, json};

use crate::support::project;

const AT: Timestamp = Timestamp::constant(1_800_000_000, 0);

fn fixture(name: &str) -> Value {
    let bytes = fs::read(project("fixtures/admit").join(name));
    serde_json::from_slice(&bytes.unwrap()).unwrap()
}

/// The keys of fixtures/manifest.json.
fn key(name: &str, seed: u8) -> PrivateKey {
    PrivateKey::from_seed(name.parse().unwrap(), &[seed; 32])
}

fn card(address: &str, signer: &PrivateKey) -> Card {
    let (domain, bob) = (key("CompanyB", 2), key("bob", 4));
    let address: Address = address.parse().unwrap();
    let role = Role::new(domain.entity().clone(), RoleName::user(&address));
    let mut user = Terms::new(bob.entity().clone(), role, domain.entity().clone());
    user.serial = Serial([0; 16]);
    let current = Claim::confirmation(bob.entity().clone(), domain.entity(), AT);
    let credential: [Delegation; 2] = [user, current].map(|it| it.sign(&domain).unwrap());
    let of = Holder {
        address,
        key: bob.id(),
        manager: "https://scaca.b.example:8900".parse().unwrap(),
    };
    Card::sign(of, document::to_string(credential), bob.id(), signer, AT)
}

#[test]
fn a_card_stands_only_as_signed_for_its_bearer_and_for_minutes() {
    let (bob, other) = (key("bob", 4), key("alice", 3));
    let good = card("bob@b.example", &bob);
    assert_eq!(json!({ "card": good }), fixture("knock.json"));
    let verify = |card: &Card, by: &PrivateKey, minutes| {
        let now = AT + SignedDuration::from_mins(minutes);
        card.verify(|it| it == by.id(), |_, _| false, now)
            .map(|it| it.domain.id)
    };
    assert_eq!(verify(&good, &bob, 9), Ok(key("CompanyB", 2).id()));
    assert_eq!(verify(&good, &other, 0), Err(Doubt::OtherBearer));
    assert_eq!(verify(&good, &bob, 11), Err(Doubt::Stale(AT)));
    assert_eq!(
        verify(&card("bob@b.example", &other), &bob, 0),
        Err(Doubt::WrongSigner)
    );
    assert_eq!(
        verify(&card("guest-1@unknown.invalid", &bob), &bob, 0),
        Err(Doubt::NotVouched)
    );
    assert!(matches!(
        good.verify(|_| true, |_, _| true, AT),
        Err(Doubt::Revoked(_))
    ));
    for (field, value) in [
        ("address", json!("boss@b.example")),
        ("key", json!(other.id())),
        ("manager", json!("c.example:1")),
        ("bearer", json!(other.id())),
        ("at", json!(AT + SignedDuration::from_secs(1))),
        ("credential", json!(card("boss@b.example", &bob).credential)),
        ("credential", json!("<doc")),
    ] {
        let mut changed = json!(good);
        changed[field] = value;
        let changed: Card = serde_json::from_value(changed).unwrap();
        assert!(
            changed.verify(|_| true, |_, _| false, AT).is_err(),
            "{field}"
        );
    }
}

#[test]
fn each_fixture_reads_and_is_written_the_same() {
    fn same<T: Serialize + DeserializeOwned>(value: &Value) -> Value {
        json!(serde_json::from_value::<T>(value.clone()).unwrap())
    }
    assert_eq!(same::<Knock>(&fixture("knock.json")), fixture("knock.json"));
    let all = fixture("messages.json");
    for (kind, same) in [
        ("issued", same::<Issued> as fn(&Value) -> Value),
        ("follow", same::<Follow>),
        ("progress", same::<Progress>),
        ("admit", same::<Admit>),
        ("admission", same::<Admission>),
        ("meet", same::<Meet>),
        ("meeting", same::<Meeting>),
    ] {
        for message in all[kind].as_array().unwrap() {
            assert_eq!(same(message), *message);
        }
    }
}
