//! Joins the agent to sockets, the clock, the sound and the user's command.

use std::{
    collections::VecDeque,
    future::pending,
    io,
    net::{IpAddr, SocketAddr},
    os::unix::process::ExitStatusExt,
    process::ExitStatus,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    io::Interest,
    net::UdpSocket,
    process::{Child, Command},
};

use super::{
    Error, Kind, Options, Outcome, Plan, Status,
    agent::{Agent, Event, Profile},
    console::{self, Input},
    order::Order,
    sound::Sound,
};
use crate::{
    sip::{Hop, Transport},
    transport::sip::{self as transport, Network, Resolver, source_for},
};

/// How long the proxy may be silent before its port is tried.
const SUSPICION: Duration = Duration::from_millis(700);
const KEEP_ALIVE: Duration = Duration::from_secs(30);
/// How many typed lines are kept until there is a call.
const MAX_EARLY_ORDERS: usize = 1024;
/// timeout(1) and wrapper scripts send a signal twice, so one that comes this soon is the same.
const ECHO: Duration = Duration::from_secs(1);
const IDLE: Duration = Duration::from_secs(3600);

/// Runs the phone until its call is over and its command has ended. The first signal hangs up, and
/// the second gives up waiting. No call is left up, whatever the result.
pub async fn run(
    plan: Plan,
    options: Options,
    report: impl FnMut(&Status),
) -> Result<Outcome, Error> {
    let proxy = locate(&options).await?;
    let source = source_for(proxy.address.ip());
    let source = source.ok_or_else(|| Error::Unreachable(proxy.to_string()))?;
    let listen = options.listen.unwrap_or(SocketAddr::new(source, 0));
    let mut settings = transport::Options::new(vec![listen]);
    settings.ca_file.clone_from(&options.ca_file);
    settings.keep_alive = Some(KEEP_ALIVE);
    let network = Network::bind(settings)?;
    let mut local = network.bound().first().map_or(listen, |it| it.1);
    if local.ip().is_unspecified() {
        local.set_ip(source);
    }
    let sound = Sound::open(
        local.ip(),
        options.play.as_deref(),
        options.record.as_deref(),
    )?;
    let profile = Profile {
        address: options.address.clone(),
        password: options.password.clone(),
        proxy: proxy.clone(),
        local,
        rtp: sound.address(),
        announcement: options.announcement.clone(),
        style: options.style,
        timeout: options.timeout,
        answer_after: options.answer_after,
        follows_transfers: options.follow_transfers,
    };
    let phone = Phone {
        agent: Agent::new(
            profile,
            plan,
            options.register,
            Instant::now(),
            Timestamp::now(),
        ),
        knocker: knocker(local.ip(), &proxy).await,
        options,
        report,
        proxy,
        network,
        sound,
        child: None,
        outcome: Outcome::NoCall,
        failure: None,
        hang_up_at: None,
        knock_at: None,
        has_heard: false,
        signals: 0,
        orders: VecDeque::new(),
    };
    phone.run().await
}

struct Phone<R> {
    options: Options,
    report: R,
    agent: Agent,
    proxy: Hop,
    network: Network,
    sound: Sound,
    knocker: Option<UdpSocket>,
    child: Option<Child>,
    outcome: Outcome,
    failure: Option<Error>,
    hang_up_at: Option<Instant>,
    knock_at: Option<Instant>,
    has_heard: bool,
    signals: u8,
    orders: VecDeque<Order>,
}

enum Wake {
    Network(transport::Event),
    Input(Input),
    Exited(io::Result<ExitStatus>),
    PortClosed,
    Time,
}

impl<R: FnMut(&Status)> Phone<R> {
    async fn run(mut self) -> Result<Outcome, Error> {
        let mut inputs = console::listen(self.options.command.is_empty())?;
        let mut signalled: Option<Instant> = None;
        loop {
            self.flush();
            if self.agent.is_done() && self.child.is_none() || self.signals > 1 {
                break;
            }
            let timers = [
                self.agent.deadline(),
                self.sound.deadline(),
                self.hang_up_at,
                self.knock_at,
            ];
            let next = timers
                .into_iter()
                .flatten()
                .min()
                .unwrap_or(Instant::now() + IDLE);
            let wake = tokio::select! {
                event = self.network.recv() => Wake::Network(event),
                Some(input) = inputs.recv() => Wake::Input(input),
                status = exit_of(self.child.as_mut()) => Wake::Exited(status),
                () = refusal(self.knocker.as_ref()) => Wake::PortClosed,
                () = tokio::time::sleep_until(next.into()) => Wake::Time,
            };
            self.advance();
            match wake {
                Wake::Network(event) => self.on_network(event),
                Wake::Input(Input::Line(line)) => self.on_line(&line),
                Wake::Input(Input::Unreadable(error)) => {
                    self.warn(format!("standard input: {error}"))
                }
                Wake::Input(Input::Signal) if signalled.is_some_and(|at| at.elapsed() < ECHO) => {}
                Wake::Input(Input::Signal) => {
                    signalled = Some(Instant::now());
                    self.signals += 1;
                    self.agent.hang_up_all();
                    self.signal_command();
                }
                Wake::Exited(status) => self.on_exit(status),
                Wake::PortClosed => self.agent.proxy_is_down(),
                Wake::Time => {}
            }
        }
        if let Some(mut child) = self.child.take() {
            let status = child.wait().await;
            self.on_exit(status);
        }
        self.network.close().await;
        self.failure.map_or(Ok(self.outcome), Err)
    }

    fn advance(&mut self) {
        let now = Instant::now();
        self.agent.advance(now, Timestamp::now());
        if let Err(error) = self.sound.tick(now) {
            self.fail(error);
        }
        if self.hang_up_at.take_if(|at| *at <= now).is_some() {
            self.agent.hang_up_all();
        }
        if self.knock_at.take_if(|at| *at <= now).is_some()
            && self.agent.is_impatient()
            && let Some(knocker) = &self.knocker
        {
            // Servers ignore RFC 5626's keep-alive. Only whether the port refuses it matters.
            let _ = knocker.try_send(b"\r\n\r\n");
        }
    }

    fn on_network(&mut self, event: transport::Event) {
        match event {
            transport::Event::Received { bytes, from } => {
                (self.has_heard, self.knock_at) = (true, None);
                self.agent.receive(bytes, &from);
            }
            transport::Event::Undelivered { packet, cause } => {
                if !self.has_heard && !packet.oversize {
                    let proxy = self.proxy.to_string();
                    self.failure.get_or_insert(Error::Connect { proxy, cause });
                }
                self.agent.undelivered(&packet);
            }
        }
    }

    /// Carries out what the agent has decided. A packet leaves before the line that tells of it.
    fn flush(&mut self) {
        loop {
            while let Some(packet) = self.agent.poll_packet() {
                self.knock_at
                    .get_or_insert_with(|| Instant::now() + SUSPICION);
                self.network.send(packet);
            }
            while let Some(status) = self.sound.poll_status() {
                (self.report)(&status);
            }
            match self.agent.poll_event() {
                Some(Event::Status(status)) => self.on_status(&status),
                Some(Event::Stream(leg, peer, stream)) => self.sound.set(leg, peer, stream),
                Some(Event::Silent(leg)) => self
                    .sound
                    .remove(leg)
                    .unwrap_or_else(|error| self.fail(error)),
                Some(Event::Failed(error)) => self.fail(error),
                Some(Event::Brief) if self.options.command.is_empty() => {
                    self.outcome = Outcome::Done
                }
                Some(Event::Brief) => {}
                None if self.start_command() || self.obey_next() => {}
                None => return,
            }
        }
    }

    fn on_status(&mut self, status: &Status) {
        (self.report)(status);
        if status.event == Kind::Connected {
            let now = Instant::now();
            self.sound.start(now);
            self.hang_up_at = self.hang_up_at.or(self.options.duration.map(|it| now + it));
            if self.options.command.is_empty() {
                self.outcome = Outcome::Done;
            }
        }
    }

    fn on_line(&mut self, line: &str) {
        match Order::typed(line, self.options.address.domain().unwrap_or_default()) {
            Ok(order) if self.orders.len() < MAX_EARLY_ORDERS => self.orders.push_back(order),
            Ok(_) => self.warn("too many orders wait for a call; this one is dropped"),
            Err(error) => self.warn(error),
        }
    }

    /// Gives whether there was an order whose time had come.
    fn obey_next(&mut self) -> bool {
        let Some(order) = self.orders.pop_front_if(|it| self.agent.is_ready_for(it)) else {
            return false;
        };
        if let Err(error) = self.agent.obey(order) {
            self.warn(error);
        }
        true
    }

    /// Gives whether the agent may have more to do.
    fn start_command(&mut self) -> bool {
        let due = self.child.is_none() && self.outcome == Outcome::NoCall && self.failure.is_none();
        let Some((program, arguments)) = self.options.command.split_first().filter(|_| due) else {
            return false;
        };
        let Some((call_id, peers)) = self.agent.established() else {
            return false;
        };
        let mut command = Command::new(program);
        command
            .args(arguments)
            .env("SCACA_CALL_ID", call_id)
            .env("SCACA_PEER", peers.join(" "));
        command.envs(self.options.home.iter().map(|home| ("SCACA_HOME", home)));
        match command.spawn() {
            Ok(child) => self.child = Some(child),
            Err(cause) => {
                let program = program.clone();
                self.fail(Error::Command { program, cause });
            }
        }
        true
    }

    fn signal_command(&self) {
        let signal = if self.signals > 1 {
            Signal::KILL
        } else {
            Signal::TERM
        };
        let pid = self
            .child
            .as_ref()
            .and_then(|it| Pid::from_raw(it.id()?.cast_signed()));
        // It may have ended this very moment.
        let _ = pid.map(|pid| kill_process(pid, signal));
    }

    fn on_exit(&mut self, status: io::Result<ExitStatus>) {
        let code = status
            .ok()
            .and_then(|it| it.code().or(it.signal().map(|signal| 128 + signal)));
        self.outcome = Outcome::Command(code.and_then(|it| it.try_into().ok()).unwrap_or(u8::MAX));
        self.child = None;
        self.agent.hang_up_all();
    }

    fn fail(&mut self, error: Error) {
        self.failure.get_or_insert(error);
        self.agent.hang_up_all();
    }

    fn warn(&mut self, why: impl std::fmt::Display) {
        (self.report)(&Status::new(Kind::Warning, &self.options.address, why));
    }
}

/// The proxy's first address that this host has a route to. Of a name's two families, IPv4 is
/// taken: it is the one that servers listen on by default.
async fn locate(options: &Options) -> Result<Hop, Error> {
    let mut hops = Resolver::new(&[]).locate(&options.proxy).await?;
    let wants_v4 = options.listen.is_none_or(|it| it.is_ipv4());
    hops.sort_by_key(|hop| hop.address.is_ipv4() != wants_v4);
    let hop = hops
        .into_iter()
        .find(|hop| source_for(hop.address.ip()).is_some());
    hop.ok_or_else(|| Error::Unreachable(options.proxy.to_string()))
}

/// Only a connected UDP socket is told that nothing listens at the other end.
async fn knocker(own: IpAddr, proxy: &Hop) -> Option<UdpSocket> {
    if proxy.transport != Transport::Udp {
        return None;
    }
    let socket = UdpSocket::bind((own, 0)).await.ok()?;
    socket.connect(proxy.address).await.ok().map(|()| socket)
}

async fn refusal(knocker: Option<&UdpSocket>) {
    if let Some(socket) = knocker {
        let take = || socket.take_error()?.ok_or(io::ErrorKind::WouldBlock.into());
        if socket.async_io(Interest::ERROR, take).await.is_ok() {
            return;
        }
    }
    pending().await
}

async fn exit_of(child: Option<&mut Child>) -> io::Result<ExitStatus> {
    match child {
        Some(child) => child.wait().await,
        None => pending().await,
    }
}
