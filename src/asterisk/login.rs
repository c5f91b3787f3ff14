//! Connects to Asterisk, logs in, and makes sure that this AMI user can do the job.

use std::{
    collections::VecDeque,
    io,
    time::{Duration, Instant},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    time::timeout,
};

use super::settings::Settings;
use crate::{
    ami::{Action, Answer, Message, Reader, Requests},
    home::read_secret,
    text::excerpt,
    transport::dial::{Dial, Direct, Duplex},
};

const GREETING: &str = "Asterisk Call Manager/";
const EVENTS: &str = "call,system,security";
/// For each step. Asterisk answers a wrong secret after a second.
const PATIENCE: Duration = Duration::from_secs(5);
const RELOAD: &str = "and run `manager reload`";

pub(super) struct Connection {
    pub stream: Box<dyn Duplex>,
    pub reader: Reader,
}

struct Login {
    stream: Box<dyn Duplex>,
    reader: Reader,
    unread: VecDeque<Message>,
    has_booted: bool,
    has_told_of_login: bool,
}

/// An error says what is wrong with "it", the PBX, and how to mend that.
pub(super) async fn log_in(settings: &Settings) -> Result<Connection, String> {
    // Read each time, so that a new secret needs no restart.
    let secret = read_secret(&settings.secret_file).map_err(|it| {
        format!("{it}; asterisk.secret_file names a file whose first line is the AMI secret")
    })?;
    let mut login = Login {
        stream: connect(settings).await?,
        reader: Reader::default(),
        unread: VecDeque::new(),
        has_booted: false,
        has_told_of_login: false,
    };
    login.await_greeting(settings.tls).await?;
    let user = excerpt(&settings.username);
    let action = Action::new("Login")
        .with("Username", &settings.username)
        .with("Secret", secret.trim())
        .with("Events", EVENTS);
    if let Some(why) = login.ask(action).await?.refusal() {
        return Err(format!(
            "it refuses the user {user} ({}); make the first line of {} the secret of [{user}] in manager.conf, and check that section's permit lines",
            excerpt(why),
            settings.secret_file.display()
        ));
    }
    // The first is refused even with write = system, and the second even without ConfBridge.
    let listing = login.ask(Action::new("ConfbridgeListRooms")).await?;
    let status = login.ask(Action::new("CoreStatus")).await?;
    if [listing, status]
        .iter()
        .any(|it| it.refusal() == Some("Permission denied"))
    {
        return Err(format!(
            "the user {user} lacks the permission to list calls; in manager.conf give [{user}] write = reporting, {RELOAD}"
        ));
    }
    login.await_events(&user).await?;
    let state = login.ask(Action::variable("CHANNEL(state)")).await?;
    if state.value().is_empty() {
        return Err(
            "it cannot say where a call went; add load = func_channel.so to modules.conf".into(),
        );
    }
    Ok(Connection {
        stream: login.stream,
        reader: login.reader,
    })
}

async fn connect(settings: &Settings) -> Result<Box<dyn Duplex>, String> {
    let host = settings.ami.host();
    let mut way = Direct::new(host.clone(), settings.ami.port());
    if settings.tls {
        way = way.with_tls(host, settings.ca_file.as_deref())?;
    }
    way.dial().await.map_err(|error| {
        let cause = error.get_ref().and_then(|it| it.downcast_ref());
        let mend = match cause {
            Some(rustls::Error::InvalidCertificate(_)) => {
                "set asterisk.ca_file to the authority that signed its tlscertfile, and name it in asterisk.ami as that certificate does"
            }
            Some(_) => {
                "this port may not speak TLS: give asterisk.ami the port of tlsbindaddr in manager.conf, or remove asterisk.tls"
            }
            None if settings.tls => {
                "check that Asterisk runs, with enabled = yes, tlsenable = yes and this tlsbindaddr in manager.conf"
            }
            None => {
                "check that Asterisk runs, with enabled = yes and this bindaddr and port in manager.conf"
            }
        };
        format!("{error}; {mend}")
    })
}

impl Login {
    /// The secret goes to nothing that does not greet as Asterisk does.
    async fn await_greeting(&mut self, has_tls: bool) -> Result<(), String> {
        let greeted = timeout(PATIENCE, async {
            while self.reader.greeting().is_none() && self.read().await.is_ok() {}
        });
        match (greeted.await, self.reader.greeting()) {
            (_, Some(line)) if line.starts_with(GREETING) => Ok(()),
            (_, None) if !has_tls => Err(
                "it sends no greeting; if this is the port of tlsbindaddr in manager.conf, set asterisk.tls = true".into(),
            ),
            _ => Err(
                "it does not greet as AMI does; give asterisk.ami the port in manager.conf, usually 5038, or 5039 with TLS".into(),
            ),
        }
    }

    /// Asterisk never says what a user may read, but a login brings one event of each of these two
    /// classes. Only a call can show that `call` is missing.
    async fn await_events(&mut self, user: &str) -> Result<(), String> {
        let both = timeout(PATIENCE, async {
            while !(self.has_booted && self.has_told_of_login) {
                self.next().await?;
            }
            Ok(())
        });
        both.await.unwrap_or_else(|_| {
            let (class, or) = match self.has_booted {
                true => ("security", ""),
                false => ("system", ", or is still starting"),
            };
            Err(format!(
                "it sends the user {user} no {class} events for want of permission{or}; in manager.conf give [{user}] read = {EVENTS} and no eventfilter, {RELOAD}"
            ))
        })
    }

    async fn ask(&mut self, action: Action) -> Result<Answer, String> {
        let mut requests = Requests::new(rand::random());
        requests.ask((), [action], Instant::now());
        let answer = timeout(PATIENCE, async {
            let bytes = zeroize::Zeroizing::new(requests.take_outgoing());
            self.stream.write_all(&bytes).await.map_err(lost)?;
            self.stream.flush().await.map_err(lost)?;
            loop {
                let batch = requests.on_answer(self.next().await?);
                if let Some(mut batch) = batch.map_err(|it| it.to_string())? {
                    return Ok(batch.answers.pop().unwrap_or_default());
                }
            }
        });
        (answer.await).unwrap_or_else(|_| Err(format!("it gave no answer in {PATIENCE:?}")))
    }

    async fn next(&mut self) -> Result<Message, String> {
        loop {
            if let Some(message) = self.unread.pop_front() {
                self.has_booted |= message.event() == Some("FullyBooted");
                self.has_told_of_login |= message.event() == Some("SuccessfulAuth");
                return Ok(message);
            }
            self.read().await?;
        }
    }

    async fn read(&mut self) -> Result<(), String> {
        let mut bytes = [0; 4096];
        let length = filled(self.stream.read(&mut bytes).await)?;
        self.unread.extend(self.reader.read(&bytes[..length]));
        Ok(())
    }
}

/// The length of a read, which is an error at the end of the stream.
pub(super) fn filled(read: io::Result<usize>) -> Result<usize, String> {
    match read.map_err(lost)? {
        0 => Err("it has closed the connection".into()),
        length => Ok(length),
    }
}

pub(super) fn lost(error: io::Error) -> String {
    format!("the connection is lost: {error}")
}
