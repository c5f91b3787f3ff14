//! Real, unmodified SIP stacks, worked as phones. Use them only inside [`super::isolated`].

mod asterisk;
mod baresip;
mod browser;
mod console;
mod linphone;
mod scaca;
mod sipp;
mod sofia;
pub mod tones;

use std::{
    net::SocketAddr,
    path::PathBuf,
    sync::atomic::{AtomicU16, Ordering::Relaxed},
};

#[allow(unused_imports)]
pub use self::{
    asterisk::Asterisk,
    baresip::Baresip,
    browser::{JsSip, SipJs, lab_with_secure_websockets},
    console::Console,
    linphone::Linphone,
    scaca::ScacaCall,
    sipp::Sipp,
    sofia::{Sofia, SofiaTakingInfo},
};
use super::lab::Lab;

/// A phone with one line, which answers by itself. Dropping it is a crash: it sends no BYE.
pub trait Phone: Sized {
    /// Returns once the registrar has taken the password.
    fn register(account: &Account) -> Self;

    /// Comes before a call to this phone.
    fn expect_call(&mut self) {}

    fn dial(&mut self, uri: &str);

    /// Waits until the call is answered, whoever dialled.
    fn await_call(&mut self);

    fn hold(&mut self);

    fn resume(&mut self);

    fn hang_up(&mut self);

    /// Crashes, and comes back in the same place knowing nothing of its call.
    fn restart(self, account: &Account) -> Self {
        drop(self);
        Self::register(account)
    }
}

/// A phone that tells what the other one did.
pub trait FarEnd: Phone {
    fn await_held(&mut self);

    fn await_resumed(&mut self);

    fn await_hang_up(&mut self);

    fn is_in_call(&mut self) -> bool;
}

/// What a user of the lab types into her phone.
#[derive(Clone)]
pub struct Account {
    pub user: String,
    pub domain: String,
    pub password: String,
    /// The registrar and outbound proxy, as `HOST:PORT`.
    pub proxy: String,
    /// The same proxy, for a browser.
    pub websocket: String,
    /// The phone's own socket. It may use the next nine ports too.
    pub listen: SocketAddr,
    pub home: PathBuf,
}

impl Account {
    pub fn of(lab: &Lab, user: &str) -> Self {
        static NEXT_PORT: AtomicU16 = AtomicU16::new(9000);
        let (_, domain) = lab.get(&format!("{user}_URI")).split_once('@').unwrap();
        let company = domain.trim_end_matches(".example");
        Self {
            user: user.to_owned(),
            domain: domain.to_owned(),
            password: lab.get(&format!("{user}_PASSWORD")).to_owned(),
            proxy: lab.get(&format!("{company}_PROXY")).to_owned(),
            websocket: lab.get(&format!("{company}_WEBSOCKET")).to_owned(),
            listen: ([127, 0, 0, 1], NEXT_PORT.fetch_add(10, Relaxed)).into(),
            home: lab.home(user),
        }
    }

    pub fn uri(&self) -> String {
        format!("sip:{}@{}", self.user, self.domain)
    }

    /// The tone that her phone plays.
    fn pitch(&self) -> u32 {
        match self.user.as_str() {
            "alice" => tones::ALICE_PITCH,
            _ => tones::BOB_PITCH,
        }
    }
}
