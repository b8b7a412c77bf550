//! The boots that have proved themselves, and where each node is.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::Peer;
use super::copies::Reception;
use super::proto::frame::Response;
use super::replay::Window;
use crate::model::{BootId, NodeId, Time};

pub const MAX_PEERS: usize = 4096;

/// What we remember of one boot.
pub struct Session {
    pub peer: Arc<Peer>,
    pub window: Window,
    pub reception: Reception,
    /// Whether the peer has said that it hears our multicast.
    pub hears_us: bool,
    /// The counter of the datagram that last set `hears_us`, so that an older one that arrives late
    /// is ignored.
    pub hearing_counter: u64,
    /// The nonce that this boot answered. A boot is challenged only after it starts, and can answer
    /// only before it ends. So of two boots of one node, the later has the higher nonce.
    proof: u64,
    /// A later boot of the node has answered since.
    superseded: bool,
    advertises: bool,
    highest_counter: u64,
    heard: Time,
    /// When it answered, and how long it had run by then.
    answered: (Time, Duration),
}

impl Session {
    pub fn new(now: Time, peer: Peer, response: &Response) -> Self {
        Self {
            peer: Arc::new(peer),
            window: Window::new(response.floor),
            reception: Reception::default(),
            hears_us: false,
            hearing_counter: 0,
            proof: response.nonce,
            superseded: false,
            advertises: !response.advertise.is_empty(),
            highest_counter: 0,
            heard: now,
            answered: (now, Duration::from_micros(response.uptime_micros)),
        }
    }

    /// How long it has run, if it still does.
    pub fn uptime(&self, now: Time) -> Duration {
        let (at, uptime) = self.answered;
        uptime + now.since(at)
    }

    /// Returns whether the datagram is new. Only the newest moves the peer's address.
    pub fn accept(&mut self, now: Time, from: SocketAddr, counter: u64) -> bool {
        if !self.window.insert(counter) {
            return false;
        }
        self.heard = now;
        if counter > self.highest_counter {
            self.highest_counter = counter;
            if !self.advertises && self.peer.address != from {
                Arc::make_mut(&mut self.peer).address = from;
            }
        }
        true
    }
}

#[derive(Default)]
pub struct Peers {
    /// Includes superseded boots: their windows must outlive them in case they were not dead.
    sessions: BTreeMap<BootId, Box<Session>>,
    latest: BTreeMap<NodeId, BootId>,
    hints: BTreeMap<NodeId, SocketAddr>,
    hint_order: VecDeque<NodeId>,
}

impl Peers {
    /// The session of `boot`, unless it is unknown or superseded.
    pub fn trusted(&mut self, boot: BootId) -> Option<&mut Session> {
        self.sessions.get_mut(&boot).map(Box::as_mut).filter(|session| !session.superseded)
    }

    pub fn get(&self, node: NodeId) -> Option<&Session> {
        self.sessions.get(self.latest.get(&node)?).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, node: NodeId) -> Option<&mut Session> {
        self.trusted(*self.latest.get(&node)?)
    }

    /// The latest boot of each node.
    pub fn iter(&self) -> impl Iterator<Item = &Session> {
        self.latest.values().map(|boot| &*self.sessions[boot])
    }

    /// The node that was last heard at `address`.
    pub fn last_at(&self, address: SocketAddr) -> Option<&Peer> {
        let there = self.iter().filter(|session| session.peer.address == address);
        there.max_by_key(|session| session.heard).map(|session| &*session.peer)
    }

    /// Adds a boot that has just answered. Returns the one that was forgotten to make room.
    pub fn insert(&mut self, mut session: Session) -> Option<BootId> {
        let Peer { id, boot, .. } = *session.peer;
        if let Some(earlier) = self.remove(boot) {
            session.window = earlier.window;
        }
        let evicted = (self.sessions.len() >= MAX_PEERS).then(|| self.evict()).flatten();
        match self.get_mut(id) {
            Some(rival) if rival.proof > session.proof => session.superseded = true,
            Some(rival) => rival.superseded = true,
            None => {}
        }
        if !session.superseded {
            self.latest.insert(id, boot);
        }
        self.sessions.insert(boot, Box::new(session));
        evicted
    }

    fn evict(&mut self) -> Option<BootId> {
        let idlest = self.sessions.values().min_by_key(|it| (!it.superseded, it.heard))?.peer.boot;
        self.remove(idlest).map(|_| idlest)
    }

    fn remove(&mut self, boot: BootId) -> Option<Box<Session>> {
        let session = self.sessions.remove(&boot)?;
        if !session.superseded {
            self.latest.remove(&session.peer.id);
        }
        Some(session)
    }

    pub fn hint(&mut self, node: NodeId, address: SocketAddr) {
        if self.hints.insert(node, address).is_none() {
            self.hint_order.push_back(node);
        }
        if self.hints.len() > MAX_PEERS
            && let Some(oldest) = self.hint_order.pop_front()
        {
            self.hints.remove(&oldest);
        }
    }

    pub fn address(&self, node: NodeId) -> Option<SocketAddr> {
        let heard = self.get(node).map(|session| session.peer.address);
        heard.or_else(|| self.hints.get(&node).copied())
    }
}
