//! `scaca meet`.

use std::{
    ffi::OsString,
    io::{self, IsTerminal},
};

use scaca::{
    api::{
        admission::{Admit, Meet},
        directory::{GATEWAY, ServiceUrl},
    },
    home::Home,
    model::Address,
};
use serde_json::json;
use tokio::sync::watch;

use super::{
    admit::{self, Terminal},
    presence::{self, Held},
};
use crate::{
    outcome::{self, Error, Result},
    own_manager,
    shell::{self, Shell, note},
};

/// Hold a session open for a video meeting, or for one in a room
///
/// It prints the address at which visitors get a code. Let each in by `scaca session admit CODE`, or
/// by typing the code at this terminal, or make a link with `scaca session invite`.
///
/// The session follows your presence, and not the meeting service: leaving Zoom or Teams ends nothing.
/// It ends at Ctrl-C or the command's end, when this machine falls silent for the length of
/// manager.lease, or at manager.max_call.
#[derive(clap::Args)]
#[command(after_long_help = "\
The address is the first line of standard output. The command is given SCACA_HOME.

Examples:
  scaca meet
  scaca meet -- sleep 1h")]
pub struct Args {
    /// In the server's home: whose meeting
    #[arg(long, value_name = "ADDRESS")]
    user: Option<Address>,
    /// Run once the meeting is open. It ends with the command, whose exit status is scaca's
    #[arg(last = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

impl Args {
    pub fn run(self, shell: &Shell) -> Result {
        let home = Home::open(shell.home_dir()?)?;
        let manager = own_manager::of(&home)?;
        shell::block_on(async {
            let url: ServiceUrl = manager.get(GATEWAY).await.map_err(own_manager::plainly)?;
            let stop = presence::stop_on_signal()?;
            let held = Held::open(manager, &Meet::Open { user: self.user }).await?;
            let is_attended = self.command.is_empty() && io::stdin().is_terminal();
            let lasts = async {
                tokio::select! {
                    kept = held.keep(watch::channel(false).1) => kept?,
                    () = attend(&held, shell), if is_attended => {}
                }
                note(
                    "the meeting has ended: it was ended elsewhere, reached its cap, or was not heard from in time",
                );
                Ok(())
            };
            shell.print_line(&json!({ "url": url, "session": held.id }), &url)?;
            note(
                "the meeting is open until you end this command; leaving a video call does not end it",
            );
            note(match is_attended {
                true => "visitors open that address and read you a code; type it here",
                false => {
                    "visitors open that address and read you a code, for `scaca session admit CODE`"
                }
            });
            presence::stay(&home, &self.command, &stop, lasts, held.close()).await
        })
    }
}

/// Takes a code, and any roles after it, from each line that the host types. It never returns.
async fn attend(held: &Held, shell: &Shell) {
    let mut terminal = Terminal::new();
    while let Some(line) = terminal.line().await {
        let words = Vec::from_iter(line.split_whitespace().map(str::to_owned));
        let admitted = async {
            let (code, roles) = admit::code_and_roles(words).map_err(|it| {
                it.hint("only CODE or CODE ROLE is read here; `scaca session` in another terminal lists and removes visitors")
            })?;
            let admit = Admit {
                call: Some(held.id.to_string()),
                roles,
                ..Admit::new(code)
            };
            admit::carry_out(&held.manager, admit, Some(&mut terminal), shell).await?;
            Ok::<_, Error>(())
        };
        if !line.trim().is_empty()
            && let Err(error) = admitted.await
        {
            outcome::report(Err(error));
        }
    }
    std::future::pending().await
}
