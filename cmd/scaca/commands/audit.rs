//! `scaca audit`.

use std::{
    collections::{HashMap, HashSet},
    io::Write,
};

use jiff::Timestamp;
use scaca::{
    api::reference::{KEPT, Reference},
    format::{Names, Notation},
    home::Home,
    model::{CallId, DelegationId, EntityId, RoleName},
    text::{Duration, parse_time},
    wallet::{
        Snapshot, Wallet,
        audit::{Entry, Event, Head, Query},
    },
};
use serde_json::json;

use crate::{
    outcome::{Error, Exit, Result},
    shell::{Shell, Stdout, note},
};

/// The hexadecimal digits that end a session's id.
const SESSION_DIGITS: usize = 16;
/// How long after a request its refusal is looked for.
const LONGEST_WAIT: Duration = Duration::from_secs(86_400);

/// Show who reached what, in which call and by which proof
///
/// It prints the records of the audit log that match every flag, oldest first: number, time, kind,
/// who and what. Run it in the server's home; the manager need not be running.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  scaca audit --call 8f3c2a@a.example
  scaca audit --who bob@b.example --kind permit --since 24h
  scaca audit --since 2030-01-31 --until 2030-02-01 --json
  scaca audit --reference 1G4K-7QXM-2B9F
  scaca audit verify > head.txt
  scaca audit verify --head \"$(cat head.txt)\"")]
pub struct Args {
    #[command(subcommand)]
    action: Option<Action>,
    /// One call, by its Call-ID or its session's id. Proofs are shown
    #[arg(long, value_name = "ID", allow_hyphen_values = true)]
    call: Option<String>,
    /// One requester, by address, its user part, a pinned name or a key's #fingerprint
    #[arg(long, value_name = "WHO")]
    who: Option<String>,
    /// One kind of record, such as permit, deny, answer, close, share, offer, revoke, add, trust or pin
    #[arg(long)]
    kind: Option<String>,
    /// From this time (2030-01-31T09:00:00Z), or this long ago (90m, 7d)
    #[arg(long, value_name = "WHEN", value_parser = when, allow_hyphen_values = true)]
    since: Option<Timestamp>,
    /// Up to, but not including, this time
    #[arg(long, value_name = "WHEN", value_parser = when, allow_hyphen_values = true)]
    until: Option<Timestamp>,
    /// The refusal that was given this reference; exit 1 if it has no record
    #[arg(long, value_name = "REF", conflicts_with_all = ["call", "who", "kind", "since", "until"])]
    reference: Option<Reference>,
    /// Show each record's delegations under it
    #[arg(long)]
    proofs: bool,
}

#[derive(clap::Subcommand)]
enum Action {
    /// Check the hash chain and print its head; exit 1 if a record was edited or removed
    Verify {
        /// A head that an earlier run printed. It shows a log that was rewritten whole or cut short
        #[arg(long, value_name = "NUMBER:HASH")]
        head: Option<Head>,
    },
}

impl Args {
    pub fn run(self, shell: &Shell) -> Result {
        let wallet = Wallet::of(&Home::open(shell.home_dir()?)?)?;
        let texts = [&self.call, &self.who, &self.kind];
        let narrowed = texts.iter().any(|it| it.is_some()) || self.since.or(self.until).is_some();
        match self.action {
            Some(_) if narrowed || self.reference.is_some() => Err(Error::new(
                "verify checks the whole log, and takes no filter",
            )),
            Some(Action::Verify { head }) => verify(shell, &wallet, head),
            None => wallet.read(|wallet| self.list(shell, wallet)),
        }
    }

    fn list(&self, shell: &Shell, wallet: &Snapshot) -> Result {
        let call = self.call.as_deref().map(str::trim);
        let mut query = Query::default();
        query.kind = self.kind.as_ref().map(|it| it.to_lowercase());
        (query.since, query.until) = (self.since, self.until);
        // A session may span several Call-IDs, so the index cannot find it.
        let call_id = call.filter(|it| !could_be_a_session(it));
        query.call = call_id.map(str::parse).transpose()?;
        let mut who = self.who.as_deref().map(|it| Requester::new(it, wallet));
        let (mut out, mut shares, mut count) = (Stdout::new(), Shares::default(), 0);
        let mut visit = |entry: Entry| {
            let event = &entry.event;
            let wanted = who.as_mut().is_none_or(|it| it.made(event))
                && call.is_none_or(|it| belongs_to(event, it));
            if !wanted || out.is_closed() {
                return Ok(());
            }
            let shown = shell.json || self.proofs || call.is_some();
            let ids = event.proof.iter().filter(|_| shown);
            let proof = ids.map(|id| shares.notation(wallet, *id, event.call.as_ref()));
            let proof = proof.collect::<Result<Vec<_>>>()?;
            if shell.json {
                let mut record = serde_json::to_value(&entry)?;
                record["delegations"] = proof.into();
                write!(out, "{}\n  {record}", if count == 0 { "[" } else { "," })?;
            } else {
                writeln!(out, "{}", printable(&line(&entry)))?;
                for delegation in proof {
                    writeln!(out, "      {}", printable(&delegation))?;
                }
            }
            count += 1;
            Ok::<_, Error>(())
        };
        match self.reference {
            Some(reference) => refusal(wallet, reference)?.map_or(Ok(()), &mut visit)?,
            None => wallet.each_audit_entry(&query, visit)?,
        }
        let missed = self.reference.filter(|_| count == 0);
        if let Some(reference) = missed {
            note(no_record(wallet, reference)?);
        }
        match (shell.json, count) {
            (true, 0) => writeln!(out, "[]")?,
            (true, _) => writeln!(out, "\n]")?,
            (false, 0) if missed.is_none() => note(match query.kind {
                Some(_) => {
                    "no record matches; `scaca audit --help` names the kinds, and a call's records are in the server's home"
                }
                None => "no record matches; a call's records are in the server's home",
            }),
            (false, _) => {}
        }
        out.flush()?;
        Ok(missed.map_or(Exit::Yes, |_| Exit::No))
    }
}

/// One that is too old for the index is searched for in the log.
fn refusal(wallet: &Snapshot, reference: Reference) -> Result<Option<Entry>> {
    let mut found = reference.find(wallet)?.map(|it| it.1);
    if found.is_none() && KEPT.after(reference.time()) < Timestamp::now() {
        let (mut query, written) = (Query::default(), reference.to_string());
        query.since = Some(reference.time());
        query.until = Some(LONGEST_WAIT.after(reference.time()));
        wallet.each_audit_entry(&query, |entry| {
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

fn verify(shell: &Shell, wallet: &Wallet, kept: Option<Head>) -> Result {
    match wallet.read(|it| it.verify_audit(kept))? {
        Ok(head) => {
            let result = json!({ "whole": true, "records": head.number, "head": head });
            shell.print(&result, [head])?;
            note(format_args!(
                "the {} records of {wallet} are as they were written",
                head.number
            ));
            Ok(Exit::Yes)
        }
        Err(fault) => {
            let mut result = serde_json::to_value(fault)?;
            result["whole"] = false.into();
            shell.print(&result, [fault])?;
            Ok(Exit::No)
        }
    }
}

/// `--who`. A stranger's denials show only her key, so each key that bears her name is followed.
struct Requester {
    name: String,
    keys: HashSet<EntityId>,
}

impl Requester {
    fn new(typed: &str, names: &dyn Names) -> Self {
        let name = typed.trim().trim_start_matches("sip:");
        let pinned = name.parse().ok().and_then(|it| names.entity(&it));
        Self {
            name: name.to_lowercase(),
            keys: pinned
                .map(|it| it.id)
                .into_iter()
                .chain(name.parse())
                .collect(),
        }
    }

    fn made(&mut self, event: &Event) -> bool {
        let key = event.detail["key"]
            .as_str()
            .and_then(|it| it.parse::<EntityId>().ok());
        let who = event.who.to_lowercase();
        let fingerprint = self.name.rsplit('#').next();
        let named = who == self.name
            || who.split(['@', '#']).next() == Some(&self.name)
            || key.is_some_and(|it| fingerprint == Some(&it.fingerprint()));
        self.keys.extend(key.filter(|_| named));
        named || key.is_some_and(|it| self.keys.contains(&it))
    }
}

/// The delegations that one call's records show. They outlast those in the wallet, which are pruned.
#[derive(Default)]
struct Shares {
    call: Option<CallId>,
    notations: HashMap<DelegationId, String>,
}

impl Shares {
    fn notation(
        &mut self,
        wallet: &Snapshot,
        id: DelegationId,
        call: Option<&CallId>,
    ) -> Result<String> {
        if let Some(delegation) = wallet.delegation(id)? {
            return Ok(delegation.notation(wallet));
        }
        if call.is_some() && call != self.call.as_ref() {
            let mut query = Query::default();
            (query.call, query.kind) = (call.cloned(), Some("share".into()));
            self.notations.clear();
            wallet.each_audit_entry(&query, |Entry { event, .. }| {
                let written = event.detail["delegations"].as_array().into_iter().flatten();
                let written = written.map(|it| it.as_str().unwrap_or_default().to_owned());
                self.notations
                    .extend(event.proof.iter().copied().zip(written));
                Ok::<_, Error>(())
            })?;
            self.call = query.call;
        }
        let known = self.notations.get(&id).cloned();
        Ok(known.unwrap_or_else(|| format!("delegation {id}")))
    }
}

fn could_be_a_session(id: &str) -> bool {
    let digits = id.rsplit_once(':').map_or("", |it| it.1);
    digits.len() == SESSION_DIGITS && digits.bytes().all(|it| it.is_ascii_hexdigit())
}

fn belongs_to(event: &Event, id: &str) -> bool {
    let sessions = [Some(id), id.strip_prefix(RoleName::SESSION_PREFIX)];
    let session = event.detail["session"].as_str();
    event.call.as_ref().is_some_and(|it| it.as_str() == id)
        || (session.is_some() && sessions.contains(&session))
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

/// Requesters choose some of this text, and must not be able to draw a record of their own.
fn printable(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\'' | '\\' => c.to_string(),
        _ => c.escape_debug().to_string(),
    };
    text.chars().map(escape).collect()
}

fn when(text: &str) -> std::result::Result<Timestamp, &'static str> {
    let now = Timestamp::now();
    let has_unit = text.ends_with(char::is_alphabetic) && text.parse::<Duration>().is_ok();
    let ago = has_unit.then(|| parse_time(&format!("-{text}"), now).ok());
    let time = ago.flatten().or_else(|| parse_time(text, now).ok());
    time.ok_or("write a time, as in 2030-01-31T09:00:00Z, or how long ago, as in 90m or 7d")
}
