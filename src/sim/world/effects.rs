//! Drives a node, and carries out what it asks for.

use std::borrow::Cow;
use std::time::Duration;

use super::host::Process;
use super::network::host_at;
use super::{HostId, Input, Stop, World};
use crate::model::{Position, up_to};
use crate::node::Output;
use crate::protocol::rmp::{Body, Job};
use crate::sim::audit::Violation;
use crate::wire::{Target, Via};

const MAX_SEGMENTS: usize = 32;
const MAX_SPINS: u32 = 1000;

/// How long a failed flush keeps the disk busy.
const RETRY_DELAY: Duration = Duration::from_millis(20);

impl World {
    pub(super) fn drive(&mut self, host: HostId) -> Result<(), Violation> {
        let now = self.now;
        let Some(process) = &mut self.hosts[host].process else { return Ok(()) };
        process.node.drive(now);
        while let Some(output) = self.process(host).node.poll_output() {
            self.carry_out(host, output)?;
        }
        self.read_subscriptions(host)?;
        self.transmit(host);
        if self.node(host).is_some_and(|node| node.duplicate().is_some()) {
            self.stop(host, Stop::Kill);
        }
        self.arm_timers(host)
    }

    /// The process of a host that is being driven.
    fn process(&mut self, host: HostId) -> &mut Process {
        self.hosts[host].process.as_mut().expect("the host is running")
    }

    fn carry_out(&mut self, host: HostId, output: Output) -> Result<(), Violation> {
        let now = self.now;
        let process = self.process(host);
        match output {
            Output::LogJob(job) => self.submit_log_job(host, job)?,
            Output::OutboxJob(job) => {
                process.stores.ring.outbox.submit(job);
                process.dirty = true;
            }
            Output::Read { id, from, through, max_bytes } => {
                let entries = process.stores.ring.log.read(from, through, max_bytes).ok();
                process.dirty |= process.stores.ring.log.has_found_damage();
                let latency = up_to(&mut self.rng, self.hosts[host].disk_latency);
                self.schedule(latency, host, Input::Read(id, entries));
            }
            Output::Outcome { ticket, outcome } => {
                let submission = process.tickets.remove(&ticket).expect("a ticket has one outcome");
                let log = (process.ring, process.head);
                self.audit.concluded(submission, outcome, log)?;
            }
            Output::Answer(id, answer) => self.take_answer(host, id, answer)?,
            Output::CommandEnded(result) => {
                self.note(|| format!("n{host} ends its command: {result:?}"));
            }
            Output::Restart => process.restarting = true,
            Output::Governance(effect) => self.work_units(host, effect)?,
            Output::ArtifactJob(job) => {
                let done = process.stores.artifacts.run(job);
                process.node.handle_artifact_done(now, done);
            }
            Output::ArtifactEvent(_) => {}
        }
        Ok(())
    }

    fn submit_log_job(&mut self, host: HostId, job: Job) -> Result<(), Violation> {
        let process = self.hosts[host].process.as_mut().expect("the host is running");
        let previous = process.head;
        match &job {
            Job::Append(entry) => process.head = entry.last(),
            Job::Truncate(keep) => process.head = *keep,
            Job::Install(snapshot) => {
                process.head = snapshot.position;
                self.audit.shelves[host].may_have_holes = true;
            }
            Job::Identity(identity) => process.ring = identity.ring.unwrap_or_default(),
            Job::Replace(_) => process.head = Position::default(),
            Job::Settled(_) | Job::Snapshot(_) | Job::Fill(_) | Job::Scrub => {}
        }
        let ring = process.ring;
        self.audit.shelves[host].asked(process.head.seq);
        process.stores.ring.log.submit(job.clone());
        process.dirty = true;
        match job {
            Job::Append(entry) => {
                let is_new = self.audit.appended(host, (ring, previous), &entry)?;
                if is_new && self.trace.is_some() {
                    for (seq, _, payload) in entry.system_messages() {
                        self.note(|| format!("{seq}: {:.200}", String::from_utf8_lossy(payload)));
                    }
                }
                if is_new {
                    self.check_rise(&entry)?;
                }
                if is_new && let Body::List(list) = &entry.body {
                    let (epoch, seq) = (entry.epoch.counter, entry.first);
                    self.note(|| {
                        format!(
                            "n{host} appends, at {epoch}.{seq} of {ring}, the ring {:?} of {:?}",
                            list.member_names(),
                            list.voter_names()
                        )
                    });
                }
            }
            Job::Truncate(keep) => {
                self.note(|| format!("n{host} truncates its log to {}", keep.seq))
            }
            Job::Install(snapshot) => {
                self.note(|| format!("n{host} installs a snapshot of {}", snapshot.position.seq))
            }
            Job::Identity(identity) => {
                self.note(|| format!("n{host} promises epoch {}", identity.promise.counter))
            }
            Job::Replace(_) => self.note(|| format!("n{host} sets its log aside")),
            Job::Settled(_) | Job::Snapshot(_) | Job::Fill(_) | Job::Scrub => {}
        }
        Ok(())
    }

    pub(super) fn flush(&mut self, host: HostId) -> Result<(), Violation> {
        let mut latency = up_to(&mut self.rng, self.hosts[host].disk_latency / 2);
        let Some(process) = &mut self.hosts[host].process else { return Ok(()) };
        process.dirty = false;
        let (log, outbox) =
            (process.stores.ring.log.flush(), process.stores.ring.outbox.flush().ok());
        // While jobs wait for a peer's snapshot to be written, `process.head` is not yet on the
        // disk.
        let head = Some(process.head).filter(|_| !process.stores.ring.log.has_jobs());
        let log = log.ok().map(|synced| (synced, head.unwrap_or_default()));
        if let Some((synced, head)) = &log {
            self.audit.synced(host, synced, self.hosts[host].setup.retain)?;
            self.audit.shelves[host].asked(head.seq);
        }
        if log.is_none() || outbox.is_none() {
            latency += RETRY_DELAY;
        }
        self.schedule(latency, host, Input::Flushed { log, outbox });
        Ok(())
    }

    fn transmit(&mut self, host: HostId) {
        let mut buffer = std::mem::take(&mut self.buffer);
        while let Some(process) = &mut self.hosts[host].process
            && let Some(transmit) = process.node.poll_transmit(self.now, &mut buffer, MAX_SEGMENTS)
        {
            let tapped = |sent| self.tap.as_mut().map_or(Cow::from(sent), |tap| tap(sent).into());
            let datagrams: Vec<_> = buffer.chunks(transmit.segment_size).map(tapped).collect();
            for target in transmit.targets {
                self.sent += datagrams.len() as u64;
                let (via, receivers): (_, Vec<_>) = match target {
                    Target::Group => (
                        Via::Multicast,
                        self.network.group(self.now, host, self.hosts.len()).collect(),
                    ),
                    Target::Address(address) => {
                        let host = host_at(address).filter(|&host| host < self.hosts.len());
                        (Via::Unicast, host.into_iter().collect())
                    }
                };
                for to in receivers {
                    self.carry(host, to, via, &datagrams);
                }
            }
        }
        self.buffer = buffer;
    }

    fn carry(&mut self, from: HostId, to: HostId, via: Via, sent: &[Cow<[u8]>]) {
        for (transit, datagrams) in self.network.carry(&mut self.rng, (from, to), via, sent) {
            self.schedule(transit, to, Input::Datagrams { from, via, datagrams });
        }
    }

    fn arm_timers(&mut self, host: HostId) -> Result<(), Violation> {
        let Some(process) = &mut self.hosts[host].process else { return Ok(()) };
        let wake = process.node.poll_timeout().max(self.now);
        process.spins = if wake == self.now { process.spins + 1 } else { 0 };
        if process.spins > MAX_SPINS {
            return Err(Violation::Spinning { host });
        }
        let flush = process.dirty && !std::mem::replace(&mut process.flushing, true);
        if process.wake.is_none_or(|armed| wake < armed) {
            process.wake = Some(wake);
            self.schedule(wake.since(self.now), host, Input::Wake);
        }
        if flush {
            let latency = up_to(&mut self.rng, self.hosts[host].disk_latency / 2);
            self.schedule(latency, host, Input::Flush);
        }
        Ok(())
    }
}
