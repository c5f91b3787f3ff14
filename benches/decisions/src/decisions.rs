//! A decision as a manager makes it, with its checked proof, beside Cedar's.

use std::time::Instant;

use anyhow::{Context, Result};
use jiff::Timestamp;
use scaca::{
    context::{Facts, Ontology, Situation},
    model::{EntityId, Revocation, Role, Target},
    prove::{Decider, Graph, Proof},
    wallet::{Mirror, View, Wallet},
};

use crate::{
    cedar::Cedar,
    company::{Company, DEPTH, Node, USERS, user_key},
    measure::{agree, each, medians, percentile},
    site::Site,
    table::{self, Figure::Seconds},
};

const ROUNDS: usize = 9;
/// A round of repeated queries asks this many users this many times each.
const REPEATED: (usize, usize) = (100, 200);
const REVOCATIONS: usize = 300;

/// What a manager holds in order to decide.
pub struct Engine {
    mirror: Mirror,
    decider: Decider,
    ontology: Ontology,
    role: Role,
}

pub fn run() -> Result<()> {
    let (company, site) = (Company::new(USERS)?, Site::new()?);
    company.store(&site.wallet)?;
    let (engine, cedar) = (
        Engine::load(&company, &site.wallet)?,
        Cedar::load(&company)?,
    );
    let mut steady = Vec::new();
    for (permit, answer) in [(true, "permit"), (false, "denial")] {
        let users = company.users(permit);
        let fresh: Vec<_> = users.chunks_exact(users.len() / ROUNDS).collect();
        let first = medians(ROUNDS, |round| race(&engine, &cedar, fresh[round], permit))?;
        let few = users[..REPEATED.0].repeat(REPEATED.1);
        let repeated = medians(ROUNDS, |_| race(&engine, &cedar, &few, permit))?;
        for (times, asked) in [(first, "first time"), (repeated, "repeated")] {
            let [bare, checked, theirs] = times.map(Seconds);
            let (work, theirs) = (format!("{answer}, {asked}"), ("Cedar", theirs));
            table::compare(&work, bare, theirs, table::Target::AtMost(0.5));
            let work = format!("{work}, with the freshness check");
            table::compare(&work, checked, theirs, table::Target::AtMost(0.75));
        }
        steady.push(first);
    }
    let [bare, checked, _] = steady[0].map(|it| ("steady permit", Seconds(it)));
    let work = "applying a revocation, and the next decision";
    let applied = Seconds(after_applying(&company, &engine)?);
    table::compare(work, applied, bare, table::Target::AtMost(10.0));
    let work = "the same, reading it from the database first";
    let read = Seconds(after_reading(&company, &engine, &site.wallet)?);
    table::compare(work, read, checked, table::Target::None);
    Ok(())
}

impl Engine {
    pub fn load(company: &Company, wallet: &Wallet) -> Result<Self> {
        Ok(Self {
            mirror: Mirror::new(wallet)?,
            decider: Decider::default(),
            ontology: Ontology::default(),
            role: company.role(Node::WANTED)?,
        })
    }

    /// Reads the clock, and asks the database whether anything has changed.
    pub fn prove(&self, user: EntityId) -> Result<Option<Proof>> {
        let prove = |it: &View| self.prove_in(it.graph(), it.facts(), user, Timestamp::now());
        self.mirror.read_quickly(prove)?
    }

    fn prove_in(
        &self,
        graph: &Graph,
        facts: &Facts,
        user: EntityId,
        now: Timestamp,
    ) -> Result<Option<Proof>> {
        let situation = Situation::new(&self.ontology, facts);
        Ok((self.decider).decide(graph, &situation, user, &self.role, now)?)
    }
}

/// The time of a decision without the freshness check, with it, and in Cedar. Ours have half of
/// the users each, so that neither warms the caches for the other.
fn race(engine: &Engine, cedar: &Cedar, users: &[usize], permit: bool) -> Result<[f64; 3]> {
    let keys = users.iter().map(|it| Ok(user_key(*it)?.id()));
    let keys: Vec<_> = keys.collect::<Result<_>>()?;
    let requests = users.iter().map(|it| cedar.request(*it));
    let requests: Vec<_> = requests.collect::<Result<_>>()?;
    let ((some, others), now) = (keys.split_at(keys.len() / 2), Timestamp::now());
    let check = |proof: Option<Proof>| agree("scaca", proof.is_some(), permit);
    let bare = engine.mirror.read(|view| {
        let (graph, facts) = (view.graph(), view.facts());
        each(some, |it| check(engine.prove_in(graph, facts, *it, now)?))
    })?;
    Ok([
        bare?,
        each(others, |it| check(engine.prove(*it)?))?,
        each(&requests, |it| agree("Cedar", cedar.permits(it), permit))?,
    ])
}

/// The mean time to take a revoked link out of the graph and deny a user who relied on it.
fn after_applying(company: &Company, engine: &Engine) -> Result<f64> {
    let (mut graph, now) = (Graph::new(), Timestamp::now());
    let facts = company.facts()?.into_iter().collect();
    company.each_statement(|it| {
        graph.add(it);
        Ok(())
    })?;
    let mut cases = Vec::new();
    for (number, user) in company
        .users(true)
        .into_iter()
        .take(REVOCATIONS)
        .enumerate()
    {
        let user = user_key(user)?.id();
        let proof = engine.prove_in(&graph, &facts, user, now)?;
        // By turns the user's own link and her team's.
        cases.push((user, revoke(company, proof, number % 2)?));
    }
    // Asking about everyone else pushes those links out of the processor's caches again.
    for user in company.users(false) {
        engine.prove_in(&graph, &facts, user_key(user)?.id(), now)?;
    }
    each(&cases, |(user, revocation)| {
        graph.purge(revocation);
        let proof = engine.prove_in(&graph, &facts, *user, now)?;
        agree("scaca", proof.is_some(), false)
    })
}

/// The median time of the decision that follows a revocation's write.
fn after_reading(company: &Company, engine: &Engine, wallet: &Wallet) -> Result<f64> {
    let time = |user: usize| {
        let user = user_key(user)?.id();
        let revocation = revoke(company, engine.prove(user)?, 0)?;
        wallet.write(|it| it.add(revocation))?;
        let start = Instant::now();
        agree("scaca", engine.prove(user)?.is_some(), false)?;
        Ok(start.elapsed().as_secs_f64())
    };
    let times = company.users(true).into_iter().take(REVOCATIONS).map(time);
    Ok(percentile(times.collect::<Result<_>>()?, 50))
}

fn revoke(company: &Company, proof: Option<Proof>, link: usize) -> Result<Revocation> {
    let proof = proof.filter(|it| it.chain().len() == DEPTH);
    let link = proof.context("a user lacks her chain")?.chain()[link].id();
    let now = Timestamp::now();
    Ok(Revocation::sign(
        Target::Delegation(link),
        &company.key,
        now,
    ))
}
