//! What is stored of foreign domains' keys: the pins, and the files that they publish.
//!
//! They are kept apart from the wallet's names: a caller picks her domain's name, and must not be
//! able to take one that an administrator will type in a delegation.

use std::{collections::BTreeSet, sync::Arc};

use jiff::{SignedDuration, Timestamp};
use serde::{Deserialize, Serialize};

use crate::{
    format::{
        Names,
        domain_keys::{self, DomainKeys},
    },
    model::Entity,
    session::{Failed, Failure, Identity, Participant, Pin, Published, Trust, Verdict},
    text,
    wallet::{
        self, Added, Ahead, Record, Snapshot, Stored, Transaction, Wallet,
        audit::{Event, Query},
    },
};

const ADMINISTRATOR: &str = "administrator";
/// How the audit log's record of a pin by first use names its author.
const BY_A_CALL: &str = "a call with ";
/// How long it is remembered that a domain publishes nothing.
const KEEP_ABSENCE: text::Duration = text::Duration::from_secs(7 * 86_400);

/// A domain's pin. Beside a published file, one by first use says only that the domain is known.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Peer {
    /// The SIP domain, in lower case.
    pub domain: String,
    #[serde(flatten)]
    pub entity: Entity,
    pub since: Timestamp,
    /// Earlier versions did not store it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    manual: Option<bool>,
}

impl Record for Peer {
    const KIND: &'static str = "peer";
}

/// What fetches of a domain's file have given. It has no expiry once one has succeeded.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Fetched {
    published: Option<Published>,
    failure: Option<Failed>,
}

impl Fetched {
    fn trust(
        self,
        peer: Option<&Peer>,
        is_manual: impl FnOnce(&Peer) -> Result<bool, wallet::Error>,
    ) -> Result<Trust, wallet::Error> {
        let pin = |peer: &Peer| {
            let entity = peer.entity.clone();
            is_manual(peer).map(|manual| Pin { entity, manual })
        };
        Ok(Trust {
            pin: peer.map(pin).transpose()?,
            published: self.published,
            failure: self.failure,
        })
    }
}

impl Record for Fetched {
    const KIND: &'static str = "peer-keys";
    const FLEETING: bool = true;
}

impl Peer {
    /// Every domain that is pinned or has published.
    pub fn domains(wallet: &Snapshot) -> Result<BTreeSet<String>, wallet::Error> {
        let mut fetched = wallet.list::<Fetched>("")?;
        fetched.retain(|it| it.value.published.is_some());
        let pinned = wallet.list::<Self>("")?.into_iter().map(|it| it.key);
        Ok(pinned.chain(fetched.into_iter().map(|it| it.key)).collect())
    }

    /// The domains that publish a key which the wallet has a name for, or a delegation with.
    pub(in crate::manager) fn relied_on(wallet: &Snapshot) -> Result<Vec<String>, wallet::Error> {
        let mut fetched = wallet.list::<Fetched>("")?;
        fetched.retain(|it| {
            let mut keys = it.value.published.iter().flat_map(|it| &it.file.keys);
            keys.any(|it| is_known(wallet, it))
        });
        Ok(fetched.into_iter().map(|it| it.key).collect())
    }

    pub fn get(wallet: &Snapshot, domain: &str) -> Result<Option<Self>, wallet::Error> {
        Ok(wallet.get::<Self>(domain)?.map(|it| it.value))
    }

    pub fn trust(wallet: &Snapshot, domain: &str) -> Result<Trust, wallet::Error> {
        let fetched = fetched(wallet, domain)?;
        let peer = Self::get(wallet, domain)?;
        fetched.trust(peer.as_ref(), |peer| peer.is_manual(wallet))
    }

    /// The same, from a domain's two records.
    pub(super) fn trust_from(
        wallet: &Wallet,
        peer: Option<Arc<Stored<Self>>>,
        fetched: Option<Arc<Stored<Fetched>>>,
    ) -> Result<Trust, wallet::Error> {
        let fetched = fetched.map(|it| it.value.clone()).unwrap_or_default();
        fetched.trust(peer.as_ref().map(|it| &it.value), |peer| {
            (peer.manual).map_or_else(|| wallet.read(|it| peer.is_manual(it)), Ok)
        })
    }

    /// Names what [`Peer::judge`] reads.
    pub(in crate::manager) fn read_ahead(ahead: &mut Ahead<'_>, domain: &str) {
        ahead.want::<Self>(domain);
        ahead.want::<Fetched>(domain);
    }

    /// Holds the key of a foreign participant's domain against what is known of that domain. If
    /// she stays a first contact, it says on what ground.
    pub(in crate::manager) fn judge(
        wallet: &Snapshot,
        who: &mut Participant,
        first_use: bool,
        now: Timestamp,
    ) -> Result<Option<Verdict>, wallet::Error> {
        let (Identity::FirstContact(vouched), Some(domain)) = (&who.identity, who.address.domain())
        else {
            return Ok(None);
        };
        let trust = Self::trust(wallet, domain)?;
        who.identity = match trust.judge(domain, &vouched.domain, first_use, now) {
            Ok(Verdict::Known) => Identity::Verified(vouched.clone()),
            Ok(ground) => return Ok(Some(ground)),
            Err(doubt) => {
                tracing::warn!(party = %who.address, "nothing is shared: {doubt}");
                Identity::Doubted(doubt.to_string())
            }
        };
        Ok(None)
    }

    /// The administrator's pin, in place of any other. It outranks what the domain publishes.
    pub fn pin(
        wallet: &mut Transaction,
        domain: &str,
        entity: Entity,
        now: Timestamp,
    ) -> Result<(), wallet::Error> {
        Self::store(wallet, domain, entity, ADMINISTRATOR, now)
    }

    /// Pins the domain of a first contact who has been accepted, and so verifies her.
    pub(in crate::manager) fn accept(
        wallet: &mut Transaction,
        who: &mut Participant,
        now: Timestamp,
    ) -> Result<(), wallet::Error> {
        if let (Identity::FirstContact(vouched), Some(domain)) =
            (&who.identity, who.address.domain())
        {
            let by = format!("{BY_A_CALL}{}", who.address);
            Self::store(wallet, domain, vouched.domain.clone(), &by, now)?;
            who.identity = Identity::Verified(vouched.clone());
        }
        Ok(())
    }

    /// Stores the outcome of a fetch that began `at`. A failure leaves the last copy as it is.
    pub fn note_fetch(
        wallet: &mut Transaction,
        domain: &str,
        outcome: Result<DomainKeys, Failure>,
        at: Timestamp,
        now: Timestamp,
    ) -> Result<(), wallet::Error> {
        let mut known = fetched(wallet, domain)?;
        let earlier = known.published.as_ref();
        // Another manager's later fetch has overtaken this one.
        if earlier.is_some_and(|it| at < it.fetched && it.fetched <= now) {
            return Ok(());
        }
        match outcome {
            Ok(file) => {
                if earlier.is_none_or(|it| it.file.keys != file.keys) {
                    let keys = Vec::from_iter(file.keys.iter().map(Entity::to_string));
                    let what = format!("{domain} publishes [{}]", keys.join(", "));
                    wallet.audit(&Event::new(now, "pin", domain_keys::url(domain), what))?;
                }
                retire(wallet, &file, now)?;
                known = Fetched {
                    published: Some(Published {
                        file,
                        since: earlier.map_or(now, |it| it.since),
                        fetched: at,
                    }),
                    failure: None,
                };
            }
            Err(why) => known.failure = Some(Failed { at: now, why }),
        }
        let expires = known.published.is_none().then(|| KEEP_ABSENCE.after(now));
        wallet.put(domain, &known, expires)
    }

    /// Makes the domain's next call a first contact. False if it was not pinned and has not published.
    pub fn forget(
        wallet: &mut Transaction,
        domain: &str,
        now: Timestamp,
    ) -> Result<bool, wallet::Error> {
        let has_published = fetched(wallet, domain)?.published.is_some();
        wallet.delete::<Fetched>(domain)?;
        let known = wallet.delete::<Self>(domain)? || has_published;
        if known {
            wallet.audit(&Event::new(now, "unpin", ADMINISTRATOR, domain))?;
        }
        Ok(known)
    }

    /// Writes into each pin of an earlier version who set it, while the audit log still says so.
    pub(in crate::manager) fn upgrade(wallet: &mut Transaction) -> Result<(), wallet::Error> {
        for mut stored in wallet.list::<Self>("")? {
            if stored.value.manual.is_none() {
                stored.value.manual = Some(stored.value.is_manual(wallet)?);
                wallet.put(&stored.key, &stored.value, None)?;
            }
        }
        Ok(())
    }

    /// A pin whose author is not known counts as the administrator's, which nothing replaces.
    fn is_manual(&self, wallet: &Snapshot) -> Result<bool, wallet::Error> {
        if let Some(manual) = self.manual {
            return Ok(manual);
        }
        let second = SignedDuration::from_secs(1);
        let query = Query {
            kind: Some("pin".to_owned()),
            since: self.since.checked_sub(second).ok(),
            until: self.since.checked_add(second).ok(),
            ..Query::default()
        };
        let (what, mut manual) = (format!("{} is {}", self.domain, self.entity), true);
        wallet.each_audit_entry(&query, |it| {
            if it.event.what == what {
                manual = !it.event.who.starts_with(BY_A_CALL);
            }
            Ok::<_, wallet::Error>(())
        })?;
        Ok(manual)
    }

    fn store(
        wallet: &mut Transaction,
        domain: &str,
        entity: Entity,
        by: &str,
        now: Timestamp,
    ) -> Result<(), wallet::Error> {
        wallet.audit(&Event::new(now, "pin", by, format!("{domain} is {entity}")))?;
        let peer = Self {
            domain: domain.to_owned(),
            entity,
            since: now,
            manual: Some(by == ADMINISTRATOR),
        };
        wallet.put(domain, &peer, None)
    }
}

/// Ends what has been delegated here to a domain's earlier keys, or to their roles. Other keys'
/// revocations are left out, since a web server could make them up without end.
fn retire(
    wallet: &mut Transaction,
    file: &DomainKeys,
    now: Timestamp,
) -> Result<(), wallet::Error> {
    for revocation in file.retired() {
        let key = revocation.revoker().clone();
        if is_known(wallet, &key) && wallet.add(revocation)? == Added::New {
            let (url, what) = (
                domain_keys::url(&file.domain),
                format!("key {key}, by {key}"),
            );
            wallet.audit(&Event::new(now, "revoke", url, what))?;
        }
    }
    Ok(())
}

fn is_known(wallet: &Snapshot, key: &Entity) -> bool {
    wallet.by_fingerprint(&key.id.fingerprint()).is_some()
}

fn fetched(wallet: &Snapshot, domain: &str) -> Result<Fetched, wallet::Error> {
    Ok(wallet.get(domain)?.map(|it| it.value).unwrap_or_default())
}
