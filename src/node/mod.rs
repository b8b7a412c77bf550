//! One node, as a pure state machine that composes the protocols.
//!
//! The daemon and the simulator run it alike, in turns:
//!
//! 1. Give it a batch of inputs: datagrams, clients' requests, and the results of earlier outputs.
//! 2. Call [`Node::drive`] once.
//! 3. Drain [`Node::poll_output`], and then [`Node::poll_transmit`], so that the disk starts first.
//! 4. Call [`Node::read`] for each subscriber that can take more.
//! 5. Wait for another input, or until [`Node::poll_timeout`].

mod boot;
mod neighbourhood;
mod output;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use rand::RngExt as _;

pub use self::boot::{Boot, Recovered, Settings, StoredRing};
use self::neighbourhood::Neighbourhood;
pub use self::output::Output;
use crate::governance::{Governor, Origin, Rejection};
use crate::model::{Filter, Rng, Time};
use crate::protocol::Context;
use crate::protocol::artifacts::{self, Artifacts};
use crate::protocol::checkup::{self, Checkup, Path};
use crate::protocol::cyclon::Cyclon;
use crate::protocol::rmp::{self, List, Rmp, Start};
use crate::protocol::sounding::{self, Soundings};
use crate::router::{Read, Router, SubscriberId};
use crate::state::SharedLog;
use crate::state::ledger::Id;
use crate::wire::{Destination, Frame, Key, Link, Received, Transmit, Via, Warning};

/// Artifacts' frames are held back while this many bytes wait to be sent. That bounds how much the
/// ring's frames can have to queue behind.
const BULK_BACKLOG: usize = 64 << 10;

pub struct Node {
    rng: Rng,
    link: Link,
    cyclon: Cyclon,
    artifacts: Artifacts,
    log: SharedLog,
    router: Router,
    governor: Option<Governor>,
    /// The next deadline of `log` or `governor`.
    log_wake: Option<Time>,
    neighbourhood: Neighbourhood,
    checkup: Checkup,
    soundings: Soundings,
    scrub_pause: Duration,
    next_scrub: Time,
    /// The list whose voters the link was last given.
    list: Option<Arc<List>>,
}

impl Node {
    pub fn new(settings: Settings, recovered: Recovered, boot: Boot, now: Time) -> Self {
        let Boot { id: boot, mut rng, address } = boot;
        let StoredRing { identity, log, machines, holdings, outbox } = recovered.ring;
        let (id, name) = (identity.node, settings.rmp.name.clone());
        let address = settings.link.advertise.or(address);
        let link = Link::new(settings.link, id, boot, name.clone(), now);
        let frame_room = link.frame_room();
        let artifacts = artifacts::Settings {
            node: id,
            node_name: name,
            trickle: settings.trickle,
            policy: settings.artifacts,
            frame_room,
        };
        let ring = rmp::Boot { identity, log, holdings, outbox, boot, frame_room, address };
        let soundings = Soundings::new(settings.rmp.fail_after);
        let mut log = SharedLog::new(Rmp::new(settings.rmp, ring, now), machines);
        let mut node = Self {
            link,
            cyclon: Cyclon::new(settings.cyclon, id, now, &mut rng),
            artifacts: Artifacts::new(artifacts, &recovered.artifacts, now, &mut rng),
            governor: settings.governance.map(|it| Governor::new(it, &mut log, address, now)),
            log,
            router: Router::default(),
            log_wake: Some(now),
            neighbourhood: Neighbourhood::default(),
            checkup: Checkup::default(),
            soundings,
            scrub_pause: settings.scrub_pause,
            next_scrub: now + settings.scrub_pause,
            list: None,
            rng,
        };
        node.follow_list();
        node
    }

    /// Starts afresh from what is stored of the ring. Subscribers keep their cursors. The artifacts
    /// go on as they were, since their store stays open and may have jobs under way.
    pub fn restart(&mut self, settings: Settings, ring: StoredRing, boot: Boot, now: Time) {
        let fresh = Self::new(settings, Recovered { ring, artifacts: Vec::new() }, boot, now);
        let earlier = std::mem::replace(self, fresh);
        if let Some((governor, earlier)) = self.governor.as_mut().zip(earlier.governor) {
            governor.inherit(earlier);
        }
        (self.artifacts, self.checkup) = (earlier.artifacts, earlier.checkup);
        self.router = earlier.router;
        self.artifacts.set_node(self.log.rmp().id());
    }

    pub fn link(&self) -> &Link {
        &self.link
    }

    pub fn cyclon(&self) -> &Cyclon {
        &self.cyclon
    }

    pub fn log(&self) -> &SharedLog {
        &self.log
    }

    pub fn log_mut(&mut self) -> &mut SharedLog {
        &mut self.log
    }

    pub fn rmp(&self) -> &Rmp {
        self.log.rmp()
    }

    /// For submissions, commands, and the results of disk work.
    pub fn rmp_mut(&mut self) -> &mut Rmp {
        self.log.rmp_mut()
    }

    pub fn router(&self) -> &Router {
        &self.router
    }

    /// For ending subscriptions, and for deliveries that come from disk or are taken back.
    pub fn router_mut(&mut self) -> &mut Router {
        &mut self.router
    }

    pub fn subscribe(&mut self, filter: Filter, start: Start) -> SubscriberId {
        self.router.subscribe(self.log.rmp(), filter, start)
    }

    /// What a subscriber can have next.
    pub fn read(&mut self, now: Time, subscriber: SubscriberId) -> Read {
        self.router.read(now, self.log.rmp(), subscriber)
    }

    pub fn artifacts(&self) -> &Artifacts {
        &self.artifacts
    }

    /// For puts and surveys.
    pub fn artifacts_mut(&mut self) -> &mut Artifacts {
        &mut self.artifacts
    }

    /// There is one if the node belongs to a subsystem.
    pub fn governor(&self) -> Option<&Governor> {
        self.governor.as_ref()
    }

    /// For rules, and the results of attempts to act.
    pub fn governor_mut(&mut self) -> Option<&mut Governor> {
        self.governor.as_mut()
    }

    /// Gives the governor a reading, as its device sent it at `time` by the wall clock.
    pub fn handle_reading(
        &mut self,
        now: Time,
        unit: &str,
        raw: &[u8],
        origin: Origin,
        time: String,
    ) -> Result<Id, Rejection> {
        let governor = self.governor.as_mut().ok_or(Rejection::NoSubsystem)?;
        governor.handle_reading((now, &mut self.rng), unit, raw, origin, time)
    }

    /// Why this node must stop, if another has a better claim to its id or name.
    pub fn duplicate(&self) -> Option<&Warning> {
        self.link.fatal()
    }

    /// What an operator should look into.
    pub fn warnings(&self, now: Time) -> Vec<String> {
        let mut warnings =
            Vec::from_iter(self.link.warnings(now).iter().map(|it| self.link.describe(it)));
        warnings.extend(self.log.rmp().warnings(now).iter().map(ToString::to_string));
        warnings.extend(self.log.level_warning(now));
        warnings.extend(self.artifacts.warnings().map(|warning| warning.to_string()));
        warnings.extend(self.governor.iter().flat_map(|it| it.warnings(now, &self.log)));
        warnings
    }

    /// Replaces the cluster keys, without a restart.
    pub fn set_keys(&mut self, keys: &[Key]) {
        self.link.set_keys(keys);
    }

    /// Starts to test the paths to the voters and the peers in the view.
    pub fn start_checkup(&mut self, now: Time, multicast: bool) {
        let others =
            self.log.rmp().list().voters.iter().filter(|voter| voter.id != self.log.rmp().id());
        let voters = others.filter_map(|voter| {
            let address = self.link.peer(voter.id).map(|peer| peer.address).or(voter.address)?;
            Some(Path::new(voter.id, voter.name.clone(), address))
        });
        let view =
            self.cyclon.view().iter().filter(|peer| !self.log.rmp().list().is_voter(peer.id));
        let peers = view.map(|peer| Path::new(peer.id, peer.name.clone(), peer.address));
        let mut paths = Vec::from_iter(voters.chain(peers));
        // A node that was replaced lingers under its old id. This one may be its successor.
        paths.retain(|path| *path.name != *self.log.rmp().name());
        paths.truncate(checkup::MAX_PEERS);
        self.checkup.start(now, self.rng.random(), paths, self.link.mtu(), multicast);
    }

    /// What the checkup has found, once it is over.
    pub fn take_checkup(&mut self) -> Option<Vec<Path>> {
        self.checkup.take_paths()
    }

    /// Replaces the addresses at which other nodes may be found, the likeliest first.
    pub fn set_contacts(&mut self, now: Time, contacts: impl IntoIterator<Item = SocketAddr>) {
        let mut contacts = contacts.into_iter().peekable();
        if contacts.peek().is_some() {
            self.artifacts.expect_peers();
        }
        self.cyclon.set_contacts(now, contacts);
    }

    /// Takes in one datagram, which is decrypted in place.
    pub fn handle_datagram(&mut self, now: Time, from: SocketAddr, via: Via, datagram: &mut [u8]) {
        let counts = self.warning_counts();
        self.link.handle_datagram(now, from, via, datagram);
        if counts != self.warning_counts() {
            self.heed_link(now);
            self.neighbourhood.invalidate();
        }
        while let Some(received) = self.link.poll_received() {
            // A copy of a node must not be answered as if it were another one.
            if received.peer.id != self.log.rmp().id() && self.duplicate().is_none() {
                self.dispatch(now, received);
            }
        }
    }

    /// Takes the result of an artifact job. Results must come in the order of their jobs.
    pub fn handle_artifact_done(&mut self, now: Time, done: artifacts::Done) {
        self.artifacts.handle_done(now, &mut self.rng, done);
    }

    /// Does all that is due. Call it after each batch of inputs, and at [`Self::poll_timeout`].
    ///
    /// Each part runs after those whose results it uses, so that one call is enough:
    ///
    /// 1. The overlay, because the ring picks its relays from the view, and artifacts their peers.
    /// 2. The ring and the governor, which have deadlines that peers watch.
    /// 3. The scrub and the checkup, whose jobs and frames then queue behind the ring's.
    /// 4. Artifacts, which slow down if the ring has just turned out to be busy.
    pub fn drive(&mut self, now: Time) {
        self.drive_overlay(now);
        self.drive_ring(now);
        if self.next_scrub <= now {
            self.next_scrub = now + self.scrub_pause;
            self.log.rmp_mut().scrub();
        }
        self.checkup.drive(now, &self.link);
        while let Some((destination, frame)) = self.checkup.poll_send() {
            self.link.send(destination, Frame::Checkup(frame));
        }
        if self.log.rmp().is_busy(now) {
            self.artifacts.yield_to_ring(now);
        }
        if self.artifacts.poll_timeout() <= now {
            self.artifacts.handle_timeout(now, &mut self.rng);
        }
    }

    /// When [`Self::drive`] is next due, if no input comes first.
    pub fn poll_timeout(&self) -> Time {
        let regular =
            self.cyclon.poll_timeout().min(self.artifacts.poll_timeout()).min(self.next_scrub);
        [self.log_wake, self.checkup.poll_timeout()].into_iter().flatten().fold(regular, Time::min)
    }

    /// The next thing for the host to do. Drain these after each [`Self::drive`].
    ///
    /// The log's jobs come first, because a read or a restart counts on all earlier jobs being
    /// queued.
    pub fn poll_output(&mut self) -> Option<Output> {
        let rmp = self.log.rmp_mut();
        rmp.poll_job()
            .map(Output::LogJob)
            .or_else(|| rmp.poll_outbox_job().map(Output::OutboxJob))
            .or_else(|| self.log_mut().poll_event().map(Output::from))
            .or_else(|| self.log.poll_answer().map(|(id, answer)| Output::Answer(id, answer)))
            .or_else(|| self.governor.as_mut()?.poll_effect().map(Output::Governance))
            .or_else(|| self.artifacts.poll_job().map(Output::ArtifactJob))
            .or_else(|| self.artifacts.poll_event().map(Output::ArtifactEvent))
    }

    /// Replaces the contents of `buffer` with up to `max_segments` datagrams, back to back.
    ///
    /// Datagrams are not an [`Output`], which would have to own its bytes. This way they are sealed
    /// straight into one reused buffer, and a host whose socket is full can leave the rest queued
    /// while it goes on taking outputs.
    pub fn poll_transmit(
        &mut self,
        now: Time,
        buffer: &mut Vec<u8>,
        max_segments: usize,
    ) -> Option<Transmit> {
        while self.link.backlog() < BULK_BACKLOG
            && let Some((destination, frame)) = self.artifacts.poll_send()
        {
            // Copies would not be paced by their receivers, which ask by unicast for what they want.
            let to =
                if destination == Destination::Group { Destination::Link } else { destination };
            self.link.send(to, Frame::Artifacts(frame));
        }
        self.link.poll_transmit(now, buffer, max_segments)
    }

    fn dispatch(&mut self, now: Time, Received { peer, via, frame }: Received) {
        self.cyclon.handle_heard(now, &peer);
        match frame {
            Frame::Rmp(frame) => {
                let mut cx = Context::new(now, &mut self.rng, self.neighbourhood.peers());
                self.log.rmp_mut().handle_frame(&mut cx, &peer, frame);
            }
            Frame::Governance(frame) => {
                if let Some(governor) = &mut self.governor {
                    governor.handle_frame(now, &self.log, &peer, frame);
                }
            }
            Frame::Checkup(frame) => {
                self.soundings.handle_frame(now, peer.id, &frame);
                self.checkup.handle_frame(self.log.rmp().id(), &self.link, &peer, via, frame);
            }
            Frame::Cyclon(frame) => {
                self.cyclon.handle_frame(now, &mut self.rng, &peer, frame);
                self.neighbourhood.invalidate();
            }
            Frame::Artifacts(frame) => {
                self.artifacts.handle_frame(now, &mut self.rng, &peer, via, frame);
            }
        }
    }

    fn drive_overlay(&mut self, now: Time) {
        if self.cyclon.poll_timeout() <= now {
            self.cyclon.handle_timeout(now, &mut self.rng);
            self.neighbourhood.invalidate();
            // Warnings also end by growing old.
            self.heed_link(now);
        }
        while let Some((destination, frame)) = self.cyclon.poll_send() {
            self.link.send(destination, Frame::Cyclon(frame));
        }
        if self.neighbourhood.refresh(now, self.cyclon.view(), &mut self.link) {
            let peers = self.neighbourhood.peers().iter().copied();
            self.artifacts.set_peers(now, &mut self.rng, peers);
        }
    }

    fn drive_ring(&mut self, now: Time) {
        let mut cx = Context::new(now, &mut self.rng, self.neighbourhood.peers());
        let round_trip = self.soundings.round_trip(now, self.log.rmp().list(), self.log.rmp().id());
        self.log.rmp_mut().set_full_round_trip(round_trip);
        self.log.drive(&mut cx);
        // The governor acts on what the log has just settled, and what it submits leaves in this
        // turn.
        while self.governor.as_mut().is_some_and(|it| it.drive(&mut cx, &mut self.log)) {
            self.log.drive(&mut cx);
        }
        let sounds = self.soundings.is_due(&mut cx, self.log.rmp().wants_soundings(now));
        self.log_wake = cx.wake();
        while let Some((destination, frame)) = self.governor.as_mut().and_then(Governor::poll_send)
        {
            self.link.send(destination, Frame::Governance(frame));
        }
        // The link must know of a new voter before it is given frames for the voters.
        self.follow_list();
        while let Some((destination, frame)) = self.log.rmp_mut().poll_send() {
            self.link.send(destination, Frame::Rmp(frame));
        }
        for (voter, _) in self.log.rmp().voters().filter(|_| sounds) {
            let ping = sounding::ping(now, voter, self.link.frame_room());
            self.link.send(Destination::Node(voter), Frame::Checkup(ping));
        }
    }

    fn follow_list(&mut self) {
        let list = self.log.rmp().list();
        if self.list.as_ref().is_some_and(|known| Arc::ptr_eq(known, list)) {
            return;
        }
        let names = list.voters.iter().filter_map(|it| Some((it.address?, it.name.clone())));
        self.link.set_roster(list.is_voter(self.log.rmp().id()), names.collect());
        self.link.set_voters(self.log.rmp().voters());
        self.list = Some(list.clone());
    }

    /// Counters of the link. One of them rises whenever `heed_link` may have something new to act
    /// on.
    fn warning_counts(&self) -> (u64, u64) {
        let stats = self.link.stats();
        (stats.handshakes, stats.dropped.unknown_key)
    }

    fn heed_link(&mut self, now: Time) {
        let warnings = self.link.warnings(now);
        // The nodes whose key is unknown may have a ring already.
        self.log
            .rmp_mut()
            .hold_founding(warnings.iter().any(|it| matches!(it, Warning::UnknownKey { .. })));
    }
}
