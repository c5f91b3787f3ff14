//! Whether a call that Asterisk placed went to a phone that is registered at its endpoint.

/// `contacts` are as in `PJSIP/1001/URI&PJSIP/1001/URI`.
/// `remote` is the To header, which has no port. The dial string has, if it was seen.
pub(super) fn is_contact(remote: &str, dialled: Option<&str>, contacts: &str) -> bool {
    let explicit = dialled.and_then(|it| it.split('/').find(|it| it.contains(':')));
    let to = remote
        .rsplit('<')
        .next()
        .unwrap_or(remote)
        .trim_end_matches('>');
    let mut uris = contacts
        .split('&')
        .filter_map(|it| it.splitn(3, '/').nth(2));
    uris.any(|uri| explicit.is_none_or(|it| it == uri) && user_and_host(uri) == user_and_host(to))
}

fn user_and_host(uri: &str) -> (&str, &str) {
    let rest = uri.split_once(':').map_or(uri, |it| it.1);
    let (user, host) = rest.split_once('@').unwrap_or(("", rest));
    let ends: &[char] = match host.starts_with('[') {
        true => &[']'],
        false => &[':', ';', '?'],
    };
    (user, host.split(ends).next().unwrap_or(host))
}

#[cfg(test)]
mod tests {
    use super::is_contact;

    #[test]
    fn only_a_registered_contact_counts() {
        let contacts = "PJSIP/1001/sip:a@192.0.2.1:5062;ob&PJSIP/1001/sip:b@[2001:db8::1]:5060";
        for (to, dialled, counts) in [
            ("<sip:a@192.0.2.1>", Some("1001"), true),
            ("\"A\" <sip:a@192.0.2.1;ob>", None, true),
            ("<sip:b@[2001:db8::1]>", Some("PJSIP/1001"), true),
            (
                "<sip:a@192.0.2.1>",
                Some("1001/sip:a@192.0.2.1:5062;ob"),
                true,
            ),
            (
                "<sip:a@192.0.2.1>",
                Some("1001/sip:a@192.0.2.1:5999"),
                false,
            ),
            ("<sip:5550100@192.0.2.1>", Some("5550100@1001"), false),
            ("<sip:a@192.0.2.10>", None, false),
            ("<sip:b@[2001:db8::2]>", None, false),
            ("\"<sip:a@192.0.2.1>\" <sip:m@192.0.2.9>", None, false),
        ] {
            assert_eq!(
                is_contact(to, dialled, contacts),
                counts,
                "{to} {dialled:?}"
            );
        }
        assert!(!is_contact("", None, ""));
    }
}
