//! The receiving side of one transfer.

mod sources;

use std::sync::Arc;
use std::time::Duration;

use tracing::warn;

use super::assembly::Assembly;
use super::effects::Effects;
use super::job::Ticket;
use super::manifest::Fingerprint;
use super::{Done, Manifest, Outcome, Progress, Warning, Work, ranges};
use crate::model::{Backoff, NodeId, Time};
use crate::protocol::trickle::Neighbour;
use crate::wire::Destination;
use crate::wire::proto::artifacts::frame::Kind;
use crate::wire::proto::artifacts::{Claim, Piece, Poll, Want};

/// With this many chunks waiting for the disk, polls go unanswered, which holds the source back.
const BUSY_WRITES: usize = 8;

/// With this many chunks waiting, pieces are dropped: the source has stopped waiting for this node.
const MAX_WRITES: usize = 24;

/// How many chunks one job looks for on resuming, so that other jobs get a turn.
const SCAN_STEP: u64 = 64;

/// How long to wait for a poll before asking again.
const ASK_AGAIN: Duration = Duration::from_millis(150);

/// How long to wait before asking again once the source has us on its list.
const ASK_AGAIN_POLLED: Duration = Duration::from_millis(500);

/// How long a source may send nothing useful before it is dropped. This is longer than a source
/// waits for a slow receiver.
const STALL: Duration = Duration::from_secs(2);

const CLAIM_EVERY: Duration = Duration::from_millis(500);

/// The pause before a transfer starts again after a disk error.
const DISK_RETRY: Backoff = Backoff::new(Duration::from_secs(5), Duration::from_secs(300));

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    /// No disk job has been submitted yet. With `resume`, the disk may already hold some chunks.
    New {
        resume: bool,
    },
    Scanning,
    /// Waiting for its turn, or for a source.
    Paused,
    Receiving {
        ask_at: Time,
        stall_at: Time,
    },
    Installing,
    /// The disk failed.
    Failed {
        retry_at: Time,
    },
}

#[derive(Debug)]
pub struct Fetch {
    pub manifest: Arc<Manifest>,
    pub fingerprint: Fingerprint,
    pub ticket: Ticket,
    phase: Phase,
    assembly: Assembly,
    /// How many chunks are waiting to be written.
    writes: usize,
    /// Nodes that hold this version. The first is the one in use.
    sources: Vec<Neighbour>,
    /// Until when the source in use counts as serving the link.
    serving_until: Time,
    /// A poll that will be answered when the disk has caught up.
    unanswered_round: Option<u32>,
    stalls: u32,
    unicast_only: bool,
    abandon_at: Option<Time>,
    /// When to renew our claim to fetch this for the link, and how much we had at the last one.
    claimed: Option<(Time, u64)>,
    /// Until when this node leaves the fetching to another on the link, which has claimed it.
    deferred_until: Option<Time>,
    disk_retry: Backoff,
    disk_error: Option<String>,
}

impl Fetch {
    pub fn new(manifest: Arc<Manifest>, source: Neighbour, resume: bool) -> Self {
        Self {
            fingerprint: manifest.fingerprint(),
            ticket: 0,
            phase: Phase::New { resume },
            assembly: Assembly::new(manifest.layout()),
            writes: 0,
            sources: vec![source],
            serving_until: Time::ZERO,
            unanswered_round: None,
            stalls: 0,
            unicast_only: false,
            abandon_at: None,
            claimed: None,
            deferred_until: None,
            disk_retry: DISK_RETRY,
            disk_error: None,
            manifest,
        }
    }

    pub fn progress(&self) -> Progress {
        let (size, stream) = (self.manifest.size(), self.manifest.layout().stream_len());
        let received = u128::from(self.received()) * u128::from(size) / u128::from(stream.max(1));
        Progress { version: self.manifest.version, received: received as u64, size }
    }

    pub fn warning(&self) -> Option<Warning> {
        let (name, version) = (self.manifest.name.clone(), self.manifest.version);
        self.disk_error.clone().map(|error| Warning::CannotStore { name, version, error })
    }

    /// Whether the content comes over the link, where the neighbours hear it too.
    pub fn is_multicast(&self) -> bool {
        !self.unicast_only && self.sources.first().is_some_and(|source| source.on_link)
    }

    pub fn is_abandoned(&self, now: Time) -> bool {
        self.abandon_at.is_some_and(|at| at <= now)
    }

    /// Whether the transfer could make progress if it were run.
    pub fn can_run(&self) -> bool {
        let deferred = self.deferred_until.is_some() && !self.is_multicast();
        !self.sources.is_empty() && !deferred && !matches!(self.phase, Phase::Failed { .. })
    }

    /// Starts or resumes the transfer.
    pub fn run(&mut self, now: Time, effects: &mut Effects) {
        if let Phase::New { resume } = self.phase {
            if effects.has_backlog() {
                return;
            }
            self.ticket = effects.new_ticket();
            self.submit(effects, Work::Begin);
            self.phase = Phase::Paused;
            if resume {
                self.scan_from(0, effects);
            }
            self.install_if_whole(effects);
        }
        if self.phase == Phase::Paused {
            self.phase = Phase::Receiving { ask_at: now, stall_at: now + STALL };
        }
    }

    pub fn pause(&mut self) {
        if let Phase::Receiving { .. } = self.phase {
            self.phase = Phase::Paused;
            self.claimed = None;
            self.assembly.keep_unfinished(0);
        }
    }

    pub fn handle_piece(&mut self, now: Time, piece: &Piece, effects: &mut Effects) {
        if !matches!(self.phase, Phase::Receiving { .. }) || self.writes >= MAX_WRITES {
            return;
        }
        let before = self.received();
        for (index, span) in self.assembly.add(piece.offset(), &piece.data) {
            self.writes += 1;
            self.submit(effects, Work::Write { index, span });
        }
        if self.received() > before {
            effects.stats.bytes_received += self.received() - before;
            self.stalls = 0;
            self.put_off_stall(now);
        }
    }

    /// Returns false if the poll is of a transfer in which we have no part.
    pub fn handle_poll(&mut self, now: Time, from: NodeId, poll: &Poll, asked: bool) -> bool {
        let ours = self.sources.first().is_some_and(|source| source.id == from)
            && poll.multicast == self.is_multicast();
        let Phase::Receiving { ask_at, .. } = &mut self.phase else { return false };
        if ours && asked {
            *ask_at = now;
            self.unanswered_round = Some(poll.round);
        }
        // The source serves the lowest offsets first, so our turn is still to come.
        if ours && self.assembly.missing().first().is_none_or(|first| poll.lowest < first) {
            self.put_off_stall(now);
        }
        ours
    }

    pub fn handle_done(&mut self, now: Time, Done { job, result }: Done, effects: &mut Effects) {
        match (job.work, result) {
            (_, Err(error)) => self.fail(now, &error),
            (Work::Scan { chunks }, Ok(Outcome::Intact(intact))) => {
                intact.into_iter().for_each(|index| self.assembly.skip(index));
                self.scan_from(chunks.end, effects);
            }
            (Work::Write { index, .. }, Ok(outcome)) => {
                self.writes -= 1;
                if outcome == Outcome::Corrupt {
                    warn!(artifact = %self.manifest.name, index, "a chunk failed its proof");
                    self.assembly.reject(index);
                    // A source verifies what it reads, so this source is faulty or malicious.
                    if let Phase::Receiving { stall_at, .. } = &mut self.phase {
                        *stall_at = now;
                    }
                } else {
                    self.put_off_stall(now);
                }
            }
            _ => {}
        }
        self.install_if_whole(effects);
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        let phase = match self.phase {
            Phase::Receiving { .. } if self.writes >= BUSY_WRITES => None,
            Phase::Receiving { ask_at, stall_at } => Some(ask_at.min(stall_at)),
            Phase::Failed { retry_at } => Some(retry_at),
            _ => None,
        };
        [phase, self.deferred_until, self.abandon_at].into_iter().flatten().min()
    }

    /// Returns the last source, if it has just been given up on.
    pub fn handle_timeout(&mut self, now: Time, effects: &mut Effects) -> Option<Neighbour> {
        self.deferred_until.take_if(|until| *until <= now);
        match self.phase {
            Phase::Failed { retry_at } if retry_at <= now => {
                self.phase = Phase::New { resume: true }
            }
            Phase::Receiving { stall_at, .. } if stall_at <= now && self.writes < BUSY_WRITES => {
                effects.stats.stalls += 1;
                return self.drop_source(now);
            }
            _ => {}
        }
        None
    }

    /// Tells the source what is missing, if that is due and the disk can take more.
    pub fn ask(&mut self, now: Time, ring_busy: bool, effects: &mut Effects) {
        let multicast = self.is_multicast();
        let Phase::Receiving { ask_at, .. } = &mut self.phase else { return };
        if *ask_at > now || self.writes >= BUSY_WRITES {
            return;
        }
        let round = self.unanswered_round.take();
        *ask_at = now + if round.is_some() { ASK_AGAIN_POLLED } else { ASK_AGAIN };
        let missing = ranges::encode(self.assembly.missing());
        let want = Want { fingerprint: self.fingerprint, multicast, round, missing, ring_busy };
        effects.send(Destination::Address(self.sources[0].address), Kind::Want(want));

        let received = self.received();
        let claim_due = |(renew_at, claimed)| renew_at <= now && claimed < received;
        if !multicast && self.manifest.layout().is_large() && self.claimed.is_none_or(claim_due) {
            self.claimed = Some((now + CLAIM_EVERY, received));
            let claim = Claim { fingerprint: self.fingerprint, received };
            effects.send(Destination::Group, Kind::Claim(claim));
        }
    }

    fn received(&self) -> u64 {
        self.manifest.layout().stream_len() - self.assembly.missing().len()
    }

    fn submit(&self, effects: &mut Effects, work: Work) {
        effects.submit(self.ticket, &self.manifest, work);
    }

    fn scan_from(&mut self, start: u64, effects: &mut Effects) {
        let chunks = start..self.manifest.layout().chunks().min(start + SCAN_STEP);
        if chunks.is_empty() {
            self.phase = Phase::Paused;
        } else {
            self.phase = Phase::Scanning;
            self.submit(effects, Work::Scan { chunks });
        }
    }

    fn install_if_whole(&mut self, effects: &mut Effects) {
        let under_way = matches!(self.phase, Phase::Paused | Phase::Receiving { .. });
        if under_way && self.writes == 0 && self.assembly.missing().is_empty() {
            self.phase = Phase::Installing;
            self.submit(effects, Work::Install);
        }
    }

    fn put_off_stall(&mut self, now: Time) {
        if let Phase::Receiving { stall_at, .. } = &mut self.phase {
            *stall_at = now + STALL;
        }
    }

    /// Handles a disk error. The transfer forgets which chunks it has, and its next attempt scans
    /// the disk for them.
    fn fail(&mut self, now: Time, error: &std::io::Error) {
        warn!(artifact = %self.manifest.name, %error, "cannot store an artifact; will try again");
        self.phase = Phase::Failed { retry_at: now + self.disk_retry.next_pause() };
        self.disk_error = Some(error.to_string());
        self.assembly = Assembly::new(self.manifest.layout());
        (self.ticket, self.writes, self.claimed) = (0, 0, None);
    }
}
