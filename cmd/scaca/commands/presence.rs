//! What `meet` and `join` share: holding a session open, and staying while it lasts.

use std::{cell::Cell, ffi::OsString, io, time::Duration};

use scaca::{
    api::{
        admission::{MEETINGS, Meet, Meeting},
        own::OwnManager,
    },
    home::Home,
    session::SessionId,
    transport::{self, Stop},
};
use tokio::{
    process::Command,
    signal::unix::{SignalKind, signal},
    sync::watch,
    time::{sleep, timeout},
};

use super::connect::child;
use crate::{
    outcome::{Exit, Result},
    own_manager::plainly,
    shell::note,
};

const RETRY: Duration = Duration::from_millis(500);
/// A request that takes longer is made anew, in case another manager can answer it.
const TIMEOUT: Duration = Duration::from_secs(4);

/// A session that is open for as long as this process says so.
pub struct Held {
    pub manager: OwnManager,
    pub id: SessionId,
    renewal: Duration,
    is_closed: Cell<bool>,
}

impl Held {
    pub async fn open(manager: OwnManager, how: &Meet) -> Result<Self> {
        let Meeting { id, renew_ms, .. } = manager.post(MEETINGS, how).await.map_err(plainly)?;
        Ok(Self {
            manager,
            id,
            renewal: Duration::from_millis(renew_ms.into()),
            is_closed: Cell::new(false),
        })
    }

    /// Holds it until the manager says that it has ended. While `unsure` it is suspended.
    pub async fn keep(&self, mut unsure: watch::Receiver<bool>) -> Result<()> {
        let mut is_heard = true;
        loop {
            let hold = Meet::Hold {
                id: self.id.clone(),
                unsure: *unsure.borrow_and_update(),
            };
            let answer = timeout(TIMEOUT, self.manager.post::<Meeting>(MEETINGS, &hold)).await;
            let was_heard = std::mem::replace(&mut is_heard, matches!(answer, Ok(Ok(_))));
            match answer {
                Ok(Ok(Meeting { open: false, .. })) => return Ok(()),
                Ok(Err(error)) if !error.may_pass() => return Err(plainly(error)),
                _ if was_heard && !is_heard => note("warning: your manager is not answering"),
                _ if is_heard && !was_heard => note("your manager answers again"),
                _ => {}
            }
            tokio::select! {
                () = sleep(if is_heard { self.renewal } else { RETRY }) => {}
                Ok(()) = unsure.changed() => {}
            }
        }
    }

    pub async fn close(&self) {
        let close = Meet::Close {
            id: self.id.clone(),
        };
        if !self.is_closed.get() {
            let closed = timeout(TIMEOUT, self.manager.post::<Meeting>(MEETINGS, &close)).await;
            self.is_closed.set(true);
            if !matches!(closed, Ok(Ok(_))) {
                note(
                    "warning: your manager was not told of the end; the session ends with its lease",
                );
            }
        }
    }
}

/// Cancelled by Ctrl-C, SIGTERM, or the closing of the terminal.
pub fn stop_on_signal() -> io::Result<Stop> {
    let (stop, mut hang_ups) = (transport::stop_on_signal()?, signal(SignalKind::hangup())?);
    let closed = stop.clone();
    tokio::spawn(async move {
        hang_ups.recv().await;
        closed.cancel();
    });
    Ok(stop)
}

/// Stays until `stop`, the end of the session or the command's end, and then does `leave`. A command
/// may outlive its session, as with `scaca call`.
pub async fn stay(
    home: &Home,
    command: &[OsString],
    stop: &Stop,
    lasts: impl Future<Output = Result<()>>,
    leave: impl Future<Output = ()>,
) -> Result {
    let (dir, done) = (std::path::absolute(home.dir())?, stop.child_token());
    let running = async {
        let Some((program, arguments)) = command.split_first() else {
            return Ok(Exit::Yes);
        };
        let mut command = Command::new(program);
        command.args(arguments).env("SCACA_HOME", dir);
        let status = child::run_until(command, stop.cancelled()).await;
        done.cancel();
        status.map(Exit::Status)
    };
    let staying = async {
        let ended = done.run_until_cancelled(lasts).await;
        leave.await;
        ended.unwrap_or(Ok(()))
    };
    let (exit, ended) = tokio::join!(running, staying);
    ended.and(exit)
}
