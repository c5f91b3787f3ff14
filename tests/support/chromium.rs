//! Headless Chromium. `SCACA_SCREENSHOTS` names a folder for pictures of the pages.

use std::{fs, path::PathBuf, process::Command};

use base64::{Engine, engine::general_purpose::STANDARD};
use http::Method;
use rustix::process::Signal;
use serde_json::{Value, json};
use tempfile::TempDir;

use super::{PATIENCE, Process, eventually, free_address, signal};

/// One browser, driven by WebDriver.
pub struct Chromium {
    session: String,
    process_id: u32,
    _driver: Process,
    /// A browser that is killed leaves its profile behind.
    _scratch: TempDir,
}

impl Chromium {
    pub fn start() -> Self {
        Self::with_flags(&[])
    }

    pub fn with_flags(more: &[&str]) -> Self {
        let mut command = Command::new("chromedriver");
        let scratch = TempDir::new().unwrap();
        // With port 0 it takes one that is free for IPv6, and gives up if IPv4's is in use.
        let address = free_address();
        let (_, port) = address.split_once(':').unwrap();
        command
            .arg(format!("--port={port}"))
            .env("TMPDIR", scratch.path());
        let mut driver = Process::start(command);
        driver.wait_for("started successfully");
        let mut flags = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--no-first-run",
            "--no-proxy-server",
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--disable-dev-shm-usage",
            "--hide-scrollbars",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE *.localhost",
        ];
        flags.extend(more);
        flags.extend(
            rustix::process::geteuid()
                .is_root()
                .then_some("--no-sandbox"),
        );
        let mut browser = Self {
            session: format!("http://127.0.0.1:{port}/session"),
            process_id: 0,
            _driver: driver,
            _scratch: scratch,
        };
        let wanted = json!({ "capabilities": { "alwaysMatch": { "goog:chromeOptions": { "args": flags } } } });
        let opened = browser.order("", wanted);
        browser.session += &format!("/{}", opened["sessionId"].as_str().unwrap());
        let process_id = &opened["capabilities"]["goog:processID"];
        browser.process_id = process_id.as_u64().unwrap().try_into().unwrap();
        browser
    }

    /// `kill -9`, so that no page has a last word.
    pub fn kill(&self) {
        signal(self.process_id, Signal::KILL);
    }

    pub fn attempt(&self, path: &str, body: Value) -> Result<Value, String> {
        let mut answer = self.send(Method::POST, path, &body);
        match answer["value"]["error"].is_string() {
            true => Err(answer.to_string()),
            false => Ok(answer["value"].take()),
        }
    }

    pub fn order(&self, path: &str, body: Value) -> Value {
        self.attempt(path, body).unwrap()
    }

    pub fn open(&self, url: &str) {
        self.order("/url", json!({ "url": url }));
    }

    pub fn evaluate(&self, expression: &str) -> Value {
        let script = json!({ "script": format!("return {expression}"), "args": [] });
        self.attempt("/execute/sync", script).unwrap_or_default()
    }

    pub fn shows(&self, text: &str) {
        eventually(text, || {
            self.evaluate("document.body.innerText")
                .as_str()?
                .contains(text)
                .then_some(())
        });
    }

    pub fn click(&self, label: &str) {
        let path = format!("//button[.='{label}'] | //a[.='{label}']");
        eventually(label, || {
            let found = self
                .attempt("/element", json!({ "using": "xpath", "value": path }))
                .ok()?;
            let id = found.as_object()?.values().next()?.as_str()?;
            self.attempt(&format!("/element/{id}/click"), json!({}))
                .ok()
        });
    }

    /// Types into whatever has the focus. `\u{e007}` is Enter, and `\u{e008}` holds Shift.
    pub fn type_in(&self, text: &str) {
        let focused = self.evaluate("document.activeElement");
        let id = focused.as_object().unwrap().values().next().unwrap();
        self.order(
            &format!("/element/{}/value", id.as_str().unwrap()),
            json!({ "text": text }),
        );
    }

    /// Waits until an expression is true.
    pub fn until(&self, expression: &str) {
        eventually(expression, || {
            (self.evaluate(expression) == true).then_some(())
        });
    }

    /// Checks that the page is styled and fits, on a desktop in light and on a phone in dark.
    pub fn inspect(&self, name: &str) {
        let tool =
            |name, with| self.order("/goog/cdp/execute", json!({ "cmd": name, "params": with }));
        for (width, height, scheme) in [(360, 720, "dark"), (800, 620, "light")] {
            let metrics = json!({ "width": width, "height": height, "deviceScaleFactor": 1, "mobile": false });
            tool("Emulation.setDeviceMetricsOverride", metrics);
            let features =
                json!({ "features": [{ "name": "prefers-color-scheme", "value": scheme }] });
            tool("Emulation.setEmulatedMedia", features);
            assert_eq!(
                self.evaluate("document.documentElement.scrollWidth"),
                width,
                "{name}"
            );
            assert_eq!(
                self.evaluate("getComputedStyle(document.body).margin"),
                "0px",
                "{name}"
            );
            if let Some(folder) = std::env::var_os("SCACA_SCREENSHOTS").map(PathBuf::from) {
                let picture = tool("Page.captureScreenshot", json!({}));
                let picture = STANDARD.decode(picture["data"].as_str().unwrap()).unwrap();
                fs::write(folder.join(format!("{name}-{width}.png")), picture).unwrap();
            }
        }
    }

    fn send(&self, method: Method, path: &str, body: &Value) -> Value {
        let client = reqwest::Client::builder().no_proxy().timeout(PATIENCE);
        let client = client.tls_built_in_root_certs(false).build().unwrap();
        let request = client.request(method, format!("{}{path}", self.session));
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let exchange = async { request.json(body).send().await?.json().await };
        let answer = runtime.enable_all().build().unwrap().block_on(exchange);
        answer.unwrap_or_else(|error| json!({ "value": { "error": error.to_string() } }))
    }
}

impl Drop for Chromium {
    fn drop(&mut self) {
        if std::thread::panicking() {
            let page = self.evaluate("location.href + '\\n' + document.body.innerText");
            eprintln!("--- the browser\n{}", page.as_str().unwrap_or_default());
        }
        self.send(Method::DELETE, "", &json!({}));
    }
}
