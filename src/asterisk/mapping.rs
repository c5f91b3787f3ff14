//! Follows `endpoints` in scaca.toml, and warns of an address that is no user's.

use std::{collections::BTreeSet, convert::Infallible, time::Duration};

use tokio::{sync::watch, time::sleep};

use super::{managers::Managers, settings::Settings};
use crate::{
    ami::Endpoints,
    home::{Config, Home},
};

const GAP: Duration = Duration::from_secs(1);

/// A file with a mistake in it changes nothing.
pub(super) async fn follow(home: &Home, endpoints: &watch::Sender<Endpoints>) -> Infallible {
    let (path, mut seen) = (home.dir().join(Config::FILE), None);
    loop {
        sleep(GAP).await;
        // Parsing a long file would keep the PBX waiting, so it is done only after a change.
        let bytes = tokio::fs::read(&path).await.ok();
        if bytes == seen {
            continue;
        }
        seen = bytes;
        match home.basic_config().and_then(|it| Settings::of(&it)) {
            Ok(settings) if *endpoints.borrow() == settings.endpoints => {}
            Ok(settings) => {
                let count = settings.endpoints.len();
                endpoints.send_replace(settings.endpoints);
                tracing::info!("the endpoints have changed; there are now {count}");
            }
            Err(error) => tracing::error!("the endpoints stay as they were: {error}"),
        }
    }
}

pub(super) async fn check_users(managers: &Managers, mut endpoints: watch::Receiver<Endpoints>) {
    let mut checked = BTreeSet::new();
    loop {
        let all = endpoints.borrow_and_update().clone();
        for (endpoint, address) in all {
            while !checked.contains(&address) {
                let Some(is_user) = managers.is_user(&address).await else {
                    sleep(GAP).await;
                    continue;
                };
                if !is_user {
                    tracing::warn!(
                        "the endpoint {endpoint} is mapped to {address}, who is no user of the manager; mend the address, or add her with `scaca user add`"
                    );
                }
                checked.insert(address.clone());
            }
        }
        if endpoints.changed().await.is_err() {
            return;
        }
    }
}
