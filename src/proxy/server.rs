//! Runs the engine on sockets, with the home's files, DNS, the managers and the real clock.

use std::{
    future::poll_fn,
    net::SocketAddr,
    path::Path,
    pin::pin,
    sync::Arc,
    task::{Context, Poll},
    time::{Duration, Instant, SystemTime},
};

use tokio::sync::{mpsc, oneshot};

use super::{
    Error, Listen, Settings,
    agent::STALL,
    backlog::Backlog,
    checks::introduction,
    engine::{Aliases, Engine, Input, Output, Remember, Setup},
    managers::Managers,
    metrics::{self, Status},
    passwords::PasswordFiles,
    store::{Calls, Registrations, instance_name},
    table::Followed,
};
use crate::{
    api::{own::Location, reload::Reload},
    home::{Config, Home},
    sip::{Target, Transport},
    transport::{
        Stop, http,
        sip::{self, Event, Network, Resolver},
    },
};

/// Timers run this much late at most, so that many share one wake-up.
const TIMER_SLACK: Duration = Duration::from_millis(10);
/// How many messages are read before other work gets a turn.
const BURST: u32 = 64;
/// The name of the home's secret that signs Record-Route.
pub(super) const ROUTE_KEY: &str = "proxy-route";

/// What overrides the home's settings.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Options {
    pub listen: Vec<SocketAddr>,
    pub websocket: Option<SocketAddr>,
    pub advertise: Option<Target>,
    /// Asks for no passwords. Access control must be off.
    pub open: bool,
    pub no_access_control: bool,
}

pub struct Server {
    engine: Engine,
    network: Network,
    resolver: Resolver,
    managers: Option<Arc<Managers>>,
    store: Option<Registrations>,
    calls: Option<Calls>,
    /// The changes to the calls that this turn has made, and what may go out only after them.
    unstored: Vec<Remember>,
    held: Vec<Output>,
    metrics: Option<http::Listener>,
    answers: (mpsc::UnboundedSender<Input>, mpsc::UnboundedReceiver<Input>),
    patience: Duration,
    backlog: Backlog,
    overloaded: bool,
    /// The last turn, by both clocks.
    last_turn: (Instant, SystemTime),
}

impl Server {
    /// Only an open proxy can do without a home.
    pub async fn bind(home: Option<&Home>, options: Options) -> Result<Self, Error> {
        let config = home.map(Home::config).transpose()?;
        let (mut settings, domain) = match &config {
            Some(config) => (read_settings(config)?, config.domain()?),
            None => (Settings::default(), None),
        };
        settings.access_control &= !options.no_access_control;
        settings.advertise = options.advertise.or(settings.advertise);
        let websocket = options.websocket.map(|it| Listen(vec![it]));
        settings.websocket = websocket.or(settings.websocket);
        if !options.listen.is_empty() {
            settings.listen.0 = options.listen;
        }
        if options.open && settings.access_control {
            let why = "without passwords nobody is known, so nothing can be shared; add --no-access-control";
            return Err(Error::Setup(why.to_owned()));
        }
        if !options.open && domain.is_none() {
            let why = "the proxy needs [domain] with its name and entity; for a trial, pass --open --no-access-control";
            return Err(config.map_or(Error::Setup(why.to_owned()), |it| {
                it.error("domain", why).into()
            }));
        }

        let dir = home.map_or(Path::new(""), Home::dir);
        let network = Network::bind(network_options(&settings, dir)?)?;
        let mut setup = Setup::new(settings.clone(), network.bound().to_vec());
        (setup.domain, setup.source_for) = (domain.map(|it| it.name), sip::source_for);
        let (mut managers, mut store, mut calls) = (None, None, None);
        if let (Some(home), Some(config)) = (home, &config) {
            setup.route_key = home.token(ROUTE_KEY)?.into_bytes();
            setup.introduction = introduction(home, config, &settings);
            if !options.open {
                setup.passwords = Some(Box::new(PasswordFiles::open(home)?));
                setup.aliases = Box::new(Followed::<Aliases>::open(home)?);
            }
            if settings.access_control {
                managers = Some(Arc::new(Managers::new(home, config, &settings)?));
                calls = recall(home, &mut setup)?;
            }
            store = Registrations::open(home)?;
            if store.is_none() {
                tracing::warn!(
                    "another proxy uses this home, so this one's registrations are not stored"
                );
            }
        }
        let now = Instant::now();
        let mut engine = Engine::new(setup, now);
        for (user, all) in store
            .as_ref()
            .map(|it| it.load(now))
            .transpose()?
            .unwrap_or_default()
        {
            engine.handle(Input::Restore(user, all), now);
        }
        Ok(Self {
            engine,
            network,
            resolver: Resolver::new(&settings.name_servers),
            managers,
            store,
            calls,
            unstored: Vec::new(),
            held: Vec::new(),
            metrics: metrics_listener(&settings, dir).await?,
            answers: mpsc::unbounded_channel(),
            patience: settings.manager_wait(),
            backlog: Backlog::default(),
            overloaded: false,
            last_turn: (now, SystemTime::now()),
        })
    }

    /// Takes up its certificate, its authorities, its routes and its limits.
    pub fn reload(&self) -> Reload {
        let (terms, managers) = (self.network.terms(), self.managers.clone());
        let engine = self.answers.0.clone();
        let has_tls = self.network.bound().iter().any(|it| it.0.is_secure());
        let reload = move |config: &Config| -> Result<(), Error> {
            let settings = read_settings(config)?;
            let options = network_options(&settings, &config.path().with_file_name(""))?;
            if has_tls && options.identity.is_none() {
                return Err(Error::Setup(
                    "proxy.tls is gone, which holds only after a restart".into(),
                ));
            }
            let new_terms = sip::Terms::of(&options)?;
            managers.iter().try_for_each(|it| it.trust(config))?;
            terms.set(new_terms);
            let _ = engine.send(Input::Settings(Box::new(settings)));
            Ok(())
        };
        Box::new(move |config| {
            reload(config).map_err(|error| match error {
                Error::Home(placed) => placed,
                other => config.error("proxy", other),
            })
        })
    }

    /// The kind and the address of each listening socket.
    pub fn listening(&self) -> Vec<(String, SocketAddr)> {
        let sip = self
            .network
            .bound()
            .iter()
            .map(|it| (it.0.to_string(), it.1));
        sip.chain(
            self.metrics
                .as_ref()
                .map(|it| ("metrics".to_owned(), it.address())),
        )
        .collect()
    }

    /// Serves until `stop`, and then suspends its sessions. The calls themselves go on.
    pub async fn run(mut self, stop: Stop) {
        let (asker, mut askings) = mpsc::channel::<oneshot::Sender<Status>>(16);
        if let Some(listener) = self.metrics.take() {
            tokio::spawn(listener.serve(metrics::router(asker), stop.clone()));
        }
        let mut stopped = pin!(stop.cancelled());
        let mut alarm = pin!(tokio::time::sleep(Duration::ZERO));
        let mut leave_by = None;
        poll_fn(|context| {
            self.notice_sleep();
            if leave_by.is_none() && stopped.as_mut().poll(context).is_ready() {
                leave_by = Some(Instant::now() + self.patience);
                self.feed(Input::Stop);
            }
            while let Poll::Ready(Some(asking)) = askings.poll_recv(context) {
                let _ = asking.send(self.status(leave_by.is_some()));
            }
            while let Poll::Ready(Some(answer)) = self.answers.1.poll_recv(context) {
                self.feed(answer);
            }
            self.read_burst(context);
            let now = Instant::now();
            if alarm.is_elapsed() || self.engine.deadline() + TIMER_SLACK <= now {
                self.engine.tick(now);
                self.flush(now);
                // A failure to send is an event too.
                context.waker().wake_by_ref();
            }
            if self.store_calls(now) {
                context.waker().wake_by_ref();
            }
            if leave_by.is_some_and(|it| it <= now || self.engine.has_stopped()) {
                return Poll::Ready(());
            }
            let wake_at = leave_by
                .into_iter()
                .fold(self.engine.deadline(), Instant::min)
                + TIMER_SLACK;
            if alarm.is_elapsed() || wake_at < alarm.deadline().into_std() {
                alarm.as_mut().reset(wake_at.into());
            }
            if alarm.as_mut().poll(context).is_ready() {
                context.waker().wake_by_ref();
            }
            Poll::Pending
        })
        .await;
        self.remember();
        self.network.close().await;
    }

    /// The monotonic clock stands still while the machine sleeps, and the wall clock does not.
    fn notice_sleep(&mut self) {
        let turn = (Instant::now(), SystemTime::now());
        let (steady, wall) = std::mem::replace(&mut self.last_turn, turn);
        if turn
            .1
            .duration_since(wall)
            .is_ok_and(|it| it > turn.0 - steady + STALL)
        {
            self.feed(Input::Stalled);
        }
    }

    fn read_burst(&mut self, context: &mut Context<'_>) {
        for _ in 0..BURST {
            let Poll::Ready(event) = self.network.poll_recv(context) else {
                // Otherwise the runtime cut the turn short, and the sockets may not be empty.
                if tokio::task::coop::has_budget_remaining() {
                    self.backlog.clear();
                    self.set_overloaded(false);
                }
                return;
            };
            self.feed(match event {
                Event::Received { bytes, from } => Input::Received { bytes, from },
                Event::Undelivered { packet, cause } => {
                    if !packet.oversize {
                        tracing::info!(to = %packet.to, cause, "cannot send a message");
                    }
                    Input::Undelivered(packet)
                }
            });
        }
        if self.backlog.grow(BURST, Instant::now()) {
            self.set_overloaded(true);
        }
        context.waker().wake_by_ref();
    }

    fn set_overloaded(&mut self, overloaded: bool) {
        if std::mem::replace(&mut self.overloaded, overloaded) != overloaded {
            self.feed(Input::Overloaded(overloaded));
        }
    }

    fn feed(&mut self, input: Input) {
        let now = Instant::now();
        self.engine.handle(input, now);
        self.flush(now);
    }

    fn flush(&mut self, now: Instant) {
        while let Some(output) = self.engine.poll() {
            match self.must_store() && !matches!(output, Output::Remember(_)) {
                true => self.held.push(output),
                false => self.carry_out(output, now),
            }
        }
    }

    /// A room that is gone can wait for the next write: a restart would only report its end again.
    fn must_store(&self) -> bool {
        (self.unstored.iter().rev()).any(|it| !matches!(it, Remember::Gone(_)))
    }

    /// One write for a whole turn, so that a proxy which is behind has less to do for each message.
    /// Says whether there was one.
    fn store_calls(&mut self, now: Instant) -> bool {
        let is_due = self.must_store();
        if is_due {
            self.remember();
            for output in std::mem::take(&mut self.held) {
                self.carry_out(output, now);
            }
            self.flush(now);
        }
        is_due
    }

    fn carry_out(&mut self, output: Output, now: Instant) {
        match (output, self.managers.clone()) {
            (Output::Send(packet), _) => self.network.send(packet),
            (Output::Store(user, all), _) => {
                if let Some(Err(error)) = self.store.as_ref().map(|it| it.save(&user, &all, now)) {
                    tracing::error!(
                        "{error}; the registration of {user} will not outlive a restart"
                    );
                }
            }
            (Output::Locate(ticket, target), _) => {
                let resolver = self.resolver.clone();
                self.later(async move {
                    let hops = resolver
                        .locate(&target)
                        .await
                        .inspect_err(|it| tracing::info!("{it}"));
                    Input::Located(ticket, hops.unwrap_or_default())
                });
            }
            (Output::Remember(change), _) => self.unstored.push(change),
            (Output::Ask(attempt, request), Some(to)) => self.later(async move {
                let answer = to.ask(attempt.manager, &request).await;
                answer.map_or(Input::Failed(attempt), |it| Input::Answered(attempt, it))
            }),
            (Output::Ask(attempt, _), None) => self.engine.handle(Input::Failed(attempt), now),
        }
    }

    fn remember(&mut self) {
        let changes = std::mem::take(&mut self.unstored);
        if let Some(Err(error)) = self.calls.as_ref().map(|it| it.write(&changes))
            && let Some(calls) = self.calls.take()
        {
            tracing::error!("{error}; no session will outlive the next restart");
            calls.discard();
        }
    }

    fn later(&self, work: impl Future<Output = Input> + Send + 'static) {
        let answers = self.answers.0.clone();
        tokio::spawn(async move { drop(answers.send(work.await)) });
    }

    fn status(&self, stopping: bool) -> Status {
        Status {
            counts: self.engine.counts(),
            connections: self.network.connections(),
            managers_down: self.managers.as_ref().is_some_and(|it| it.are_down()),
            ready: !stopping && !self.overloaded,
        }
    }
}

/// Names this proxy, and reads what its last run left. On port 0 no call could find it again.
fn recall(home: &Home, setup: &mut Setup) -> Result<Option<Calls>, Error> {
    let Some((_, address)) = setup.sockets.first() else {
        return Ok(None);
    };
    let instance = setup.instance.insert(instance_name(*address)?);
    if setup.settings.listen.0.iter().any(|it| it.port() == 0) {
        return Ok(None);
    }
    let (calls, memory) = Calls::open(home, instance)?;
    setup.memory = memory;
    Ok(Some(calls))
}

/// `[proxy]`. Unless it names authorities of its own, it trusts those of `[manager]`.
pub(crate) fn read_settings(config: &Config) -> Result<Settings, Error> {
    let mut settings: Settings = config.section("proxy")?.unwrap_or_default();
    let shared = Location::of(config)?.ca_file().map(std::path::absolute);
    settings.ca_file = settings.ca_file.or(shared.and_then(Result::ok));
    Ok(settings)
}

fn network_options(settings: &Settings, home: &Path) -> Result<sip::Options, Error> {
    settings.check_sockets()?;
    let mut options = sip::Options::new(settings.listen.0.clone());
    options.max_connections = settings.max_connections;
    options.ca_file = settings.ca_file.as_ref().map(|it| home.join(it));
    options.keep_open = settings.keep_alive();
    options.more = settings.more_sockets();
    let identity = settings.tls.as_ref().map(|it| it.identity().load(home));
    options.identity = identity.transpose()?;
    for (transport, address) in &options.more {
        if *transport == Transport::Ws && !address.ip().is_loopback() {
            tracing::warn!(
                "websocket {address} is not encrypted, and a page on https cannot use it; for TLS, put it inside tls = {{ … }}"
            );
        }
    }
    Ok(options)
}

async fn metrics_listener(
    settings: &Settings,
    home: &Path,
) -> Result<Option<http::Listener>, Error> {
    let Some(address) = settings.metrics else {
        return Ok(None);
    };
    let mut options = http::Options::new("proxy", address);
    // The routes show counts and no secret.
    options.clear_text = true;
    Ok(Some(http::Listener::bind(&options, home).await?))
}
