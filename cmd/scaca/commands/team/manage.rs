//! The administrator's team commands. Each signs and revokes a few delegations in one write.

use std::path::Path;

use jiff::Timestamp;
use scaca::{
    context::{Facts, Situation},
    format::{Notation, notation},
    home::Home,
    model::{Address, Delegation, DiscoveryTag, Entity, PrivateKey, Revocation, Target, Terms},
    prove::Lookup,
    setup::Company,
    team::{self, Label, Team, TeamRole},
    text::{did_you_mean, excerpt},
    wallet::{Snapshot, Wallet, audit::Event},
};
use serde_json::json;

use super::Joining;
use crate::{
    commands::prove::abroad::domain_of,
    outcome::{Error, Exit, Result},
    shell::Shell,
};

/// Seconds for which a mapped role's home is believed.
const TTL: u32 = 60;

pub struct Domain<'a> {
    home: &'a Home,
    domain_home: Option<&'a Path>,
    shell: &'a Shell,
    wallet: Wallet,
    owner: Entity,
    now: Timestamp,
}

/// What to sign, and what to revoke.
type Plan = (Vec<Terms>, Vec<Delegation>);

impl<'a> Domain<'a> {
    pub fn open(home: &'a Home, domain_home: Option<&'a Path>, shell: &'a Shell) -> Result<Self> {
        let wallet = Wallet::of(home)?;
        let owner = domain_of(home, &wallet)?.ok_or_else(|| {
            Error::new("a team belongs to a domain, and this home has none")
                .hint("choose the server's home with --home; `scaca init` makes one")
        })?;
        Ok(Self {
            now: Timestamp::now(),
            home,
            domain_home,
            shell,
            wallet,
            owner,
        })
    }

    pub fn create(&self, name: Label, mut roles: Vec<Label>) -> Result {
        roles.sort();
        roles.dedup();
        if roles.len() > team::MAX_ROLES {
            let why = format!("a team has at most {} roles", team::MAX_ROLES);
            return Err(Error::new(why));
        }
        self.change(|wallet| match self.team(wallet, &name) {
            Ok(_) => Err(Error::new(format!("there is a team {name} already"))),
            Err(_) => Ok((Team::create(&self.owner, name, &roles)?, Vec::new())),
        })
    }

    pub fn admit(&self, joining: &Joining) -> Result {
        self.change(|wallet| {
            let team = self.team(wallet, &joining.team)?;
            let subject = notation::parse_subject(&joining.who, wallet)?;
            let keeper = subject.entity().clone();
            let right = role_in(&team, joining.role.as_ref())?.eligibility();
            let mut terms = Terms::new(subject, right, self.owner.clone());
            terms.validity.invalid = joining.expires.map(|it| it.after(self.now));
            terms.tags.subject = joining.home_wallet.clone().map(|home| {
                Box::new(DiscoveryTag {
                    home,
                    keeper,
                    ttl: TTL,
                    subject_search: true,
                    object_search: true,
                })
            });
            let same = team::standing(wallet, Lookup::Between(&terms.subject, &terms.object))?;
            Ok((vec![terms], same))
        })
    }

    pub fn remove(&self, name: &Label, what: &str) -> Result {
        self.change(|wallet| {
            let party = notation::parse_subject(what, wallet)?;
            let mut named = self.team(wallet, name)?.delegations(wallet)?;
            named.retain(|it| it.subject == party || party.role() == Some(&it.object.role));
            if named.is_empty() {
                let why = format!("\"{}\" has no part in {name}", excerpt(what));
                return Err(Error::new(why).hint("`scaca team list` shows who has"));
            }
            Ok((Vec::new(), named))
        })
    }

    pub fn grant(&self, name: &Label, granted: &str, to: Option<&Label>) -> Result {
        self.change(|wallet| {
            let team = self.team(wallet, name)?;
            let granted = notation::parse_role(granted, wallet)?;
            if granted.owner != self.owner || granted.name.is_reserved() {
                let why = "a team is granted only ordinary roles of its own domain";
                return Err(Error::new(why).at(granted.notation(wallet)));
            }
            let holder = match to {
                Some(_) => role_in(&team, to)?.rights.clone(),
                None => team.whole,
            };
            let terms = Terms::new(holder, granted, self.owner.clone());
            let same = team::standing(wallet, Lookup::Between(&terms.subject, &terms.object))?;
            Ok((Vec::from_iter(same.is_empty().then_some(terms)), Vec::new()))
        })
    }

    pub fn tie(&self, name: &Label, session: Option<&str>, host: Option<&Address>) -> Result {
        self.change(|wallet| {
            let mut live: Vec<_> = wallet.live_sessions(self.now)?;
            live.retain(|it| {
                session.is_none_or(|name| it.is_called(name))
                    && host.is_none_or(|host| it.sharer(host).is_some())
            });
            let [session] = &live[..] else {
                let why = format!(
                    "{} live sessions match, and a team is tied to one",
                    live.len()
                );
                return Err(Error::new(why).hint("name one from `scaca session list`"));
            };
            let sharer = host.map_or(session.sharers().first(), |it| session.sharer(it));
            let signer = sharer.and_then(|it| it.signer.as_ref().ok());
            let signer =
                signer.ok_or_else(|| Error::new("no local user can sign for that session"))?;
            let gate =
                |it: &TeamRole| it.tied_gate(signer, &session.id.activity(), session.deadline);
            self.replace_gates(wallet, name, |it| gate(it).into())
        })
    }

    pub fn untie(&self, name: &Label) -> Result {
        self.change(|wallet| self.replace_gates(wallet, name, |it| vec![it.open_gate()]))
    }

    pub fn delete(&self, name: &Label) -> Result {
        self.change(|wallet| Ok((Vec::new(), self.team(wallet, name)?.delegations(wallet)?)))
    }

    pub fn list(&self, only: &[Label]) -> Result {
        let ontology = self.home.ontology()?;
        let (mut values, mut lines) = (Vec::new(), Vec::new());
        self.wallet.read(|wallet| -> Result<()> {
            let facts = Facts::from_iter(wallet.facts()?);
            let context = Situation::new(&ontology, &facts);
            let teams = match only {
                [] => Team::all(wallet, &self.owner)?,
                _ => (only.iter().map(|it| self.team(wallet, it))).collect::<Result<_>>()?,
            };
            for team in teams {
                for role in &team.roles {
                    let roster = role.roster(&team, wallet, &context, self.now)?;
                    let open = roster.open;
                    let eligible =
                        Vec::from_iter(roster.eligible.iter().map(|it| it.notation(wallet)));
                    let active = Vec::from_iter(roster.active.iter().map(|it| it.notation(wallet)));
                    let granted =
                        Vec::from_iter(roster.granted.iter().map(|it| it.notation(wallet)));
                    let state = if open { "open" } else { "closed" };
                    lines.push(format!("{}:{} {state}", team.name, role.name));
                    for (what, who) in [
                        ("granted", &granted),
                        ("eligible", &eligible),
                        ("activated", &active),
                    ] {
                        lines.extend(
                            (!who.is_empty()).then(|| format!("  {what}: {}", who.join(", "))),
                        );
                    }
                    values.push(json!({
                        "team": team.name, "role": role.name, "open": open,
                        "granted": granted, "eligible": eligible, "activated": active,
                    }));
                }
            }
            Ok(())
        })?;
        self.shell.print(&values, lines)?;
        Ok(Exit::Yes)
    }

    fn replace_gates(
        &self,
        wallet: &Snapshot,
        name: &Label,
        gate: impl Fn(&TeamRole) -> Vec<Terms>,
    ) -> Result<Plan> {
        let mut plan = Plan::default();
        for role in &self.team(wallet, name)?.roles {
            plan.0.extend(gate(role));
            plan.1.extend(role.gates(wallet)?);
        }
        Ok(plan)
    }

    fn team(&self, wallet: &Snapshot, name: &Label) -> Result<Team> {
        let all = Team::all(wallet, &self.owner)?;
        all.iter()
            .find(|it| it.name == *name)
            .cloned()
            .ok_or_else(|| {
                let mend =
                    did_you_mean(&name.to_string(), all.iter().map(|it| it.name.to_string()));
                Error::new(format!("there is no team {name}{mend}"))
            })
    }

    fn key(&self, of: &Entity) -> Result<PrivateKey> {
        let missing = || {
            Error::new(format!(
                "this needs the private key of {of}, which is not in the home"
            ))
        };
        match self.home.key_of(of)? {
            None if *of == self.owner => {
                Ok(Company::open(self.home, self.domain_home)?.domain_key()?)
            }
            found => found.ok_or_else(missing),
        }
    }

    /// Carries a plan out, and prints what was signed and revoked.
    fn change(&self, plan: impl FnOnce(&Snapshot) -> Result<Plan>) -> Result {
        let key = self.key(&self.owner)?;
        let done = self.wallet.write(|wallet| -> Result<_> {
            let (sign, revoke) = plan(wallet)?;
            let mut done = Vec::new();
            for it in revoke {
                wallet.add(Revocation::sign(
                    Target::Delegation(it.id()),
                    &key,
                    self.now,
                ))?;
                done.push(("revoke", it));
            }
            for terms in sign {
                let other = (terms.issuer != self.owner).then(|| self.key(&terms.issuer));
                let it = terms.sign(other.transpose()?.as_ref().unwrap_or(&key))?;
                wallet.add(it.clone())?;
                done.push(("add", it));
            }
            let mut told = Vec::new();
            for (kind, it) in done {
                let notation = it.notation(&**wallet);
                let mut event = Event::new(self.now, kind, "team", &notation);
                event.proof = vec![it.id()];
                wallet.audit(&event)?;
                told.push((kind, it.id(), notation));
            }
            Ok(told)
        })?;
        let values = done
            .iter()
            .map(|(kind, id, it)| json!({ "action": kind, "id": id, "notation": it }));
        let lines = done.iter().map(|(kind, _, it)| format!("{kind:6} {it}"));
        self.shell.print(&Vec::from_iter(values), lines)?;
        Ok(Exit::Yes)
    }
}

fn role_in<'t>(team: &'t Team, name: Option<&Label>) -> Result<&'t TeamRole> {
    let wanted = name.map_or("member".to_owned(), Label::to_string);
    let only = team
        .roles
        .first()
        .filter(|_| name.is_none() && team.roles.len() == 1);
    let named = || team.roles.iter().find(|it| it.name.to_string() == wanted);
    only.or_else(named).ok_or_else(|| {
        let all = Vec::from_iter(team.roles.iter().map(|it| it.name.to_string()));
        Error::new(format!("{} has no role {wanted}", team.name))
            .hint(format!("give --role, with one of: {}", all.join(", ")))
    })
}
