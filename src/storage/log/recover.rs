//! Opening a log, whatever state a crash or the medium has left it in.

use std::collections::VecDeque;
use std::mem;

use super::manifest::{self, Manifest, Name};
use super::segment::Segment;
use super::{Contents, Log, Settings};
use crate::model::{NodeId, Position, RingId, Seq};
use crate::protocol::rmp::{Entry, Identity, Snapshot};
use crate::storage::format::{self, Found, Head, Place};
use crate::storage::journal::{self, Journal, Record, Records};
use crate::storage::{Damage, Disk, Error, aside};
use crate::wire::proto::storage as pb;

/// What an opening log gives back: its snapshot if it has one, then each later entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Replayed {
    Snapshot(Snapshot),
    Entry(Entry),
    /// The entries through this seq, all of which have been given, are settled. These only rise.
    Settled(Seq),
}

/// What was found in a log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Opened {
    pub identity: Identity,
    /// The oldest seq that is retained.
    pub first: Seq,
    /// The first damage that was found. If there is any, the identity has the fresh id (rule 9).
    pub damage: Option<Damage>,
}

impl<D: Disk> Log<D> {
    /// Verifies and replays the log. All that was replayed is durable once this returns `Ok`.
    ///
    /// The node takes the id `fresh` if it has none, or may have lost something under its old one.
    pub fn open(
        disk: D,
        settings: Settings,
        fresh: NodeId,
        replay: impl FnMut(Replayed),
    ) -> Result<(Self, Opened), Error> {
        let stored = format::open::<_, pb::Manifest>(&disk, manifest::PATH)?;
        // This also refuses a file of a later format before anything is changed.
        let salvaged = salvage(&disk, fresh)?;
        // The names that were just read may be only in the cache.
        disk.create_dir(manifest::DIR)?;
        disk.sync_dir("")?;
        disk.sync_dir(manifest::DIR)?;

        let mut scan = Scan::new(&disk, settings, replay);
        let manifest_size = stored.as_ref().map_or(0, |found| found.size);
        let is_new = stored.is_err();
        let mut manifest = match (stored, salvaged) {
            (Ok(found), _) => {
                let mut manifest = Manifest::from_proto(found.head);
                manifest.sweep(&disk)?;
                manifest
            }
            (Err(damage), salvaged) => {
                if damage.offset.is_some() || salvaged.is_some() {
                    scan.damage.push(damage);
                }
                salvaged.unwrap_or_else(|| Manifest::empty(Identity::fresh(fresh), 1))
            }
        };
        let tail = scan.run(&mut manifest)?;
        let Scan { contents, damage, .. } = scan;
        if !damage.is_empty() {
            renounce(&disk, &mut manifest, fresh, &damage)?;
        }

        let mut log = Self {
            disk,
            settings,
            queue: VecDeque::new(),
            submitted: 0,
            manifest,
            manifest_size,
            uncommitted: is_new || !damage.is_empty(),
            contents,
            tail,
        };
        log.commit()?;
        log.tail.as_mut().map(Journal::cut).transpose()?;
        let identity = log.manifest.identity.clone();
        let opened = Opened { identity, first: log.first(), damage: damage.into_iter().next() };
        Ok((log, opened))
    }
}

/// What the manifest must have been, going by the other files, if there are any.
fn salvage(disk: &impl Disk, fresh: NodeId) -> Result<Option<Manifest>, Error> {
    let names = Name::list(disk)?;
    let Some(newest) = names.last() else { return Ok(None) };
    let mut manifest = Manifest::empty(Identity::fresh(fresh), newest.number() + 1);
    for name in names {
        let (origin, segment) = match name {
            Name::Segment(file) => {
                let Ok(found) = format::open(disk, &name.path())? else { continue };
                let pb::Segment { origin, salt, first } = found.head;
                (origin, Some(Segment::new(file, salt, Seq(first), found.size)))
            }
            Name::Snapshot(_) => {
                let Ok(found) = format::open(disk, &name.path())? else { continue };
                let pb::Snapshot { origin, .. } = found.head;
                (origin, None)
            }
        };
        let pb::Origin { ring, generation } = origin.unwrap_or_default();
        if generation != manifest.generation {
            manifest = Manifest::empty(manifest.identity, manifest.next_file);
            manifest.generation = generation;
        }
        manifest.identity.ring = ring.map(RingId);
        match segment {
            Some(segment) => manifest.segments.push(segment),
            None => manifest.snapshot = Some(name.number()),
        }
    }
    Ok(Some(manifest))
}

/// Gives up the old id. Storing `manifest` then changes the id and shortens the log in one step, so
/// no crash can leave the old id with less than it had.
fn renounce(
    disk: &impl Disk,
    manifest: &mut Manifest,
    fresh: NodeId,
    damage: &[Damage],
) -> Result<(), Error> {
    let prefix = aside::damage_prefix(disk, "log")?;
    // Files that are no longer listed will be moved. Those that stay in use are copied.
    let in_use = |path: &str| {
        path == manifest::PATH || manifest.segments.iter().any(|segment| segment.path() == path)
    };
    for Damage { path, offset } in damage {
        if offset.is_some() && in_use(path) {
            aside::copy(disk, &prefix, path)?;
        }
    }
    manifest.identity.node = fresh;
    manifest.growing = false;
    manifest.aside = Some(prefix);
    Ok(())
}

/// One pass over the files that a manifest lists.
struct Scan<'a, D: Disk, R> {
    disk: &'a D,
    settings: Settings,
    replay: R,
    contents: Contents,
    /// The end of what has been replayed.
    replayed: Position,
    damage: Vec<Damage>,
}

impl<'a, D: Disk, R: FnMut(Replayed)> Scan<'a, D, R> {
    fn new(disk: &'a D, settings: Settings, replay: R) -> Self {
        let (contents, replayed, damage) = Default::default();
        Self { disk, settings, replay, contents, replayed, damage }
    }

    /// Replays what is usable, reduces `manifest` to that, and returns the end of its last segment.
    fn run(&mut self, manifest: &mut Manifest) -> Result<Option<Journal<D::File>>, Error> {
        if let Some(file) = manifest.snapshot {
            manifest.snapshot = self.snapshot(file)?.then_some(file);
        }
        let covered = self.contents.covered;
        let listed = mem::take(&mut manifest.segments);
        let count = listed.len();
        let mut last_batch = None;
        for (index, mut segment) in listed.into_iter().enumerate() {
            if segment.first != self.contents.last.next() {
                // The snapshot can bridge a gap, at the price of the segments before the gap.
                if segment.first > covered.next() || self.replayed.seq > covered {
                    break;
                }
                manifest.segments.clear();
                self.contents.last = segment.first.previous();
            }
            let growing = manifest.growing && index + 1 == count;
            if let Some(batch) = self.segment(&mut segment, growing)? {
                manifest.segments.push(segment);
                last_batch = Some(batch);
            }
        }
        if self.contents.last < covered {
            manifest.segments.clear();
            self.contents.last = covered;
        }
        if manifest.segments.len() < count && self.damage.is_empty() {
            self.damage.push(Damage::at(manifest::PATH, 0));
        }
        self.settle(manifest.settled);
        manifest.settled = self.contents.settled;
        manifest.identity.promise = manifest.identity.promise.max(self.replayed.epoch);

        let Some((segment, start)) = manifest.segments.last().zip(last_batch) else {
            return Ok(None);
        };
        let file = self.disk.open(&segment.path())?;
        journal::copy(&file, &file, start..segment.size)?;
        Ok(Some(Journal::resume(file, segment.salt, segment.size)))
    }

    /// Replays the snapshot, and says whether it could be read.
    fn snapshot(&mut self, file: u64) -> Result<bool, Error> {
        let Some(found) = self.open(Name::Snapshot(file))? else { return Ok(false) };
        let pb::Snapshot { position, state, .. } = found.head;
        self.replayed = position.into();
        self.contents.covered = self.replayed.seq;
        self.contents.settled = self.replayed.seq;
        self.contents.snapshot_size = found.size;
        (self.replay)(Replayed::Snapshot(Snapshot { position: self.replayed, state }));
        Ok(true)
    }

    /// Replays and indexes a segment, and sets its size to that of its usable part. Returns where
    /// its last batch starts, or `None` if not even its head is usable.
    fn segment(&mut self, segment: &mut Segment, growing: bool) -> Result<Option<u64>, Error> {
        let Some(found) = self.open::<pb::Segment>(Name::Segment(segment.file))? else {
            return Ok(None);
        };
        let limit = if growing { found.size } else { found.size.min(segment.size) };
        let place = Place { salt: segment.salt, offset: found.end };
        let mut records = Records::new(&found.file, place, limit);
        let (end, damaged) = loop {
            match records.next()? {
                Some((offset, Record::Entry(entry))) => match Entry::from_proto(entry) {
                    Ok(entry) if entry.first == self.contents.last.next() => {
                        segment.note(entry.first, offset, self.settings.stride());
                        self.entry(entry);
                    }
                    // No tear has a valid checksum.
                    _ => break (offset, true),
                },
                Some((_, Record::Settled(seq))) => self.settle(Seq(seq)),
                Some(_) => {}
                None => {
                    let end = records.offset();
                    break (end, end < segment.size || records.mark_follows()?);
                }
            }
        };
        if damaged {
            self.damage.push(Damage::at(&segment.path(), end));
        }
        segment.size = end;
        Ok(Some(records.last_batch()))
    }

    fn entry(&mut self, entry: Entry) {
        self.contents.last = entry.last().seq;
        self.contents.has_packets |= entry.packet().is_some();
        if entry.first > self.contents.covered {
            self.replayed = entry.last();
            (self.replay)(Replayed::Entry(entry));
        }
    }

    fn settle(&mut self, seq: Seq) {
        let seq = seq.min(self.replayed.seq);
        if seq > self.contents.settled {
            self.contents.settled = seq;
            (self.replay)(Replayed::Settled(seq));
        }
    }

    fn open<H: Head>(&mut self, name: Name) -> Result<Option<Found<D::File, H>>, Error> {
        Ok(format::open(self.disk, &name.path())?.map_err(|damage| self.damage.push(damage)).ok())
    }
}
