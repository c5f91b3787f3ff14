//! The whole of it in a real browser, and a look at each page.

use serde_json::json;

use super::firm::Firm;
use crate::support::webdriver::WebDriver;

const LABEL: &str = "Sign in with <Acme> ID";

fn log_in(browser: &WebDriver, subject: &str) {
    browser.until("document.activeElement.name == 'login'");
    browser.type_in(&format!("{subject}\tany\u{e007}"));
    browser.click("Continue");
}

#[test]
#[ignore = "needs node, SCACA_NODE_MODULES and Chromium"]
fn a_host_signs_in_from_a_bookmark_after_one_wrong_account() {
    let mut firm = Firm::planned();
    // Another site than the gateway, as a real one is.
    let issuer = firm.issuer.replace("127.0.0.1", "localhost");
    firm.edit(
        &format!("{}'", firm.issuer),
        &format!("{issuer}'\nlabel = '{LABEL}'"),
    );
    firm.issuer = issuer;
    let (provider, bookmark) = (firm.provider(), firm.add_wiki() + "/a%20b.txt");
    firm.restart();
    let browser = WebDriver::chromium_with(&[
        "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost, EXCLUDE *.localhost",
    ]);
    let see = |text, name| {
        browser.shows(text);
        browser.inspect(&format!("sso-{name}"));
    };

    browser.open(&bookmark);
    browser.click(LABEL);
    log_in(&browser, "a.stranger.with.a.rather.long.address");
    see("This account cannot sign in here", "unknown");
    browser.click("Use another account");
    log_in(&browser, "dana");
    browser.shows("the wiki's text");
    assert_eq!(browser.evaluate("location.href"), bookmark);

    let start = firm.url("/.scaca/sign-in");
    browser.open(&firm.gateway);
    browser.click("Sign out");
    browser.shows(LABEL);
    // A tile on the provider's own page leads to a button.
    browser.open(&format!("{}/nothing", firm.issuer));
    browser.evaluate(&format!("location.href = '{start}'"));
    see("to go on", "press");

    provider.set(json!({ "claims": { "exp": 1 } }));
    browser.click(LABEL);
    see("could not be checked", "untrusted");
    provider.set(json!({ "claims": {} }));
    browser.click("Try again");
    browser.shows("Sign out");

    browser.open(&format!("{start}?prompt=login"));
    browser.click("[ Cancel ]");
    see("cancelled or refused", "declined");
    browser.open(&firm.url("/.scaca/callback"));
    see("no longer works", "stale");
    browser.open(&firm.url("/.scaca/callback?state=a.1.1..b"));
    see("not started here", "no-cookie");
    drop(provider);
    firm.restart();
    browser.open(&start);
    see("not answering", "down");
}
