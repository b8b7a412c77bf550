//! Serves the log to nodes that are catching up, or filling in older entries.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use prost::Message as _;
use rand::RngExt;

use super::backfill::MAX_LACKS;
use super::download::WINDOW;
use crate::model::{NodeId, Position, Seq, Time};
use crate::protocol::Context;
use crate::protocol::rmp::assembly::{fragments, within_budget};
use crate::protocol::rmp::holdings::Span;
use crate::protocol::rmp::log::Log;
use crate::protocol::rmp::{Entry, FeatureLevel, Holdings, Sections, Snapshot};
use crate::wire::proto::{log, rmp as pb};

/// The most bytes of batches that are kept for peers.
const MAX_BYTES: usize = 8 << 20;
/// How many reads of the disk, and how many snapshots of several parts, are served at a time.
const MAX_READS: usize = 8;
const MAX_SNAPSHOTS: usize = 8;
/// How long a batch, and a snapshot, is kept after the peer last asked for any of it.
const BATCH_LASTS: Duration = Duration::from_secs(5);
const SNAPSHOT_LASTS: Duration = Duration::from_secs(20);
const IN_USE_FOR: Duration = Duration::from_millis(50);

/// Names a read of the log on a peer's behalf.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ReadId {
    peer: NodeId,
    /// Whether the read answers a Recall. A peer may have a Recall and a Fetch under way at once.
    recalled: bool,
}

#[derive(Clone, Debug)]
pub enum Served {
    Piece(NodeId, pb::Piece),
    /// Answer with [`Server::handle_read`].
    Read {
        id: ReadId,
        seqs: Span,
        max_bytes: usize,
    },
}

#[derive(Clone, Debug, Default)]
pub struct Server {
    /// What a batch should not grow past, and the most bytes that one piece carries.
    batch_size: usize,
    piece_size: usize,
    /// Each peer's latest batch, kept so that it can ask for the rest and for what was lost.
    kept: BTreeMap<ReadId, Kept>,
    reading: BTreeMap<ReadId, Request>,
    /// Peers that wait for the application to give a snapshot, with each peer's feature level.
    awaiting: BTreeMap<NodeId, (Request, FeatureLevel)>,
    /// The snapshots that peers are part of the way through, and when each was last asked for.
    snapshots: BTreeMap<NodeId, (Snapshot, Time)>,
    served: VecDeque<Served>,
    batches_sent: u64,
}

#[derive(Clone, Debug)]
struct Kept {
    id: u64,
    bytes: Bytes,
    used: Time,
}

#[derive(Clone, Copy, Debug)]
struct Request {
    reader: ReadId,
    /// The id of the batch that answers the request, and the position that the batch follows.
    id: u64,
    previous: Position,
    arrived: Time,
}

impl Request {
    fn new(cx: &mut Context, reader: ReadId) -> Self {
        Self { reader, id: cx.rng.random(), previous: Position::default(), arrived: cx.now }
    }
}

impl Server {
    pub fn new(batch_size: usize, piece_size: usize) -> Self {
        Self { batch_size, piece_size, ..Self::default() }
    }

    pub fn poll(&mut self) -> Option<Served> {
        self.served.pop_front()
    }

    pub fn batches_sent(&self) -> u64 {
        self.batches_sent
    }

    pub fn expire(&mut self, now: Time) {
        self.kept.retain(|_, kept| now.since(kept.used) < BATCH_LASTS);
        self.snapshots.retain(|_, (_, used)| now.since(*used) < SNAPSHOT_LASTS);
    }

    /// The size of the batches that other readers are downloading now. If they fill much of
    /// [`MAX_BYTES`], a new batch would only evict one of them.
    fn in_use(&self, now: Time, reader: ReadId) -> usize {
        let others = self.kept.iter().filter(|(id, _)| **id != reader).map(|(_, kept)| kept);
        others.filter(|it| now.since(it.used) < IN_USE_FOR).map(|it| it.bytes.len()).sum()
    }

    pub fn handle_fetch(
        &mut self,
        cx: &mut Context,
        (log, holdings): (&Log, &Holdings),
        (peer, level): (NodeId, FeatureLevel),
        fetch: pb::Fetch,
    ) {
        let reader = ReadId { peer, recalled: false };
        if self.in_use(cx.now, reader) > MAX_BYTES / 2 && !log.list().is_voter(peer) {
            return;
        }
        let request = Request::new(cx, reader);
        let (after, settled) = (Position::from(fetch.after), Position::from(fetch.settled));
        let is_held = |from| from >= log.recent() || holdings.missing_through(from).is_none();
        // A snapshot is useful only while this node has the entries that follow it. As long as it
        // does, a repeated request gets the same snapshot. Otherwise a peer on a slow link might
        // never finish downloading one.
        let snapshot = self.snapshots.remove(&peer).map(|(snapshot, _)| snapshot);
        if let Some(snapshot) = snapshot.filter(|it| is_held(it.position.seq.next()))
            // The peer may have been downgraded since it began to fetch this snapshot.
            && snapshot.level <= level
            && (fetch.resume.is_some() || snapshot.position.seq >= settled.seq)
            && (fetch.wants_state || snapshot.position.seq > settled.seq)
        {
            let resume = fetch.resume.filter(|it| it.position == snapshot.position.into());
            return self.send_part(log, request, snapshot, resume);
        }
        // Entries that both nodes have settled are identical, even if they are too old to compare.
        let is_shared = settled.seq <= log.settled().seq || log.contains(settled);
        let is_ahead = after < log.head() || settled.seq < log.settled().seq;
        let previous = match log.contains(after) {
            true => Some(after),
            false => Some(settled).filter(|_| is_shared && is_ahead),
        };
        match previous {
            _ if fetch.wants_state => self.await_snapshot(log, request, level),
            // This node has nothing that the peer lacks.
            None => self.send_batch(log, request, pb::CatchUpBatch::default()),
            Some(previous)
                if !is_held(previous.seq.next()) || may_mislead(log, previous, level) =>
            {
                self.await_snapshot(log, request, level);
            }
            Some(previous) => self.send_entries(log, Request { previous, ..request }),
        }
    }

    fn send_entries(&mut self, log: &Log, request: Request) {
        let after = request.previous.seq;
        if after.next() < log.recent() {
            return self.read_for(request, after.next()..=log.settled().seq);
        }
        let mut bytes = 0;
        let fits = |entry: &&Entry| {
            let has_room = bytes < self.batch_size;
            bytes += entry.weight();
            has_room
        };
        let entries = log.after(after).take_while(fits).map(Entry::to_proto).collect();
        self.send_batch(log, request, batch_of(entries));
    }

    fn await_snapshot(&mut self, log: &Log, request: Request, level: FeatureLevel) {
        let peer = request.reader.peer;
        // With no room the request is ignored, and the peer then asks another node.
        let has_room = self.snapshots.len() + self.awaiting.len() < MAX_SNAPSHOTS;
        if !log.is_empty() && (has_room || log.list().is_voter(peer)) {
            self.awaiting.insert(peer, (request, level));
        }
    }

    pub fn wants_snapshot(&self) -> bool {
        !self.awaiting.is_empty()
    }

    /// Starts a snapshot for each waiting peer. `sections` is the application's state as of the
    /// log's settled mark.
    pub fn handle_sections(&mut self, log: &Log, sections: &Sections) {
        for (request, level) in std::mem::take(&mut self.awaiting).into_values() {
            self.send_part(log, request, log.snapshot(sections.clone(), level), None);
        }
    }

    /// Sends the beginning of a snapshot, or goes on where the peer asks to `resume`.
    fn send_part(
        &mut self,
        log: &Log,
        request: Request,
        snapshot: Snapshot,
        resume: Option<pb::Resume>,
    ) {
        let part = snapshot.part(resume.as_ref().and_then(|it| it.after.as_ref()), self.batch_size);
        let batch = pb::CatchUpBatch {
            state: if resume.is_none() { snapshot.head() } else { Bytes::new() },
            records: part.records,
            has_more: !part.is_last,
            resumes: resume,
            ..pb::CatchUpBatch::default()
        };
        self.send_batch(log, Request { previous: snapshot.position, ..request }, batch);
        // A snapshot of several parts is kept even after its last part, which may be lost.
        if !(part.is_first && part.is_last) {
            self.snapshots.insert(request.reader.peer, (snapshot, request.arrived));
        }
    }

    pub fn handle_recall(
        &mut self,
        cx: &mut Context,
        (log, holdings): (&Log, &Holdings),
        peer: NodeId,
        recall: &pb::Recall,
    ) {
        // Backfill can wait, so it gets lower limits, which leave room for nodes that are catching
        // up.
        let reader = ReadId { peer, recalled: true };
        let reads = self.reading.keys().filter(|it| it.recalled).count();
        if self.in_use(cx.now, reader) > MAX_BYTES / 4 || reads >= MAX_READS / 2 {
            return;
        }
        let settled = log.settled().seq;
        let span = |span: &pb::recall::Span| Seq(span.first)..=Seq(span.last).min(settled);
        let wanted = Vec::from_iter(recall.lacks.iter().take(MAX_LACKS).map(span));
        let request = Request::new(cx, reader);
        match holdings.newest_of(&wanted) {
            Some(seqs) => self.read_for(request, seqs),
            None => self.send_batch(log, request, pb::CatchUpBatch::default()),
        }
    }

    fn read_for(&mut self, request: Request, seqs: Span) {
        let id = request.reader;
        if self.reading.len() < MAX_READS && !self.reading.contains_key(&id) {
            self.reading.insert(id, request);
            self.served.push_back(Served::Read { id, seqs, max_bytes: self.batch_size });
        }
    }

    /// A read that has failed, or has run into damage, brings no `entries`. The peer then asks
    /// again, and is served around the hole.
    pub fn handle_read(&mut self, log: &Log, id: ReadId, entries: &[Entry]) {
        if let Some(request) = self.reading.remove(&id).filter(|_| !entries.is_empty()) {
            self.send_batch(log, request, batch_of(entries.iter().map(Entry::to_proto).collect()));
        }
    }

    fn send_batch(&mut self, log: &Log, request: Request, content: pb::CatchUpBatch) {
        let Request { reader, id, previous, arrived } = request;
        let (head, settled) = (log.head().into(), log.settled().seq.0);
        let batch = pb::CatchUpBatch { previous: previous.into(), head, settled, ..content };
        let bytes = Bytes::from(batch.encode_to_vec());
        self.send_pieces(reader, id, &bytes, &[pb::Range { start: 0, end: u32::MAX }]);
        if bytes.len() > self.piece_size {
            self.keep(reader, Kept { id, bytes, used: arrived });
        }
        self.batches_sent += 1;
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

    pub fn handle_more(&mut self, now: Time, peer: NodeId, more: &pb::More) {
        let reader = ReadId { peer, recalled: more.recalled };
        if let Some(kept) = self.kept.get_mut(&reader).filter(|kept| kept.id == more.excerpt) {
            kept.used = now;
            let bytes = kept.bytes.clone();
            self.send_pieces(reader, more.excerpt, &bytes, &more.ranges);
            self.snapshots.entry(peer).and_modify(|(_, used)| *used = now);
        }
    }

    fn send_pieces(&mut self, reader: ReadId, id: u64, bytes: &Bytes, ranges: &[pb::Range]) {
        let ReadId { peer, recalled } = reader;
        for range in within_budget(ranges, bytes.len(), &mut { WINDOW }) {
            let piece = |fragment| pb::Piece { excerpt: id, fragment: Some(fragment), recalled };
            let pieces = fragments(bytes, range, self.piece_size).map(piece);
            self.served.extend(pieces.map(|piece| Served::Piece(peer, piece)));
        }
    }
}

/// Whether a peer of this `level` might compute a different state from this node's, if it replayed
/// the entries after `previous`. Those entries may include a rise of the feature level that was
/// missed by the node from which the ring was recovered.
fn may_mislead(log: &Log, previous: Position, level: FeatureLevel) -> bool {
    let state = log.settled_state();
    let rose_before = state.rise.level > FeatureLevel::FIRST && state.rise.seq < state.recovered;
    previous.seq.next() < state.recovered
        && !rose_before
        && level.min(state.ceiling) > FeatureLevel::FIRST
}

fn batch_of(entries: Vec<log::Entry>) -> pb::CatchUpBatch {
    pb::CatchUpBatch { entries, ..pb::CatchUpBatch::default() }
}
