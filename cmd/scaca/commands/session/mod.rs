//! `scaca session`.

mod show;

use std::io::{self, IsTerminal};

use scaca::{
    api::{
        admission::Admit,
        own::OwnManager,
        sessions::{Action, Change, INVITATIONS, Invitation, Invite, SESSIONS, SessionView},
    },
    directory::message,
    home::Home,
    model::Address,
};

use self::show::{describe, note_left_out};
use super::admit::{self, Terminal};
use crate::{
    outcome::{Error, Exit, Result},
    own_manager::{self, plainly},
    shell::{self, Shell, note},
};

/// List calls in progress, and change what is shared in them
///
/// In a user's home it shows and changes her own calls. In the server's home it reaches everyone's.
#[derive(clap::Args)]
#[command(after_long_help = "\
Examples:
  scaca session list
  scaca session unshare
  scaca session share
  scaca session share CompanyA.lab --with bob@b.example
  scaca session accept
  scaca session admit 123-456-751
  scaca session admit 123 456 751 CompanyA.lab --with caller-7
  scaca session remove guest-1
  scaca session end
  scaca session invite CompanyA.lab --with dave --send")]
pub struct Args {
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Show each call, who is on it, and what is shared with whom
    ///
    /// It also names each phone whose answers do not show whether it is still on the call. If such
    /// a phone restarts, access lasts until the other end hangs up, or until the hard cap.
    List,
    /// Give again what was taken back, or give one more role for the rest of the call
    Share(Shares),
    /// Take back shares. Without --call it holds for every call in progress
    ///
    /// Without a role it also ends what `scaca share` offers.
    /// What is taken back in the server's home can be given again only there.
    Unshare(Shares),
    /// Say yes to a first contact: pin its domain's key, and share by the rule
    Accept {
        /// The one participant to accept [default: all who wait]
        address: Option<String>,
        #[command(flatten)]
        which: Which,
    },
    /// Let in the visitor who has read you this code
    ///
    /// The visitor gets it by opening your gateway's address, or from `scaca join`, and is then that
    /// unknown member of your call, or a new member of your meeting. On a terminal it first shows who
    /// it is, and asks; exit 1 if you say no. Admitting a first contact pins its domain's key.
    Admit(Visitor),
    /// Make a one-time link by which a participant who has no key joins with a browser
    ///
    /// In a meeting it is for a new member, unless --with names one.
    Invite(Guest),
    /// Put out a visitor who came by a code or a link. To come back takes a new one
    Remove {
        /// The visitor, by address or by its user part
        member: String,
        #[command(flatten)]
        which: Which,
    },
    /// End a session's rights for good. The call goes on
    End(Which),
}

#[derive(clap::Args)]
struct Visitor {
    /// Nine digits, with or without spaces or dashes
    code: String,
    /// Roles to give beyond what your share rule gives
    #[arg(value_name = "ROLE")]
    roles: Vec<String>,
    /// The member, by address, its user part or caller ID [default: the one who is unknown]
    #[arg(long, value_name = "MEMBER")]
    with: Option<String>,
    /// Admit without asking
    #[arg(short, long)]
    yes: bool,
    /// Only show who it is, and what that visitor would get
    #[arg(long, conflicts_with = "yes")]
    dry_run: bool,
    #[command(flatten)]
    which: Which,
}

#[derive(clap::Args)]
struct Guest {
    /// Roles to give her beyond what your share rule gives her address
    #[arg(value_name = "ROLE")]
    roles: Vec<String>,
    /// The participant, by address or by its user part [default: the one who has no key]
    #[arg(long, value_name = "USER")]
    with: Option<String>,
    /// Also send her the link in a SIP MESSAGE, through your proxy
    #[arg(long)]
    send: bool,
    #[command(flatten)]
    which: Which,
}

#[derive(clap::Args)]
struct Shares {
    /// One role [default: all]
    role: Option<String>,
    /// One participant, by address or by its user part [default: all]
    #[arg(long, value_name = "USER")]
    with: Option<String>,
    #[command(flatten)]
    which: Which,
}

#[derive(clap::Args)]
struct Which {
    /// One call, by its session's id or its Call-ID
    #[arg(long, value_name = "ID")]
    call: Option<String>,
    /// In the server's home: whose call
    #[arg(long, value_name = "ADDRESS")]
    user: Option<Address>,
}

impl Args {
    pub fn run(self, shell: &Shell) -> Result {
        let home = Home::open(shell.home_dir()?)?;
        let manager = own_manager::of(&home)?;
        let change = match self.command {
            Command::List => None,
            Command::Admit(visitor) => return visitor.admit(&manager, shell),
            Command::Invite(guest) => return guest.invite(&home, &manager, shell),
            Command::Share(it) => Some(it.which.change(Action::Share, it.role, it.with)),
            Command::Unshare(it) => Some(it.which.change(Action::Unshare, it.role, it.with)),
            Command::Remove { member, which } => {
                Some(which.change(Action::Remove, None, Some(member)))
            }
            Command::End(which) => Some(which.change(Action::End, None, None)),
            Command::Accept { address, which } => Some(which.change(Action::Accept, None, address)),
        };
        let sessions: Vec<SessionView> = shell::block_on(async {
            let answer = match &change {
                Some(change) => manager.post(SESSIONS, change).await,
                None => manager.get(SESSIONS).await,
            };
            answer.map_err(plainly)
        })?;
        if sessions.is_empty() && !shell.json {
            note("there is no call in progress");
        }
        let to_all = change
            .iter()
            .filter(|it| it.action == Action::Share && it.with.is_none());
        for (role, session) in to_all.filter_map(|it| it.role.as_ref()).zip(&sessions) {
            note_left_out(session, role);
        }
        match change.is_some_and(|it| it.action == Action::End) {
            true => shell.print(
                &sessions,
                sessions.iter().map(|it| format!("{}  has ended", it.id)),
            )?,
            false => shell.print(&sessions, sessions.iter().flat_map(describe))?,
        }
        Ok(Exit::Yes)
    }
}

impl Visitor {
    fn admit(self, manager: &OwnManager, shell: &Shell) -> Result {
        let (code, roles) = admit::code_and_roles([vec![self.code], self.roles].concat())?;
        let admit = Admit {
            code,
            roles,
            call: self.which.call,
            user: self.which.user,
            with: self.with,
            preview: self.dry_run,
        };
        let asks = !self.yes && !self.dry_run && io::stdin().is_terminal();
        let mut terminal = asks.then(Terminal::new);
        shell::block_on(admit::carry_out(manager, admit, terminal.as_mut(), shell))
    }
}

impl Guest {
    fn invite(self, home: &Home, manager: &OwnManager, shell: &Shell) -> Result {
        let sender = home.config()?.user()?.filter(|_| self.send);
        if self.send && sender.is_none() {
            let error = Error::new("only a user's home can send a message");
            return Err(error.hint("leave out --send, and pass the link on yourself"));
        }
        let invite = Invite {
            call: self.which.call,
            user: self.which.user,
            with: self.with,
            roles: self.roles,
        };
        shell::block_on(async {
            let made: Invitation = manager.post(INVITATIONS, &invite).await.map_err(plainly)?;
            let Invitation {
                link, host, guest, ..
            } = &made;
            note(format_args!(
                "a one-time link for {guest}, good until the call ends:"
            ));
            shell.print(&made, [link])?;
            if let Some(user) = &sender {
                if guest.is_unknown() {
                    let error = Error::new(format!("{guest} has no address to send to"));
                    return Err(error.hint("the link is good all the same; pass it on yourself"));
                }
                let text = format!("{host} shares something with you for this call: {link}");
                message::send(user, guest, &text).await.map_err(|why| {
                    let error = Error::new(why).at(format_args!("the message to {guest}"));
                    error.hint("the link is good all the same; pass it on yourself")
                })?;
                note(format_args!("sent to {guest}"));
            }
            Ok(Exit::Yes)
        })
    }
}

impl Which {
    fn change(self, action: Action, role: Option<String>, with: Option<String>) -> Change {
        Change {
            action,
            call: self.call,
            user: self.user,
            role,
            with,
        }
    }
}
