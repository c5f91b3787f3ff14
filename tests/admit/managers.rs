//! Several managers on each database, and a stranger who floods one with requests for codes.

use futures_util::{StreamExt, stream};
use rustix::process::Signal;

use crate::{
    postgres::Postgres,
    rig::{Browser, Visitor, gateway, meet, run},
    support::{eventually, free_address, lab::Lab, page::client},
};

const FLOOD: usize = 3_000;

/// Gives the number of different codes that it was shown.
async fn flood(gateway: &str) -> usize {
    let (client, url) = (client(), format!("{gateway}/.scaca/join"));
    let ask = async |_| {
        let answer = client.get(&url).send().await.unwrap().error_for_status();
        let page = answer.unwrap().text().await.unwrap();
        page.split_once("class=\"code\">").unwrap().1[..11].to_owned()
    };
    let codes = stream::iter(0..FLOOD).map(ask).buffer_unordered(32);
    codes.collect::<std::collections::HashSet<_>>().await.len()
}

fn a_flood_blocks_no_one_at_either_manager(lab: &Lab) {
    let (second, first) = (free_address(), gateway(lab, "a"));
    let mut other = lab.start(
        "a",
        &["manager", "--listen", &free_address(), "--gateway", &second],
    );
    other.wait_for("ready");
    let (mut meeting, second) = (meet(lab, "alice"), format!("http://{second}"));
    let admit = |code: &str| run(lab, "alice", &format!("session admit {code}")).success();
    let (mut browser, before) = (Browser::default(), Visitor::guest(&second));
    let code = browser.code(&first);
    let during = std::thread::scope(|scope| {
        let flooding = scope.spawn(|| {
            tokio::runtime::Runtime::new()
                .unwrap()
                .block_on(flood(&first))
        });
        let during = Visitor::guest(&first);
        admit(&during.code);
        assert_eq!(flooding.join().unwrap(), FLOOD);
        during
    });
    let mut after = Visitor::at(lab.home("bob"), &[&second]);
    assert_eq!(browser.code(&first), code);
    for code in [&code, &before.code, &after.code] {
        admit(code);
    }
    browser.get(&first).is(200, "documents");
    let documents = [first, second].map(|it| it + "/documents/salary.txt");
    let all = documents
        .iter()
        .flat_map(|url| [&before, &during, &after].map(|it| (it, url)));
    assert!(all.clone().all(|(it, url)| it.can_read(url)));
    eventually("the other direction", || {
        lab.can_read("alice", "b").then_some(())
    });
    meeting.signal(Signal::INT);
    meeting.wait();
    assert!(!{ all }.any(|(it, url)| it.can_read(url)));
    assert!(after.process.wait().success() && !lab.can_read("alice", "b"));
}

#[test]
fn on_sqlite() {
    a_flood_blocks_no_one_at_either_manager(&Lab::up());
}

#[test]
#[ignore = "needs PostgreSQL"]
fn on_postgres() {
    let (database, mut lab) = (Postgres::start(), Lab::up());
    lab.move_wallet("a", &database.url());
    a_flood_blocks_no_one_at_either_manager(&lab);
}
