//! `scaca share`.

use crate::{
    outcome::{Error, Result},
    shell::Shell,
};

#[derive(clap::Args)]
pub struct Args {}

impl Args {
    pub fn run(self, _: &Shell) -> Result {
        Err(Error::new("this command is not built yet"))
    }
}
