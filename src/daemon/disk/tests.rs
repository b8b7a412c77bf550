use std::sync::mpsc;

use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};

use super::worker::Worker;
use super::{Opener, Report, Task};
use crate::model::{NodeId, Position, RingId, Seq};
use crate::protocol::rmp::{FeatureLevel, Identity, Job, Sections, Snapshot};
use crate::sim::disk::{Faults, SimDisk};
use crate::sim::registers::{Registers, Write};
use crate::sim::world::Setup;
use crate::state::{Machine, Machines};
use crate::storage::{RingStores, Settings};

const NODE: NodeId = NodeId(7);

/// A worker that runs on the test's thread.
struct Rig {
    disk: SimDisk,
    worker: Worker<SimDisk>,
    tasks: mpsc::Sender<Vec<Task>>,
    queue: mpsc::Receiver<Vec<Task>>,
    reports: UnboundedReceiver<Report>,
}

impl Rig {
    fn new() -> Self {
        let (disk, settings) = (SimDisk::new(0), Settings { retain: 1 << 20 });
        let ring = Setup::new(0, 1).node.rmp;
        let (stores, _) =
            RingStores::open(disk.clone(), settings, (&ring, Machines::new()), NODE).unwrap();
        let ((tasks, queue), (reporter, reports)) = (mpsc::channel(), unbounded_channel());
        let worker = Worker::new(Opener { disk: disk.clone(), settings, ring }, stores, reporter);
        Self { disk, worker, tasks, queue, reports }
    }

    fn join_ring(&self, ring: u64) {
        let identity = Identity { ring: Some(RingId(ring)), ..Identity::fresh(NODE) };
        self.tasks.send(vec![Task::Log(Job::Identity(identity))]).unwrap();
    }

    fn turn(&mut self) -> Vec<Report> {
        assert!(self.worker.turn(&self.queue));
        std::iter::from_fn(|| self.reports.try_recv().ok()).collect()
    }
}

#[test]
fn all_that_waits_is_reported_by_one_flush() {
    let mut rig = Rig::new();
    (1..=3).for_each(|ring| rig.join_ring(ring));
    assert!(matches!(&rig.turn()[..], [Report::Synced { synced, .. }] if synced.jobs == 3));
}

#[test]
fn a_restart_waits_for_a_failing_disk_and_loses_nothing() {
    let mut rig = Rig::new();
    rig.disk.set_faults(Faults { syncs: 1.0, ..Faults::default() });
    rig.join_ring(5);
    rig.tasks.send(vec![Task::Reopen]).unwrap();
    for _ in 0..2 {
        assert!(matches!(rig.turn()[..], [Report::Failed { retrying: true, .. }]));
    }

    rig.disk.set_faults(Faults::default());
    let [Report::Synced { .. }, Report::Reopened(Ok((stored, damage))), Report::Recovered] =
        &rig.turn()[..]
    else {
        panic!("expected the job to be done, and then the stores to be opened");
    };
    assert_eq!((stored.identity.node, stored.identity.ring), (NODE, Some(RingId(5))));
    assert_eq!(damage[..], []);
}

#[test]
fn a_large_snapshot_is_finished_though_no_further_task_comes() {
    let mut rig = Rig::new();
    let mut registers = Registers::default();
    for register in 0..10 {
        registers.apply(Seq(1), "a", &Write { register, size: 100_000, tag: 0 }.encode());
    }
    let (position, level) = (Position { seq: Seq(9), ..Position::default() }, FeatureLevel::LATEST);
    let sections = Sections([(7, registers.freeze())].into());
    let snapshot = Snapshot { position, level, state: "state".into(), sections };
    rig.tasks.send(vec![Task::Log(Job::Install(snapshot))]).unwrap();
    let mut jobs_done = || {
        assert!(rig.worker.turn(&rig.queue));
        let Ok(Report::Synced { synced, .. }) = rig.reports.try_recv() else { panic!("no sync") };
        synced.jobs
    };
    assert_eq!((0..20).position(|_| jobs_done() == 1), Some(10));
}
