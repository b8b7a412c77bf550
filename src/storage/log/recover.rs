//! Opening a log, whatever state a crash or the medium has left it in.

use std::collections::VecDeque;
use std::mem;
use std::ops::ControlFlow;

use super::manifest::{self, Manifest};
use super::name::{DIR, Name};
use super::segment::{Item, Segment};
use super::snapshot::{DRAFT, Stored};
use super::{Contents, Log, Pass, Settings, is_worth_keeping};
use crate::model::{NodeId, Position, RingId, Seq};
use crate::protocol::rmp::{Entry, Holdings, Identity, Record, Snapshot};
use crate::storage::format;
use crate::storage::journal::{self, Journal};
use crate::storage::{Damage, Disk, Error, aside};
use crate::wire::proto::storage as pb;

/// What an opening log gives back: its snapshot if it has one, then each later entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Replayed {
    /// The snapshot without its records, which follow as `Record`s.
    Snapshot(Snapshot),
    Record(Record),
    Entry(Entry),
    /// The entries through this seq are settled, and have all been replayed. The seq only rises.
    Settled(Seq),
}

/// What was found in a log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Opened {
    pub identity: Identity,
    pub holdings: Holdings,
    /// The first damage that was found.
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
        disk.create_dir(DIR)?;
        disk.remove(DRAFT)?;
        disk.sync_dir("")?;
        disk.sync_dir(DIR)?;

        let mut scan = Scan::new(&disk, settings, replay);
        let manifest_size = stored.as_ref().map_or(0, |found| found.size);
        let is_new = stored.is_err();
        let mut manifest = match (stored, salvaged) {
            (Ok(found), _) => {
                let mut manifest = Manifest::from_proto(found.head, found.version);
                manifest.sweep(&disk)?;
                manifest
            }
            (Err(damage), salvaged) => {
                if damage.offset.is_some() || salvaged.is_some() {
                    scan.damage.push(damage);
                    scan.has_lost = true;
                }
                salvaged.unwrap_or_else(|| Manifest::empty(Identity::fresh(fresh), 1))
            }
        };
        let tail = scan.run(&mut manifest)?;
        let Scan { contents, damage, has_lost, .. } = scan;
        if !damage.is_empty() {
            let prefix = aside::damage_prefix(&disk, "log")?;
            if has_lost {
                keep_evidence(&disk, &manifest, &prefix, &damage)?;
                // Storing the manifest changes the id and shortens the log in one step, so no crash
                // can leave the old id with less than it had (rule 9).
                manifest.identity.node = fresh;
                manifest.identity.knows_used_ring |= manifest.identity.ring.is_some() || is_new;
            }
            (manifest.growing, manifest.aside) = (false, Some(prefix));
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
            filling: None,
            draft: None,
            room_for_snapshot: 0,
            pass: Pass::default(),
            damage: Vec::new(),
        };
        log.commit()?;
        log.tail.as_mut().map(Journal::cut).transpose()?;
        let (identity, holdings) = (log.manifest.identity.clone(), log.manifest.holdings());
        let opened = Opened { identity, holdings, damage: damage.into_iter().next() };
        Ok((log, opened))
    }
}

/// Rebuilds the manifest from the heads of the log's other files. `None` if there are no such
/// files.
fn salvage(disk: &impl Disk, fresh: NodeId) -> Result<Option<Manifest>, Error> {
    let names = Name::list(disk)?;
    let Some(newest) = names.last() else { return Ok(None) };
    let mut manifest = Manifest::empty(Identity::fresh(fresh), newest.number() + 1);
    for name in names {
        let (origin, segment) = match name {
            Name::Segment(file) => {
                let Ok(found) = format::open(disk, &name.path())? else { continue };
                let pb::Segment { origin, salt, first } = found.head;
                (origin, Some(Segment::new(file, salt, Seq(first), 0, found.size)))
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
    manifest.segments.sort_by_key(|segment| segment.first);
    Ok(Some(manifest))
}

/// Copies the damaged files that stay in use. The others will be moved.
fn keep_evidence(
    disk: &impl Disk,
    manifest: &Manifest,
    prefix: &str,
    damage: &[Damage],
) -> Result<(), Error> {
    let in_use = |path: &str| {
        path == manifest::PATH || manifest.segments.iter().any(|segment| segment.path() == path)
    };
    for Damage { path, offset } in damage {
        if offset.is_some() && in_use(path) {
            aside::copy(disk, prefix, path)?;
        }
    }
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
    /// Whether something is gone that a vote or a report may have rested on.
    has_lost: bool,
}

impl<'a, D: Disk, R: FnMut(Replayed)> Scan<'a, D, R> {
    fn new(disk: &'a D, settings: Settings, replay: R) -> Self {
        let (contents, replayed, damage) = Default::default();
        Self { disk, settings, replay, contents, replayed, damage, has_lost: false }
    }

    /// Replays what is usable, reduces `manifest` to that, and returns the end of its last segment.
    fn run(&mut self, manifest: &mut Manifest) -> Result<Option<Journal<D::File>>, Error> {
        if let Some(file) = manifest.snapshot {
            manifest.snapshot = self.snapshot(file)?.then_some(file);
        }
        let (mut intact, mut last_batch) = (Vec::<Segment>::new(), None);
        let mut listed = mem::take(&mut manifest.segments).into_iter().peekable();
        while let Some(segment) = listed.next() {
            let (is_last, stride) = (listed.peek().is_none(), self.settings.stride());
            let growing = manifest.growing && is_last;
            let checked = segment.check(self.disk, growing, stride, |item| self.take(item))?;
            // Damage at the end may hide lost entries. A manifest that is not `growing` records the
            // last seq, which is checked below, unless release 0.1.0 wrote it.
            self.has_lost |=
                is_last && checked.is_cut_short && (growing || manifest.last == Seq(0));
            last_batch = Some((segment.file, checked.last_batch));
            self.damage.extend(checked.damage);
            intact.extend(checked.intact);
        }
        let last = self.replayed.seq;
        self.has_lost |= last < manifest.last.max(manifest.settled);
        intact.sort_by_key(|segment| (segment.first, segment.last));
        for segment in intact {
            self.has_lost |= segment.last > last;
            let follows = manifest.segments.last().is_none_or(|it| it.last < segment.first);
            manifest.segments.extend((follows && segment.last <= last).then_some(segment));
        }
        if self.has_lost && self.damage.is_empty() {
            self.damage.push(Damage::at(manifest::PATH, 0));
        }
        self.settle(manifest.settled);
        (manifest.last, manifest.settled) = (last, self.contents.settled);
        let first = manifest.segments.first().map_or(last.next(), |segment| segment.first);
        manifest.trimmed = manifest.trimmed.min(first.previous());
        manifest.identity.promise = manifest.identity.promise.max(self.replayed.epoch);

        let Some(segment) = manifest.segments.last() else { return Ok(None) };
        let file = self.disk.open(&segment.path())?;
        if let Some((_, start)) = last_batch.filter(|&(file, _)| file == segment.file) {
            journal::copy(&file, &file, start..segment.size)?;
        }
        Ok(Some(Journal::resume(file, segment.salt, segment.size)))
    }

    /// Replays the snapshot, and says whether it could be read.
    fn snapshot(&mut self, file: u64) -> Result<bool, Error> {
        // Check the whole snapshot before replaying it, since the application cannot undo the
        // records that it has been given.
        let checked = match Stored::open(self.disk, file)? {
            Ok(stored) => stored.visit(None, |_| ControlFlow::Continue(()))?.map(|_| stored),
            Err(damage) => Err(damage),
        };
        let Ok(stored) = checked.map_err(|damage| self.damage.push(damage)) else {
            return Ok(false);
        };
        let snapshot = stored.head();
        self.replayed = snapshot.position;
        self.contents.covered = self.replayed.seq;
        self.contents.settled = self.replayed.seq;
        self.contents.level = snapshot.level;
        self.contents.snapshot_size = stored.size();
        (self.replay)(Replayed::Snapshot(snapshot));
        let replayed = stored.visit(None, |record| {
            (self.replay)(Replayed::Record(record));
            ControlFlow::Continue(())
        })?;
        replayed.map_err(|damage| std::io::Error::other(format!("{damage}, but only at times")))?;
        Ok(true)
    }

    /// Replays what follows on from the snapshot, up to the first hole.
    fn take(&mut self, item: Item) {
        match item {
            Item::Entry(entry) => {
                self.contents.has_packets |= is_worth_keeping(&entry);
                if entry.first == self.replayed.seq.next() {
                    self.replayed = entry.last();
                    (self.replay)(Replayed::Entry(entry));
                }
            }
            Item::Settled(seq) => self.settle(seq),
        }
    }

    fn settle(&mut self, seq: Seq) {
        let seq = seq.min(self.replayed.seq);
        if seq > self.contents.settled {
            self.contents.settled = seq;
            (self.replay)(Replayed::Settled(seq));
        }
    }
}
