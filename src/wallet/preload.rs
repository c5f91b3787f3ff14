//! A mirror's part in a large import. It reads the batches while they are being staged and keeps
//! them unseen in its graph, so that little is left to do when the import is published.

use foldhash::HashMap;
use jiff::Timestamp;

use super::{
    Snapshot, delegations,
    error::Result,
    revocations,
    sql::params,
    staging::{Batches, ImportId},
};
use crate::{
    model::{Delegation, EntityId, Revocation, Target},
    prove::Graph,
};

/// The most delegations of a failed import that one step takes out of the graph.
const DISCARDED_AT_ONCE: usize = 2_000;

/// How much of an import the graph holds.
#[derive(Default)]
pub(super) struct Preload {
    /// The import, and its last batch that has been read.
    read: Option<(ImportId, i64)>,
    revocations: Vec<Revocation>,
    starts: Vec<Timestamp>,
}

/// What a mirror keeps of an import beside its graph.
pub(super) struct Published {
    /// Each revoker with a key that it has revoked.
    pub revoked_keys: Vec<(EntityId, EntityId)>,
    /// The starts of the delegations' periods, as far as they were still to come.
    pub starts: Vec<Timestamp>,
}

/// What is left after a step.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Backlog {
    NoImport,
    Batches(i64),
    /// Delegations of an import that failed.
    Leftovers,
}

impl Preload {
    /// Reads one more batch. The graph must be up to date with `snapshot`: the change log then
    /// tells it of every later revocation of what is read.
    pub fn step(&mut self, graph: &mut Graph, snapshot: &Snapshot) -> Result<Backlog> {
        let staged = snapshot.staging()?.batches();
        if !self.keep_only(staged.map(|it| it.import), graph) {
            return Ok(Backlog::Leftovers);
        }
        match staged {
            Some(batches) => self
                .read_next(batches, graph, snapshot)
                .map(Backlog::Batches),
            None => Ok(Backlog::NoImport),
        }
    }

    /// Reads the rest of an import and lets all of it count.
    pub fn publish(
        &mut self,
        batches: Batches,
        graph: &mut Graph,
        snapshot: &Snapshot,
    ) -> Result<Published> {
        while !self.keep_only(Some(batches.import), graph) {}
        while self.read_next(batches, graph, snapshot)? > 0 {}
        graph.publish_staged();
        let read = std::mem::take(self);
        Ok(Published {
            revoked_keys: purge(graph, &read.revocations),
            starts: read.starts,
        })
    }

    /// Drops some of what was read of any other import, and says whether all of that has gone.
    fn keep_only(&mut self, import: Option<ImportId>, graph: &mut Graph) -> bool {
        if self.read.is_some_and(|it| Some(it.0) == import) {
            return true;
        }
        *self = Self::default();
        graph.discard_staged(DISCARDED_AT_ONCE)
    }

    /// Gives the number of batches that are still unread.
    fn read_next(&mut self, all: Batches, graph: &mut Graph, snapshot: &Snapshot) -> Result<i64> {
        const DELEGATIONS: &str = "SELECT seq, body FROM delegations WHERE batch = ?1 ORDER BY seq";
        const REVOCATIONS: &str = "SELECT seq, body FROM revocations WHERE batch = ?1";
        let number = self.read.map_or(all.after, |it| it.1) + 1;
        if number > all.last {
            return Ok(0);
        }
        let found = (snapshot.sql).all(DELEGATIONS, params![number], delegations::read)?;
        let held = snapshot.revocations_of(&found)?;
        let staged = (snapshot.sql).all(REVOCATIONS, params![number], revocations::read)?;
        let now = Timestamp::now();
        for delegation in found.into_iter().filter(|it| held.of(it).is_none()) {
            self.starts
                .extend(delegation.validity.valid.filter(|it| now < *it));
            graph.stage(delegation);
        }
        self.revocations.extend(staged);
        self.read = Some((all.import, number));
        Ok(all.last - number)
    }
}

/// Takes what is revoked out of the graph, and gives each revoker with a key that it has revoked.
/// One pass over the graph serves all of those.
fn purge(graph: &mut Graph, revocations: &[Revocation]) -> Vec<(EntityId, EntityId)> {
    let (mut by_key, mut keys) = (HashMap::<_, Vec<_>>::default(), Vec::new());
    for revocation in revocations {
        match revocation.target() {
            Target::Key(key) => {
                by_key.entry(key.id).or_default().push(revocation);
                keys.push((revocation.revoker().id, key.id));
            }
            _ => graph.purge(revocation),
        }
    }
    if !keys.is_empty() {
        let is_revoked = |it: &&Delegation| {
            let named = [&it.issuer, it.subject.entity(), &it.object.role.owner];
            let mut aimed = named.iter().filter_map(|key| by_key.get(&key.id)).flatten();
            aimed.any(|revocation| revocation.revokes(it))
        };
        let revoked: Vec<_> = graph
            .iter()
            .filter(is_revoked)
            .map(Delegation::id)
            .collect();
        revoked.into_iter().for_each(|id| drop(graph.remove(id)));
    }
    keys
}
