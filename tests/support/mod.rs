//! What the integration tests share. Each test binary uses a part of it.
#![allow(dead_code)]

pub mod access;
pub mod lab;
pub mod manual;
pub mod page;
pub mod pbx;
pub mod phones;
mod ports;
pub mod webdriver;

use std::{
    fs::{self, File},
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;

#[allow(unused_imports)]
pub use self::ports::{free_address, free_port};

pub const SCACA: &str = env!("CARGO_BIN_EXE_scaca");

/// A bound on waiting that only a hang reaches, however busy the machine is.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// A path in the repository.
pub fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A path in the outside test material: `$SCACA_SHARED`, or `shared` beside the repository.
pub fn shared(path: &str) -> PathBuf {
    let root = std::env::var_os("SCACA_SHARED").map_or_else(|| project("../shared"), PathBuf::from);
    let path = root.join(path);
    assert!(path.exists(), "{} is missing", path.display());
    path
}

/// Unpacks a `.tar.gz` from the outside test material.
pub fn unpack(archive: &str) -> TempDir {
    let dir = TempDir::new().unwrap();
    let mut tar = Command::new("tar");
    tar.arg("xzf")
        .arg(shared(archive))
        .arg("-C")
        .arg(dir.path());
    assert!(tar.status().unwrap().success());
    dir
}

/// `scaca` in this home, to be started with [`Process::start`].
pub fn command(home: &Path, args: &[&str]) -> Command {
    let mut command = Command::new(SCACA);
    command
        .env("SCACA_HOME", home)
        .env("NO_COLOR", "1")
        .args(args);
    command
}

/// `scaca` in this home, to be run to its end.
pub fn scaca(home: &Path, args: &[&str]) -> assert_cmd::Command {
    let mut command = assert_cmd::Command::from_std(command(home, args));
    command.timeout(PATIENCE);
    command
}

/// Runs `scaca`, which must succeed, and gives its standard output.
pub fn output(home: &Path, args: &[&str]) -> String {
    let run = scaca(home, args).assert().success();
    String::from_utf8(run.get_output().stdout.clone()).unwrap()
}

/// An HTTP client that trusts no authority and follows no redirect.
pub fn http_client() -> reqwest::ClientBuilder {
    scaca::transport::tls::http_client(None).unwrap()
}

/// Polls until `probe` gives a value.
pub fn eventually<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    poll(probe).unwrap_or_else(|| panic!("gave up waiting for {what}"))
}

fn poll<T>(mut probe: impl FnMut() -> Option<T>) -> Option<T> {
    let deadline = Instant::now() + PATIENCE;
    while Instant::now() < deadline {
        if let Some(value) = probe() {
            return Some(value);
        }
        std::thread::sleep(Duration::from_millis(25));
    }
    None
}

/// The phones open wildcard sockets whatever their settings say. So the test runs itself again, in
/// a network namespace that has only loopback, and with mounts of its own.
pub fn isolated(test: impl FnOnce()) {
    const INSIDE: &str = "SCACA_TEST_ISOLATED";
    if std::env::var_os(INSIDE).is_some() {
        return test();
    }
    let mut again = assert_cmd::Command::new("unshare");
    again.args(["-nm", "sh", "-c", r#"ip link set lo up && exec "$0" "$@""#]);
    again.arg(std::env::current_exe().unwrap()).env(INSIDE, "1");
    again.args([
        "--ignored",
        "--exact",
        std::thread::current().name().unwrap(),
    ]);
    again
        .assert()
        .success()
        .stdout(predicates::str::contains(" 1 passed"));
}

pub fn signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid.try_into().unwrap()).unwrap(), signal).unwrap();
}

/// A process in the background, with both its streams in one log. Dropping it kills it.
pub struct Process {
    pub child: Child,
    log: tempfile::NamedTempFile,
}

impl Process {
    pub fn start(mut command: Command) -> Self {
        let log = tempfile::NamedTempFile::new().unwrap();
        let stream = || File::options().append(true).open(log.path()).unwrap();
        command
            .stdin(Stdio::piped())
            .stdout(stream())
            .stderr(stream());
        let child = command
            .spawn()
            .unwrap_or_else(|error| panic!("{command:?}: {error}"));
        Self { child, log }
    }

    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap()).into_owned()
    }

    /// Waits for a line that holds `text`, and gives it. The text may not begin inside a word, or
    /// "suspended" would pass for "ended".
    pub fn wait_for(&mut self, text: &str) -> String {
        let holds = |line: &str| {
            let mut starts = line.match_indices(text).map(|it| it.0);
            starts.any(|at| !line[..at].ends_with(char::is_alphabetic))
        };
        let line = poll(|| {
            let ended = self.child.try_wait().unwrap().is_some();
            let log = self.log();
            let line = log
                .split_inclusive('\n')
                .find(|it| holds(it) && it.ends_with('\n'));
            line.map(|it| Some(it.trim_end().to_owned()))
                .or(ended.then_some(None))
        });
        line.flatten()
            .unwrap_or_else(|| panic!("no line with {text:?} in:\n{}", self.log()))
    }

    pub fn signal(&self, which: Signal) {
        signal(self.child.id(), which);
    }

    pub fn wait(&mut self) -> ExitStatus {
        poll(|| self.child.try_wait().unwrap())
            .unwrap_or_else(|| panic!("it did not end:\n{}", self.log()))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
