//! Tells the administrator what would be decided now, and why.

use std::collections::BTreeMap;

use super::{
    authorizer::{
        Authorizer, Calls, Holding, Judge, Judgement,
        subjects::{self, Deed},
    },
    domain::{Basis, Domain},
    error::Refusal,
    sessions::{Sessions, Status},
};
use crate::{
    api::{
        decision::Access,
        policies::{DecidedBy, Explain, Explanation},
    },
    format::{Names, Notation},
    model::{Entity, EntityId, Role},
    prove::Report,
    session::{By, Participant, Session},
    text::{did_you_mean, excerpt, shell_word},
};

pub async fn explain(
    domain: &Domain,
    sessions: &Sessions,
    authorizer: &Authorizer,
    asked: Explain,
) -> Result<Explanation, Refusal> {
    let deed = Deed {
        resource: &asked.resource,
        action: &asked.action,
        path: asked.path.as_deref(),
    };
    let keys = subjects::keys_named(domain, sessions, &asked.subject)?;
    let Some((access, finding)) = authorizer.examine_keys(&keys, deed.check()?).await? else {
        return Ok(Explanation {
            permitted: false,
            reason: subjects::unknown(&asked.subject),
            decided_by: None,
            proof: Vec::new(),
            attributes: BTreeMap::new(),
            headers: Vec::new(),
        });
    };
    let mut attributes = BTreeMap::<_, Vec<_>>::new();
    for (id, values) in &finding.ruling.given {
        let shown = attributes.entry(id.to_string()).or_default();
        shown.extend(values.iter().map(ToString::to_string));
        // One value may be given in two types.
        shown.dedup();
    }
    let headers = match &finding.judgement {
        Judgement::Permit(grounds) => Some(grounds.permit.headers.clone()),
        Judgement::Deny(_) => None,
    };
    let report =
        |judge: &Judge<'_, '_>| report(judge, sessions, authorizer, &access, &asked.subject);
    Ok(Explanation {
        permitted: headers.is_some(),
        reason: misspelling(domain, deed).unwrap_or_else(|| finding.reason()),
        decided_by: finding.ruling.origin.as_ref().map(DecidedBy::from),
        proof: authorizer.ask(Calls::Live, Basis::NONE, report).await?,
        attributes,
        headers: headers.unwrap_or_default(),
    })
}

fn report(
    judge: &Judge<'_, '_>,
    sessions: &Sessions,
    authorizer: &Authorizer,
    access: &Access,
    typed: &str,
) -> Result<Vec<String>, Refusal> {
    let lines = |it: Report| Vec::from_iter(it.to_string().lines().map(str::to_owned));
    let Some((role, _)) = authorizer.role_for(judge, &access.resource, &access.action)? else {
        return Ok(Vec::new());
    };
    let (id, names) = (access.subject, judge.view.names());
    let hint = typed.split('#').next().and_then(|it| it.parse().ok());
    let name = match (
        judge.holds(id, &role.clone().into())?,
        names.name(id).or(hint),
    ) {
        (Holding::Held(proof), _) => return Ok(lines(Report::of(&proof, names))),
        (Holding::Revoked(_), _) | (_, None) => return Ok(Vec::new()),
        (_, Some(name)) => name,
    };
    let mut report = judge.explain(Entity { id, name }, &role)?;
    let calls = sessions.of_key(judge.view, id, Basis::NONE);
    let mut notes = Vec::new();
    for (session, status) in &calls {
        if let Status::Suspended(why) = status {
            notes.push(format!("the session {} is suspended: {why}", session.id));
        }
        notes.extend(taken_back(judge, session, id, &role)?);
    }
    if !notes.is_empty() {
        // A delegation from the domain would outlast the call, and undo someone's choice.
        report.mend.clear();
    } else if !report.mend.is_empty() {
        notes.push("warning: that gives the role with or without a call; to give it for one call, use `scaca session share`".into());
    }
    let gap = (!notes.is_empty()).then(String::new);
    Ok(lines(report).into_iter().chain(gap).chain(notes).collect())
}

/// Who has taken back a share that would give `key` the role, and how to give it again.
fn taken_back(
    judge: &Judge<'_, '_>,
    session: &Session,
    key: EntityId,
    needed: &Role,
) -> Result<Vec<String>, Refusal> {
    let mut notes = Vec::new();
    for user in session.sharers().iter().map(|it| &it.address) {
        for by in [By::User, By::Administrator] {
            for (role, with) in session.taken_back(user, by) {
                let is_her = |it: &&Participant| it.recipient().is_some_and(|it| it.id == key);
                let Some(her) = with.into_iter().find(is_her).map(|it| &it.address) else {
                    continue;
                };
                if role != *needed && !judge.leads(&role, &needed.clone().into())?.is_held() {
                    continue;
                }
                let (role, id) = (role.notation(judge.view.names()), &session.id);
                notes.push(match by {
                    By::User => format!("{user} took {role} back from {her}; to give it again for this call:"),
                    By::Administrator => format!("the administrator took {role} back from {her}, and alone can give it again:"),
                });
                let words = [&role, id.as_str(), user.as_str(), her.as_str()];
                let [role, id, user, her] = words.map(shell_word);
                notes.push(format!(
                    "  scaca session share {role} --call {id} --user {user} --with {her}"
                ));
            }
        }
    }
    Ok(notes)
}

fn misspelling(domain: &Domain, deed: Deed<'_>) -> Option<String> {
    let (name, action) = (excerpt(deed.resource), excerpt(deed.action));
    let resources = domain.resources.all();
    let Some(resource) = resources.get(deed.resource) else {
        let mend = did_you_mean(deed.resource, resources.keys().map(String::as_str));
        return Some(format!("there is no resource {name:?}{mend}"));
    };
    let mend = did_you_mean(deed.action, resource.roles.keys().map(String::as_str));
    let known = resource.roles.contains_key(deed.action);
    (!known).then(|| format!("no role allows {action:?} on {name}{mend}"))
}
