//! Follows `endpoints` in scaca.toml, and warns of an address that is no user's.

use std::{collections::BTreeSet, convert::Infallible, time::Duration};

use tokio::{sync::watch, time::sleep};

use super::{managers::Managers, settings::Settings};
use crate::{ami::Endpoints, home::Home};

const GAP: Duration = Duration::from_secs(1);

/// A file with a mistake in it changes nothing.
pub(super) async fn follow(home: &Home, endpoints: &watch::Sender<Endpoints>) -> Infallible {
    let mut complaint = String::new();
    loop {
        sleep(GAP).await;
        match home.basic_config().and_then(|it| Settings::of(&it)) {
            Ok(settings) => {
                complaint.clear();
                if *endpoints.borrow() != settings.endpoints {
                    let count = settings.endpoints.len();
                    endpoints.send_replace(settings.endpoints);
                    tracing::info!("the endpoints have changed; there are now {count}");
                }
            }
            Err(error) if error.to_string() == complaint => {}
            Err(error) => {
                complaint = error.to_string();
                tracing::error!("the endpoints stay as they were: {complaint}");
            }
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
