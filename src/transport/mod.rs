//! Sockets: SIP transports, the HTTP listener, outgoing connections, TLS, and the guard on addresses from peers.

pub mod dial;
pub mod guard;
pub mod hosts;
pub mod http;
mod live;
pub mod sendfile;
pub mod sip;
pub mod socket;
pub mod tls;

pub use live::Live;
use rustix::process::{Resource, getrlimit, setrlimit};
use tokio::signal::unix::{SignalKind, signal};
pub use tokio_util::sync::CancellationToken as Stop;

/// A token that is cancelled by Ctrl-C or SIGTERM. Call it inside the runtime.
pub fn stop_on_signal() -> std::io::Result<Stop> {
    let stop = Stop::new();
    for kind in [SignalKind::interrupt(), SignalKind::terminate()] {
        let (mut signals, stop) = (signal(kind)?, stop.clone());
        tokio::spawn(async move {
            signals.recv().await;
            stop.cancel();
        });
    }
    Ok(stop)
}

/// The usual soft limit of 1,024 descriptors is below a server's limit on connections.
pub fn allow_all_descriptors() {
    let mut files = getrlimit(Resource::Nofile);
    files.current = files.maximum.or(files.current);
    let _ = setrlimit(Resource::Nofile, files);
}
