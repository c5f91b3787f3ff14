//! Long polls on the standings and conditions that are relied on. Each reply renews the answer, so
//! when one breaks, nothing more is needed than that the answer runs out.

use std::{sync::Arc, time::Duration};

use foldhash::HashMap;
use parking_lot::Mutex;
use tokio::{sync::watch, task::AbortHandle, time::Instant};

use super::{
    Link, Need,
    cache::{Home, home_of},
};
use crate::{
    api::federation::{Question, Wait},
    model::DiscoveryTag,
};

/// Each holds a connection. An answer beyond these is asked for again when its TTL ends.
const MAX_SUBSCRIPTIONS: usize = 256;
/// A subscription that no proof has used for this long ends.
const IDLE: Duration = Duration::from_mins(5);
const LONGEST_POLL: Duration = Duration::from_secs(20);
/// No wallet, however it answers, is polled more often.
const SHORTEST_POLL: Duration = Duration::from_millis(100);

type Turned = Arc<dyn Fn() + Send + Sync>;

/// They end when this is dropped.
pub struct Subscriptions {
    link: Link,
    changed: Turned,
    running: Mutex<HashMap<(Home, Question), Running>>,
}

struct Running {
    task: AbortHandle,
    used: Arc<Mutex<Instant>>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Subscriptions {
    /// `changed` is marked whenever a subscribed answer turns.
    pub fn new(link: Link, changed: watch::Sender<()>) -> Self {
        Self::calling(link, move || changed.send_replace(()))
    }

    /// The same with a function to call.
    pub fn calling(link: Link, changed: impl Fn() + Send + Sync + 'static) -> Self {
        Self {
            link,
            changed: Arc::new(changed),
            running: Mutex::default(),
        }
    }

    /// Call it inside a runtime.
    pub fn keep(&self, needs: &[Need]) {
        let mut running = self.running.lock();
        for need in needs {
            let Need::Ask(home, question) = need else {
                continue;
            };
            let key = (home_of(home), question.clone());
            if let Some(it) = running.get(&key).filter(|it| !it.task.is_finished()) {
                *it.used.lock() = Instant::now();
                continue;
            }
            running.retain(|_, it| !it.task.is_finished());
            if running.len() < MAX_SUBSCRIPTIONS {
                let used = Arc::new(Mutex::new(Instant::now()));
                let (link, changed) = (self.link.clone(), self.changed.clone());
                let polls = poll(link, home.clone(), question.clone(), used.clone(), changed);
                let task = tokio::spawn(polls).abort_handle();
                running.insert(key, Running { task, used });
            }
        }
    }
}

async fn poll(
    link: Link,
    home: DiscoveryTag,
    question: Question,
    used: Arc<Mutex<Instant>>,
    changed: Turned,
) {
    let federation = link.federation();
    let mut earliest = Instant::now();
    while used.lock().elapsed() < IDLE {
        tokio::time::sleep_until(earliest).await;
        earliest = Instant::now() + SHORTEST_POLL;
        let asked = federation.now();
        let last = federation.cache.read().last_told(&home, &question);
        let left = last.and_then(|it| it.until(&home).duration_since(asked).try_into().ok());
        let Some((last, left)): Option<(_, Duration)> = last.zip(left) else {
            return;
        };
        if !last.holds && matches!(question, Question::Standing(_)) {
            return;
        }
        let held = (left / 3).clamp(SHORTEST_POLL, LONGEST_POLL);
        let wait = Wait {
            holds: last.holds,
            milliseconds: held.as_millis().try_into().unwrap_or(0),
        };
        let answer = link.ask(&home, &question, Some(wait)).await;
        let has_turned = answer.as_ref().is_ok_and(|it| it.holds != last.holds);
        match answer {
            Ok(_) => federation.learn(&home, &question, asked, answer),
            Err(why) => {
                tracing::debug!("the subscription at {} broke: {why}", home.home);
                earliest += 4 * SHORTEST_POLL;
            }
        }
        if has_turned {
            changed();
        }
    }
}
