//! Which user a person at the provider is.

use serde_json::{Value, json};

use super::{browser::Browser, firm::Firm};
use crate::support::{output, scaca};

fn verified(email: &str) -> Value {
    json!({ "email": email, "email_verified": true })
}

#[test]
#[ignore = "needs node and SCACA_NODE_MODULES"]
fn a_verified_address_binds_once_and_then_only_the_subject_counts() {
    let (firm, provider) = Firm::running();
    firm.run("user add Kim");
    firm.run("user add lee --no-key --email Lee.Park@Mail.example");
    provider.set(json!({ "people": {
        "unverified": { "email": "dana@a.example", "email_verified": false },
        "unsaid": { "email": "dana@a.example" },
        "nameless": {},
        "foreign": verified("dana@b.example"),
        "escaped": verified("d%61na@a.example"),
        "port": verified("dana@a.example:25"),
        "scheme": verified("sip:dana@a.example"),
        "kelvin": verified("\u{212a}im@a.example"),
        "markup": verified("x&amp;\"y@a.example"),
        "lines": verified("<b>\nx@a.example"),
        "u1": verified("DANA@A.example"),
        "u2": verified("dana@a.example"),
        "u3": verified("kim@a.example"),
        "u4": verified("lee.park@mail.example"),
    } }));
    let page = firm.refuses(
        "stranger",
        403,
        "no user has the e-mail address stranger@a.example",
    );
    page.is(403, "stranger@a.example").is(403, "prompt=login");
    for subject in ["unverified", "unsaid"] {
        firm.refuses(subject, 403, "does not say that dana@a.example is verified");
    }
    firm.refuses("nameless", 403, "gives no e-mail address");
    // Lee's address is not her mailbox, and may be someone else's.
    for subject in ["foreign", "escaped", "port", "scheme", "kelvin", "lee"] {
        firm.refuses(subject, 403, "no user has");
    }
    firm.refuses("markup", 403, "no user has")
        .is(403, "x&amp;amp;&quot;y@");
    firm.refuses("lines", 403, "is not an e-mail address");
    assert!(firm.audited("bind").is_empty());

    for (subject, name) in [("u1", "dana"), ("u3", "Kim"), ("u4", "lee")] {
        firm.admits(subject, name);
    }
    firm.refuses("u2", 403, "dana@a.example is bound to the subject \"u1\"");
    provider.set(json!({ "people": { "u1": verified("kim@a.example") } }));
    firm.admits("u1", "dana");
    let bound = firm.audited("bind");
    assert_eq!(
        (bound.len(), &bound[0]["who"]),
        (3, &json!("dana@a.example"))
    );
    assert_eq!(bound[0]["detail"]["subject"], "u1");

    // A provider may put the address in the ID token, and is then not asked for it.
    firm.run("user add max --no-key");
    provider.set(json!({ "claims": verified("max@a.example") }));
    let asked = provider.count("/me");
    firm.admits("u5", "max");
    assert_eq!(provider.count("/me"), asked);
}

#[test]
#[ignore = "needs node and SCACA_NODE_MODULES"]
fn an_administrator_binds_ahead_and_undoes_a_binding() {
    let (firm, provider) = Firm::running();
    firm.run("user add lee --no-key");
    provider.set(json!({ "people": { "-AAb_c": { "email": "dana@a.example" } } }));
    firm.refuses("-AAb_c", 403, "the subject \"-AAb_c\"");
    firm.run("user bind dana -AAb_c");
    let mut first = firm.admits("-AAb_c", "dana");
    firm.refuses("dana", 403, "is bound to");
    assert!(
        firm.run("user list")
            .contains("  signs in as the subject \"-AAb_c\" at http")
    );
    firm.says("user bind lee -AAb_c", 2, "is bound to dana@a.example");
    firm.says(
        &format!("user bind lee {}", "x".repeat(256)),
        2,
        "1 to 255 bytes",
    );
    firm.says("user bind dan x", 2, "is not a user");
    firm.run("user bind dana -AAb_c");
    assert!(first.is_signed_in(&firm.gateway));

    firm.run("user bind dana other");
    assert!(!first.is_signed_in(&firm.gateway));
    firm.refuses("-AAb_c", 403, "is no user");
    let mut second = firm.admits("other", "dana");
    second.press(&firm.gateway, &[("action", "meet")]);
    assert_ne!(firm.json("session list"), json!([]));
    assert_eq!(firm.json("user unbind dana")["unbound"]["subject"], "other");
    assert!(!second.is_signed_in(&firm.gateway));
    assert_eq!(firm.json("session list"), json!([]));
    firm.says("user unbind dana", 0, "was not bound");
    assert_eq!(firm.audited("unbind").len(), 2);

    // Whoever has used the wrong account is asked for another.
    let mut muddled = Browser::default();
    let page = muddled
        .sign_in(&firm.gateway, "other")
        .is(403, "Use another account");
    let again = firm.url(page.value("class=\"button primary\" href=\""));
    muddled.open(&again).is(200, "name=\"login\"");
    firm.admits("dana", "dana");
}

#[test]
#[ignore = "needs node and SCACA_NODE_MODULES"]
fn a_binding_passes_to_her_new_key_and_never_to_a_new_user_of_her_name() {
    let (firm, provider) = Firm::running();
    provider.set(json!({ "people": { "new": verified("dana@a.example") } }));
    let mut old = firm.admits("dana", "dana");
    firm.run("user replace-key dana --no-key");
    assert!(!old.is_signed_in(&firm.gateway));
    firm.refuses("new", 403, "is bound to");
    firm.admits("dana", "dana");

    firm.run("user remove dana");
    firm.refuses("dana", 403, "has since been removed");
    firm.run("user add dana --no-key");
    firm.refuses("dana", 403, "has since been removed");
    let mut new = firm.admits("new", "dana");

    // The same holds when her key is revoked by hand, which tidies nothing up.
    let domain = firm.dir.path().join("a-domain");
    let revocation = output(&domain, &["wallet", "revoke", "--key", "dana"]);
    let mut add = scaca(&firm.home(), &["wallet", "add", "-"]);
    add.write_stdin(revocation).assert().success();
    assert!(!new.is_signed_in(&firm.gateway));
    firm.run("user add dana --no-key");
    firm.refuses("new", 403, "has since been removed");
    firm.run("user bind dana dana");
    firm.admits("dana", "dana");
}
