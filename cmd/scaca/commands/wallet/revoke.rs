//! `scaca wallet revoke`.

use jiff::Timestamp;
use scaca::{
    federation::publish,
    format::{Notation, notation},
    home::Home,
    model::{Delegation, DelegationId, Entity, Name, PrivateKey, Revocation, Target},
    wallet::{Import, Snapshot, Wallet},
};

use super::results::Documents;
use crate::{
    commands::prove::abroad::Abroad,
    outcome::{Error, Result},
    shell::{self, Shell},
};

/// Revoke delegations, a role or a key for good, and print the signed revocation
#[derive(clap::Args)]
#[command(after_long_help = "\
A delegation is revoked with its issuer's key, or else with that of its role's owner. A notation \
means every delegation that is written so. Other wallets take the revocation with `wallet add`.

A key that revokes itself loses everything, everywhere. Revoked by another key, it loses what that \
key gave it, and all that it was given or has passed on of that key's roles.

Examples:
  scaca wallet revoke 3fa94c > revocation.xml
  scaca wallet revoke '[bob -> CompanyA.member] CompanyA'
  scaca wallet revoke --role CompanyA.intern
  scaca wallet revoke --key bob --as CompanyA")]
#[command(group = clap::ArgGroup::new("target").required(true))]
pub struct Args {
    /// An id, its first digits, or a delegation's notation; - reads them, one a line
    #[arg(value_name = "ID|NOTATION", group = "target")]
    delegations: Vec<String>,
    /// Revoke every delegation that names this role, now and later
    #[arg(long, group = "target")]
    role: Option<String>,
    /// Revoke a lost key. It signs for itself if the home has it, and else the domain's key does
    #[arg(long, value_name = "NAME", group = "target")]
    key: Option<String>,
    /// Sign with this key of the home
    #[arg(long = "as", value_name = "NAME")]
    signer: Option<Name>,
}

impl Args {
    pub fn run(self, shell: &Shell, home: &Home, wallet: &Wallet) -> Result {
        let now = Timestamp::now();
        let signer = self
            .signer
            .as_ref()
            .map(|name| home.key(name))
            .transpose()?;
        let revocations = wallet.read(|wallet| {
            self.sign(
                &Keys {
                    home,
                    wallet,
                    signer,
                },
                now,
            )
        })?;
        let mut import = Import::new(wallet);
        for revocation in &revocations {
            import.push(revocation.clone())?;
        }
        if import.commit(super::WHO, now)?.new == 0 {
            shell::note("it had been revoked already");
        }
        let mut out = Documents::new(shell)?;
        let mut each = revocations.iter().cloned();
        wallet.read(|wallet| each.try_for_each(|it| out.print(wallet, it.into())))?;
        let exit = out.finish()?;
        // The revocation stands whether or not this can be worked out.
        for id in unpublished(home, wallet, &revocations).unwrap_or_default() {
            shell::note(format_args!(
                "it has other homes; tell them with: scaca wallet publish {id:.16}"
            ));
        }
        Ok(exit)
    }

    fn sign(&self, keys: &Keys<'_>, now: Timestamp) -> Result<Vec<Revocation>> {
        let wallet = keys.wallet;
        let (target, key) = if let Some(role) = &self.role {
            let role =
                notation::parse_role(role, wallet).map_err(|it| Error::new(it).at("--role"))?;
            let key = keys.one_of(&[&role.owner], &role.notation(wallet))?;
            if wallet.delegations_naming(&role)?.is_empty() {
                shell::note(format!(
                    "no delegation here names {}",
                    role.notation(wallet)
                ));
            }
            (Target::Role(role.name), key)
        } else if let Some(name) = &self.key {
            let lost =
                notation::parse_entity(name, wallet).map_err(|it| Error::new(it).at("--key"))?;
            let key = keys.against(&lost)?;
            (Target::Key(lost), key)
        } else {
            let chosen = super::select_all(wallet, &self.delegations)?;
            let sign = |it: &Delegation| {
                let key =
                    keys.one_of(&[&it.issuer, &it.object.role.owner], &it.notation(wallet))?;
                Ok(Revocation::sign(Target::Delegation(it.id()), &key, now))
            };
            return chosen.iter().map(sign).collect();
        };
        Ok(vec![Revocation::sign(target, &key, now)])
    }
}

/// The revoked delegations whose tags name other wallets.
fn unpublished(
    home: &Home,
    wallet: &Wallet,
    revocations: &[Revocation],
) -> Result<Vec<DelegationId>> {
    let mut tagged = Vec::new();
    for revocation in revocations {
        if let Target::Delegation(id) = *revocation.target() {
            let revoked = wallet.read(|it| it.delegation(id))?;
            tagged.extend(revoked.filter(|it| it.tags != Default::default()));
        }
    }
    if !tagged.is_empty() {
        let abroad = Abroad::new(home, wallet)?;
        tagged.retain(|it| !publish::homes(abroad.federation(), it, true).is_empty());
    }
    Ok(tagged.iter().map(Delegation::id).collect())
}

/// Picks the key that signs.
struct Keys<'a> {
    home: &'a Home,
    wallet: &'a Snapshot,
    signer: Option<PrivateKey>,
}

impl Keys<'_> {
    fn one_of(&self, entitled: &[&Entity], what: &str) -> Result<PrivateKey> {
        for entity in entitled {
            let key = match &self.signer {
                Some(signer) => Some(signer.clone()).filter(|it| it.id() == entity.id),
                None => self.home.key_of(entity)?,
            };
            if let Some(key) = key {
                return Ok(key);
            }
        }
        let mut names: Vec<_> = entitled.iter().map(|it| it.notation(self.wallet)).collect();
        names.dedup();
        let why = format!("only {} can revoke {what}", names.join(" or "));
        Err(Error::new(why).hint(match self.signer {
            Some(_) => "name that key with --as",
            None => "this home has no such private key: revoke it in the home that has, and add the revocation here",
        }))
    }

    fn against(&self, lost: &Entity) -> Result<PrivateKey> {
        if let Some(signer) = &self.signer {
            return Ok(signer.clone());
        }
        if let Some(itself) = self.home.key_of(lost)? {
            return Ok(itself);
        }
        if let Some(domain) = self.home.basic_config()?.domain()? {
            return Ok(self.home.key(&domain.entity)?);
        }
        match &self.home.identities()?[..] {
            [only] => Ok(self.home.key(&only.name)?),
            _ => {
                let why = format!(
                    "it is not clear which key should revoke {}",
                    lost.notation(self.wallet)
                );
                Err(Error::new(why).hint("name one of this home's keys with --as"))
            }
        }
    }
}
