//! One sign-in, from the redirect to the cookie.
//!
//! Nothing is stored until a user has signed in. The state's seal, the nonce and PKCE's verifier all
//! follow from the browser's cookie and the manager's key, so any manager can finish what another
//! began, and no other browser can.

use std::{sync::Arc, time::Duration};

use jiff::Timestamp;
use serde::{Deserialize, Serialize};
use subtle::ConstantTimeEq;
use tokio::{sync::Mutex, time::timeout};

use super::{
    fault::Fault,
    fetch,
    matching::Match,
    provider::{Provider, Request},
};
use crate::{
    api::{
        directory::digest,
        portal::Secret,
        sso::{Answer, Arrival, Departure, MAX_DESTINATION_BYTES, Reason, State},
    },
    manager::{
        domain::{Domain, Topic},
        sign_in::browsers,
    },
    model::EntityId,
    text,
    wallet::{self, Lane, Record, Snapshot, Transaction, audit::Event},
};

/// How long she may take at the provider.
const LIFE: text::Duration = text::Duration(Duration::from_mins(30));
/// How long a callback whose code is spent waits for the manager that may have spent it.
const TWIN_WAIT: Duration = Duration::from_secs(2);
/// How many codes one manager exchanges at once.
const TURNS: usize = 64;

pub struct Flow {
    domain: Arc<Domain>,
    provider: Arc<Provider>,
    /// Callbacks that are alike take the same one, so a code is not sent twice.
    turns: [Arc<Mutex<()>>; TURNS],
}

/// A callback whose state is this browser's own, and in time.
struct Callback {
    browser: Secret,
    state: State,
    answer: Answer,
    url: String,
    old: Option<Secret>,
}

/// A sign-in that has worked, under the hashes of the browser's cookie and of the callback.
#[derive(Serialize, Deserialize)]
struct Finished {
    key: EntityId,
    /// With the browser's cookie and the manager's key, it gives the cookie that was set.
    salt: String,
}

impl Record for Finished {
    const KIND: &'static str = "single-sign-on";
    const FLEETING: bool = true;
}

impl Flow {
    pub fn new(domain: &Arc<Domain>, provider: Arc<Provider>) -> Self {
        Self {
            domain: domain.clone(),
            provider,
            turns: std::array::from_fn(|_| Arc::default()),
        }
    }

    pub async fn begin(&self, departure: Departure) -> Result<String, Fault> {
        let Departure {
            browser,
            callback,
            to,
            prompt,
        } = departure;
        let mut state = State {
            cookie: browser.owner(),
            salt: rand::random(),
            expires: LIFE.after(self.domain.clock.now()),
            to: to.filter(|it| it.len() <= MAX_DESTINATION_BYTES),
            seal: String::new(),
        };
        state.seal = self.derive(&browser, "seal", &state.body()).to_string();
        let request = self.request(&browser, &state, callback);
        (self
            .provider
            .authorization_url(request, state.to_string(), prompt))
        .await
    }

    pub async fn finish(self: Arc<Self>, arrival: Arrival) -> Result<Secret, Fault> {
        let callback = Arc::new(self.check(arrival)?);
        let turn = callback.place().bytes().map(usize::from).sum::<usize>() % TURNS;
        let turn = timeout(4 * fetch::TIMEOUT, self.turns[turn].clone().lock_owned()).await;
        let busy = |_| {
            Fault::new(
                Reason::ProviderDown,
                "too many sign-ins wait for the provider",
            )
        };
        let turn = turn.map_err(busy)?;
        if let Some(outcome) = self.earlier(&callback)? {
            return outcome;
        }
        // A browser that reloads drops this request, and the code must not be lost with it.
        let (own, shared) = (self.clone(), callback.clone());
        let task = tokio::spawn(async move {
            let _turn = turn;
            own.sign_in(shared).await
        });
        match task
            .await
            .map_err(|it| Fault::new(Reason::Unavailable, it))?
        {
            Err(fault) if fault.reason == Reason::Stale => {
                (timeout(TWIN_WAIT, self.twin(&callback)).await).unwrap_or(Err(fault))
            }
            outcome => outcome,
        }
    }

    fn check(&self, arrival: Arrival) -> Result<Callback, Fault> {
        let state =
            (arrival.state).ok_or_else(|| Fault::stale("the answer has no readable state"))?;
        let why = "the browser does not have the cookie that this sign-in was begun with";
        let browser = (arrival.browser).ok_or_else(|| Fault::new(Reason::NoCookie, why))?;
        let seal = self.derive(&browser, "seal", &state.body()).to_string();
        if !bool::from(seal.as_bytes().ct_eq(state.seal.as_bytes())) {
            return Err(Fault::stale(
                "the answer's state was not made for this browser",
            ));
        }
        if state.expires <= self.domain.clock.now() {
            return Err(Fault::stale(format!("the sign-in took longer than {LIFE}")));
        }
        Ok(Callback {
            browser,
            state,
            answer: arrival.answer,
            url: arrival.callback,
            old: arrival.old,
        })
    }

    async fn sign_in(self: Arc<Self>, callback: Arc<Callback>) -> Result<Secret, Fault> {
        let (domain, provider) = (self.domain.clone(), &self.provider);
        let request = self.request(&callback.browser, &callback.state, callback.url.clone());
        let person = provider.identify(&callback.answer, request).await?;
        let found = match Match::by_binding(&domain, &person.binding)? {
            Some(found) => found,
            None => Match::by_mail(&domain, &person.binding, provider.mail_of(&person).await?)?,
        };
        let write = domain.write(Lane::Normal, move |wallet| {
            let now = self.domain.clock.now();
            Ok(match found.confirm(wallet, now)? {
                Ok(()) => Ok(self.welcome(wallet, &callback, &found, now)?),
                Err(fault) => Err(fault),
            })
        });
        write.await?
    }

    fn welcome(
        &self,
        wallet: &mut Transaction,
        callback: &Callback,
        Match {
            user, key, binding, ..
        }: &Match,
        now: Timestamp,
    ) -> Result<Secret, wallet::Error> {
        // Two tabs that come back at once get one cookie, so that signing out leaves no other.
        let mut salt = hex::encode(rand::random::<[u8; 16]>());
        for tab in wallet.list::<Finished>(&callback.browser.hash(Finished::KIND))? {
            let cookie = self.cookie(callback, &tab.value);
            if browsers::key_of(wallet, &cookie, now)? == Some(*key) {
                salt = tab.value.salt;
            }
        }
        let finished = Finished { key: *key, salt };
        wallet.put(&callback.place(), &finished, Some(callback.state.expires))?;
        let mut event = Event::new(now, "sign-in", user, "a browser, by single sign-on");
        event.detail =
            serde_json::json!({ "key": key, "issuer": binding.issuer, "subject": binding.subject });
        wallet.audit(&event)?;
        let (new, old) = (self.cookie(callback, &finished), callback.old.as_ref());
        browsers::sign_in(wallet, (user, *key), new, old, now)
    }

    /// What has come of this very callback before. After a sign-out it signs no one in again.
    fn earlier(&self, callback: &Callback) -> Result<Option<Result<Secret, Fault>>, wallet::Error> {
        self.domain.wallet.read(|wallet: &Snapshot| {
            let Some(finished) = wallet.get::<Finished>(&callback.place())? else {
                return Ok(None);
            };
            let (now, set) = (
                self.domain.clock.now(),
                self.cookie(callback, &finished.value),
            );
            for cookie in callback.old.iter().chain([&set]) {
                if browsers::key_of(wallet, cookie, now)? == Some(finished.value.key) {
                    return Ok(Some(Ok(cookie.clone())));
                }
            }
            let why = "this answer has been used, and its browser is signed out";
            Ok(Some(Err(Fault::stale(why))))
        })
    }

    /// Waits for another manager to finish the same callback.
    async fn twin(&self, callback: &Callback) -> Result<Secret, Fault> {
        let basis = self.domain.topics.listen();
        basis.on(Topic::Records(Finished::KIND));
        loop {
            match self.earlier(callback)? {
                Some(outcome) => return outcome,
                None => basis.touched().await,
            }
        }
    }

    fn request(&self, browser: &Secret, state: &State, callback: String) -> Request {
        let [nonce, verifier] =
            ["nonce", "verifier"].map(|it| self.derive(browser, it, &state.body()).to_string());
        Request {
            callback,
            nonce,
            verifier,
        }
    }

    fn cookie(&self, callback: &Callback, Finished { key, salt }: &Finished) -> Secret {
        (self.derive(&callback.browser, "cookie", salt)).owned_by(key.as_bytes())
    }

    fn derive(&self, browser: &Secret, purpose: &str, from: &str) -> Secret {
        let purpose = format!("scaca single sign-on v1 {purpose} {from}");
        browser.under(self.domain.key.secret().as_bytes(), &purpose)
    }
}

impl Callback {
    fn place(&self) -> String {
        let own = digest(&(self.state.body(), &self.answer.code));
        format!("{} {own}", self.browser.hash(Finished::KIND))
    }
}
