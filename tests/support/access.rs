//! What a call between the lab's Alice and Bob gives them, and when that ends.

use std::time::Duration;

use jiff::Timestamp;
use serde_json::Value;

use super::{eventually, lab::Lab};

/// Whether Alice, and whether Bob, can read the other company's document.
pub fn access(lab: &Lab) -> (bool, bool) {
    (lab.can_read("alice", "b"), lab.can_read("bob", "a"))
}

/// A company's audit records of revocations, oldest first.
pub fn revocations(lab: &Lab, company: &str) -> Vec<Value> {
    let records = lab.output(company, &["audit", "--kind", "revoke", "--json"]);
    serde_json::from_str(&records).unwrap()
}

/// Waits for both managers to revoke, and gives the later one's time. Their own records say when
/// they did, however slow this test is.
pub fn seconds_until_access_ends(lab: &Lab, since: Timestamp) -> f64 {
    let [a, b] = ["a", "b"].map(|company| {
        eventually("a revocation", || {
            std::thread::sleep(Duration::from_secs(1));
            let record = revocations(lab, company).pop()?;
            Some(record["time"].as_str()?.parse::<Timestamp>().unwrap())
        })
    });
    assert_eq!(access(lab), (false, false));
    a.max(b).duration_since(since).as_secs_f64()
}

pub fn assert_access_ends_within(lab: &Lab, seconds: u32) {
    let took = seconds_until_access_ends(lab, Timestamp::now());
    assert!(took <= seconds.into(), "it took {took} s");
}
