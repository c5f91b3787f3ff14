//! Unmodified baresip and SIPp in the lab.

use std::{
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use rustix::process::Signal;

pub use crate::support::isolated;
use crate::{
    support::{Process, eventually, lab::Lab, project},
    tones,
};

pub const ALICE_PITCH: u32 = 400;
pub const BOB_PITCH: u32 = 1000;

pub struct Baresip {
    pub process: Process,
    dir: PathBuf,
}

impl Baresip {
    /// Alice or Bob, registered at her or his company's proxy, and playing a tone.
    pub fn start(lab: &Lab, user: &str, dial: Option<&str>) -> Self {
        let (company, pitch, port) = match user {
            "alice" => ("A", ALICE_PITCH, 5070),
            _ => ("B", BOB_PITCH, 5080),
        };
        let dir = lab.dir().join(format!("baresip-{user}"));
        fs::create_dir(&dir).unwrap();
        let config = format!(
            "sip_listen 127.0.0.1:{port}\nnet_interface 127.0.0.1\ndns_server 127.0.0.1:53\n\
             audio_source aufile,{}\naudio_player aubridge,ear\naudio_alert aubridge,bell\n\
             snd_path {}\nmodule_path /usr/lib/baresip/modules\nmodule g711.so\nmodule aufile.so\n\
             module aubridge.so\nmodule sndfile.so\nmodule_tmp account.so\nmodule_app menu.so\n",
            tones::write(&dir, pitch, 8000),
            dir.display()
        );
        let account = format!(
            "<{}>;auth_pass={};outbound=\"sip:{}\";answermode=auto\n",
            lab.get(&format!("{user}_URI")),
            lab.get(&format!("{user}_PASSWORD")),
            lab.get(&format!("{company}_PROXY")),
        );
        fs::write(dir.join("config"), config).unwrap();
        fs::write(dir.join("accounts"), account).unwrap();
        let mut command = Command::new("baresip");
        command.args(["-4", "-t", "170", "-f"]).arg(&dir);
        command.args(
            dial.iter()
                .flat_map(|uri| ["-e".to_owned(), format!("/dial {uri}")]),
        );
        let mut process = Process::start(command);
        process.wait_for("200 OK");
        Self { process, dir }
    }

    pub fn wait_to_hear(&self, pitch: u32) {
        let heard =
            |path: &Path| path.to_str().unwrap().ends_with("-dec.wav") && tones::holds(path, pitch);
        eventually("baresip to hear the tone", || {
            fs::read_dir(&self.dir)
                .unwrap()
                .find(|it| heard(&it.as_ref().unwrap().path()))
        })
        .unwrap();
    }
}

pub fn access(lab: &Lab) -> (bool, bool) {
    (lab.can_read("alice", "b"), lab.can_read("bob", "a"))
}

/// Waits for both managers to revoke. Their own records say when they did, however slow this test is.
pub fn assert_access_ends_within(lab: &Lab, seconds: i64) {
    let began = jiff::Timestamp::now();
    for company in ["a", "b"] {
        let revoked: jiff::Timestamp = eventually("a revocation", || {
            std::thread::sleep(std::time::Duration::from_secs(1));
            let records = lab.output(company, &["audit", "--kind", "revoke", "--json"]);
            let records: Vec<serde_json::Value> = serde_json::from_str(&records).unwrap();
            Some(records.last()?["time"].as_str().unwrap().parse().unwrap())
        });
        let took = revoked.duration_since(began).as_secs_f64();
        assert!(took <= seconds as f64, "{company} took {took} s");
    }
    assert_eq!(access(lab), (false, false));
}

/// SIPp calls as Alice with no SDP in its INVITE, and stays on until Bob's baresip hangs up.
pub fn late_offer_to_baresip(lab: &Lab) {
    let mut bob = Baresip::start(lab, "bob", None);
    let mut sipp = Command::new("sipp");
    sipp.args(
        "-i 127.0.0.1 -mi 127.0.0.1 -ci 127.0.0.1 -p 5070 -bind_local -nostdin -m 1 -aa".split(' '),
    );
    sipp.args(["-au", "alice", "-ap", lab.get("ALICE_PASSWORD")]);
    sipp.args(["-auth_uri", "bob@b.example", "-sf"]);
    sipp.arg(project("tests/phone/late-offer.xml"));
    sipp.arg(lab.get("A_PROXY")).current_dir(lab.dir());
    let mut alice = Process::start(sipp);
    bob.process.wait_for("Call established");
    assert_eq!(access(lab), (true, true));
    bob.process.signal(Signal::INT);
    assert!(alice.wait().success(), "{}", alice.log());
    assert_eq!(access(lab), (false, false));
}
