//! Serves the log to nodes that are catching up.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use prost::Message as _;
use rand::RngExt;

use super::{Event, Rmp};
use crate::model::{NodeId, Position, Seq, Time};
use crate::protocol::Context;
use crate::protocol::rmp::Entry;
use crate::protocol::rmp::assembly::{fragments, within_budget};
use crate::wire::Destination;
use crate::wire::proto::rmp::frame::Kind;
use crate::wire::proto::{log, rmp as pb};

/// The most that is sent for one request. It fits a socket's smallest usual buffer.
pub(super) const WINDOW: usize = 96 * 1024;

/// Bounds the excerpts that are kept, and those being read.
const MAX_BYTES: usize = 8 << 20;
const MAX_READS: usize = 8;
const LIFETIME: Duration = Duration::from_secs(5);
const IN_USE_FOR: Duration = Duration::from_millis(50);

/// Names a read of the log on a peer's behalf.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReadId(NodeId);

#[derive(Clone, Debug, Default)]
pub(super) struct Excerpts {
    /// Each peer's latest, kept so that it can ask for the rest and for what was lost.
    kept: BTreeMap<NodeId, Kept>,
    reading: BTreeMap<NodeId, Reading>,
}

#[derive(Clone, Debug)]
struct Kept {
    id: u64,
    bytes: Bytes,
    used: Time,
}

#[derive(Clone, Copy, Debug)]
struct Reading {
    id: u64,
    previous: Position,
    began: Time,
}

impl Excerpts {
    pub fn expire(&mut self, now: Time) {
        self.kept.retain(|_, kept| now.since(kept.used) < LIFETIME);
    }

    /// Whether so many peers are being served that another would only push one of them out.
    fn is_crowded(&self, now: Time, peer: NodeId) -> bool {
        let others =
            self.kept.iter().filter(|(id, kept)| **id != peer && now.since(kept.used) < IN_USE_FOR);
        others.map(|(_, kept)| kept.bytes.len()).sum::<usize>() > MAX_BYTES / 2
    }

    fn keep(&mut self, peer: NodeId, kept: Kept) {
        self.kept.insert(peer, kept);
        while self.kept.values().map(|kept| kept.bytes.len()).sum::<usize>() > MAX_BYTES
            && let Some((&idlest, _)) =
                self.kept.iter().filter(|(id, _)| **id != peer).min_by_key(|(_, kept)| kept.used)
        {
            self.kept.remove(&idlest);
        }
    }
}

impl Rmp {
    pub(super) fn handle_fetch(&mut self, cx: &mut Context, peer: NodeId, fetch: pb::Fetch) {
        if self.excerpts.is_crowded(cx.now, peer) && !self.list().is_voter(peer) {
            return;
        }
        let (after, settled) = (Position::from(fetch.after), Position::from(fetch.settled));
        // What both nodes have settled is the same, even if it is too old to be compared.
        let shared = settled.seq <= self.log.settled().seq || self.log.contains(settled);
        let mut reading = Reading { id: cx.rng.random(), previous: after, began: cx.now };
        if !self.log.contains(after) {
            if !shared || (after >= self.log.head() && settled.seq >= self.log.settled().seq) {
                // This node has nothing that the peer lacks.
                reading.previous = Position::default();
                return self.send_excerpt(peer, reading, pb::Excerpt::default());
            }
            reading.previous = settled;
        }
        let previous = reading.previous;
        let (from, max_bytes) = (previous.seq.next(), self.settings.limits.excerpt);
        if from >= self.log.recent() {
            let entries = self.recent_entries(previous.seq, max_bytes);
            self.send_excerpt(peer, reading, pb::Excerpt { entries, ..pb::Excerpt::default() });
        } else if from < self.first {
            let snapshot = self.log.snapshot();
            let reading = Reading { previous: snapshot.position, ..reading };
            self.send_excerpt(
                peer,
                reading,
                pb::Excerpt { state: snapshot.state, ..pb::Excerpt::default() },
            );
        } else if self.excerpts.reading.len() < MAX_READS
            && !self.excerpts.reading.contains_key(&peer)
        {
            self.excerpts.reading.insert(peer, reading);
            let through = self.log.settled().seq;
            self.events.push_back(Event::Read { id: ReadId(peer), from, through, max_bytes });
        }
    }

    fn recent_entries(&self, after: Seq, max_bytes: usize) -> Vec<log::Entry> {
        let mut bytes = 0;
        let fits = |entry: &&Entry| {
            let room = bytes < max_bytes;
            bytes += entry.weight();
            room
        };
        self.log.after(after).take_while(fits).map(Entry::to_proto).collect()
    }

    /// The answer to an [`Event::Read`], or `None` if the entries could not be read.
    pub fn handle_read(&mut self, ReadId(peer): ReadId, entries: Option<Vec<Entry>>) {
        if let (Some(reading), Some(entries)) = (self.excerpts.reading.remove(&peer), entries)
            && !self.retired
        {
            let entries = entries.iter().map(Entry::to_proto).collect();
            self.send_excerpt(peer, reading, pb::Excerpt { entries, ..pb::Excerpt::default() });
        }
    }

    fn send_excerpt(&mut self, peer: NodeId, reading: Reading, content: pb::Excerpt) {
        let excerpt = pb::Excerpt {
            previous: reading.previous.into(),
            head: self.log.head().into(),
            settled: self.log.settled().seq.0,
            ..content
        };
        let bytes = Bytes::from(excerpt.encode_to_vec());
        self.send_pieces(peer, reading.id, &bytes, &[pb::Range { start: 0, end: u32::MAX }]);
        if bytes.len() > self.fragment_room {
            self.excerpts.keep(peer, Kept { id: reading.id, bytes, used: reading.began });
        }
        self.stats.excerpts_sent += 1;
    }

    pub(super) fn handle_more(&mut self, now: Time, peer: NodeId, more: &pb::More) {
        if let Some(kept) = self.excerpts.kept.get_mut(&peer).filter(|kept| kept.id == more.excerpt)
        {
            kept.used = now;
            let bytes = kept.bytes.clone();
            self.send_pieces(peer, more.excerpt, &bytes, &more.ranges);
        }
    }

    fn send_pieces(&mut self, peer: NodeId, excerpt: u64, bytes: &Bytes, ranges: &[pb::Range]) {
        for range in within_budget(ranges, bytes.len(), &mut { WINDOW }) {
            for fragment in fragments(bytes, range, self.fragment_room) {
                self.send(
                    Destination::Node(peer),
                    Kind::Piece(pb::Piece { excerpt, fragment: Some(fragment) }),
                );
            }
        }
    }
}
