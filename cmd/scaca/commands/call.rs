//! `scaca call`.

use std::{
    ffi::OsString,
    io::{self, Write},
    net::SocketAddr,
    path::{self, PathBuf},
};

use scaca::{
    home::{Home, User, read_secret},
    model::{Address, Announcement, Endpoint, Name},
    phone::{self, Callee, Options, Outcome, Plan},
    sdp::Style,
    sip::{Target, Transport},
    text::Duration,
};

use crate::{
    outcome::{Error, Exit, Result},
    shell::{self, Shell},
};

/// Place or answer a call, and hold the rights that it gives
///
/// The phone is set up by [user] in scaca.toml, which the flags override. It hangs up on Ctrl-C, at
/// --duration or when its command ends, and exits once the BYE is answered. Status lines go to
/// standard error. Where there is no sound, a line that begins with "mute" says why.
#[derive(clap::Args)]
#[command(after_long_help = AFTER_HELP)]
pub struct Args {
    /// Whom to call. A number alone is dialled in your own domain. More than one makes a conference
    #[arg(value_name = "URI", required_unless_present = "answer")]
    callees: Vec<String>,
    /// Wait for one call, and answer it
    #[arg(long, conflicts_with_all = ["callees", "conference", "no_register"])]
    answer: bool,
    /// Let a call ring this long before answering
    #[arg(long, value_name = "TIME", conflicts_with = "callees")]
    answer_after: Option<Duration>,
    /// Host a conference even with one URI, so that others can be added
    #[arg(long)]
    conference: bool,
    /// Hang up this long after connecting, as in 90s or 1h
    #[arg(long, value_name = "TIME")]
    duration: Option<Duration>,
    /// Give up if no one answers, or no one calls [default: 60s when dialling, else never]
    #[arg(long, value_name = "TIME")]
    timeout: Option<Duration>,
    /// Send this WAV, AIFF or AU file's sound, and then silence
    #[arg(long, value_name = "FILE")]
    play: Option<PathBuf>,
    /// Write what is heard to this WAV file
    #[arg(long, value_name = "FILE")]
    record: Option<PathBuf>,
    /// Refuse the far side's requests to transfer the call, and follow no redirect
    #[arg(long)]
    no_transfer: bool,
    /// Run once the rights are in place. The call ends with it, and its exit status is scaca's
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
    #[command(flatten)]
    account: Account,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Account")]
struct Account {
    /// Your SIP address, as in sip:alice@a.example
    #[arg(long, value_name = "URI")]
    address: Option<Address>,
    /// A file that holds your SIP password
    #[arg(long, value_name = "FILE")]
    password_file: Option<PathBuf>,
    /// Your outbound proxy and registrar [default: your domain's, by DNS]
    #[arg(long, value_name = "HOST:PORT")]
    proxy: Option<Target>,
    /// How to reach the proxy [default: udp]
    #[arg(long, value_parser = ["udp", "tcp", "tls"], ignore_case = true)]
    transport: Option<String>,
    /// PEM certificates to trust for TLS, beside the system's
    #[arg(long, value_name = "FILE")]
    ca_file: Option<PathBuf>,
    /// This phone's own socket [default: a free port on the address that reaches the proxy]
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// Dial without registering
    #[arg(long)]
    no_register: bool,
    /// The manager to announce
    #[arg(long, value_name = "HOST:PORT")]
    manager: Option<Endpoint>,
    /// The service directory to announce
    #[arg(long, value_name = "HOST:PORT")]
    directory: Option<Endpoint>,
    /// The key to announce and sign with [default: the user's]
    #[arg(long = "as", value_name = "NAME")]
    key: Option<Name>,
    /// How an offer carries the announcement: attribute or media
    #[arg(long, default_value_t)]
    style: Style,
    /// Announce nothing, and leave it to the proxy as a stock phone does
    #[arg(long, conflicts_with_all = ["manager", "directory", "key", "style"])]
    no_announce: bool,
}

const AFTER_HELP: &str = "\
The command is given SCACA_HOME, SCACA_CALL_ID and SCACA_PEER. Without a command, these orders are
read from standard input: add URI, drop URI, transfer URI, say TEXT, hold, resume, hangup.

Exit status: the command's, or else 0 after a call, 1 if it was refused or unanswered, 2 on an error.

Examples:
  scaca call --answer
  scaca call 1001
  scaca call sip:bob@b.example -- scaca request --list
  scaca call sip:bob@b.example --play hello.wav --record reply.wav --duration 30s
  scaca call sip:bob@b.example sip:carol@c.example";

impl Args {
    pub fn run(self, shell: &Shell) -> Result {
        let home = Home::open(shell.home_dir()?)?;
        let mut options = self.account.options(&home)?;
        options.timeout = self.timeout.map(Into::into);
        options.duration = self.duration.map(Into::into);
        options.answer_after = self.answer_after.unwrap_or_default().into();
        options.follow_transfers = !self.no_transfer;
        (options.play, options.record) = (self.play, self.record);
        options.command = self.command;
        options.home = Some(path::absolute(home.dir())?);
        let domain = options.address.domain().unwrap_or_default();
        let callees = self.callees.iter().map(|it| Ok(Callee::typed(it, domain)?));
        let callees = callees.collect::<Result<Vec<_>>>()?;
        let plan = match &callees[..] {
            [] => Plan::Answer,
            [callee] if !self.conference => Plan::Dial(callee.clone()),
            _ => Plan::Host(callees),
        };
        let report = |status: &phone::Status| {
            let json = serde_json::to_string(status).ok().filter(|_| shell.json);
            // One write, so that the command's output cannot land inside the line.
            let line = json.unwrap_or_else(|| status.to_string()) + "\n";
            let _ = io::stderr().write_all(line.as_bytes());
        };
        Ok(
            match shell::block_on(async { Ok(phone::run(plan, options, report).await?) })? {
                Outcome::Done => Exit::Yes,
                Outcome::NoCall => Exit::No,
                Outcome::Command(status) => Exit::Status(status),
            },
        )
    }
}

impl Account {
    fn options(self, home: &Home) -> Result<Options> {
        let config = home.config()?;
        let user = config.user()?;
        let user = user.as_ref();
        let address = self.address.or_else(|| user?.address.clone());
        let Some((domain, address)) = address.and_then(|it| Some((it.domain()?.to_owned(), it)))
        else {
            let error = Error::new("you have no SIP address").at(config.path().display());
            return Err(
                error.hint("set name, address and proxy in [user], or pass --address and --proxy")
            );
        };
        let mut proxy = match self.proxy {
            Some(proxy) => proxy,
            None => {
                let text = user.and_then(|it| it.proxy.as_ref()).unwrap_or(&domain);
                text.parse()
                    .map_err(|why| config.error("user", format!("proxy: {why}")))?
            }
        };
        let named = |name: String| {
            Transport::DIALLED
                .into_iter()
                .find(|it| it.via_name().eq_ignore_ascii_case(&name))
        };
        proxy.transport = self.transport.and_then(named).or(proxy.transport);
        let mut options = Options::new(address, proxy);
        options.password = match self.password_file {
            Some(path) => Some(read_secret(&path)?.to_string()),
            None => user.map(User::password).transpose()?.flatten(),
        };
        options.ca_file = self.ca_file.or_else(|| user?.ca_file.clone());
        (options.listen, options.register, options.style) =
            (self.listen, !self.no_register, self.style);
        let manager = self.manager.or_else(|| user?.manager.clone());
        if let Some(manager) = manager.filter(|_| !self.no_announce) {
            let mut announcement = Announcement::new(manager);
            announcement.directory = self.directory.or_else(|| user?.directory.clone());
            let key = self
                .key
                .map_or_else(|| home.user_key(), |name| home.key(&name))?;
            options.announcement = Some((announcement, key));
        }
        Ok(options)
    }
}
