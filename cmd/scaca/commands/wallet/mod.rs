//! `scaca wallet`, and what its subcommands share.

mod add;
mod check;
mod copy;
mod export;
mod list;
mod names;
mod publish;
mod results;
mod revoke;
mod show;
mod trust;

use std::collections::HashSet;

use scaca::{
    format::{Notation, notation},
    home::Home,
    model::Delegation,
    text::excerpt,
    wallet::{Snapshot, Wallet},
};

use crate::{
    outcome::{Error, Result},
    shell::{self, Shell},
};

/// Who the audit log says has acted.
const WHO: &str = "wallet";
/// The most bytes of ids or notations, one a line, that `-` stands for.
const MAX_PIPED: u64 = 64 << 20;
/// Fewer digits are too easily a slip, and a revocation is final.
const MIN_ID_DIGITS: usize = 4;

/// Store, list and revoke delegations, and pin names to keys
#[derive(clap::Args)]
#[command(after_long_help = "\
The wallet is wallet.db in the home, or the PostgreSQL database at [wallet] url in scaca.toml. It \
can be changed while a manager runs: the change holds for the manager's next decision.

Examples:
  scaca wallet trust bob.id
  scaca wallet add from-bob.xml
  scaca wallet list
  scaca wallet revoke '[bob -> CompanyA.member] CompanyA' > revocation.xml")]
pub struct Args {
    #[command(subcommand)]
    action: Action,
}

#[derive(clap::Subcommand)]
enum Action {
    Trust(trust::Args),
    Names(names::Args),
    Add(add::Args),
    List(list::Args),
    Show(show::Args),
    Export(export::Args),
    Copy(copy::Args),
    Revoke(revoke::Args),
    Publish(publish::Args),
    Check(check::Args),
}

impl Args {
    pub fn run(self, shell: &Shell) -> Result {
        let home = Home::open(shell.home_dir()?)?;
        let wallet = Wallet::of(&home)?;
        match self.action {
            Action::Trust(args) => args.run(shell, &wallet),
            Action::Names(args) => args.run(shell, &wallet),
            Action::Add(args) => args.run(shell, &wallet),
            Action::List(args) => args.run(shell, &wallet),
            Action::Show(args) => args.run(shell, &wallet),
            Action::Export(args) => args.run(shell, &wallet),
            Action::Copy(args) => args.run(shell, &wallet),
            Action::Revoke(args) => args.run(shell, &home, &wallet),
            Action::Publish(args) => args.run(shell, &home, &wallet),
            Action::Check(args) => args.run(shell, &home, &wallet),
        }
    }
}

/// What the arguments mean together, each delegation once.
fn select_all(wallet: &Snapshot, arguments: &[String]) -> Result<Vec<Delegation>> {
    let (mut all, mut seen) = (Vec::new(), HashSet::new());
    let piped = arguments
        .iter()
        .any(|it| it == "-")
        .then(|| shell::read_input("-".as_ref(), MAX_PIPED));
    let piped = scaca::text::decode(&piped.transpose()?.unwrap_or_default())?.to_string();
    let typed = arguments.iter().map(String::as_str).filter(|it| *it != "-");
    for argument in typed.chain(piped.lines().filter(|it| !it.trim().is_empty())) {
        let found = select(wallet, argument)?.into_iter();
        all.extend(found.filter(|it| seen.insert(it.id())));
    }
    if all.is_empty() && !arguments.is_empty() {
        return Err(Error::new("it names no delegation").at("standard input"));
    }
    Ok(all)
}

/// The delegations that an argument means: one by its id, or all that are written so.
fn select(wallet: &Snapshot, argument: &str) -> Result<Vec<Delegation>> {
    let missing = |what: String| {
        Error::new(format!("the wallet holds no delegation {what}"))
            .hint("`scaca wallet list --all` shows those that it holds")
    };
    let text = argument.trim();
    if !is_id(text) {
        let place = || format!("\"{}\"", excerpt(text));
        let terms = notation::parse(text, wallet).map_err(|it| Error::new(it).at(place()))?;
        let found = wallet.delegations_like(&terms)?;
        return match found[..] {
            [] => Err(missing(terms.notation(wallet))),
            _ => Ok(found),
        };
    }
    if text.len() < MIN_ID_DIGITS {
        let why = format!("\"{text}\" is too short for an id");
        return Err(Error::new(why).hint(format!("give {MIN_ID_DIGITS} or more of its digits")));
    }
    let found = wallet.delegations_by_prefix(text)?;
    match found[..] {
        [] => Err(missing(format!("with the id {text}"))),
        [_] => Ok(found),
        _ => {
            let error = Error::new(format!("several ids begin with {text}: give more digits"));
            let choices = found.iter();
            Err(choices.fold(error, |error, it| {
                error.hint(format!("{:.16} is {}", it.id(), it.notation(wallet)))
            }))
        }
    }
}

fn is_id(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_hexdigit())
}
