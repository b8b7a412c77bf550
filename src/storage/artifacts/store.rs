//! Runs the protocol's jobs, and answers the daemon.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::sync::Arc;

use tracing::warn;

use super::content::{self, Paths, Unsynced};
use super::room::Room;
use super::staging::{self, StageError, Staging};
use super::{DIR, Reader};
use crate::protocol::artifacts::{
    ArtifactName, Done, Job, Manifest, Outcome, Record, StageId, Staged, Work,
};
use crate::storage::{Disk, Error, File, format};
use crate::wire::proto::artifacts as proto;

const RECORD_SUFFIX: &str = ".record";

impl format::Head for proto::Record {
    const MAGIC: &[u8; 8] = b"redy-art";
}

/// The artifacts on a disk. Every call may block.
#[derive(Debug)]
pub struct Store<D> {
    disk: D,
    has_dir: bool,
    entries: BTreeMap<ArtifactName, Entry>,
    staging: Staging,
    unsynced: Unsynced,
    room: Room,
}

#[derive(Clone, Debug, Default)]
struct Entry {
    record: Record,
    hook_pending: bool,
}

fn record_path(name: &ArtifactName) -> String {
    format!("{DIR}/{}{RECORD_SUFFIX}", blake3::hash(name.as_str().as_bytes()))
}

impl Entry {
    fn encode(&self) -> proto::Record {
        proto::Record {
            current: self.record.current.as_deref().map(Manifest::encode),
            damaged: self.record.damaged,
            hook_pending: self.hook_pending,
            partial: self.record.partial.as_deref().map(Manifest::encode),
        }
    }

    fn decode(proto::Record { current, damaged, hook_pending, partial }: proto::Record) -> Self {
        let [current, partial] =
            [current, partial].map(|manifest| Manifest::decode(manifest?).map(Arc::new));
        Self { record: Record { current, damaged, partial }, hook_pending }
    }

    fn manifests(&self) -> impl Iterator<Item = &Arc<Manifest>> {
        self.record.current.iter().chain(&self.record.partial)
    }

    fn intact(&self) -> Option<&Arc<Manifest>> {
        self.record.current.as_ref().filter(|_| !self.record.damaged)
    }
}

impl<D: Disk> Store<D> {
    /// Reads the records, and removes what a crash or an unfinished put left behind. An artifact
    /// whose record is damaged is forgotten, and so is fetched again.
    pub fn open(disk: D) -> Result<Self, Error> {
        let paths: Vec<_> = disk.list(DIR)?.iter().map(|name| format!("{DIR}/{name}")).collect();
        let mut entries = BTreeMap::new();
        let mut in_use = BTreeSet::new();
        for path in paths.iter().filter(|path| path.ends_with(RECORD_SUFFIX)) {
            let mut entry = match format::open(&disk, path)? {
                Ok(found) => Entry::decode(found.head),
                Err(damage) => {
                    warn!("{damage}; its artifact will be fetched again");
                    continue;
                }
            };
            let Some(name) = entry.manifests().next().map(|first| first.name.clone()) else {
                continue;
            };
            entry.record.damaged |=
                !entry.intact().map_or(Ok(true), |held| looks_whole(&disk, held))?;
            in_use.insert(record_path(&name));
            for Paths { data, tree } in entry.manifests().map(|manifest| Paths::of(manifest)) {
                in_use.extend([data, tree]);
            }
            entries.insert(name, entry);
        }
        if !paths.is_empty() {
            // A record may be only in the page cache, and the one on disk may need the old files.
            disk.sync_dir(DIR)?;
        }
        for path in paths.iter().filter(|path| !in_use.contains(*path)) {
            content::remove_file(&disk, path);
        }
        let (staging, unsynced, room) = Default::default();
        Ok(Self { disk, has_dir: false, entries, staging, unsynced, room })
    }

    /// Sets how large the log and the outbox may grow together. Artifacts leave them that room.
    pub fn leave_room(&mut self, bytes: u64) {
        self.room.promised = bytes;
    }

    /// What the protocol starts from.
    pub fn records(&self) -> Vec<Record> {
        self.entries.values().map(|entry| entry.record.clone()).collect()
    }

    pub fn run(&mut self, job: Job) -> Done {
        let result = self.work(&job.manifest, &job.work);
        if let Work::Commit { staged: Some(staged) } = job.work {
            self.discard_stage(staged.id);
        }
        Done { job, result }
    }

    /// The complete version of an artifact, and the path of its content on the disk. The file never
    /// changes, and is removed when a newer version replaces it.
    pub fn content(&self, name: &ArtifactName) -> Option<(Arc<Manifest>, String)> {
        let manifest = self.entries.get(name)?.intact().filter(|held| held.content.is_some())?;
        Some((manifest.clone(), Paths::of(manifest).data))
    }

    /// Opens the complete version of an artifact, if there is one.
    pub fn reader(&self, name: &ArtifactName) -> io::Result<Option<Reader<D::File>>> {
        let held = self.entries.get(name).and_then(Entry::intact);
        held.map_or(Ok(None), |manifest| Reader::open(&self.disk, manifest))
    }

    /// The current versions, tombstones too, for which the hook has yet to finish.
    pub fn pending_hooks(&self) -> Vec<Arc<Manifest>> {
        let pending = self.entries.values().filter(|entry| entry.hook_pending);
        pending.filter_map(Entry::intact).cloned().collect()
    }

    /// Records that the hook has finished for this version. If a newer version has arrived since,
    /// the hook stays pending for that one.
    pub fn clear_hook(&mut self, manifest: &Manifest) -> io::Result<()> {
        let entry = self.entry(&manifest.name);
        if !entry.hook_pending || entry.record.current.as_deref() != Some(manifest) {
            return Ok(());
        }
        self.save(&manifest.name, Entry { hook_pending: false, ..entry })
    }

    /// Starts to stage content of at most `max_size` bytes.
    pub fn begin_stage(&mut self, max_size: u64) -> Result<StageId, StageError> {
        self.create_dir()?;
        self.room.measure(&self.disk)?;
        self.staging.begin(max_size)
    }

    pub fn write_stage(&mut self, id: StageId, bytes: &[u8]) -> Result<(), StageError> {
        self.staging.write(&self.disk, &self.room, id, bytes)
    }

    /// Ends the writing of staged content. It stays until it is committed, discarded or swept.
    pub fn finish_stage(&mut self, id: StageId) -> Result<Staged, StageError> {
        self.staging.finish(&self.disk, id)
    }

    /// What [`Self::finish_stage`] returned, while the content is still there.
    pub fn staged(&self, id: StageId) -> Option<Staged> {
        self.staging.get(id)
    }

    pub fn discard_stage(&mut self, id: StageId) {
        self.staging.discard(&self.disk, id);
    }

    /// Discards what has been staged and left alone since the previous call.
    pub fn sweep_stages(&mut self) {
        self.staging.sweep(&self.disk);
    }

    fn work(&mut self, manifest: &Arc<Manifest>, work: &Work) -> io::Result<Outcome> {
        match work {
            Work::Read { index } => return self.read(manifest, *index),
            // A job can be overtaken by a newer version while it waits.
            _ if !self.entry(&manifest.name).record.lacks(manifest) => {}
            Work::Begin => self.begin(manifest)?,
            Work::Scan { chunks } => return self.scan(manifest, chunks.clone()),
            Work::Write { index, span } => return self.write(manifest, *index, span),
            Work::Install => self.install(manifest)?,
            Work::Commit { staged } => self.commit(manifest, *staged)?,
        }
        Ok(Outcome::Finished)
    }

    fn begin(&mut self, manifest: &Arc<Manifest>) -> io::Result<()> {
        self.create_dir()?;
        let mut entry = self.entry(&manifest.name);
        let other = entry.record.partial.replace(manifest.clone());
        if let Some(other) = other.filter(|other| other.id() != manifest.id()) {
            // Remove the old version first, since it may be what fills the disk.
            Paths::of(&other).remove(&self.disk);
        }
        if manifest.content.is_some() {
            let (paths, size) = (Paths::of(manifest), manifest.size());
            let present = self.disk.open(&paths.data).and_then(|data| data.size()).unwrap_or(0);
            self.room.admit(&self.disk, size, size.saturating_sub(present))?;
            paths.create(&self.disk, manifest.layout())?;
        }
        if manifest.layout().is_large() {
            // This syncs the directory, and so the names of the new files too.
            return self.save(&manifest.name, entry);
        }
        // The record is not saved: fetching one chunk again after a crash costs less than a sync.
        self.entries.insert(manifest.name.clone(), entry);
        Ok(())
    }

    fn scan(&self, manifest: &Manifest, chunks: Range<u64>) -> io::Result<Outcome> {
        let mut intact = Vec::new();
        if let Some(content) = manifest.content {
            let files = Paths::of(manifest).open(&self.disk, manifest.layout())?;
            for index in chunks {
                intact.extend(files.read(content.hash, index)?.map(|_| index));
            }
        }
        Ok(Outcome::Intact(intact))
    }

    fn write(&mut self, manifest: &Manifest, index: u64, span: &[u8]) -> io::Result<Outcome> {
        let layout = manifest.layout();
        if !manifest.content.is_some_and(|content| layout.verify(content.hash, index, span)) {
            return Ok(Outcome::Corrupt);
        }
        // Other transfers may have taken the room since this one began.
        self.room.check(&self.disk, manifest.size(), span.len() as u64)?;
        let files = Paths::of(manifest).open(&self.disk, layout)?;
        files.write(index, span)?;
        if layout.is_large() && self.unsynced.add_chunk() {
            self.sync(manifest, &files)?;
        }
        Ok(Outcome::Finished)
    }

    fn install(&mut self, manifest: &Arc<Manifest>) -> io::Result<()> {
        if let Some(content) = manifest.content {
            let files = Paths::of(manifest).open(&self.disk, manifest.layout())?;
            // A damaged file that is being mended may also have grown.
            files.data.set_size(content.size)?;
            self.sync(manifest, &files)?;
        }
        self.make_current(manifest)
    }

    fn commit(&mut self, manifest: &Arc<Manifest>, staged: Option<Staged>) -> io::Result<()> {
        self.create_dir()?;
        let Some(staged) = staged else { return self.make_current(manifest) };
        if self.staged(staged.id) != Some(staged) {
            return Err(io::Error::new(ErrorKind::NotFound, StageError::Gone));
        }
        let paths = Paths::of(manifest);
        let renamed = staging::paths(staged.id).rename(&self.disk, &paths, manifest.layout());
        renamed.and_then(|()| self.make_current(manifest)).inspect_err(|_| {
            // The record may have been replaced in spite of the error, and then needs the files.
            let saved = format::open(&self.disk, &record_path(&manifest.name));
            let refers = |record| Entry::decode(record).record.current.as_ref() == Some(manifest);
            if saved.is_ok_and(|found| !found.is_ok_and(|found| refers(found.head))) {
                paths.remove(&self.disk);
            }
        })
    }

    fn read(&mut self, manifest: &Manifest, index: u64) -> io::Result<Outcome> {
        let mut entry = self.entry(&manifest.name);
        let is_current = entry.intact().is_some_and(|held| **held == *manifest);
        let Some(content) = manifest.content.filter(|_| is_current) else {
            return Ok(Outcome::Finished);
        };
        let files = Paths::of(manifest).open(&self.disk, manifest.layout());
        match files.and_then(|files| files.read(content.hash, index)) {
            Ok(Some(span)) => return Ok(Outcome::Span(span.into())),
            Err(error) if !content::is_loss(&error) => return Err(error),
            _ => entry.record.damaged = true,
        }
        if let Err(error) = self.save(&manifest.name, entry.clone()) {
            warn!(artifact = %manifest.name, %error, "cannot record that an artifact is damaged");
            self.entries.insert(manifest.name.clone(), entry);
        }
        Ok(Outcome::Corrupt)
    }

    /// Syncs the content, and removes it if that fails. After a failed sync the chunks still read
    /// back from the cache, but may never reach the disk.
    fn sync(&self, manifest: &Manifest, files: &content::Files<D::File>) -> io::Result<()> {
        files.sync().inspect_err(|_| Paths::of(manifest).remove(&self.disk))
    }

    /// Makes this version the current one. Its content, if any, must be synced and at its final
    /// path.
    fn make_current(&mut self, manifest: &Arc<Manifest>) -> io::Result<()> {
        if manifest.content.is_some() {
            self.disk.sync_dir(DIR)?;
        }
        let old = self.entry(&manifest.name);
        let partial = old.record.partial.clone().filter(|partial| partial.supersedes(manifest));
        let record = Record { current: Some(manifest.clone()), damaged: false, partial };
        self.save(&manifest.name, Entry { record, hook_pending: true })?;
        for replaced in old.manifests().filter(|other| manifest.supersedes(other)) {
            Paths::of(replaced).remove(&self.disk);
        }
        Ok(())
    }

    fn entry(&self, name: &ArtifactName) -> Entry {
        self.entries.get(name).cloned().unwrap_or_default()
    }

    fn save(&mut self, name: &ArtifactName, entry: Entry) -> io::Result<()> {
        self.disk.replace(&record_path(name), &format::encode(&entry.encode()))?;
        self.entries.insert(name.clone(), entry);
        Ok(())
    }

    /// Creates the directory. This is put off until the first artifact, so that a node can start on
    /// a full disk.
    fn create_dir(&mut self) -> io::Result<()> {
        if !self.has_dir {
            self.disk.create_dir(DIR)?;
            self.disk.sync_dir("")?;
            self.has_dir = true;
        }
        Ok(())
    }
}

/// Whether the files exist at the right size. Reading gigabytes would delay the start, so corrupt
/// chunks are found only when they are served.
fn looks_whole(disk: &impl Disk, manifest: &Manifest) -> io::Result<bool> {
    let Some(content) = manifest.content else { return Ok(true) };
    match Paths::of(manifest).open(disk, manifest.layout()) {
        Ok(files) => Ok(files.data.size()? == content.size),
        Err(error) if content::is_loss(&error) => Ok(false),
        Err(error) => Err(error),
    }
}
