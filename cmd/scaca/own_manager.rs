//! How a command reaches its home's manager.

use scaca::{
    api::{
        client,
        own::{Location, OwnManager, Proof},
        sessions::ADMIN_TOKEN,
    },
    home::Home,
};

use crate::outcome::{Error, Result};

/// A user's home speaks with her key, and a server's home with the administrator's token.
pub fn of(home: &Home) -> Result<OwnManager> {
    let config = home.basic_config()?;
    if let Some(user) = config.user()?
        && let Some(endpoint) = user.manager
    {
        let key = Proof::Key(Box::new(home.user_key()?));
        return Ok(OwnManager::new(endpoint, key, user.ca_file.as_deref())?);
    }
    if config.domain()?.is_none() {
        let error = Error::new("this home names no manager").at(config.path().display());
        return Err(error
            .hint("set manager = \"HOST:PORT\" under [user], or choose another home with --home"));
    }
    let (location, token) = (
        Location::of(&config)?,
        Proof::Token(home.token(ADMIN_TOKEN)?),
    );
    Ok(OwnManager::new(
        location.endpoint(),
        token,
        location.ca_file(),
    )?)
}

/// A refusal in the manager's own words, which name the mend, without its route and status.
pub fn plainly(error: client::Error) -> Error {
    match error {
        client::Error::Refused { message, .. } => Error::new(message),
        client::Error::Unreachable { .. } => Error::new(error)
            .hint("start `scaca manager`, or mend its address in this home's scaca.toml"),
        other => other.into(),
    }
}
