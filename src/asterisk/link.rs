//! Reads the PBX without pause, and connects again when the link is lost.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::watch,
    time::{MissedTickBehavior, interval, sleep},
};

use super::{
    login::{Connection, filled, log_in, lost},
    settings::Settings,
};
use crate::ami::{Endpoints, Memory, Observer};

const TICK: Duration = Duration::from_millis(50);
const RETRY: Duration = Duration::from_secs(1);

/// What is known of the PBX. Only a change of the rooms wakes those who watch it.
#[derive(Clone)]
pub(super) struct Known {
    pub memory: Arc<Memory>,
    /// When the rooms were last known to be right. Without a link they are not.
    pub heard: Option<Instant>,
}

pub(super) struct Link {
    pub settings: Settings,
    pub endpoints: watch::Receiver<Endpoints>,
    pub known: watch::Sender<Known>,
}

impl Link {
    pub async fn run(mut self, mut connection: Connection) -> Infallible {
        let ami = self.settings.ami.clone();
        loop {
            let Err(mut why) = self.follow(connection).await;
            self.known.send_modify(|it| it.heard = None);
            tracing::warn!("Asterisk at {ami}: {why}; its calls share nothing until it is back");
            connection = loop {
                sleep(RETRY).await;
                match log_in(&self.settings).await {
                    Ok(connection) => break connection,
                    Err(now) if now == why => {}
                    Err(now) => {
                        tracing::warn!("Asterisk at {ami}: {now}");
                        why = now;
                    }
                }
            };
            tracing::info!("Asterisk at {ami} answers again");
        }
    }

    async fn follow(&mut self, connection: Connection) -> Result<Infallible, String> {
        let Connection { stream, mut reader } = connection;
        let memory = Memory::clone(&self.known.borrow().memory);
        let mut observer = Observer::new(memory, rand::random(), Instant::now());
        observer.set_endpoints(self.endpoints.borrow_and_update().clone());
        let (mut input, mut output) = tokio::io::split(stream);
        let (mut bytes, mut unsent, mut is_flushed) = (vec![0; 64 << 10], Vec::new(), true);
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let has_output = !unsent.is_empty() || !is_flushed;
            let write = async {
                match unsent.is_empty() {
                    true => output.flush().await.map(|()| 0),
                    false => output.write(&unsent).await,
                }
            };
            tokio::select! {
                read = input.read(&mut bytes) => {
                    let now = Instant::now();
                    for message in reader.read(&bytes[..filled(read)?]) {
                        observer.on_message(message, now).map_err(|it| it.to_string())?;
                    }
                }
                written = write, if has_output => {
                    is_flushed = unsent.is_empty();
                    unsent.drain(..written.map_err(lost)?);
                }
                Ok(()) = self.endpoints.changed() => {
                    observer.set_endpoints(self.endpoints.borrow().clone());
                }
                _ = ticks.tick() => {}
            }
            let may_differ = (observer.advance(Instant::now())).map_err(|it| it.to_string())?;
            unsent.extend(observer.take_outgoing());
            self.publish(may_differ.then(|| observer.memory()), observer.heard());
        }
    }

    fn publish(&self, memory: Option<Memory>, heard: Option<Instant>) {
        self.known.send_if_modified(|known| {
            let mut is_news =
                std::mem::replace(&mut known.heard, heard).is_none() && heard.is_some();
            if let Some(memory) = memory {
                is_news |= memory.rooms() != known.memory.rooms();
                known.memory = Arc::new(memory);
            }
            is_news
        });
    }
}
