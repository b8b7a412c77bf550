//! A snapshot's file, which is written and read a little at a time.

use std::io;
use std::ops::ControlFlow;

use super::name::{DIR, Name};
use crate::protocol::rmp::{FeatureLevel, Record as StateRecord, RecordKey, Snapshot};
use crate::storage::format::{self, Found, Place};
use crate::storage::journal::{Journal, Record, Records};
use crate::storage::{Damage, Disk, Error, File};
use crate::wire::proto::storage as pb;

/// The file of a snapshot that is being written. The manifest's sweep does not recognise this name,
/// so it never deletes the file.
pub const DRAFT: &str = "log/draft";

/// A snapshot that is being written.
pub struct Draft<F> {
    pub snapshot: Snapshot,
    pub origin: Option<pb::Origin>,
    journal: Journal<F>,
    /// The last record that is written.
    written: Option<RecordKey>,
}

/// The beginning of the file for a snapshot, and the salt of the records that follow it.
pub fn head(
    disk: &impl Disk,
    snapshot: &Snapshot,
    origin: Option<pb::Origin>,
) -> io::Result<(Vec<u8>, u64)> {
    let salt = if snapshot.has_parts() { disk.salt()? } else { 0 };
    let head =
        pb::Snapshot { origin, position: snapshot.position.into(), state: snapshot.head(), salt };
    Ok((format::encode_as(snapshot.level.0, &head), salt))
}

impl<F: File> Draft<F> {
    pub fn begin(
        disk: &impl Disk<File = F>,
        (snapshot, origin): (Snapshot, Option<pb::Origin>),
        (head, salt): (Vec<u8>, u64),
    ) -> io::Result<Self> {
        let file = disk.create(DRAFT)?;
        file.write_at(0, &head)?;
        file.sync()?;
        let journal = Journal::new(file, salt, head.len() as u64);
        Ok(Self { snapshot, origin, journal, written: None })
    }

    pub fn size(&self) -> u64 {
        self.journal.size()
    }

    /// Writes and syncs about `bytes` more, and returns whether that was the end.
    pub fn write_part(&mut self, bytes: u64) -> io::Result<bool> {
        if !self.snapshot.has_parts() {
            return Ok(true);
        }
        let part = self.snapshot.part(self.written.as_ref(), bytes as usize);
        self.written = part.last_key();
        self.journal.begin();
        for record in part
            .records
            .into_iter()
            .map(Record::State)
            .chain(part.is_last.then_some(Record::End(true)))
        {
            self.journal.push(record);
        }
        self.journal.write()?;
        Ok(part.is_last)
    }

    /// Makes the whole draft the snapshot file with this number.
    pub fn finish(&self, disk: &impl Disk, file: u64) -> io::Result<()> {
        disk.rename(DRAFT, &Name::Snapshot(file).path())?;
        disk.sync_dir(DIR)
    }
}

/// A snapshot's file whose head is sound.
pub struct Stored<F> {
    found: Found<F, pb::Snapshot>,
    path: String,
}

impl<F: File> Stored<F> {
    pub fn open(disk: &impl Disk<File = F>, file: u64) -> Result<Result<Self, Damage>, Error> {
        let path = Name::Snapshot(file).path();
        Ok(format::open(disk, &path)?.map(|found| Self { found, path }))
    }

    /// The snapshot without its records.
    pub fn head(&self) -> Snapshot {
        let Found { head, version, .. } = &self.found;
        let (position, level) = (head.position.into(), FeatureLevel(*version));
        Snapshot { position, level, state: head.state.clone(), ..Snapshot::default() }
    }

    pub fn size(&self) -> u64 {
        self.found.size
    }

    /// Gives `visit` the records from `offset` on, or from the first, until it breaks off. Returns
    /// the offset to go on from, unless it has come to the end.
    pub fn visit(
        &self,
        offset: Option<u64>,
        mut visit: impl FnMut(StateRecord) -> ControlFlow<()>,
    ) -> io::Result<Result<Option<u64>, Damage>> {
        if !self.head().has_parts() {
            return Ok(Ok(None));
        }
        let Found { file, head, end, size, .. } = &self.found;
        let place = Place { salt: head.salt, offset: offset.unwrap_or(*end) };
        let mut records = Records::new(file, place, *size);
        while let Some((_, record)) = records.next()? {
            let flow = match record {
                Record::End(_) => return Ok(Ok(None)),
                Record::State(record) => visit(record),
                _ => continue,
            };
            if flow.is_break() {
                return Ok(Ok(Some(records.offset())));
            }
        }
        Ok(Err(Damage::at(&self.path, records.offset())))
    }
}
