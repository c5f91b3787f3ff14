//! Where members, of any domain, activate and deactivate their team roles.

use crate::{
    api::federation::{
        Signed,
        teams::{Place, Visit},
    },
    federation,
    format::Notation,
    manager::{
        authorizer::{Authorizer, Calls, Judge},
        domain::{Basis, Domain},
        error::Refusal,
    },
    model::{Delegation, EntityId, Statement, Target},
    prove::Lookup,
    team::{self, Label, Team},
    text::Duration,
    wallet::{Added, Lane, audit::Event},
};

/// Team roles that one visit asks about. Each may need a search of other wallets.
const MAX_PLACES: usize = 256;
/// One member's unexpired activations of one role, with those that she has taken back.
const MAX_ACTIVATIONS: usize = 256;
/// For a member whose clock is ahead.
const SKEW: Duration = Duration::from_secs(60);

pub async fn visit(
    domain: &Domain,
    authorizer: &Authorizer,
    member: EntityId,
    visit: Visit,
) -> Result<Vec<Place>, Refusal> {
    let look = |judge: &Judge<'_, '_>| places(domain, judge, member, &visit.teams);
    let places = authorizer.ask(Calls::Live, Basis::NONE, look).await?;
    let changes = changes(domain, member, &visit, &places)?;
    if changes.is_empty() {
        return Ok(places);
    }
    // A statement that is sent again changes nothing, so no nonce is spent.
    let now = domain.clock.now();
    let write = domain.write(Lane::Normal, move |wallet| {
        for (kind, statement, activation) in changes {
            let is_adding = matches!(statement, Statement::Delegation(_));
            if is_adding && wallet.delegations_like(&activation)?.len() >= MAX_ACTIVATIONS {
                let why = "you have activated this role too often; wait for some to expire";
                return Err(Refusal::conflict(why));
            }
            let end = activation.validity.invalid.unwrap_or(now);
            if wallet.add_until(statement, end)? == Added::New {
                let who = activation.issuer.notation(&**wallet);
                let mut event = Event::new(now, kind, who, activation.notation(&**wallet));
                event.proof = vec![activation.id()];
                wallet.audit(&event)?;
            }
        }
        Ok(())
    });
    write.await?;
    authorizer.ask(Calls::Live, Basis::NONE, look).await
}

/// What to store, each with the activation that it is about.
fn changes(
    domain: &Domain,
    member: EntityId,
    visit: &Visit,
    places: &[Place],
) -> Result<Vec<(&'static str, Statement, Delegation)>, Refusal> {
    let mut changes = Vec::new();
    for Signed(revocation) in &visit.deactivate {
        let mut hers = places.iter().flat_map(|it| &it.activations);
        // One that has just expired, or was taken back before, needs nothing.
        if let Some(Signed(activation)) = hers.find(|it| {
            *revocation.target() == Target::Delegation(it.0.id()) && revocation.revokes(&it.0)
        }) {
            changes.push(("deactivate", revocation.clone().into(), activation.clone()));
        }
    }
    let latest = SKEW.after(team::MAX_ACTIVATION.after(domain.clock.now()));
    for Signed(activation) in &visit.activate {
        let is_for = |it: &Place| it.eligible && team::is_activation(activation, member, &it.role);
        if !places.iter().any(is_for) || activation.validity.invalid > Some(latest) {
            let why =
                "that is not your own activation, for up to 7 days, of a role that is open to you";
            return Err(Refusal::forbidden(why));
        }
        changes.push(("activate", activation.clone().into(), activation.clone()));
    }
    Ok(changes)
}

/// A stranger learns nothing, not even which teams there are.
fn places(
    domain: &Domain,
    judge: &Judge<'_, '_>,
    member: EntityId,
    only: &[Label],
) -> Result<Vec<Place>, Refusal> {
    let teams = Team::all(judge.view.graph(), &domain.root);
    let mut teams = teams.map_err(Refusal::unavailable)?;
    teams.retain(|it| only.is_empty() || only.contains(&it.name));
    if teams.iter().map(|it| it.roles.len()).sum::<usize>() > MAX_PLACES {
        return Err(Refusal::invalid(
            "that is too many teams at once; name some",
        ));
    }
    let (subject, mut places) = (federation::unnamed(member)?.into(), Vec::new());
    for team in teams {
        for role in team.roles {
            let eligible = judge.holds(member, &role.eligibility())?.is_held();
            let between = Lookup::Between(&subject, &role.active.clone().into());
            let activations = team::standing(judge.view.graph(), between);
            let mut activations = activations.map_err(Refusal::unavailable)?;
            activations.retain(|it| {
                team::is_activation(it, member, &role.active)
                    && it.validity.invalid > Some(judge.now)
            });
            if eligible || !activations.is_empty() {
                let open = judge.leads(&role.active, &role.rights.into())?.is_held();
                places.push(Place {
                    team: team.name.clone(),
                    name: role.name,
                    role: role.active,
                    activations: activations.into_iter().map(Signed).collect(),
                    eligible,
                    open,
                });
            }
        }
    }
    Ok(places)
}
