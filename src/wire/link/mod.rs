//! The wire layer of one node, as a pure state machine.

mod receive;
#[cfg(test)]
mod tests;
mod transmit;
mod twins;

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::copies::Requests;
use super::fragments::Reassembly;
use super::handshake::{Counters, Strangers};
use super::packing::{MAX_BATCH, SendQueue};
use super::peers::Peers;
use super::report::Incidents;
use super::sealing::Keyring;
use super::{Frame, Key, Peer, Stats, Target, Via, Warning};
use crate::model::{BootId, NodeId, Time};

/// The smallest `mtu`.
pub const MIN_MTU: usize = 512;
/// The largest `mtu`, which is the largest UDP payload.
pub const MAX_MTU: usize = MAX_BATCH;

/// With no sign of anyone's multicast for this long, it no longer counts as known to work. Only
/// voters are sent the copies that reveal a failure sooner.
const MULTICAST_SILENCE: Duration = Duration::from_secs(300);

#[derive(Clone, Debug)]
pub struct Settings {
    pub cluster: String,
    /// Datagrams are sealed with the first key, and opened with any. With no key, anyone can read
    /// and forge them.
    pub keys: Vec<Key>,
    /// The largest UDP payload to send, from [`MIN_MTU`] to [`MAX_MTU`].
    pub mtu: usize,
    /// If false, what is meant for the group goes to the voters by unicast.
    pub multicast: bool,
    /// Where others should send, if not to the address that our datagrams come from.
    pub advertise: Option<SocketAddr>,
}

/// A protocol's frame from a running node, delivered at most once.
#[derive(Clone, Debug)]
pub struct Received {
    pub peer: Arc<Peer>,
    pub via: Via,
    pub frame: Frame,
}

/// Describes the datagrams that [`Link::poll_transmit`] has written.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transmit {
    /// Each is sent all of the datagrams. The group comes first.
    pub targets: Vec<Target>,
    /// The size of every datagram but the last, which may be shorter.
    pub segment_size: usize,
}

/// Turns frames into sealed datagrams and back. It has no timers: call [`Link::poll_transmit`]
/// after [`Link::send`], and both `poll_*` methods after [`Link::handle_datagram`].
pub struct Link {
    settings: Settings,
    node: NodeId,
    boot: BootId,
    name: Arc<str>,
    started: Time,
    keyring: Keyring,
    counters: Counters,

    peers: Peers,
    strangers: Strangers,
    /// The start, or the last eviction of a peer. The replay windows cover every datagram that was
    /// accepted since then.
    remembering_since: Time,
    /// The other voters.
    voters: BTreeMap<NodeId, Option<SocketAddr>>,
    /// Whether this node is a voter, and the names that the roster gives to addresses.
    votes: bool,
    names: BTreeMap<SocketAddr, Arc<str>>,
    copy_requests: Requests,
    /// The last sign that multicast works, unless that was long ago.
    multicast_worked: Option<Time>,

    outgoing: SendQueue,
    reassembly: Reassembly,
    received: VecDeque<Received>,

    stats: Stats,
    incidents: Incidents,
    fatal: Option<Warning>,
}

impl Link {
    /// `boot` must be random and never used again: it is what keeps nonces from repeating.
    pub fn new(settings: Settings, node: NodeId, boot: BootId, name: Arc<str>, now: Time) -> Self {
        assert!((MIN_MTU..=MAX_MTU).contains(&settings.mtu), "the MTU was validated");
        Self {
            keyring: Keyring::new(&settings.cluster, &settings.keys),
            outgoing: SendQueue::new(settings.mtu),
            settings,
            node,
            boot,
            name,
            started: now,
            counters: Counters::default(),
            peers: Peers::default(),
            strangers: Strangers::default(),
            remembering_since: now,
            voters: BTreeMap::new(),
            votes: false,
            names: BTreeMap::new(),
            copy_requests: Requests::default(),
            multicast_worked: None,
            reassembly: Reassembly::default(),
            received: VecDeque::new(),
            stats: Stats::default(),
            incidents: Incidents::default(),
            fatal: None,
        }
    }

    /// Replaces the keys. Peers stay trusted, and the counter runs on, so no nonce repeats.
    pub fn set_keys(&mut self, keys: &[Key]) {
        self.keyring = Keyring::new(&self.settings.cluster, keys);
    }

    /// The ids of the keys, the sealing key's first. They are not secret: each datagram's header
    /// has one.
    pub fn key_ids(&self) -> Vec<u32> {
        self.keyring.ids().collect()
    }

    pub fn mtu(&self) -> usize {
        self.settings.mtu
    }

    /// Replaces the voters. An address given here is used only if no other is known.
    pub fn set_voters(&mut self, voters: impl IntoIterator<Item = (NodeId, Option<SocketAddr>)>) {
        self.voters = voters.into_iter().filter(|(node, _)| *node != self.node).collect();
    }

    /// Says whether this node is a voter, and what the voters at these addresses are called.
    pub fn set_roster(&mut self, votes: bool, names: BTreeMap<SocketAddr, Arc<str>>) {
        (self.votes, self.names) = (votes, names);
    }

    /// Says where a node may be, until it is heard from.
    pub fn hint(&mut self, node: NodeId, address: SocketAddr) {
        self.peers.hint(node, address);
    }

    /// The latest boot of `node` to have proved itself. It may have stopped since.
    pub fn peer(&self, node: NodeId) -> Option<&Peer> {
        self.peers.get(node).map(|session| &*session.peer)
    }

    /// Whether multicast is known to work between this node and `node`: it has been seen to in one
    /// direction, and has not been found to fail in either.
    pub fn shares_link(&self, node: NodeId) -> bool {
        self.multicast_worked.is_some()
            && !self.copy_requests.contains(node)
            && self.peers.get(node).is_some_and(|session| {
                session.reception.heard().is_some()
                    || (session.hears_us && !session.reception.is_lost())
            })
    }

    /// How many nodes are sent copies because they do not hear our multicast.
    pub fn copied_peers(&self) -> usize {
        self.copy_requests.nodes().len()
    }

    pub fn stats(&self) -> &Stats {
        &self.stats
    }

    pub fn warnings(&self, now: Time) -> Vec<Warning> {
        let unheard = self.peers.iter().filter(|session| session.reception.deserves_warning(now));
        let from: Vec<_> = unheard.map(|session| session.peer.name.clone()).collect();
        let not_hearing =
            (self.settings.multicast && !from.is_empty()).then_some(Warning::NotHearing { from });
        self.incidents.warnings(now).chain(self.copying_warning(now)).chain(not_hearing).collect()
    }

    /// Why this node must stop, if it has met a node with the same id or name that takes
    /// precedence.
    pub fn fatal(&self) -> Option<&Warning> {
        self.fatal.as_ref()
    }

    /// A warning's text. If it is about datagrams that cannot be opened, it names the node that is
    /// known at their address, if there is one.
    pub fn describe(&self, warning: &Warning) -> String {
        let name = warning.refused().and_then(|address| {
            let met = self.peers.last_at(address).map(|peer| &peer.name);
            met.or(self.names.get(&address))
        });
        name.map_or_else(|| warning.to_string(), |name| format!("{name} at {warning}"))
    }

    fn report(&mut self, now: Time, from: SocketAddr, warning: Warning) {
        if warning.is_fatal() {
            self.fatal = Some(warning.clone());
        }
        if self.incidents.record(now, from, warning.clone()) {
            tracing::warn!("{}", self.describe(&warning));
        }
    }

    fn copying_warning(&self, now: Time) -> Option<Warning> {
        let peers = self.copy_requests.lasting(now).filter_map(|node| self.peer(node));
        let to: Vec<_> = peers.map(|peer| peer.name.clone()).collect();
        (self.settings.multicast && !to.is_empty()).then_some(Warning::Copying { to })
    }

    fn expire(&mut self, now: Time) {
        self.strangers.expire(now, &mut self.stats.dropped);
        self.multicast_worked.take_if(|worked| now.since(*worked) > MULTICAST_SILENCE);
    }
}
