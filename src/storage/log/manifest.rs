//! The manifest: who the node is, and which files make up its log.
//!
//! Every change other than an append takes effect when this one file is replaced. That makes each
//! of them atomic, and binds the identity to the log that it was stored with.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use super::name::{DIR, Name};
use super::segment::Segment;
use crate::model::{NodeId, RingId, Seq};
use crate::protocol::rmp::{FeatureLevel, Holdings, Identity};
use crate::storage::{Disk, aside, format};
use crate::wire::proto::storage as pb;

pub const PATH: &str = "log/manifest";

/// See `redy.storage.Manifest` for the meaning of the fields.
#[derive(Debug)]
pub struct Manifest {
    pub identity: Identity,
    pub generation: u64,
    pub segments: Vec<Segment>,
    pub growing: bool,
    pub snapshot: Option<u64>,
    pub settled: Seq,
    pub next_file: u64,
    pub aside: Option<String>,
    pub trimmed: Seq,
    pub last: Seq,
}

impl Manifest {
    /// An empty log, whose files will be numbered from `next_file`.
    pub fn empty(identity: Identity, next_file: u64) -> Self {
        Self {
            identity,
            generation: next_file,
            segments: Vec::new(),
            growing: false,
            snapshot: None,
            settled: Seq(0),
            next_file,
            aside: None,
            trimmed: Seq(0),
            last: Seq(0),
        }
    }

    pub fn holdings(&self) -> Holdings {
        let spans = self.segments.iter().map(Segment::seqs).filter(|seqs| !seqs.is_empty());
        Holdings { trimmed: self.trimmed, spans: spans.collect(), last: self.last }
    }

    /// The index of the first segment that reaches `seq`, or the number of segments if none does.
    pub fn reaching(&self, seq: Seq) -> usize {
        self.segments.partition_point(|segment| segment.last < seq)
    }

    /// The size of each file of entries, with the index of the last segment that is in it.
    pub fn file_sizes(&self) -> impl Iterator<Item = (usize, u64)> {
        let segments = self.segments.iter().enumerate();
        BTreeMap::from_iter(segments.map(|(index, it)| (it.file, (index, it.size)))).into_values()
    }

    pub fn origin(&self) -> Option<pb::Origin> {
        let ring = self.identity.ring.map(|ring| ring.0);
        Some(pb::Origin { ring, generation: self.generation })
    }

    /// Writes the manifest durably, and returns its size.
    pub fn store(&self, disk: &impl Disk) -> io::Result<u64> {
        let bytes = format::encode_as(self.identity.feature_level.0, &self.to_proto());
        disk.replace(PATH, &bytes)?;
        Ok(bytes.len() as u64)
    }

    /// Deletes or sets aside the files that the manifest does not list. The manifest must already
    /// be durable.
    pub fn sweep(&mut self, disk: &impl Disk) -> io::Result<()> {
        let (mut to_delete, mut to_keep) = (Vec::new(), Vec::new());
        let segments = self.segments.iter().map(|segment| Name::Segment(segment.file));
        let listed = BTreeSet::from_iter(segments.chain(self.snapshot.map(Name::Snapshot)));
        for file in disk.list(DIR)? {
            let path = format!("{DIR}/{file}");
            match Name::parse(&file) {
                Some(name) if listed.contains(&name) => {}
                Some(name) if self.aside.is_some() && name.number() < self.next_file => {
                    to_keep.push(path);
                }
                Some(_) => to_delete.push(path),
                None if file.ends_with(".new") => to_delete.push(path),
                None => {}
            }
        }
        if let Some(prefix) = &self.aside {
            aside::take(disk, prefix, &to_keep)?;
        }
        to_delete.iter().try_for_each(|path| disk.remove(path))?;
        if self.aside.is_some() || !to_delete.is_empty() {
            disk.sync_dir(DIR)?;
        }
        self.aside = None;
        Ok(())
    }

    fn to_proto(&self) -> pb::Manifest {
        let segment = |&Segment { file, salt, first, start, size, .. }: &Segment| {
            pb::manifest::Segment { file, salt, first: first.0, start, size }
        };
        pb::Manifest {
            node: self.identity.node.0,
            origin: self.origin(),
            promise: self.identity.promise.into(),
            left: self.identity.left.iter().map(|ring| ring.0).collect(),
            segments: self.segments.iter().map(segment).collect(),
            growing: self.growing,
            snapshot: self.snapshot,
            settled: self.settled.0,
            next_file: self.next_file,
            aside: self.aside.clone(),
            trimmed: self.trimmed.0,
            last: self.last.0,
            knows_used_ring: self.identity.knows_used_ring,
            yields_subsystem: self.identity.yields_subsystem,
        }
    }

    pub fn from_proto(manifest: pb::Manifest, version: u32) -> Self {
        let pb::Origin { ring, generation } = manifest.origin.unwrap_or_default();
        let segment = |pb::manifest::Segment { file, salt, first, start, size }| {
            Segment::new(file, salt, Seq(first), start, size)
        };
        Self {
            identity: Identity {
                node: NodeId(manifest.node),
                ring: ring.map(RingId),
                promise: manifest.promise.into(),
                left: manifest.left.into_iter().map(RingId).collect(),
                knows_used_ring: manifest.knows_used_ring,
                yields_subsystem: manifest.yields_subsystem,
                feature_level: FeatureLevel(version),
            },
            generation,
            segments: manifest.segments.into_iter().map(segment).collect(),
            growing: manifest.growing,
            snapshot: manifest.snapshot,
            settled: Seq(manifest.settled),
            next_file: manifest.next_file,
            aside: manifest.aside,
            trimmed: Seq(manifest.trimmed),
            last: Seq(manifest.last),
        }
    }
}
