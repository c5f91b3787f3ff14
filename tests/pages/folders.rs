//! A folder's listing in a browser, as docs/resources.md has it.

use std::{
    fs::{self, File},
    os::unix::fs::symlink,
    path::PathBuf,
    time::{Duration, SystemTime},
};

use serde_json::{Value, json};

use crate::{
    files::{desk::cookie_of, without_hosts},
    rig::{gateway, meet, run},
    support::{
        Process, eventually,
        lab::Lab,
        page::{Page, client, exchange},
        project,
        webdriver::WebDriver,
    },
};

const CONTROL: &str = "type=\"file\"";
const ODD: &str = "Q1 <b> #2 é.txt";

/// A folder with a few things in it, which `write` may upload to.
fn fill(lab: &Lab, name: &str, write: &str) -> PathBuf {
    let path = lab.dir().join(name);
    fs::create_dir_all(path.join("zebra/empty")).unwrap();
    fs::create_dir(path.join(".hidden")).unwrap();
    symlink("zebra", path.join("link")).unwrap();
    fs::write(path.join(ODD), "figures").unwrap();
    let file = File::create(path.join("a-film.mov")).unwrap();
    file.set_len(2_500_000).unwrap();
    (file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(1_700_000_000))).unwrap();
    let roles = format!("{{ read = 'CompanyA.access', write = 'CompanyA.{write}' }}");
    let table = format!(
        "[[resource]]\nname = '{name}'\nfolder = {path:?}\nroles = {roles}\nmax_upload = 1000\n[[resource]]"
    );
    lab.configure("a", "[[resource]]", &table);
    path
}

/// Gives its URL too.
fn share(lab: &Lab, args: &[&str]) -> (Process, String) {
    let mut process = lab.start("alice", &[&["share"], args].concat());
    let url = process.wait_for("http://");
    (process, url)
}

struct Guest(String);

impl Guest {
    fn of(lab: &Lab) -> Self {
        Self(cookie_of(&lab.output("alice", &["session", "invite"])))
    }

    fn get(&self, url: &str, header: (&str, &str)) -> Page {
        exchange((client().get(url).header("cookie", &self.0)).header(header.0, header.1))
    }

    fn open(&self, url: &str) -> Page {
        self.get(url, ("accept", "text/html")).is(200, "")
    }

    fn follow(&self, page: &Page, link: &str) -> Page {
        assert!(page.text.contains(&format!("href=\"{link}\"")), "{page:?}");
        self.open(page.url.join(link).unwrap().as_str())
    }
}

#[test]
fn a_listing_has_a_way_up_sizes_dates_and_downloads_wherever_the_folder_is() {
    let lab = without_hosts();
    let (path, _meeting) = (fill(&lab, "inbox", "access"), meet(&lab, "alice"));
    let guest = Guest::of(&lab);
    let (_share, shared) = share(&lab, &[path.to_str().unwrap(), "--name=mine"]);
    for (name, url) in [("inbox", gateway(&lab, "a") + "/inbox/"), ("mine", shared)] {
        let page = guest.open(&url).is(200, &format!("<title>{name}</title>"));
        let page = page.is(200, "<a href=\"/.scaca/\">Back to the call");
        let order = [
            ">link/<",
            ">zebra/<",
            ">a-film.mov<",
            ">Q1 &lt;b&gt; #2 é.txt<",
        ];
        assert!(order.map(|it| page.text.find(it).unwrap()).is_sorted());
        let page = page.is(200, ">2.5 MB<").is(200, ">14 Nov 2023, 22:13 UTC<");
        assert!(!page.text.contains("rel=\"up\""));
        let policy = page.headers.get_all("content-security-policy");
        let policy = Vec::from_iter(policy.iter().map(|it| it.to_str().unwrap()));
        assert!(policy.len() == 1 && policy[0].contains("script-src 'sha256-"));

        let root = page.url.path();
        let link = format!("{root}Q1%20%3Cb%3E%20%232%20%C3%A9.txt");
        let file = guest.follow(&page, &format!("{link}?download"));
        let saved = "attachment; filename*=UTF-8''Q1%20%3Cb%3E%20%232%20%C3%A9.txt";
        assert_eq!(
            (&*file.text, file.header("content-disposition")),
            ("figures", saved)
        );
        let shown = guest.follow(&page, &link);
        assert!(!shown.headers.contains_key("content-disposition"));
        assert!(
            shown
                .header("content-security-policy")
                .starts_with("sandbox")
        );

        let zebra = guest.follow(&page, &format!("{root}zebra/"));
        let zebra = zebra.is(200, &format!("href=\"{root}\" rel=\"up\""));
        let empty = guest.follow(&zebra, &format!("{root}zebra/empty/"));
        let empty = empty.is(200, "This folder is empty.");
        empty.is(200, &format!("href=\"{root}zebra/\" rel=\"up\""));

        let plain = format!(".hidden/\n{ODD}\na-film.mov\nlink/\nzebra/\n");
        assert_eq!(guest.get(&url, ("accept", "*/*")).text, plain);
        let links = guest.get(&format!("{url}zebra/"), ("user-agent", "Wget/1.21"));
        assert_eq!(links.text, "<a href=\"./empty/\">empty/</a><br>");
    }
}

#[test]
fn only_a_reader_who_may_upload_is_shown_how_and_asking_denies_nothing() {
    let lab = without_hosts();
    let (path, _meeting) = (fill(&lab, "inbox", "access"), meet(&lab, "alice"));
    fill(&lab, "theirs", "admin");
    let (guest, site, path) = (Guest::of(&lab), gateway(&lab, "a"), path.to_str().unwrap());
    let (_open, open) = share(&lab, &[path, "--name=a", "--upload", "--max-upload=2000"]);
    let (_closed, closed) = share(&lab, &[path, "--name=b"]);
    let inbox = format!("{site}/inbox");
    guest.open(&inbox).is(200, CONTROL).is(200, "up to 1.0 kB");
    guest
        .open(&format!("{inbox}/zebra/"))
        .is(200, "data-folder=\"/inbox/zebra/\"");
    guest.open(&open).is(200, CONTROL).is(200, "up to 2.0 kB");
    let has_none = |url: &String| assert!(!guest.open(url).text.contains(CONTROL), "{url}");
    let others = [
        "theirs/",
        "documents/",
        "inbox/.hidden/",
        "inbox/link/empty/",
    ];
    others
        .map(|it| format!("{site}/{it}"))
        .iter()
        .for_each(has_none);
    [closed, format!("{open}link/")].iter().for_each(has_none);

    let policy = project("demo/policies/guests-never-write.xml");
    lab.output("a", &["policy", "add", policy.to_str().unwrap()]);
    [inbox, open].iter().for_each(has_none);
    let records = |kind| {
        let all = lab.output("a", &["--json", "audit", "--kind", kind]);
        serde_json::from_str::<Vec<Value>>(&all).unwrap()
    };
    assert_eq!(records("deny"), [] as [Value; 0]);
    let permits = json!(records("permit")).to_string();
    assert!(permits.contains("read") && !permits.contains("write"));
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn a_browser_walks_downloads_and_uploads() {
    let lab = Lab::up();
    let (inbox, _meeting) = (fill(&lab, "inbox", "access"), meet(&lab, "alice"));
    let (browser, saved) = (WebDriver::chromium(), lab.dir().join("saved"));
    let tool = |name, with| browser.tool(name, with);
    tool(
        "Browser.setDownloadBehavior",
        json!({ "behavior": "allow", "downloadPath": saved }),
    );
    tool(
        "Emulation.setTimezoneOverride",
        json!({ "timezoneId": "Asia/Tokyo" }),
    );
    browser.open(lab.output("alice", &["session", "invite"]).trim());
    browser.click("Join as a guest");
    browser.shows("inbox");
    let mine = inbox.join("zebra");
    fs::write(mine.join("Q1 #2 é.txt"), "figures").unwrap();
    fs::hard_link(inbox.join("a-film.mov"), mine.join("film.mov")).unwrap();
    let args = [mine.to_str().unwrap(), "--upload", "--max-upload=1000"];
    let (_share, shared) = share(&lab, &args);
    let drop_in = |name: &str, length: u32| {
        let made = format!("new File(['x'.repeat({length})], {name:?})");
        browser.until(&format!(
            "(d => (d.items.add({made}), document.querySelector('h1').dispatchEvent(\
             new DragEvent('drop', {{ dataTransfer: d, bubbles: true }})), true))(new DataTransfer())"
        ));
    };
    for (name, url) in [
        ("listing", gateway(&lab, "a") + "/inbox/zebra/"),
        ("shared", shared),
    ] {
        browser.open(&url);
        browser.shows("Nov 15, 2023, 7:13");
        browser.until("(document.querySelector('tr:last-child td a').click(), true)");
        let copy = saved.join("Q1 #2 é.txt");
        eventually("the download", || {
            fs::read(&copy).ok().filter(|it| it == b"figures")
        });
        fs::remove_file(copy).unwrap();
        browser.click("empty/");
        browser.shows("This folder is empty.");
        browser.inspect(&format!("{name}-empty"));
        browser.until("(document.querySelector('[rel=up]').click(), true)");
        browser.shows("film.mov");

        let file = lab.dir().join(format!("{name} #1 é.txt"));
        fs::write(&file, "new").unwrap();
        let choose = || {
            browser.until("document.readyState == 'complete'");
            browser.fill("//label/input", file.to_str().unwrap());
        };
        choose();
        browser.shows(&format!("{name} #1 é.txt\t3 bytes"));
        browser.shows("was uploaded.");
        browser.until("document.activeElement.type == 'file'");
        drop_in(&format!("dropped-{name}"), 1000);
        browser.shows(&format!("dropped-{name}\t1.0 kB"));
        drop_in("big", 1001);
        browser.shows("“big” was not uploaded. It is larger than 1.0 kB.");
        choose();
        browser.shows("of that name is here already");
        browser.inspect(name);
        for made in [format!("{name} #1 é.txt"), format!("dropped-{name}")] {
            fs::remove_file(mine.join(made)).unwrap();
        }
    }
    browser.open(&(gateway(&lab, "a") + "/inbox/"));
    browser.inspect("listing-root");
    run(&lab, "alice", "session unshare").success();
    drop_in("late", 1);
    browser.shows("You may not upload it here.");
}
