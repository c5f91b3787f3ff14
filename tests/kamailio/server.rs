//! Starts Kamailio in the lab, set up as docs/kamailio.md says.

use std::{
    fs, net::UdpSocket, os::unix::process::CommandExt, path::Path, process::Command, time::Duration,
};

use rustix::process::{Pid, Signal, kill_process_group};
use tokio::net::TcpSocket;

use crate::support::{Process, eventually, free_address, lab::Lab, manual, project};

/// Dropping it is `kill -9` of all its processes.
pub struct Kamailio {
    pub process: Process,
    /// Keeps a port on which nothing listens.
    closed: Option<TcpSocket>,
}

impl Kamailio {
    /// Takes the place, and the port, of a company's proxy. Its first manager is a closed port.
    pub fn replacing(lab: &mut Lab, company: &str) -> Self {
        let manager = lab.get(&format!("{company}_MANAGER")).to_owned();
        Self::set_up(lab, company, "deploy", &manager)
    }

    /// The same, with the files in a folder of the repository, and these managers after the first.
    pub fn set_up(lab: &mut Lab, company: &str, folder: &str, managers: &str) -> Self {
        lab.kill(company, "proxy");
        let (home, dir) = (
            lab.home(company),
            lab.dir().join(format!("kamailio-{company}")),
        );
        fs::create_dir_all(dir.join("users")).unwrap();
        let steps = manual::block("docs/kamailio.md", "Setting it up", "sh");
        let last = &steps[steps.find("awk ").unwrap()..];
        let mut shell = assert_cmd::Command::new("sh");
        shell.args(["-c", &last.replace("/etc/kamailio/", "")]);
        shell.env("SCACA_HOME", &home).current_dir(&dir);
        shell.assert().success();
        let routes: Vec<_> = ["a", "b", "c"]
            .into_iter()
            .filter(|it| lab.dir().join(it).exists())
            .map(|it| format!("{it}.example={}", lab.get(&format!("{it}_PROXY"))))
            .collect();
        let closed = TcpSocket::new_v4().unwrap();
        closed.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let dead = closed.local_addr().unwrap();
        let settings = [
            ("SCACA_DOMAIN", format!("{company}.example")),
            ("SCACA_ROUTES", routes.join(" ")),
            ("SCACA_MANAGERS", format!("http://{dead} {managers}")),
            (
                "SCACA_TOKEN_FILE",
                format!("{}/tokens/proxy", home.display()),
            ),
            (
                "SCACA_SCRIPT",
                project(folder).join("kamailio.js").display().to_string(),
            ),
            ("SCACA_DB_URL", format!("text://{}/users", dir.display())),
        ];
        let address = lab.get(&format!("{company}_PROXY"));
        let config = format!("{folder}/kamailio.cfg");
        let mut kamailio = Self::start(&dir, &config, address, &settings);
        kamailio.closed = Some(closed);
        kamailio
    }

    /// Stands between the two companies' proxies, which probe every three seconds.
    pub fn between(lab: &mut Lab) -> Self {
        let address = free_address();
        let settings = ["A_PROXY", "B_PROXY"].map(|it| (it, format!("sip:{}", lab.get(it))));
        let kamailio = Self::start(lab.dir(), "tests/kamailio/plain.cfg", &address, &settings);
        for (company, other) in [("a", "B_PROXY"), ("b", "A_PROXY")] {
            lab.configure(company, lab.get(other), &address);
            lab.configure(company, "[proxy]", "[proxy]\nprobe_seconds = 3");
            lab.restart(company, "proxy");
        }
        kamailio
    }

    /// Signals all its processes.
    pub fn signal(&self, which: Signal) {
        kill_process_group(Pid::from_child(&self.process.child), which).unwrap();
    }

    fn start(dir: &Path, config: &str, address: &str, settings: &[(&str, String)]) -> Self {
        let mut local = format!("#!define SCACA_LISTEN {address}\n#!define SCACA_WORKERS 3\n");
        local.extend(
            settings
                .iter()
                .map(|(name, value)| format!("#!define {name} \"{value}\"\n")),
        );
        fs::write(dir.join("scaca-local.cfg"), local).unwrap();
        fs::copy(project(config), dir.join("kamailio.cfg")).unwrap();
        let mut command = Command::new("/usr/sbin/kamailio");
        command
            .env_clear()
            .process_group(0)
            .args(["-DD", "-E", "-f"]);
        command
            .arg(dir.join("kamailio.cfg"))
            .arg("-Y")
            .arg(dir)
            .arg("-w")
            .arg(dir);
        let mut kamailio = Self {
            process: Process::start(command),
            closed: None,
        };

        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket
            .set_read_timeout(Some(Duration::from_millis(200)))
            .unwrap();
        let ping = format!(
            "OPTIONS sip:ping@a.example SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bKping\r\nMax-Forwards: 0\r\n\
             From: <sip:ping@b.example>;tag=1\r\nTo: <sip:ping@a.example>\r\nCall-ID: ping\r\nCSeq: 1 OPTIONS\r\n\r\n",
            socket.local_addr().unwrap()
        );
        eventually("Kamailio to answer", || {
            assert!(kamailio.process.child.try_wait().unwrap().is_none());
            socket.send_to(ping.as_bytes(), address).unwrap();
            socket.recv(&mut [0; 2048]).ok()
        });
        kamailio
    }
}

impl Drop for Kamailio {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.process.child), Signal::KILL);
        if std::thread::panicking() {
            eprintln!("--- kamailio\n{}", self.process.log());
        }
    }
}
