//! A host's switches: the roles that she can share, what each opens, and what the authorizer says
//! of each person there.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    api::{
        decision::Access,
        directory::{Door, Need, Registration},
        overview::{Kind, Person, Position, Reach, Shareable, Switch, Thing},
        resource::Resource,
        sessions::ParticipantView,
    },
    format::{Notation, notation},
    manager::{
        authorizer::{Authorizer, Calls, Finding, Judge},
        domain::Topic,
        error::Refusal,
        sharing::{assignable, may_assign},
    },
    model::{Address, EntityId, Role},
    session::{By, Participant, Session},
};

pub(super) struct Board<'a, 'j, 'm> {
    authorizer: &'a Authorizer,
    judge: &'a Judge<'j, 'm>,
    doors: Vec<Door>,
    /// For each resource and service, by name, the role that each action needs.
    needs: BTreeMap<String, (Kind, Vec<(String, Role)>)>,
}

impl<'a, 'j, 'm> Board<'a, 'j, 'm> {
    /// A resource that the directory does not list is here too, since a share opens it all the same.
    pub fn new(
        authorizer: &'a Authorizer,
        judge: &'a Judge<'j, 'm>,
        doors: Vec<Door>,
        registered: &[Registration],
    ) -> Self {
        judge.basis.on(Topic::Resources);
        let need = |action: &str, role: &str| {
            Some((
                action.to_owned(),
                notation::parse_role(role, judge.view.names()).ok()?,
            ))
        };
        let mut needs = BTreeMap::new();
        for it in registered {
            if let Need::Role(role) = &it.needs {
                needs.insert(
                    it.entry.name.plain().into(),
                    (Kind::Listed, Vec::from_iter(need("", role))),
                );
            }
        }
        for it in judge.admission.domain.resources.all().values() {
            let actions = it
                .roles
                .iter()
                .filter_map(|(action, role)| need(action, role));
            needs.insert(it.name.clone(), (kind_of(it), actions.collect()));
        }
        Self {
            authorizer,
            judge,
            doors,
            needs,
        }
    }

    pub fn of_call(
        &self,
        session: &Session,
        user: &Address,
    ) -> Result<(Vec<Shareable>, Vec<Person>), Refusal> {
        let offered = self.shareable(session, user)?;
        let (shares, mut people) = (session.shares(user), Vec::<Person>::new());
        for other in session.others(user) {
            let view = ParticipantView::of(other, self.judge.view.names());
            // Shares go by address, so two lines of one person are one.
            if people.iter().any(|it| it.view == view) {
                continue;
            }
            let mut person = Person {
                seat: other.reported().clone(),
                code: other.admitted.as_ref().and_then(|it| it.code),
                link: None,
                switches: Vec::new(),
                from_colleagues: Vec::new(),
                view,
            };
            if let Some(key) = other.recipient().map(|it| it.id) {
                for (role, Shareable { things, .. }) in &offered {
                    let is_on = shares.get(role).is_some_and(|it| it.contains(&other));
                    let reach = things.iter().map(|it| self.reach(key, it, is_on));
                    person.switches.push(Switch {
                        position: position(session, user, (role, other), is_on),
                        reach: reach.collect::<Result<_, _>>()?,
                    });
                }
                if session.sharers().len() > 1 {
                    let hers = Vec::from_iter(offered.iter().flat_map(|it| &it.1.things));
                    person.from_colleagues = self.opened_by(session, key, &hers)?;
                }
            }
            people.push(person);
        }
        Ok((offered.into_iter().map(|it| it.1).collect(), people))
    }

    /// The narrowest come first. A role that she has not offered is left out if it opens nothing here.
    fn shareable(
        &self,
        session: &Session,
        user: &Address,
    ) -> Result<Vec<(Role, Shareable)>, Refusal> {
        let Some((sharer, Ok(signer))) = session.sharer(user).map(|it| (it, &it.signer)) else {
            return Ok(Vec::new());
        };
        let mut roles = assignable(self.judge, signer)?;
        let needed = self.needs.values().flat_map(|it| &it.1).map(|it| &it.1);
        let own = needed.filter(|it| it.owner == *signer && !it.name.is_reserved());
        roles.extend(own.chain(sharer.roles()).cloned());
        let mut found = Vec::new();
        for role in roles {
            let shareable = Shareable {
                role: role.notation(self.judge.view.names()),
                name: role.name.as_str().to_owned(),
                things: self.things(&role)?,
                supported: may_assign(self.judge, signer, &role)?,
            };
            if sharer.has_offered(&role) || !shareable.things.is_empty() {
                found.push((role, shareable));
            }
        }
        found.sort_by_key(|it| (it.1.things.is_empty(), it.1.things.len()));
        Ok(found)
    }

    fn things(&self, role: &Role) -> Result<Vec<Thing>, Refusal> {
        let needed = self.needs.values().flat_map(|it| &it.1).map(|it| &it.1);
        let mut reached = BTreeSet::from([role]);
        for other in BTreeSet::from_iter(needed) {
            if other != role && self.judge.leads(role, &other.clone().into())?.is_held() {
                reached.insert(other);
            }
        }
        let things = self.needs.iter().map(|(name, (kind, needs))| {
            let met = needs.iter().filter(|it| reached.contains(&it.1));
            Thing {
                name: name.clone(),
                kind: *kind,
                actions: met.map(|it| it.0.clone()).collect(),
            }
        });
        Ok(things.filter(|it| !it.actions.is_empty()).collect())
    }

    /// Under a switch that is on it is the worst of the actions' answers, and else the best.
    fn reach(&self, key: EntityId, thing: &Thing, is_on: bool) -> Result<Reach, Refusal> {
        let mut answers = BTreeSet::new();
        let needs = self
            .needs
            .get(&thing.name)
            .iter()
            .flat_map(|it| &it.1)
            .collect::<Vec<_>>();
        for (action, role) in needs.into_iter().filter(|it| thing.actions.contains(&it.0)) {
            let (is_held, is_permitted) = if thing.kind == Kind::Listed {
                let live = self.judge.counting(Calls::Live);
                (live.holds(key, &role.clone().into())?.is_held(), true)
            } else {
                let finding = self.weigh(key, &thing.name, action)?;
                (finding.who.is_some(), finding.is_permit())
            };
            answers.insert(match (is_held, is_permitted) {
                (false, _) => Reach::Closed,
                (true, false) => Reach::Restricted,
                (true, true) => Reach::Open,
            });
        }
        let answer = if is_on {
            answers.first()
        } else {
            answers.last()
        };
        Ok(answer.copied().unwrap_or(Reach::Closed))
    }

    /// The resources beyond `hers` that a session opens to a key.
    fn opened_by(
        &self,
        session: &Session,
        key: EntityId,
        hers: &[&Thing],
    ) -> Result<Vec<String>, Refusal> {
        let mut names = Vec::new();
        for (name, (kind, needs)) in &self.needs {
            if *kind == Kind::Listed || hers.iter().any(|it| it.name == *name) {
                continue;
            }
            for (action, _) in needs {
                let finding = self.weigh(key, name, action)?;
                if finding.is_permit() && finding.call.is_some_and(|it| it.session == session.id) {
                    names.push(name.clone());
                    break;
                }
            }
        }
        Ok(names)
    }

    fn weigh(&self, subject: EntityId, resource: &str, action: &str) -> Result<Finding, Refusal> {
        let door = self.doors.iter().find(|it| it.resource == resource);
        let access = Access {
            subject,
            resource: resource.to_owned(),
            path: door.map(|it| it.path.clone()),
            action: action.to_owned(),
            nonce: None,
            via: None,
        };
        (self.authorizer).weigh(&self.judge.counting(Calls::Live), &access)
    }
}

fn position(
    session: &Session,
    user: &Address,
    (role, other): (&Role, &Participant),
    is_on: bool,
) -> Position {
    match session
        .sharer(user)
        .and_then(|it| it.taken_back_by(role, &other.address))
    {
        _ if is_on => Position::On,
        Some(By::Administrator) => Position::Locked,
        Some(By::User) | None => Position::Off,
    }
}

fn kind_of(resource: &Resource) -> Kind {
    match resource {
        Resource {
            folder: Some(_), ..
        } => Kind::Folder,
        Resource { tcp: Some(_), .. } => Kind::Tcp,
        Resource { ssh: Some(_), .. } => Kind::Shell,
        _ => Kind::Application,
    }
}
