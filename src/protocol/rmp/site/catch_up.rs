//! Brings what the [`Fetcher`](crate::protocol::rmp::catch_up::Fetcher) gets into the log, as far as
//! rules 3 and 6 allow.

use rand::seq::IteratorRandom;

use super::{Event, Rmp};
use crate::model::{NodeId, Position, Seq, Time};
use crate::protocol::Context;
use crate::protocol::rmp::catch_up::{Fetched, Served};
use crate::protocol::rmp::state::State;
use crate::protocol::rmp::{Entry, FeatureLevel, Job, Malformed, ReadId, Sections};
use crate::wire::Destination;
use crate::wire::proto::rmp as pb;
use crate::wire::proto::rmp::frame::Kind;

impl Rmp {
    pub(super) fn drive_catch_up(&mut self, cx: &mut Context) {
        let patience = self.patience();
        if let Some(peer) = self.peer_with_better_state(cx.now)
            && !self.fetcher.is_after_state()
            && self.levels.is_refetch_due(cx, patience)
        {
            self.fetcher.start_for_state(peer);
        }
        // Fetch only while the disk's backlog is well below the limit. Otherwise the site would
        // have to leave the ring as soon as it had joined.
        let has_room = self.journal.backlog() <= self.settings.limits.backlog / 4;
        let fetch = has_room.then(|| self.fetcher.poll(cx, &self.log, patience)).flatten();
        let voters = self.log.list().voters.iter().map(|voter| voter.id);
        let others = voters.filter(|&id| id != self.me.id);
        let recall = self.backfill.poll(cx, (&self.log, &self.journal), others, patience);
        for (peer, request) in fetch.into_iter().chain(recall) {
            self.send(Destination::Node(peer), request);
        }
    }

    /// A peer to fetch the state from, if this node's state has missed a rise of the ring's level.
    pub(super) fn peer_with_better_state(&self, now: Time) -> Option<NodeId> {
        let state = self.log.settled_state();
        self.levels.better_peer(now, state.rise, state.position.seq)
    }

    pub(super) fn handle_piece(&mut self, cx: &mut Context, peer: NodeId, piece: pb::Piece) {
        if piece.recalled {
            let (patience, store) = (self.patience(), (&self.log, &mut self.journal));
            return self.backfill.handle_piece(cx.now, store, (peer, piece), patience);
        }
        match self.fetcher.handle_piece(cx.now, (peer, piece), self.settings.fail_after) {
            Fetched::Nothing => {}
            // Only part of a larger batch counts as headway here. A batch that fits one piece may
            // be empty, and otherwise its entries count as they are appended.
            Fetched::Headway => self.token.headway += 1,
            Fetched::Batch { batch, wanted_state } => {
                let Some(trusted) = self.trusted_through(cx, &batch) else { return };
                let has_state = !batch.state.is_empty();
                if has_state && (wanted_state || !self.has_through(batch.previous.into())) {
                    self.begin_snapshot(cx, (peer, *batch), wanted_state);
                } else {
                    self.take_entries(cx.now, (peer, *batch), trusted, has_state);
                }
            }
        }
    }

    /// The seq through which a batch can be trusted, or `None` if it must be ignored.
    ///
    /// A peer whose log has reached the promised epoch is trusted through its head. A peer in an
    /// earlier epoch is trusted only for committed entries (rule 3), and not at all while this
    /// site's vote is being counted.
    fn trusted_through(&mut self, cx: &mut Context, batch: &pb::CatchUpBatch) -> Option<Seq> {
        let head = Position::from(batch.head);
        if self.raise_promise(cx, head.epoch) {
            return Some(head.seq);
        }
        let is_trusted = head.epoch < self.identity.promise && !self.reformation.is_voting(cx.now);
        is_trusted.then_some(Seq(batch.settled))
    }

    /// Whether the log has the entries through a peer's `position`.
    fn has_through(&self, position: Position) -> bool {
        position.seq <= self.log.settled().seq || self.log.contains(position)
    }

    /// Appends a batch's entries, and asks for more if the peer has them. `has_advanced` says that
    /// the fetch has made progress even if there are none.
    fn take_entries(
        &mut self,
        now: Time,
        (peer, batch): (NodeId, pb::CatchUpBatch),
        trusted: Seq,
        has_advanced: bool,
    ) {
        let (previous, head) = (Position::from(batch.previous), Position::from(batch.head));
        let settled = Seq(batch.settled);
        let Some(agreed) = self.append_batch(now, batch, trusted) else { return };
        self.learn_settled(settled.min(agreed.seq), agreed == head);
        self.advance_marks();
        self.follow_queue(now);
        self.fetcher.set_reached_end(agreed == head);
        let is_following = self.hears_token(now) && self.queue.is_consistent();
        if (has_advanced || agreed != previous) && agreed.seq < trusted && !is_following {
            self.fetcher.go_on(peer, Some(agreed).filter(|it| it.seq < self.log.head().seq));
        }
    }

    /// Appends a batch's entries, and returns how far the two logs now agree. Returns `None` if the
    /// batch is malformed or does not fit this node's log.
    fn append_batch(
        &mut self,
        now: Time,
        batch: pb::CatchUpBatch,
        trusted: Seq,
    ) -> Option<Position> {
        let head = Position::from(batch.head);
        let mut agreed = Some(Position::from(batch.previous)).filter(|&it| self.has_through(it))?;
        for entry in batch.entries {
            let entry = Entry::from_proto(entry).ok()?;
            let (last, opens_epoch) = (entry.last(), entry.epoch != agreed.epoch);
            let is_in_order = (agreed.epoch..=head.epoch).contains(&entry.epoch)
                && entry.first == agreed.seq.next();
            let must_be_list = opens_epoch || entry.first == Seq(1);
            if !is_in_order || (must_be_list && entry.packet().is_some()) {
                return None;
            }
            if last.seq > trusted {
                break;
            }
            // Truncate only from the first conflict (rule 6).
            if !self.has_through(last) {
                if !self.log.contains(agreed) || !self.truncate(agreed) {
                    return None;
                }
                self.append(now, entry);
            }
            agreed = last;
        }
        Some(agreed)
    }

    fn begin_snapshot(
        &mut self,
        cx: &mut Context,
        (peer, batch): (NodeId, pb::CatchUpBatch),
        wanted: bool,
    ) {
        let (position, level) = (Position::from(batch.previous), self.settings.feature_level);
        let Ok((state, inline)) = State::decode(position, batch.state.clone(), level) else {
            return;
        };
        let better = self.levels.better_peer(cx.now, state.rise, position.seq);
        let is_complete = better.is_none() && state.rise.level >= self.ring_level();
        // A listener takes a voter's snapshot even if its feature level is too low, and fetches a
        // better state later if a peer has one. In a ring that an earlier release has recovered,
        // there may be no other snapshot to wait for.
        let is_voter_to_listener = state.list.is_voter(peer) && !state.list.is_voter(self.me.id);
        if is_complete || (is_voter_to_listener && !wanted) {
            return self.fetcher.receive_snapshot((peer, batch), (state, inline), wanted);
        }
        // The peer runs, or once ran, an earlier release, and lacks part of the state. Ask a peer
        // with a better state or else a voter, since voters have the whole state.
        let voter = self.voters().map(|(id, _)| id).filter(|&id| id != peer).choose(cx.rng);
        if let Some(other) = better.filter(|&id| id != peer).or(voter) {
            self.fetcher.start(other);
        }
    }

    /// Takes the `sections` that the application has restored from all the parts that
    /// [`Self::poll_snapshot_part`] gave. If this returns true, the sections are the application's
    /// state from now on, and the next settled entries that it polls follow the snapshot.
    pub fn accept_snapshot(&mut self, cx: &mut Context, sections: Sections) -> bool {
        let Some((peer, header, state)) = self.fetcher.finish_snapshot() else { return false };
        let Some(trusted) = self.trusted_through(cx, &header).filter(|_| !self.retired) else {
            return false;
        };
        let is_accepted = match self.has_through(state.position) {
            true => self.replace_state(cx.now, state),
            false => self.skip_to(state, sections),
        };
        self.take_entries(cx.now, (peer, header), trusted, true);
        is_accepted
    }

    fn skip_to(&mut self, state: State, sections: Sections) -> bool {
        let Position { epoch, seq } = state.position;
        if epoch > self.identity.promise || seq <= self.log.committed() {
            return false;
        }
        self.journal.mark_settled(self.log.settled().seq);
        self.log.install(state);
        self.store_level();
        self.journal.push(Job::Install(self.log.snapshot(sections, FeatureLevel::LATEST)));
        self.stats.snapshots_installed += 1;
        true
    }

    /// Replaces an incomplete state by a peer's, as of a position that the log already has. No
    /// entry is dropped, so a voter keeps all that it has reported.
    fn replace_state(&mut self, now: Time, state: State) -> bool {
        self.learn_settled(state.position.seq, false);
        self.advance_marks();
        let is_replaced =
            self.peer_with_better_state(now).is_some() && self.log.replace_state(state);
        if is_replaced {
            tracing::info!("has fetched the state that it lacked while it ran an earlier release");
            self.journal.want_snapshot();
        }
        is_replaced
    }

    /// The parts that [`Self::poll_snapshot_part`] gave are malformed.
    pub fn reject_snapshot(&mut self, error: Malformed) {
        tracing::warn!("a peer has sent a {error}");
        self.fetcher.stop();
    }

    /// The answer to an [`Event::Read`], or `None` if the entries could not be read.
    pub fn handle_read(&mut self, id: ReadId, entries: Option<Vec<Entry>>) {
        if !self.retired {
            self.server.handle_read(&self.log, id, &entries.unwrap_or_default());
            self.pass_on_served();
        }
    }

    pub(super) fn pass_on_served(&mut self) {
        while let Some(served) = self.server.poll() {
            match served {
                Served::Piece(peer, piece) => {
                    self.send(Destination::Node(peer), Kind::Piece(piece))
                }
                Served::Read { id, seqs, max_bytes } => {
                    let (from, through) = seqs.into_inner();
                    self.events.push_back(Event::Read { id, from, through, max_bytes });
                }
            }
        }
    }
}
