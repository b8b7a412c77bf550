//! Cyclon (Voulgaris, Gavidia and van Steen, 2005): every node keeps a small random sample of the
//! live nodes, by swapping part of it with its oldest peer once a period.
//!
//! [`View`] holds the rules of the enhanced shuffle. [`Cyclon`] adds what a real network needs:
//!
//! - A request is repeated before its peer is given up, and the peer stays listed meanwhile.
//! - A reply also fills the initiator's free slots, and a node greets the peers that it learns of
//!   while it has any. In a cluster no larger than a view, all thus soon list all.
//! - A multicast hello, the given contacts and the peers that were lost lead to first contacts, and
//!   join the sides of a partition.

mod frames;
mod search;
#[cfg(test)]
mod tests;
mod view;

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;
use tracing::debug;

use self::search::Search;
pub use self::view::{Entry, View};
use crate::model::{NodeId, Rng, Time};
use crate::wire::proto::cyclon::{self as pb, Frame, frame::Kind};
use crate::wire::{Destination, Peer};

/// How many requests a peer may leave unanswered. Together they take half a period.
const ATTEMPTS: u32 = 4;

/// A node with free slots stops its extra shuffles after this many have found no new peer.
const HURRIED_SHUFFLES: u32 = 3;

/// Frames beyond this are dropped, as the network might have dropped them.
const MAX_OUTGOING: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Settings {
    pub view_size: usize,
    /// How many entries each side of a shuffle sends, counting the initiator's own.
    pub shuffle_length: usize,
    pub period: Duration,
    /// Whether to multicast hellos.
    pub multicast: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self { view_size: 20, shuffle_length: 8, period: Duration::from_secs(10), multicast: true }
    }
}

impl Settings {
    /// The pause between a new node's first searches, and between extra shuffles.
    fn short_pause(&self) -> Duration {
        (self.period / 10).min(Duration::from_millis(50))
    }
}

/// Counts since the start.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub hellos_sent: u64,
    pub requests_sent: u64,
    pub replies_sent: u64,
    /// Shuffles that this node started and that were answered.
    pub shuffles: u64,
    /// Peers dropped because they did not answer.
    pub peers_lost: u64,
    /// Entries dropped for a name or an address that no node can have.
    pub malformed_entries: u64,
}

/// One node's part in the overlay. Call [`Cyclon::poll_send`] and [`Cyclon::poll_timeout`] after
/// every input.
#[derive(Clone, Debug)]
pub struct Cyclon {
    settings: Settings,
    view: View,
    search: Search,
    next_period: Time,
    awaited: Option<Awaited>,
    hurry: Option<Hurry>,
    outgoing: VecDeque<(Destination, Frame)>,
    stats: Stats,
}

/// The peer of this period's shuffle, until it replies.
#[derive(Clone, Copy, Debug)]
struct Awaited {
    id: NodeId,
    attempts: u32,
    until: Time,
}

/// Extra shuffles, to fill the view.
#[derive(Clone, Copy, Debug)]
struct Hurry {
    left: u32,
    next: Time,
}

impl Cyclon {
    pub fn new(settings: Settings, own: NodeId, now: Time, rng: &mut Rng) -> Self {
        let next_period = now + rng.random_range(Duration::ZERO..settings.period);
        let view = View::new(own, settings.view_size);
        Self { search: Search::new(settings, now), ..Self::with_view(settings, view, next_period) }
    }

    /// A node that has settled with `view`, and searches for no one until its next period is over.
    pub fn with_view(settings: Settings, view: View, next_period: Time) -> Self {
        let Settings { view_size, shuffle_length, period, .. } = settings;
        assert!((1..=view_size).contains(&shuffle_length), "the shuffle length was validated");
        Self {
            settings,
            view,
            search: Search::new(settings, next_period + period),
            next_period,
            awaited: None,
            hurry: None,
            outgoing: VecDeque::new(),
            stats: Stats::default(),
        }
    }

    /// The current peers, in the order of their ids.
    pub fn view(&self) -> &[Entry] {
        self.view.entries()
    }

    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    /// Replaces the addresses at which other nodes may be found: the seeds, then the peers
    /// remembered from an earlier run. This node's own may be among them.
    pub fn set_contacts(&mut self, now: Time, contacts: impl IntoIterator<Item = SocketAddr>) {
        if self.search.set_contacts(contacts) && self.view().is_empty() {
            self.search.restart(now);
        }
    }

    /// Takes note of any traffic from `peer`. Cheap enough to call for every datagram.
    pub fn handle_heard(&mut self, now: Time, peer: &Peer) {
        if self.view.room() == 0 && !self.view.contains(peer.id) {
            return;
        }
        let was_alone = self.view().is_empty();
        self.view.meet(peer.into());
        self.search.find(peer.id);
        if was_alone {
            self.start_hurrying(now);
        }
    }

    pub fn handle_frame(&mut self, now: Time, rng: &mut Rng, peer: &Peer, frame: Frame) {
        if peer.id == self.view.owner() {
            return;
        }
        self.search.find(peer.id);
        self.handle_heard(now, peer);
        match frame.kind {
            Some(Kind::Hello(hello)) => self.handle_hello(rng, peer, hello),
            Some(Kind::Request(request)) => self.handle_request(now, rng, peer, &request),
            Some(Kind::Reply(reply)) => self.handle_reply(now, peer, &reply),
            // A kind from a later release.
            None => {}
        }
    }

    /// When [`Self::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Time {
        let occasional = [self.awaited.map(|peer| peer.until), self.hurry.map(|hurry| hurry.next)];
        let regular = self.next_period.min(self.search.poll_timeout());
        occasional.into_iter().flatten().fold(regular, Time::min)
    }

    pub fn handle_timeout(&mut self, now: Time, rng: &mut Rng) {
        if let Some(awaited) = self.awaited.take_if(|awaited| awaited.until <= now) {
            self.ask_or_give_up(now, rng, awaited);
        }
        if self.next_period <= now {
            self.start_period(now, rng);
        }
        if let Some(hurry) = self.hurry.take_if(|hurry| hurry.next <= now) {
            self.shuffle_early(now, rng, hurry);
        }
        if let Some(round) = self.search.handle_timeout(now, rng, &self.view) {
            if let Some(answer_one_in) = round.hello {
                self.send(Destination::Group, frames::hello(answer_one_in));
            }
            round.contacts.into_iter().for_each(|address| self.request(rng, None, address));
        }
    }

    pub fn poll_send(&mut self) -> Option<(Destination, Frame)> {
        self.outgoing.pop_front()
    }

    /// Adds a few quick shuffles, if the view has free slots.
    pub fn start_hurrying(&mut self, now: Time) {
        let next = self.hurry.map_or(now + self.settings.short_pause(), |hurry| hurry.next);
        self.hurry = (self.view.room() > 0).then_some(Hurry { left: HURRIED_SHUFFLES, next });
    }

    fn start_period(&mut self, now: Time, rng: &mut Rng) {
        self.next_period = now + self.settings.period;
        self.search.grow_older();
        if let Some(&Entry { id, .. }) = self.view.grow_older() {
            self.ask_or_give_up(now, rng, Awaited { id, attempts: 0, until: now });
        }
    }

    fn ask_or_give_up(&mut self, now: Time, rng: &mut Rng, Awaited { id, attempts, .. }: Awaited) {
        let Some(peer) = self.view().iter().find(|entry| entry.id == id) else { return };
        if attempts < ATTEMPTS {
            self.request(rng, Some(id), peer.address);
            let until = now + self.settings.period / (2 * ATTEMPTS);
            self.awaited = Some(Awaited { id, attempts: attempts + 1, until });
        } else if let Some(peer) = self.view.remove(id) {
            debug!(name = &*peer.name, address = %peer.address, "a peer does not answer");
            self.stats.peers_lost += 1;
            self.search.lose(peer);
            if self.view().is_empty() {
                self.search.restart(now);
            }
        }
    }

    /// Asks a random peer, not the oldest, which is the likeliest to be dead.
    fn shuffle_early(&mut self, now: Time, rng: &mut Rng, Hurry { left, .. }: Hurry) {
        if self.view.room() > 0
            && let Some(&Entry { id, address, .. }) = self.view().choose(rng)
        {
            self.request(rng, Some(id), address);
            let next = now + self.settings.short_pause();
            self.hurry = (left > 1).then_some(Hurry { left: left - 1, next });
        }
    }

    /// Starts a shuffle. Nothing is kept: the reply says which entries were offered.
    fn request(&mut self, rng: &mut Rng, id: Option<NodeId>, address: SocketAddr) {
        let offered = self.sample(rng, self.settings.shuffle_length - 1, id);
        let request = frames::request(&offered, self.view.room());
        self.send(Destination::Address(address), request);
    }

    /// Entries to send to `receiver`. A peer that is slow to reply is not passed on.
    fn sample(&self, rng: &mut Rng, count: usize, receiver: Option<NodeId>) -> Vec<&Entry> {
        let excluded = [receiver, self.awaited.map(|awaited| awaited.id)];
        self.view.sample(rng, count, &excluded.into_iter().flatten().collect::<Vec<_>>())
    }

    fn handle_hello(&mut self, rng: &mut Rng, peer: &Peer, hello: pb::Hello) {
        if hello.answer_one_in == 0 {
            return;
        }
        self.search.overhear_hello();
        // At least as many nodes as are in the view are likely to hear this hello. Limiting the
        // odds by that keeps a sender that hears no answers, and so asks for ever more, from being
        // answered by every node.
        let one_in = hello.answer_one_in.max(self.view().len() as u32 / 2);
        if rng.random_ratio(1, one_in) {
            self.request(rng, Some(peer.id), peer.address);
        }
    }

    fn handle_request(&mut self, now: Time, rng: &mut Rng, peer: &Peer, request: &pb::Request) {
        let offered = self.decode(&request.entries);
        let count = self.settings.shuffle_length.saturating_add(request.room as usize);
        let sample = self.sample(rng, count, Some(peer.id));
        let sent: Vec<_> = sample.iter().map(|entry| entry.id).collect();
        self.send(Destination::Address(peer.address), frames::reply(&sample, &offered));

        let strangers = self.strangers(&offered);
        self.view.accept_request(peer.into(), &offered, &sent);
        self.greet(now, &strangers);
    }

    fn handle_reply(&mut self, now: Time, peer: &Peer, reply: &pb::Reply) {
        self.awaited.take_if(|awaited| awaited.id == peer.id);
        self.stats.shuffles += 1;
        let received = self.decode(&reply.entries);
        let sent: Vec<_> = reply.received.iter().copied().map(NodeId).collect();

        let strangers = self.strangers(&received);
        self.view.accept_reply(peer.into(), &received, &sent);
        self.greet(now, &strangers);
    }

    fn decode(&mut self, entries: &[pb::Entry]) -> Vec<Entry> {
        let entries = &entries[..entries.len().min(self.settings.view_size)];
        let mut decoded: Vec<_> = entries.iter().filter_map(frames::decode).collect();
        self.stats.malformed_entries += (entries.len() - decoded.len()) as u64;
        decoded.retain(|entry| !self.search.is_outdated(entry));
        decoded
    }

    /// The addresses of those `entries` that are about to fill free slots.
    fn strangers(&self, entries: &[Entry]) -> Vec<SocketAddr> {
        let is_new =
            |entry: &&Entry| entry.id != self.view.owner() && !self.view.contains(entry.id);
        entries.iter().filter(is_new).take(self.view.room()).map(|entry| entry.address).collect()
    }

    /// Sends a hello to peers that this node has just learned of, since they may not know of it
    /// either. Also starts extra shuffles, since there may be more such peers.
    fn greet(&mut self, now: Time, strangers: &[SocketAddr]) {
        for &address in strangers {
            self.send(Destination::Address(address), frames::hello(0));
            self.start_hurrying(now);
        }
    }

    fn send(&mut self, destination: Destination, kind: Kind) {
        if self.outgoing.len() == MAX_OUTGOING {
            return;
        }
        match kind {
            Kind::Hello(_) => self.stats.hellos_sent += 1,
            Kind::Request(_) => self.stats.requests_sent += 1,
            Kind::Reply(_) => self.stats.replies_sent += 1,
        }
        self.outgoing.push_back((destination, Frame { kind: Some(kind) }));
    }
}
