//! Serves the log to nodes that are catching up, or filling in older entries.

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
use crate::protocol::rmp::backfill::MAX_LACKS;
use crate::protocol::rmp::download::WINDOW;
use crate::protocol::rmp::holdings::Span;
use crate::wire::Destination;
use crate::wire::proto::rmp::frame::Kind;
use crate::wire::proto::{log, rmp as pb};

/// Bounds the excerpts that are kept, and those being read.
const MAX_BYTES: usize = 8 << 20;
const MAX_READS: usize = 8;
const LIFETIME: Duration = Duration::from_secs(5);
const IN_USE_FOR: Duration = Duration::from_millis(50);

/// Names a read of the log on a peer's behalf.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReadId {
    peer: NodeId,
    /// It answers a Recall. A peer may be fetching the latest entries at the same time.
    recalled: bool,
}

#[derive(Clone, Debug, Default)]
pub(super) struct Excerpts {
    /// Each peer's latest, kept so that it can ask for the rest and for what was lost.
    kept: BTreeMap<ReadId, Kept>,
    reading: BTreeMap<ReadId, Reading>,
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

    /// The bytes that others are being served. More than a share would only push one of them out.
    fn in_use(&self, now: Time, reader: ReadId) -> usize {
        let others = self.kept.iter().filter(|(id, _)| **id != reader).map(|(_, kept)| kept);
        others.filter(|it| now.since(it.used) < IN_USE_FOR).map(|it| it.bytes.len()).sum()
    }

    fn keep(&mut self, reader: ReadId, kept: Kept) {
        self.kept.insert(reader, kept);
        while self.kept.values().map(|kept| kept.bytes.len()).sum::<usize>() > MAX_BYTES
            && let Some((&idlest, _)) =
                self.kept.iter().filter(|(id, _)| **id != reader).min_by_key(|(_, kept)| kept.used)
        {
            self.kept.remove(&idlest);
        }
    }
}

impl Rmp {
    pub(super) fn handle_fetch(&mut self, cx: &mut Context, peer: NodeId, fetch: pb::Fetch) {
        let reader = ReadId { peer, recalled: false };
        if self.excerpts.in_use(cx.now, reader) > MAX_BYTES / 2 && !self.list().is_voter(peer) {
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
                return self.send_excerpt(reader, reading, pb::Excerpt::default());
            }
            reading.previous = settled;
        }
        let previous = reading.previous;
        let (from, max_bytes) = (previous.seq.next(), self.settings.limits.excerpt);
        if from >= self.log.recent() {
            let entries = self.recent_entries(previous.seq, max_bytes);
            self.send_excerpt(reader, reading, pb::Excerpt { entries, ..pb::Excerpt::default() });
        } else if self.journal.holdings().missing_through(from).is_some() {
            let snapshot = self.log.snapshot();
            let reading = Reading { previous: snapshot.position, ..reading };
            self.send_excerpt(
                reader,
                reading,
                pb::Excerpt { state: snapshot.state, ..pb::Excerpt::default() },
            );
        } else {
            self.read_for(reader, reading, from..=self.log.settled().seq);
        }
    }

    pub(super) fn handle_recall(&mut self, cx: &mut Context, peer: NodeId, recall: &pb::Recall) {
        // Old entries can wait, so they leave room for nodes that are catching up.
        let reader = ReadId { peer, recalled: true };
        let reads = self.excerpts.reading.keys().filter(|it| it.recalled).count();
        if self.excerpts.in_use(cx.now, reader) > MAX_BYTES / 4 || reads >= MAX_READS / 2 {
            return;
        }
        let settled = self.log.settled().seq;
        let span = |span: &pb::recall::Span| Seq(span.first)..=Seq(span.last).min(settled);
        let wanted = Vec::from_iter(recall.lacks.iter().take(MAX_LACKS).map(span));
        let reading = Reading { id: cx.rng.random(), previous: Position::default(), began: cx.now };
        match self.journal.holdings().newest_of(&wanted) {
            Some(seqs) => self.read_for(reader, reading, seqs),
            None => self.send_excerpt(reader, reading, pb::Excerpt::default()),
        }
    }

    fn read_for(&mut self, id: ReadId, reading: Reading, seqs: Span) {
        if self.excerpts.reading.len() < MAX_READS && !self.excerpts.reading.contains_key(&id) {
            self.excerpts.reading.insert(id, reading);
            let ((from, through), max_bytes) = (seqs.into_inner(), self.settings.limits.excerpt);
            self.events.push_back(Event::Read { id, from, through, max_bytes });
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
    pub fn handle_read(&mut self, reader: ReadId, entries: Option<Vec<Entry>>) {
        // A read that has run into damage brings nothing. The peer asks again, and is then served
        // around the hole.
        let entries = entries.filter(|entries| !entries.is_empty());
        if let (Some(reading), Some(entries)) = (self.excerpts.reading.remove(&reader), entries)
            && !self.retired
        {
            let entries = entries.iter().map(Entry::to_proto).collect();
            self.send_excerpt(reader, reading, pb::Excerpt { entries, ..pb::Excerpt::default() });
        }
    }

    fn send_excerpt(&mut self, reader: ReadId, reading: Reading, content: pb::Excerpt) {
        let excerpt = pb::Excerpt {
            previous: reading.previous.into(),
            head: self.log.head().into(),
            settled: self.log.settled().seq.0,
            ..content
        };
        let bytes = Bytes::from(excerpt.encode_to_vec());
        self.send_pieces(reader, reading.id, &bytes, &[pb::Range { start: 0, end: u32::MAX }]);
        if bytes.len() > self.fragment_room {
            self.excerpts.keep(reader, Kept { id: reading.id, bytes, used: reading.began });
        }
        self.stats.excerpts_sent += 1;
    }

    pub(super) fn handle_more(&mut self, now: Time, peer: NodeId, more: &pb::More) {
        let reader = ReadId { peer, recalled: more.recalled };
        if let Some(kept) =
            self.excerpts.kept.get_mut(&reader).filter(|kept| kept.id == more.excerpt)
        {
            kept.used = now;
            let bytes = kept.bytes.clone();
            self.send_pieces(reader, more.excerpt, &bytes, &more.ranges);
        }
    }

    fn send_pieces(&mut self, reader: ReadId, excerpt: u64, bytes: &Bytes, ranges: &[pb::Range]) {
        for range in within_budget(ranges, bytes.len(), &mut { WINDOW }) {
            for fragment in fragments(bytes, range, self.fragment_room) {
                let piece =
                    pb::Piece { excerpt, fragment: Some(fragment), recalled: reader.recalled };
                self.send(Destination::Node(reader.peer), Kind::Piece(piece));
            }
        }
    }
}
