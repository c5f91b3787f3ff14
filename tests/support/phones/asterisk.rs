//! Asterisk as a phone: it registers at the proxy, and has every module that its package loads.

use std::fs;

use super::{Account, Phone};
use crate::support::{eventually, pbx::Pbx};

/// A channel in a holding bridge whose entertainment is `h` is on hold, until it leaves.
const DIAL_PLAN: &str = "
[calls]
exten => s,1,Answer()
 same => n,Wait(600)
exten => hold,1,BridgeWait(lobby,participant,e(h))
";

pub struct Asterisk {
    pbx: Pbx,
}

impl Asterisk {
    /// The call's channel, once it is up.
    fn channel(&self) -> String {
        eventually("Asterisk's channel", || {
            let channels = self.pbx.run("core show channels concise");
            let up = channels.lines().find(|it| it.contains("!Up!"))?;
            Some(up.split_once('!')?.0.to_owned())
        })
    }

    fn send_call_to(&self, extension: &str) {
        let channel = self.channel();
        (self.pbx).run(&format!("channel redirect {channel} calls,{extension},1"));
    }

    fn start(&mut self) {
        self.pbx.start();
        eventually("Asterisk to register", || {
            let listed = self.pbx.run("pjsip show registrations");
            listed.contains(" Registered").then_some(())
        });
    }
}

impl Phone for Asterisk {
    fn register(account: &Account) -> Self {
        let pbx = Pbx::new();
        for (file, text) in [
            ("modules.conf", "[modules]\nautoload = yes\n"),
            ("manager.conf", "[general]\nenabled = no\n"),
            ("extensions.conf", DIAL_PLAN),
            ("pjsip.conf", &trunk(account)),
        ] {
            fs::write(pbx.etc().join(file), text).unwrap();
        }
        let mut phone = Self { pbx };
        phone.start();
        phone
    }

    fn dial(&mut self, uri: &str) {
        (self.pbx).run(&format!(
            "channel originate PJSIP/proxy/{uri} extension s@calls"
        ));
    }

    fn await_call(&mut self) {
        self.channel();
    }

    fn hold(&mut self) {
        self.send_call_to("hold");
    }

    fn resume(&mut self) {
        self.send_call_to("s");
    }

    fn hang_up(&mut self) {
        self.pbx.run("channel request hangup all");
    }

    fn restart(mut self, _: &Account) -> Self {
        self.start();
        self
    }
}

/// Without `moh_passthrough`, Asterisk holds a call by playing music, and sends no re-INVITE.
fn trunk(account: &Account) -> String {
    let Account {
        user,
        domain,
        password,
        proxy,
        listen,
        ..
    } = account;
    format!(
        r"
[udp]
type = transport
protocol = udp
bind = {listen}

[proxy]
type = auth
username = {user}
password = {password}

[proxy]
type = registration
server_uri = sip:{domain}
client_uri = sip:{user}@{domain}
outbound_proxy = sip:{proxy}\;lr
outbound_auth = proxy

[proxy]
type = identify
endpoint = proxy
match = 127.0.0.1

[proxy]
type = endpoint
context = calls
allow = ulaw
from_user = {user}
from_domain = {domain}
outbound_proxy = sip:{proxy}\;lr
outbound_auth = proxy
moh_passthrough = yes
"
    )
}
