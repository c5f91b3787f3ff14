//! The names of a dropped file: its own, and the one that it is listed under.

use unicode_normalization::UnicodeNormalization;

use crate::{
    api::{directory::ServiceName, share::MAX_NAME},
    manager::offers::MAX_FILE_NAME,
};

/// In bytes, with its dot. A longer ending is no extension.
const MAX_EXTENSION: usize = 12;

/// What a browser has called a file, as a name that can stand in a URL.
pub fn of_file(given: &str) -> String {
    // These turn the text round, so that a program can look like a document.
    let is_turn = |c| matches!(c, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let is_unfit = |c: char| c == '/' || c == '\\' || c.is_control() || is_turn(c);
    let name = String::from_iter(given.nfc().map(|c| if is_unfit(c) { '_' } else { c }));
    match name.trim() {
        "" | "." | ".." => "file".to_owned(),
        name => shorten(name, "", |it| it.len() <= MAX_FILE_NAME),
    }
}

/// `report.pdf`, `report-2.pdf` and so on, without end.
pub fn to_list(file: &str) -> impl Iterator<Item = ServiceName> {
    let fits = |it: &str| ServiceName::escaping(it).is_ok_and(|it| it.as_str().len() <= MAX_NAME);
    let marks = std::iter::once(String::new()).chain((2..).map(|it: u64| format!("-{it}")));
    marks.map_while(move |mark| ServiceName::escaping(&shorten(file, &mark, fits)).ok())
}

/// Puts `mark` before the extension, and cuts what is before that until the whole fits.
fn shorten(name: &str, mark: &str, fits: impl Fn(&str) -> bool) -> String {
    let dot = (name.rfind('.')).filter(|at| *at > 0 && name.len() - at <= MAX_EXTENSION);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let mut stem = String::from_iter(stem.chars().take(MAX_FILE_NAME));
    loop {
        let whole = format!("{stem}{mark}{extension}");
        if fits(&whole) || stem.pop().is_none() {
            return whole;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_is_made_to_fit_and_keeps_its_extension() {
        for (given, name) in [
            ("e\u{301} 1.txt", "é 1.txt"),
            ("../a\\b\n", ".._a_b_"),
            ("a\u{202e}fdp.exe", "a_fdp.exe"),
            (" .. ", "file"),
            ("", "file"),
        ] {
            assert_eq!(of_file(given), name);
        }
        let long = of_file(&format!("{}.pdf", "😀".repeat(5000)));
        assert_eq!(long, format!("{}.pdf", "😀".repeat(62)));
        let second = to_list(&long).nth(1).unwrap();
        assert_eq!(second.plain(), format!("{}-2.pdf", "😀".repeat(10)));
        assert_eq!(to_list(".env").nth(2).unwrap().as_str(), ".env-3");
    }
}
