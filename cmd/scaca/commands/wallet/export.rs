//! `scaca wallet export`.

use scaca::wallet::{Holdings, Snapshot, Wallet};

use super::{copy::counts, results::Documents};
use crate::{
    outcome::{Exit, Result},
    shell::{self, Shell},
};

/// Print the wallet's delegations and revocations as one XML document
#[derive(clap::Args)]
#[command(after_long_help = "\
Revoked and expired delegations are included, and so are the revocations. Names, facts, policies, \
services and the audit log are not, and a warning counts them. `scaca wallet copy` moves a whole \
wallet.

Examples:
  scaca wallet export > wallet.xml
  scaca wallet export 3fa94c | scaca --home bob wallet add -")]
pub struct Args {
    /// Only these, each with its revocation if it has one
    #[arg(value_name = "ID|NOTATION")]
    only: Vec<String>,
}

impl Args {
    pub fn run(self, shell: &Shell, wallet: &Wallet) -> Result {
        wallet.read(|wallet| match self.only[..] {
            [] => everything(shell, wallet),
            _ => self.chosen(shell, wallet),
        })
    }

    fn chosen(&self, shell: &Shell, wallet: &Snapshot) -> Result {
        let chosen = super::select_all(wallet, &self.only)?;
        let mut out = Documents::new(shell)?;
        for delegation in chosen {
            let revocation = wallet.revocation_of(&delegation)?;
            out.print(wallet, delegation.into())?;
            if let Some(revocation) = revocation {
                out.print(wallet, revocation.into())?;
            }
        }
        out.finish()
    }
}

fn everything(shell: &Shell, wallet: &Snapshot) -> Result {
    let mut out = Documents::new(shell)?;
    wallet.each_delegation(|it, _| out.print(wallet, it.into()))?;
    wallet.each_revocation(|it| out.print(wallet, it.into()))?;
    if !out.close()?.is_closed() {
        warn_of_the_rest(wallet.holdings()?);
    }
    Ok(Exit::Yes)
}

/// A wallet that lacks its Deny policies permits more than this one does.
fn warn_of_the_rest(mut rest: Holdings) {
    (rest.delegations, rest.revocations) = (0, 0);
    let left: Vec<_> = counts(&rest)
        .map(|(what, count)| format!("{what} ({count})"))
        .collect();
    if !left.is_empty() {
        shell::note(format!(
            "warning: the export leaves behind {}; to move a whole wallet, use `scaca wallet copy`",
            left.join(", ")
        ));
    }
}
