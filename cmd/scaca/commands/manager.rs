//! `scaca manager`.

use std::net::SocketAddr;

use scaca::{
    api::resource::Resource,
    directory::{self, Directory},
    gateway::{self, Gateway, Keys},
    home::Home,
    manager::{self, Manager},
    transport::{allow_all_descriptors, stop_on_signal},
};

use crate::{
    outcome::{Error, Exit, Result},
    shell::{self, Shell, note},
};

/// Run the domain's security manager, with its gateway and its directory
///
/// The manager makes a session role and its delegations for each call that the proxy reports, and
/// decides on access. The gateway guards each [[resource]] of scaca.toml, and the directory shows
/// each participant what she may use. All stop on Ctrl-C or SIGTERM.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  scaca --home /var/lib/scaca manager
  scaca manager --listen 127.0.0.1:8900 --gateway 127.0.0.1:8901")]
pub struct Args {
    /// Where the manager listens, in place of manager.listen
    #[arg(long, value_name = "IP:PORT")]
    listen: Option<SocketAddr>,
    /// Where the gateway listens, in place of gateway.listen
    #[arg(long, value_name = "IP:PORT")]
    gateway: Option<SocketAddr>,
}

impl Args {
    pub fn run(self, shell: &Shell) -> Result {
        shell.start_log("info");
        let home = Home::open(shell.home_dir()?)?;
        let config = home.config()?;
        let resources: Vec<Resource> = config.section("resource")?.unwrap_or_default();
        let mut settings: manager::Settings = config.section("manager")?.unwrap_or_default();
        let mut guarding: gateway::Settings = config.section("gateway")?.unwrap_or_default();
        let listing: directory::Settings = config.section("directory")?.unwrap_or_default();
        settings.listen = self.listen.unwrap_or(settings.listen);
        guarding.listen = self.gateway.unwrap_or(guarding.listen);
        allow_all_descriptors();
        shell::block_on_all_cores(async {
            let stop = stop_on_signal()?;
            let gateway = Gateway::bind(&guarding, home.dir(), &resources).await;
            let gateway = gateway.map_err(|error| match error {
                gateway::Error::Resource(bad) => Error::from(manager::on_its_line(&config, &bad)),
                other => other.into(),
            })?;
            let mut manager = Manager::bind(&home, settings).await?;
            let hosting = manager.host(gateway.guarded(), listing.service);
            let hosting = hosting.map_err(|why| match why {
                manager::Error::Setup(why) => config.error("directory", why).into(),
                placed => Error::from(placed),
            })?;
            let directory = Directory::bind(listing.slp, hosting.clone()).await?;
            manager.mount(directory.routes());
            let gateway = gateway.with_portal(hosting.clone()).with_broker(hosting);
            manager.take_over().await?;
            note(format_args!("listening: manager {}", manager.address()));
            note(format_args!("listening: gateway {}", gateway.address()));
            if let Some(address) = directory.slp_address() {
                note(format_args!("listening: slp {address}"));
            }
            note("ready");
            tokio::join!(
                gateway.serve(
                    manager.decision_point(),
                    Keys::derive(manager.key()),
                    stop.clone()
                ),
                directory.serve(stop.clone()),
                manager.serve(stop)
            );
            Ok(Exit::Yes)
        })
    }
}
