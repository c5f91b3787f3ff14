//! Decisions that no surface may get wrong, and what the administrator is told of them.

use predicates::{prelude::PredicateBooleanExt, str::contains};
use scaca::xacml::id::SUBJECT;
use serde_json::json;

use crate::{
    sensor::Sensor,
    site::{Plan, Site},
    source::Source,
    surfaces, xml,
};

#[tokio::test]
async fn a_role_that_a_pulled_fact_gives_is_in_the_group_and_an_unsettled_one_is_never_absent() {
    let sensor = Sensor::start();
    let site = Site::start(Plan {
        settings: &sensor.settings,
        ..Plan::default()
    });
    site.give("[bob -> A.member] A");
    site.give("[bob -> A.suspended] (Alert == on) A");
    let rule = xml::deny("no", &xml::is(SUBJECT, "group", "string", "A.suspended"));
    site.add_policy(&xml::access("suspended", &rule));
    for (alert, is_permitted) in [(Some(true), false), (Some(false), true), (None, false)] {
        sensor.says(alert);
        for _ in 0..20 {
            assert_eq!(site.can_read("bob").await, is_permitted, "{alert:?}");
        }
    }
    let explained = site.run("policy explain bob docs read").code(1);
    explained.stdout(contains("could not decide").and(contains("A.suspended has not answered")));
}

#[tokio::test]
async fn the_domains_revocation_of_a_key_holds_for_another_owners_role() {
    let site = Site::start(Plan {
        settings: "[[resource]]\nname = 'dept'\nfolder = 'docs'\nroles = { read = 'Dept.read' }\n\
                   [[directory.service]]\nname = 'printer'\nurl = 'ipp://192.0.2.1/'\nrole = 'Dept.read'\n",
        ..Plan::default()
    });
    site.give("[A.member -> Dept.read] Dept");
    site.give("[bob -> Dept.read] Dept");
    let _source = Source::with_a_call(&site).await;
    assert!(site.opens("bob", "dept").await);
    site.revoke_key("A", "bob");
    assert!(!site.can_read("bob").await && !site.opens("bob", "dept").await);
    assert!(!surfaces::evaluates(&site, "bob", "dept").await);
    assert_eq!(
        surfaces::list(surfaces::listing(&site, "bob", None))
            .await
            .services,
        []
    );
    let explained = site.run("policy explain bob dept read").code(1);
    explained.stdout(contains("the domain has revoked this key"));
}

#[tokio::test]
async fn only_the_administrator_undoes_the_administrators_unshare() {
    let mut site = Site::start(Plan::default());
    let mut source = Source::with_a_call(&site).await;
    site.run("session unshare --call r").success();
    site.restart();
    // Leaving the room and coming back undoes nothing either.
    source.put("r", &["bob"]).sync(&site).await;
    source.put("r", &["alice", "bob"]).sync(&site).await;
    for share in [
        json!({ "action": "share" }),
        json!({ "action": "share", "role": "A.member", "with": "bob" }),
    ] {
        let (status, answer) = site.change("alice", share).await;
        let why = answer["error"].as_str().unwrap();
        assert!(
            status == 403 && why.contains("only the administrator"),
            "{why}"
        );
        assert!(!site.can_read("bob").await);
    }
    let listed = site.run("session list");
    listed.stdout(contains(
        "the administrator took A.member back from bob@a.example",
    ));
    site.run("session share --user alice@a.example").success();
    assert!(site.can_read("bob").await);
}

#[tokio::test]
async fn an_explanation_says_who_took_a_share_back_and_how_to_give_it_again() {
    let site = Site::start(Plan::default());
    let mut source = Source::with_a_call(&site).await;
    site.change("alice", json!({ "action": "unshare" })).await;
    let explained = site.run("policy explain bob docs read").code(1);
    let explained = explained.stdout(
        contains("alice@a.example took A.member back from bob@a.example")
            .and(contains("scaca delegate").not()),
    );
    let text = String::from_utf8(explained.get_output().stdout.clone()).unwrap();
    let mend = text.lines().find_map(|it| it.strip_prefix("  scaca "));
    site.run(mend.unwrap()).success();
    assert!(site.can_read("bob").await);

    site.run("session unshare").success();
    let explained = site.run("policy explain bob docs read");
    explained.stdout(contains("the administrator took A.member back"));
    site.run("session share --user alice@a.example").success();
    source.unsure.insert("r".into());
    source.sync(&site).await;
    let explained = site.run("policy explain bob docs read").code(1);
    explained.stdout(contains("is suspended").and(contains("scaca delegate").not()));
    site.run("session end").success();
    let explained = site.run("policy explain bob docs read").code(1);
    explained.stdout(contains("with or without a call"));
}

#[test]
fn a_copy_beside_a_running_manager_warns_of_what_it_will_lack() {
    let mut site = Site::start(Plan::default());
    let copy = |site: &Site, name| {
        site.run(&format!(
            "wallet copy --to {}/{name}",
            site.home().display()
        ))
    };
    copy(&site, "hot.db")
        .success()
        .stderr(contains("stop the managers"));
    let mut manager = site.manager.take().unwrap();
    manager.signal(rustix::process::Signal::TERM);
    assert!(manager.wait().success());
    copy(&site, "cold.db").success().stderr("");
}
