//! A wallet's delegations in memory, indexed both ways and changed in constant time.

use foldhash::HashMap;
use smallvec::SmallVec;

use super::{Lookup, Source, SourceError, index::Index};
use crate::model::{
    Delegation, DelegationId, DiscoveryTags, EntityId, Object, Revocation, Role, Statement,
    Subject, Target,
};

/// Entities and roles are nodes, and delegations are edges in two doubly linked lists each.
#[derive(Debug, Default)]
pub struct Graph {
    entities: Index,
    roles: HashMap<Role, u32>,
    ids: Index,
    nodes: Vec<Node>,
    edges: Vec<Edge>,
    free_nodes: Vec<u32>,
    free_edges: Vec<u32>,
    tagged: usize,
    staged: Staged,
    revocations: HashMap<Revoked, SmallVec<[Revocation; 1]>>,
}

impl Graph {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn len(&self) -> usize {
        self.ids.len() - self.staged.len
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether any delegation has a discovery tag.
    pub fn has_tags(&self) -> bool {
        self.tagged > 0
    }

    pub fn get(&self, id: DelegationId) -> Option<&Delegation> {
        self.edge(self.edge_of(id)?).delegation.as_ref()
    }

    /// Every delegation, revoked ones too.
    pub fn iter(&self) -> impl Iterator<Item = &Delegation> {
        let seen = self.edges.iter().filter(|it| !it.staged);
        seen.filter_map(|it| it.delegation.as_ref())
    }

    pub fn add(&mut self, statement: Statement) {
        match statement {
            Statement::Delegation(delegation) => self.insert(delegation),
            Statement::Revocation(revocation) => self.revoke(revocation),
        }
    }

    /// Adds a delegation. One that a known revocation covers is revoked from the start.
    pub fn insert(&mut self, delegation: Delegation) {
        match self.slot_of(delegation.id()) {
            Some(index) if self.edge(index).staged => {
                self.unstage(index);
                self.link(index);
            }
            Some(_) => {}
            None => {
                let index = self.make_edge(delegation);
                self.link(index);
            }
        }
    }

    /// Does most of the work of adding a delegation, which stays unseen until
    /// [`Graph::publish_staged`]. It can be removed meanwhile.
    pub(crate) fn stage(&mut self, delegation: Delegation) {
        if self.slot_of(delegation.id()).is_none() {
            let index = self.make_edge(delegation);
            let edge = &mut self.edges[index as usize];
            edge.staged = true;
            self.staged.uses.resize(self.nodes.len(), 0);
            for node in edge.ends {
                self.staged.uses[node as usize] += 1;
            }
            self.staged.edges.push(index);
            self.staged.len += 1;
        }
    }

    pub(crate) fn publish_staged(&mut self) {
        for index in std::mem::take(&mut self.staged).edges {
            if std::mem::take(&mut self.edges[index as usize].staged) {
                self.link(index);
            }
        }
    }

    /// Removes up to `limit` staged delegations, and says whether all have gone.
    pub(crate) fn discard_staged(&mut self, limit: usize) -> bool {
        let kept = self.staged.edges.len().saturating_sub(limit);
        for index in self.staged.edges.split_off(kept) {
            let edge = self.edge(index);
            if let Some(delegation) = edge.delegation.as_ref().filter(|_| edge.staged) {
                self.remove(delegation.id());
            }
        }
        if kept == 0 {
            self.staged = Staged::default();
        }
        kept == 0
    }

    /// Revokes what it covers, now and when it arrives later.
    pub fn revoke(&mut self, revocation: Revocation) {
        for index in self.covered_by(&revocation) {
            self.edges[index as usize].revoked = true;
        }
        let known = self.revocations.entry(Revoked::by(&revocation));
        let known = known.or_default();
        if known.iter().all(|it| it.revoker() != revocation.revoker()) {
            known.push(revocation);
        }
    }

    /// Removes what a revocation covers and does not keep the revocation, so that ended calls
    /// cost no memory. The caller must never insert a delegation that it revokes.
    pub fn purge(&mut self, revocation: &Revocation) {
        for index in self.covered_by(revocation) {
            if let Some(id) = self.edge(index).delegation.as_ref().map(Delegation::id) {
                self.remove(id);
            }
        }
    }

    pub fn remove(&mut self, id: DelegationId) -> Option<Delegation> {
        let index = self.slot_of(id)?;
        self.ids.remove(&id.0, index);
        match self.edge(index).staged {
            true => self.unstage(index),
            false => self.unlink(index),
        }
        self.free_edges.push(index);
        let delegation = self.edges[index as usize].delegation.take()?;
        self.release(&delegation.subject);
        self.release(&delegation.object.role.clone().into());
        Some(delegation)
    }

    /// Whether the delegation is here and not revoked.
    pub(super) fn stands(&self, id: DelegationId) -> bool {
        self.edge_of(id).is_some_and(|it| !self.edge(it).revoked)
    }

    pub(super) fn entity_node(&self, entity: &EntityId) -> Option<u32> {
        let is_its = |node: u32| self.nodes[node as usize].key == *entity;
        self.entities.find(entity.as_bytes(), is_its)
    }

    pub(super) fn role_node(&self, role: &Role) -> Option<u32> {
        self.roles.get(role).copied()
    }

    /// The edges that give a node a role.
    pub(super) fn roles_of(&self, node: u32) -> impl Iterator<Item = &Edge> {
        self.walk(node, OUT, false).map(|index| self.edge(index))
    }

    pub(super) fn count_roles_of(&self, node: u32) -> usize {
        self.list(node, OUT, false).len as usize
    }

    fn edge(&self, index: u32) -> &Edge {
        &self.edges[index as usize]
    }

    fn make_edge(&mut self, mut delegation: Delegation) -> u32 {
        let id = delegation.id();
        delegation.share_names(|role| Some(self.roles.get_key_value(role)?.0));
        let from = self.make_node(&delegation.subject);
        let to = self.make_node(&delegation.object.role.clone().into());
        let edge = Edge {
            ends: [from, to],
            next: [NONE; 2],
            previous: [NONE; 2],
            assign: delegation.object.assign,
            tagged: delegation.tags != DiscoveryTags::default(),
            revoked: false,
            staged: false,
            delegation: Some(delegation),
        };
        let index = place(&mut self.edges, &mut self.free_edges, edge);
        self.ids.insert(&id.0, index);
        index
    }

    fn link(&mut self, index: u32) {
        let delegation = self.edge(index).delegation.as_ref();
        let revoked = delegation.is_some_and(|it| self.find_revocation(it).is_some());
        self.edges[index as usize].revoked = revoked;
        self.tagged += usize::from(self.edge(index).tagged);
        for end in [OUT, IN] {
            let list = self.list_of(index, end);
            let head = std::mem::replace(&mut list.head, index);
            list.len += 1;
            self.edges[index as usize].next[end] = head;
            if head != NONE {
                self.edges[head as usize].previous[end] = index;
            }
        }
    }

    fn unlink(&mut self, index: u32) {
        self.tagged -= usize::from(self.edge(index).tagged);
        for end in [OUT, IN] {
            let edge = self.edge(index);
            let (previous, next) = (edge.previous[end], edge.next[end]);
            self.list_of(index, end).len -= 1;
            match previous {
                NONE => self.list_of(index, end).head = next,
                _ => self.edges[previous as usize].next[end] = next,
            }
            if next != NONE {
                self.edges[next as usize].previous[end] = previous;
            }
        }
    }

    fn unstage(&mut self, index: u32) {
        let edge = &mut self.edges[index as usize];
        edge.staged = false;
        self.staged.len -= 1;
        for node in edge.ends {
            self.staged.uses[node as usize] -= 1;
        }
    }

    fn edge_of(&self, id: DelegationId) -> Option<u32> {
        self.slot_of(id).filter(|it| !self.edge(*it).staged)
    }

    /// A staged edge too.
    fn slot_of(&self, id: DelegationId) -> Option<u32> {
        let held = |index| self.edge(index).delegation.as_ref().map(Delegation::id);
        self.ids.find(&id.0, |index| held(index) == Some(id))
    }

    fn node(&self, subject: &Subject) -> Option<u32> {
        match subject {
            Subject::Entity(entity) => self.entity_node(&entity.id),
            Subject::Role(role) => self.role_node(role),
        }
    }

    fn make_node(&mut self, subject: &Subject) -> u32 {
        self.node(subject).unwrap_or_else(|| {
            let (key, lists) = (subject.entity().id, UNUSED);
            let node = place(&mut self.nodes, &mut self.free_nodes, Node { key, lists });
            match subject {
                Subject::Entity(_) => self.entities.insert(key.as_bytes(), node),
                Subject::Role(role) => drop(self.roles.insert(role.clone(), node)),
            }
            node
        })
    }

    fn release(&mut self, subject: &Subject) {
        let unused = |node: &u32| {
            let staged = self.staged.uses.get(*node as usize);
            self.nodes[*node as usize].lists == UNUSED && staged.is_none_or(|it| *it == 0)
        };
        if let Some(node) = self.node(subject).filter(unused) {
            self.free_nodes.push(node);
            match subject {
                Subject::Entity(entity) => self.entities.remove(entity.id.as_bytes(), node),
                Subject::Role(role) => drop(self.roles.remove(role)),
            }
        }
    }

    fn list(&self, node: u32, end: usize, assign: bool) -> List {
        self.nodes[node as usize].lists[end][usize::from(assign)]
    }

    fn list_of(&mut self, edge: u32, end: usize) -> &mut List {
        let edge = &self.edges[edge as usize];
        &mut self.nodes[edge.ends[end] as usize].lists[end][usize::from(edge.assign)]
    }

    fn walk(&self, node: u32, end: usize, assign: bool) -> impl Iterator<Item = u32> {
        let some = |index: u32| (index != NONE).then_some(index);
        let head = some(self.list(node, end, assign).head);
        std::iter::successors(head, move |&index| some(self.edge(index).next[end]))
    }

    fn between(&self, subject: &Subject, object: &Object) -> Option<impl Iterator<Item = u32>> {
        let ends = [self.node(subject)?, self.role_node(&object.role)?];
        let len = |end: usize| self.list(ends[end], end, object.assign).len;
        let end = if len(OUT) < len(IN) { OUT } else { IN };
        let shorter = self.walk(ends[end], end, object.assign);
        Some(shorter.filter(move |&index| self.edge(index).ends == ends))
    }

    fn first(&self, limit: usize, edges: Option<impl Iterator<Item = u32>>) -> Vec<Delegation> {
        let edges = edges.into_iter().flatten().take(limit);
        edges
            .filter_map(|index| self.edge(index).delegation.clone())
            .collect()
    }

    fn covered_by(&self, revocation: &Revocation) -> Vec<u32> {
        let mut edges: Vec<u32> = match Revoked::by(revocation) {
            Revoked::Delegation(id) => self.edge_of(id).into_iter().collect(),
            Revoked::Role(role) => {
                let lists = [(OUT, false), (OUT, true), (IN, false), (IN, true)];
                let all = |node| lists.map(|(end, assign)| self.walk(node, end, assign));
                let node = self.role_node(&role);
                node.into_iter().flat_map(all).flatten().collect()
            }
            // Too rare to be worth an index by issuer.
            Revoked::Key(_) => self.ids.slots().collect(),
        };
        edges.retain(|&index| {
            let delegation = self.edge(index).delegation.as_ref();
            delegation.is_some_and(|it| revocation.revokes(it))
        });
        edges
    }

    fn find_revocation(&self, delegation: &Delegation) -> Option<&Revocation> {
        if self.revocations.is_empty() {
            return None;
        }
        let role = &delegation.object.role;
        let targets = [
            Revoked::Delegation(delegation.id()),
            Revoked::Role(role.clone()),
            Revoked::Key(role.owner.id),
            Revoked::Key(delegation.issuer.id),
            Revoked::Key(delegation.subject.entity().id),
        ];
        let subject = delegation.subject.role().cloned().map(Revoked::Role);
        (targets.into_iter().chain(subject))
            .filter_map(|target| self.revocations.get(&target))
            .flatten()
            .find(|revocation| revocation.revokes(delegation))
    }
}

impl Source for Graph {
    fn delegations(
        &self,
        lookup: Lookup<'_>,
        limit: usize,
    ) -> Result<Vec<Delegation>, SourceError> {
        let (node, end, assign) = match lookup {
            Lookup::RolesOf(subject) => (self.node(subject), OUT, false),
            Lookup::RightsOf(subject) => (self.node(subject), OUT, true),
            Lookup::HoldersOf(object) => (self.role_node(&object.role), IN, object.assign),
            Lookup::Between(subject, object) => {
                return Ok(self.first(limit, self.between(subject, object)));
            }
        };
        Ok(self.first(limit, node.map(|node| self.walk(node, end, assign))))
    }

    fn revocation(&self, delegation: &Delegation) -> Result<Option<Revocation>, SourceError> {
        if self.stands(delegation.id()) {
            return Ok(None);
        }
        Ok(self.find_revocation(delegation).cloned())
    }
}

impl<S: Into<Statement>> FromIterator<S> for Graph {
    fn from_iter<I: IntoIterator<Item = S>>(statements: I) -> Self {
        let mut graph = Self::new();
        statements.into_iter().for_each(|it| graph.add(it.into()));
        graph
    }
}

/// A delegation's place in its subject's list (`OUT`) and in its object's (`IN`).
#[derive(Debug)]
pub(super) struct Edge {
    /// `None` in a free slot.
    delegation: Option<Delegation>,
    ends: [u32; 2],
    next: [u32; 2],
    previous: [u32; 2],
    assign: bool,
    tagged: bool,
    revoked: bool,
    /// It has its nodes, and is in neither list.
    staged: bool,
}

impl Edge {
    pub(super) fn object_node(&self) -> u32 {
        self.ends[IN]
    }

    /// The delegation, unless it is revoked.
    pub(super) fn standing(&self) -> Option<&Delegation> {
        self.delegation.as_ref().filter(|_| !self.revoked)
    }
}

#[derive(Debug, Default)]
struct Staged {
    /// Every staged edge, and slots that have held one.
    edges: Vec<u32>,
    len: usize,
    /// For each node, how many staged edges end at it.
    uses: Vec<u32>,
}

#[derive(Debug)]
struct Node {
    /// The entity, or the role's owner.
    key: EntityId,
    /// By end, then by `assign`.
    lists: [[List; 2]; 2],
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
struct List {
    head: u32,
    len: u32,
}

const OUT: usize = 0;
const IN: usize = 1;
const NONE: u32 = u32::MAX;
const UNUSED: [[List; 2]; 2] = [[List { head: NONE, len: 0 }; 2]; 2];

#[derive(Debug, PartialEq, Eq, Hash)]
enum Revoked {
    Delegation(DelegationId),
    Role(Role),
    Key(EntityId),
}

impl Revoked {
    fn by(revocation: &Revocation) -> Self {
        match revocation.target() {
            Target::Delegation(id) => Self::Delegation(*id),
            Target::Role(name) => Self::Role(Role::new(revocation.revoker().clone(), name.clone())),
            Target::Key(key) => Self::Key(key.id),
        }
    }
}

/// Stores an item in a free slot or a new one. Memory runs out long before 2^32 slots.
fn place<T>(slots: &mut Vec<T>, free: &mut Vec<u32>, item: T) -> u32 {
    if let Some(index) = free.pop() {
        slots[index as usize] = item;
        return index;
    }
    slots.push(item);
    (slots.len() - 1) as u32
}
