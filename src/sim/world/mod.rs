//! Whole nodes, with their real wire format and storage code, on virtual time.
//!
//! Everything that happens follows from one seed.

mod clients;
mod effects;
mod host;
mod network;
mod power;
mod releases;
mod requests;
mod rot;
mod units;

use std::time::Duration;

use rand::SeedableRng;

use self::host::Host;
pub use self::host::Setup;
pub use self::network::{Flaw, Network};
pub use self::power::Stop;
#[cfg(test)]
pub use self::rot::Harm;
use super::Agenda;
pub use super::HostId;
use super::audit::{Audit, Violation};
pub use super::publication::Publication;
use crate::model::{Position, Rng, Time};
use crate::node::Node;
use crate::protocol::rmp::{self, Entry, ReadId};
use crate::state::ledger::Id;
use crate::storage::Synced;
use crate::wire::Via;

/// Sees each datagram as it is sent, and gives the one that travels in its place.
pub type Tap = Box<dyn FnMut(&[u8]) -> Vec<u8>>;

/// How many inputs may wait for a paused process before further datagrams are dropped.
const SOCKET_BUFFER: usize = 64;

pub struct World {
    pub rng: Rng,
    pub hosts: Vec<Host>,
    pub network: Network,
    pub audit: Audit,
    /// How many datagrams have been sent.
    pub sent: u64,
    /// A line for each event, if tracing is on.
    pub trace: Option<Vec<String>>,
    pub tap: Option<Tap>,
    /// A disk has lost synced records in a way that its node could not notice.
    pub has_lying_log: bool,
    pub has_lying_outbox: bool,
    /// Whether deliveries are sometimes taken back, as the daemon does from subscribers that stall.
    pub takes_back: bool,
    now: Time,
    agenda: Agenda<Scheduled>,
    buffer: Vec<u8>,
}

struct Scheduled {
    host: HostId,
    /// The run of the process that the input is for, or `None` for whichever process is running
    /// then.
    run: Option<u32>,
    input: Input,
}

pub enum Input {
    Datagrams {
        from: HostId,
        via: Via,
        datagrams: Vec<Vec<u8>>,
    },
    Wake,
    /// The disk takes the jobs so far. `Flushed` reports the result some time later.
    Flush,
    Flushed {
        log: Option<(Synced, Position)>,
        outbox: Option<u64>,
    },
    Read(ReadId, Option<Vec<Entry>>),
    Acted {
        attempt: Id,
        works: bool,
    },
    Start,
}

impl World {
    /// A world in which no host is running yet.
    pub fn new(seed: u64, setups: impl IntoIterator<Item = Setup>) -> Self {
        let mut rng = Rng::seed_from_u64(seed);
        let hosts: Vec<_> = setups.into_iter().map(|setup| Host::new(setup, &mut rng)).collect();
        Self {
            audit: Audit::new(hosts.len()),
            rng,
            hosts,
            network: Network::default(),
            sent: 0,
            trace: None,
            tap: None,
            has_lying_log: false,
            has_lying_outbox: false,
            takes_back: false,
            now: Time::ZERO,
            agenda: Agenda::default(),
            buffer: Vec::new(),
        }
    }

    pub fn now(&self) -> Time {
        self.now
    }

    pub fn node(&self, host: HostId) -> Option<&Node> {
        self.hosts[host].process.as_ref().map(|process| &process.node)
    }

    pub fn status(&self, host: HostId) -> Option<rmp::Status> {
        self.node(host).map(|node| node.rmp().status(self.now))
    }

    /// Whether every host runs and has a quorum in one ring, of which every voter is a member.
    pub fn is_whole(&self) -> bool {
        let Some(first) = self.status(0) else { return false };
        let agrees = |status: rmp::Status| {
            status.quorum && status.ring == first.ring && status.list == first.list
        };
        let ids =
            Vec::from_iter((0..self.hosts.len()).filter_map(|it| Some(self.node(it)?.rmp().id())));
        first.list.voters.iter().all(|it| first.list.in_ring(it.id) && ids.contains(&it.id))
            && (0..self.hosts.len()).all(|host| self.status(host).is_some_and(agrees))
    }

    /// Whether `redy status --wait` would end on this host.
    pub fn is_ready(&self, host: HostId) -> bool {
        self.status(host).is_some_and(|it| it.quorum && !it.backfilling && !it.replacing)
    }

    pub fn note(&mut self, what: impl FnOnce() -> String) {
        if let Some(trace) = &mut self.trace {
            trace.push(format!("{:10.4}  {}", self.now.since(Time::ZERO).as_secs_f64(), what()));
        }
    }

    /// Lets time pass, unless a check fails.
    pub fn run_for(&mut self, duration: Duration) -> Result<(), Violation> {
        let end = self.now + duration;
        while let Some((at, Scheduled { host, run, input })) = self.agenda.pop_due(end) {
            self.now = at;
            if run.is_none_or(|run| run == self.hosts[host].run) {
                self.handle(host, input)?;
            }
        }
        self.now = end;
        Ok(())
    }

    /// Lets time pass until `goal` is reached, and returns how long that took.
    pub fn run_until(
        &mut self,
        goal: &'static str,
        limit: Duration,
        mut reached: impl FnMut(&Self) -> bool,
    ) -> Result<Duration, Violation> {
        let began = self.now;
        while !reached(self) {
            let taken = self.now.since(began);
            if taken > limit {
                return Err(Violation::NoProgress { goal, limit });
            }
            self.run_for((taken / 50).max(Duration::from_millis(2)))?;
        }
        Ok(self.now.since(began))
    }

    fn schedule(&mut self, delay: Duration, host: HostId, input: Input) {
        let run = (!matches!(input, Input::Datagrams { .. })).then_some(self.hosts[host].run);
        self.agenda.schedule(self.now + delay, Scheduled { host, run, input });
    }

    fn handle(&mut self, host: HostId, input: Input) -> Result<(), Violation> {
        let now = self.now;
        let Some(process) = &mut self.hosts[host].process else {
            return if matches!(input, Input::Start) { self.start(host) } else { Ok(()) };
        };
        if let Some(held) = &mut process.paused {
            if held.len() < SOCKET_BUFFER || !matches!(input, Input::Datagrams { .. }) {
                held.push(input);
            }
            return Ok(());
        }
        match input {
            Input::Datagrams { from, via, datagrams } => {
                for mut datagram in datagrams {
                    process.node.handle_datagram(
                        now,
                        network::address_of(from),
                        via,
                        &mut datagram,
                    );
                }
            }
            Input::Wake if process.wake.take_if(|wake| *wake <= now).is_some() => {}
            Input::Wake | Input::Start => return Ok(()),
            Input::Flush => return self.flush(host),
            Input::Flushed { log, outbox } => {
                process.flushing = false;
                process.dirty |= log.as_ref().is_none_or(|(it, _)| it.has_more) || outbox.is_none();
                if process.restarting && !process.dirty {
                    self.stop(host, Stop::Kill);
                    return self.start(host);
                }
                let rmp = process.node.rmp_mut();
                outbox.inspect(|&jobs| rmp.handle_outbox_synced(jobs));
                if let Some((synced, head)) = log {
                    rmp.handle_synced(synced.jobs, synced.holdings, synced.wants_snapshot);
                    self.audit.shelves[host].knows_used_ring |= rmp.has_used_log();
                    self.audit.history.synced(rmp.id(), head);
                }
            }
            Input::Acted { attempt, works } => {
                let governor = process.node.governor_mut();
                if let Some(governor) = governor.filter(|_| self.audit.actuators.ended(attempt)) {
                    governor.handle_acted(
                        now,
                        attempt,
                        works.then_some(()).ok_or("it is stuck".to_owned()),
                    );
                }
            }
            Input::Read(id, entries) => process.node.rmp_mut().handle_read(id, entries),
        }
        self.drive(host)
    }
}
