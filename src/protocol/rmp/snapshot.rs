//! Snapshots, which stand in for the entries up to some position.
//!
//! Besides RMP's own state, a snapshot has the application's, in sections of records that RMP does
//! not look into. They are produced a few at a time, as a disk or a peer takes them, so a snapshot
//! is never in memory as a whole.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::sync::Arc;

use bytes::Bytes;
use prost::Message as _;

use super::levels::FeatureLevel;
use crate::model::Position;
use crate::wire::proto::log as pb;
pub use crate::wire::proto::log::{Record, RecordKey};

/// The only section at the first feature level, where it is stored and sent inside RMP's own state.
pub const FIRST_SECTION: u32 = 1;

/// What a record costs besides its key and value, roughly.
const RECORD_OVERHEAD: usize = 16;

/// Part of the application's state, as it was at one position. It never changes.
pub trait Section: Debug + Send + Sync {
    /// The keys and values that follow the key `after`, in the order of their keys. A value is at
    /// most a few MiB.
    fn records(&self, after: Option<&[u8]>) -> Box<dyn Iterator<Item = (Bytes, Bytes)> + '_>;

    /// For [`FIRST_SECTION`]: the whole section as one value, which is restored under the empty
    /// key.
    fn whole(&self) -> Bytes {
        Bytes::new()
    }
}

/// The application's whole state, by the number of each section.
#[derive(Clone, Debug, Default)]
pub struct Sections(pub BTreeMap<u32, Arc<dyn Section>>);

/// Consecutive records of a snapshot.
#[derive(Clone, Debug, Default)]
pub struct Part {
    pub records: Vec<Record>,
    pub is_first: bool,
    pub is_last: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Snapshot {
    /// The last position that the snapshot covers, which is always settled.
    pub position: Position,
    pub level: FeatureLevel,
    /// An encoded `redy.log.State`.
    pub state: Bytes,
    pub sections: Sections,
}

impl Sections {
    fn records(&self, after: Option<&RecordKey>) -> impl Iterator<Item = Record> {
        let sections = self.0.range(after.map_or(0, |after| after.section)..);
        sections.flat_map(move |(&section, content)| {
            let after = after.filter(|after| after.section == section).map(|after| &after.key[..]);
            let record = move |(key, value)| Record { at: Some(RecordKey { section, key }), value };
            content.records(after).map(record)
        })
    }
}

impl PartialEq for Sections {
    fn eq(&self, other: &Self) -> bool {
        self.records(None).eq(other.records(None))
    }
}

impl Eq for Sections {}

impl Part {
    /// Where the next part goes on from.
    pub fn last_key(&self) -> Option<RecordKey> {
        self.records.last()?.at.clone()
    }
}

impl Snapshot {
    /// What comes before the parts: RMP's state and, at the first feature level, the application's
    /// too.
    pub fn head(&self) -> Bytes {
        let first = self.sections.0.get(&FIRST_SECTION).filter(|_| !self.has_parts());
        let Some(first) = first else { return self.state.clone() };
        // Two protobuf encodings, one after the other, decode as one message with the fields of both.
        let inline = pb::State { first_section: first.whole(), ..pb::State::default() };
        let mut head = self.state.to_vec();
        inline.encode(&mut head).expect("a vector grows to fit");
        head.into()
    }

    pub fn has_parts(&self) -> bool {
        self.level > FeatureLevel::FIRST
    }

    /// The records that follow `after`, ending with the record that brings their size to
    /// `max_bytes`.
    pub fn part(&self, after: Option<&RecordKey>, max_bytes: usize) -> Part {
        let mut part = Part { records: Vec::new(), is_first: after.is_none(), is_last: true };
        let mut bytes = 0;
        for record in self.has_parts().then(|| self.sections.records(after)).into_iter().flatten() {
            bytes += RECORD_OVERHEAD + record.encoded_len();
            part.records.push(record);
            if bytes >= max_bytes {
                part.is_last = false;
                break;
            }
        }
        part
    }
}
