//! Group commit: many small writes from async code share one transaction and one sync of the disk.

use std::{
    collections::VecDeque,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use parking_lot::{Condvar, Mutex};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use super::{
    Transaction, Wallet,
    error::{Error, Result},
    known::{Ahead, Reads},
};

/// Writes that may wait in one lane. Past this, `submit` waits for room.
const QUEUE: usize = 8_192;
const MAX_GROUP: usize = 512;
/// A group takes no more writes after this long, so that the lock passes on.
const MAX_TURN: Duration = Duration::from_millis(50);
/// For this long a group takes the writes of every lane, which spares them a commit.
const RIDE_ALONG: Duration = Duration::from_millis(5);
const ANY_LANE: [Lane; 3] = [Lane::Urgent, Lane::Normal, Lane::Patient];
/// For how many of a lane's writes the records are read at once.
const READ_AHEAD: usize = 64;
/// A commit costs much the same whatever it holds, so under load a small group waits for more
/// writes: a pause at a time, for as long as each pause brings some.
const SMALL_GROUP: usize = 32;
const PAUSE: Duration = Duration::from_millis(1);
const MAX_PAUSES: u32 = 3;

/// A handle on a writer thread, which ends when the last handle has gone and its queue is empty.
#[derive(Clone)]
pub struct Committer(Arc<Handle>);

/// How soon a write must be made.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Lane {
    /// What takes rights away or keeps them. It goes first, and its commit waits only briefly for others.
    Urgent,
    Normal,
    /// What can be refused or put off. One goes into each group, and more only if nothing else waits.
    Patient,
}

/// A write's lane, and the records that it will read, so that a group can read them together.
#[derive(Clone)]
pub(crate) struct Hints {
    pub lane: Lane,
    reads: Option<Reads>,
}

impl Lane {
    pub fn reading(self, reads: impl Fn(&mut Ahead<'_>) + Send + Sync + 'static) -> Hints {
        Hints {
            lane: self,
            reads: Some(Arc::new(reads)),
        }
    }
}

impl From<Lane> for Hints {
    fn from(lane: Lane) -> Self {
        Self { lane, reads: None }
    }
}

struct Waiting {
    job: Box<dyn Job>,
    reads: Option<Reads>,
    /// The last group that has read ahead for it.
    read_in: u64,
    _place: OwnedSemaphorePermit,
}

struct Handle {
    queue: Arc<Queue>,
    room: [Arc<Semaphore>; 3],
}

#[derive(Default)]
struct Queue {
    lanes: Mutex<Lanes>,
    arrived: Condvar,
}

#[derive(Default)]
struct Lanes {
    waiting: [VecDeque<Waiting>; 3],
    closed: bool,
    last_commit: Option<Instant>,
}

impl Committer {
    pub fn start(wallet: &Wallet) -> Result<Self> {
        let (queue, wallet) = (Arc::<Queue>::default(), wallet.clone());
        let handle = Handle {
            queue: queue.clone(),
            room: [(); 3].map(|()| Arc::new(Semaphore::new(QUEUE))),
        };
        let writer = thread::Builder::new().name("wallet".into());
        match writer.spawn(move || serve(&wallet, &queue)) {
            Ok(_) => Ok(Self(Arc::new(handle))),
            Err(cause) => Err(Error::Abandoned(cause.to_string())),
        }
    }

    /// As [`Wallet::write`]: all or none, and durable when it resolves. Writes run in the order of
    /// the queue, and once queued one runs even if its future is dropped. `work` must not wait.
    pub async fn submit<T, E, W>(&self, work: W) -> Result<T, E>
    where
        W: FnOnce(&mut Transaction) -> Result<T, E> + Send + 'static,
        T: Send + 'static,
        E: From<Error> + Send + 'static,
    {
        self.submit_in(Lane::Normal.into(), work).await
    }

    /// The same, in order only with the other writes of its lane.
    pub(crate) async fn submit_in<T, E, W>(&self, hints: Hints, work: W) -> Result<T, E>
    where
        W: FnOnce(&mut Transaction) -> Result<T, E> + Send + 'static,
        T: Send + 'static,
        E: From<Error> + Send + 'static,
    {
        let stopped = || Error::Abandoned("it has stopped".into());
        let (Hints { lane, reads }, (reply, answer)) = (hints, oneshot::channel());
        let job = Box::new(Write {
            work: Some(work),
            result: None,
            reply,
        });
        let place = self.0.room[lane as usize].clone().acquire_owned().await;
        let (place, queue) = (place.map_err(|_| stopped())?, &self.0.queue);
        queue.lanes.lock().waiting[lane as usize].push_back(Waiting {
            job,
            reads,
            read_in: 0,
            _place: place,
        });
        queue.arrived.notify_one();
        answer.await.map_err(|_| stopped())?
    }

    /// No write that has resolved here saw or made anything later than this.
    pub(crate) fn last_commit(&self) -> Option<Instant> {
        self.0.queue.lanes.lock().last_commit
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.queue.lanes.lock().closed = true;
        self.queue.arrived.notify_one();
    }
}

fn serve(wallet: &Wallet, queue: &Queue) {
    let (mut group, mut busy_until, mut was_urgent) = (Vec::new(), Instant::now(), false);
    for number in (1..).take_while(|_| queue.wait()) {
        if Instant::now() < busy_until {
            queue.gather();
        }
        let asked = Instant::now();
        // The group is chosen under the lock, so an urgent write overtakes while the lock is awaited.
        let committed = wallet.write(|transaction| {
            let began = Instant::now();
            // Urgent writes that never stop would otherwise shut out the rest.
            let yields = was_urgent && began - asked < MAX_TURN && queue.has_others();
            let is_urgent = queue.has(Lane::Urgent) && !yields;
            was_urgent = is_urgent;
            let rider = || (began.elapsed() < RIDE_ALONG).then(|| queue.take(&ANY_LANE));
            while let Some(mut next) =
                (queue.next(is_urgent, group.is_empty())).or_else(|| rider()?)
            {
                let ran = (queue.read_ahead(&next, number, transaction))
                    .and_then(|()| next.job.run(transaction));
                group.push(next.job);
                ran?;
                if group.len() == MAX_GROUP || began.elapsed() > MAX_TURN {
                    break;
                }
            }
            Ok(())
        });
        if committed.is_err() && group.is_empty() {
            // The lock was not had, and it would be no different for those behind.
            let mut lanes = queue.lanes.lock();
            let all = lanes.waiting.iter_mut().flat_map(|it| it.drain(..));
            group.extend(all.map(|it| it.job));
        }
        queue.lanes.lock().last_commit = Some(Instant::now());
        // One writer alone never waits.
        busy_until = Instant::now() + PAUSE * MAX_PAUSES * u32::from(group.len() > 1);
        group.drain(..).for_each(|job| job.answer(&committed));
    }
}

impl Queue {
    /// False once no write waits and none can come.
    fn wait(&self) -> bool {
        let mut lanes = self.lanes.lock();
        (self.arrived).wait_while(&mut lanes, |it| it.len() == 0 && !it.closed);
        lanes.len() > 0
    }

    fn gather(&self) {
        let mut before = self.lanes.lock().len();
        for _ in 0..MAX_PAUSES {
            if before >= SMALL_GROUP {
                return;
            }
            thread::sleep(PAUSE);
            let now = self.lanes.lock().len();
            if std::mem::replace(&mut before, now) == now {
                return;
            }
        }
    }

    fn has(&self, lane: Lane) -> bool {
        !self.lanes.lock().waiting[lane as usize].is_empty()
    }

    fn has_others(&self) -> bool {
        self.has(Lane::Normal) || self.has(Lane::Patient)
    }

    fn next(&self, is_urgent: bool, is_first: bool) -> Option<Waiting> {
        self.take(match (is_urgent, is_first) {
            (true, _) => &[Lane::Urgent],
            (false, true) => &[Lane::Patient, Lane::Normal],
            (false, false) if self.has(Lane::Urgent) => &[Lane::Normal],
            (false, false) => &[Lane::Normal, Lane::Patient],
        })
    }

    fn take(&self, order: &[Lane]) -> Option<Waiting> {
        let mut lanes = self.lanes.lock();
        (order.iter()).find_map(|it| lanes.waiting[*it as usize].pop_front())
    }

    /// Reads for this write and those that are next in each lane, unless that has been done.
    fn read_ahead(&self, next: &Waiting, group: u64, transaction: &Transaction) -> Result<()> {
        let is_due = next.read_in != group && transaction.sql.is_remote();
        let Some(reads) = next.reads.clone().filter(|_| is_due) else {
            return Ok(());
        };
        let mut all = vec![reads];
        for lane in &mut self.lanes.lock().waiting {
            for it in lane.iter_mut().take(READ_AHEAD) {
                it.read_in = group;
                all.extend(it.reads.clone());
            }
        }
        transaction.read_ahead(|ahead| all.iter().for_each(|reads| reads(ahead)))
    }
}

impl Lanes {
    fn len(&self) -> usize {
        self.waiting.iter().map(VecDeque::len).sum()
    }
}

trait Job: Send {
    /// Fails only if the whole transaction is lost.
    fn run(&mut self, transaction: &mut Transaction) -> Result<()>;

    fn answer(self: Box<Self>, committed: &Result<()>);
}

struct Write<W, T, E> {
    work: Option<W>,
    result: Option<Result<T, E>>,
    reply: oneshot::Sender<Result<T, E>>,
}

impl<W, T, E> Job for Write<W, T, E>
where
    W: FnOnce(&mut Transaction) -> Result<T, E> + Send,
    T: Send,
    E: From<Error> + Send,
{
    fn run(&mut self, transaction: &mut Transaction) -> Result<()> {
        if let Some(work) = self.work.take() {
            self.result = Some(transaction.step(|it| {
                catch_unwind(AssertUnwindSafe(|| work(it)))
                    .unwrap_or_else(|_| Err(Error::Abandoned("it panicked".into()).into()))
            })?);
        }
        Ok(())
    }

    fn answer(self: Box<Self>, committed: &Result<()>) {
        // Even a refusal may rest on an earlier write of the group that is now undone.
        let lost = committed.clone().err().map(|error| Err(error.into()));
        if let Some(result) = lost.or(self.result) {
            drop(self.reply.send(result));
        }
    }
}
