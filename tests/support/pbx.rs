//! A real Asterisk, in the folder that `tests/asterisk/install.sh` made and `$SCACA_ASTERISK` names.

use std::{
    fs,
    io::{Read, Write},
    net::TcpStream,
    path::{Path, PathBuf},
    process::Command,
    time::Instant,
};

use scaca::ami::{Action, Answer, Message, Reader, Requests};
use tempfile::TempDir;

use super::{PATIENCE, Process, eventually, project};

/// An AMI user for the tests themselves, whatever is done to scaca's.
const ONLOOKER: &str = "\n[onlooker]\nsecret = onlooker\nwrite = reporting\n";

pub struct Pbx {
    process: Option<Process>,
    root: PathBuf,
    dir: TempDir,
}

impl Pbx {
    /// With the project's own settings. It has not started yet.
    pub fn new() -> Self {
        Self::from(&project("tests/asterisk/pbx"))
    }

    pub fn from(settings: &Path) -> Self {
        let root = std::env::var_os("SCACA_ASTERISK").map(PathBuf::from);
        let root = root.expect("set SCACA_ASTERISK to a folder made by tests/asterisk/install.sh");
        let pbx = Self {
            process: None,
            dir: TempDir::new_in(root.join("tmp")).unwrap(),
            root,
        };
        for folder in ["etc", "run"] {
            fs::create_dir(pbx.dir.path().join(folder)).unwrap();
        }
        for file in fs::read_dir(settings).unwrap().map(Result::unwrap) {
            let text = fs::read_to_string(file.path()).unwrap();
            let text = text.replace("@DIR@", &pbx.inside());
            fs::write(pbx.etc().join(file.file_name()), text).unwrap();
        }
        pbx.append("manager.conf", ONLOOKER);
        pbx
    }

    pub fn etc(&self) -> PathBuf {
        self.dir.path().join("etc")
    }

    /// Its folder, as it sees it.
    pub fn inside(&self) -> String {
        let path = self.dir.path().strip_prefix(&self.root).unwrap();
        format!("/{}", path.display())
    }

    pub fn edit(&self, file: &str, from: &str, to: &str) {
        let text = fs::read_to_string(self.etc().join(file)).unwrap();
        assert!(text.contains(from), "{from:?} is not in {file}");
        fs::write(self.etc().join(file), text.replacen(from, to, 1)).unwrap();
    }

    pub fn append(&self, file: &str, more: &str) {
        let text = fs::read_to_string(self.etc().join(file)).unwrap();
        fs::write(self.etc().join(file), text + more).unwrap();
    }

    /// Kills it first if it runs.
    pub fn start(&mut self) {
        self.process = None;
        let mut command = Command::new("chroot");
        command.arg(&self.root).args(["asterisk", "-f", "-n", "-C"]);
        command.arg(self.inside() + "/etc/asterisk.conf");
        (self.process.insert(Process::start(command))).wait_for("Asterisk Ready");
    }

    /// Runs a command of its console.
    pub fn run(&self, line: &str) -> String {
        let mut command = assert_cmd::Command::new("chroot");
        command
            .arg(&self.root)
            .args(["asterisk", "-rx", line, "-C"]);
        command.arg(self.inside() + "/etc/asterisk.conf");
        let run = command.timeout(PATIENCE).assert().success();
        String::from_utf8_lossy(&run.get_output().stdout).into_owned()
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().unwrap()
    }

    pub fn ask(&self, action: Action) -> Answer {
        let mut stream = TcpStream::connect("127.0.0.1:5038").unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let login = Action::new("Login").with("Username", "onlooker");
        let (mut requests, mut reader) = (Requests::new(1), Reader::default());
        requests.ask(
            (),
            [login.with("Secret", "onlooker"), action],
            Instant::now(),
        );
        stream.write_all(&requests.take_outgoing()).unwrap();
        loop {
            let mut bytes = [0; 4096];
            let length = stream.read(&mut bytes).unwrap();
            assert!(length > 0, "Asterisk has closed the connection");
            for message in reader.read(&bytes[..length]) {
                if let Some(mut batch) = requests.on_answer(message).unwrap() {
                    return batch.answers.pop().unwrap();
                }
            }
        }
    }

    /// Waits until there are exactly this many channels, and that many of them are in bridges.
    pub fn await_channels(&self, all: usize, bridged: usize) -> Vec<Message> {
        eventually(&format!("{all} channels, {bridged} in bridges"), || {
            let mut items = self.ask(Action::new("CoreShowChannels")).items;
            items.retain(|it| !it.get("Channel").unwrap().starts_with("CBAnn"));
            let inside = items.iter().filter(|it| it.only("BridgeId") > Some(""));
            ((items.len(), inside.count()) == (all, bridged)).then_some(items)
        })
    }

    /// The newest call of an endpoint, as a Replaces parameter names it to Asterisk.
    pub fn replaces(&self, endpoint: &str) -> String {
        let items = self.ask(Action::new("CoreShowChannels")).items;
        let names = items.iter().filter_map(|it| it.get("Channel"));
        let hers = names.filter(|it| it.starts_with(&format!("PJSIP/{endpoint}-")));
        let channel = hers.max().unwrap();
        let [id, to, from] = ["call-id", "local_tag", "remote_tag"].map(|it| {
            let question = Action::variable(&format!("CHANNEL(pjsip,{it})"));
            self.ask(question.with("Channel", channel))
                .value()
                .to_owned()
        });
        let [to, from] = [to, from].map(|it| it.trim_start_matches(";tag=").to_owned());
        format!("Replaces={id}%3Bto-tag%3D{to}%3Bfrom-tag%3D{from}")
    }
}

impl Drop for Pbx {
    fn drop(&mut self) {
        if let Some(process) = self.process.take().filter(|_| std::thread::panicking()) {
            let log = process.log();
            eprintln!(
                "--- Asterisk\n{}",
                log.split("Asterisk Ready").last().unwrap()
            );
        }
    }
}
