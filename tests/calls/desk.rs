//! Plays CompanyA's proxy towards its real manager, to report calls that no honest phone would make.

use std::{fs, time::Duration};

use jiff::Timestamp;
use scaca::{
    api::{
        client::{Client, Error},
        events::{EVENTS, Event, Party, Receipt},
    },
    home::Home,
    model::{Announcement, Binding, Dialog, PrivateKey, Side},
};

use crate::support::lab::Lab;

pub const ALICE: &str = "alice@a.example";
pub const BOB: &str = "bob@b.example";

pub struct Desk {
    pub lab: Lab,
}

pub fn dialog(call_id: &str, to_tag: &str) -> Dialog {
    Dialog {
        call_id: call_id.parse().unwrap(),
        from_tag: "from".parse().unwrap(),
        to_tag: to_tag.parse().unwrap(),
    }
}

pub fn party(address: &str, local: bool, announcement: Option<&Announcement>) -> Party {
    Party {
        local,
        announcement: announcement.map(Announcement::to_string),
        ..Party::new(address.parse().unwrap(), None)
    }
}

pub fn answered(dialog: &Dialog, caller: Party, callee: Party) -> Event {
    Event::Answered {
        dialog: dialog.clone(),
        caller,
        callee,
        replaces: None,
    }
}

/// Seals an announcement for a call from `caller` to Alice.
pub fn seal(
    announcement: Announcement,
    dialog: &Dialog,
    caller: &str,
    key: &PrivateKey,
) -> Announcement {
    let binding = Binding::new(
        dialog,
        &caller.parse().unwrap(),
        &ALICE.parse().unwrap(),
        Side::Caller,
    );
    announcement.sign(&binding, key.id(), key, Timestamp::now())
}

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread()
        .enable_all()
        .build()
        .unwrap()
        .block_on(work)
}

pub fn client() -> Client {
    Client::new(Duration::from_secs(60)).unwrap()
}

impl Desk {
    /// Nobody renews these calls, so their leases are long.
    pub fn new() -> Self {
        let mut lab = Lab::up();
        lab.configure("a", "[manager]", "[manager]\nlease = \"1h\"");
        lab.restart("a", "manager");
        Self { lab }
    }

    pub fn key(&self, user: &str) -> PrivateKey {
        Home::open(self.lab.home(user)).unwrap().user_key().unwrap()
    }

    pub fn token(&self, name: &str) -> String {
        fs::read_to_string(self.lab.home("a").join("tokens").join(name))
            .unwrap()
            .trim()
            .to_owned()
    }

    pub fn post_as(&self, token: &str, body: &impl serde::Serialize) -> Result<Receipt, Error> {
        let (client, url) = (client(), format!("{}{EVENTS}", self.lab.get("A_MANAGER")));
        block_on(client.json(client.post(&url, body).bearer_auth(token)))
    }

    pub fn post(&self, event: &Event) -> Receipt {
        self.post_as(&self.token("proxy"), event).unwrap()
    }

    pub fn unsealed(&self) -> Announcement {
        Announcement::new(self.lab.get("B_MANAGER").parse().unwrap())
    }

    pub fn bobs_announcement(&self, dialog: &Dialog) -> Announcement {
        seal(self.unsealed(), dialog, BOB, &self.key("bob"))
    }

    pub fn incoming(&self, dialog: &Dialog, caller: &str, announcement: &Announcement) -> Receipt {
        self.post(&answered(
            dialog,
            party(caller, false, Some(announcement)),
            party(ALICE, true, None),
        ))
    }

    pub fn bob_calls(&self, dialog: &Dialog) -> Receipt {
        self.incoming(dialog, BOB, &self.bobs_announcement(dialog))
    }

    pub fn end(&self, dialog: &Dialog) {
        self.post(&Event::Ended {
            dialog: dialog.clone(),
        });
    }

    pub fn bob_can_read(&self) -> bool {
        self.lab.can_read("bob", "a")
    }

    /// Checks that nothing was made for the call, and that Alice is told why.
    #[track_caller]
    pub fn assert_shares_nothing(&self, why: &str) {
        assert_eq!(self.lab.session_delegations("a"), [""; 0]);
        let listed = self.lab.output("alice", &["session", "list"]);
        assert!(listed.contains(why), "{listed}");
    }
}
