//! An audit record that is ready to be stored. Its detail is put into JSON beforehand, which spares
//! the one writer that work.

use std::net::SocketAddr;

use jiff::Timestamp;
use serde::Serialize;
use serde_json::Value;

use super::cut::Cut;
use crate::{
    api::{
        decision::{Access, Cause},
        reference::{Filed, KEPT, Reference},
    },
    model::EntityId,
    text::excerpt,
    wallet::{self, Transaction, audit::Event},
};

pub struct Entry {
    event: Event,
    detail: String,
    filing: Option<Filing>,
    /// With the id of its grant.
    cut: Option<(String, Cut)>,
}

/// A refusal's entry in the index, but for the number of its record.
pub struct Filing(pub Reference, pub Filed);

/// What each kind of record of an access has in its detail.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Stage<'a> {
    Denial {},
    Permit {
        role: &'a str,
    },
    Answer {
        started: Timestamp,
        status: Option<u16>,
        sent: u64,
        received: u64,
    },
}

#[derive(Serialize)]
struct Detail<'a> {
    key: EntityId,
    path: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    session: Option<&'a str>,
    #[serde(flatten)]
    request: Option<Request<'a>>,
    #[serde(flatten)]
    stage: Stage<'a>,
    #[serde(flatten)]
    rest: &'a Value,
}

#[derive(Serialize)]
struct Request<'a> {
    grant: &'a str,
    method: String,
    source: SocketAddr,
    #[serde(skip_serializing_if = "Option::is_none")]
    upgrade: Option<&'a str>,
}

impl Entry {
    pub fn new(event: Event, filing: Option<Filing>) -> Self {
        let detail = event.detail.to_string();
        Self {
            cut: None,
            event,
            detail,
            filing,
        }
    }

    /// `event` has in its detail only what few records have.
    pub fn of_access(
        event: Event,
        filing: Option<Filing>,
        (access, session): (&Access, Option<&str>),
        stage: Stage<'_>,
    ) -> Self {
        let detail = Detail {
            key: access.subject,
            path: access.path.as_deref(),
            request: access.via.as_ref().map(|via| Request {
                grant: &via.grant,
                method: excerpt(via.method.as_str()),
                source: via.source,
                upgrade: via.upgrade,
            }),
            rest: &event.detail,
            session,
            stage,
        };
        let detail = serde_json::to_string(&detail).expect("each part of it is an object");
        Self {
            cut: None,
            event,
            detail,
            filing,
        }
    }

    /// For the last record of an access that was cut.
    pub fn cut_for(mut self, access: &Access, cause: Option<Cause>) -> Self {
        let both = access.via.as_ref().zip(cause);
        self.cut = both.map(|(via, cause)| (via.grant.clone(), Cut(cause)));
        self
    }

    pub fn append(self, wallet: &mut Transaction) -> Result<(), wallet::Error> {
        let number = wallet.audit_with(&self.event, &self.detail)?;
        if let Some(Filing(reference, filed)) = self.filing {
            let until = Some(KEPT.after(self.event.time));
            wallet.insert(&reference.to_string(), &Filed { number, ..filed }, until)?;
        }
        if let Some((grant, cut)) = self.cut {
            cut.keep(wallet, &grant, self.event.time)?;
        }
        Ok(())
    }
}
