//! Tests the paths to some peers: unicast, multicast each way, and large datagrams.
//!
//! Each trial is repeated until it is answered, so that loss is not taken for a broken path. On a
//! sound network that is once.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use prost::Message as _;

use crate::model::{NodeId, Time};
use crate::wire::proto::checkup::{Frame, Ping, Pong, frame::Kind};
use crate::wire::{Destination, Link, Peer, Via};

/// Enough for every voter and a view of the default size. So many ids still fit the smallest
/// datagram.
pub const MAX_PEERS: usize = 52;

/// How often a trial is repeated. Even at 50% loss, a working path fails every attempt only once in
/// 65,000 checkups.
const ATTEMPTS: usize = 16;
/// The pause between trials. Without it they would share a datagram, and be lost together.
const PAUSE: Duration = Duration::from_millis(10);
/// How long the last answers may take.
const LINGER: Duration = Duration::from_millis(750);
/// Sizes to fall back on. 1232 suits the smallest path that IPv6 allows.
const SMALLER_SIZES: [usize; 4] = [1400, 1232, 1024, 512];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Trial {
    Unicast,
    /// The peer hears this node's multicast.
    MulticastOut,
    MulticastIn,
    /// A UDP payload of this size reaches the peer.
    Size(usize),
}

/// A peer, and what is known of the path to it.
#[derive(Clone, Debug)]
pub struct Path {
    pub id: NodeId,
    pub name: Arc<str>,
    pub address: SocketAddr,
    /// The ids of the keys that it holds, the sealing one first.
    pub keys: Vec<u32>,
    passed: BTreeSet<Trial>,
}

impl Path {
    pub fn new(id: NodeId, name: Arc<str>, address: SocketAddr) -> Self {
        Self { id, name, address, keys: Vec::new(), passed: BTreeSet::new() }
    }

    pub fn has_passed(&self, trial: Trial) -> bool {
        match trial {
            Trial::Size(size) => self.largest_size() >= Some(size),
            _ => self.passed.contains(&trial),
        }
    }

    pub fn largest_size(&self) -> Option<usize> {
        match self.passed.last() {
            Some(&Trial::Size(size)) => Some(size),
            _ => None,
        }
    }
}

#[derive(Debug, Default)]
pub struct Checkup {
    round: Option<Round>,
    sends: VecDeque<(Destination, Frame)>,
}

#[derive(Debug)]
struct Round {
    id: u64,
    trials: Vec<Trial>,
    paths: Vec<Path>,
    /// How many attempts have been made, counting all trials.
    step: usize,
    due: Time,
    is_over: bool,
}

impl Checkup {
    /// Starts a round, in place of any other. `id` is random.
    pub fn start(&mut self, now: Time, id: u64, paths: Vec<Path>, mtu: usize, multicast: bool) {
        let mut trials = vec![Trial::Unicast, Trial::Size(mtu)];
        if multicast {
            trials.extend([Trial::MulticastOut, Trial::MulticastIn]);
        }
        trials.extend(SMALLER_SIZES.into_iter().filter(|&size| size < mtu).map(Trial::Size));
        self.round = Some(Round { id, trials, paths, step: 0, due: now, is_over: false });
    }

    pub fn handle_frame(&mut self, me: NodeId, link: &Link, peer: &Peer, via: Via, frame: Frame) {
        match frame.kind {
            Some(Kind::Ping(ping)) if ping.asked.contains(&me.0) => {
                let Ping { round, trial, .. } = ping;
                let pong =
                    |padding| Kind::Pong(Pong { round, trial, keys: link.key_ids(), padding });
                let to = if ping.answer_by_multicast {
                    Destination::Link
                } else {
                    Destination::Node(peer.id)
                };
                let length = if ping.answer_in_full { link.frame_room() } else { 0 };
                self.sends.push_back((to, padded(length, pong)));
            }
            Some(Kind::Pong(pong)) => {
                if let Some(round) = self.round.as_mut().filter(|round| round.id == pong.round)
                    && let Some(&trial) = round.trials.get(pong.trial as usize)
                    && let Some(path) = round.paths.iter_mut().find(|path| path.id == peer.id)
                    && (trial != Trial::MulticastIn || via == Via::Multicast)
                {
                    path.passed.insert(trial);
                    path.keys = pong.keys;
                }
            }
            Some(Kind::Ping(_)) | None => {}
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        self.round.as_ref().filter(|round| !round.is_over).map(|round| round.due)
    }

    /// Gives the next trial its turn, if it is time.
    pub fn drive(&mut self, now: Time, link: &Link) {
        let Some(round) = self.round.as_mut().filter(|it| it.due <= now && !it.is_over) else {
            return;
        };
        let steps = ATTEMPTS * round.trials.len();
        let is_sound = |path: &Path| round.trials.iter().all(|&trial| path.has_passed(trial));
        if round.step == steps || round.paths.iter().all(is_sound) {
            round.is_over = true;
            return;
        }
        self.sends.extend(round.pings(round.step % round.trials.len(), link));
        round.step += 1;
        round.due = now + if round.step == steps { LINGER } else { PAUSE };
    }

    pub fn poll_send(&mut self) -> Option<(Destination, Frame)> {
        self.sends.pop_front()
    }

    /// What a round has found, once it is over.
    pub fn take_paths(&mut self) -> Option<Vec<Path>> {
        self.round.take_if(|round| round.is_over).map(|round| round.paths)
    }
}

impl Round {
    /// The pings of one trial, for the peers that have not yet passed it.
    fn pings(&self, index: usize, link: &Link) -> Vec<(Destination, Frame)> {
        let trial = self.trials[index];
        let ping = |asked| {
            let answer_by_multicast = trial == Trial::MulticastIn;
            let (round, number) = (self.id, index as u32);
            let ping = Ping { round, trial: number, asked, answer_by_multicast, ..Ping::default() };
            let length = match trial {
                Trial::Size(size) => link.frame_room() - (link.mtu() - size),
                _ => 0,
            };
            padded(length, |padding| Kind::Ping(Ping { padding, ..ping.clone() }))
        };
        let pending = self.paths.iter().filter(|path| !path.has_passed(trial));
        if trial == Trial::MulticastOut {
            let asked: Vec<_> = pending.map(|path| path.id.0).collect();
            return Vec::from_iter((!asked.is_empty()).then(|| (Destination::Link, ping(asked))));
        }
        pending.map(|path| (Destination::Address(path.address), ping(vec![path.id.0]))).collect()
    }
}

/// Builds a frame with `kind`, giving it enough padding to bring it up to `length` bytes.
pub(super) fn padded(length: usize, kind: impl Fn(Bytes) -> Kind) -> Frame {
    let frame = |padding| Frame { kind: Some(kind(vec![0; padding].into())) };
    frame(length.saturating_sub(frame(length).encoded_len() - length))
}
