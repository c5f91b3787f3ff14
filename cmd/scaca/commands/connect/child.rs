//! Runs the user's program in the foreground.

use std::os::unix::process::ExitStatusExt;

use futures_util::FutureExt;
use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    process::Command,
    signal::unix::{SignalKind, signal},
};

use crate::outcome::{Error, Result};

/// Gives its exit status as a shell would. Ctrl-C is left to it, since psql, for one, lives on.
pub async fn run(command: Command) -> Result<u8> {
    run_until(command, std::future::pending()).await
}

/// The same, and once `stop` has come the program is asked to end.
pub async fn run_until(mut command: Command, stop: impl Future<Output = ()>) -> Result<u8> {
    let mut stop = std::pin::pin!(stop.fuse());
    let _left = (
        signal(SignalKind::interrupt())?,
        signal(SignalKind::quit())?,
    );
    let (mut terms, mut hang_ups) = (
        signal(SignalKind::terminate())?,
        signal(SignalKind::hangup())?,
    );
    let mut child = command.spawn().map_err(|cause| {
        let program = command.as_std().get_program().display();
        Error::new(format!("cannot run {program}: {cause}")).hint("install it, or check PATH")
    })?;
    let status = loop {
        let passed_on = tokio::select! {
            status = child.wait() => break status?,
            () = &mut stop => Signal::TERM,
            _ = terms.recv() => Signal::TERM,
            _ = hang_ups.recv() => Signal::HUP,
        };
        let pid = child.id().and_then(|it| Pid::from_raw(it.cast_signed()));
        // It may have ended this very moment.
        let _ = pid.map(|pid| kill_process(pid, passed_on));
    };
    let code = status.code().or(status.signal().map(|signal| 128 + signal));
    Ok(code.and_then(|it| it.try_into().ok()).unwrap_or(u8::MAX))
}
