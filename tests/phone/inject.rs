//! `scaca sdp-inject`, on the fixtures and on captured messages.

use std::{fs, path::Path};

use predicates::str::contains;
use scaca::{
    model::{EntityId, Signature},
    sdp::conference::Info,
};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::support::{output, project, scaca, shared, unpack};

/// In a home that cannot be made, since none is needed.
fn inject(args: &[&str], input: &[u8]) -> assert_cmd::assert::Assert {
    let mut command = scaca(Path::new("/dev/null/home"), &["sdp-inject"]);
    command.args(args).write_stdin(input).assert()
}

fn edited(args: &[&str], input: &[u8]) -> Vec<u8> {
    inject(args, input).success().get_output().stdout.clone()
}

fn extracted(input: &[u8]) -> Value {
    serde_json::from_slice(&edited(&["--extract", "--json"], input)).unwrap()
}

fn fixture(name: &str) -> Vec<u8> {
    fs::read(project("fixtures/sip").join(name)).unwrap()
}

fn manifest() -> Value {
    serde_json::from_slice(&fixture("manifest.json")).unwrap()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn is_signed(key: &Value, bytes: &Value, signature: &str) -> bool {
    let (key, signature): (EntityId, Signature) =
        (text(key).parse().unwrap(), signature.parse().unwrap());
    key.signed(&hex::decode(text(bytes)).unwrap(), &signature)
}

#[test]
fn each_fixture_means_what_the_manifest_says() {
    for case in manifest()["messages"].as_array().unwrap() {
        let input = fixture(text(&case["file"]));
        if let Some(error) = case["error"].as_str() {
            inject(&["--extract"], &input)
                .code(2)
                .stdout("")
                .stderr(contains(error));
        } else {
            let mut means = extracted(&input);
            let named = usize::from(case["means"].get("user").is_some());
            assert_eq!(means.as_object().unwrap().len(), 13 + named);
            means
                .as_object_mut()
                .unwrap()
                .retain(|_, value| !value.is_null());
            assert_eq!(means, case["means"], "{}", case["file"]);
        }
        if let Some(stripped) = case["stripped"].as_str() {
            assert_eq!(
                edited(&["--strip"], &input),
                fixture(stripped),
                "{}",
                case["file"]
            );
        }
        if let Some(bytes) = case.get("signed_bytes") {
            let input = String::from_utf8(input).unwrap();
            let signature = &input.split_once(" sig=").unwrap().1[..86];
            assert!(is_signed(&case["means"]["signer"], bytes, signature));
        }
    }
}

#[test]
fn the_conference_fixture_has_the_manifests_seats() {
    let manifest = manifest();
    let conference = &manifest["conference"];
    let host = &manifest["keys"][text(&conference["host"])]["public"];
    let seats = Info::read(&fixture(text(&conference["file"])))
        .unwrap()
        .seats;
    let cases = conference["seats"].as_array().unwrap();
    assert_eq!(seats.len(), cases.len());
    for (seat, case) in seats.iter().zip(cases) {
        assert_eq!(json!(seat), case["seat"]);
        assert!(seat.is_signed_by(
            text(host).parse().unwrap(),
            &text(&conference["id"]).parse().unwrap()
        ));
        assert!(is_signed(
            host,
            &case["signed_bytes"],
            text(&case["seat"]["signature"])
        ));
    }
}

#[test]
fn injecting_mends_each_length_in_its_own_spelling() {
    let announced = edited(&["--manager", "a.example:8900"], &fixture("odd.sip"));
    assert_eq!(announced, fixture("odd-announced.sip"));
    inject(&["--extract"], &announced).stdout(contains(
        "manager: a.example:8900\nstyle: attribute\ncall_id: ",
    ));
    inject(&["--extract"], &fixture("plain.sdp")).stdout("no announcement\n");
}

#[test]
fn the_attribute_is_at_session_level_whatever_the_line_ends() {
    let manager = ["--manager", "a.example:8900"];
    for name in ["only.sdp", "mixed.sdp", "body.sip", "parts.sip"] {
        let announced = fixture(&format!("cr-{}", name.replace('.', "-announced.")));
        assert_eq!(
            edited(&manager, &fixture(&format!("cr-{name}"))),
            announced,
            "{name}"
        );
    }
    for end in ["\r\r\n", "\n\r", "\n   "] {
        let input = ["v=0", "t=0 0", "m=audio 4000 RTP/AVP 0", ""].join(end);
        let output = String::from_utf8(edited(&manager, input.as_bytes())).unwrap();
        assert!(
            output.find("a=drbac").unwrap() < output.find("m=audio").unwrap(),
            "{output:?}"
        );
        assert_eq!(edited(&["--strip"], output.as_bytes()), input.as_bytes());
    }
}

#[test]
fn the_media_style_goes_last_with_each_c_after_its_m() {
    let args =
        "--style media --manager 192.0.2.5:8900 --directory [::1]:427 --credential http://a/b";
    let lines = "m=application 8900 dRBAC\r\nc=IN IP4 192.0.2.5\r\nk=uri:http://a/b\r\n\
        m=application 427 SLP\r\nc=IN IP6 ::1\r\n";
    let plain = fixture("plain.sdp");
    let announced = edited(&args.split(' ').collect::<Vec<_>>(), &plain);
    assert_eq!(announced, [&plain, lines.as_bytes()].concat());
}

#[test]
fn a_seal_holds_for_its_own_call_alone() {
    let home = TempDir::new().unwrap();
    output(home.path(), &["keygen", "alice"]);
    let sign = |name: &str, style: &str| {
        let args = [
            "sdp-inject",
            "--manager",
            "a.example:1",
            "--as",
            "alice",
            "--style",
            style,
        ];
        scaca(home.path(), &args)
            .write_stdin(fixture(name))
            .assert()
    };
    for (name, style) in [("invite.sip", "attribute"), ("ok-signed.sip", "media")] {
        let signed =
            String::from_utf8(sign(name, style).success().get_output().stdout.clone()).unwrap();
        assert_eq!(extracted(signed.as_bytes())["verified"], true);
        for (old, new) in [
            ("5f1c@", "5f1d@"),
            ("tag=a1", "tag=a2"),
            ("<sip:bob", "<sip:eve"),
        ] {
            assert_eq!(
                extracted(signed.replace(old, new).as_bytes())["verified"],
                false
            );
        }
    }
    sign("plain.sdp", "media")
        .code(2)
        .stderr(contains("bare SDP names no call"));
}

#[test]
fn bad_input_is_named() {
    let manager = ["--manager", "a.example:8900"];
    let plain = fixture("plain.sdp");
    for (args, input, error) in [
        (
            &manager[..],
            &b"BYE sip:a@b SIP/2.0\r\n\r\n"[..],
            "standard input: there is no SDP",
        ),
        (
            &["--strip"],
            b"ACK sip:a@b SIP/2.0\nl: 4\n\nv=0\na=drbac:1\n",
            "past Content-Length",
        ),
        (
            &["--extract"],
            b"ACK sip:a@b SIP/2.0\nl: 7\n\nv=0\na=drbac:1\n",
            "past Content-Length",
        ),
        (
            &manager,
            br"v=0\r\nt=0 0\r\nm=audio 1 RTP/AVP 0",
            "goes on after v=0",
        ),
        (&["--strip"], &fixture("cr-headers.sip"), "no bare CR"),
        (&manager, b"hello", "standard input: line 1"),
        (&["--extract"], b"", "standard input: it is empty"),
        (&["--strip", "/no/such"], b"", "/no/such"),
        (&["--manager", "a.example"], &plain, "write HOST:PORT"),
        (
            &["--manager", "a:1", "--credential", "x\r\nm=y"],
            &plain,
            "on one line",
        ),
        (&["--strip", "--extract"], &plain, "cannot be used with"),
        (&[], &plain, "--manager"),
    ] {
        inject(args, input)
            .code(2)
            .stdout("")
            .stderr(contains(error));
    }
}

#[test]
fn a_file_saved_as_utf16_is_read() {
    let text = "\u{feff}".to_owned() + str::from_utf8(&fixture("invite-signed.sip")).unwrap();
    let wide: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(extracted(&wide)["verified"], true);
    assert_eq!(edited(&["--strip"], &wide), fixture("invite.sip"));
}

#[test]
#[ignore = "needs ../shared"]
fn every_captured_message_is_read_and_comes_back_whole() {
    let corpus = unpack("corpus/sip.tar.gz");
    let folders = fs::read_dir(corpus.path().join("sip"))
        .unwrap()
        .map(|it| it.unwrap().path());
    let files = folders
        .filter(|it| it.is_dir())
        .flat_map(|it| fs::read_dir(it).unwrap());
    let (mut read, mut injected) = (0, 0);
    for path in files
        .map(|it| it.unwrap().path())
        .filter(|it| it.extension().is_some_and(|it| it == "sip"))
    {
        let (input, name) = (fs::read(&path).unwrap(), path.display());
        let found = extracted(&input);
        let ids =
            ["call_id", "from_tag", "to_tag", "branch"].map(|it| found[it].as_str().unwrap_or(""));
        let want = fs::read_to_string(path.with_extension("want")).unwrap();
        assert_eq!(ids.join("|"), want.trim_end(), "{name}");
        assert_eq!(edited(&["--strip"], &input), input, "{name}");
        read += 1;
        if input.windows(4).any(|it| it == b"\nv=0") {
            for style in ["attribute", "media"] {
                let announced = edited(&["--manager", "a.example:8900", "--style", style], &input);
                assert_eq!(extracted(&announced)["manager"], "a.example:8900", "{name}");
                assert_eq!(edited(&["--strip"], &announced), input, "{name}");
            }
            injected += 1;
        }
    }
    assert!(
        read > 100 && injected > 20,
        "{read} read, {injected} injected"
    );
}

#[test]
#[ignore = "needs ../shared"]
fn the_thesiss_messages_are_read() {
    for (name, manager) in [
        ("invite", json!("137.122.88.36:8900")),
        ("invite-ok", json!("137.122.88.36:8700")),
        ("bye", Value::Null),
        ("bye-ok", Value::Null),
    ] {
        let input = fs::read(shared(&format!("thesis/appendix-a-{name}.sip"))).unwrap();
        let found = extracted(&input);
        assert_eq!(
            (&found["manager"], text(&found["to_tag"])),
            (&manager, "zqkvqtw")
        );
        let credential = found["credential"].as_str().unwrap_or_default();
        assert_eq!(credential.contains(":\\"), !manager.is_null());
        let stripped = String::from_utf8(edited(&["--strip"], &input)).unwrap();
        assert!(!stripped.contains("k=uri") && !stripped.contains("BAC"));
        assert_eq!(stripped.ends_with("PCMU/8000\r\n"), !manager.is_null());
    }
}

#[test]
fn a_seal_names_a_user_only_where_it_must_and_a_caller_only_in_her_domain() {
    let home = TempDir::new().unwrap();
    output(home.path(), &["keygen", "key"]);
    for (file, user, named, verified) in [
        ("ok-signed.sip", "bob@b.example", false, true),
        ("ok-signed.sip", "carol@c.example", true, true),
        ("invite.sip", "ann@a.example", true, true),
        ("invite.sip", "carol@c.example", true, false),
    ] {
        let args = [
            "sdp-inject",
            "--manager",
            "a.example:8900",
            "--as",
            "key",
            "--user",
            user,
        ];
        let run = scaca(home.path(), &args)
            .write_stdin(fixture(file))
            .assert();
        let read = extracted(&run.success().get_output().stdout);
        assert_eq!(read["user"], json!(named.then_some(user)), "{file} {user}");
        assert_eq!(read["verified"], verified, "{file} {user}");
    }
}
