//! Who holds what, worked out in the most obvious way and with none of scaca's code.

use std::collections::BTreeSet;

pub const USERS: [&str; 3] = ["u0", "u1", "u2"];
/// Alice shares the first, the second makes one eligible for a team, and a policy denies the third.
pub const ROLES: [&str; 6] = [
    "A.member", "A.team", "A.banned", "A.other", "Dept.x", "Dept.y",
];
pub const BANNED: &str = ROLES[2];
/// Everyone holds it, so that the policies are always asked about its resource.
pub const PROBE: &str = "A.probe";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Condition {
    None,
    /// A pulled fact.
    Alert,
    /// A stored fact.
    InOffice,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Edge {
    /// A user's name or a role.
    pub subject: &'static str,
    pub role: &'static str,
    /// Gives the right to assign the role.
    pub assign: bool,
    pub issuer: &'static str,
    pub condition: Condition,
}

#[derive(Debug, Default)]
pub struct Model {
    pub edges: Vec<Edge>,
    /// Who has revoked whose key.
    pub revoked: BTreeSet<(&'static str, &'static str)>,
    /// `None` while its source is down.
    pub alert: Option<bool>,
    pub in_office: BTreeSet<&'static str>,
    /// Those who are on a live call with Alice.
    pub on_call: BTreeSet<&'static str>,
    pub has_policy: bool,
}

pub fn owner(role: &str) -> &str {
    role.split('.').next().unwrap()
}

/// The policy is about these resources alone.
pub fn is_policed(role: &str) -> bool {
    [PROBE, "A.member", "Dept.x"].contains(&role)
}

impl Edge {
    pub fn plain(subject: &'static str, role: &'static str, issuer: &'static str) -> Self {
        Self {
            subject,
            role,
            assign: false,
            issuer,
            condition: Condition::None,
        }
    }

    pub fn notation(&self) -> String {
        let condition = match self.condition {
            Condition::None => "",
            Condition::Alert => "(Alert == on) ",
            Condition::InOffice => "(Location == Office) ",
        };
        let (subject, role, issuer) = (self.subject, self.role, self.issuer);
        let mark = if self.assign { "'" } else { "" };
        format!("[{subject} -> {role}{mark}] {condition}{issuer}")
    }
}

impl Model {
    pub fn holds(&self, user: &'static str, role: &str) -> bool {
        self.roles(user, false).contains(role)
    }

    /// `None` if some role of hers cannot be settled.
    pub fn group(&self, user: &'static str) -> Option<BTreeSet<&'static str>> {
        Some(self.roles(user, false)).filter(|it| *it == self.roles(user, true))
    }

    /// Whether she may use the resource that needs this role.
    pub fn permits(&self, user: &'static str, role: &str) -> bool {
        let is_cleared = || self.group(user).is_some_and(|it| !it.contains(BANNED));
        self.holds(user, role) && (!self.has_policy || !is_policed(role) || is_cleared())
    }

    fn roles(&self, user: &'static str, unknown_is_true: bool) -> BTreeSet<&'static str> {
        let share = Edge::plain(user, ROLES[0], "alice");
        let share = self.on_call.contains(user).then_some(&share);
        let counts = |it: &&Edge| {
            let supports = |right: &Edge| {
                (right.assign, right.subject, right.role) == (true, it.issuer, it.role)
                    && self.stands(right, unknown_is_true)
            };
            !it.assign
                && self.stands(it, unknown_is_true)
                && !self.revoked.contains(&(owner(it.role), user))
                && (it.issuer == owner(it.role) || self.edges.iter().any(supports))
        };
        let edges = Vec::from_iter(self.edges.iter().chain(share).filter(counts));
        let mut held = BTreeSet::new();
        for _ in 0..=edges.len() {
            for edge in &edges {
                if edge.subject == user || held.contains(edge.subject) {
                    held.insert(edge.role);
                }
            }
        }
        held
    }

    fn stands(&self, edge: &Edge, unknown_is_true: bool) -> bool {
        let (keys, role_owner) = ([owner(edge.subject), edge.issuer], owner(edge.role));
        let is_revoked_by = |by| keys.iter().any(|key| self.revoked.contains(&(by, key)));
        let is_true = match edge.condition {
            Condition::None => true,
            Condition::Alert => self.alert.unwrap_or(unknown_is_true),
            Condition::InOffice => self.in_office.contains(edge.issuer),
        };
        is_true
            && !is_revoked_by("A")
            && !is_revoked_by(role_owner)
            && !self.revoked.contains(&("A", role_owner))
    }
}
