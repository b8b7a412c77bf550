//! Opening a data directory into what a node starts from.

use super::outbox::Stream;
use super::{Damage, Disk, Error, Log, Outbox, Replayed, Settings, artifacts};
use crate::model::NodeId;
use crate::node::{Recovered, StoredRing};
use crate::protocol::rmp::{self, Malformed, Replay, StoredOutbox};
use crate::state::Machines;

/// The stores that perform a node's jobs.
pub struct Stores<D: Disk> {
    pub ring: RingStores<D>,
    pub artifacts: artifacts::Store<D>,
}

/// The stores that perform RMP's jobs.
pub struct RingStores<D: Disk> {
    pub log: Log<D>,
    pub outbox: Outbox<D>,
    /// The damage that was set aside when the stores were opened.
    pub damage: Vec<Damage>,
}

impl<D: Disk> Stores<D> {
    /// Replays the log into `blank`: the settings of RMP, and machines that have no state yet.
    ///
    /// The node takes the id `fresh` if it has none, or may have lost something under its old one.
    pub fn open(
        disk: D,
        settings: Settings,
        blank: (&rmp::Settings, Machines),
        fresh: NodeId,
    ) -> Result<(Self, Recovered), Error> {
        let limits = blank.0.limits;
        let (ring, stored) = RingStores::open(disk.clone(), settings, blank, fresh)?;
        let mut artifacts = artifacts::Store::open(disk)?;
        artifacts.leave_room(settings.retain.saturating_add(limits.outbox as u64));
        let recovered = Recovered { ring: stored, artifacts: artifacts.records() };
        Ok((Self { ring, artifacts }, recovered))
    }
}

impl<D: Disk> RingStores<D> {
    /// As [`Stores::open`], but leaves alone the artifacts, whose store may be in use.
    pub fn open(
        disk: D,
        settings: Settings,
        (ring, mut machines): (&rmp::Settings, Machines),
        fresh: NodeId,
    ) -> Result<(Self, StoredRing), Error> {
        let (mut replay, mut readable) = (Replay::new(ring), Ok(()));
        let (log, opened) = Log::open(disk.clone(), settings, fresh, |replayed| {
            if readable.is_ok() {
                readable = take(replayed, &mut replay, &mut machines);
            }
        })?;
        readable.map_err(Error::Snapshot)?;
        let (outbox, queued) = Outbox::open(disk)?;
        let stored = StoredRing {
            identity: opened.identity,
            log: replay,
            machines,
            holdings: opened.holdings,
            outbox: queued.stream.map(StoredOutbox::from),
        };
        let damage = opened.damage.into_iter().chain(queued.damage).collect();
        Ok((Self { log, outbox, damage }, stored))
    }

    /// Performs the jobs that are left, and records what a later run would otherwise have to redo.
    pub fn close(self) -> Result<(), Error> {
        self.log.close().and(self.outbox.close())
    }
}

fn take(replayed: Replayed, log: &mut Replay, machines: &mut Machines) -> Result<(), Malformed> {
    match replayed {
        Replayed::Snapshot(snapshot) => {
            let inline = log.snapshot(snapshot.position, snapshot.state)?;
            inline.into_iter().try_for_each(|record| machines.restore(record))?;
        }
        Replayed::Record(record) => machines.restore(record)?,
        Replayed::Entry(entry) => log.entry(entry),
        Replayed::Settled(seq) => log.settled(seq),
    }
    while let Some(settled) = log.poll_settled() {
        // Drop the replies, since their requests ended with the node's earlier run.
        machines.apply(&settled, |_, _| {});
    }
    Ok(())
}

impl From<Stream> for StoredOutbox {
    fn from(Stream { id, opened, next, pending, ended }: Stream) -> Self {
        Self { stream: id, opened, next, pending: pending.into(), ended }
    }
}
