//! Figure 25: a user lists her calls, and in mid-call takes back, gives, accepts a first contact,
//! removes a visitor, or ends the session.

mod view;

use std::{collections::BTreeSet, sync::Arc};

use super::{
    authorizer::{Authorizer, Calls, Judge},
    domain::{Basis, Domain, Offers, Topic, shareable_role},
    error::Refusal,
    sessions::{Cause, Ledger, Sessions, Status},
};
use crate::{
    api::sessions::{Action, Change, SessionView},
    format::Notation,
    model::{Address, Entity, Object, Role, RoleName, Subject},
    prove::{self, Lookup, Source},
    session::{By, Identity, Opener, Participant, Scope, Session, SessionId, Suspension},
    wallet::{Lane, View},
};

pub const LOCKED: &str =
    "the administrator has taken that back, and only the administrator can give it again";

/// The most choices that a refusal names, and the most delegations that are read to find them.
pub const MAX_SUGGESTED: usize = 8;
const MAX_SEARCHED: usize = 256;

pub struct Sharing {
    pub domain: Arc<Domain>,
    pub sessions: Arc<Sessions>,
    pub authorizer: Arc<Authorizer>,
}

/// One local user's part in a session that has not ended.
pub struct Part {
    pub session: Arc<Session>,
    pub user: Address,
    suspended: Option<Suspension>,
}

/// Who asks: a user about her own calls, or the administrator about everyone's.
#[derive(Debug, Clone)]
pub enum Actor {
    User(Address),
    Administrator,
}

impl Actor {
    fn user(&self) -> Option<&Address> {
        match self {
            Self::User(user) => Some(user),
            Self::Administrator => None,
        }
    }

    fn by(&self) -> By {
        match self {
            Self::User(_) => By::User,
            Self::Administrator => By::Administrator,
        }
    }

    pub fn name(&self) -> &str {
        self.user().map_or("administrator", Address::as_str)
    }

    /// The one user whose calls are meant, if the actor is one or has named one.
    pub fn acting_for<'a>(
        &'a self,
        named: Option<&'a Address>,
    ) -> Result<Option<&'a Address>, Refusal> {
        if self
            .user()
            .zip(named)
            .is_some_and(|(own, named)| own != named)
        {
            return Err(Refusal::forbidden("a user can change only her own shares"));
        }
        Ok(self.user().or(named))
    }
}

impl Sharing {
    pub async fn list(&self, actor: &Actor, basis: &Basis) -> Result<Vec<SessionView>, Refusal> {
        let list = |it: &Judge<'_, '_>| self.show(it, &self.parts(it.view, actor.user(), basis));
        self.authorizer.ask(Calls::Unended, basis, list).await
    }

    pub async fn change(&self, actor: &Actor, change: Change) -> Result<Vec<SessionView>, Refusal> {
        let (user, action) = (actor.acting_for(change.user.as_ref())?, change.action);
        if action == Action::End && change.role.is_some() {
            let why = "a session ends whole; to take back one role, unshare it";
            return Err(Refusal::invalid(why));
        }
        if action == Action::Remove && (change.role.is_some() || change.with.is_none()) {
            let why = "name one visitor to remove, and no role";
            return Err(Refusal::invalid(why));
        }
        let role = change.role.as_ref().map(|it| self.role(it)).transpose()?;
        let parts = (self.domain).view(|view| self.parts(view, user, Basis::NONE))?;
        let chosen = choose(parts, &change)?;
        if action == Action::Unshare {
            check_unshare(&chosen, role.as_ref().zip(change.role.as_ref()))?;
        }
        let mut steps = Vec::new();
        for Part { session, user, .. } in &chosen {
            let with = (change.with.as_ref()).map(|it| participant_named(session, user, it));
            let scope = Scope {
                role: role.clone(),
                with: with.transpose()?,
            };
            if action == Action::Share {
                check_share(session, user, &scope, actor.by())?;
                if let Some((role, typed)) = role.as_ref().zip(change.role.as_ref()) {
                    self.check_assign(session, user, role, typed).await?;
                }
            }
            steps.push((session.id.clone(), user.clone(), scope));
        }
        let lane = match action {
            Action::Unshare | Action::End | Action::Remove => Lane::Urgent,
            Action::Share | Action::Accept => Lane::Normal,
        };
        let actor = actor.clone();
        let changed = self.sessions.write(lane, move |ledger| {
            let apply = |(id, user, scope)| apply(ledger, &id, &user, scope, action, &actor);
            steps.into_iter().map(apply).collect::<Result<Vec<_>, _>>()
        });
        let changed = changed.await?.into_iter().zip(chosen);
        let changed = Vec::from_iter(changed.filter_map(|(session, part)| {
            let session = Arc::new(session?);
            Some(Part { session, ..part })
        }));
        let show = |it: &Judge<'_, '_>| self.show(it, &changed);
        self.authorizer.ask(Calls::Unended, Basis::NONE, show).await
    }

    /// Each session that has not ended with each of its local users, or with the one given.
    pub fn parts(&self, view: &View, user: Option<&Address>, basis: &Basis) -> Vec<Part> {
        let mut parts = Vec::new();
        for (session, status) in self.sessions.of_user(view, user, basis) {
            let users = session.sharers().iter().map(|it| &it.address);
            let users = users.filter(|it| user.is_none_or(|user| user == *it));
            parts.extend(users.map(|user| Part {
                session: session.clone(),
                user: user.clone(),
                suspended: match &status {
                    Status::Suspended(why) => Some(why.clone()),
                    Status::Live(..) | Status::Ended => None,
                },
            }));
        }
        parts
    }

    /// One without its owner is the domain's.
    pub fn role(&self, typed: &str) -> Result<Role, Refusal> {
        let bare = typed.trim().parse::<RoleName>().ok();
        let is_plain = |c: char| c.is_alphanumeric() || "-_".contains(c);
        if let Some(name) = bare.filter(|it| it.as_str().chars().all(is_plain)) {
            return Ok(Role::new(self.domain.root.clone(), name));
        }
        let role = (self.domain).view(|view| shareable_role(typed, view.names()))?;
        role.map_err(Refusal::invalid)
    }

    /// A share that could prove nothing is refused, rather than signed in vain.
    pub async fn check_assign(
        &self,
        session: &Session,
        user: &Address,
        role: &Role,
        typed: &str,
    ) -> Result<(), Refusal> {
        let signer = signer_of(session, user)?;
        let instead = |it: &Judge<'_, '_>| match may_assign(it, &signer, role)? {
            true => Ok(None),
            false => {
                let others = assignable(it, &signer)?.into_iter().take(MAX_SUGGESTED);
                Ok(Some(Vec::from_iter(
                    others.map(|role| role.notation(it.view.names())),
                )))
            }
        };
        let Some(others) = (self.authorizer.ask(Calls::Unended, Basis::NONE, instead)).await?
        else {
            return Ok(());
        };
        let (signer, others) = (&signer.name, others.join(", "));
        let only = match others.is_empty() {
            true => String::new(),
            false => format!(". Check its spelling: {user} can share {others}"),
        };
        Err(Refusal::forbidden(format!(
            "{user} cannot share {typed}: {signer} does not hold {typed}'{only}. The administrator can allow a role by `scaca user add NAME --share ROLE --with PATTERN`"
        )))
    }

    pub fn show(&self, judge: &Judge<'_, '_>, parts: &[Part]) -> Result<Vec<SessionView>, Refusal> {
        let domain = &self.domain;
        let offers = (domain.offers).standing(judge.view, &domain.wallet, judge.basis)?;
        let shown = |part: &Part| {
            let sharer = part.session.sharer(&part.user)?;
            let supported = |role: &Role| {
                let signer = sharer.signer.as_ref();
                signer.is_ok_and(|it| may_assign(judge, it, role).unwrap_or(false))
            };
            Some(view::of(judge.view, part, sharer, &offers, supported))
        };
        Ok(parts.iter().filter_map(shown).collect())
    }
}

pub fn may_assign(judge: &Judge<'_, '_>, signer: &Entity, role: &Role) -> Result<bool, Refusal> {
    let right = Object::right_to_assign(role.clone());
    Ok(role.owner == *signer || judge.holds(signer.id, &right)?.is_held())
}

/// The roles that the signer may assign by a delegation to her, or to a role that she holds.
pub fn assignable(judge: &Judge<'_, '_>, signer: &Entity) -> Result<BTreeSet<Role>, Refusal> {
    judge.basis.on(Topic::Standing);
    judge.basis.on(Topic::Key(signer.id));
    let roles_in = |lookup: Lookup<'_>| {
        let given = judge.view.graph().delegations(lookup, MAX_SEARCHED);
        let roles = given
            .map_err(prove::Error::from)?
            .into_iter()
            .map(|it| it.object.role.clone());
        Ok::<_, Refusal>(roles.filter(|it| !it.name.is_session()))
    };
    let (mut held, mut roles) = (BTreeSet::new(), BTreeSet::new());
    let mut next = vec![signer.clone().into()];
    while let Some(holder) = next
        .pop()
        .filter(|_| held.len().max(roles.len()) < MAX_SEARCHED)
    {
        roles.extend(roles_in(Lookup::RightsOf(&holder))?);
        let new = roles_in(Lookup::RolesOf(&holder))?.filter(|it| held.insert(it.clone()));
        next.extend(new.map(Subject::from));
    }
    roles.retain(|it| !it.name.is_reserved() && may_assign(judge, signer, it).unwrap_or(false));
    Ok(roles)
}

/// Taking back may reach every call. Giving and ending must name one.
pub fn choose(mut parts: Vec<Part>, change: &Change) -> Result<Vec<Part>, Refusal> {
    if parts.is_empty() {
        return Err(Refusal::conflict("there is no call in progress"));
    }
    if let Some(call) = &change.call {
        parts.retain(|it| it.session.is_called(call));
    }
    let is_with = |part: &Part, is_meant: &dyn Fn(&Participant) -> bool| {
        part.session.others(&part.user).into_iter().any(is_meant)
    };
    if let Some(with) = &change.with {
        parts.retain(|it| is_with(it, &|it| goes_by(&it.address, with)));
    }
    match change.action {
        Action::Accept => {
            parts.retain(|it| is_with(it, &|it| matches!(it.identity, Identity::FirstContact(_))));
        }
        Action::End | Action::Remove => parts.dedup_by(|a, b| a.session.id == b.session.id),
        // A visit stands beside the phone call that led to it, on which no one is identified.
        Action::Share
            if parts
                .iter()
                .any(|it| it.session.opener() == Some(Opener::Visit)) =>
        {
            parts.retain(|it| is_with(it, &|it| it.key().is_some()));
        }
        Action::Share | Action::Unshare => {}
    }
    match parts.len() {
        0 if change.action == Action::Accept => Err(Refusal::conflict(
            "no first contact is waiting; see `scaca session list`",
        )),
        0 => Err(Refusal::conflict(
            "no call in progress has the id or the participant that you named; see `scaca session list`",
        )),
        2.. if change.action != Action::Unshare => Err(Refusal::conflict(
            "more than one call fits; choose with --call, --with or --user, from `scaca session list`",
        )),
        _ => Ok(parts),
    }
}

fn check_share(session: &Session, user: &Address, scope: &Scope, by: By) -> Result<(), Refusal> {
    signer_of(session, user)?;
    let is_meant = |it: &&Participant| scope.with.as_ref().is_none_or(|with| *with == it.address);
    let mut meant = session.others(user).into_iter().filter(is_meant);
    if meant.all(|it| it.recipient().is_none()) {
        return Err(Refusal::conflict(
            "no key has been verified to share with; see `scaca session list`",
        ));
    }
    let mut after = session.clone();
    after.share(user, scope.clone(), by);
    let mut locked = after.taken_back(user, By::Administrator).into_iter();
    let is_locked = locked.any(|(role, with)| {
        scope.role.as_ref().is_none_or(|it| *it == role) && with.iter().any(is_meant)
    });
    if is_locked && after.shares(user) == session.shares(user) {
        return Err(Refusal::forbidden(LOCKED));
    }
    Ok(())
}

/// The key that shares in a user's name.
pub fn signer_of(session: &Session, user: &Address) -> Result<Entity, Refusal> {
    let sharer = session.sharer(user);
    let sharer = sharer.ok_or_else(|| Refusal::conflict("the call is over"))?;
    sharer.signer.clone().map_err(Refusal::forbidden)
}

/// A misspelt role would otherwise look taken back, while the real one stays shared.
fn check_unshare(parts: &[Part], role: Option<(&Role, &String)>) -> Result<(), Refusal> {
    let mut sharers = parts.iter().filter_map(|it| it.session.sharer(&it.user));
    match role {
        Some((role, typed)) if !sharers.any(|it| it.has_offered(role)) => Err(Refusal::conflict(
            format!("{typed} has not been shared; see `scaca session list`"),
        )),
        _ => Ok(()),
    }
}

/// Gives the session as it now stands, or for an end as it stood with nothing shared.
fn apply(
    ledger: &mut Ledger<'_>,
    id: &SessionId,
    user: &Address,
    scope: Scope,
    action: Action,
    actor: &Actor,
) -> Result<Option<Session>, Refusal> {
    let Some(mut session) = ledger.session(id)? else {
        return Ok(None);
    };
    let Some(room) = session.rooms_of(user).next().cloned() else {
        return Ok(None);
    };
    let takes_all = action == Action::Unshare && scope.role.is_none() && actor.by() == By::User;
    if takes_all || action == Action::Remove {
        Offers::close_files(ledger.wallet, (id, user), scope.with.as_ref(), ledger.now)?;
    }
    let what = match action {
        Action::Share => {
            session.share(user, scope, actor.by());
            "shared in mid-call"
        }
        Action::Unshare => {
            session.unshare(user, scope, actor.by());
            "taken back in mid-call"
        }
        Action::End => {
            ledger.end_for_good(&mut session.clone(), actor.name())?;
            session.unshare(user, Scope::default(), actor.by());
            return Ok(Some(session));
        }
        Action::Remove => {
            if !scope.with.is_some_and(|it| session.remove_visitor(&it)) {
                let why = "only a visitor who came by a code or a link can be removed; `scaca session unshare --with` takes back what anyone else has";
                return Err(Refusal::conflict(why));
            }
            "a visitor was removed"
        }
        Action::Accept => {
            let mut accepted: Vec<Address> = session
                .others(user)
                .iter()
                .map(|it| it.address.clone())
                .collect();
            accepted.retain(|it| scope.with.as_ref().is_none_or(|with| with == it));
            for participant in session
                .participants_mut()
                .filter(|it| accepted.contains(&it.address))
            {
                ledger.recognise(participant, &[], true)?;
            }
            "a first contact was accepted"
        }
    };
    ledger.save(&mut session, &Cause::new(actor.name(), what, &room))?;
    Ok(Some(session))
}

/// The one participant who goes by an address, or by its user part.
pub fn participant_named(
    session: &Session,
    user: &Address,
    name: &str,
) -> Result<Address, Refusal> {
    let mut found: Vec<&Address> = session.others(user).iter().map(|it| &it.address).collect();
    found.retain(|it| goes_by(it, name));
    found.sort();
    found.dedup();
    match found[..] {
        [one] => Ok(one.clone()),
        [] => Err(Refusal::conflict(format!(
            "{name:?} is not on the call; see `scaca session list`"
        ))),
        [a, b, ..] => Err(Refusal::conflict(format!(
            "{name:?} could be {a} or {b}; give the whole address"
        ))),
    }
}

pub fn goes_by(address: &Address, name: &str) -> bool {
    address.user() == Some(name) || name.parse().as_ref() == Ok(address)
}
