//! Starts, stops and pauses processes.

use std::time::Duration;

use rand::RngExt;

use super::{HostId, Input, World};
use crate::model::up_to;
use crate::sim::audit::Violation;
use crate::storage::Error;

/// How soon a process that could not open its disk is started again.
const RESTART_DELAY: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stop {
    /// `kill -9`, which leaves the page cache.
    Kill,
    /// Unsynced writes are kept, dropped or torn.
    PowerCut,
    /// The disk is replaced by an empty one.
    Wipe,
}

impl World {
    /// Starts every host, each at some moment within `spread`.
    pub fn start_all(&mut self, spread: Duration) {
        for host in 0..self.hosts.len() {
            let delay = up_to(&mut self.rng, spread);
            self.start_after(host, delay);
        }
    }

    pub fn start_after(&mut self, host: HostId, delay: Duration) {
        self.schedule(delay, host, Input::Start);
    }

    pub(super) fn start(&mut self, host: HostId) -> Result<(), Violation> {
        match self.hosts[host].start(host, self.now, &mut self.rng) {
            Ok(()) => {}
            Err(Error::Io(_)) => {
                self.start_after(host, RESTART_DELAY);
                return Ok(());
            }
            Err(error) => return Err(Violation::Unable { host, cause: error.to_string() }),
        }
        self.check_identity(host)?;
        self.check_machines(host)?;
        let process = self.hosts[host].process.as_ref().expect("it has just started");
        let (id, head) = (process.node.rmp().id(), process.head);
        self.audit.history.synced(id, head);
        self.note(|| {
            format!("n{host} starts as {id}, with its log at {}.{}", head.epoch.counter, head.seq)
        });
        self.drive(host)
    }

    /// Ends the host's process, if it has one, perhaps in the middle of a flush.
    pub fn stop(&mut self, host: HostId, how: Stop) {
        self.note(|| format!("n{host} stops: {how:?}"));
        let disk = self.hosts[host].disk.clone();
        if let Some(mut process) = self.hosts[host].process.take().filter(|process| process.dirty) {
            disk.stop_after(self.rng.random_range(0..8));
            // Either flush may fail, and the process has ended, so there is no one to tell.
            let _ = process.stores.ring.log.flush();
            let _ = process.stores.ring.outbox.flush();
        }
        self.hosts[host].run += 1;
        self.audit.actuators.halted(host);
        match how {
            Stop::Kill => disk.kill(),
            Stop::PowerCut => disk.power_cut(&mut self.rng),
            Stop::Wipe => {
                disk.wipe();
                self.audit.outbox_lost(host);
                self.audit.shelves[host] = Default::default();
            }
        }
    }

    /// Stops a process as SIGTERM does.
    pub fn terminate(&mut self, host: HostId) -> Result<(), Violation> {
        self.note(|| format!("n{host} is asked to stop"));
        let end = self.now + self.hosts[host].setup.node.rmp.fail_after * 2;
        self.with_node(host, |node, _| node.rmp_mut().begin_stop())?;
        while self.now < end && self.node(host).is_some_and(|node| !node.rmp().may_stop()) {
            self.run_for(Duration::from_millis(2))?;
        }
        self.with_node(host, |node, _| node.rmp_mut().close())?;
        self.flush(host)?;
        self.stop(host, Stop::Kill);
        Ok(())
    }

    /// Freezes a process, as SIGSTOP does.
    pub fn pause(&mut self, host: HostId) {
        self.note(|| format!("n{host} is paused"));
        if let Some(process) = &mut self.hosts[host].process {
            process.paused.get_or_insert_default();
            self.audit.actuators.halted(host);
        }
    }

    pub fn resume(&mut self, host: HostId) {
        let held = self.hosts[host].process.as_mut().and_then(|process| process.paused.take());
        if let Some(held) = held {
            self.note(|| format!("n{host} resumes"));
            held.into_iter().for_each(|input| self.schedule(Duration::ZERO, host, input));
        }
    }
}
