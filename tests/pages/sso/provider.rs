//! The provider of provider.mjs.

use std::{env, path::Path, process::Command};

use serde_json::{Value, json};

use crate::support::{
    Process,
    page::{client, exchange},
    project,
};

pub const SECRET: &str = "the client's secret: 100% +random";
pub const DISCOVERY: &str = "/.well-known/openid-configuration";

pub struct Provider {
    issuer: String,
    _process: Process,
}

impl Provider {
    /// `tls` is nothing, or its certificate and key.
    pub fn start(issuer: &str, gateway: &str, tls: &[&Path]) -> Self {
        let modules = env::var_os("SCACA_NODE_MODULES").expect("SCACA_NODE_MODULES");
        let mut node = Command::new("node");
        node.arg(project("tests/pages/sso/provider.mjs"))
            .arg(modules);
        node.args([issuer, &format!("{gateway}/.scaca/callback")])
            .args(tls);
        let mut process = Process::start(node);
        process.wait_for("listening");
        Self {
            issuer: issuer.to_owned(),
            _process: process,
        }
    }

    pub fn set(&self, changes: Value) -> Value {
        let request = client().post(format!("{}/control", self.issuer));
        serde_json::from_str(&exchange(request.json(&changes)).text).unwrap()
    }

    /// How often a path has been asked for.
    pub fn count(&self, path: &str) -> u64 {
        self.set(json!({}))[path].as_u64().unwrap_or(0)
    }
}
