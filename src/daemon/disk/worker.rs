//! What the disk thread does: take all that waits, then sync once.

use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::time::{Duration, Instant};

use tokio::sync::mpsc::UnboundedSender;

use super::{Report, Task};
use crate::daemon::random;
use crate::model::{Backoff, Seq};
use crate::protocol::rmp::{self, Entry};
use crate::state::Machines;
use crate::storage::{Disk, Error, RingStores, Settings, peers};

/// The pause after a failure.
const BACKOFF: Backoff = Backoff::new(Duration::from_millis(50), Duration::from_secs(5));

/// What it takes to open the stores again.
pub struct Opener<D> {
    pub disk: D,
    pub settings: Settings,
    pub ring: rmp::Settings,
}

pub struct Worker<D: Disk> {
    opener: Opener<D>,
    /// `None` while the stores cannot be opened.
    stores: Option<RingStores<D>>,
    reports: UnboundedSender<Report>,
    due: Due,
    /// When to try again after a failure, and the pauses after further ones.
    retry: Option<(Instant, Backoff)>,
}

#[derive(Default)]
struct Due {
    log: bool,
    outbox: bool,
    reopening: bool,
}

impl<D: Disk> Worker<D> {
    pub fn new(opener: Opener<D>, stores: RingStores<D>, reports: UnboundedSender<Report>) -> Self {
        Self { opener, stores: Some(stores), reports, due: Due::default(), retry: None }
    }

    /// Works until the sender of `queue` is dropped.
    pub fn run(mut self, queue: &Receiver<Vec<Task>>) {
        while self.turn(queue) {}
        let closed = self.stores.take().map_or(Ok(()), RingStores::close);
        // Release the lock on the data directory before reporting that the stores are closed.
        drop(self.opener);
        self.reports.send(Report::Closed(closed)).ok();
    }

    /// Waits for work and does it. Returns false if there will be no more.
    pub fn turn(&mut self, queue: &Receiver<Vec<Task>>) -> bool {
        let Some(first) = self.wait(queue) else { return false };
        // Collected first, so that a steady stream of tasks cannot put the sync off.
        let later: Vec<_> = queue.try_iter().collect();
        first.into_iter().chain(later.into_iter().flatten()).for_each(|task| self.take(task));
        if self.retry.is_none_or(|(at, _)| at <= Instant::now()) {
            self.attempt();
        }
        true
    }

    /// Waits for the next tasks. The list is empty if a retry or more of a snapshot is due first.
    /// Returns `None` once the sender is dropped.
    fn wait(&self, queue: &Receiver<Vec<Task>>) -> Option<Vec<Task>> {
        // Unless a write has failed, `due.log` is set only while a snapshot is partly written.
        let at = self.retry.map(|(at, _)| at).or(self.due.log.then(Instant::now));
        let Some(at) = at else { return queue.recv().ok() };
        match queue.recv_timeout(at.saturating_duration_since(Instant::now())) {
            Ok(tasks) => Some(tasks),
            Err(RecvTimeoutError::Timeout) => Some(Vec::new()),
            Err(RecvTimeoutError::Disconnected) => None,
        }
    }

    fn take(&mut self, task: Task) {
        match (task, &mut self.stores) {
            (Task::Log(job), Some(stores)) => {
                stores.log.submit(job);
                self.due.log = true;
            }
            (Task::Outbox(job), Some(stores)) => {
                stores.outbox.submit(job);
                self.due.outbox = true;
            }
            // The stores are closed, so the job is dropped. It is never reported as synced, so the
            // node loses no more than it would in a crash.
            (Task::Log(_) | Task::Outbox(_), None) => {}
            (Task::Read { reader, from, through, max_bytes }, _) => {
                let entries = self.read(from, through, max_bytes);
                self.report(Report::Read { reader, entries });
            }
            (Task::SavePeers(addresses), _) => {
                if let Err(error) = peers::save(&self.opener.disk, &addresses) {
                    self.report(Report::Failed { error: error.into(), retrying: false });
                }
            }
            (Task::Reopen, _) => self.due.reopening = true,
        }
    }

    fn read(&mut self, from: Seq, through: Seq, max_bytes: usize) -> Option<Vec<Entry>> {
        let log = &mut self.stores.as_mut()?.log;
        let entries = log.read(from, through, max_bytes);
        self.due.log |= log.has_found_damage();
        entries.map_err(|error| self.report(Report::Failed { error, retrying: false })).ok()
    }

    fn attempt(&mut self) {
        // The outbox is flushed even if flushing the log fails.
        match self.flush_log().and(self.flush_outbox()).and_then(|()| self.reopen()) {
            Ok(()) => {
                if self.retry.take().is_some() {
                    self.report(Report::Recovered);
                }
            }
            Err(error) => {
                let mut backoff = self.retry.map_or(BACKOFF, |(_, backoff)| backoff);
                self.retry = Some((Instant::now() + backoff.next_pause(), backoff));
                self.report(Report::Failed { error, retrying: true });
            }
        }
    }

    fn flush_log(&mut self) -> Result<(), Error> {
        let Some(stores) = self.stores.as_mut().filter(|_| self.due.log) else { return Ok(()) };
        let started = Instant::now();
        let synced = stores.log.flush()?;
        self.due.log = synced.has_more;
        self.report(Report::Synced { synced, took: started.elapsed() });
        Ok(())
    }

    fn flush_outbox(&mut self) -> Result<(), Error> {
        let Some(stores) = self.stores.as_mut().filter(|_| self.due.outbox) else { return Ok(()) };
        let jobs = stores.outbox.flush()?;
        self.due.outbox = false;
        self.report(Report::OutboxSynced { jobs });
        Ok(())
    }

    fn reopen(&mut self) -> Result<(), Error> {
        if !self.due.reopening {
            return Ok(());
        }
        self.stores.take().map_or(Ok(()), RingStores::close)?;
        let Opener { disk, settings, ring } = &self.opener;
        let blank = (ring, Machines::new());
        let reopened = match RingStores::open(disk.clone(), *settings, blank, random::node_id()) {
            Ok((stores, stored)) => {
                Ok((Box::new(stored), self.stores.insert(stores).damage.clone()))
            }
            Err(error @ Error::Io(_)) => return Err(error),
            Err(lasting) => Err(lasting),
        };
        self.due = Due::default();
        self.report(Report::Reopened(reopened));
        Ok(())
    }

    fn report(&self, report: Report) {
        // An event loop that has gone needs no reports.
        self.reports.send(report).ok();
    }
}
