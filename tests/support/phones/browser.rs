//! SIP.js and JsSIP in Chromium, with real WebRTC and a made-up microphone. `$SCACA_NODE_MODULES`
//! names the folder that has both, and esbuild.

use std::{fs, marker::PhantomData, path::PathBuf};

use serde_json::json;

use super::{Account, FarEnd, Phone};
use crate::support::{lab::Lab, project, webdriver::WebDriver};

const FLAGS: [&str; 4] = [
    "--use-fake-device-for-media-stream",
    "--use-fake-ui-for-media-stream",
    "--allow-loopback-in-peer-connection",
    // The lab's proxies sign their own.
    "--ignore-certificate-errors",
];

const PAGE: &str = "<!doctype html><audio autoplay></audio><script src=phone.js></script>";

const HEARS: &str = "phone.connection().getStats().then(all => \
    [...all.values()].some(it => it.type == 'inbound-rtp' && it.packetsReceived > 0))";

pub type SipJs = Browser<SipJsPage>;
pub type JsSip = Browser<JsSipPage>;

/// A script in `pages/`.
pub trait Page {
    const SCRIPT: &str;
}

pub enum SipJsPage {}

impl Page for SipJsPage {
    const SCRIPT: &str = "sipjs.mjs";
}

pub enum JsSipPage {}

impl Page for JsSipPage {
    const SCRIPT: &str = "jssip.mjs";
}

/// A lab whose `A_WEBSOCKET` and `B_WEBSOCKET` are `wss:` URLs.
pub fn lab_with_secure_websockets() -> Lab {
    let make = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=proxy \
        -addext subjectAltName=IP:127.0.0.1 -keyout tls.key -out tls.pem";
    let tls = "[proxy]\ntls = { certificate = 'tls.pem', key = 'tls.key', listen = '127.0.0.1:0', \
        websocket = '127.0.0.1:0' }";
    let mut lab = Lab::up();
    for company in ["a", "b"] {
        let mut openssl = assert_cmd::Command::new("openssl");
        openssl.current_dir(lab.home(company));
        openssl.args(make.split_whitespace()).assert().success();
        lab.configure(company, "[proxy]", tls);
        lab.restart(company, "proxy");
        let log = lab.log(company, "proxy");
        let line = log.lines().find(|it| it.contains("wss")).unwrap();
        let address = line.rsplit(' ').next().unwrap();
        lab.set(&format!("{company}_WEBSOCKET"), &format!("wss://{address}"));
    }
    lab
}

pub struct Browser<P> {
    chromium: WebDriver,
    page: PhantomData<P>,
}

impl<P: Page> Browser<P> {
    fn sign_in(&self, account: &Account) {
        let settings = json!({
            "websocket": account.websocket,
            "uri": account.uri(),
            "name": account.user,
            "password": account.password,
        });
        self.order(&format!("register({settings})"));
        self.chromium.until("phone.isRegistered");
    }

    fn order(&self, call: &str) {
        let script = json!({ "script": format!("return phone.{call}"), "args": [] });
        self.chromium.order("/execute/sync", script);
    }

    /// A live microphone costs a tenth of a core, and a call has shown its sound by its first hold.
    fn stop_microphone(&self) {
        self.order("connection().getSenders().forEach(it => it.track.stop())");
    }

    /// Waits until offer and answer have agreed on which way the sound goes.
    fn await_direction(&self, direction: &str) {
        let agreed = "phone.connection().getTransceivers()[0].currentDirection";
        self.chromium.until(&format!("{agreed} == '{direction}'"));
    }
}

impl<P: Page> Phone for Browser<P> {
    fn register(account: &Account) -> Self {
        let page = write_page(P::SCRIPT, account);
        let phone = Self {
            chromium: WebDriver::chromium_with(&FLAGS),
            page: PhantomData,
        };
        phone.chromium.open(&format!("file://{}", page.display()));
        phone.sign_in(account);
        phone
    }

    fn dial(&mut self, uri: &str) {
        self.order(&format!("dial('{uri}')"));
    }

    fn await_call(&mut self) {
        self.chromium.until("phone.isInCall");
        self.chromium.until(HEARS);
    }

    fn hold(&mut self) {
        self.stop_microphone();
        self.order("hold()");
        self.await_direction("sendonly");
    }

    fn resume(&mut self) {
        self.order("resume()");
        self.await_direction("sendrecv");
    }

    fn hang_up(&mut self) {
        self.order("hangUp()");
    }

    /// Reloads the page.
    fn restart(self, account: &Account) -> Self {
        self.chromium.order("/refresh", json!({}));
        self.sign_in(account);
        self
    }
}

impl<P: Page> FarEnd for Browser<P> {
    fn await_held(&mut self) {
        self.await_direction("recvonly");
        self.stop_microphone();
    }

    fn await_resumed(&mut self) {
        self.await_direction("sendrecv");
    }

    fn await_hang_up(&mut self) {
        self.chromium.until("!phone.isInCall");
    }

    fn is_in_call(&mut self) -> bool {
        self.chromium.evaluate("phone.isInCall") == true
    }
}

impl<P> Drop for Browser<P> {
    fn drop(&mut self) {
        self.chromium.kill();
    }
}

/// Bundles a script with its library, in the user's home.
fn write_page(script: &str, account: &Account) -> PathBuf {
    let modules = std::env::var_os("SCACA_NODE_MODULES").map(PathBuf::from);
    let modules =
        modules.expect("set SCACA_NODE_MODULES to a folder with jssip, sip.js and esbuild");
    let mut esbuild = assert_cmd::Command::new(modules.join(".bin/esbuild"));
    esbuild
        .env("NODE_PATH", &modules)
        .current_dir(&account.home);
    esbuild.arg(project("tests/support/phones/pages").join(script));
    esbuild.args(["--bundle", "--outfile=phone.js"]);
    esbuild.assert().success();
    let page = account.home.join("phone.html");
    fs::write(&page, PAGE).unwrap();
    page
}
