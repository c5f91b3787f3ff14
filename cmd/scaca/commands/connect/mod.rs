//! `scaca connect`.

pub(super) mod child;
mod streams;
pub(super) mod target;

use std::{
    ffi::OsString,
    fs, io,
    net::{Ipv4Addr, SocketAddr},
    path::PathBuf,
};

use scaca::{
    gateway::client::{self, Port, Remote},
    transport::{Stop, allow_all_descriptors, stop_on_signal},
};
use serde_json::json;
use tokio::process::Command;

use self::target::{Failure, Kind, Target};
use crate::{
    outcome::{Error, Exit, Result},
    shell::{self, Shell},
};

/// Reach a TCP service that a call shares with you, or give ordinary programs a port to a resource
///
/// Without --listen it joins standard input and output to a TCP service, as a ProxyCommand does.
///
/// With --listen it opens a port on loopback. For a TCP service that is a plain forward. For a
/// folder or a web application it is a proxy that has the resource at / and signs each request.
/// Every program on this machine can use the port as you; other sites' pages cannot.
#[derive(clap::Args)]
#[command(after_long_help = AFTER_HELP)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// Open this local port: PORT, 127.0.0.1:PORT or [::1]:PORT. Port 0 is any that is free
    #[arg(short, long, value_name = "ADDR", value_parser = address)]
    listen: Option<SocketAddr>,
    /// Run this with SCACA_HOST and SCACA_PORT set, and close the port when it ends
    #[arg(last = true, requires = "listen")]
    command: Vec<OsString>,
    /// For `scaca ssh`, which says why the tunnel ended once OpenSSH has let go of the terminal.
    #[arg(long, hide = true, conflicts_with = "listen")]
    report: Option<PathBuf>,
}

const AFTER_HELP: &str = "\
Exit status: 0 if both sides ended, 1 if it was denied or its right ended, 2 for any other failure.
With a command it is the command's.

Examples:
  scaca connect db --listen 5432
  scaca connect db --listen 0 -- sh -c 'psql -h $SCACA_HOST -p $SCACA_PORT'
  scaca connect git --listen 3000 -- git clone http://127.0.0.1:3000/alice/plans.git
  ssh -o ProxyCommand='scaca connect build' me@build";

impl Args {
    pub fn run(self, shell: &Shell) -> Result {
        // One thread adds the least delay to each round trip.
        shell::block_on(async {
            let Some((remote, kind)) = self.target.find(shell).await? else {
                return Ok(Exit::No);
            };
            match self.listen {
                Some(address) => self.listen(address, remote, kind, shell).await,
                None => self.join(&remote, kind, shell).await,
            }
        })
    }

    async fn join(&self, remote: &Remote, kind: Kind, shell: &Shell) -> Result {
        let web = |name: &str| {
            let hint =
                format!("give programs a port to it with: scaca connect {name} --listen 8080");
            Err(Error::new(client::Error::NoTunnel(name.to_owned())).hint(hint))
        };
        if kind == Kind::Web {
            return web(&self.target.name);
        }
        let (input, output) = streams::standard();
        let failure = match async { remote.tunnel().await?.carry(input, output).await }.await {
            Ok(()) => return Ok(Exit::Yes),
            Err(client::Error::Local(it)) if it.kind() == io::ErrorKind::BrokenPipe => {
                return Ok(Exit::Yes);
            }
            Err(client::Error::NoTunnel(url)) => return web(&url),
            Err(error) => Failure::from(&error),
        };
        match &self.report {
            Some(file) if fs::write(file, serde_json::to_vec(&failure)?).is_ok() => Ok(Exit::No),
            _ => failure.conclude(shell),
        }
    }

    async fn listen(
        &self,
        address: SocketAddr,
        mut remote: Remote,
        kind: Kind,
        shell: &Shell,
    ) -> Result {
        let is_tunnel = match kind {
            Kind::Unknown => match remote.probe().await {
                Ok(is_tunnel) => is_tunnel,
                Err(error) => return Failure::from(&error).conclude(shell),
            },
            known => known != Kind::Web,
        };
        let port = match is_tunnel {
            true => Port::forwarding(address).await?,
            false => Port::signing(address).await?,
        };
        let (address, json, done) = (port.address(), shell.json, Stop::new());
        let tell = move |error: &client::Error| Failure::from(error).tell(json);
        let serving = tokio::spawn(port.serve(remote, tell, done.clone()));
        let Some((program, arguments)) = self.command.split_first() else {
            allow_all_descriptors();
            let stop = stop_on_signal()?;
            let url = (!is_tunnel).then(|| format!("http://{address}/"));
            let line = format!(
                "listening on {}",
                url.clone().unwrap_or(address.to_string())
            );
            let object = json!({ "host": address.ip(), "port": address.port(), "url": url });
            shell.print(&object, [line])?;
            stop.cancelled().await;
            serving.abort();
            return Ok(Exit::Yes);
        };
        let mut command = Command::new(program);
        command
            .args(arguments)
            .env("SCACA_HOST", address.ip().to_string())
            .env("SCACA_PORT", address.port().to_string());
        let status = child::run(command).await?;
        done.cancel();
        stop_on_signal()?.run_until_cancelled(serving).await;
        Ok(Exit::Status(status))
    }
}

fn address(text: &str) -> std::result::Result<SocketAddr, &'static str> {
    let port = text.strip_prefix("localhost:").unwrap_or(text).parse();
    (port.map(|port: u16| (Ipv4Addr::LOCALHOST, port).into()))
        .or_else(|_| text.parse())
        .map_err(|_| "write PORT, 127.0.0.1:PORT or [::1]:PORT")
}
