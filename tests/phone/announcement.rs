//! `scaca::sdp`: announcements in bodies, and conference documents.

use proptest::{
    prelude::*,
    sample::select,
    test_runner::{Config, RngSeed},
};
use scaca::{
    model::{Announcement, Binding, Dialog, PrivateKey, Seat, Side},
    sdp::{self, CONTENT_TYPE, Error, Style, conference::Info},
};

const SDP: &str = "v=0\r\no=- 1 1 IN IP4 192.0.2.1\r\ns=-\r\nc=IN IP4 192.0.2.1\r\nt=0 0\r\nm=audio 4000 RTP/AVP 0\r\n";

fn key() -> PrivateKey {
    PrivateKey::from_seed("alice".parse().unwrap(), &[1; 32])
}

fn dialog() -> Dialog {
    Dialog {
        call_id: "<\"a&b'>".parse().unwrap(),
        from_tag: "f".parse().unwrap(),
        to_tag: "t".parse().unwrap(),
    }
}

fn announcements() -> Vec<Announcement> {
    let mut all: Vec<Announcement> = [
        "1 manager=192.0.2.7:8900",
        "1 manager=[2001:db8::1]:1 directory=a.example:427",
        "1 manager=a.example:8900 credential=http://a.example/a%20b%2520c",
        "1 manager=https://a.example:443 directory=a.example:2 credential=x%0D%0Am=video%20",
        "1 manager=a.example:443 directory=https://a.example:2 conference=c%201",
    ]
    .map(|text| text.parse().unwrap())
    .into();
    let address = "alice@a.example".parse().unwrap();
    let binding = Binding::new(&dialog(), &address, &address, Side::Caller);
    let now = jiff::Timestamp::UNIX_EPOCH;
    all.push(all[2].clone().sign(&binding, key().id(), &key(), now));
    all
}

fn descriptions() -> impl Strategy<Value = Vec<u8>> {
    let line = select(vec![
        &b"t=0 0"[..],
        b"c=IN IP4 192.0.2.9",
        b"m=audio 4000 RTP/AVP 0",
        b"m=application 5000 UDP/BFCP *",
        b"m=application 427 SLP",
        b"m=application 0 dRBAC",
        b"k=uri:http://keys.example/1",
        b"k=clear:secret",
        b"a=drbac-like:1",
        b"a=scaca:1",
        b"s=\xff\xfe\0",
        b"",
        b" ",
        b"a=x\r",
    ]);
    let ends = || select(vec![&b"\r\n"[..], b"\n", b"\r", b"\r\r\n"]);
    let last = select(vec![&b"\r\n"[..], b"\n", b"\r", b""]);
    (prop::collection::vec((ends(), line), 0..9), last).prop_map(|(lines, last)| {
        let lines = lines
            .into_iter()
            .flat_map(|(end, line)| [end, line].concat());
        [b"v=0", &lines.collect::<Vec<_>>()[..], last].concat()
    })
}

fn nested(sdp: &[u8]) -> Vec<u8> {
    let head = format!(
        "preamble\r\n--o;1\r\nContent-Type: text/plain\r\n\r\na=drbac:not ours\r\n--o;1 \r\n\
         content-type: multipart/alternative;\r\n boundary=i\r\n\r\n\
         --i\r\nContent-Length:  {}\r\nContent-Type: Application/SDP; charset=utf-8\r\n\r\n",
        sdp.len()
    );
    [
        head.as_bytes(),
        sdp,
        b"\r\n--i--\r\n--o;1\r\n\r\n\0\xff\r\n--o;1--\r\n",
    ]
    .concat()
}

proptest! {
    #![proptest_config(Config {
        cases: 600,
        rng_seed: RngSeed::Fixed(4566),
        failure_persistence: None,
        ..Config::default()
    })]

    #[test]
    fn what_is_injected_is_read_replaced_and_stripped(
        sdp in descriptions(),
        (first, second) in (select(announcements()), select(announcements())),
        styles in prop::array::uniform2(select(vec![Style::Attribute, Style::Media])),
        multipart: bool,
    ) {
        let (kind, body) = match multipart {
            true => ("multipart/mixed; boundary=\"o;1\"", nested(&sdp)),
            false => (CONTENT_TYPE, sdp.clone()),
        };
        prop_assert_eq!(sdp::extract(kind, &body), Ok(None));
        prop_assert_eq!(&*sdp::strip(kind, &body), &body[..]);

        let once = sdp::inject(kind, &body, &first, styles[0]).unwrap();
        let found = sdp::extract(kind, &once).unwrap().unwrap();
        prop_assert_eq!((found.parse().unwrap(), found.style), (first.clone(), styles[0]));
        prop_assert_eq!(&*sdp::strip(kind, &once), &body[..]);
        if multipart {
            prop_assert_eq!(&once, &nested(&sdp::inject("", &sdp, &first, styles[0]).unwrap()));
        }
        prop_assert_eq!(
            sdp::inject(kind, &once, &second, styles[1]),
            sdp::inject(kind, &body, &second, styles[1])
        );
    }
}

#[test]
fn a_bare_cr_hides_no_announcement_from_either_kind_of_reader() {
    let (kind, ours) = (
        "multipart/mixed;boundary=b",
        "a=drbac:1 manager=a.example:1",
    );
    for body in [
        "--b\rContent-Type: application/sdp\r\rv=0\rOURS\r--b--\r",
        "--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\ns=x\rOURS\r\n--b--\r\n",
        "--b\r\n\r\ntext\r--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r\nOURS\r\n--b--",
        // To a strict reader, these bare CRs end neither the body nor the headers.
        "--b\r\nContent-Type: application/sdp\r\n\r\nv=0\r--b--\r\nOURS\r\n--b--\r\n",
        "--b\r\nX: y\r\rz\r\nContent-Type: application/sdp\r\n\r\nv=0\r\nOURS\r\n--b--",
    ] {
        let body = body.replace("OURS", ours);
        assert!(
            sdp::extract(kind, body.as_bytes()).unwrap().is_some(),
            "{body:?}"
        );
        let stripped = sdp::strip(kind, body.as_bytes());
        assert!(
            !String::from_utf8_lossy(&stripped).contains("drbac"),
            "{body:?}"
        );
    }
}

#[test]
fn two_announcements_must_agree() {
    let extract = |more: &str| {
        let body = format!("{SDP}a=drbac:1 manager=192.0.2.1:8900\r\n{more}");
        sdp::extract(CONTENT_TYPE, body.as_bytes()).map(|found| found.is_some())
    };
    assert_eq!(extract("m=application 8900 dRBAC\r\n"), Ok(true));
    assert_eq!(
        extract("m=application 8901 dRBAC\r\n"),
        Err(Error::Conflict)
    );
    assert_eq!(
        extract("a=drbac:1 manager=192.0.2.2:8900\r\n"),
        Err(Error::Conflict)
    );
    assert_eq!(extract("a=drbac:nonsense\r\n"), Err(Error::Conflict));
}

#[test]
fn a_body_without_a_description_takes_no_announcement() {
    let deep = (0..5000).map(|n| {
        format!(
            "--{n}\nContent-Type: multipart/mixed;boundary={}\n\n",
            n + 1
        )
    });
    for (kind, body) in [
        (CONTENT_TYPE, String::new()),
        ("text/plain", SDP.to_owned()),
        ("multipart/mixed", SDP.to_owned()),
        ("multipart/mixed;boundary=0", deep.collect()),
    ] {
        let result = sdp::inject(kind, body.as_bytes(), &announcements()[0], Style::Attribute);
        assert_eq!(result, Err(Error::NoSdp), "{kind}");
    }
}

#[test]
fn seats_stay_signed_through_a_conference_document() {
    let id = "c1".parse().unwrap();
    let seat = |(version, announcement)| {
        let seat = Seat {
            address: ["o'neil&co@b.example", "tel:+15550100"][version as usize / 3]
                .parse()
                .unwrap(),
            dialog: dialog(),
            version,
            present: version % 2 == 0,
            announcement: (version > 0).then_some(announcement),
            signature: None,
        };
        seat.sign(&id, &key())
    };
    for full in [true, false] {
        let info = Info {
            entity: "sip:alice@a.example".to_owned(),
            version: 7,
            full,
            seats: (0..).zip(announcements()).map(seat).collect(),
        };
        let read = Info::read(info.to_string().as_bytes()).unwrap();
        assert_eq!(read, info);
        assert!(
            read.seats
                .iter()
                .all(|seat| seat.is_signed_by(key().id(), &id))
        );
        let other = info.to_string().replace("urn:scaca:seat:1", "urn:other");
        assert_eq!(Info::read(other.as_bytes()).unwrap().seats, []);
        let broken = info.to_string().replace("present=\"true\"", "");
        let error = Info::read(broken.as_bytes()).unwrap_err();
        assert!(error.to_string().contains("lacks the attribute present"));
    }
}
