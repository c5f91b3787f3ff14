//! A conference whose parties all answer at once, with its managers' work counted.

use std::{
    fs,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use futures_util::{StreamExt, stream};
use scaca::{
    api::{
        decision::Access,
        events::{Announce, TOKEN},
        roster::{Call, Ends, Outcome, Receipt, Report},
    },
    audit,
    home::Home,
    manager::offline::{Credentials, Offline},
    model::{Address, Announcement, Binding, Dialog, PrivateKey, Seat, Side},
    wallet::Wallet,
};
use serde_json::json;
use tempfile::TempDir;

use crate::company::{START, key, scratch, sign};

const GUESTS: usize = 199;
/// As many as a proxy sends at once for one far domain.
const IN_FLIGHT: usize = 32;
const SEATS_PER_NOTIFY: usize = 20;

struct Firm {
    manager: Arc<Offline>,
    wallet: Wallet,
    database: rusqlite::Connection,
    receipt: Receipt,
    _dir: TempDir,
}

impl Firm {
    /// Each user shares `Company.member` with everyone.
    async fn new(domain: &str, users: &[String], credentials: Credentials) -> Self {
        let dir = scratch();
        let home = Home::open(dir.path()).unwrap();
        let mut config = format!(
            "[domain]\nname = '{domain}'\nentity = 'Company'\n\
             [[resource]]\nname = 'salaries'\nroles = {{ read = 'Company.member' }}\n"
        );
        let (mut keys, mut grants) = (vec![key("Company", domain)], Vec::new());
        for user in users {
            config += &format!("[[share]]\nuser = '{user}@{domain}'\nroles = ['Company.member']\n");
            config += "with = ['*']\ntrust_first_contact = true\n";
            let signers = [key("Company", domain), key(user, domain)];
            for role in [&format!("\"user:{user}@{domain}\""), "member'"] {
                grants.push(sign(
                    &format!("[{user} -> Company.{role}] Company"),
                    &signers,
                ));
            }
            keys.push(key(user, domain));
        }
        fs::write(dir.path().join("scaca.toml"), config).unwrap();
        home.add_keys(&keys, None).unwrap().keep();
        let wallet = Wallet::of(&home).unwrap();
        wallet.write(|it| it.pin(keys[0].entity())).unwrap();
        let added = wallet.write(|it| grants.into_iter().try_for_each(|one| it.add(one).map(drop)));
        added.unwrap();
        let database = rusqlite::Connection::open(dir.path().join("wallet.db")).unwrap();
        let count = "WHEN new.kind = 'room-session' BEGIN INSERT INTO settled VALUES (1); END";
        let triggers = format!(
            "CREATE TABLE settled (one); CREATE TRIGGER opened AFTER INSERT ON records {count};
             CREATE TRIGGER changed AFTER UPDATE ON records {count}"
        );
        database.execute_batch(&triggers).unwrap();
        let manager = Offline::start(&home, credentials, START).await.unwrap();
        let mut receipt = None;
        for _ in 0..2 {
            let report = Report {
                receipt,
                whole: true,
                ..Report::default()
            };
            receipt = Some(manager.report(TOKEN, report).await.unwrap().receipt);
        }
        Self {
            manager: Arc::new(manager),
            receipt: receipt.unwrap(),
            _dir: dir,
            wallet,
            database,
        }
    }

    /// Gives the outcomes that there were.
    async fn report(&self, calls: impl Iterator<Item = Call>) -> Vec<Outcome> {
        let report = async |mut call: Call| {
            call.receipt = self.receipt;
            self.manager.call(TOKEN, call).await.unwrap().outcome
        };
        let answers = stream::iter(calls).map(report).buffer_unordered(IN_FLIGHT);
        let mut outcomes: Vec<_> = answers.collect().await;
        outcomes.dedup();
        outcomes
    }

    async fn end(&self, legs: &[Leg]) {
        let ends = Ends {
            instance: None,
            ended: legs.iter().map(|it| it.call.room.clone()).collect(),
        };
        self.manager.end(TOKEN, ends).await.unwrap();
        self.manager.tidy().await.unwrap();
    }

    async fn permitted(&self, legs: &[Leg]) -> usize {
        let mut count = 0;
        for leg in legs {
            let access = Access {
                subject: leg.key.id(),
                resource: "salaries".into(),
                path: None,
                action: "read".into(),
                nonce: None,
                via: None,
            };
            count += usize::from(self.manager.permits(&access).await.unwrap());
        }
        count
    }

    /// How often a session has been written since the last time that this was asked.
    fn settlements(&self) -> usize {
        self.database.execute("DELETE FROM settled", []).unwrap()
    }

    fn audited(&self) -> audit::Call {
        let calls = self.wallet.read_log(|log| audit::calls(log, None, None));
        let [call] = calls.unwrap().try_into().unwrap();
        call
    }
}

struct Leg {
    key: PrivateKey,
    seat: Seat,
    /// With neither party local.
    call: Call,
}

impl Leg {
    fn new(user: &str, domain: &str, host: &PrivateKey, guests: &Offline) -> Self {
        let dialog = json!({ "call_id": user, "from_tag": "f", "to_tag": "t" });
        let dialog: Dialog = serde_json::from_value(dialog).unwrap();
        let [alice, guest]: [Address; 2] =
            ["alice@a.example", &format!("{user}@{domain}")].map(|it| it.parse().unwrap());
        let binding = |side| Binding::new(&dialog, &alice, &guest, side);
        let conference = "k".parse().unwrap();
        let mut hosting = Announcement::new("192.0.2.1:8900".parse().unwrap());
        hosting.conference = Some("k".parse().unwrap());
        let hosting = hosting.sign(&binding(Side::Caller), host.id(), host, START);
        let hers = guests.announce(&Announce::new(binding(Side::Callee), &guest));
        let hers = hers.unwrap();
        let call = json!({
            "receipt": Receipt(START), "room": user, "dialog": dialog,
            "caller": { "address": alice, "announcement": hosting },
            "callee": { "address": guest, "announcement": hers },
        });
        let seat = Seat {
            address: guest,
            dialog,
            version: 1,
            present: true,
            announcement: Some(hers),
            signature: None,
        };
        Self {
            key: key(user, domain),
            seat: seat.sign(&conference, host),
            call: serde_json::from_value(call).unwrap(),
        }
    }

    fn at(&self, local: Side, seats: &[Seat]) -> Call {
        let mut call = self.call.clone();
        (call.caller.local, call.callee.local) = (local == Side::Caller, local == Side::Callee);
        call.seats = seats.to_vec();
        call
    }
}

/// The host's firm, her guests' firm and the legs. A third firm can fetch from the first two.
async fn conference(guests: usize) -> ([Firm; 2], Vec<Leg>, Credentials, Arc<AtomicUsize>) {
    let managers = Arc::new(parking_lot::Mutex::new(
        Vec::<std::sync::Weak<Offline>>::new(),
    ));
    let (known, fetches) = (managers.clone(), Arc::new(AtomicUsize::new(0)));
    let counted = fetches.clone();
    let fetch: Credentials = Arc::new(move |user: &Address| {
        counted.fetch_add(1, Relaxed);
        let manager = known.lock()[usize::from(user.domain() == Some("b.example"))].upgrade()?;
        Some(manager.credential(user).ok()?.into_bytes())
    });
    let users = Vec::from_iter((0..guests).map(|it| format!("user{it}")));
    let firms = [
        Firm::new("a.example", &["alice".into()], fetch.clone()).await,
        Firm::new("b.example", &users, fetch.clone()).await,
    ];
    (managers.lock()).extend(firms.iter().map(|it| Arc::downgrade(&it.manager)));
    let host = key("alice", "a.example");
    let legs = users
        .iter()
        .map(|it| Leg::new(it, "b.example", &host, &firms[1].manager));
    let legs = legs.collect();
    (firms, legs, fetch, fetches)
}

#[tokio::test]
async fn two_hundred_who_answer_at_once_all_get_their_rights_from_a_few_settlements() {
    let ([hosts, guests], legs, ..) = conference(GUESTS).await;
    let seats = Vec::from_iter(legs.iter().map(|it| it.seat.clone()));
    for (firm, side) in [(&hosts, Side::Caller), (&guests, Side::Callee)] {
        let outcomes = firm.report(legs.iter().map(|it| it.at(side, &[]))).await;
        assert_eq!(outcomes, [Outcome::Taken]);
        assert!((1..GUESTS / 4).contains(&firm.settlements()));
    }
    assert_eq!(hosts.permitted(&legs).await, GUESTS);
    assert_eq!(guests.permitted(&legs).await, 0);
    for seats in seats.chunks(SEATS_PER_NOTIFY) {
        let notified = legs.iter().map(|it| it.at(Side::Callee, seats));
        let outcomes = guests.report(notified.take(IN_FLIGHT)).await;
        assert_eq!((outcomes, guests.settlements()), (vec![Outcome::Taken], 1));
    }
    assert_eq!(guests.permitted(&legs).await, GUESTS);

    for firm in [&hosts, &guests] {
        let (first, rest) = legs.split_at(20);
        firm.end(first).await;
        assert_eq!(firm.settlements(), 1);
        assert_eq!(firm.permitted(first).await, 0);
        assert_eq!(firm.permitted(rest).await, rest.len());
        let call = firm.audited();
        let gone = call.people.iter().filter(|it| it.left.is_some());
        let mut gone = Vec::from_iter(gone.map(|it| it.who.as_str()));
        gone.sort_by_key(|it| (it.len(), *it));
        gone.dedup();
        assert_eq!(
            gone,
            Vec::from_iter(first.iter().map(|it| it.seat.address.as_str()))
        );
        assert_eq!((call.call_ids.len(), call.ended), (GUESTS, None));

        firm.end(rest).await;
        assert_eq!((firm.settlements(), firm.permitted(&legs).await), (0, 0));
        assert_eq!(firm.audited().why_ended.unwrap(), "the call has ended");
        let ends = "SELECT COUNT(DISTINCT call_id) FROM audit WHERE what = 'the call has ended'";
        let ends = firm.database.query_row(ends, [], |it| it.get::<_, u32>(0));
        assert_eq!(ends.unwrap() as usize, GUESTS);
    }
}

#[tokio::test]
async fn seats_that_come_on_many_legs_are_checked_once_and_a_forged_one_stands_for_none() {
    let (_firms, legs, fetch, fetches) = conference(5).await;
    let users = Vec::from_iter((0..8).map(|it| format!("carol{it}")));
    let firm = Firm::new("c.example", &users, fetch).await;
    let host = key("alice", "a.example");
    let leg = |user: &String| Leg::new(user, "c.example", &host, &firm.manager);
    let own = Vec::from_iter(users.iter().map(leg));
    firm.report(own.iter().map(|it| it.at(Side::Callee, &[])))
        .await;
    let tell = async |first: &[Seat], others: &[Seat]| {
        let seats = std::iter::once(first).chain(std::iter::repeat(others));
        let calls = own
            .iter()
            .zip(seats)
            .map(|(leg, seats)| leg.at(Side::Callee, seats));
        fetches.store(0, Relaxed);
        assert_eq!(firm.report(calls).await, [Outcome::Taken]);
        (fetches.load(Relaxed), firm.permitted(&legs).await)
    };
    let seats = Vec::from_iter(legs.iter().map(|it| it.seat.clone()));
    assert_eq!(tell(&seats[..3], &seats[..3]).await, (3, 3));

    let mut forged = seats[3..].to_vec();
    forged[1].signature = forged[0].signature;
    assert_eq!(tell(&forged, &seats[3..]).await.1, 5);

    let mut left = seats[0].clone();
    (left.version, left.present) = (2, false);
    let left = [left.sign(&"k".parse().unwrap(), &host)];
    firm.settlements();
    assert_eq!((tell(&left, &left).await, firm.settlements()), ((0, 4), 1));
}
