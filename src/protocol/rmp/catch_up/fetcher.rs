//! Fetches what follows this node's log from one peer, from any distance behind.

use std::collections::VecDeque;
use std::time::Duration;

use super::download::{Download, Gain, Step};
use crate::model::{NodeId, Position, Time};
use crate::protocol::Context;
use crate::protocol::rmp::log::Log;
use crate::protocol::rmp::round_trip::RoundTrip;
use crate::protocol::rmp::snapshot::{Part, Record, RecordKey};
use crate::protocol::rmp::state::State;
use crate::wire::proto::rmp as pb;
use crate::wire::proto::rmp::frame::Kind;

/// How many downloads in a row may fail before a snapshot that has partly arrived is given up.
const MAX_STALLS: u32 = 8;

#[derive(Clone, Debug, Default)]
pub struct Fetcher {
    fetch: Option<Fetch>,
    /// From a request to its first answer. The peer may be far away, or have a slow disk.
    round_trip: RoundTrip,
    /// Whether a fetch has reached the end of the peer's log.
    reached_end: bool,
    /// What has arrived of a snapshot, and waits for the application.
    parts: VecDeque<Part>,
}

#[derive(Clone, Debug)]
struct Fetch {
    download: Download,
    /// How far the peer's log is known to agree with this node's, if that is short of this log's
    /// head.
    agreed: Option<Position>,
    /// The peer is to send a snapshot even if it has the entries.
    wants_state: bool,
    snapshot: Option<Incoming>,
}

/// A snapshot that is arriving.
#[derive(Clone, Debug)]
struct Incoming {
    state: State,
    /// The snapshot's latest batch, without the records.
    header: pb::CatchUpBatch,
    /// The key of the last record so far, or `None` once all records have arrived.
    resume_after: Option<RecordKey>,
    stalls: u32,
}

/// What a piece has brought.
pub enum Fetched {
    Nothing,
    Headway,
    /// Entries, or the beginning of a snapshot. The fetch ends unless the caller continues it.
    Batch {
        batch: Box<pb::CatchUpBatch>,
        wanted_state: bool,
    },
}

impl Fetch {
    fn new(peer: NodeId) -> Self {
        Self { download: Download::new(peer), agreed: None, wants_state: false, snapshot: None }
    }
}

impl Fetcher {
    pub fn is_active(&self) -> bool {
        self.fetch.is_some()
    }

    pub fn is_receiving_snapshot(&self) -> bool {
        self.fetch.as_ref().is_some_and(|fetch| fetch.snapshot.is_some())
    }

    /// Whether a snapshot has been asked for, or is arriving.
    pub fn is_after_state(&self) -> bool {
        self.fetch.as_ref().is_some_and(|fetch| fetch.wants_state || fetch.snapshot.is_some())
    }

    /// Whether a snapshot is arriving to replace an incomplete state, while the log keeps its
    /// entries.
    pub fn is_replacing_state(&self) -> bool {
        self.fetch.as_ref().is_some_and(|fetch| fetch.wants_state && fetch.snapshot.is_some())
    }

    /// Starts to fetch from `peer`, unless a fetch is under way.
    pub fn start(&mut self, peer: NodeId) {
        self.fetch.get_or_insert_with(|| Fetch::new(peer));
    }

    /// Asks `peer` for a snapshot, in place of any other fetch.
    pub fn start_for_state(&mut self, peer: NodeId) {
        self.fetch = Some(Fetch { wants_state: true, ..Fetch::new(peer) });
    }

    /// Asks the peer of the last batch for the next one.
    pub fn go_on(&mut self, peer: NodeId, agreed: Option<Position>) {
        self.fetch = Some(Fetch { agreed, ..Fetch::new(peer) });
    }

    pub fn stop(&mut self) {
        self.fetch = None;
    }

    /// Gives up a peer that owes an answer, so that the next fetch can ask another peer at once.
    /// The exception is a peer that is partway through sending a snapshot that the log needs.
    pub fn drop_silent_peer(&mut self) {
        let is_needed = |fetch: &Fetch| fetch.snapshot.is_some() && !fetch.wants_state;
        self.fetch.take_if(|fetch| fetch.download.is_waiting() && !is_needed(fetch));
    }

    pub fn set_reached_end(&mut self, reached_end: bool) {
        self.reached_end = reached_end;
    }

    pub fn take_reached_end(&mut self) -> bool {
        std::mem::take(&mut self.reached_end)
    }

    /// Returns a request for the peer, if one is due.
    pub fn poll(
        &mut self,
        cx: &mut Context,
        log: &Log,
        patience: Duration,
    ) -> Option<(NodeId, Kind)> {
        let fetch = self.fetch.as_mut()?;
        let peer = fetch.download.peer;
        let request = match fetch.download.poll(cx, &self.round_trip, patience)? {
            Step::More(more) => Kind::More(more),
            Step::Begin => Kind::Fetch(pb::Fetch {
                after: fetch.agreed.filter(|&it| log.contains(it)).unwrap_or(log.head()).into(),
                settled: log.settled().into(),
                wants_state: fetch.wants_state,
                resume: fetch.snapshot.as_ref().map(Incoming::resume),
            }),
            Step::GiveUp => {
                match fetch.snapshot.as_mut().filter(|snapshot| snapshot.stalls < MAX_STALLS) {
                    Some(snapshot) => {
                        snapshot.stalls += 1;
                        fetch.download = Download::new(peer);
                    }
                    None => self.fetch = None,
                }
                return None;
            }
        };
        Some((peer, request))
    }

    pub fn handle_piece(
        &mut self,
        now: Time,
        (peer, piece): (NodeId, pb::Piece),
        patience: Duration,
    ) -> Fetched {
        let Some(fetch) = self.fetch.as_mut().filter(|fetch| fetch.download.peer == peer) else {
            return Fetched::Nothing;
        };
        let batch = match fetch.download.handle_piece(now, piece, &mut self.round_trip, patience) {
            Gain::Nothing => return Fetched::Nothing,
            Gain::Part => return Fetched::Headway,
            Gain::Whole(batch) => batch,
        };
        fetch.download = Download::new(peer);
        let wanted_state = fetch.wants_state;
        match (batch, &mut fetch.snapshot) {
            (Ok(batch), Some(snapshot)) if batch.resumes == Some(snapshot.resume()) => {
                self.parts.push_back(snapshot.take(*batch, false));
                Fetched::Headway
            }
            // A request that was repeated has been answered twice.
            (Ok(batch), Some(snapshot)) if batch.previous == snapshot.header.previous => {
                Fetched::Nothing
            }
            (Ok(batch), _) if batch.resumes.is_some() => Fetched::Nothing,
            (batch, _) => {
                self.fetch = None;
                batch.map_or(Fetched::Nothing, |batch| Fetched::Batch { batch, wanted_state })
            }
        }
    }

    /// Continues with the rest of the snapshot that `batch` begins. `state` and `inline` were
    /// decoded from the snapshot's head.
    pub fn receive_snapshot(
        &mut self,
        (peer, mut batch): (NodeId, pb::CatchUpBatch),
        (state, inline): (State, Option<Record>),
        wants_state: bool,
    ) {
        batch.records.splice(..0, inline);
        let (header, resume_after, stalls) = Default::default();
        let mut snapshot = Incoming { state, header, resume_after, stalls };
        // Drop any parts of an earlier snapshot, which would be mistaken for the end of this one.
        self.parts = [snapshot.take(batch, true)].into();
        self.fetch = Some(Fetch { wants_state, snapshot: Some(snapshot), ..Fetch::new(peer) });
    }

    pub fn poll_part(&mut self) -> Option<Part> {
        self.parts.pop_front().filter(|_| self.is_receiving_snapshot())
    }

    /// Ends the fetch of a snapshot whose last part has been polled. Returns the peer, the header
    /// of the peer's last batch, and RMP's own state.
    pub fn finish_snapshot(&mut self) -> Option<(NodeId, pb::CatchUpBatch, State)> {
        let Fetch { download, snapshot, .. } = self.fetch.take()?;
        snapshot.map(|Incoming { header, state, .. }| (download.peer, header, state))
    }
}

impl Incoming {
    fn resume(&self) -> pb::Resume {
        pb::Resume { position: self.header.previous, after: self.resume_after.clone() }
    }

    fn take(&mut self, mut batch: pb::CatchUpBatch, is_first: bool) -> Part {
        let records = std::mem::take(&mut batch.records);
        let part = Part { records, is_first, is_last: !batch.has_more };
        self.resume_after = part.last_key().filter(|_| batch.has_more);
        let pb::CatchUpBatch { previous, head, settled, .. } = batch;
        self.header = pb::CatchUpBatch { previous, head, settled, ..Default::default() };
        self.stalls = 0;
        part
    }
}
