//! Large imports beside a mirror, which are stored in turns and published in one write.

use std::{
    collections::BTreeSet,
    sync::LazyLock,
    thread,
    time::{Duration, Instant},
};

use jiff::Timestamp;
use rustix::process::Signal;
use scaca::{
    format::{Names, document},
    model::{Delegation, DelegationId, Statement},
    prove::{Lookup, Source},
    wallet::{Added, Error, Import, Imported, Mirror, Wallet},
};

use crate::{
    site::*,
    support::{self, Process, eventually},
};

on_both!(
    nothing_is_seen_until_all_is,
    what_is_written_meanwhile_holds,
    a_killed_import_is_unseen_and_then_pruned,
    the_next_import_clears_away_one_that_stands_still,
    two_imports_at_once_are_both_whole,
    a_revocation_with_no_right_undoes_it_all,
    it_names_what_was_revoked_before,
);

const SIZE: usize = 6_000;

/// `[alice -> A.rN] A`, for each `N`.
static GIVEN: LazyLock<Vec<Delegation>> = LazyLock::new(|| {
    let given = (0..SIZE).map(|n| grant("alice", &format!("A.r{n}"), "A"));
    given.collect()
});

fn statements(delegations: &[Delegation]) -> Vec<Statement> {
    delegations.iter().cloned().map(Statement::from).collect()
}

fn import(wallet: &Wallet, statements: Vec<Statement>) -> Result<Imported, Error> {
    let mut import = Import::new(wallet);
    statements.into_iter().try_for_each(|it| import.push(it))?;
    import.commit("test", at(0))
}

/// Runs `meanwhile` when all is staged, and the mirrors have had time to read it.
fn import_around(site: &Site, statements: Vec<Statement>, meanwhile: impl FnOnce()) -> Imported {
    let batches = statements.len() as i64 / 512 + 1;
    let wallet = site.wallet();
    // The trigger asks for time at each turn, as a mirror that is behind would.
    let slow = match site.server {
        Some(_) => {
            "CREATE FUNCTION slow() RETURNS trigger LANGUAGE plpgsql
                 AS 'BEGIN new.delays = new.delays + 1; RETURN new; END';
             CREATE TRIGGER slow BEFORE UPDATE OF time ON staging FOR EACH ROW EXECUTE FUNCTION slow()"
        }
        None => {
            "CREATE TRIGGER slow AFTER UPDATE OF time ON staging
             BEGIN UPDATE staging SET delays = delays + 1; END"
        }
    };
    site.sql(slow);
    thread::scope(|scope| {
        let importing = scope.spawn(|| import(&wallet, statements).unwrap());
        let staged = || site.number("SELECT staged - published FROM staging");
        eventually("every batch", || (staged() == batches).then_some(()));
        thread::sleep(Duration::from_secs(1));
        meanwhile();
        site.sql(match site.server {
            Some(_) => "DROP TRIGGER slow ON staging",
            None => "DROP TRIGGER slow",
        });
        importing.join().unwrap()
    })
}

/// What is not revoked, on which the database and the mirror must agree.
#[track_caller]
fn standing(wallet: &Wallet, mirror: &Mirror) -> BTreeSet<DelegationId> {
    let mut stored = BTreeSet::new();
    let alice = key("alice").entity().clone().into();
    let of_alice = |source: &dyn Source| {
        let all = source.delegations(Lookup::RolesOf(&alice), usize::MAX);
        let stands = |it: &Delegation| source.revocation(it).unwrap().is_none();
        ids(&Vec::from_iter(all.unwrap().into_iter().filter(stands)))
    };
    let looked_up = wallet.read(|it| {
        it.each_delegation(|delegation, revocation| {
            stored.extend(revocation.is_none().then(|| delegation.id()));
            Ok::<_, Error>(())
        })?;
        Ok::<_, Error>(of_alice(it))
    });
    let mirrored = mirror.read(|view| {
        let graph = view.graph();
        (
            graph.iter().map(Delegation::id).collect(),
            graph.len(),
            of_alice(graph),
        )
    });
    assert!(mirrored.unwrap() == (stored.clone(), stored.len(), looked_up.unwrap()));
    stored
}

fn ids(delegations: &[Delegation]) -> BTreeSet<DelegationId> {
    delegations.iter().map(Delegation::id).collect()
}

fn open(site: &Site) -> (Wallet, Mirror) {
    (site.wallet(), Mirror::new(&site.wallet()).unwrap())
}

fn nothing_is_seen_until_all_is(site: &Site) {
    let (wallet, mirror) = open(site);
    let old = ["bob", "carol", "dave", "erin"].map(|it| grant(it, &format!("B.{it}"), "B"));
    import(&wallet, statements(&old)).unwrap();
    let mut all = statements(&GIVEN[..600]);
    let revocations = [
        revoke(&old[0], "B"),
        revoke_role("B.carol"),
        revoke_key("dave", "B"),
        revoke_key("stranger", "B"),
        revoke(&GIVEN[0], "A"),
    ];
    all.splice(..0, revocations.map(Statement::from));
    let stranger = key("stranger").id().fingerprint().to_string();
    let signs = || {
        let stored = wallet.read(|it| {
            let held = it.delegation(GIVEN[1].id())?.is_some();
            Ok::<_, Error>((held, it.by_fingerprint(&stranger).is_some()))
        });
        let revoked = mirror.read(|it| it.has_revoked_key(key("B").id(), key("dave").id()));
        let (held, known) = stored.unwrap();
        [held, known, revoked.unwrap(), is_revoked(&wallet, &old[0])]
    };
    let export = site.run(&["export"]);
    let imported = import_around(site, all, || {
        assert_eq!(standing(&wallet, &mirror), ids(&old));
        assert_eq!((signs(), site.run(&["export"])), ([false; 4], export));
    });
    assert_eq!((imported.new, signs()), (605, [true; 4]));
    assert!(standing(&wallet, &mirror) == &ids(&GIVEN[1..600]) | &ids(&old[3..]));
    let head = wallet.read(|it| it.verify_audit(None)).unwrap().unwrap();
    assert_eq!(head.number, 5);
}

fn what_is_written_meanwhile_holds(site: &Site) {
    let (wallet, mirror) = open(site);
    let [old, late, other] = ["bob", "carol", "dave"].map(|it| grant(it, "B.member", "B"));
    import(
        &wallet,
        vec![old.clone().into(), revoke(&GIVEN[0], "A").into()],
    )
    .unwrap();
    let mut all = statements(&GIVEN[..600]);
    all.push(other.into());
    all.extend([&old, &late].map(|it| revoke(it, "B").into()));
    import_around(site, all, || {
        // What the import has staged is new to anyone else, and counts at once.
        assert_eq!(add(&wallet, GIVEN[4].clone()).unwrap(), Added::New);
        assert_eq!(add(&wallet, revoke(&old, "B")).unwrap(), Added::New);
        assert_eq!(add(&wallet, late.clone()).unwrap(), Added::New);
        add(&wallet, revoke(&GIVEN[1], "A")).unwrap();
        add(&wallet, revoke_role("A.r2")).unwrap();
        add(&wallet, revoke_key("dave", "dave")).unwrap();
        // A revocation that is pruned takes what it revokes with it.
        let (ended, past) = (revoke(&GIVEN[3], "A"), Timestamp::UNIX_EPOCH);
        wallet.write(|it| it.add_until(ended, past)).unwrap();
        wallet.prune(Timestamp::now()).unwrap();
        assert_eq!(
            standing(&wallet, &mirror),
            [GIVEN[4].id(), late.id()].into()
        );
    });
    assert!(standing(&wallet, &mirror) == ids(&GIVEN[4..600]));
}

/// Starts `wallet add`, and stops it between two turns.
fn stopped_import(site: &Site, wallet: &Wallet) -> Process {
    static DOCUMENT: LazyLock<String> = LazyLock::new(|| document::to_string(GIVEN.clone()));
    let file = site.file("many.xml", &*DOCUMENT);
    let import = Process::start(support::command(site.dir(), &["wallet", "add", &file]));
    eventually("its first turn", || {
        let stop = |_: &mut _| {
            let begun = site.rows("delegations") > 0;
            Ok::<_, Error>(begun.then(|| import.signal(Signal::STOP)))
        };
        wallet.write(stop).unwrap()
    });
    import
}

fn a_killed_import_is_unseen_and_then_pruned(site: &Site) {
    let (wallet, mirror) = open(site);
    drop(stopped_import(site, &wallet));
    assert_eq!(standing(&wallet, &mirror), [].into());
    assert_eq!(add(&wallet, GIVEN[0].clone()).unwrap(), Added::New);
    wallet
        .prune(Timestamp::now() - Duration::from_secs(120))
        .unwrap();
    assert!(site.rows("delegations") > 500, "it might still be alive");
    wallet.prune(at(0)).unwrap();
    assert_eq!((site.rows("delegations"), site.rows("audit")), (1, 0));
    import(&wallet, statements(&GIVEN[SIZE - 300..])).unwrap();
    assert!(standing(&wallet, &mirror) == &ids(&GIVEN[SIZE - 300..]) | &ids(&GIVEN[..1]));
}

fn the_next_import_clears_away_one_that_stands_still(site: &Site) {
    let (wallet, mirror) = open(site);
    let mut stopped = stopped_import(site, &wallet);
    let imported = import(&wallet, statements(&GIVEN[200..500])).unwrap();
    assert_eq!((imported.new, site.rows("delegations")), (300, 300));
    stopped.signal(Signal::CONT);
    assert_eq!(stopped.wait().code(), Some(2), "{}", stopped.log());
    assert!(standing(&wallet, &mirror) == ids(&GIVEN[200..500]));
}

fn two_imports_at_once_are_both_whole(site: &Site) {
    let (wallet, mirror) = open(site);
    let new = thread::scope(|scope| {
        let start = |part| scope.spawn(move || import(&site.wallet(), statements(part)));
        let both = [&GIVEN[..2_000], &GIVEN[1_000..3_000]].map(start);
        both.map(|it| it.join().unwrap().unwrap().new)
    });
    assert_eq!(new[0] + new[1], 3_000);
    assert!(standing(&wallet, &mirror) == ids(&GIVEN[..3_000]));
}

fn a_revocation_with_no_right_undoes_it_all(site: &Site) {
    let (wallet, mirror) = open(site);
    let mut all = statements(&GIVEN);
    all.insert(0, revoke(&GIVEN[9], "mallory").into());
    assert!(matches!(import(&wallet, all), Err(Error::NoRight { .. })));
    assert_eq!(
        ["delegations", "revocations", "audit"].map(|it| site.rows(it)),
        [0; 3]
    );
    assert_eq!(standing(&wallet, &mirror), [].into());
}

fn it_names_what_was_revoked_before(site: &Site) {
    let (wallet, mirror) = open(site);
    add(&wallet, revoke(&GIVEN[0], "A")).unwrap();
    let imported = import(&wallet, statements(&GIVEN[..300])).unwrap();
    assert_eq!(imported.revoked, [GIVEN[0].id()]);
    assert!(standing(&wallet, &mirror) == ids(&GIVEN[1..300]));
}

#[test]
fn an_import_with_no_mirror_is_one_write_and_leaves_every_index() {
    let site = Site::sqlite();
    let wallet = site.wallet();
    drop(Mirror::new(&wallet).unwrap());
    let indexes = || site.rows("sqlite_schema WHERE type = 'index'");
    let (before, all) = (indexes(), [(); 4].map(|()| statements(&GIVEN)).concat());
    assert_eq!(import(&wallet, all).unwrap().new, SIZE as u64);
    assert_eq!((site.rows("changes"), indexes()), (1, before));
    assert!(standing(&wallet, &Mirror::new(&wallet).unwrap()) == ids(&GIVEN));
}

#[test]
fn an_import_that_was_alone_makes_way_for_a_mirror() {
    let site = Site::sqlite();
    let wallet = site.wallet();
    let mut import = Import::new(&wallet);
    for one in GIVEN.iter().cycle().take(10 * SIZE) {
        import.push(one.clone()).unwrap();
    }
    let probe = site.sqlite_file();
    probe.busy_timeout(Duration::ZERO).unwrap();
    let mirror = thread::scope(|scope| {
        scope.spawn(|| assert_eq!(import.commit("test", at(0)).unwrap().new, SIZE as u64));
        let write = || probe.execute_batch("BEGIN IMMEDIATE; COMMIT");
        eventually("it to hold the lock", || write().err());
        let (began, (fellow, mirror)) = (Instant::now(), open(&site));
        fellow.write(|it| it.put("a", &Lease(1), None)).unwrap();
        assert!(began.elapsed() < Duration::from_secs(1));
        mirror
    });
    assert!(site.rows("delegations WHERE batch IS NOT NULL") > 0);
    assert!(standing(&wallet, &mirror) == ids(&GIVEN));
}
