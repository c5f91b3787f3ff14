//! linphone's `linphonec`, playing its user's tone.

use std::{fs, process::Command};

use tempfile::TempDir;

use super::{Account, Console, Phone, tones};
use crate::support::eventually;

pub struct Linphone {
    pub console: Console,
    dir: TempDir,
}

impl Linphone {
    pub fn wait_to_hear(&self, pitch: u32) {
        eventually("linphone to hear the tone", || {
            tones::holds(self.dir.path().join("heard.wav"), pitch).then_some(())
        });
    }
}

impl Phone for Linphone {
    fn register(account: &Account) -> Self {
        let dir = TempDir::new().unwrap();
        let home = dir.path();
        fs::create_dir_all(home.join(".local/share/linphone")).unwrap();
        let Account {
            user,
            domain,
            password,
            proxy,
            ..
        } = account;
        let port = account.listen.port();
        let config = format!(
            "[sip]\nsip_port={port}\nsip_tcp_port=0\nsip_tls_port=0\nbind_address=127.0.0.1\n\
             use_ipv6=0\ndefault_proxy=0\n[rtp]\nbind_address=127.0.0.1\naudio_rtp_port={}\n\
             [net]\ndns_srv_enabled=0\n\
             [proxy_0]\nreg_proxy=<sip:{proxy}>\nreg_route=<sip:{proxy};lr>\n\
             reg_identity=sip:{user}@{domain}\nreg_sendregister=1\n\
             [auth_info_0]\nusername={user}\npasswd={password}\nrealm={domain}\ndomain={domain}\n",
            port + 2
        );
        fs::write(home.join("rc"), config).unwrap();
        let mut command = Command::new("linphonec");
        command.env("HOME", home).args(["-a", "-c"]);
        command.arg(home.join("rc"));
        let mut console = Console::start(command);
        let tone = tones::write(home, account.pitch(), 8000);
        console.order("soundcard use files");
        console.order(&format!("play {tone}"));
        console.order(&format!("record {}/heard.wav", home.display()));
        eventually("linphone to register", || {
            console.order("status register");
            let log = console.process.log();
            log.contains("registered, identity").then_some(())
        });
        Self { console, dir }
    }

    fn dial(&mut self, uri: &str) {
        self.console.order(&format!("call {uri}"));
    }

    fn await_call(&mut self) {
        self.console.expect("Media streams established");
    }

    fn hold(&mut self) {
        self.console.order("pause");
        self.console.expect("is now paused");
    }

    fn resume(&mut self) {
        self.console.order("resume");
        self.console.expect("Media streams established");
    }

    fn hang_up(&mut self) {
        self.console.order("terminate");
    }
}
