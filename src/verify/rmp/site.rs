//! One machine: a real [`Rmp`] while it runs, and a disk that outlasts it.

use std::sync::Arc;
use std::time::Duration;

use rand::{RngExt, SeedableRng};

use super::script::{B, NAMES, SITES};
use crate::model::{BootId, NodeId, Qos, Rng, Seq, Time};
use crate::protocol::Context;
use crate::protocol::rmp::{
    Batch, Boot, Entry, Event, FeatureLevel, Holdings, Identity, Job, Limits, Member, Outcome,
    PublisherId, Replay, Rmp, Role, Settings, Submission,
};
use crate::wire::Peer;
use crate::wire::proto::rmp::Frame;

/// The daemon's default.
pub const FAIL_AFTER: Duration = Duration::from_millis(300);
const NEVER: Duration = Duration::from_secs(86_400);

#[derive(Clone)]
pub struct Site {
    /// Shared between worlds until one of them changes it.
    pub process: Option<Arc<Process>>,
    pub isolated_until: Time,
    index: usize,
    settings: Settings,
    rng: Rng,
    identity: Identity,
    entries: Vec<Entry>,
    #[cfg(test)]
    pub bug: Option<crate::protocol::rmp::Bug>,
}

/// All that a crash destroys.
#[derive(Clone)]
pub struct Process {
    pub rmp: Rmp,
    pub peer: Arc<Peer>,
    pub wake: Option<Time>,
    pub intent: Intent,
    /// Messages that were submitted and are not yet confirmed.
    pub unconfirmed: usize,
    /// The jobs of the sync that is under way, and those that wait for the next.
    syncing: Vec<Job>,
    waiting: Vec<Job>,
    synced: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Intent {
    Stay,
    Stop,
    Leave,
    /// `redy ring leave` has succeeded.
    Left,
}

pub fn node_id(site: usize) -> NodeId {
    NodeId(site as u64 + 1)
}

pub fn name(id: NodeId) -> &'static str {
    NAMES[id.0 as usize - 1]
}

impl Site {
    pub fn new(index: usize, founders: usize, seed: u64) -> Self {
        let settings = Settings {
            name: NAMES[index].into(),
            role: Role::Auto,
            voters: SITES,
            expect: (index < founders).then_some(founders),
            fail_after: FAIL_AFTER,
            replace_after: NEVER,
            forget_after: NEVER,
            limits: Limits::default(),
            feature_level: FeatureLevel::LATEST,
        };
        Self {
            process: None,
            isolated_until: Time::ZERO,
            index,
            settings,
            rng: Rng::seed_from_u64(seed.wrapping_mul(SITES as u64).wrapping_add(index as u64)),
            identity: Identity::fresh(node_id(index)),
            entries: Vec::new(),
            #[cfg(test)]
            bug: None,
        }
    }

    /// Starts a process from what is on the disk.
    pub fn start(&mut self, now: Time) {
        let mut log = Replay::new(&self.settings);
        self.entries.iter().for_each(|entry| log.entry(entry.clone()));
        let (id, boot) = (self.identity.node, BootId(self.rng.random()));
        let stored = Boot {
            identity: self.identity.clone(),
            log,
            holdings: Holdings::default(),
            outbox: None,
            boot,
            frame_room: 1345,
            address: None,
        };
        let (name, address) = (self.settings.name.clone(), ([127, 0, 0, 1], 1).into());
        self.process = Some(Arc::new(Process {
            rmp: Rmp::new(self.settings.clone(), stored, now),
            peer: Arc::new(Peer { id, boot, name, address }),
            wake: Some(now),
            intent: Intent::Stay,
            unconfirmed: 0,
            syncing: Vec::new(),
            waiting: Vec::new(),
            synced: 0,
        }));
        #[cfg(test)]
        self.plant(self.bug);
    }

    #[cfg(test)]
    pub fn plant(&mut self, bug: Option<crate::protocol::rmp::Bug>) {
        self.bug = bug;
        self.process_mut().into_iter().for_each(|process| process.rmp.plant(bug));
    }

    pub fn process_mut(&mut self) -> Option<&mut Process> {
        self.process.as_mut().map(Arc::make_mut)
    }

    pub fn publish(&mut self, now: Time) {
        // One site waits for every member's disk, and the others for a majority's.
        let qos = if self.index == B { Qos::All } else { Qos::Majority };
        let Some(process) = self.process_mut() else { return };
        let mut batch = Batch::default();
        batch.push("topic", b"payload", None);
        let publisher = PublisherId(1);
        process.rmp.submit(now, Submission { publisher, qos, batch, queue: false, timeout: NEVER });
        process.unconfirmed += 1;
    }

    pub fn receive(&mut self, now: Time, from: &Arc<Peer>, frame: Frame) {
        if let Some(process) = self.process.as_mut().map(Arc::make_mut) {
            process.rmp.handle_frame(&mut Context::new(now, &mut self.rng, &[]), from, frame);
        }
    }

    /// Lets the site act. Returns the seqs at which it has confirmed messages to its clients.
    pub fn drive(&mut self, now: Time) -> Vec<Seq> {
        let mut confirmed = Vec::new();
        let Some(process) = self.process.as_mut().map(Arc::make_mut) else { return confirmed };
        let mut cx = Context::new(now, &mut self.rng, &[]);
        process.rmp.drive(&mut cx);
        process.wake = cx.wake();
        // There is no application, and these would otherwise be cloned with every world.
        while process.rmp.poll_settled().is_some() {}
        process.waiting.extend(std::iter::from_fn(|| process.rmp.poll_job()));
        while let Some(event) = process.rmp.poll_event() {
            match event {
                Event::Outcome { outcome: Outcome::Confirmed(receipt), .. } => {
                    process.unconfirmed -= 1;
                    confirmed.extend(receipt.first);
                }
                Event::Command(Ok(())) => process.intent = Intent::Left,
                // The goal is then never reached, which the audit reports.
                Event::Outcome { .. } | Event::Command(Err(_)) => {}
                Event::Read { .. } | Event::Restart => unreachable!("one ring, all in memory"),
            }
        }
        confirmed
    }

    pub fn finish_sync(&mut self) {
        let Some(process) = self.process.as_mut().map(Arc::make_mut) else { return };
        for job in process.syncing.drain(..) {
            process.synced += 1;
            match job {
                Job::Identity(identity) => self.identity = identity,
                Job::Append(entry) => self.entries.push(entry),
                Job::Truncate(keep) => self.entries.retain(|entry| entry.first <= keep.seq),
                // A crash may lose this mark, and here always does.
                Job::Settled(_) | Job::Scrub => {}
                Job::Snapshot(_) | Job::Install(_) | Job::Fill(_) | Job::Replace(_) => {
                    unreachable!("one ring, all in memory")
                }
            }
        }
        process.rmp.handle_synced(process.synced, Holdings::default(), false);
    }
}

impl Process {
    /// Says whether the disk was idle, and has now begun to sync.
    pub fn begin_sync(&mut self) -> bool {
        let begins = self.syncing.is_empty() && !self.waiting.is_empty();
        if begins {
            std::mem::swap(&mut self.syncing, &mut self.waiting);
        }
        begins
    }

    pub fn member(&self) -> Member {
        Member { id: self.peer.id, boot: self.peer.boot.short() }
    }

    pub fn is_member(&self) -> bool {
        self.rmp.list().members.contains(&self.member())
    }

    /// Whether it was told to go, and now says that it may.
    pub fn may_go(&self) -> bool {
        self.intent == Intent::Left || (self.intent == Intent::Stop && self.rmp.may_stop())
    }
}
