//! The real nginx, Caddy and Traefik, each with the configuration in `deploy/`, on a real call.

use std::{
    fs,
    io::Write,
    net::{TcpListener, TcpStream},
    process::Command,
    sync::mpsc::{Receiver, channel},
    thread,
};

use crate::{
    by_hand::{self, gateway},
    folders::sign_in,
    support::{Process, eventually, free_address, lab::Lab, project},
};

const RESOURCES: &str = "
[[resource]]
name = 'wiki'
roles = { read = 'CompanyA.access', write = 'CompanyA.access' }
[[resource]]
name = 'chat'
roles = { read = 'CompanyA.access', write = 'CompanyA.access' }
allow_upgrade = ['WebSocket']
[[resource]]
name = 'news'
roles = { read = 'CompanyA.access' }
allow_upgrade = ['websocket']
";

const WEBSOCKET: [&str; 4] = [
    "Connection: Upgrade",
    "Upgrade: websocket",
    "Sec-WebSocket-Version: 13",
    "Sec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==",
];

const PAGE: &str = "200 OK\r\nconnection: close\r\ncontent-length: 8\r\n\
    set-cookie: own=1\r\nset-cookie: scaca-1=forged\r\n\r\nthe wiki";

struct Rig {
    lab: Lab,
    address: String,
    /// The head of each request that reached the application, in lower case.
    seen: Receiver<String>,
    front_end: Process,
}

#[test]
#[ignore = "needs nginx, chromium and chromedriver"]
fn nginx() {
    check(&Rig::start(|shipped| {
        let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
        let folders = folders.map(|it| format!("{it}_temp_path {it};")).concat();
        let whole = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
            http {{ access_log off; {folders} include {}; }}",
            shipped("nginx.conf")
        );
        (whole, "nginx -p . -c main.conf")
    }));
}

#[test]
#[ignore = "needs caddy, chromium and chromedriver"]
fn caddy() {
    let answer = check(&Rig::start(|shipped| {
        let quiet = "{\nadmin off\nauto_https off\npersist_config off\n}";
        let whole = format!("{quiet}\nimport {}\n", shipped("Caddyfile"));
        (whole, "caddy run --adapter caddyfile --config main.conf")
    }));
    assert!(!answer.contains("scaca-1"), "{answer}");
}

#[test]
#[ignore = "needs traefik, chromium and chromedriver"]
fn traefik() {
    check(&Rig::start(|shipped| {
        shipped("traefik.yml");
        shipped("traefik-routes.yml");
        (String::new(), "traefik --configFile=traefik.yml")
    }));
}

/// Gives the application's answer, as it reached Bob.
fn check(rig: &Rig) -> String {
    let lab = &rig.lab;
    assert_eq!(rig.send("/wiki/", &[]), (403, None));
    let call = lab.call("alice", "bob");
    let answer = lab.output("bob", &["request", "-i", "wiki"]);
    for part in ["cache-control: no-store", "set-cookie: own=1", "the wiki"] {
        assert!(answer.contains(part), "{answer}");
    }
    assert!(
        rig.last()
            .unwrap()
            .contains("x-scaca-address: bob@b.example\r\n")
    );
    for path in ["/other", "/documents/salary.txt"] {
        assert_eq!(rig.send(path, &[]), (403, None));
    }
    nothing_forged_gets_through(rig);
    only_an_upgrade_that_is_named_gets_through(rig);

    let browser = sign_in(lab, "wiki");
    browser.shows("the wiki");
    let hosted = format!(
        "http://{}/",
        rig.address.replace("127.0.0.1", "hosted.localhost")
    );
    browser.open(&hosted);
    browser.shows("the wiki");
    let heads = String::from_iter(rig.seen.try_iter());
    assert!(heads.contains("get /wiki/ ") && heads.contains("get / "));
    assert!(
        heads
            .lines()
            .all(|it| !it.starts_with("cookie") || !it.contains("scaca"))
    );
    sign_in(lab, "hosted").shows("the wiki");

    call.hang_up();
    rig.last();
    assert_eq!(rig.send("/wiki/", &[]), (403, None));
    assert_eq!(rig.send("/chat/", &WEBSOCKET), (403, None));
    browser.open(&hosted);
    browser.until("/not shared with you|Forbidden/.test(document.body.innerText)");
    assert_eq!(rig.last(), None);
    assert!(lab.output("a", &["audit"]).contains("/wiki/a b"));
    answer
}

fn nothing_forged_gets_through(rig: &Rig) {
    let forged = [
        "X-Scaca-User: forged",
        "X-Scaca-Jwt: forged",
        "X-Scaca-Address: forged",
        // Bob has none, and an empty value must replace this too.
        "X-Scaca-Attributes: forged",
        "X_Scaca_User: forged",
        "X-Scaca_Role: forged",
        "x.scaca.key: forged",
        "X-HTTP-Method-Override: forged",
        "X-Original-URL: /forged",
        "X-Forwarded-For: forged",
        "X-Real-IP: forged",
        "Forwarded: for=forged",
        "Cookie: scaca-1=forged",
        "Connection: X-Scaca-User, X-Scaca-Key",
    ];
    let seen = rig.send("/wiki/a%20b?c", &forged).1.unwrap();
    assert!(seen.starts_with("get /wiki/a%20b?c "), "{seen}");
    assert!(!seen.contains("forged") && !seen.contains('{'), "{seen}");
    for line in ["x-scaca-user: bob", "x-scaca-key: ", "x-scaca-jwt: ey"] {
        assert!(seen.contains(line), "{seen}");
    }
    for line in ["X-Scaca-Admin: forged", "X-Scaca-Cookie: forged"] {
        let (status, seen) = rig.send("/wiki/", &[line]);
        assert!(
            seen.map_or(status == 403, |it| !it.contains("forged")),
            "{line}"
        );
    }
    let long = format!("long={}", "a".repeat(5000));
    let cookies = format!("Cookie: a=1; scaca-1=forged; {long}; __Host-scaca-2=forged");
    let seen = rig.send("/wiki/", &[&cookies]).1.unwrap();
    assert!(seen.contains(&format!("\ncookie: a=1; {long}\r\n")) && !seen.contains("forged"));
}

fn only_an_upgrade_that_is_named_gets_through(rig: &Rig) {
    assert_eq!(rig.send("/chat/", &WEBSOCKET).0, 101);
    assert_eq!(rig.send("/wiki/", &WEBSOCKET), (403, None));
    assert_eq!(rig.send("/news/", &WEBSOCKET), (403, None));
    let from_elsewhere = [&WEBSOCKET[..], &["Origin: http://other.localhost"]].concat();
    assert_eq!(rig.send("/chat/", &from_elsewhere), (403, None));
    // Traefik shows the gateway none of these, so there they are served without their upgrade.
    for (path, lines) in [
        ("/wiki/", &WEBSOCKET[..2]),
        ("/chat/", &["Connection: Upgrade", "Upgrade: tcp"]),
        (
            "/chat/",
            &["Connection: Upgrade", "Upgrade: websocket, tcp"],
        ),
    ] {
        let (status, seen) = rig.send(path, lines);
        assert!(
            seen.map_or(status == 403, |it| !it.contains("\nupgrade:")),
            "{lines:?}"
        );
    }
}

impl Rig {
    /// `plan` is lent a way to copy a shipped file with the test's addresses in it. It gives the
    /// text of `main.conf`, and the command.
    fn start(plan: impl FnOnce(&dyn Fn(&str) -> String) -> (String, &'static str)) -> Self {
        let (mut lab, address) = (Lab::up(), free_address());
        let port = address.rsplit(':').next().unwrap();
        lab.configure(
            "a",
            "[gateway]",
            &format!("[gateway]\naliases = ['http://{address}']"),
        );
        by_hand::append(&lab, RESOURCES);
        lab.restart("a", "manager");
        let add = "resource add hosted --role access --front-end --host";
        let add = format!("{add} http://hosted.localhost:{port}");
        lab.output("a", &Vec::from_iter(add.split(' ')));

        let (application, seen) = application();
        let dir = lab.dir().join("front");
        fs::create_dir(&dir).unwrap();
        let (whole, words) = plan(&|name| {
            let text = (fs::read_to_string(project("deploy").join(name)).unwrap())
                .replace(":8080", &format!(":{port}"))
                .replace("127.0.0.1:8901", &gateway(&lab)["http://".len()..])
                .replace("127.0.0.1:3000", &application);
            fs::write(dir.join(name), text).unwrap();
            name.to_owned()
        });
        fs::write(dir.join("main.conf"), whole).unwrap();
        let mut words = words.split(' ');
        let mut command = Command::new(words.next().unwrap());
        command.args(words).current_dir(&dir);
        command.envs(["HOME", "XDG_DATA_HOME", "XDG_CONFIG_HOME"].map(|it| (it, &dir)));
        let mut rig = Self {
            front_end: Process::start(command),
            lab,
            address,
            seen,
        };
        // Traefik listens before it has read its routes.
        eventually("the front end", || {
            assert!(rig.front_end.child.try_wait().unwrap().is_none());
            TcpStream::connect(&rig.address).ok()?;
            (rig.send("/", &[]).0 != 404).then_some(())
        });
        rig
    }

    /// The status of Bob's GET, and what the application saw of it.
    fn send(&self, path: &str, lines: &[&str]) -> (u16, Option<String>) {
        let url = format!("http://{}{path}", self.address);
        let status = by_hand::status(&mut by_hand::open(&self.lab, "GET", &url, lines, b""));
        (status, self.last())
    }

    fn last(&self) -> Option<String> {
        let heads = self.seen.try_iter();
        heads.filter(|it| !it.contains("favicon")).last()
    }
}

impl Drop for Rig {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("--- the front end\n{}", self.front_end.log());
        }
    }
}

/// It agrees to any upgrade.
fn application() -> (String, Receiver<String>) {
    let (listener, (log, seen)) = (TcpListener::bind("127.0.0.1:0").unwrap(), channel());
    let address = listener.local_addr().unwrap().to_string();
    thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let head = by_hand::head(&mut stream).to_lowercase();
            let answer = match head.lines().find(|it| it.starts_with("upgrade:")) {
                Some(line) => format!("101 Switching\r\nconnection: upgrade\r\n{line}\r\n\r\n"),
                None => PAGE.into(),
            };
            let _ = log.send(head);
            let _ = write!(stream, "HTTP/1.1 {answer}");
        }
    });
    (address, seen)
}
