//! `scaca request --list`, `--watch`, `--slp-scope`, `--browser` and `NAME`: what the calls offer.

use std::{io::Write, ops::ControlFlow};

use scaca::{
    api::directory::ServiceUrl,
    directory::client::{self, Finder, Found, News, Source},
    gateway::client::{self as gateway, Request},
    model::PrivateKey,
    text::did_you_mean,
};
use serde_json::json;

use super::typed;
use crate::{
    commands::directory::line,
    outcome::{Error, Exit, Result},
    shell::{Shell, Stdout, note},
};

pub async fn list(finder: &Finder, shell: &Shell) -> Result {
    let (found, failure) = services(finder).await?;
    shell.print(&found, found.iter().map(describe))?;
    failure.map_or(Ok(Exit::Yes), Err)
}

pub async fn watch(finder: &Finder, shell: &Shell) -> Result {
    let (mut out, mut written) = (Stdout::new(), Ok(()));
    let tell = |news| {
        let (sign, change, found) = match news {
            News::Added(found) => ('+', "added", found),
            News::Removed(found) => ('-', "removed", found),
            News::Trouble(error) => {
                note(format_args!("warning: {error}"));
                return ControlFlow::Continue(());
            }
            _ => return ControlFlow::Continue(()),
        };
        let mut text = format!("{sign} {}", describe(&found));
        if shell.json {
            let mut object = json!(found);
            object["change"] = change.into();
            text = object.to_string();
        }
        written = writeln!(out, "{text}").and_then(|()| out.flush());
        match written.is_err() || out.is_closed() {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        }
    };
    finder.watch(tell).await?;
    written?;
    Ok(Exit::Yes)
}

pub async fn scopes(finder: &Finder, shell: &Shell) -> Result {
    let mut scopes = Vec::new();
    for (Source { domain, .. }, answer) in finder.scopes().await? {
        match answer {
            Ok(scope) => scopes.push((domain, scope)),
            Err(error) => note(error),
        }
    }
    if scopes.is_empty() {
        note("no directory on your calls gave a scope");
    }
    let object = |(domain, scope): &(String, _)| {
        let mut object = json!(scope);
        object["domain"] = domain.as_str().into();
        object
    };
    let lines =
        (scopes.iter()).map(|(domain, it)| format!("{domain}  {}  {}", it.address, it.scope));
    shell.print(&Vec::from_iter(scopes.iter().map(object)), lines)?;
    Ok((!scopes.is_empty()).into())
}

/// A request for the one service of that name, or `None` if none is open to the user.
pub async fn named(finder: &Finder, name: &str) -> Result<Option<Request>> {
    let Some(found) = service(finder, name).await? else {
        return Ok(None);
    };
    if let Some(command) = found.entry.url.command() {
        let hint = format!("open it with: scaca {command} {}", found.entry.name);
        return Err(Error::new(format!("{name} is a tunnel, not a web address")).hint(hint));
    }
    let mut request = at_gateway(finder, name, &found.entry.url)?;
    request.listed_by(found.gateway.as_str());
    Ok(Some(request))
}

/// A request for a URL that a directory has listed under `name`.
pub fn at_gateway(finder: &Finder, name: &str, url: &ServiceUrl) -> Result<Request> {
    let other = || Error::new(format!("{name} is at {url}, which is not a web address"));
    let hint = "open it with a program that speaks its protocol";
    from_peer(finder, url.web().ok_or_else(|| other().hint(hint))?)
}

/// The one service of that name. If none is open to the user, she has been told so.
pub async fn service(finder: &Finder, name: &str) -> Result<Option<Found>> {
    let (all, failure) = services(finder).await?;
    let fitting = typed::services_meant(name, &all);
    match (&fitting[..], failure) {
        // The directory that failed may have one of that name too.
        (_, Some(failure)) if !fitting.iter().any(|it| typed::names_domain(name, it)) => {
            Err(failure)
        }
        ([], _) => {
            let near = did_you_mean(name, all.iter().map(|it| it.entry.name.plain()));
            let near = near.replace(char::is_control, " ");
            note(format_args!(
                "denied: no service named {name} is open to you{near}"
            ));
            note(
                "`scaca request --list` shows those that are; a URL begins with http:// or https://",
            );
            Ok(None)
        }
        ([one], _) => Ok(Some(one.clone())),
        ([a, b, ..], _) => {
            let (a, b) = (a.full_name(), b.full_name());
            Err(Error::new(format!("{name} could be {a} or {b}")).hint("give the whole name"))
        }
    }
}

/// Links for the gateway of each domain on the user's calls, and then for her own.
pub async fn links(
    finder: &Finder,
    key: &PrivateKey,
    trust: impl Fn(Request) -> Request,
    shell: &Shell,
) -> Result {
    let (own, mut links) = (finder.own_gateway().await?, Vec::new());
    let (lists, mut failure) = answered(finder.lists().await?);
    for (source, list) in lists
        .into_iter()
        .filter(|it| Some(&it.1.gateway) != own.as_ref())
    {
        let request = trust(from_peer(finder, list.gateway.as_str())?);
        match request.browser_link(key).await {
            Ok(link) => links.push((format!("what {} shares with you", source.domain), link)),
            Err(error) if error.is_denial() => note(error),
            Err(error) => failure = failure.or(Some(error.into())),
        }
    }
    match own {
        Some(own) => match trust(Request::new(own.as_str())?).browser_link(key).await {
            Ok(link) => links.push(("your calls, and what you share".to_owned(), link)),
            Err(error) => failure = failure.or(Some(error.into())),
        },
        None if links.is_empty() => note("you are on no call; `scaca join URL` gets you a code"),
        None => {}
    }
    print_links(&links, shell)?;
    failure.map_or(Ok((!links.is_empty()).into()), Err)
}

/// One link, which leads to the request's URL.
pub async fn link(request: Request, key: &PrivateKey, shell: &Shell) -> Result {
    let page = request.url().to_owned();
    match request.browser_link(key).await {
        Err(error) if gateway::Error::is_denial(&error) => {
            note(format_args!("denied: {error}"));
            Ok(Exit::No)
        }
        link => print_links(&[(page, link?)], shell).map(|()| Exit::Yes),
    }
}

fn print_links(links: &[(String, String)], shell: &Shell) -> Result<()> {
    let objects = links
        .iter()
        .map(|(page, link)| json!({ "page": page, "link": link }));
    if shell.json {
        return shell.print(&Vec::from_iter(objects), None::<&str>);
    }
    links.iter().try_for_each(|(page, link)| {
        note(format_args!("a one-time link to {page}:"));
        shell.print(link, [link])
    })
}

fn from_peer(finder: &Finder, url: &str) -> Result<Request> {
    let mut request = Request::new(url)?;
    request.confine(finder.reach());
    Ok(request)
}

async fn services(finder: &Finder) -> Result<(Vec<Found>, Option<Error>)> {
    let lists = finder.lists().await?;
    if lists.is_empty() {
        note("you are on no call with anyone who can share; see `scaca session list`");
    }
    let (lists, failure) = answered(lists);
    if !lists.is_empty() && lists.iter().all(|it| it.1.services.is_empty()) {
        note("those on your calls share nothing with you just now");
    }
    let found = lists
        .into_iter()
        .flat_map(|(of, list)| Found::all(&of, list));
    Ok((found.collect(), failure))
}

/// The answers that came, and one error for those that did not.
fn answered<T>(
    answers: Vec<(Source, std::result::Result<T, client::Error>)>,
) -> (Vec<(Source, T)>, Option<Error>) {
    let (mut given, mut failures) = (Vec::new(), Vec::new());
    for (source, answer) in answers {
        match answer {
            Ok(answer) => given.push((source, answer)),
            Err(error) => failures.push(error.to_string()),
        }
    }
    let failure = (!failures.is_empty()).then(|| Error::new(failures.join("\n")));
    (given, failure)
}

fn describe(found: &Found) -> String {
    line(&found.full_name(), &found.entry)
}
