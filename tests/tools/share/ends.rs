//! Each way in which an offer ends cuts what is open under it, at each of two managers.

use std::process::Command;

use predicates::str::contains;
use rustix::process::Signal;

use super::rig::{Desk, Download, Share};
use crate::{
    postgres::Postgres,
    support::{Process, eventually, free_address, lab::Lab},
    visitor::gateway,
};

/// CompanyA with a second manager. Alice's connections go to the first.
struct Pair {
    desk: Desk,
    ports: [String; 2],
    _second: Process,
}

impl Pair {
    fn start(database: Option<&Postgres>) -> Self {
        let mut lab = Lab::up();
        if let Some(url) = database.map(Postgres::url) {
            lab.kill("a", "manager");
            eventually("the wallet to be copied", || {
                let copy = lab.scaca("a", &["wallet", "copy", "--to", &url]).output();
                copy.unwrap().status.success().then_some(())
            });
            lab.configure("a", "[proxy]", &format!("[wallet]\nurl = '{url}'\n[proxy]"));
            lab.restart("a", "manager");
        }
        let (manager, other) = (free_address(), free_address());
        let mut second = lab.start("a", &["manager", "--listen", &manager, "--gateway", &other]);
        second.wait_for("ready");
        let port = |it: String| format!(":{}/", it.rsplit(':').next().unwrap());
        Self {
            ports: [gateway(&lab), other].map(port),
            desk: Desk::at(lab),
            _second: second,
        }
    }

    fn urls(&self, share: &Share) -> [String; 2] {
        [0, 1].map(|it| share.url.replace(&self.ports[0], &self.ports[it]))
    }

    fn downloads(&self) -> (Share, [Download; 2]) {
        let share = self.desk.share("film");
        let downloads = self.urls(&share).map(|url| {
            // The second manager counts a call once it has heard the proxy.
            let start = || Some(self.desk.download(&url)).filter(|it| it.status() == "200");
            eventually("the download", start).flows()
        });
        (share, downloads)
    }

    fn cuts(&self, cause: &str, end: impl FnOnce(&Share)) -> Share {
        let (share, downloads) = self.downloads();
        end(&share);
        assert_eq!(downloads.map(Download::cut), [cause; 2]);
        for url in self.urls(&share) {
            assert_eq!(self.desk.download(&url).status(), "403");
        }
        share
    }
}

fn each_end_cuts_at_both_managers(database: Option<&Postgres>) {
    let pair = Pair::start(database);
    let (desk, lab) = (&pair.desk, &pair.desk.lab);
    let call = lab.call("alice", "bob");
    (pair.cuts("unshared", |it| it.process.signal(Signal::INT))).ends(0, "no longer shared");
    pair.cuts("unshared", |it| it.process.signal(Signal::KILL));
    desk.record("close", |it| it["detail"]["cause"] == "dropped");

    // Two stalled downloads hold up neither an upload nor a download through the other manager.
    let (film, stalled) = pair.downloads();
    let logs = desk.share("logs --upload");
    let [_, relayed] = pair.urls(&logs);
    std::fs::write(desk.path("dump"), vec![7; 2 << 20]).unwrap();
    desk.run("bob", &format!("request -X PUT -d @dump {relayed}dump"))
        .success();
    let back = desk.run("bob", &format!("request {relayed}dump"));
    assert!(back.get_output().stdout == vec![7; 2 << 20]);
    let third = desk.download(&film.url).flows();
    desk.run("alice", "session unshare").success();
    assert_eq!(stalled.map(Download::cut), ["unshared"; 2]);
    assert_eq!(third.cut(), "unshared");
    film.ends(1, "the share was taken back");
    desk.run("alice", "share film")
        .code(2)
        .stderr(contains("taken back"));
    desk.run("alice", "session share").success();

    (pair.cuts("hang-up", |_| call.hang_up())).ends(0, "the call has ended");
    let _call = lab.call("alice", "bob");
    let revoke = ["wallet", "revoke", "[alice -> CompanyA.member] CompanyA"];
    (pair.cuts("revoked", |_| drop(lab.output("a", &revoke)))).ends(1, "the right was revoked");
    assert_eq!(desk.records("withdraw").len(), desk.records("offer").len());
}

#[test]
fn each_end_cuts_at_both_managers_on_sqlite() {
    each_end_cuts_at_both_managers(None);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn each_end_cuts_at_both_managers_on_postgres() {
    each_end_cuts_at_both_managers(Some(&Postgres::start()));
}

#[test]
fn only_another_manager_is_relayed_to_the_sharer() {
    let desk = Desk::at(Lab::up());
    let _call = desk.lab.call("alice", "bob");
    let _share = desk.share("report.txt");
    let offer = desk.record("offer", |_| true);
    let id = offer["detail"]["offer"].as_str().unwrap();
    let upgrade = |path: &str, protocol: &str| {
        let url = format!("{}/.scaca/share{path}", gateway(&desk.lab));
        desk.get(&url, &format!("connection: upgrade\r\nupgrade: {protocol}"))
    };
    assert_eq!(upgrade(&format!("/{id}"), "scaca-relay/1").status(), "403");
    assert_eq!(upgrade("?name=mine", "scaca-share/1").status(), "403");
}

#[test]
fn an_offer_does_not_outlive_the_manager_that_holds_it() {
    let mut pair = Pair::start(None);
    let _call = pair.desk.lab.call("alice", "bob");
    let withdrawn = |desk: &Desk, count| {
        eventually("the withdrawal", || {
            (desk.records("withdraw").len() == count).then_some(())
        })
    };
    let share = pair.desk.share("film");
    pair.desk.lab.end("a", "manager", Signal::TERM);
    share.ends(2, "the gateway is stopping");
    withdrawn(&pair.desk, 1);
    pair.desk.lab.restart("a", "manager");
    let share = pair.desk.share("film");
    pair.desk.lab.restart("a", "manager");
    share.ends(2, "was dropped");
    withdrawn(&pair.desk, 2);
    let _share = pair.desk.share("film");
    pair.desk.lab.kill("a", "manager");
    withdrawn(&pair.desk, 3);
}

#[test]
#[ignore = "needs openssl"]
fn the_sharer_and_the_relay_speak_tls_to_a_gateway_that_does() {
    let mut desk = Desk::at(Lab::up());
    let certify = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=a \
        -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE \
        -keyout tls.key -out tls.crt";
    let mut openssl = Command::new("openssl");
    (openssl.current_dir(desk.lab.dir())).args(certify.split_whitespace());
    assert!(openssl.output().unwrap().status.success());
    let trust = "ca_file = '../tls.crt'";
    let tls = format!("tls = {{ certificate = '../tls.crt', key = '../tls.key' }}\n{trust}");
    desk.lab.configure("a", "hosts = \"*.localhost\"", &tls);
    desk.lab.restart("a", "manager");
    let (manager, other) = (free_address(), free_address());
    let mut second = (desk.lab).start("a", &["manager", "--listen", &manager, "--gateway", &other]);
    second.wait_for("ready");
    let _call = desk.lab.call("alice", "bob");
    let untrusting = desk.run("alice", "share report.txt");
    untrusting
        .code(2)
        .stderr(contains("cannot reach the gateway https://"));
    desk.lab
        .configure("alice", "[user]", &format!("[user]\n{trust}"));
    let mut share = desk.lab.start(
        "alice",
        &["share", desk.path("report.txt").to_str().unwrap()],
    );
    let url = share.wait_for("https://");
    let relayed = url.replace(&gateway(&desk.lab).replace("http://", ""), &other);
    assert_ne!(relayed, url);
    for url in [url, relayed] {
        let fetch = || desk.run("bob", &format!("request --cacert tls.crt {url}"));
        eventually("the file", || fetch().try_stdout("all of report.txt").ok());
    }
}
