//! One site, which is RMP's word for a node: its state, and the dispatch of its inputs.
//!
//! The token, the election and the roster are one state machine, whose rules span the modules
//! below. Logic that can stand alone is a component in the parent module, and a module here
//! connects each component to that state machine.

mod application;
mod boot;
mod catch_up;
mod commands;
mod following;
mod founding;
mod inspection;
mod joining;
mod membership;
#[cfg(test)]
mod planted;
mod publishing;
mod quorum;
mod reformation;
mod relaying;
mod repair;
mod rivalry;
mod stability;
mod status;
#[cfg(test)]
mod tests;
mod token;
mod transport;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

pub use boot::{Boot, Replay};
#[cfg(test)]
pub use planted::Bug;
pub use status::Status;

use super::announcer::Announcer;
use super::arrivals::Arrivals;
use super::barriers::Barriers;
use super::catch_up::{Backfill, Fetcher, Server};
use super::journal::Journal;
use super::levels::PeerLevels;
use super::log::Log;
use super::mode::Mode;
use super::pace::Pace;
use super::pool::Pool;
use super::publishing::Publishing;
use super::queue::OrderingQueue;
use super::round_trip::RoundTrip;
use super::subscription::Feed;
use super::watch::Watch;
use super::{
    CommandError, FeatureLevel, Holdings, Identity, Job, List, Member, Outcome, Read, ReadId,
    Settings, Start, Stats, Subscription, Ticket,
};
use crate::model::{NodeId, Position, RingId, Seq, Time};
use crate::protocol::Context;
use crate::wire::proto::rmp::{self as pb, frame::Kind};
use crate::wire::{Destination, Peer};

/// One node's part in RMP, whether it votes or listens.
///
/// Give it any number of inputs, call [`drive`](Self::drive), and collect the effects. Whatever has
/// arrived by then is handled as one batch.
#[derive(Clone, Debug)]
pub struct Rmp {
    /// `settings.fail_after` is the value that the ring uses. `pace` has this node's configured
    /// value.
    settings: Settings,
    pace: Pace,
    me: Member,
    address: Option<SocketAddr>,
    /// The most bytes that one fragment carries.
    fragment_room: usize,
    identity: Identity,
    log: Log,
    journal: Journal,

    publishing: Publishing,
    fetcher: Fetcher,
    backfill: Backfill,
    server: Server,
    announcer: Announcer,
    barriers: Barriers,
    levels: PeerLevels,

    mode: Mode,
    /// How often the mode table has been consulted, which numbers the lines of a trace.
    transitions: u64,
    queue: OrderingQueue,
    pool: Pool,
    arrivals: Arrivals,
    watch: Watch,
    /// The time that one pass of the token takes.
    round_trip: RoundTrip,
    /// When each voter, and each other node that was heard recently, was last heard.
    heard: BTreeMap<NodeId, Time>,
    tidied: Time,

    token: token::Token,
    stability: stability::Stability,
    repair: repair::Repair,
    transport: transport::Transport,
    reformation: reformation::Reformation,
    quorum: quorum::Quorum,
    founding: founding::Founding,
    rivalry: rivalry::Rivalry,
    joining: joining::Joining,
    membership: membership::Membership,
    command: Option<commands::Running>,

    /// The log is being set aside, and this run of the site does nothing more.
    retired: bool,
    sends: VecDeque<(Destination, pb::Frame)>,
    events: VecDeque<Event>,
    stats: Stats,
    #[cfg(test)]
    bug: Option<Bug>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Event {
    /// The end of a [`submit`](Rmp::submit).
    Outcome { ticket: Ticket, outcome: Outcome },
    /// The end of a [`command`](Rmp::command).
    Command(Result<(), CommandError>),
    /// A peer needs these entries. Answer with [`handle_read`](Rmp::handle_read).
    Read { id: ReadId, from: Seq, through: Seq, max_bytes: usize },
    /// Once the jobs so far are on disk, start again from what is there, under a new boot id.
    Restart,
}

impl Rmp {
    pub fn handle_frame(&mut self, cx: &mut Context, peer: &Arc<Peer>, frame: pb::Frame) {
        let Some(kind) = frame.kind else { return };
        if self.retired || !self.check_ring(cx, peer, RingId(frame.ring), &kind) {
            return;
        }
        self.heard.insert(peer.id, cx.now);
        let levels = frame.levels.unwrap_or_default();
        let level = FeatureLevel::decode(levels.node);
        if carries_levels(&kind) {
            self.levels.note_rise(cx.now, peer.id, levels, self.settings.fail_after);
            let is_outdated =
                level < self.lowest_level_of_members() && self.list().is_voter(peer.id);
            self.levels.note_voter(peer.id, is_outdated);
        }
        let from = Member { id: peer.id, boot: peer.boot.short() };
        let store = (&self.log, self.journal.holdings());
        match kind {
            Kind::Data(data) => self.handle_data(cx, peer.id, data),
            Kind::Ack(ack) => self.handle_ack(cx, ack),
            Kind::Nack(nack) => self.handle_nack(cx, peer.id, nack),
            Kind::Report(report) => self.handle_report(cx, peer.id, report),
            Kind::Nudge(_) => self.wake_token(cx.now, Duration::ZERO),
            Kind::Probe(probe) => self.handle_probe(cx, peer.id, &probe),
            Kind::ProbeReply(reply) => self.handle_probe_reply(cx.now, peer.id, reply),
            Kind::Elect(elect) => self.handle_elect(cx, elect),
            Kind::Vote(vote) => self.handle_vote(from, vote),
            Kind::Win(win) => self.handle_win(cx, win),
            Kind::Outdated(outdated) => self.handle_outdated(cx, outdated),
            Kind::Seek(seek) => self.handle_seek(cx, peer, seek),
            Kind::Announce(announce) => self.handle_announce(cx, peer.id, announce),
            Kind::Join(join) => self.handle_join(cx, peer, level, join),
            Kind::Welcome(_) => self.handle_welcome(cx.now, peer.id),
            Kind::Depart(depart) => self.handle_depart(cx, from, depart),
            Kind::Fetch(fetch) => self.server.handle_fetch(cx, store, (peer.id, level), fetch),
            Kind::Recall(recall) => self.server.handle_recall(cx, store, peer.id, &recall),
            Kind::More(more) => self.server.handle_more(cx.now, peer.id, &more),
            Kind::Piece(piece) => self.handle_piece(cx, peer.id, piece),
            Kind::Check(check) => {
                let own = (&self.log, self.identity.promise);
                if let Some(checked) = self.barriers.handle_check(peer.id, check, own) {
                    self.send(Destination::Node(peer.id), Kind::Checked(checked));
                }
            }
            Kind::Checked(checked) => self.barriers.handle_checked(peer.id, checked),
            Kind::Rumour(rumour) => self.handle_rumour(cx.now, rumour, false),
        }
        self.pass_on_served();
    }

    /// The first `jobs` jobs are on disk, which now has these `holdings`.
    pub fn handle_synced(&mut self, jobs: u64, holdings: Holdings, wants_snapshot: bool) {
        self.journal.handle_synced(jobs, holdings, wants_snapshot);
    }

    /// Has the disk check a little more of the log.
    pub fn scrub(&mut self) {
        if !self.retired {
            self.journal.scrub(self.log.settled().seq);
        }
    }

    /// Does all that the inputs so far, and the time, call for.
    ///
    /// Each step sees what the earlier ones have changed. They are in the order in which a message
    /// needs them, so that one call takes it as far as it can go.
    pub fn drive(&mut self, cx: &mut Context) {
        if self.retired {
            return;
        }
        self.tidy(cx.now);
        // Ask before `advance_marks` counts this site's own disk. `owes_report` explains why.
        let report_due = self.owes_report();

        // First the log and the epoch, since everything else reads them.
        self.drive_founding(cx);
        self.follow_queue(cx.now);
        self.drive_reformation(cx);
        self.advance_marks();

        // Then whether there is a quorum. That depends on the route to the ring, and on rival rings.
        self.drive_relaying(cx);
        self.drive_rivalry(cx);
        self.drive_quorum(cx);

        // Then what there is to order, and after it the token. A token site so orders its own new
        // packets at once, and its Ack shares a datagram with them and carries its report.
        self.drive_publishing(cx);
        self.drive_departure(cx);
        self.drive_token(cx);
        if report_due {
            self.report_stored();
        }

        // Then the requests for what is still missing. A repair may start a fetch, and a node that
        // is fetching does not ask to join.
        self.drive_repair(cx);
        self.drive_catch_up(cx);
        self.drive_joining(cx);

        // Last, whatever waits on the results of the steps above.
        self.drive_command(cx);
        self.drive_barriers(cx);
        self.tell_followers(cx);
        if !self.retired {
            self.store_level();
        }
        cx.due(self.token_deadline());
    }

    /// Frees what has gone stale. It needs no timer: an idle site has nothing to free.
    fn tidy(&mut self, now: Time) {
        if now.since(self.tidied) < self.settings.fail_after * 3 {
            return;
        }
        self.tidied = now;
        self.pool.expire(now);
        self.transport.expire(now);
        self.server.expire(now);
        let (list, lately) = (self.log.list(), self.settings.fail_after * 3);
        self.heard.retain(|&id, heard| list.is_voter(id) || now.since(*heard) < lately);
    }

    pub fn poll_send(&mut self) -> Option<(Destination, pb::Frame)> {
        self.sends.pop_front()
    }

    pub fn poll_job(&mut self) -> Option<Job> {
        self.journal.poll_job()
    }

    pub fn poll_event(&mut self) -> Option<Event> {
        let outcome = self.publishing.poll_outcome();
        outcome
            .map(|(ticket, outcome)| Event::Outcome { ticket, outcome })
            .or_else(|| self.events.pop_front())
    }

    pub fn subscribe(&self, start: Start) -> Subscription {
        Subscription::new(start, &self.feed(false))
    }

    pub fn read(&self, now: Time, subscription: &mut Subscription) -> Read {
        subscription.read(&self.feed(self.can_commit(now)))
    }

    fn feed(&self, up_to_date: bool) -> Feed<'_> {
        Feed {
            ring: self.identity.ring.unwrap_or_default(),
            boot: self.me.boot,
            log: &self.log,
            holdings: self.journal.holdings(),
            backfill: &self.backfill,
            arrivals: &self.arrivals,
            ring_settled: self.stability.ring_settled,
            up_to_date,
        }
    }

    pub fn id(&self) -> NodeId {
        self.me.id
    }

    pub fn ring(&self) -> Option<RingId> {
        self.identity.ring
    }

    pub fn name(&self) -> &str {
        &self.settings.name
    }

    pub fn head(&self) -> Position {
        self.log.head()
    }

    /// The latest list.
    pub fn list(&self) -> &Arc<List> {
        self.log.list()
    }

    /// The list as of the settled mark, which no change of epoch can take back.
    pub fn settled_list(&self) -> &List {
        &self.log.settled_state().list
    }

    /// Whom [`Destination::Voters`] stands for.
    pub fn voters(&self) -> impl Iterator<Item = (NodeId, Option<SocketAddr>)> {
        let others = self.list().voters.iter().filter(|voter| voter.id != self.me.id);
        others.map(|voter| (voter.id, voter.address))
    }

    fn is_voter(&self) -> bool {
        self.list().is_voter(self.me.id)
    }

    fn is_member(&self) -> bool {
        self.list().members.contains(&self.me)
    }

    /// How long the token may be overdue. A slow network stretches it.
    pub fn patience(&self) -> Duration {
        self.settings.fail_after.max(self.pace.need()).max(self.round_trip.smoothed() * 4)
    }

    /// Whether it is worth measuring how long full datagrams take to the voters and back.
    pub fn wants_soundings(&self, now: Time) -> bool {
        self.is_voter() && (!self.is_member() || !self.hears_token(now) || self.pace.is_stretched())
    }

    /// Sets the round trip of full datagrams to a majority of the voters, or `None` if no majority
    /// has answered lately.
    pub fn set_full_round_trip(&mut self, round_trip: Option<Duration>) {
        self.pace.set_full_round_trip(round_trip);
    }

    /// Whether this voter's links are so slow that they would hold the ring up. Unmeasured links
    /// count as too slow only if the voter has already dropped out of the ring.
    fn is_unfit(&self) -> bool {
        let suits = self.pace.suits(self.settings.fail_after);
        self.is_voter() && !suits.unwrap_or(!self.membership.has_dropped_out())
    }

    /// How long to wait before repeating a frame that the token is waiting for. The wait is capped,
    /// because one slow pass inflates the round trip's timeout, and a single wait must not be so
    /// long that the token is taken for lost.
    fn repeat_after(&self) -> Duration {
        let limit = (self.settings.fail_after / 6).max(self.round_trip.smoothed() * 3 / 2);
        self.round_trip.timeout().min(limit)
    }

    fn token_deadline(&self) -> Time {
        // A heartbeat is never repeated for a listener, so a listener allows for losing a few.
        let heartbeats = if self.is_member() { 1 } else { 4 };
        self.watch.deadline(self.patience(), self.settings.heartbeat() * heartbeats)
    }

    /// Whether the token of the promised epoch is alive, as far as this site can hear.
    fn hears_token(&self, now: Time) -> bool {
        self.mode != Mode::Reforming && now < self.token_deadline()
    }

    /// Whether what this site publishes now can be expected to commit.
    pub fn has_quorum(&self, now: Time) -> bool {
        self.can_commit(now) && !self.is_outranked()
    }

    /// Whether the ring works, though it may be giving way to another.
    fn can_commit(&self, now: Time) -> bool {
        let follows = if self.hears_token(now) {
            self.has_committed_epoch()
        } else {
            self.announcer.is_caught_up()
        };
        follows && self.ring_is_alive(now) && !self.is_stalled(now)
    }

    /// Whether this site follows the Acks of an epoch whose first list is committed.
    fn has_committed_epoch(&self) -> bool {
        self.queue.applied() > 0 && self.log.committed() >= self.log.state().epoch_start()
    }

    fn send(&mut self, to: Destination, kind: Kind) {
        let ring = self.identity.ring.unwrap_or_default().0;
        let state = self.log.settled_state();
        let levels =
            self.levels.encode(state.rise, state.position.seq).filter(|_| carries_levels(&kind));
        self.sends.push_back((to, pb::Frame { ring, kind: Some(kind), levels }));
    }

    fn store_identity(&mut self) {
        self.journal.push(Job::Identity(self.identity.clone()));
    }
}

/// Whether a frame of this kind carries feature levels. Every node sends one of these kinds now and
/// then, and they have room to spare, since none is cut to fill a datagram.
fn carries_levels(kind: &Kind) -> bool {
    matches!(kind, Kind::Ack(_) | Kind::Announce(_) | Kind::Join(_) | Kind::Fetch(_))
}
