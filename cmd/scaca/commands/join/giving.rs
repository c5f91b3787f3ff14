//! The other direction of a visit: a company's user shares with her host, through her own manager.

use std::{future::pending, path::Path, time::Duration};

use jiff::Timestamp;
use scaca::{
    api::{
        admission::{Meet, Stage},
        own::{OwnManager, Proof},
        sessions::{self, CHANGES, SESSIONS, SessionView, Standing},
    },
    home::Home,
    model::PrivateKey,
    session::{Card, Holder},
};
use tokio::{sync::watch, time::sleep};

use super::reception::Reception;
use crate::{
    commands::presence::Held,
    outcome::{Error, Result},
    shell::note,
};

pub struct Giving {
    manager: OwnManager,
    card: Box<Card>,
}

pub struct Given {
    held: Held,
    /// The calls at her own phone system on which the host may be.
    lines: Vec<String>,
}

impl Giving {
    /// Nothing if the home is no company's user's.
    pub async fn of(home: &Home, key: &PrivateKey, ca_file: Option<&Path>) -> Result<Option<Self>> {
        let user = home.config()?.user()?;
        let Some((address, endpoint)) = user.and_then(|it| it.address.zip(it.manager)) else {
            return Ok(None);
        };
        let proof = Proof::Key(Box::new(key.clone()));
        let manager = OwnManager::new(endpoint.clone(), proof, ca_file)?;
        let credential = manager.credential(&address).await.map_err(|error| {
            let error = Error::new(error).at(format_args!("the credential of {address}"));
            error.hint("it comes from your own manager; to join without it, add --guest")
        })?;
        let of = Holder {
            address,
            key: key.id(),
            manager: endpoint,
        };
        let card = Card::sign(of, credential, key.id(), key, Timestamp::now()).into();
        Ok(Some(Self { manager, card }))
    }

    pub fn card(&self) -> Box<Card> {
        self.card.clone()
    }

    /// Her own visit goes on even if this fails.
    pub async fn begin(self, card: Box<Card>, at: &Reception, is_meeting: bool) -> Option<Given> {
        let (host, dialled) = (
            card.of.address.clone(),
            at.is_in_domain_of(&card.of.address),
        );
        let opened = Held::open(self.manager, &Meet::Return { card, dialled }).await;
        let held = opened
            .inspect_err(|why| note(format_args!("you share nothing with {host}: {why}")))
            .ok()?;
        let calls: Vec<SessionView> = held.manager.get(SESSIONS).await.unwrap_or_default();
        let has = |call: &SessionView, it| call.participants.iter().any(|who| who.standing == it);
        if let Some(own) = calls.iter().find(|it| it.id == held.id.as_str()) {
            let roles = Vec::from_iter(own.shares.iter().map(|it| it.role.as_str()));
            note(match &roles[..] {
                _ if has(own, Standing::FirstContact) => format!(
                    "{host} is a first contact; `scaca session accept` shares with that host by your rule"
                ),
                [] => format!("you share nothing with {host}; `scaca session share ROLE` would"),
                _ => format!("you share {} with {host}", roles.join(", ")),
            });
        }
        let lines = calls
            .iter()
            .filter(|it| !is_meeting && !it.meeting && has(it, Standing::Unannounced));
        let lines = lines.map(|it| it.id.clone()).collect();
        Some(Given { held, lines })
    }
}

impl Given {
    /// Shares while the host's gateway says that the host is there, and her own phone system, if it
    /// knows of the call, that it is up. So neither company rests on the other's word alone.
    pub async fn keep(&self, mut stage: watch::Receiver<Option<Stage>>) {
        let (doubt, unsure) = watch::channel(false);
        let host_leaves = async {
            loop {
                let is_unsure = match *stage.borrow_and_update() {
                    Some(Stage::Admitted {
                        host: Some(_),
                        suspended,
                        ..
                    }) => suspended,
                    None => true,
                    Some(_) => return,
                };
                doubt.send_replace(is_unsure);
                if stage.changed().await.is_err() {
                    return;
                }
            }
        };
        tokio::select! {
            () = host_leaves => {}
            () = self.hang_up() => {}
            _ = self.held.keep(unsure) => note("you no longer share anything with your host; to leave as well, end this command"),
        }
        self.end().await;
    }

    pub async fn end(&self) {
        self.held.close().await;
    }

    async fn hang_up(&self) {
        if self.lines.is_empty() {
            return pending().await;
        }
        let mut seen = String::new();
        loop {
            match self
                .held
                .manager
                .post::<Vec<SessionView>>(CHANGES, &seen)
                .await
            {
                Ok(calls) if calls.iter().all(|it| !self.lines.contains(&it.id)) => return,
                Ok(calls) => seen = sessions::company(&calls),
                Err(_) => sleep(Duration::from_secs(1)).await,
            }
        }
    }
}
