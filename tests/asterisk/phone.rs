//! An unmodified baresip at the PBX, worked through its control port.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::TcpStream,
    process::Command,
    sync::atomic::{AtomicU16, Ordering::Relaxed},
};

use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{PATIENCE, Process, eventually};

pub struct Phone {
    pub process: Process,
    control: BufReader<TcpStream>,
    /// Events that no step has waited for yet.
    events: Vec<String>,
    _dir: TempDir,
}

impl Phone {
    pub fn registered(endpoint: &str) -> Self {
        Self::with_password(endpoint, "phone-secret")
    }

    pub fn with_password(endpoint: &str, password: &str) -> Self {
        static NEXT: AtomicU16 = AtomicU16::new(6100);
        let account = format!("<sip:{endpoint}@127.0.0.1>;auth_pass={password}");
        let mut phone = Self::start(&account, NEXT.fetch_add(10, Relaxed));
        phone.process.wait_for("200 OK");
        phone
    }

    /// Someone on the telephone network, who gives this name.
    pub fn outside(name: &str) -> Self {
        Self::start(&format!("\"{name}\" <sip:trunk@127.0.0.1>;regint=0"), 6040)
    }

    fn start(account: &str, port: u16) -> Self {
        let dir = TempDir::new().unwrap();
        let silence = dir.path().join("silence.wav");
        let format = hound::WavSpec {
            channels: 1,
            sample_rate: 8000,
            bits_per_sample: 16,
            sample_format: hound::SampleFormat::Int,
        };
        // A call ends with its sound.
        let mut sound = hound::WavWriter::create(&silence, format).unwrap();
        let mut samples = sound.get_i16_writer(8000 * 100);
        (0..8000 * 100).for_each(|_| samples.write_sample(0));
        samples.flush().unwrap();
        sound.finalize().unwrap();
        let control = format!("127.0.0.1:{}", port + 5);
        let config = format!(
            "poll_method epoll\nsip_listen 127.0.0.1:{port}\nnet_interface 127.0.0.1\n\
             dns_server 127.0.0.1:53\nctrl_tcp_listen {control}\naudio_source aufile,{}\n\
             audio_player aubridge,ear\naudio_alert aubridge,bell\n\
             module_path /usr/lib/baresip/modules\nmodule g711.so\nmodule aufile.so\n\
             module aubridge.so\nmodule_tmp account.so\nmodule_app menu.so\nmodule_app ctrl_tcp.so\n",
            silence.display()
        );
        fs::write(dir.path().join("config"), config).unwrap();
        fs::write(dir.path().join("accounts"), format!("{account}\n")).unwrap();
        let mut command = Command::new("baresip");
        command.args(["-4", "-t", "170", "-f"]).arg(dir.path());
        let process = Process::start(command);
        let stream = eventually("baresip to listen", || TcpStream::connect(&control).ok());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        Self {
            process,
            control: BufReader::new(stream),
            events: Vec::new(),
            _dir: dir,
        }
    }

    pub fn order(&mut self, command: &str, params: &str) {
        let text = json!({"command": command, "params": params}).to_string();
        let netstring = format!("{}:{text},", text.len());
        (self.control.get_mut().write_all(netstring.as_bytes())).unwrap();
        while self.read()["response"] != true {}
    }

    pub fn dial(&mut self, number: &str) {
        self.order("dial", number);
    }

    pub fn await_ring(&mut self) {
        self.await_event("CALL_INCOMING");
    }

    pub fn answer(&mut self) {
        self.await_ring();
        self.order("accept", "");
    }

    pub fn hang_up(&mut self) {
        self.order("hangup", "");
    }

    /// Sends the other end of the first call to `target`.
    pub fn transfer(&mut self, target: &str) {
        self.order("line", "1");
        self.order("transfer", target);
    }

    /// Forgets what has happened so far.
    pub fn reset(&mut self) {
        self.order("listcalls", "");
        self.events.clear();
    }

    pub fn await_event(&mut self, kind: &str) {
        loop {
            if let Some(at) = self.events.iter().position(|it| it == kind) {
                return drop(self.events.drain(..=at));
            }
            self.read();
        }
    }

    fn read(&mut self) -> Value {
        let mut length = Vec::new();
        let read = self.control.read_until(b':', &mut length);
        assert!(read.is_ok_and(|it| it > 1), "{}", self.process.log());
        let length = String::from_utf8(length).unwrap();
        let mut text = vec![0; length.trim_end_matches(':').parse::<usize>().unwrap() + 1];
        self.control.read_exact(&mut text).unwrap();
        let message: Value = serde_json::from_slice(&text[..text.len() - 1]).unwrap();
        (self.events).extend(message["type"].as_str().map(str::to_owned));
        message
    }
}
