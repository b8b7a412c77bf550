//! The state machine that the node drives.

mod puts;

use std::sync::Arc;
use std::time::Duration;

use tracing::warn;

pub use self::puts::PutError;
use super::catalog::Catalog;
use super::effects::Effects;
use super::fetch::Fetch;
use super::fetches::Fetches;
use super::reconciler::{Holdings, Reconciler};
use super::serve::{Server, poll_tag};
use super::survey::Surveys;
use super::{
    ArtifactName, Done, Event, Job, Manifest, NodeStatus, Outcome, Policy, Record, Rollout, Stats,
    Status, Warning, Work, comparison,
};
use crate::model::{NodeId, Rng, Time};
use crate::protocol::trickle::{self, Neighbour};
use crate::wire::proto::artifacts::frame::Kind;
use crate::wire::proto::artifacts::{Frame, Poll, Reports, Want};
use crate::wire::{Destination, Peer, Via};

/// How long transfers go on yielding after the ring was last said to be busy.
const RING_BUSY_FOR: Duration = Duration::from_millis(100);

/// The bytes that a [`Frame`] adds to the message in it.
const FRAME_OVERHEAD: usize = 3;

#[derive(Clone, Debug)]
pub struct Settings {
    pub node: NodeId,
    pub node_name: Arc<str>,
    pub trickle: trickle::Settings,
    pub policy: Policy,
    /// The largest encoded [`Frame`] that fits a datagram.
    pub frame_room: usize,
}

/// One node's part in spreading artifacts.
///
/// After any call that takes `&mut self`, drain the `poll_*` methods.
#[derive(Debug)]
pub struct Artifacts {
    node: NodeId,
    node_name: Arc<str>,
    message_room: usize,
    ring_busy_until: Time,
    catalog: Catalog,
    reconciler: Reconciler,
    fetches: Fetches,
    server: Server,
    surveys: Surveys,
    effects: Effects,
}

impl Artifacts {
    /// `records` is what the store holds.
    pub fn new(settings: Settings, records: &[Record], now: Time, rng: &mut Rng) -> Self {
        let message_room = settings.frame_room.saturating_sub(FRAME_OVERHEAD);
        Self {
            node: settings.node,
            node_name: settings.node_name,
            message_room,
            ring_busy_until: now,
            catalog: Catalog::new(settings.policy, records),
            reconciler: Reconciler::new(settings.trickle, now, rng),
            fetches: Fetches::new(records),
            server: Server::new(settings.frame_room),
            surveys: Surveys::new(message_room),
            effects: Effects::default(),
        }
    }

    /// Changes this node's id.
    pub fn set_node(&mut self, node: NodeId) {
        self.node = node;
    }

    /// Replaces the overlay peers.
    pub fn set_peers(
        &mut self,
        now: Time,
        rng: &mut Rng,
        peers: impl IntoIterator<Item = Neighbour>,
    ) {
        self.reconciler.set_peers(peers);
        self.advance(now, rng);
    }

    /// Slows the transfers that this node sends or receives, for a moment. Cheap enough to call for
    /// every message that the ring carries.
    pub fn yield_to_ring(&mut self, now: Time) {
        self.ring_busy_until = now + RING_BUSY_FOR;
    }

    /// Checks a chunk of the held version on disk. If it is corrupt, it is fetched again.
    pub fn verify(&mut self, name: &ArtifactName, index: u64) {
        let held = self.catalog.get(name).filter(|held| index < held.layout().chunks());
        if let Some(manifest) = held.filter(|_| !self.effects.has_backlog()) {
            let ticket = self.effects.new_ticket();
            self.effects.submit(ticket, manifest, Work::Read { index });
        }
    }

    pub fn policy(&self) -> &Policy {
        self.catalog.policy()
    }

    /// What is complete and verified here, by name. Tombstones are left out.
    pub fn list(&self) -> impl Iterator<Item = &Arc<Manifest>> {
        let held = self.catalog.after("").map(|(_, manifest)| manifest);
        held.filter(|manifest| manifest.content.is_some())
    }

    /// The status of an artifact on this node.
    pub fn status(&self, name: &ArtifactName) -> Status {
        Status {
            held: self.catalog.get(name).map(|held| (held.version, held.content)),
            fetching: self.fetches.get(name).map(Fetch::progress),
            refused: self.catalog.refused(name).map(|(version, why)| (version, why.to_string())),
        }
    }

    /// The status of an artifact across the fleet, as far as it is known. The first call starts a
    /// survey, which continues while this is called at least once a second. `None` if too many
    /// surveys are running.
    pub fn survey(&mut self, now: Time, name: &ArtifactName) -> Option<Rollout> {
        self.surveys.inquire(now, name, self.node_status(name))
    }

    pub fn warnings(&self) -> impl Iterator<Item = Warning> {
        self.catalog.warnings().chain(self.fetches.active().filter_map(Fetch::warning))
    }

    pub fn stats(&self) -> Stats {
        let advertisements_suppressed = self.reconciler.advertiser().suppressed();
        Stats { advertisements_suppressed, ..self.effects.stats }
    }

    /// The current interval between advertisements on the link.
    pub fn trickle_interval(&self) -> Duration {
        self.reconciler.advertiser().interval()
    }

    pub fn handle_frame(&mut self, now: Time, rng: &mut Rng, from: &Peer, via: Via, frame: Frame) {
        let Some(kind) = frame.kind.filter(|_| from.id != self.node) else { return };
        let Self { catalog, reconciler, fetches, effects, .. } = self;
        let on_link = via == Via::Multicast
            || reconciler.peers().iter().any(|peer| peer.id == from.id && peer.on_link);
        let sender = Neighbour { id: from.id, address: from.address, on_link };
        match kind {
            Kind::Advertisement(advertisement) => {
                let holdings = Holdings { catalog, fetches, effects };
                reconciler.handle_advertisement(now, rng, (sender, via), advertisement, holdings);
            }
            Kind::Compare(compare) => {
                let page = comparison::answer(compare, catalog, self.message_room);
                effects.send(Destination::Address(from.address), Kind::Inventory(page));
            }
            Kind::Inventory(page) => {
                reconciler.handle_inventory(
                    now,
                    from.id,
                    page,
                    Holdings { catalog, fetches, effects },
                );
            }
            Kind::Want(want) => self.server.handle_want(now, rng, from, &want, catalog, effects),
            Kind::Piece(piece) => {
                let Some(fetch) = fetches.find(piece.fingerprint) else { return };
                if via == Via::Multicast {
                    fetch.follow(now, sender);
                }
                fetch.handle_piece(now, &piece, effects);
            }
            Kind::Poll(poll) => self.handle_poll(now, from, &poll),
            Kind::Claim(claim) => {
                if let Some(fetch) =
                    fetches.find(claim.fingerprint).filter(|_| via == Via::Multicast)
                {
                    fetch.handle_claim(now, self.node, from.id, &claim);
                }
            }
            Kind::Survey(survey) => {
                let (id, peers) = (survey.id, reconciler.peers());
                if let Some(name) =
                    self.surveys.handle_survey(rng, (sender, via), survey, peers, effects)
                {
                    let own = Reports { survey: id, reports: vec![self.node_status(&name).into()] };
                    self.surveys.handle_reports(now, rng, own, &mut self.effects);
                }
            }
            Kind::Reports(reports) => self.surveys.handle_reports(now, rng, reports, effects),
        }
        self.advance(now, rng);
    }

    /// Takes the result of a job. Results must come in the order of their jobs.
    pub fn handle_done(&mut self, now: Time, rng: &mut Rng, done: Done) {
        self.effects.finish_job();
        self.effects.stats.disk_errors += u64::from(done.result.is_err());
        self.effects.stats.corrupt_chunks += u64::from(matches!(done.result, Ok(Outcome::Corrupt)));
        let Job { manifest, ticket, .. } = &done.job;
        match (&done.job.work, done.result) {
            (Work::Commit { .. }, result) => {
                if result.is_ok() {
                    self.installed(now, rng, manifest, true);
                }
                let (name, version) = (manifest.name.clone(), manifest.version);
                self.effects.events.push_back(Event::Committed {
                    name,
                    version,
                    result: result.map(drop),
                });
            }
            (Work::Install, Ok(_)) => self.installed(now, rng, manifest, false),
            (Work::Read { .. }, Ok(Outcome::Corrupt)) => self.damaged(now, rng, manifest),
            (Work::Read { index }, Ok(Outcome::Span(span))) => {
                self.server.handle_read(*ticket, *index, Some(span));
            }
            (Work::Read { index }, result) => {
                if let Err(error) = result {
                    warn!(artifact = %manifest.name, %error, "cannot read an artifact");
                }
                self.server.handle_read(*ticket, *index, None);
            }
            (_, result) => {
                if let Some(fetch) = self.fetches.active_mut().find(|fetch| fetch.ticket == *ticket)
                {
                    fetch.handle_done(now, Done { job: done.job, result }, &mut self.effects);
                }
            }
        }
        self.advance(now, rng);
    }

    /// When [`Self::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Time {
        let fetches = self.fetches.active().filter_map(Fetch::poll_timeout);
        let others = self.server.poll_timeout().into_iter().chain(self.surveys.poll_timeout());
        fetches.chain(others).fold(self.reconciler.poll_timeout(), Time::min)
    }

    pub fn handle_timeout(&mut self, now: Time, rng: &mut Rng) {
        for fetch in self.fetches.active_mut() {
            if let Some(last_source) = fetch.handle_timeout(now, &mut self.effects) {
                self.reconciler.search(now, rng, Some(last_source));
            }
        }
        if self.fetches.abandon(now) {
            self.reconciler.search(now, rng, None);
        }
        self.surveys.handle_timeout(now, rng, self.reconciler.peers(), &mut self.effects);
        self.advance(now, rng);
    }

    /// The next frame to send. Frames to one destination should leave in this order.
    pub fn poll_send(&mut self) -> Option<(Destination, Frame)> {
        self.effects.sends.pop_front()
    }

    /// The next job for the store. At most 32 are out at a time.
    pub fn poll_job(&mut self) -> Option<Job> {
        self.effects.start_job()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        self.effects.events.pop_front()
    }

    fn advance(&mut self, now: Time, rng: &mut Rng) {
        let ring_busy = now < self.ring_busy_until;
        self.reconciler.advance(now, rng, &self.catalog, &mut self.effects);
        self.fetches.schedule(now, ring_busy, &mut self.effects);
        self.server.advance(now, ring_busy, &mut self.effects);
    }

    fn node_status(&self, name: &ArtifactName) -> NodeStatus {
        NodeStatus { id: self.node, name: self.node_name.to_string(), status: self.status(name) }
    }

    fn handle_poll(&mut self, now: Time, from: &Peer, poll: &Poll) {
        let &Poll { fingerprint, multicast, round, .. } = poll;
        let asked = poll.asked.contains(&poll_tag(self.node));
        let fetch = self.fetches.find(fingerprint);
        let takes_part = fetch.is_some_and(|fetch| fetch.handle_poll(now, from.id, poll, asked));
        if asked && !takes_part {
            let leave = Want { fingerprint, multicast, round: Some(round), ..Want::default() };
            self.effects.send(Destination::Address(from.address), Kind::Want(leave));
        }
    }

    fn installed(&mut self, now: Time, rng: &mut Rng, manifest: &Arc<Manifest>, local: bool) {
        if !self.catalog.lacks(manifest) {
            return;
        }
        let removed = manifest.content.is_none();
        let before = self.catalog.digest();
        self.catalog.install(manifest);
        self.server.stop_serving(&manifest.name);
        let from_afar = self.fetches.installed(manifest).is_some_and(|fetch| !fetch.is_multicast());
        self.reconciler.installed(now, rng, manifest, before, local || from_afar);
        if self.fetches.is_empty() {
            self.reconciler.caught_up();
        }
        self.effects.stats.versions_installed += 1;
        let event = if removed { Event::Removed } else { Event::Complete };
        self.effects.events.push_back(event(manifest.clone()));
    }

    fn damaged(&mut self, now: Time, rng: &mut Rng, manifest: &Arc<Manifest>) {
        if self.catalog.get(&manifest.name) != Some(manifest) {
            return;
        }
        self.catalog.mark_damaged(&manifest.name);
        self.server.stop_serving(&manifest.name);
        self.fetches.note_leftover(manifest);
        self.reconciler.search(now, rng, None);
        self.effects.events.push_back(Event::Damaged(manifest.name.clone()));
    }
}
