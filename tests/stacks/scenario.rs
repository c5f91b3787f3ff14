//! What every stack goes through, with the proxy's default timers. The stack is Alice's phone.

use std::{
    thread::{self, Scope},
    time::{Duration, Instant},
};

use jiff::Timestamp;
use serde_json::Value;

use crate::support::{
    access::{access, revocations, seconds_until_access_ends},
    isolated,
    lab::Lab,
    phones::{Account, FarEnd, Phone},
};

/// By now the proxy has probed each phone once, and has seen how it answers.
const AFTER_THE_FIRST_PROBE: Duration = Duration::from_secs(19);
/// With that, a call outlasts the 50 s of silence that the proxy bears.
const QUIET: Duration = Duration::from_secs(37);
const MOST_SECONDS_AFTER_A_CRASH: f64 = 60.0;

#[derive(Debug, Clone, Copy)]
pub enum Role {
    Caller,
    Callee,
}

#[derive(Debug, Clone, Copy)]
pub enum Crash {
    StaysDown,
    /// The proxy never sees how the phone answers for a call that it knows.
    RestartsBeforeAnyProbe,
    RestartsAfterAProbe,
}

/// Whether a stack's answers to probes tell a call that it knows from one that it does not.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Answers {
    Conclusive,
    Inconclusive,
}

/// The trials of one stack.
pub struct Trials {
    pub lab: fn() -> Lab,
    pub answers: Answers,
    /// How long a healthy call goes on after its last re-INVITE.
    pub quiet: Duration,
    pub crashes: &'static [(Role, Crash)],
}

impl Default for Trials {
    /// A restart is the hard case: a phone that stays down is as silent as any other.
    fn default() -> Self {
        Self {
            lab: Lab::up,
            answers: Answers::Conclusive,
            quiet: QUIET,
            crashes: &[
                (Role::Caller, Crash::RestartsBeforeAnyProbe),
                (Role::Callee, Crash::RestartsBeforeAnyProbe),
                (Role::Caller, Crash::RestartsAfterAProbe),
                (Role::Callee, Crash::RestartsAfterAProbe),
            ],
        }
    }
}

impl Trials {
    /// Runs a healthy call in each role, and the crashes. They mostly wait, so all run at once, each
    /// in a lab of its own.
    pub fn run<Stack: Phone, Far: FarEnd>(&self) {
        isolated(|| {
            thread::scope(|scope| {
                for role in [Role::Caller, Role::Callee] {
                    spawn(scope, format!("{role:?}, healthy"), move || {
                        healthy_call::<Stack, Far>(&(self.lab)(), role, self);
                    });
                }
                for &(role, crash) in self.crashes {
                    spawn(scope, format!("{role:?}, {crash:?}"), move || {
                        crashed_call::<Stack, Far>(&(self.lab)(), role, crash);
                    });
                }
            });
        });
    }
}

/// A failure bears the thread's name.
fn spawn<'scope>(
    scope: &'scope Scope<'scope, '_>,
    name: String,
    job: impl FnOnce() + Send + 'scope,
) {
    let thread = thread::Builder::new().name(name);
    thread.spawn_scoped(scope, job).unwrap();
}

fn healthy_call<Stack: Phone, Far: FarEnd>(lab: &Lab, role: Role, trials: &Trials) {
    let mut call = Call::<Stack, Far>::connect(lab, role);
    call.hold_and_resume(lab);

    // A request from the far end gives the stack a CSeq to compare a probe's with, and that changes
    // some stacks' answers.
    call.last_for(AFTER_THE_FIRST_PROBE);
    call.bob.hold();
    call.bob.resume();

    thread::sleep(trials.quiet);
    assert!(call.bob.is_in_call());
    assert_eq!(access(lab), (true, true));
    for company in ["a", "b"] {
        assert_eq!(revocations(lab, company), [] as [Value; 0]);
    }
    assert_eq!(listed_answers(lab), trials.answers);

    call.alice.hang_up();
    call.bob.await_hang_up();
    assert_eq!(access(lab), (false, false));
}

fn crashed_call<Stack: Phone, Far: FarEnd>(lab: &Lab, role: Role, crash: Crash) {
    let mut call = Call::<Stack, Far>::connect(lab, role);
    call.hold_and_resume(lab);
    if !matches!(crash, Crash::RestartsBeforeAnyProbe) {
        call.last_for(AFTER_THE_FIRST_PROBE);
    }
    assert_eq!(access(lab), (true, true));

    let crashed = Timestamp::now();
    let _restarted = match crash {
        Crash::StaysDown => {
            drop(call.alice);
            None
        }
        _ => Some(call.alice.restart(&call.account)),
    };
    let seconds = seconds_until_access_ends(lab, crashed);
    println!("{role:?}, {crash:?}: access ended after {seconds:.1} s");
    assert!(seconds <= MOST_SECONDS_AFTER_A_CRASH);
}

/// What `scaca session list` says of Alice's phone at her company.
fn listed_answers(lab: &Lab) -> Answers {
    let listed = lab.output("a", &["session", "list", "--json"]);
    let sessions: Vec<Value> = serde_json::from_str(&listed).unwrap();
    assert_eq!(sessions.len(), 1, "{listed}");
    match sessions[0]["inconclusive"] == true {
        true => Answers::Inconclusive,
        false => Answers::Conclusive,
    }
}

struct Call<Stack, Far> {
    alice: Stack,
    bob: Far,
    /// Alice's.
    account: Account,
    connected: Instant,
}

impl<Stack: Phone, Far: FarEnd> Call<Stack, Far> {
    fn connect(lab: &Lab, role: Role) -> Self {
        let account = Account::of(lab, "alice");
        let mut alice = Stack::register(&account);
        let mut bob = Far::register(&Account::of(lab, "bob"));
        assert_eq!(access(lab), (false, false));
        match role {
            Role::Caller => {
                bob.expect_call();
                alice.dial(lab.get("BOB_URI"));
            }
            Role::Callee => {
                alice.expect_call();
                bob.dial(lab.get("ALICE_URI"));
            }
        }
        alice.await_call();
        bob.await_call();
        let connected = Instant::now();
        assert_eq!(access(lab), (true, true));
        Self {
            alice,
            bob,
            account,
            connected,
        }
    }

    fn hold_and_resume(&mut self, lab: &Lab) {
        self.alice.hold();
        self.bob.await_held();
        assert_eq!(access(lab), (true, true));
        self.alice.resume();
        self.bob.await_resumed();
        assert_eq!(access(lab), (true, true));
    }

    fn last_for(&self, length: Duration) {
        thread::sleep(length.saturating_sub(self.connected.elapsed()));
    }
}
