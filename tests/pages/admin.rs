//! The administrator's page, as docs/oversight.md has it.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    thread,
    time::{Duration, Instant},
};

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::{
    postgres::Postgres,
    rig::{Pbx, gateway, run},
    support::{
        PATIENCE, Process, eventually, free_address,
        lab::Lab,
        page::{Page, client, exchange},
        webdriver::WebDriver,
    },
};

pub const ADMIN: &str = "/.scaca/admin";
const HERS: &str = "[dana -> CompanyA.admin] CompanyA";

/// CompanyA with two managers, an application that answers only a WebSocket, and the administrator Dana.
pub struct Firm {
    pub lab: Lab,
    pub gateways: [String; 2],
    second: Process,
    _database: Option<Postgres>,
}

/// A browser that is signed in at one of them.
#[derive(Clone)]
pub struct Tab {
    site: String,
    cookie: String,
}

impl Firm {
    pub fn on(database: Option<Postgres>) -> Self {
        let mut lab = Lab::up();
        lab.add_user("A", "dana");
        lab.output("a", &["delegate", "--store", HERS]);
        let (far, roles) = (far_side(), "'CompanyA.access'");
        let resources = format!(
            "[[resource]]\nname = 'app'\nupstream = 'http://{far}'\nroles = {{ read = {roles}, write = {roles} }}\n\
             [[resource]]\nname = 'db'\ntcp = '{far}'\nroles = {{ write = {roles} }}\n\
             [[resource]]\nname = 'wiki'\nroles = {{ read = 'CompanyA.admin' }}\n[[resource]]"
        );
        lab.configure("a", "[[resource]]", &resources);
        lab.configure("a", "[gateway]", "[gateway]\nadmin = 'admin'");
        let film = File::create(lab.home("a").join("documents/film")).unwrap();
        film.set_len(1 << 30).unwrap();
        if let Some(url) = database.as_ref().map(Postgres::url) {
            lab.kill("a", "manager");
            lab.output("a", &["wallet", "copy", "--to", &url]);
            lab.configure(
                "a",
                "[manager]",
                &format!("[wallet]\nurl = '{url}'\n[manager]"),
            );
            lab.restart("a", "manager");
        }
        let (own, other) = (free_address(), free_address());
        let mut second = lab.start("a", &["manager", "--listen", &own, "--gateway", &other]);
        second.wait_for("ready");
        Self {
            gateways: [gateway(&lab, "a"), format!("http://{other}")],
            _database: database,
            second,
            lab,
        }
    }

    pub fn link(&self, user: &str, at: usize) -> String {
        let page = format!("{}/.scaca/", self.gateways[at]);
        let link = self.lab.output(user, &["request", "--browser", &page]);
        link.trim().to_owned()
    }

    pub fn tab(&self, user: &str, at: usize) -> Tab {
        let answer = exchange(client().post(self.link(user, at)));
        Tab {
            site: self.gateways[at].clone(),
            cookie: answer
                .header("set-cookie")
                .split(';')
                .next()
                .unwrap()
                .to_owned(),
        }
    }

    /// The second manager gives nothing until it has heard from the call's source.
    pub fn bob_at_the_second(&self) -> Tab {
        let url = format!("{}/documents/salary.txt", self.gateways[1]);
        let read = || self.lab.scaca("bob", &["request", &url]).ok().ok();
        eventually("the second manager to know the call", read);
        self.tab("bob", 1)
    }

    pub fn records(&self, kind: &str) -> Vec<Value> {
        let listed = self.lab.output("a", &["audit", "--json", "--kind", kind]);
        serde_json::from_str(&listed).unwrap()
    }
}

fn far_side() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    let serve = |mut stream: TcpStream| {
        let mut lines = BufReader::new(stream.try_clone().unwrap())
            .lines()
            .map_while(Result::ok);
        if lines.next().is_some_and(|it| it.contains("/socket")) {
            lines.find(String::is_empty);
            let head = "HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n";
            stream.write_all(head.as_bytes()).unwrap();
        }
        lines.count()
    };
    thread::spawn(move || {
        for stream in listener.incoming() {
            thread::spawn(move || serve(stream.unwrap()));
        }
    });
    address
}

impl Tab {
    pub fn get(&self, path: &str) -> Page {
        self.send(client().get(format!("{}{path}", self.site)))
    }

    pub fn post(&self, path: &str, form: &[(&str, &str)]) -> Page {
        self.send(client().post(format!("{}{path}", self.site)).form(form))
    }

    fn send(&self, request: reqwest::RequestBuilder) -> Page {
        let request = request
            .header("cookie", &self.cookie)
            .header("origin", &self.site);
        exchange(request.header("accept", "text/html"))
    }

    /// Follows the page as its script does, until `holds` of it.
    pub fn until(&self, what: &str, holds: impl Fn(&str) -> bool) -> Page {
        let (mut page, began) = (self.get(ADMIN), Instant::now());
        while !holds(&page.text) {
            assert!(
                began.elapsed() < Duration::from_secs(15),
                "{what}: {}",
                page.text
            );
            page = self.get(&format!("{ADMIN}?seen={}", page.value("data-version=\"")));
        }
        assert!(
            began.elapsed() < Duration::from_secs(15),
            "{what} woke no page"
        );
        page
    }

    pub fn press(&self, action: &str, id: &str) -> Page {
        let token = self.get("/.scaca/").token().to_owned();
        self.post(
            ADMIN,
            &[("token", &token), ("action", action), ("which", id)],
        )
    }

    /// Sends the head of a request, and reads nothing.
    pub fn open(&self, line: &str, more: &str) -> TcpStream {
        let (Self { site, cookie }, host) = (self, self.site.trim_start_matches("http://"));
        let mut stream = TcpStream::connect(host).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let head = format!(
            "{line} HTTP/1.1\r\nHost: {host}\r\nOrigin: {site}\r\nCookie: {cookie}\r\n{more}\r\n"
        );
        stream.write_all(head.as_bytes()).unwrap();
        stream
    }

    fn upgrade(&self, path: &str, protocol: &str) -> TcpStream {
        self.open(
            &format!("GET {path}"),
            &format!("Connection: upgrade\r\nUpgrade: {protocol}\r\n"),
        )
    }
}

/// The id in the form of the first row that has this text.
pub fn id_of(page: &Page, text: &str) -> String {
    let row = page
        .text
        .split("<li ")
        .skip(1)
        .find(|it| it.contains(text))
        .unwrap();
    let id = row.split_once("name=\"which\" value=\"").unwrap().1;
    id.split('"').next().unwrap().to_owned()
}

/// What is left to read of a connection that the gateway closes.
fn rest(stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    if let Err(error) = stream.take(64 << 20).read_to_end(&mut bytes) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    assert!(bytes.len() < 64 << 20, "it goes on");
    String::from_utf8_lossy(&bytes).into_owned()
}

fn she_sees_and_ends_what_either_manager_has(firm: Firm) {
    let (lab, dana) = (&firm.lab, firm.tab("dana", 0));
    dana.get(ADMIN)
        .is(200, "0 sessions.")
        .is(200, "0 open connections.");
    let _call = lab.call("alice", "bob");
    let (near, far) = (firm.tab("bob", 0), firm.bob_at_the_second());
    let page = dana.get(ADMIN).is(200, "1 session.").is(200, ">Live<");
    let page = page
        .is(200, "with bob@b.example")
        .is(200, "verified by their company");
    let page = page.is(
        200,
        "alice@a.example shares <b>CompanyA.member</b> with bob@b.example",
    );
    let session = id_of(&page, "alice@a.example");

    let report = lab.dir().join("report.txt");
    fs::write(&report, "figures").unwrap();
    let mut sharer = lab.start("alice", &["share", report.to_str().unwrap()]);
    let download = far.open("GET /documents/film", "");
    let mut upload = near.open(
        "PUT /app/put",
        "Content-Length: 900000\r\nConnection: close\r\n",
    );
    upload.write_all(&[0; 100_000]).unwrap();
    let socket = near.upgrade("/app/socket", "websocket");
    let tunnel = far.upgrade("/db", "scaca-tunnel/1");
    let page = dana.until("all five", |it| it.contains("5 open connections."));
    let source = format!("from {}", tunnel.local_addr().unwrap());
    let page = page
        .is(200, &source)
        .is(200, "/documents/film")
        .is(200, "<b>report.txt</b> with bob");

    let cut = |kind: &str| {
        let id = id_of(&page, &format!(">{kind}"));
        dana.press("ask_cut", &id).is(200, "It can be opened again");
        assert!(dana.get(ADMIN).text.contains(&id), "asking has cut it");
        for action in ["cut", "cut", "ask_cut"] {
            dana.press(action, &id).is(303, "");
        }
        assert!(!dana.get(ADMIN).text.contains(&id));
    };
    cut("Download");
    assert!(rest(download).len() < 64 << 20);
    for (kind, stream) in [("WebSocket", socket), ("Tunnel", tunnel)] {
        cut(kind);
        assert!(rest(stream).contains("an administrator has cut the connection"));
    }
    cut("Upload");
    rest(upload);
    cut("Sharing from");
    sharer.wait_for("an administrator has cut the connection");
    let cuts = firm.records("cut");
    assert!(
        cuts.len() == 5 && cuts.iter().all(|it| it["who"] == "dana@a.example"),
        "{cuts:?}"
    );
    eventually("each cut's cause in the log", || {
        let closed = [firm.records("close"), firm.records("answer")].concat();
        let of = |cut: &Value| {
            closed
                .iter()
                .find(|it| it["detail"]["grant"] == cut["detail"]["grant"])
        };
        let has_cause = |cut| of(cut).is_some_and(|it| it["detail"]["cause"] == "administrator");
        cuts.iter().all(has_cause).then_some(())
    });

    // The right holds, so he can open it again. A manager that hangs confirms nothing.
    let (_again, tunnel) = (
        far.upgrade("/db", "scaca-tunnel/1"),
        near.upgrade("/app/socket", "websocket"),
    );
    let page = dana.until("the new ones", |it| it.contains("2 open connections."));
    let (id, began) = (id_of(&page, ">Tunnel"), Instant::now());
    firm.second.signal(Signal::KILL);
    dana.press("cut", &id).is(303, "");
    dana.get(ADMIN).is(200, "Cut requested, not confirmed yet");
    dana.until("the dead manager's to go", |it| {
        it.contains("1 open connection.")
    });
    assert!(began.elapsed() < Duration::from_secs(13));

    dana.press("ask_end", &session)
        .is(200, "The phone call itself goes on");
    assert!(lab.can_read("bob", "a"));
    for action in ["end", "end", "ask_end"] {
        dana.press(action, &session).is(303, "");
    }
    assert!(!lab.can_read("bob", "a"));
    rest(tunnel);
    dana.until("nothing", |it| {
        it.contains("0 sessions.") && it.contains("0 open connections.")
    });
    let ends = firm.records("end");
    assert!(
        ends.len() == 1 && ends[0]["who"] == "dana@a.example",
        "{ends:?}"
    );
    dana.press("end", "\0").is(400, "That did not work");
    dana.press("cut", &"x".repeat(9000)).is(303, "");
}

#[test]
fn on_sqlite() {
    she_sees_and_ends_what_either_manager_has(Firm::on(None));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn on_postgres() {
    she_sees_and_ends_what_either_manager_has(Firm::on(Some(Postgres::start())));
}

#[test]
fn only_a_role_of_her_own_opens_it_and_losing_that_closes_it() {
    let firm = Firm::on(None);
    let (lab, dana) = (&firm.lab, firm.tab("dana", 0));
    lab.output(
        "a",
        &["delegate", "--store", "[alice -> CompanyA.admin'] CompanyA"],
    );
    let _call = lab.call("alice", "bob");
    run(lab, "alice", "session share CompanyA.admin").success();
    let (alice, bob) = (firm.tab("alice", 0), firm.tab("bob", 0));
    bob.get("/admin/notes.txt").is(200, "Only CompanyA.admin");
    let _socket = bob.upgrade("/app/socket", "websocket");
    let page = dana.until("the socket", |it| it.contains("1 open connection."));
    let (session, socket) = (id_of(&page, "on a call"), id_of(&page, ">WebSocket"));
    let is_shut_to = |tab: &Tab| {
        let presses = [
            ("ask_end", &session),
            ("end", &session),
            ("ask_cut", &socket),
            ("cut", &socket),
        ];
        let answers = presses.map(|(action, id)| tab.press(action, id));
        for answer in answers.into_iter().chain([tab.get(ADMIN)]) {
            assert!(
                !answer
                    .is(403, "not shared with you")
                    .text
                    .contains(".example")
            );
        }
    };
    is_shut_to(&alice);
    is_shut_to(&bob);
    exchange(client().get(format!("{}{ADMIN}", firm.gateways[0]))).is(401, "not signed in");
    dana.post(
        ADMIN,
        &[("token", "0"), ("action", "end"), ("which", &session)],
    )
    .is(403, "nothing was done");

    let closes = |status: u16, change: &dyn Fn()| {
        let page = eventually("her page", || {
            Some(dana.get(ADMIN)).filter(|it| it.status == 200)
        });
        let waiting = format!("{ADMIN}?seen={}", page.value("data-version=\""));
        thread::scope(|scope| {
            let poll = scope.spawn(|| dana.get(&waiting));
            thread::sleep(Duration::from_millis(400));
            assert!(!poll.is_finished());
            change();
            let changed = Instant::now();
            assert_eq!(poll.join().unwrap().status, status);
            assert!(changed.elapsed() < Duration::from_secs(3));
        });
    };
    closes(403, &|| lab.configure("a", "admin = 'admin'", "#unset"));
    is_shut_to(&dana);
    lab.configure("a", "#unset", "admin = 'CompanyA.admin'");
    closes(403, &|| drop(lab.output("a", &["wallet", "revoke", HERS])));
    is_shut_to(&dana);
    assert!(firm.records("end").is_empty() && firm.records("cut").is_empty());

    lab.configure("a", "admin = 'CompanyA.admin'", "admin = 'Nobody.admin'");
    let (own, other) = (free_address(), free_address());
    let refused = run(
        lab,
        "a",
        &format!("manager --listen {own} --gateway {other}"),
    );
    refused.code(2).stderr(predicates::str::contains("admin: "));
}

#[test]
fn many_sessions_are_capped_counted_and_found_and_short_requests_are_never_written() {
    const ROOMS: usize = 300;
    let mut firm = Firm::on(None);
    Pbx::of(&mut firm.lab, "a");
    let (lab, dana) = (&firm.lab, firm.tab("dana", 0));
    let room = |n| {
        let line = json!({ "id": "l", "address": format!("line{n}@unknown.invalid"), "caller_id": format!("<i>Caller {n}.") });
        json!({ "id": format!("r{n}"), "members": [{ "id": "a", "address": "alice@a.example", "local": true }, line] })
    };
    let token = fs::read_to_string(lab.home("a").join("tokens/source-pbx")).unwrap();
    let mut receipt = Value::Null;
    let mut report = |unsure: &[&str]| {
        eventually("the manager to take the roster", || {
            let rooms = Vec::from_iter((0..ROOMS).map(room));
            let report =
                json!({ "receipt": receipt, "whole": true, "rooms": rooms, "unsure": unsure });
            let request = client().post(format!("{}/v1/roster", lab.get("A_MANAGER")));
            let answer = exchange(request.bearer_auth(token.trim()).json(&report)).is(200, "");
            let answer: Value = serde_json::from_str(&answer.text).unwrap();
            receipt = answer["receipt"].clone();
            (answer["renewed"] == true && answer["missing"] == json!([])).then_some(())
        })
    };
    report(&[]);
    let page = dana
        .get(ADMIN)
        .is(200, &format!("{ROOMS} sessions. The newest 50 are shown"));
    assert_eq!(page.text.matches("<li ").count(), 50);
    let search = format!("{ADMIN}?search=+CALLER+7.");
    let found = dana
        .get(&search)
        .is(200, "Matching the search: 1.")
        .is(200, "&lt;i&gt;Caller 7.");
    let found = found
        .is(200, "Line7")
        .is(200, "not identified")
        .is(200, ">Live<");
    report(&["r7"]);
    dana.get(&format!("{search}&seen={}", found.value("data-version=\"")))
        .is(200, "Suspended");
    let odd = dana.get(&format!(
        "{ADMIN}?search=%22%3E%3Cb%3E%00{}",
        "é".repeat(300)
    ));
    assert!(
        !odd.is(200, "Matching the search: 0.")
            .text
            .contains("\"><b>é")
    );

    // These are large enough to be watched, and over at once.
    fs::write(lab.home("a").join("documents/plan"), "x".repeat(200_000)).unwrap();
    for _ in 0..40 {
        dana.get("/documents/plan").is(200, "xxx");
        thread::sleep(Duration::from_millis(30));
    }
    let wallet =
        scaca::wallet::Wallet::of(&scaca::home::Home::open(lab.home("a")).unwrap()).unwrap();
    let rolls = || wallet.read(|it| it.count::<Roll>()).unwrap();
    assert_eq!(rolls(), 0);
    let _download = dana.open("GET /documents/film", "");
    eventually("a long one to be written", || (rolls() == 1).then_some(()));
}

/// A manager writes it with each change to its list of connections.
#[derive(serde::Serialize, serde::Deserialize)]
struct Roll;

impl scaca::wallet::Record for Roll {
    const KIND: &'static str = "connection-roll";
}

/// Two clicks on one spot, the second after `pause` milliseconds.
fn double_click(browser: &WebDriver, selector: &str, pause: u64) {
    let middle = format!(
        "(it => (it.scrollIntoView({{block: 'center'}}), it = it.getBoundingClientRect(), [it.x + it.width / 2, it.y + it.height / 2].map(Math.round)))(document.querySelector('{selector}'))"
    );
    let at = browser.evaluate(&middle);
    let (down, up) = (
        json!({ "type": "pointerDown", "button": 0 }),
        json!({ "type": "pointerUp", "button": 0 }),
    );
    let steps = json!([{ "type": "pointerMove", "x": at[0], "y": at[1] }, down, up, { "type": "pause", "duration": pause }, down, up]);
    browser.order(
        "/actions",
        json!({ "actions": [{ "type": "pointer", "id": "mouse", "actions": steps }] }),
    );
}

#[test]
#[ignore = "needs Chromium"]
fn in_chromium_a_double_click_ends_one_session_and_a_refusal_is_looked_up() {
    let mut firm = Firm::on(None);
    let (browser, site) = (WebDriver::chromium(), firm.gateways[0].clone());
    browser.open(&format!("{site}/documents/"));
    browser.inspect("refusal-signed-out");
    browser.open(&firm.link("dana", 0));
    browser.click("Sign in");
    browser.until("location.pathname == '/.scaca/'");
    browser.open(&format!("{site}{ADMIN}"));
    browser.shows("0 sessions.");
    browser.inspect("admin-empty");
    let (_call, _meeting) = (
        firm.lab.call("alice", "bob"),
        crate::rig::meet(&firm.lab, "dana"),
    );
    let bob = firm.tab("bob", 0);
    let _open = (
        bob.open("GET /documents/film", ""),
        bob.upgrade("/db", "scaca-tunnel/1"),
    );
    browser.shows("2 sessions.");
    browser.shows("2 open connections.");
    browser.inspect("admin-busy");
    for (list, question, left, pause) in [
        (
            "connections",
            "Cut this connection?",
            "1 open connection.",
            30,
        ),
        ("sessions", "End this session for good?", "1 session.", 250),
    ] {
        double_click(&browser, &format!("#{list} button"), pause);
        browser.shows(question);
        browser.inspect(&format!("admin-ask-{list}"));
        thread::sleep(Duration::from_millis(800));
        double_click(&browser, "dialog button", pause);
        browser.shows(left);
        thread::sleep(Duration::from_millis(800));
        assert_eq!(
            browser.evaluate("document.querySelector('dialog[open]')"),
            Value::Null
        );
    }
    assert_eq!(
        (firm.records("end").len(), firm.records("cut").len()),
        (1, 1)
    );
    assert!(firm.lab.can_read("bob", "a"));
    browser.evaluate("document.querySelector('#words').focus()");
    browser.type_in("bob\u{e007}");
    browser.shows("Matching the search: 1.");
    browser.inspect("admin-search");

    let refused = bob.get("/admin/notes.txt");
    browser.evaluate("document.querySelector('#reference').focus()");
    browser.type_in(&format!(
        "{}\u{e007}",
        refused.header("scaca-reference").to_lowercase()
    ));
    browser.shows("nothing that was shared with them opens this");
    browser.inspect("refusal-found");
    browser.open(&format!("{site}{ADMIN}"));
    firm.lab.kill("a", "manager");
    browser.shows("Not known");
    assert_eq!(
        browser.evaluate("document.body.innerText.includes('Live')"),
        false
    );
    browser.inspect("admin-lost");
    firm.lab.restart("a", "manager");
    browser.until("!document.body.classList.contains('lost')");
    firm.lab.output("a", &["wallet", "revoke", HERS]);
    browser.shows("not shared with you");
    browser.inspect("refusal-denied");
}

#[test]
fn she_finds_a_session_by_what_her_page_shows_of_it() {
    use crate::rig::{Browser, Visitor, gateway, meet};
    let lab = Lab::up();
    lab.configure("a", "[gateway]", "[gateway]\nadmin = 'member'");
    let (site, _meeting) = (gateway(&lab, "a"), meet(&lab, "alice"));
    let dave = Visitor::guest(&site);
    lab.output("alice", &["session", "admit", &dave.code]);
    let file = lab.dir().join("Q3 Plän.txt");
    std::fs::write(&file, "x").unwrap();
    let mut sharing = lab.start("alice", &["share", file.to_str().unwrap()]);
    sharing.wait_for("http");
    let mut alice = Browser::of(&lab, "alice").0;
    for search in ["Guest 1", "a.member", "q3 plän"] {
        let page = alice.get(&format!("{site}/.scaca/admin?search={search}"));
        page.says("1 session. Matching the search: 1.")
            .says("shares Q3 Plän.txt with Guest 1");
    }
    alice
        .get(&format!("{site}/.scaca/admin?search=admin"))
        .says("1 session. Matching the search: 0.");

    // A terminal is given a reference too, and his host can look it up.
    let mut refused =
        crate::support::scaca(&dave.home, &["request", &format!("{site}/admin/notes.txt")]);
    let said = String::from_utf8(refused.assert().code(1).get_output().stderr.clone()).unwrap();
    let reference = &said.split_once("reference ").unwrap().1[..14];
    alice
        .get(&format!("{site}/.scaca/refusal?reference={reference}"))
        .says("Who Guest 1");
}
