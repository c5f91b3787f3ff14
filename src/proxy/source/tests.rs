//! What it takes to tell a manager that a phone is inconclusive, or of an addition.

use jiff::Timestamp;

use super::*;
use crate::api::events::Party;

/// A source whose manager renews every report, and gives `outcome` for every set-up.
struct Rig {
    source: Source,
    now: Instant,
    outcome: Option<Outcome>,
    /// What each set-up said of the callee.
    sent: Vec<bool>,
    writes: usize,
    was_unsure: bool,
}

impl Rig {
    fn new() -> Self {
        let now = Instant::now();
        Self {
            source: Source::new(&Settings::default(), None, None, now),
            now,
            outcome: Some(Outcome::Taken),
            sent: Vec::new(),
            writes: 0,
            was_unsure: false,
        }
    }

    fn open(&mut self) -> RoomId {
        let dialog = r#"{"call_id": "c", "from_tag": "f", "to_tag": "t"}"#;
        let parties = ["alice@a.example", "bob@b.example"];
        let parties = parties.map(|it| Party::new(it.parse().unwrap(), None));
        let contents = Contents::new(serde_json::from_str(dialog).unwrap(), parties, None);
        let room = self.source.open(contents, self.now).unwrap();
        self.run(1);
        (self.sent, self.writes) = (Vec::new(), 0);
        room
    }

    fn note(&mut self, room: &RoomId, inconclusive: bool) {
        (self.source).note_inconclusive(room, Side::Callee, inconclusive);
    }

    /// Answers nothing until all that is due has been sent.
    fn asked(&mut self) -> Vec<(Attempt, Arc<Request>)> {
        let mut asked = Vec::new();
        while let Some(step) = self.source.poll(self.now) {
            match step {
                Step::Ask(attempt, request) => asked.push((attempt, request)),
                Step::Changed(_) => self.writes += 1,
                _ => {}
            }
        }
        asked
    }

    fn answer(&mut self, asked: Vec<(Attempt, Arc<Request>)>) {
        for (attempt, request) in asked {
            let answer = match &*request {
                Request::Call(call) => {
                    self.sent.push(call.callee.inconclusive);
                    let leased = true;
                    (self.outcome).map(|outcome| Answer::Taken(Taken { outcome, leased }))
                }
                Request::Report(report) => {
                    self.was_unsure |= !report.unsure.is_empty();
                    Some(Answer::Renewal(Renewal {
                        receipt: Receipt(Timestamp::UNIX_EPOCH),
                        renewed: true,
                        lease_seconds: 15,
                        renew_ms: 3_000,
                        over: Vec::new(),
                        missing: Vec::new(),
                        warnings: Vec::new(),
                    }))
                }
                other => panic!("{other:?}"),
            };
            self.source.on_answer(attempt, answer, self.now);
        }
    }

    fn run(&mut self, seconds: u32) {
        for _ in 0..seconds * 10 {
            self.now += Duration::from_millis(100);
            self.source.tick(self.now);
            let asked = self.asked();
            self.answer(asked);
        }
    }
}

#[test]
fn only_a_change_costs_a_request_or_a_write() {
    let mut rig = Rig::new();
    let room = rig.open();
    for inconclusive in [false, true, true, true, false, false] {
        rig.note(&room, inconclusive);
        rig.run(15);
    }
    assert_eq!((rig.sent, rig.writes), (vec![true, false], 4));
}

#[test]
fn a_change_that_crosses_the_answer_is_sent_too() {
    let mut rig = Rig::new();
    let room = rig.open();
    rig.note(&room, true);
    let asked = rig.asked();
    rig.note(&room, false);
    rig.answer(asked);
    rig.run(10);
    assert_eq!(rig.sent, [true, false]);
}

#[test]
fn a_manager_that_refuses_is_asked_seldom_and_no_room_is_suspended() {
    let mut rig = Rig::new();
    let rooms = [(); 100].map(|()| rig.open());
    rig.outcome = None;
    rooms.iter().for_each(|it| rig.note(it, true));
    rig.run(60);
    assert!(rig.sent.len() <= 2 * 60, "{}", rig.sent.len());
    (rig.outcome, rig.sent) = (Some(Outcome::Taken), Vec::new());
    rig.run(60);
    assert_eq!(rig.sent, [true; 100]);
    assert!(!rig.was_unsure);
}

#[test]
fn an_addition_does_not_wait_for_a_remark() {
    let mut rig = Rig::new();
    let room = rig.open();
    rig.note(&room, true);
    assert_eq!(rig.asked().len(), 1);
    let seats = Addition::Seats(Vec::new());
    assert!(rig.source.add(&room, seats, rig.now).is_ok());
    let asked = rig.asked();
    rig.answer(asked);
    let mut steps = std::iter::from_fn(|| rig.source.poll(rig.now));
    assert!(steps.any(|it| matches!(it, Step::Settled(..))));
}

#[test]
fn what_was_not_told_before_a_restart_is_told_once_the_call_is_known_to_be_up() {
    let mut before = Rig::new();
    let room = before.open();
    before.note(&room, true);
    let stored = serde_json::to_string(before.source.contents(&room).unwrap()).unwrap();
    let mut rig = Rig::new();
    (rig.source).restore(room.clone(), serde_json::from_str(&stored).unwrap());
    rig.run(10);
    assert!(rig.sent.is_empty());
    rig.source.vouch(&room, rig.now);
    rig.run(10);
    assert_eq!(rig.sent, [true]);
}

#[test]
fn an_addition_is_not_late_by_the_clock_of_one_that_was_taken() {
    let mut rig = Rig::new();
    let room = rig.open();
    for is_answered in [true, false] {
        let seats = Addition::Seats(Vec::new());
        assert!(rig.source.add(&room, seats, rig.now).is_ok());
        let asked = rig.asked();
        if is_answered {
            rig.answer(asked);
        }
        rig.now += Duration::from_millis(2_400);
        rig.source.tick(rig.now);
        assert_eq!(rig.source.waiting, []);
    }
    rig.source.tick(rig.now + Duration::from_millis(100));
    assert_eq!(rig.source.waiting, [room]);
}
