//! Adds and removes `[[tables]]` in scaca.toml, and leaves the rest as it was written.

use toml_edit::{ArrayOfTables, DocumentMut, Item, Table};

use super::Result;
use crate::home::Config;

/// The file with one more `[[section]]` at its end.
pub(super) fn adding(config: &Config, section: &str, body: &str) -> Result<Config> {
    tables(config, section, &mut document(config, section)?)?;
    let text = format!("{}\n\n[[{section}]]\n{body}", config.text().trim_end());
    Ok(config.edited(text)?)
}

/// The file without each `[[section]]` that `goes`.
pub(super) fn without(
    config: &Config,
    section: &str,
    goes: impl Fn(&Table) -> bool,
) -> Result<Config> {
    let mut document = document(config, section)?;
    // The comments above a table may be about anything, so they are kept.
    let mut comments = String::new();
    if let Some(tables) = tables(config, section, &mut document)? {
        for mut table in std::mem::take(tables) {
            let above = table.decor().prefix().and_then(|it| it.as_str());
            let above = above.unwrap_or_default().to_owned();
            if !goes(&table) {
                (table.decor_mut()).set_prefix(std::mem::take(&mut comments) + &above);
                tables.push(table);
            } else if above.contains('#') {
                comments = comments + above.trim_end() + "\n";
            }
        }
    }
    comments += document.trailing().as_str().unwrap_or_default();
    document.set_trailing(comments);
    Ok(config.edited(document.to_string())?)
}

fn document(config: &Config, section: &str) -> Result<DocumentMut> {
    let parsed = config.text().parse::<DocumentMut>();
    Ok(parsed.map_err(|why| config.error(section, why))?)
}

fn tables<'a>(
    config: &Config,
    section: &str,
    document: &'a mut DocumentMut,
) -> Result<Option<&'a mut ArrayOfTables>> {
    match document.get_mut(section) {
        None | Some(Item::None) => Ok(None),
        Some(Item::ArrayOfTables(tables)) => Ok(Some(tables)),
        Some(_) => {
            let why =
                format!("these can be changed only if each is written under its own [[{section}]]");
            Err(config.error(section, why).into())
        }
    }
}
