//! Announcements and credentials.

use super::*;
use crate::model::{Announcement, Binding, Delegation, Dialog, Object, RoleName, Side};

fn dialog(callee: &str) -> Dialog {
    Dialog {
        call_id: "c1".parse().unwrap(),
        from_tag: "f".parse().unwrap(),
        to_tag: callee.parse().unwrap(),
    }
}

fn binding() -> Binding {
    Binding::new(
        &dialog("t"),
        &address("alice"),
        &address("bob"),
        Side::Callee,
    )
}

fn announced(signer: &str) -> Announcement {
    Announcement::new("192.0.2.2:8900".parse().unwrap()).sign(
        &binding(),
        key("bob").id(),
        &key(signer),
        START,
    )
}

fn claim(announcement: Announcement) -> Claim {
    Claim::new(announcement, &binding(), Claim::MAX_AGE, START).unwrap()
}

fn gives(subject: &str, owner: &str, name: RoleName, issuer: &str) -> Delegation {
    let role = Role::new(key(owner).entity().clone(), name);
    Terms::new(
        key(subject).entity().clone(),
        role,
        key(issuer).entity().clone(),
    )
    .sign(&key(issuer))
    .unwrap()
}

#[test]
fn an_announcement_fits_one_call_one_pair_one_side_and_one_time() {
    let moves: [fn(&mut Binding); 6] = [
        |it| it.call_id = "c2".parse().unwrap(),
        |it| it.caller = address("carol"),
        |it| it.callee = address("carol"),
        |it| it.from_tag = "x".parse().unwrap(),
        |it| it.to_tag = Some("x".parse().unwrap()),
        |it| it.to_tag = None,
    ];
    let judge = |announcement, binding: &Binding, now| {
        Claim::new(announcement, binding, Claim::MAX_AGE, now).err()
    };
    for change in moves {
        let mut moved = binding();
        change(&mut moved);
        assert_eq!(
            judge(announced("bob"), &moved, START),
            Some(Doubt::OtherCall)
        );
    }
    let mut redirected = announced("bob");
    redirected.manager = "192.0.2.3:8900".parse().unwrap();
    assert_eq!(judge(redirected, &binding(), START), Some(Doubt::OtherCall));
    for now in [at(601), at(-601)] {
        assert_eq!(
            judge(announced("bob"), &binding(), now),
            Some(Doubt::Stale(START))
        );
    }
}

#[test]
fn a_credential_must_give_this_address_to_this_key() {
    let user = |name| RoleName::user(&address(name));
    let good = gives("bob", "B", user("bob"), "B");
    let confirmed = |by, when| {
        Claim::confirmation(key("bob").entity().clone(), key(by).entity(), when)
            .sign(&key(by))
            .unwrap()
    };
    let bare = |signer, credential: &[Delegation], revoked: &str| {
        let revoked = |id, _: &Entity| id == key(revoked).id();
        claim(announced(signer))
            .vouched_by(credential, revoked, START)
            .map(|it| it.domain.id)
    };
    let judge = |signer, credential: &[Delegation]| {
        bare(
            signer,
            &[credential, &[confirmed("B", START)]].concat(),
            "eve",
        )
    };
    assert_eq!(judge("bob", std::slice::from_ref(&good)), Ok(key("B").id()));
    let mut right_only = good.terms().clone();
    right_only.object = Object::right_to_assign(right_only.object.role);
    let mut expired = good.terms().clone();
    expired.validity.invalid = Some(START);
    for bad in [
        gives("bob", "B", user("bill"), "B"),
        gives("bill", "B", user("bob"), "B"),
        gives("bob", "B", user("bob"), "bob"),
        right_only.sign(&key("B")).unwrap(),
        expired.sign(&key("B")).unwrap(),
    ] {
        assert_eq!(judge("bob", &[bad]), Err(Doubt::NotVouched));
    }
    let manager_of = |domain| {
        [
            good.clone(),
            gives("m", domain, RoleName::manager(), domain),
        ]
    };
    assert_eq!(judge("m", &manager_of("B")), Ok(key("B").id()));
    assert_eq!(judge("m", &manager_of("E")), Err(Doubt::WrongSigner));

    let confirmed_by = |by, when| [&manager_of("B")[..], &[confirmed(by, when)]].concat();
    assert_eq!(
        bare("bob", &confirmed_by("m", at(-600)), "eve"),
        Ok(key("B").id())
    );
    for (credential, revoked) in [
        (manager_of("B").to_vec(), "eve"),
        (confirmed_by("m", at(-660)), "eve"),
        (confirmed_by("bob", START), "eve"),
        (confirmed_by("m", START), "m"),
    ] {
        assert_eq!(bare("bob", &credential, revoked), Err(Doubt::NotCurrent));
    }
    assert!(matches!(
        bare("bob", &confirmed_by("m", START), "bob"),
        Err(Doubt::Revoked(_))
    ));
}

#[test]
fn a_credential_is_fetched_only_from_the_announced_manager() {
    let url = |credential: Option<&str>| {
        let mut announcement = announced("bob");
        announcement.credential = credential.map(str::to_owned);
        claim(announcement.sign(&binding(), key("bob").id(), &key("bob"), START)).credential_url()
    };
    assert_eq!(
        url(None).unwrap(),
        "http://192.0.2.2:8900/v1/credentials/bob%40b%2Eexample"
    );
    assert_eq!(
        url(Some("http://192.0.2.2:8900/x")).unwrap(),
        "http://192.0.2.2:8900/x"
    );
    for elsewhere in [
        "file:///etc/passwd",
        "/etc/passwd",
        r"c:\users\bob.xml",
        "http://192.0.2.2:22/",
        "http://192.0.2.2:8900@192.0.2.9/",
        "https://192.0.2.2:8900/",
        "http://u:p@192.0.2.2:8900/",
    ] {
        assert_eq!(
            url(Some(elsewhere)),
            Err(Doubt::ForeignCredential),
            "{elsewhere}"
        );
    }
}
