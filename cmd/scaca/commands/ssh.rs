//! `scaca ssh`.

use std::{env, ffi::OsString, fs, path::Path};

use scaca::gateway::client::SshLogin;
use tokio::process::Command;

use super::connect::{
    child,
    target::{Failure, Kind, Target},
};
use crate::{
    outcome::{Error, Exit, Result},
    shell::{self, Shell, note},
};

/// OpenSSH's exit status for a failure of its own.
const SSH_FAILED: u8 = 255;

/// Log in to an SSH server that a call shares with you, with no account
///
/// It runs OpenSSH with a throw-away key and a certificate of one minute, and checks the server's
/// host key by what the gateway says. Your own keys, agent and ssh_config are not used. The session
/// ends when your right to it does.
#[derive(clap::Args)]
#[command(after_long_help = AFTER_HELP)]
pub struct Args {
    #[command(flatten)]
    target: Target,
    /// The program to run. In the arguments of the others, the server is NAME, or scaca
    #[arg(long, value_name = "PROGRAM", default_value = "ssh")]
    with: Program,
    /// For ssh, its options and a command; for the others, all their arguments. Put -- before options
    #[arg(trailing_var_arg = true)]
    args: Vec<OsString>,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Program {
    Ssh,
    Scp,
    Sftp,
    Rsync,
}

const AFTER_HELP: &str = "\
Exit status: 1 if it was denied or its right ended, 2 if the server could not be reached, and
otherwise the program's.

Examples:
  scaca ssh build
  scaca ssh build -- uptime
  scaca ssh build -- -t top
  scaca ssh build --with scp -- build:/var/log/build.log .
  scaca ssh build --with rsync -- -a site/ build:site/";

impl Args {
    pub fn run(self, shell: &Shell) -> Result {
        shell::block_on(async {
            let name = &self.target.name;
            let remote = match self.target.find(shell).await? {
                None => return Ok(Exit::No),
                Some((remote, Kind::Ssh | Kind::Unknown)) => remote,
                Some(_) => {
                    let hint = format!("open it with: scaca connect {name} --listen 0");
                    return Err(Error::new(format!("{name} is not an SSH resource")).hint(hint));
                }
            };
            let login = match remote.ssh_login().await {
                Ok(login) => login,
                Err(error) => return Failure::from(&error).conclude(shell),
            };
            let report = login.folder().join("ending");
            let status = child::run(self.command(&login, &report, shell)?).await?;
            let failure = fs::read(report).ok().filter(|_| status != 0);
            match failure.and_then(|it| serde_json::from_slice::<Failure>(&it).ok()) {
                Some(failure) => failure.conclude(shell),
                None => {
                    if status == SSH_FAILED {
                        note(format_args!(
                            "if the host key was refused, the administrator should check the resource's host_key; if the login was, the account and TrustedUserCAKeys, against `scaca resource ssh-ca {name}`"
                        ));
                    }
                    Ok(Exit::Status(status))
                }
            }
        })
    }

    fn command(&self, login: &SshLogin, report: &Path, shell: &Shell) -> Result<Command> {
        let mut connect: Vec<OsString> = vec![env::current_exe()?.into(), "connect".into()];
        connect.extend(["--home".into(), shell.home_dir()?.into()]);
        connect.extend(["--report".into(), report.into()]);
        connect.extend(self.target.words());
        // A shell runs the ProxyCommand. Its words go by the environment, so it parses none of them.
        let names = Vec::from_iter((0..connect.len()).map(|it| format!("SCACA_WORD_{it}")));
        let proxy = Vec::from_iter(names.iter().map(|it| format!("\"${it}\""))).join(" ");
        let config = login.configure(self.host(), &proxy);
        let config = config.map_err(|it| Error::new(it).at(login.folder().display()))?;
        let mut command = Command::new(match self.with {
            Program::Ssh => "ssh",
            Program::Scp => "scp",
            Program::Sftp => "sftp",
            Program::Rsync => "rsync",
        });
        match self.with {
            Program::Rsync => command.arg(format!("--rsh=ssh -F '{}'", config.display())),
            _ => command.arg("-F").arg(config),
        };
        if matches!(self.with, Program::Ssh) {
            command.arg(self.host());
        }
        command.args(&self.args);
        if matches!(self.with, Program::Sftp) && !self.args.iter().any(|it| self.is_on_host(it)) {
            command.arg(self.host());
        }
        command
            .envs(names.into_iter().zip(connect))
            .env("SHELL", "/bin/sh")
            .env_remove("SSH_AUTH_SOCK");
        Ok(command)
    }

    /// Whether it is `HOST` or `HOST:PATH`.
    fn is_on_host(&self, word: &OsString) -> bool {
        let word = word.to_string_lossy();
        let host = word.trim_start_matches("sftp://").split([':', '/']).next();
        let host = host.and_then(|it| it.rsplit('@').next());
        host.is_some_and(|it| it == "scaca" || it.eq_ignore_ascii_case(self.host()))
    }

    /// What OpenSSH calls the server: `build` for `build@a.example`, and for a URL that ends so.
    fn host(&self) -> &str {
        let name = self.target.name.rsplit('/').next().unwrap_or_default();
        let name = name.split('@').next().unwrap_or_default();
        let is_plain = |b: u8| b.is_ascii_alphanumeric() || b"-_.".contains(&b);
        match name.bytes().all(is_plain) && name.starts_with(char::is_alphanumeric) {
            true => name,
            false => "scaca",
        }
    }
}
