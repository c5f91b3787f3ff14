//! A SIP phone that announces its user's manager and key: it dials, answers or hosts a conference.

mod agent;
mod console;
mod order;
mod runner;
mod silence;
mod sound;
mod status;

use std::{
    ffi::OsString,
    io,
    net::SocketAddr,
    path::{Path, PathBuf},
    time::Duration,
};

pub use console::await_foreground;
pub use order::Callee;
pub use runner::run;
pub use status::{Kind, Status};

use crate::{
    model::{Address, Announcement, PrivateKey},
    sdp::Style,
    sip::Target,
    transport,
};

#[derive(Debug, Clone)]
#[non_exhaustive]
pub enum Plan {
    /// Take one call.
    Answer,
    Dial(Callee),
    /// Call each, and join them in a conference.
    Host(Vec<Callee>),
}

#[non_exhaustive]
pub struct Options {
    pub address: Address,
    pub password: Option<String>,
    pub proxy: Target,
    /// Authorities to trust beside the system's, for a proxy that speaks TLS.
    pub ca_file: Option<PathBuf>,
    /// By default, a free port on the address that reaches the proxy.
    pub listen: Option<SocketAddr>,
    pub register: bool,
    /// What to announce, and the key that seals it for each call.
    pub announcement: Option<(Announcement, PrivateKey)>,
    pub style: Style,
    /// How long to let a call ring, or to wait for one.
    pub timeout: Option<Duration>,
    pub answer_after: Duration,
    /// How long after connecting to hang up.
    pub duration: Option<Duration>,
    pub follow_transfers: bool,
    pub play: Option<PathBuf>,
    pub record: Option<PathBuf>,
    /// A program and its arguments. Without one, orders are read from standard input.
    pub command: Vec<OsString>,
    /// The command's `SCACA_HOME`.
    pub home: Option<PathBuf>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// A call was made, and is over.
    Done,
    /// It was refused, unanswered, or over before the command could start.
    NoCall,
    /// The command's exit status, or 128 and the signal that ended it.
    Command(u8),
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(
        "\"{0}\" is not someone to call; write it as in sip:bob@b.example, or give a number such as 1001"
    )]
    Callee(String),
    #[error(
        "\"{0}\" is not an order; type add URI, drop URI, transfer URI, say TEXT, hold, resume or hangup"
    )]
    Order(String),
    #[error("{0}")]
    Cannot(&'static str),
    #[error("the proxy at {0} does not answer; start it, or mend proxy in [user] of scaca.toml")]
    Unreachable(String),
    #[error(
        "cannot connect to the proxy at {proxy}: {cause}; check that it runs, and proxy and ca_file in [user] of scaca.toml"
    )]
    Connect { proxy: String, cause: String },
    #[error("the proxy refused the password of {0}; mend password in [user] of scaca.toml")]
    WrongPassword(Address),
    #[error(
        "the proxy asks for the password of {0}; set password or password_file in [user] of scaca.toml"
    )]
    NoPassword(Address),
    #[error(
        "the proxy would not register {address}: {answer}; check the address, the password and the proxy in [user] of scaca.toml"
    )]
    Registration { address: Address, answer: String },
    #[error("cannot open a port for sound on {}: {cause}", address.ip())]
    Bind {
        address: SocketAddr,
        cause: io::Error,
    },
    #[error("{}: cannot play it: {cause}", path.display())]
    Play { path: PathBuf, cause: String },
    #[error(
        "{}: cannot play it: {cause}; give a WAV file, which this makes: sox {} -e signed -b 16 converted.wav",
        path.display(),
        quoted(path)
    )]
    Format { path: PathBuf, cause: String },
    #[error("{}: cannot record to it: {cause}", path.display())]
    Record { path: PathBuf, cause: String },
    #[error("cannot run {program:?}: {cause}; check the command after --")]
    Command { program: OsString, cause: io::Error },
    #[error("cannot listen for signals: {0}")]
    Signals(io::Error),
    #[error(transparent)]
    Transport(#[from] transport::sip::Error),
}

impl Options {
    pub fn new(address: Address, proxy: Target) -> Self {
        Self {
            address,
            password: None,
            proxy,
            ca_file: None,
            listen: None,
            register: true,
            announcement: None,
            style: Style::default(),
            timeout: None,
            answer_after: Duration::ZERO,
            duration: None,
            follow_transfers: true,
            play: None,
            record: None,
            command: Vec::new(),
            home: None,
        }
    }
}

/// A path as one word of a shell command.
fn quoted(path: &Path) -> String {
    format!("'{}'", path.to_string_lossy().replace('\'', r"'\''"))
}

/// One dialog of this phone's, or an attempt at one. They count from 1.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct LegId(u64);

impl LegId {
    const NONE: Self = Self(0);
}
