//! The pages in headless Chromium.

use std::fs;

use crate::{
    browser::links,
    list::ROOM,
    office::{gateway, lab_with, run},
    support::webdriver::WebDriver,
};

#[test]
#[ignore = "needs chromium and chromedriver"]
fn one_browser_is_a_visitor_at_one_gateway_and_a_host_at_another() {
    let lab = lab_with(ROOM);
    run(&lab, "a", "directory register printer ipp://printer.a.example/ --role CompanyA.access -a paper=A4 -a duplex").success();
    let (site, browser) = (gateway(&lab, "a"), WebDriver::chromium());
    let page = format!("{site}/.scaca/");
    let call = lab.call("alice", "bob");
    let [at_a, at_b] = &links(&lab, "bob")[..] else {
        panic!("two links")
    };

    // One browser is Bob's at both gateways, which share a host.
    browser.open(at_a);
    browser.click("Sign in");
    browser.shows("projector");
    browser.inspect("call");
    assert_eq!(browser.evaluate("document.cookie"), "");
    browser.open(at_b);
    browser.click("Sign in");
    browser.click("Off");
    browser.shows("You are sharing nothing");
    assert!(!lab.can_read("alice", "b"));
    browser.inspect("switched-off");
    browser.click("On");
    browser.shows("Open to them");
    assert!(lab.can_read("alice", "b"));

    let script = "<p>harmless</p><script>document.body.innerText = 'scripted'</script>";
    fs::write(lab.home("a").join("documents/<i>.html"), script).unwrap();
    browser.open(&page);
    browser.click("documents");
    browser.shows("<i>.html");
    browser.inspect("folder");
    browser.click("<i>.html");
    browser.shows("harmless");
    assert_eq!(browser.evaluate("document.body.innerText"), "harmless");
    browser.open(&page);
    browser.click("documents/salary.txt");
    browser.shows("CompanyA salaries");

    browser.open(&page);
    browser.shows("You are on a call");
    call.hang_up();
    browser.shows("The call has ended");
    browser.open(lab.get("A_DOC"));
    browser.shows("not shared with you");
    browser.inspect("denied");
}
