//! JupyterLab and Gitea as they come: each works in the call, dies at the hang-up, and is refused
//! after it.

use std::{fs, net::TcpStream, path::Path, process::Command};

use predicates::str::contains;
use rustix::process::Signal;

use crate::{
    support::{Process, eventually, free_address, lab::Lab, webdriver::WebDriver},
    visitor::{FULL_USE, add_application, link_to},
};

const ENTER: char = '\u{e007}';
const SHIFT: char = '\u{e008}';

/// A server that is asked to stop, so that it takes its children with it.
struct Server(Process);

impl Server {
    fn start(command: Command, address: &str) -> Self {
        let mut process = Process::start(command);
        eventually(address, || {
            let ended = process.child.try_wait().unwrap();
            assert!(ended.is_none(), "{}", process.log());
            TcpStream::connect(address).ok()
        });
        Self(process)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the application\n{}", self.0.log());
        }
        self.0.signal(Signal::TERM);
        let _ = self.0.child.wait();
    }
}

fn signed_in(lab: &Lab, name: &str) -> WebDriver {
    let browser = WebDriver::chromium();
    browser.order(
        "/window/rect",
        serde_json::json!({ "width": 1200, "height": 800 }),
    );
    browser.open(&link_to(lab, name));
    browser.click("Sign in");
    browser
}

fn focus(browser: &WebDriver, selector: &str) {
    browser.until(&format!(
        "(it => (it.focus(), it == document.activeElement))(document.querySelector(`{selector}`))"
    ));
}

fn jupyter(home: &Path, address: &str) -> Server {
    // Its news and its list of extensions would be fetched from the internet.
    let flags = [
        "--no-browser",
        "--allow-root",
        "--IdentityProvider.token=sesame",
        "--LabApp.news_url=None",
        "--LabApp.check_for_updates_class=jupyterlab.NeverCheckForUpdate",
        "--LabApp.extension_manager=readonly",
    ];
    let mut command = Command::new("jupyter-lab");
    command.args(flags).current_dir(home);
    command.arg(format!("--port={}", address.rsplit(':').next().unwrap()));
    command.env("HOME", home).env("SHELL", "/bin/sh");
    Server::start(command, address)
}

#[test]
#[ignore = "needs jupyter-lab, chromium and chromedriver"]
fn jupyterlab_runs_a_cell_and_a_terminal_until_the_hang_up() {
    let (lab, address) = (Lab::up(), free_address());
    let home = lab.dir().join("notebooks");
    fs::create_dir(&home).unwrap();
    let _jupyter = jupyter(&home, &address);
    let origin = add_application(&lab, "jupyter", &format!("http://{address}"), FULL_USE);
    let call = lab.call("alice", "bob");
    let browser = signed_in(&lab, "jupyter");
    focus(&browser, "#password_input");
    browser.type_in(&format!("sesame{ENTER}"));
    let launch = |card: &str| {
        let card = format!("document.querySelector(`.jp-LauncherCard{card}`)");
        browser.until(&format!("({card}.click(), true)"));
    };

    launch("[data-category=Notebook]");
    browser.shows("Idle");
    focus(&browser, ".jp-Notebook .cm-content");
    browser.type_in(&format!("111 * 111{SHIFT}{ENTER}"));
    browser.shows("12321");

    browser.open(&format!("{origin}/lab?reset"));
    launch("[title*=terminal]");
    let run = |line: &str| {
        focus(&browser, ".xterm-helper-textarea");
        browser.type_in(&format!("{line}{ENTER}"));
    };
    // What is typed before the socket is open is dropped.
    eventually("the terminal", || {
        run("touch during");
        home.join("during").exists().then_some(())
    });

    call.hang_up();
    let cut = |path: &str| {
        let records = lab.output("a", &["audit", "--kind", "close"]);
        (records.lines()).any(|it| it.contains(path) && it.contains("the call has ended"))
    };
    eventually("the terminal's cut", || cut("/terminals/").then_some(()));
    browser.evaluate("document.querySelector('.xterm-helper-textarea').focus()");
    browser.type_in(&format!("touch after{ENTER}"));
    browser.open(&format!("{origin}/lab"));
    browser.shows("not shared with you");
    assert!(!home.join("after").exists());
}

fn gitea(home: &Path, address: &str) -> Server {
    // What its installer would write. It knows nothing of the gateway.
    let settings = format!(
        "I_AM_BEING_UNSAFE_RUNNING_AS_ROOT = true\n[server]\nHTTP_ADDR = 127.0.0.1\nHTTP_PORT = {}\n\
         [database]\nDB_TYPE = sqlite3\n[security]\nINSTALL_LOCK = true\n[cron.update_checker]\nENABLED = false\n",
        address.rsplit(':').next().unwrap()
    );
    fs::create_dir_all(home.join("custom/conf")).unwrap();
    fs::write(home.join("custom/conf/app.ini"), settings).unwrap();
    let gitea = |line: &str| {
        let mut command = Command::new("gitea");
        command.args(line.split(' ')).current_dir(home);
        command.env("GITEA_WORK_DIR", home).env("HOME", home);
        command
    };
    let user = "admin user create --username bob --password open-sesame --email bob@b.example --must-change-password=false";
    for line in ["migrate", user] {
        assert_cmd::Command::from_std(gitea(line))
            .assert()
            .success();
    }
    Server::start(gitea("web"), address)
}

/// `$URL` is the repository, by a local port.
const PUSH: &str = r#"
set -e
export HOME=$PWD GIT_TERMINAL_PROMPT=0 no_proxy='*'
URL=http://bob:open-sesame@$SCACA_HOST:$SCACA_PORT/bob/plans.git
git clone -q "$URL" plans && cd plans && git checkout -q -b fix/outage
head -c 3000000 /dev/urandom > large && echo 'Restart the pump' > outage.txt && git add .
git -c user.name=bob -c user.email=bob@b.example commit -qm 'Note the outage' && git push -q origin HEAD
git clone -q -b fix/outage "$URL" ../again && cmp large ../again/large
echo pushed
read -r _
git fetch origin
"#;

#[test]
#[ignore = "needs gitea, git, chromium and chromedriver"]
fn gitea_signs_in_and_git_clones_and_pushes_until_the_hang_up() {
    let (lab, address) = (Lab::up(), free_address());
    let _gitea = gitea(&lab.dir().join("gitea"), &address);
    let origin = add_application(&lab, "gitea", &format!("http://{address}"), FULL_USE);
    let call = lab.call("alice", "bob");
    let browser = signed_in(&lab, "gitea");
    browser.shows("Gitea");
    browser.open(&format!("{origin}/user/login"));
    browser.until("[...document.styleSheets].some(it => it.href && it.cssRules.length > 100)");
    focus(&browser, "#user_name");
    browser.type_in(&format!("bob\topen-sesame{ENTER}"));
    browser.until("document.title.includes('Dashboard')");
    browser.open(&format!("{origin}/repo/create"));
    focus(&browser, "#repo_name");
    browser.type_in(&format!("plans{ENTER}"));
    browser.shows("Quick Guide");

    let flags = [
        "connect",
        "gitea",
        "--listen",
        "127.0.0.1:0",
        "--",
        "sh",
        "-c",
        PUSH,
    ];
    let mut command = crate::support::command(&lab.home("bob"), &flags);
    command.current_dir(lab.dir());
    let mut git = Process::start(command);
    git.wait_for("pushed");
    browser.open(&format!(
        "{origin}/bob/plans/src/branch/fix/outage/outage.txt"
    ));
    browser.shows("Restart the pump");
    let branch = format!("{origin}/api/v1/repos/bob/plans/branches/fix%2Foutage");
    let mut api = lab.scaca("bob", &["request", &branch]);
    api.assert().success().stdout(contains("Note the outage"));

    call.hang_up();
    drop(
        git.child
            .stdin
            .take()
            .map(|mut it| std::io::Write::write_all(&mut it, b"\n")),
    );
    assert!(!git.wait().success());
    assert!(git.log().contains("403"), "{}", git.log());
    api.assert().code(1);
    browser.open(&origin);
    browser.shows("not shared with you");
}
