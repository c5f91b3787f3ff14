//! Refusals and their references, as docs/oversight.md has them.

use std::io::Read;

use jiff::{SignedDuration, Timestamp};
use predicates::str::contains;
use scaca::{
    api::reference::Reference,
    home::Home,
    wallet::{Wallet, audit::Event},
};
use serde_json::{Value, json};

use crate::{
    admin::{Firm, Tab, id_of},
    postgres::Postgres,
    rig::run,
    support::{
        eventually,
        page::{Page, client, exchange},
        project,
    },
};

const HEADER: &str = "scaca-reference";

fn reference(page: Page) -> String {
    let reference = page.header(HEADER).to_owned();
    page.is(403, &reference);
    reference
}

fn look_up(tab: &Tab, reference: &str) -> Page {
    tab.get(&format!("/.scaca/refusal?reference={reference}"))
}

/// What a reader sees, without the style sheet and the script.
fn words(page: &Page) -> String {
    let main = page
        .text
        .split_once("<main")
        .unwrap()
        .1
        .split_once("</main>")
        .unwrap()
        .0;
    String::from_iter(main.split('<').filter_map(|it| Some(it.split_once('>')?.1)))
}

/// Another reference of the same minute, which no one was given.
fn never_given(like: &str) -> String {
    let time = like.parse::<Reference>().unwrap().time();
    Reference::of_request(Reference::new_request(time, rand::random())).to_string()
}

fn a_reference_tells_only_a_host_or_an_administrator_why(mut firm: Firm) {
    firm.lab.add_user("A", "erin");
    let lab = &firm.lab;
    let [alice, dana, erin] = ["alice", "dana", "erin"].map(|it| firm.tab(it, 0));
    let early = run(lab, "bob", &format!("request --json {}", lab.get("A_DOC"))).code(1);
    let early: Value = serde_json::from_slice(&early.get_output().stdout).unwrap();
    let early = early["headers"][HEADER][0].as_str().unwrap();
    look_up(&alice, early).is(404, "No one who was on a call of yours");
    look_up(&dana, early).is(200, "They were on no call");

    let call = lab.call("alice", "bob");
    let bob = firm.bob_at_the_second();
    look_up(&alice, early).is(200, "They were not on your call yet");
    let (denied, absent) = (
        bob.get("/admin/notes.txt"),
        bob.get("/%3Cb%3Enothing/notes.txt"),
    );
    let shape = |page: &Page| {
        let names = Vec::from_iter(page.headers.keys().map(ToString::to_string));
        (
            page.status,
            names,
            page.text.replace(page.header(HEADER), ""),
        )
    };
    assert_eq!(shape(&denied), shape(&absent));
    let (denied, absent) = (reference(denied), reference(absent));
    let sloppy = denied.to_lowercase().replace('-', "+").replace('0', "o");
    let told =
        look_up(&alice, &sloppy).is(200, "Nothing that you had switched on for them opens this");
    let told = told
        .is(200, "<dd>bob@b.example")
        .is(200, "<dd>admin<")
        .is(200, "/admin/notes.txt")
        .is(200, "<time");
    assert!(!told.text.contains("CompanyA"));
    look_up(&dana, &denied)
        .is(200, "not proven: CompanyA.admin")
        .is(200, "alice@a.example");
    look_up(&alice, &absent).is(200, "Nothing is at that address");
    let unwritable = reference(bob.post("/documents/salary.txt", &[]));
    look_up(&alice, &unwritable).is(200, "No one is allowed to do that there");

    let other = never_given(&denied);
    let unknown = look_up(&erin, &other).is(404, "No refusal was found");
    assert_eq!(
        look_up(&erin, &denied).text.replace(&denied, &other),
        unknown.text
    );
    assert!(!unknown.text.contains("only counted"));
    for asked in [&denied, &other, "x"] {
        look_up(&bob, asked).is(403, "not shared with you");
    }
    look_up(&alice, "%22%3E%3Cb%3E").is(400, "&quot;&gt;&lt;b&gt;");
    look_up(&alice, &"9".repeat(5000)).is(400, "That is not a reference");

    let mut waiting = bob.open(
        "GET /app/poll",
        "Accept: text/html\r\nConnection: close\r\n",
    );
    let board = dana.until("the request", |it| it.contains("/app/poll"));
    dana.press("cut", &id_of(&board, "/app/poll"));
    let mut answer = String::new();
    waiting.read_to_string(&mut answer).unwrap();
    assert!(answer.starts_with("HTTP/1.1 403") && answer.contains("This was interrupted"));
    let cut = &answer.split_once("scaca-reference: ").unwrap().1[..14];
    eventually("its record", || {
        Some(look_up(&alice, cut)).filter(|it| it.status == 200)
    })
    .is(200, "An administrator cut the connection");

    let policy = project("demo/policies/guests-never-write.xml");
    lab.output("a", &["policy", "add", policy.to_str().unwrap()]);
    let forbidden = reference(bob.post("/app/", &[]));
    look_up(&alice, &forbidden).is(200, "A company rule forbids it");

    call.hang_up();
    let late = reference(bob.get("/documents/salary.txt"));
    look_up(&alice, &late)
        .is(200, "The call had ended")
        .is(200, "<dd>bob@b.example");
    look_up(&alice, &denied).is(200, "Nothing that you had switched on");
    look_up(&erin, &late).is(404, "No refusal was found");

    let typed = denied.to_lowercase().replace('-', " ");
    let found = lab.output("a", &["audit", "--json", "--reference", &typed]);
    let found: Vec<Value> = serde_json::from_str(&found).unwrap();
    assert!(
        found.len() == 1
            && found[0]["what"] == "read admin"
            && found[0]["detail"]["reference"] == denied
    );
    run(lab, "a", &format!("audit --reference {absent}"))
        .success()
        .stdout(contains("no resource has this path"));
    run(lab, "a", &format!("audit --json --reference {other}"))
        .code(1)
        .stdout("[]\n")
        .stderr(contains("no record has"));
    run(lab, "a", "audit --reference 1234")
        .code(2)
        .stderr(contains("twelve"));
    run(lab, "a", "audit verify").success();
}

#[test]
fn on_sqlite() {
    a_reference_tells_only_a_host_or_an_administrator_why(Firm::on(None));
}

#[test]
#[ignore = "needs PostgreSQL"]
fn on_postgres() {
    a_reference_tells_only_a_host_or_an_administrator_why(Firm::on(Some(Postgres::start())));
}

#[test]
fn a_denial_that_was_only_counted_is_said_to_be_and_an_old_one_is_still_found() {
    let mut firm = Firm::on(None);
    firm.lab
        .configure("a", "[manager]", "[audit]\ndenials_per_hour = 0\n[manager]");
    firm.lab.restart("a", "manager");
    let (lab, alice, dana) = (&firm.lab, firm.tab("alice", 0), firm.tab("dana", 0));
    for path in ["/admin/notes.txt", "/nothing"] {
        let reference = reference(alice.get(path));
        look_up(&dana, &reference).is(404, "some were only counted");
        run(lab, "a", &format!("audit --reference {reference}"))
            .code(1)
            .stderr(contains("only counted"));
    }

    // As the log has a refusal once its place in the index has been pruned.
    let then = Timestamp::now() - SignedDuration::from_hours(40 * 24);
    let old = Reference::of_request(Reference::new_request(then, rand::random()));
    let mut event = Event::new(then, "deny", "#someone", "read archive");
    event.detail = json!({ "reference": old });
    let wallet = Wallet::of(&Home::open(lab.home("a")).unwrap()).unwrap();
    wallet.write(|it| it.audit(&event)).unwrap();
    run(lab, "a", &format!("audit --reference {old}"))
        .success()
        .stdout(contains("read archive"));
}

#[test]
fn each_page_gives_a_next_step_in_plain_words_and_a_front_end_gets_the_reference() {
    let firm = Firm::on(None);
    let (lab, site) = (&firm.lab, &firm.gateways[0]);
    let down = "[[resource]]\nname = 'down'\nupstream = 'http://ADDRESS'\nroles = { read = 'CompanyA.access' }\n[[resource]]";
    lab.configure(
        "a",
        "[[resource]]",
        &down.replace("ADDRESS", &crate::support::free_address()),
    );
    let (alice, dana) = (firm.tab("alice", 0), firm.tab("dana", 0));
    let stranger = |path: &str| {
        exchange(
            client()
                .get(format!("{site}{path}"))
                .header("accept", "text/html"),
        )
    };
    for (page, status, step) in [
        (stranger("/documents/"), 401, "get a code and read it out"),
        (stranger("/.scaca/enter/0"), 410, "Ask whoever sent it"),
        (
            alice.get("/admin/"),
            403,
            "ask the person you are talking to",
        ),
        (
            alice.get("/documents/none"),
            404,
            "look for it in its folder",
        ),
        (alice.get("/documents/%5C"), 400, "Go back"),
        (alice.get("/db"), 400, "shows how to connect"),
        (alice.get("/down/"), 502, "reload this page"),
    ] {
        let seen = words(&page).to_lowercase();
        for word in [
            "scaca",
            "company",
            "role",
            "gateway",
            "manager",
            "wallet",
            "_",
            "call has ended",
        ] {
            assert!(!seen.contains(word), "{word} in {seen}");
        }
        assert_eq!(page.headers.contains_key(HEADER), status == 403);
        page.is(status, step).is(status, "class=\"button\"");
    }
    let before = firm.records("deny").len();
    reference(alice.get("/favicon.ico"));
    assert_eq!(firm.records("deny").len(), before);

    for (path, why) in [
        ("/wiki/", "not proven"),
        ("/none/", "Nothing is at that address"),
    ] {
        let host = site.trim_start_matches("http://");
        let asks = format!(
            "X-Forwarded-Method: GET\r\nX-Forwarded-Host: {host}\r\nX-Forwarded-Uri: {path}\r\nConnection: close\r\n"
        );
        let mut answer = String::new();
        alice
            .open("GET /.scaca/auth", &asks)
            .read_to_string(&mut answer)
            .unwrap();
        assert!(answer.ends_with("\r\n\r\naccess denied\n"), "{answer}");
        look_up(
            &dana,
            &answer.split_once("scaca-reference: ").unwrap().1[..14],
        )
        .is(200, why);
    }
}
