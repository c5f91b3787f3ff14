//! baresip, playing its user's tone, and worked through its console on UDP.

use std::{
    fs,
    net::{SocketAddr, UdpSocket},
    path::Path,
    process::Command,
};

use tempfile::TempDir;

use super::{Account, Phone, tones};
use crate::support::{Process, eventually, lab::Lab};

pub struct Baresip {
    pub process: Process,
    console: SocketAddr,
    dir: TempDir,
}

impl Baresip {
    /// A user of the lab, registered at her company's proxy, and perhaps dialling.
    pub fn start(lab: &Lab, user: &str, dial: Option<&str>) -> Self {
        let mut phone = Self::register(&Account::of(lab, user));
        if let Some(uri) = dial {
            phone.dial(uri);
        }
        phone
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

    fn order(&self, line: &str) {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        let line = format!("/{line}\n");
        socket.send_to(line.as_bytes(), self.console).unwrap();
    }
}

impl Phone for Baresip {
    fn register(account: &Account) -> Self {
        let dir = TempDir::new().unwrap();
        let console = SocketAddr::new(account.listen.ip(), account.listen.port() + 5);
        let config = format!(
            "sip_listen {}\nnet_interface 127.0.0.1\ndns_server 127.0.0.1:53\ncons_listen {console}\n\
             audio_source aufile,{}\naudio_player aubridge,ear\naudio_alert aubridge,bell\n\
             snd_path {}\nmodule_path /usr/lib/baresip/modules\nmodule g711.so\nmodule aufile.so\n\
             module aubridge.so\nmodule sndfile.so\nmodule cons.so\nmodule_tmp account.so\n\
             module_app menu.so\n",
            account.listen,
            tones::write(dir.path(), account.pitch(), 8000),
            dir.path().display()
        );
        let line = format!(
            "<{}>;auth_pass={};outbound=\"sip:{}\";answermode=auto\n",
            account.uri(),
            account.password,
            account.proxy,
        );
        fs::write(dir.path().join("config"), config).unwrap();
        fs::write(dir.path().join("accounts"), line).unwrap();
        let mut command = Command::new("baresip");
        command.args(["-4", "-t", "170", "-f"]).arg(dir.path());
        let mut process = Process::start(command);
        process.wait_for("200 OK");
        Self {
            process,
            console,
            dir,
        }
    }

    fn dial(&mut self, uri: &str) {
        self.order(&format!("dial {uri}"));
    }

    fn await_call(&mut self) {
        self.process.wait_for("Call established");
    }

    fn hold(&mut self) {
        self.order("hold");
    }

    fn resume(&mut self) {
        self.order("resume");
    }

    fn hang_up(&mut self) {
        self.order("hangup");
    }
}
