//! `scaca audit` with no subcommand: the records themselves.

use std::collections::HashMap;

use jiff::{SignedDuration, Timestamp};
use scaca::{
    api::reference::{KEPT, Reference},
    audit::session_in,
    format::Notation,
    model::{CallId, DelegationId},
    text::Duration,
    wallet::{
        Snapshot,
        audit::{Entry, Event, Log, Query},
    },
};

use super::{
    filter::{Filter, Requester},
    output::{Form, Listing, printable},
};
use crate::{
    outcome::{Error, Exit, Result},
    shell::note,
};

/// How long after a request its refusal is looked for.
const LONGEST_WAIT: Duration = Duration::from_secs(86_400);
/// How far from an archived record the shares of its call are looked for.
const SHARES_WITHIN: SignedDuration = SignedDuration::from_hours(48);
/// Of how many delegations in the wallet the notation is kept.
const MAX_HELD: usize = 16_384;
const COLUMNS: [&str; 6] = ["number", "time", "kind", "who", "what", "call"];
/// The parts of `detail` that have columns of their own.
const DETAILS: [&str; 11] = [
    "session",
    "path",
    "method",
    "status",
    "sent",
    "received",
    "source",
    "role",
    "why",
    "reference",
    "key",
];

#[derive(clap::Args)]
pub struct Records {
    /// One call, by its Call-ID or its session's id. With no other flag it prints the call's report,
    /// and otherwise its records with their proofs
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    call: Option<String>,
    /// One kind of record, such as permit, deny, answer, close, share, offer, revoke, call, add, trust, pin or archive
    #[arg(long)]
    kind: Option<String>,
    #[command(flatten)]
    filter: Filter,
    /// The refusal that was given this reference; exit 1 if it has no record
    #[arg(long, value_name = "REF", conflicts_with_all = ["call", "who", "kind", "since", "until"])]
    reference: Option<Reference>,
    /// Show each record's delegations under it
    #[arg(long)]
    proofs: bool,
}

impl Records {
    pub fn is_narrowed(&self) -> bool {
        self.call.is_some()
            || self.kind.is_some()
            || self.reference.is_some()
            || self.filter.is_set()
    }

    /// The call, if nothing else is asked.
    pub fn only_call(&self) -> Option<&str> {
        let asks_more = self.kind.is_some() || self.filter.is_set() || self.proofs;
        self.call.as_deref().filter(|_| !asks_more)
    }

    pub fn run(&self, log: &Log<'_>, form: Form) -> Result {
        let call = self.call.as_deref().map(str::trim);
        let mut query = Query::default();
        let kind = self.kind.as_ref().map(|it| it.to_lowercase());
        // It may take a record of another kind to tie a key to an address.
        query.kind = kind.clone().filter(|_| self.filter.who.is_none());
        (query.since, query.until) = (self.filter.since, self.filter.until);
        // A session may span several Call-IDs, so the index cannot find it.
        let session = call.and_then(session_in);
        query.call = call
            .filter(|_| session.is_none())
            .map(str::parse)
            .transpose()?;
        let belongs = |event: &Event| {
            session.is_none_or(|it| event.detail["session"] == it)
                || event.call.as_ref().map(CallId::as_str) == call
        };
        let mut who = (self.filter.who.as_deref()).map(|it| Requester::new(it, log.wallet));
        if let (Some(who), Some(since)) = (&mut who, self.filter.since) {
            who.follow_before(since, log.wallet)?;
        }
        let columns = [&COLUMNS[..], &DETAILS, &["delegations", "detail"]].concat();
        let (mut out, mut shares) = (Listing::new(form, &columns), Shares::default());
        let mut visit = |entry: Entry| {
            let event = &entry.event;
            let wanted = who.as_mut().is_none_or(|it| it.made(event)) && belongs(event);
            if !wanted || kind.as_ref().is_some_and(|it| *it != event.kind) || out.is_closed() {
                return Ok(());
            }
            let shown = form != Form::Text || self.proofs || call.is_some();
            let ids = event.proof.iter().filter(|_| shown);
            let proof = ids.map(|id| shares.notation(log, *id, &entry));
            let proof = proof.collect::<Result<Vec<_>>>()?;
            if form == Form::Text {
                let under = proof.iter().map(|it| format!("\n      {}", printable(it)));
                return out.line(printable(&line(&entry)) + &String::from_iter(under));
            }
            let mut record = serde_json::to_value(&entry)?;
            record["delegations"] = proof.into();
            if form == Form::Csv {
                for name in DETAILS {
                    record[name] = event.detail[name].clone();
                }
            }
            out.record(&record)
        };
        match self.reference {
            Some(reference) => refusal(log, reference)?.map_or(Ok(()), &mut visit)?,
            None => log.each(&query, visit)?,
        }
        let is_empty = out.finish()? == 0;
        match self.reference {
            Some(reference) if is_empty => {
                note(no_record(log.wallet, reference)?);
                return Ok(Exit::No);
            }
            None if is_empty && form == Form::Text => note(match kind {
                Some(_) => {
                    "no record matches; `scaca audit --help` names the kinds, and a call's records are in the server's home"
                }
                None => "no record matches; a call's records are in the server's home",
            }),
            _ => {}
        }
        Ok(Exit::Yes)
    }
}

/// One that is too old for the index is searched for in the log.
fn refusal(log: &Log<'_>, reference: Reference) -> Result<Option<Entry>> {
    let mut found = reference.find(log)?.map(|it| it.1);
    if found.is_none() && KEPT.after(reference.time()) < Timestamp::now() {
        let (mut query, written) = (Query::default(), reference.to_string());
        query.since = Some(reference.time());
        query.until = Some(LONGEST_WAIT.after(reference.time()));
        log.each(&query, |entry| {
            if entry.event.detail["reference"] == written {
                found = Some(entry);
            }
            Ok::<_, Error>(())
        })?;
    }
    Ok(found)
}

fn no_record(wallet: &Snapshot, reference: Reference) -> Result<String> {
    let why = match reference.was_over_budget(wallet)? {
        true => {
            "that hour had more denials than audit.denials_per_hour, and the rest were only counted"
        }
        false => "a refusal's record is in the home of the server that made it",
    };
    let time = reference.time();
    Ok(format!(
        "no record has the reference {reference}, which dates from {time}; {why}"
    ))
}

/// The delegations that calls' records show. They outlast those in the wallet, which are pruned.
#[derive(Default)]
struct Shares {
    /// What the wallet has for an id. Each request of a call names the same few.
    held: HashMap<DelegationId, Option<String>>,
    /// Those of one call in the wallet's records, and of the days up to a time in the archives.
    of_call: Option<(CallId, Notations)>,
    archived: Option<(Timestamp, Notations)>,
}

type Notations = HashMap<DelegationId, String>;

impl Shares {
    fn notation(&mut self, log: &Log<'_>, id: DelegationId, entry: &Entry) -> Result<String> {
        let mut known = self.held(log.wallet, id)?;
        if let (None, Some(call)) = (&known, &entry.event.call) {
            known = self.of_call(log, call)?.get(&id).cloned();
            if known.is_none() {
                known = self.archived(log, entry.event.time)?.get(&id).cloned();
            }
        }
        Ok(known.unwrap_or_else(|| format!("delegation {id}")))
    }

    fn held(&mut self, wallet: &Snapshot, id: DelegationId) -> Result<Option<String>> {
        if let Some(known) = self.held.get(&id) {
            return Ok(known.clone());
        }
        if self.held.len() == MAX_HELD {
            self.held.clear();
        }
        let found = wallet.delegation(id)?.map(|it| it.notation(wallet));
        Ok(self.held.entry(id).or_insert(found).clone())
    }

    fn of_call(&mut self, log: &Log<'_>, call: &CallId) -> Result<&Notations> {
        if let Some(known) = self.of_call.take().filter(|it| it.0 == *call) {
            return Ok(&self.of_call.insert(known).1);
        }
        let (mut query, mut all) = (Query::default(), Notations::new());
        (query.call, query.kind) = (Some(call.clone()), Some("share".into()));
        (log.wallet).each_audit_entry(&query, |it| gather(&mut all, it))?;
        Ok(&self.of_call.insert((call.clone(), all)).1)
    }

    fn archived(&mut self, log: &Log<'_>, time: Timestamp) -> Result<&Notations> {
        // Records come nearly in the order of their times.
        if let Some(known) = self.archived.take().filter(|it| time < it.0) {
            return Ok(&self.archived.insert(known).1);
        }
        let (mut query, mut all) = (Query::default(), Notations::new());
        let until = time.checked_add(SHARES_WITHIN).unwrap_or(Timestamp::MAX);
        (query.since, query.until) = (time.checked_sub(SHARES_WITHIN).ok(), Some(until));
        query.kind = Some("share".into());
        log.each_archived(&query, |it| gather(&mut all, it))?;
        Ok(&self.archived.insert((until, all)).1)
    }
}

fn gather(all: &mut Notations, Entry { event, .. }: Entry) -> Result<()> {
    let written = event.detail["delegations"].as_array().into_iter().flatten();
    let written = written.map(|it| it.as_str().unwrap_or_default().to_owned());
    all.extend(event.proof.iter().copied().zip(written));
    Ok(())
}

fn line(Entry { number, event }: &Entry) -> String {
    let Event {
        time,
        kind,
        who,
        what,
        ..
    } = event;
    let mut line = format!("{number}  {time:.3}  {kind:<6}  {who}  {what}");
    let detail = |name| event.detail[name].as_str();
    let call = event.call.as_ref().map(CallId::as_str);
    let number = |name| event.detail[name].as_u64().map(|it| it.to_string());
    let (status, sent, received) = (number("status"), number("sent"), number("received"));
    let with = event.detail["with"]
        .as_array()
        .map(|all| Vec::from_iter(all.iter().filter_map(|it| it.as_str())).join(", "));
    for (label, text) in [
        ("", detail("path")),
        ("with ", with.as_deref()),
        ("by ", detail("method")),
        ("status ", status.as_deref()),
        ("sent ", sent.as_deref()),
        ("received ", received.as_deref()),
        ("from ", detail("source")),
        ("as ", detail("role")),
        ("why: ", detail("why")),
        ("call ", call),
        ("reference ", detail("reference")),
    ] {
        line.extend(text.map(|text| format!("  {label}{text}")));
    }
    line
}
