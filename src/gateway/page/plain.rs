//! The manager words its refusals for operators too. A page shows only their plain part.

/// What marks a clause as meant for an operator.
const MARKS: [&str; 8] = [
    "`",
    " --",
    "[",
    "scaca ",
    "manager",
    "wallet",
    "gateway.",
    "deserialize",
];

/// The clauses before the first that names a command, a flag, a setting or a server, as a sentence.
pub fn plainly(message: &str) -> Option<String> {
    let mut kept = String::new();
    let clauses = (message.split_inclusive("; ")).flat_map(|it| it.split_inclusive(". "));
    kept.extend(clauses.take_while(|it| !MARKS.iter().any(|mark| it.contains(mark))));
    let kept = kept.trim_end_matches([' ', ';', '.']);
    // It may begin with an address or a file's name, whose case matters.
    let first = kept.split(' ').next().filter(|it| !it.is_empty())?;
    let is_word = first.bytes().all(|it| it.is_ascii_lowercase());
    let text = if is_word {
        capital(kept)
    } else {
        kept.to_owned()
    };
    Some(if text.ends_with('?') {
        text
    } else {
        text + "."
    })
}

pub fn capital(text: &str) -> String {
    let mut letters = text.chars();
    let first = letters.next().into_iter().flat_map(char::to_uppercase);
    first.chain(letters).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_refusal_loses_its_advice_for_the_command_line() {
        for (message, plain) in [
            (
                "the call is over; see `scaca session list`",
                "The call is over.",
            ),
            (
                "a@b.example may not. So; list her in manager.meetings",
                "a@b.example may not. So.",
            ),
            (
                "one is there; to replace him, add --with x",
                "One is there.",
            ),
            ("the wallet is not answering", ""),
        ] {
            assert_eq!(plainly(message).unwrap_or_default(), plain);
        }
    }
}
