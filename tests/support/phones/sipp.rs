//! SIPp with the scenarios in `fixtures/sipp/`. They hold and resume by their own clock.

use std::{fs, net::UdpSocket, process::Command};

use super::{Account, Console, Phone};
use crate::support::{eventually, project};

pub struct Sipp {
    account: Account,
    call: Option<Console>,
}

impl Sipp {
    /// A repeated 200 brings a second ACK, at which SIPp would give up but for `-abortunexp`.
    fn start(&self, scenario: &str, more: &[&str]) -> Console {
        let account = &self.account;
        let port = account.listen.port();
        let line = format!(
            "{} -i 127.0.0.1 -mi 127.0.0.1 -ci 127.0.0.1 -p {port} -mp {} -cp {} -bind_local -nostdin \
             -m 1 -aa -default_behaviors all,-abortunexp \
             -recv_timeout 170s -trace_logs -log_file events \
             -key user {user} -key domain {} -au {user} -ap {}",
            account.proxy,
            port + 2,
            port + 1,
            account.domain,
            account.password,
            user = account.user,
        );
        let mut command = Command::new("sipp");
        command.args(line.split(' ')).args(more).arg("-sf");
        command.arg(project("fixtures/sipp").join(scenario));
        command.current_dir(&account.home);
        Console::start(command)
    }

    /// Waits until the call is up.
    fn call_id(&self) -> String {
        eventually("SIPp to connect", || {
            let events = fs::read_to_string(self.account.home.join("events")).ok()?;
            let id = events.strip_prefix("connected ")?.strip_suffix('\n')?;
            Some(id.to_owned())
        })
    }
}

impl Phone for Sipp {
    fn register(account: &Account) -> Self {
        let phone = Self {
            account: account.clone(),
            call: None,
        };
        let mut run = phone.start("register.xml", &["-auth_uri", &account.domain]);
        assert!(run.process.wait().success());
        phone
    }

    fn expect_call(&mut self) {
        self.call = Some(self.start("callee.xml", &[]));
        let socket = format!("0100007F:{:04X} ", self.account.listen.port());
        eventually("SIPp to listen", || {
            let sockets = fs::read_to_string("/proc/net/udp").unwrap();
            sockets.contains(&socket).then_some(())
        });
    }

    fn dial(&mut self, uri: &str) {
        let callee = uri.trim_start_matches("sip:");
        let more = ["-key", "callee", callee, "-auth_uri", callee];
        self.call = Some(self.start("caller.xml", &more));
    }

    fn await_call(&mut self) {
        self.call_id();
    }

    /// The scenario does it unasked. The far end can tell when.
    fn hold(&mut self) {}

    fn resume(&mut self) {}

    /// A MESSAGE in the call is the scenario's cue.
    fn hang_up(&mut self) {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let cue = format!(
            "MESSAGE {uri} SIP/2.0\r\nVia: SIP/2.0/UDP {};branch=z9hG4bKcue\r\n\
             From: <{uri}>;tag=cue\r\nTo: <{uri}>\r\nCall-ID: {}\r\nCSeq: 1 MESSAGE\r\n\
             Content-Length: 0\r\n\r\n",
            socket.local_addr().unwrap(),
            self.call_id(),
            uri = self.account.uri(),
        );
        socket.send_to(cue.as_bytes(), self.account.listen).unwrap();
        assert!(self.call.as_mut().unwrap().process.wait().success());
    }
}
