//! Calls that a source reports, beside a frozen manager, a large import and a stalled database.

use std::{
    fs,
    sync::{Arc, Mutex},
    thread::{self, sleep},
    time::{Duration, Instant},
};

use jiff::Timestamp;
use rustix::process::Signal;
use scaca::{
    api::{roster, signature::sign_request},
    format::document,
    home::Home,
    model::{PrivateKey, Role, Terms},
};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

use crate::{
    firm::{Firm, SHARE, file_at, free_address, http},
    postgres::Postgres,
    support::{Process, eventually},
};

const PERMITTED: u16 = 200;
const DENIED: u16 = 403;
const UNDECIDED: u16 = 503;
const PACE: Duration = Duration::from_millis(100);

/// Alice is on one call with Bob and on another with Carol. Dave is on none.
struct Office {
    runtime: Runtime,
    client: reqwest::Client,
    source: Arc<Source>,
    gateways: Vec<String>,
    firm: Firm,
    database: Option<Postgres>,
}

impl Office {
    fn open(database: Option<Postgres>, lease: Duration, managers: usize) -> Self {
        let mut firm = Firm::new();
        if let Some(database) = &database {
            firm.run("a", &["wallet", "copy", "--to", &database.url()]);
            firm.set("wallet", &format!("url = \"{}\"", database.url()));
        }
        firm.set("manager", &format!("lease = \"{}s\"", lease.as_secs()));
        firm.add("alice", &SHARE);
        for user in ["bob", "carol", "dave"] {
            firm.add(user, &[]);
        }
        let addresses = || Vec::from_iter((0..managers).map(|_| free_address()));
        let (managers, gateways) = (addresses(), addresses());
        for (at, (manager, gateway)) in managers.iter().zip(&gateways).enumerate() {
            let args = ["manager", "--listen", manager, "--gateway", gateway];
            firm.launch(&format!("manager {at}"), firm.command("a", &args));
        }
        let token = fs::read_to_string(firm.home("a/tokens/proxy")).unwrap();
        let source = Arc::new(Source {
            managers,
            token: token.trim().to_owned(),
            rooms: Mutex::new((vec!["bob", "carol"], Vec::new())),
        });
        let runtime = Runtime::new().unwrap();
        runtime.spawn(source.clone().report());
        let office = Self {
            runtime,
            client: http(),
            source,
            gateways,
            firm,
            database,
        };
        for user in ["bob", "carol"] {
            eventually("the calls", || {
                (office.ask(user, 0) == PERMITTED).then_some(())
            });
        }
        office
    }

    fn database(&self) -> &Postgres {
        self.database.as_ref().unwrap()
    }

    /// The status with which a manager's gateway answers this user.
    fn ask(&self, user: &str, manager: usize) -> u16 {
        let key = Home::open(self.firm.home(user)).unwrap().user_key();
        let request = self.client.get(file_at(&self.gateways[manager]));
        self.status(sign_request(request, &key.unwrap(), Timestamp::now()).unwrap())
    }

    fn get(&self, manager: usize, path: &str) -> u16 {
        self.status((self.client).get(format!("http://{}{path}", self.source.managers[manager])))
    }

    fn status(&self, request: reqwest::RequestBuilder) -> u16 {
        let answer = self.runtime.block_on(async { request.send().await });
        answer.unwrap().status().as_u16()
    }

    /// Ends Carol's call, and waits until a manager has acknowledged that.
    fn hang_up(&self, manager: usize) {
        self.source.end("carol");
        let request = self.source.post(&self.client, manager, roster::ENDS);
        assert_eq!(self.status(request.json(&json!({"ended": ["carol"]}))), 200);
    }

    fn assert_only_bob_recovers(&self, manager: usize) {
        let began = Instant::now();
        eventually("Bob's rights", || {
            assert_ne!(self.ask("carol", manager), PERMITTED);
            (self.ask("bob", manager) == PERMITTED).then_some(())
        });
        assert!(began.elapsed() < Duration::from_secs(10));
        assert_eq!(self.ask("carol", manager), DENIED);
    }

    fn is_importing(&self) -> bool {
        const SQL: &str = "SELECT staged > published FROM staging";
        match &self.database {
            Some(database) => database.sql(SQL) == "t",
            None => {
                let file = rusqlite::Connection::open(self.firm.home("a/wallet.db")).unwrap();
                file.query_row(SQL, [], |row| row.get(0)).unwrap()
            }
        }
    }
}

/// A source as docs/roster.md describes it. Each room is named after the user whom Alice talks to.
struct Source {
    managers: Vec<String>,
    token: String,
    /// Those that are up, and those that have ended.
    rooms: Mutex<(Vec<&'static str>, Vec<&'static str>)>,
}

impl Source {
    async fn report(self: Arc<Self>) {
        let (client, mut receipt, mut manager) = (http(), Value::Null, 0);
        loop {
            let (up, ended) = self.rooms.lock().unwrap().clone();
            let member =
                |it| json!({"id": it, "address": format!("{it}@a.example"), "local": true});
            let room = |it| json!({"id": it, "members": [member("alice"), member(it)]});
            let rooms = Vec::from_iter(up.into_iter().map(room));
            let report = json!({"receipt": receipt, "whole": true, "rooms": rooms, "ended": ended});
            let request = self.post(&client, manager, roster::REPORTS).json(&report);
            let answer = async {
                let answer = request.timeout(Duration::from_secs(3)).send().await?;
                answer.error_for_status()?.json::<Value>().await
            };
            match answer.await {
                Ok(mut answer) => {
                    receipt = answer["receipt"].take();
                    if answer["renewed"] == false {
                        continue;
                    }
                }
                Err(_) => manager = (manager + 1) % self.managers.len(),
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    fn post(&self, client: &reqwest::Client, at: usize, path: &str) -> reqwest::RequestBuilder {
        let url = format!("http://{}{path}", self.managers[at]);
        client.post(url).bearer_auth(&self.token)
    }

    fn end(&self, room: &'static str) {
        let (up, ended) = &mut *self.rooms.lock().unwrap();
        up.retain(|it| *it != room);
        ended.push(room);
    }
}

/// While the table `hold` has a row, the write that permits Carol stops half way.
const HOLD: &str = "
    CREATE TABLE hold AS SELECT 1;
    CREATE FUNCTION hold() RETURNS trigger LANGUAGE plpgsql AS
        'BEGIN WHILE EXISTS (SELECT FROM hold) LOOP PERFORM pg_sleep(0.02); END LOOP; RETURN new; END';
    CREATE TRIGGER hold BEFORE INSERT ON audit FOR EACH ROW
        WHEN (new.kind = 'permit' AND new.who LIKE 'carol%') EXECUTE FUNCTION hold()";

/// Has Carol ask the first manager, runs `meanwhile` in the middle of its write, and gives her answer.
fn in_mid_write(office: &Office, meanwhile: impl FnOnce(&dyn Fn())) -> u16 {
    const ASLEEP: &str = "SELECT COUNT(*) FROM pg_stat_activity WHERE wait_event = 'PgSleep'";
    let database = office.database();
    database.sql(HOLD);
    thread::scope(|scope| {
        let asking = scope.spawn(|| office.ask("carol", 0));
        eventually("the write", || (database.sql(ASLEEP) == "1").then_some(()));
        meanwhile(&|| drop(database.sql("DELETE FROM hold")));
        asking.join().unwrap()
    })
}

#[test]
#[ignore = "needs postgresql"]
fn a_manager_that_freezes_in_mid_write_costs_no_call_anything() {
    let lease = Duration::from_secs(15);
    let office = Office::open(Some(Postgres::start()), lease, 2);
    let frozen = &office.firm.servers["manager 0"];
    let unrecorded = in_mid_write(&office, |let_go| {
        frozen.signal(Signal::STOP);
        let froze = Instant::now();
        let_go();
        assert_eq!(office.ask("bob", 1), PERMITTED);
        let waited = froze.elapsed();
        assert!((2..5).contains(&waited.as_secs()), "{waited:?}");
        while froze.elapsed() < lease + Duration::from_secs(2) {
            assert_eq!(["bob", "carol"].map(|it| office.ask(it, 1)), [PERMITTED; 2]);
            sleep(PACE);
        }
        office.hang_up(1);
        frozen.signal(Signal::CONT);
    });
    assert_eq!(unrecorded, UNDECIDED);
    // The one that woke may have missed an end, so it waits for the source's next report.
    office.assert_only_bob_recovers(0);
    let answers = ["bob", "carol"].map(|it| office.ask(it, 1));
    assert_eq!(answers, [PERMITTED, DENIED]);
    office.firm.run("a", &["audit", "verify"]);
}

#[test]
#[ignore = "needs postgresql"]
fn a_manager_whose_write_is_stuck_is_not_ready() {
    let office = Office::open(Some(Postgres::start()), Duration::from_secs(60), 1);
    let readiness = |wanted| (office.get(0, "/readyz") == wanted).then_some(());
    assert_eq!(office.get(0, "/readyz"), 200);
    in_mid_write(&office, |let_go| {
        eventually("it not to be ready", || readiness(503));
        let_go();
    });
    eventually("it to be ready", || readiness(200));
    assert_eq!(office.ask("carol", 0), PERMITTED);
}

fn import_beside_a_manager(database: Option<Postgres>) {
    const SIZE: usize = 40_000;
    let owner = PrivateKey::from_seed("Partner".parse().unwrap(), &[7; 32]);
    let many = document::to_string((0..SIZE).map(|n| {
        let partner = owner.entity();
        let role = Role::new(partner.clone(), format!("r{n}").parse().unwrap());
        (Terms::new(partner.clone(), role, partner.clone()).sign(&owner)).unwrap()
    }));
    let office = Office::open(database, Duration::from_secs(6), 1);
    let firm = &office.firm;
    let for_dave = firm.run(
        "a-domain",
        &["delegate", "[dave -> CompanyA.member] CompanyA"],
    );
    fs::write(firm.dir().join("dave.xml"), for_dave).unwrap();
    fs::write(firm.dir().join("many.xml"), many).unwrap();

    let mut import = Process::start(firm.command("a", &["wallet", "add", "dave.xml", "many.xml"]));
    let mut longest = Duration::ZERO;
    let mut ask = |user| {
        let began = Instant::now();
        let status = office.ask(user, 0);
        longest = longest.max(began.elapsed());
        status
    };
    eventually("the import's first turn", || {
        assert_eq!(office.ask("bob", 0), PERMITTED);
        sleep(PACE);
        office.is_importing().then_some(())
    });
    office.hang_up(0);
    let mut rounds = 0;
    while import.child.try_wait().unwrap().is_none() {
        let answers = ["bob", "carol", "dave"].map(&mut ask);
        assert_eq!(answers[..2], [PERMITTED, DENIED]);
        // Dave's delegation was the first to be staged.
        if office.is_importing() {
            assert_eq!(answers[2], DENIED);
            rounds += 1;
        }
        sleep(PACE);
    }
    assert!(import.wait().success() && rounds > 0);
    assert_eq!(
        ["dave", "bob", "carol"].map(ask),
        [PERMITTED, PERMITTED, DENIED]
    );
    assert!(longest < Duration::from_secs(1), "{longest:?}");
    assert_eq!(import.log().lines().count(), SIZE + 1);
}

#[test]
fn a_large_import_into_sqlite_holds_up_no_call() {
    import_beside_a_manager(None);
}

#[test]
#[ignore = "needs postgresql"]
fn a_large_import_into_postgresql_holds_up_no_call() {
    import_beside_a_manager(Some(Postgres::start()));
}

/// The database is away for longer than the lease, and Carol's call ends meanwhile.
fn outlast_the_lease<T>(
    take_away: impl FnOnce(&Postgres) -> T,
    bring_back: impl FnOnce(&Postgres, T),
) {
    let lease = Duration::from_secs(6);
    let office = &Office::open(Some(Postgres::start()), lease, 1);
    let away = take_away(office.database());
    office.source.end("carol");
    thread::scope(|scope| {
        // More requests wait for the database than the manager has cores.
        let waiting = Vec::from_iter((0..24).map(|_| {
            sleep(lease * 2 / 24);
            scope.spawn(|| office.ask("carol", 0))
        }));
        let began = Instant::now();
        assert_eq!(office.get(0, "/healthz"), 200);
        assert!(began.elapsed() < Duration::from_secs(2));
        bring_back(office.database(), away);
        office.assert_only_bob_recovers(0);
        for request in waiting {
            assert_ne!(request.join().unwrap(), PERMITTED);
        }
    });
    assert_eq!(office.get(0, "/readyz"), 200);
    office.firm.run("a", &["audit", "verify"]);
}

#[test]
#[ignore = "needs postgresql"]
fn after_a_frozen_database_only_calls_that_are_up_have_their_rights_again() {
    outlast_the_lease(Postgres::freeze, |_, frozen| drop(frozen));
}

#[test]
#[ignore = "needs postgresql"]
fn after_a_restarted_database_only_calls_that_are_up_have_their_rights_again() {
    outlast_the_lease(Postgres::stop, |database, ()| database.resume());
}
