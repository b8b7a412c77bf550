//! The thread that owns the log and the outbox, so that the event loop never waits for a disk.

mod health;
#[cfg(test)]
mod tests;
mod worker;

use std::net::SocketAddr;
use std::sync::mpsc;
use std::time::Duration;
use std::{io, mem, thread};

use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

pub use self::health::Health;
pub use self::worker::Opener;
use self::worker::Worker;
use crate::model::{Seq, Time};
use crate::node::StoredRing;
use crate::protocol::rmp::{Entry, Job, OutboxJob, ReadId};
use crate::router::SubscriberId;
use crate::storage::{Damage, Disk, Error, RingStores, Synced};

/// Entries that no delivery waits for are synced at most this often.
const LEISURELY_PERIOD: Duration = Duration::from_millis(4);

/// Work for the thread, which takes it in order.
pub enum Task {
    Log(Job),
    Outbox(OutboxJob),
    Read {
        reader: Reader,
        from: Seq,
        through: Seq,
        max_bytes: usize,
    },
    SavePeers(Vec<SocketAddr>),
    /// Finishes the jobs so far if it can, and opens the stores again.
    Reopen,
}

impl Task {
    fn is_urgent(&self) -> bool {
        match self {
            Self::Log(Job::Append(entry)) => entry.awaits_disks(),
            Self::Log(Job::Settled(_) | Job::Scrub) => false,
            _ => true,
        }
    }
}

/// Who a read is for.
#[derive(Clone, Copy, Debug)]
pub enum Reader {
    Peer(ReadId),
    Subscriber(SubscriberId),
}

pub enum Report {
    Synced {
        synced: Synced,
        took: Duration,
    },
    OutboxSynced {
        jobs: u64,
    },
    /// `entries` is `None` if the read failed.
    Read {
        reader: Reader,
        entries: Option<Vec<Entry>>,
    },
    /// A write or a read failed. Writes are tried again until [`Report::Recovered`].
    Failed {
        error: Error,
        retrying: bool,
    },
    Recovered,
    /// The stores are open again, and this damage was set aside. After an error, the thread does
    /// nothing more.
    Reopened(Result<(Box<StoredRing>, Vec<Damage>), Error>),
    Closed(Result<(), Error>),
}

/// The event loop's end of the thread.
///
/// The channels need no bound of their own: RMP limits the jobs that wait for a sync, and there are
/// only a few reads at a time.
pub struct DiskThread {
    tasks: mpsc::Sender<Vec<Task>>,
    unsent: Vec<Task>,
    /// When to hand `unsent` to the thread.
    send_at: Time,
    pub reports: UnboundedReceiver<Report>,
}

impl DiskThread {
    pub fn spawn<D>(opener: Opener<D>, stores: RingStores<D>) -> io::Result<Self>
    where
        D: Disk<File: Send> + Send + 'static,
    {
        let (tasks, queue) = mpsc::channel();
        let (reporter, reports) = unbounded_channel();
        let worker = Worker::new(opener, stores, reporter);
        thread::Builder::new().name("redy-log".into()).spawn(move || worker.run(&queue))?;
        Ok(Self { tasks, unsent: Vec::new(), send_at: Time::ZERO, reports })
    }

    /// Queues a task for [`Self::send`].
    pub fn push(&mut self, task: Task) {
        if task.is_urgent() {
            self.send_at = Time::ZERO;
        }
        self.unsent.push(task);
    }

    /// When [`Self::send`] is due, if any task waits.
    pub fn deadline(&self) -> Option<Time> {
        (!self.unsent.is_empty()).then_some(self.send_at)
    }

    /// If the deadline has come, hands the queued tasks to the thread together, so that they share
    /// one sync.
    pub fn send(&mut self, now: Time) {
        if self.deadline().is_some_and(|deadline| deadline <= now) {
            self.send_at = now + LEISURELY_PERIOD;
            self.hand_over();
        }
    }

    fn hand_over(&mut self) {
        self.tasks.send(mem::take(&mut self.unsent)).expect("the disk thread is running");
    }

    /// Stores what is left, and closes the stores.
    pub async fn close(mut self) -> Result<(), Error> {
        self.hand_over();
        drop(self.tasks);
        loop {
            if let Report::Closed(result) = self.reports.recv().await.expect("it reports its end") {
                return result;
            }
        }
    }
}
