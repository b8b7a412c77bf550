//! First contact: telling a running node from a recording of one.
//!
//! A boot that is new to us is a stranger until it echoes a nonce of ours. Its answer also names
//! the counter from which its datagrams cannot have reached an earlier run of this node.

use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::time::Duration;

use super::Via;
use super::header::Header;
use super::report::Dropped;
use crate::model::{Backoff, BootId, Time};

/// The oldest that a held datagram can be and still be delivered.
pub const MAX_MEMORY: Duration = Duration::from_secs(1);
/// How long a challenge can be answered.
const PATIENCE: Duration = Duration::from_secs(10);
/// The pause between challenges to one stranger.
const RETRY: Backoff = Backoff::new(Duration::from_millis(2), Duration::from_millis(250));
const MAX_STRANGERS: usize = 4096;
/// For each stranger. Enough for the largest split frame at the default MTU.
const MAX_HELD: usize = 64;
/// For all strangers together.
const MAX_HELD_BYTES: usize = 2 << 20;
/// The precision with which [`Counters`] records when datagrams were sent.
const RESOLUTION: Duration = Duration::from_millis(1);

/// Numbers our datagrams, and remembers when the recent ones were sent.
#[derive(Default)]
pub struct Counters {
    last: u64,
    marks: VecDeque<(Time, u64)>,
}

impl Counters {
    pub fn next(&mut self, now: Time) -> u64 {
        self.last += 1;
        if self.marks.back().is_none_or(|(at, _)| now.since(*at) >= RESOLUTION) {
            while self.marks.front().is_some_and(|(at, _)| now.since(*at) > MAX_MEMORY) {
                self.marks.pop_front();
            }
            self.marks.push_back((now, self.last));
        }
        self.last
    }

    /// A counter from which all datagrams were sent less than `memory` ago.
    pub fn floor(&self, now: Time, memory: Duration) -> u64 {
        let memory = memory.min(MAX_MEMORY);
        let first = self.marks.partition_point(|(at, _)| now.since(*at) >= memory);
        self.marks.get(first).map_or(self.last + 1, |(_, counter)| *counter)
    }
}

/// What is known of a datagram apart from its body.
#[derive(Clone, Copy)]
pub struct Arrival {
    pub header: Header,
    pub from: SocketAddr,
    pub via: Via,
}

/// An opened datagram that waits for its sender's answer.
pub struct Held {
    pub arrival: Arrival,
    pub body: Box<[u8]>,
}

impl Held {
    fn cost(&self) -> usize {
        size_of::<Self>() + self.body.len()
    }
}

pub struct Stranger {
    /// Rises from one stranger to the next.
    pub nonce: u64,
    pub heard_multicast: bool,
    met: Time,
    next_challenge: Time,
    retry: Backoff,
    /// The counter of the last datagram whose challenge we answered.
    answered: u64,
    held: VecDeque<Held>,
}

impl Stranger {
    /// Whether to send the stranger a handshake now. `challenge` is the counter of the datagram
    /// that has just arrived, if it holds a challenge. A new challenge is answered at once, but a
    /// replayed one waits for the back-off like any other datagram.
    pub fn take_turn(&mut self, now: Time, challenge: Option<u64>) -> bool {
        match challenge {
            Some(counter) if counter > self.answered => self.answered = counter,
            _ if now < self.next_challenge => return false,
            _ => {}
        }
        self.next_challenge = now + self.retry.next_pause();
        true
    }
}

/// The boots that we have challenged. They are kept apart from the peers, so that replayed
/// datagrams cannot evict a peer.
#[derive(Default)]
pub struct Strangers {
    by_boot: BTreeMap<BootId, Stranger>,
    by_nonce: BTreeMap<u64, BootId>,
    last_nonce: u64,
    held_bytes: usize,
}

impl Strangers {
    /// Holds a datagram if there is room, and returns its sender.
    pub fn hold(
        &mut self,
        now: Time,
        arrival: Arrival,
        body: &[u8],
        dropped: &mut Dropped,
    ) -> &mut Stranger {
        let Header { boot, counter, .. } = arrival.header;
        let stranger = self.by_boot.entry(boot).or_insert_with(|| {
            self.last_nonce += 1;
            self.by_nonce.insert(self.last_nonce, boot);
            Stranger {
                nonce: self.last_nonce,
                heard_multicast: false,
                met: now,
                next_challenge: now,
                retry: RETRY,
                answered: 0,
                held: VecDeque::new(),
            }
        });
        stranger.heard_multicast |= arrival.via == Via::Multicast;
        let same =
            |held: &Held| held.arrival.header.counter == counter && held.arrival.via == arrival.via;
        if stranger.held.iter().any(same) {
            dropped.replay += 1;
            return stranger;
        }
        if stranger.held.len() == MAX_HELD {
            self.held_bytes -= stranger.held.pop_front().map_or(0, |oldest| oldest.cost());
            dropped.unproven += 1;
        }
        if self.held_bytes < MAX_HELD_BYTES {
            let held = Held { arrival, body: body.into() };
            self.held_bytes += held.cost();
            stranger.held.push_back(held);
        } else {
            dropped.unproven += 1;
        }
        stranger
    }

    /// Drops the strangers that have not answered in time, and makes room for one more.
    pub fn expire(&mut self, now: Time, dropped: &mut Dropped) {
        while let Some((_, &oldest)) = self.by_nonce.first_key_value()
            && (self.by_boot.len() >= MAX_STRANGERS
                || now.since(self.by_boot[&oldest].met) > PATIENCE)
        {
            dropped.unproven += self.remove(oldest).len() as u64;
        }
    }

    /// Whether `boot` has yet to answer the challenge with this nonce.
    pub fn awaits(&self, boot: BootId, nonce: u64) -> bool {
        self.by_nonce.get(&nonce) == Some(&boot)
    }

    /// Ends the challenge to `boot`, and returns what was held from it.
    pub fn remove(&mut self, boot: BootId) -> VecDeque<Held> {
        let Some(stranger) = self.by_boot.remove(&boot) else { return VecDeque::new() };
        self.by_nonce.remove(&stranger.nonce);
        self.held_bytes -= stranger.held.iter().map(Held::cost).sum::<usize>();
        stranger.held
    }
}
