//! Each kind of connection against each cause, at two managers. Both sides close, the client is
//! told why, and the audit log has it. With `--nocapture` it prints how long each cut took.

use std::{
    fs::{self, File},
    time::{Duration, Instant},
};

use bytes::BytesMut;
use futures_util::future::join_all;
use http::{HeaderMap, Method};
use jiff::{SignedDuration, Timestamp};
use scaca::{
    api::{
        signature::{ContentDigest, sign},
        tunnel::{Codec, Frame, PROTOCOL},
    },
    gateway::share::{Local, Sharer},
    model::{Delegation, Target},
    xacml::id::SUBJECT,
};
use serde_json::{Value, json};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, Interest},
    net::{TcpSocket, TcpStream},
    time::timeout,
};
use tokio_util::codec::{Decoder, Encoder};

use crate::{
    far_side::FarSide,
    site::{Plan, Site, json, until},
    source::Source,
    support::{self, PATIENCE, Process, free_address},
    xml,
};

/// Each with its name in the audit log, and the words that the client gets.
const CAUSES: [(&str, &str); 8] = [
    ("hang-up", "the call has ended"),
    (
        "suspended",
        "the call is suspended until its phone system confirms it",
    ),
    ("unshared", "the share was taken back"),
    ("revoked", "the right was revoked"),
    ("expired", "the right has expired"),
    ("context", "a condition of the right no longer holds"),
    ("removed", "the resource was removed or changed"),
    ("policy", "a policy no longer permits it"),
];

const KINDS: [Kind; 12] = [
    Kind::new("download", "/files/film").stalled(),
    Kind::new("stalled stream", "/app/flood").stalled(),
    Kind::new("event stream", "/app/events"),
    Kind::new("long poll", "/app/poll"),
    Kind::new("upload", "/app/put"),
    Kind::new("WebSocket", "/app/socket").upgrading("websocket"),
    Kind::new("tunnel", "/db").upgrading(PROTOCOL),
    Kind::new("stalled tunnel", "/db")
        .upgrading(PROTOCOL)
        .stalled(),
    Kind::new("SSH", "/shell").upgrading(PROTOCOL),
    // From Alice's own machine, and at the second manager through the first.
    Kind::new("stalled stream", "OFFER/flood").stalled(),
    Kind::new("long poll", "OFFER/poll"),
    Kind::new("WebSocket", "OFFER/socket").upgrading("websocket"),
];

const SHARE: &str = "share = 'A.access'\n";
const RESOURCES: &str = "
[[resource]]
name = 'files'
folder = 'docs'
roles = { read = 'A.access' }
[[resource]]
name = 'app'
upstream = 'http://FAR'
roles = { read = 'A.access', write = 'A.access' }
[[resource]]
name = 'db'
tcp = 'FAR'
roles = { write = 'A.access' }
[[resource]]
name = 'shell'
ssh = 'guest@FAR'
roles = { write = 'A.access' }
";

#[derive(Clone, Copy)]
struct Kind {
    name: &'static str,
    path: &'static str,
    upgrade: Option<&'static str>,
    /// Whether the client reads nothing more, so that every buffer is full.
    is_stalled: bool,
}

struct Open {
    kind: Kind,
    label: String,
    gateway: String,
    stream: TcpStream,
    head: String,
}

impl Kind {
    const fn new(name: &'static str, path: &'static str) -> Self {
        Self {
            name,
            path,
            upgrade: None,
            is_stalled: false,
        }
    }

    const fn stalled(mut self) -> Self {
        self.is_stalled = true;
        self
    }

    const fn upgrading(mut self, protocol: &'static str) -> Self {
        self.upgrade = Some(protocol);
        self
    }

    /// An upload waits at the gateway until it is whole.
    fn has_far_side(self) -> bool {
        !["download", "upload"].contains(&self.name)
    }

    fn is_answered(self) -> bool {
        !["long poll", "upload"].contains(&self.name)
    }

    async fn open(self, site: &Site, gateway: &str, offer: &str) -> Open {
        let path = self.path.replace("OFFER/", offer);
        let label = rand::random::<u64>().to_string();
        let url = format!("http://{gateway}{path}?{label}");
        let (mut headers, is_upload) = (HeaderMap::new(), self.name == "upload");
        let method = if is_upload { Method::PUT } else { Method::GET };
        let digest = is_upload.then(|| ContentDigest::of(b"more than is sent"));
        let (key, now) = (site.key("bob"), Timestamp::now());
        sign(
            &method,
            &url.parse().unwrap(),
            &mut headers,
            digest,
            key,
            now,
            rand::random(),
        )
        .unwrap();
        let mut head = format!("{method} {path}?{label} HTTP/1.1\r\nhost: {gateway}\r\n");
        for (name, value) in &headers {
            head += &format!("{name}: {}\r\n", value.to_str().unwrap());
        }
        head += &match (self.upgrade, is_upload) {
            (Some(it), _) => format!("connection: upgrade\r\nupgrade: {it}\r\n\r\n"),
            (_, true) => format!(
                "connection: close\r\ncontent-length: 900000\r\n\r\n{}",
                "x".repeat(100_000)
            ),
            _ => "connection: close\r\n\r\n".to_owned(),
        };
        // Records are found by their source. Unless it is bound first, a port can serve both gateways.
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
        let mut stream = socket.connect(gateway.parse().unwrap()).await.unwrap();
        stream.write_all(head.as_bytes()).await.unwrap();
        let mut head = String::new();
        while self.is_answered() && !head.ends_with("\r\n\r\n") {
            head.push(stream.read_u8().await.unwrap().into());
        }
        if self.upgrade == Some(PROTOCOL) {
            let manner = if self.is_stalled { "flood" } else { "quiet" };
            let (line, mut framed) = (
                format!("GET /{manner}?{label} HTTP/1.1\r\n"),
                BytesMut::new(),
            );
            Codec.encode(Frame::Data(line.into()), &mut framed).unwrap();
            stream.write_all(&framed).await.unwrap();
        }
        Open {
            kind: self,
            gateway: gateway.to_owned(),
            label,
            stream,
            head,
        }
    }
}

impl Open {
    fn grant(&self) -> Option<&str> {
        self.head
            .lines()
            .find_map(|it| it.strip_prefix("scaca-grant: "))
    }

    /// When the client's side was closed, and what the client is told.
    async fn closed(&mut self, site: &Site) -> (Instant, String) {
        let mut rest = Vec::new();
        match self.kind.is_stalled {
            true => drop(self.stream.ready(Interest::ERROR).await),
            false => drop(self.stream.read_to_end(&mut rest).await),
        }
        let time = Instant::now();
        let told = match (self.kind.upgrade, self.grant()) {
            (Some("websocket"), _) => {
                assert_eq!(rest[..5], *b"\x81\x02hi\x88");
                assert_eq!(rest[6..8], 1008_u16.to_be_bytes());
                String::from_utf8_lossy(&rest[8..]).into_owned()
            }
            (Some(_), _) if !self.kind.is_stalled => {
                let mut rest = BytesMut::from(&rest[..]);
                match std::iter::from_fn(|| Codec.decode(&mut rest).unwrap()).last() {
                    Some(Frame::Cut(ending)) => ending.message,
                    other => panic!("the last frame is {other:?}"),
                }
            }
            (_, Some(grant)) => {
                let url = format!("http://{}/.scaca/ended/{grant}", self.gateway);
                let ending = json(site.http.get(url)).await;
                ending["message"].as_str().unwrap().to_owned()
            }
            (_, None) => {
                let answer = String::from_utf8_lossy(&rest);
                assert!(answer.starts_with("HTTP/1.1 403"), "{answer}");
                answer
                    .rsplit("access denied: ")
                    .next()
                    .unwrap()
                    .trim()
                    .to_owned()
            }
        };
        (time, told)
    }
}

struct Table {
    site: Site,
    source: Source,
    far: FarSide,
    gateways: [String; 2],
    settings: String,
    _fellow: Process,
}

impl Table {
    async fn start(postgres: bool) -> Self {
        let far = FarSide::start().await;
        let site = Site::start(Plan {
            settings: &RESOURCES.replace("FAR", &far.address.to_string()),
            postgres,
            ..Plan::default()
        });
        let film = File::create(site.home().join("docs/film")).unwrap();
        film.set_len(64 << 30).unwrap();
        let gateways = [site.gateway.replace("http://", ""), free_address()];
        let fellow = [
            "manager",
            "--listen",
            &free_address(),
            "--gateway",
            &gateways[1],
        ];
        let mut fellow = Process::start(support::command(site.home(), &fellow));
        fellow.wait_for("ready");
        site.give("[alice -> A.member] A");
        let settings = fs::read_to_string(site.home().join("scaca.toml")).unwrap();
        Self {
            source: Source::named(&site, "pbx"),
            settings: settings.replace("[gateway]\n", &format!("[gateway]\n{SHARE}")),
            _fellow: fellow,
            site,
            far,
            gateways,
        }
    }

    /// A new call, and the delegation by which its share opens the resources.
    async fn begin(&mut self, cause: &str) -> Delegation {
        let (site, source) = (&self.site, &mut self.source);
        fs::write(site.home().join("scaca.toml"), &self.settings).unwrap();
        site.run("context set A:Location=Office.1").success();
        source.rooms.clear();
        for gateway in &self.gateways {
            let is_live = async || {
                source.put(cause, &["alice", "bob"]).sync(site).await;
                let request = site.signed("bob", site.http.get(format!("http://{gateway}/docs/")));
                request.send().await.unwrap().status() == 200
            };
            until("the call to count at both managers", is_live).await;
        }
        let mut terms = site
            .give("[A.member -> A.unused] (Location == Office) A")
            .terms()
            .clone();
        terms.object.role.name = "access".parse().unwrap();
        let soon = Timestamp::now().as_second() + 6;
        terms.validity.invalid = Timestamp::from_second(soon)
            .ok()
            .filter(|_| cause == "expired");
        let given = terms.sign(site.key("A")).unwrap();
        site.store(given.clone());
        given
    }

    async fn offer(&self, name: &str) -> Sharer {
        let local = Local::port(self.far.address.port()).await.unwrap();
        let mut proposal = local.proposal().unwrap();
        proposal.name = name.parse().unwrap();
        let (gateway, key) = ((&*self.site.gateway, None), self.site.key("alice"));
        (Sharer::offer(gateway, key, (local, &proposal), drop).await).unwrap()
    }

    /// Gives the time from which the right is gone.
    async fn end(&self, source: &mut Source, cause: &str, given: &Delegation) -> Instant {
        let site = &self.site;
        let (home, began) = (site.home().to_owned(), Instant::now());
        let run = async |args: &'static [&'static str], input: String| {
            let run = move || {
                support::scaca(&home, args)
                    .write_stdin(input)
                    .assert()
                    .success()
            };
            tokio::task::spawn_blocking(run).await.unwrap();
            Instant::now()
        };
        match cause {
            "hang-up" => source.end(site, &[cause]).await,
            "suspended" => drop(source.report(site, json!({ "unsure": [cause] })).await),
            "unshared" => drop(site.change("alice", json!({ "action": "unshare" })).await),
            "revoked" => site.revoke("A", Target::Delegation(given.id())),
            "removed" => {
                let settings = self.settings.split("[[resource]]\nname = 'files'").next();
                fs::write(
                    site.home().join("scaca.toml"),
                    settings.unwrap().replace(SHARE, ""),
                )
                .unwrap();
            }
            "context" => {
                return run(&["context", "set", "A:Location=Cafeteria.1"], String::new()).await;
            }
            "policy" => {
                let rule = xml::deny("no", &xml::is(SUBJECT, "group", "string", "A.member"));
                return run(&["policy", "add", "-"], xml::access("bans", &rule)).await;
            }
            _ => {
                let left: SignedDuration = given
                    .validity
                    .invalid
                    .unwrap()
                    .duration_since(Timestamp::now());
                return began + Duration::try_from(left).expect("it expired before all was open");
            }
        }
        began
    }

    async fn row(&mut self, (cause, words): (&str, &str)) {
        let given = self.begin(cause).await;
        let (sharer, mut open) = (self.offer(cause).await, Vec::new());
        for (kind, gateway) in KINDS
            .iter()
            .flat_map(|it| self.gateways.iter().map(move |at| (it, at)))
        {
            open.push(kind.open(&self.site, gateway, &sharer.offered.prefix).await);
        }
        let reached = |it: &Open| !it.kind.has_far_side() || self.far.has_seen(&it.label);
        until("the far side", async || open.iter().all(reached)).await;
        until("the grants", async || {
            self.site.metric("grants").await == KINDS.len() as u64 + 1
        })
        .await;
        tokio::time::sleep(Duration::from_millis(300)).await;
        assert!(open.iter().all(|it| self.far.closed(&it.label).is_none()));

        let (ended, closings) = {
            let mut source = self.source.clone();
            let closings = join_all(open.iter_mut().map(|it| it.closed(&self.site)));
            let both = tokio::join!(
                self.end(&mut source, cause, &given),
                timeout(PATIENCE, closings)
            );
            (both.0, both.1.expect(cause))
        };
        let mut slowest = (Duration::ZERO, "");
        for (it, (mut time, told)) in open.iter().zip(closings) {
            assert_eq!(told, words, "{}", it.kind.name);
            if it.kind.has_far_side() {
                until(it.kind.name, async || self.far.closed(&it.label).is_some()).await;
                time = time.max(self.far.closed(&it.label).unwrap());
            }
            slowest = slowest.max((time.saturating_duration_since(ended), it.kind.name));
        }
        println!("{cause:<10} {:>6.1?}  {}", slowest.0, slowest.1);
        self.check_records(cause, &open).await;
        // The offer sits a suspension out, and ends by any other cause.
        let wait = if cause == "suspended" {
            Duration::from_millis(300)
        } else {
            PATIENCE
        };
        let ending = timeout(wait, sharer.ended(&Default::default())).await.ok();
        let told = ending.map(|it| it.unwrap().unwrap().message);
        assert_eq!(
            told.as_deref(),
            Some(words).filter(|_| cause != "suspended")
        );
        self.site.revoke("A", Target::Delegation(given.id()));
    }

    async fn check_records(&self, cause: &str, open: &[Open]) {
        let records = || {
            let mut all = Vec::new();
            let keep = |it| {
                all.push(json!(it));
                Ok::<_, scaca::wallet::Error>(())
            };
            (self
                .site
                .wallet
                .read(|it| it.each_audit_entry(&Default::default(), keep)))
            .unwrap();
            all
        };
        let cut = |it: &&Value| {
            it["detail"]["cause"] == cause && it["detail"]["upgrade"] != "scaca-share/1"
        };
        until("the records", async || {
            records().iter().filter(cut).count() == open.len()
        })
        .await;
        let records = records();
        for it in open {
            let source = it.stream.local_addr().unwrap().to_string();
            let last = records
                .iter()
                .filter(cut)
                .find(|it| it["detail"]["source"] == source)
                .unwrap();
            let (detail, is_upgraded) = (&last["detail"], it.kind.upgrade.is_some());
            let first = records
                .iter()
                .find(|it| it["detail"]["grant"] == detail["grant"])
                .unwrap();
            assert_eq!(
                (&first["kind"], &first["call"]),
                (&json!("permit"), &last["call"])
            );
            assert_eq!(last["kind"], if is_upgraded { "close" } else { "answer" });
            let other = self.gateways.iter().find(|at| **at != it.gateway).unwrap();
            let grant = detail["grant"].as_str().unwrap();
            let url = format!("http://{other}/.scaca/ended/{grant}");
            assert_eq!(json(self.site.http.get(url)).await["cause"], cause);
            let status = it.head.get(9..12).unwrap_or("403");
            assert_eq!(detail["status"].to_string(), status);
            let (method, sent, received) = match it.kind.name {
                "upload" => ("PUT", 0..1, 100_000..100_001),
                "long poll" => ("GET", 0..1, 0..1),
                "event stream" => ("GET", 2..3, 0..1),
                "WebSocket" => ("GET", 4..5, 0..1),
                "tunnel" | "SSH" => ("GET", 0..1, 20..50),
                // What a client that reads nothing is sent is bounded by the buffers.
                _ => ("GET", 1..32 << 20, 0..50),
            };
            assert_eq!(detail["method"], method);
            assert!(sent.contains(&detail["sent"].as_u64().unwrap()), "{last}");
            assert!(
                received.contains(&detail["received"].as_u64().unwrap()),
                "{last}"
            );
        }
    }
}

async fn every_kind_against_every_cause(postgres: bool) {
    let mut table = Table::start(postgres).await;
    for cause in CAUSES {
        table.row(cause).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_connection_is_cut_by_every_cause() {
    every_kind_against_every_cause(false).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs PostgreSQL"]
async fn every_kind_of_connection_is_cut_by_every_cause_on_postgres() {
    every_kind_against_every_cause(true).await;
}
