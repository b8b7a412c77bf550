//! Decides when to advertise, and to whom.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use rand::seq::IteratorRandom;

use super::{Settings, Trickle};
use crate::model::{NodeId, Rng, Time};
use crate::wire::{Destination, Via};

/// How many peers beyond the link are told in an interval while there is news. At rest it is one.
/// In a young overlay some nodes are in very few views, so news must cover most of each view.
const FAN_OUT: usize = 8;

/// For how many doublings of the shortest interval a change counts as news.
const NEWS_DOUBLINGS: u32 = 3;

/// A peer in the overlay.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Neighbour {
    pub id: NodeId,
    pub address: SocketAddr,
    /// Whether multicast is known to work between it and this node.
    pub on_link: bool,
}

/// Trickle over a multicast link, and over the overlay peers beyond it.
///
/// An advertisement by unicast reaches one peer that may never pick this node in turn, so the
/// caller should answer an inconsistent one directly.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Advertiser {
    settings: Settings,
    link: Trickle,
    /// The timer for peers beyond the link. It is never suppressed, because agreement with one peer
    /// says nothing about what the others have heard.
    overlay: Trickle,
    peers: Vec<Neighbour>,
    /// No one on the link has agreed with us since we last advertised there.
    unanswered: bool,
    /// Whether there has been any change or disagreement. Until then, intervals are short only
    /// because the node has just started, and there is no news to spread.
    stirred: bool,
    due: BTreeSet<Destination>,
    suppressed: u64,
}

impl Advertiser {
    pub fn new(settings: Settings, now: Time, rng: &mut Rng) -> Self {
        Self {
            settings,
            link: Trickle::new(settings, now, rng),
            overlay: Trickle::new(Settings { redundancy: 0, ..settings }, now, rng),
            peers: Vec::new(),
            unanswered: false,
            stirred: false,
            due: BTreeSet::new(),
            suppressed: 0,
        }
    }

    /// Replaces the overlay peers.
    pub fn set_peers(&mut self, peers: impl IntoIterator<Item = Neighbour>) {
        self.peers.clear();
        self.peers.extend(peers);
    }

    pub fn peers(&self) -> &[Neighbour] {
        &self.peers
    }

    /// The length of the link's current interval.
    pub fn interval(&self) -> Duration {
        self.link.interval()
    }

    /// How often this node has kept quiet on the link because others had said the same.
    pub fn suppressed(&self) -> u64 {
        self.suppressed
    }

    /// Someone advertised the same as this node would.
    pub fn hear_consistent(&mut self, via: Via) {
        if via == Via::Multicast {
            self.link.hear_consistent();
            self.unanswered = false;
        }
    }

    /// Someone advertised something else.
    pub fn hear_inconsistent(&mut self, now: Time, rng: &mut Rng, via: Via) {
        self.stirred = true;
        match via {
            Via::Multicast => self.link.reset(now, rng),
            Via::Unicast => self.overlay.reset(now, rng),
        }
    }

    /// What this node advertises has changed.
    pub fn reset(&mut self, now: Time, rng: &mut Rng) {
        self.stirred = true;
        self.link.reset(now, rng);
        self.overlay.reset(now, rng);
    }

    /// As [`Self::reset`], and also advertises at once. For a change that began at this node: no
    /// one else can be about to say the same, so there is nothing to listen for first.
    pub fn announce(&mut self, now: Time, rng: &mut Rng) {
        self.reset(now, rng);
        self.due.insert(Destination::Group);
        self.pick_peers(rng, false, FAN_OUT);
    }

    /// When [`Self::handle_timeout`] is next due.
    pub fn poll_timeout(&self) -> Time {
        self.link.poll_timeout().min(self.overlay.poll_timeout())
    }

    pub fn handle_timeout(&mut self, now: Time, rng: &mut Rng) {
        let has_turn = self.link.transmit_at().is_some_and(|at| at <= now);
        if self.link.handle_timeout(now, rng) {
            self.due.insert(Destination::Group);
            // Also tell one peer on the link by unicast, in case multicast has silently failed.
            // While it works, suppression keeps most nodes from getting here. Once it fails they
            // all do, and the news spreads by gossip.
            if self.unanswered || self.link.is_at_rest() {
                self.pick_peers(rng, true, 1);
            }
            self.unanswered = true;
        } else if has_turn {
            self.suppressed += 1;
        }
        if self.overlay.handle_timeout(now, rng) {
            let news = self.settings.interval_min.saturating_mul(1 << NEWS_DOUBLINGS);
            let has_news = self.stirred && self.overlay.interval() <= news;
            self.pick_peers(rng, false, if has_news { FAN_OUT } else { 1 });
        }
    }

    /// Where an advertisement is to go now.
    pub fn poll_send(&mut self) -> Option<Destination> {
        self.due.pop_first()
    }

    fn pick_peers(&mut self, rng: &mut Rng, on_link: bool, count: usize) {
        let picked = self.peers.iter().filter(|peer| peer.on_link == on_link).sample(rng, count);
        self.due.extend(picked.iter().map(|peer| Destination::Address(peer.address)));
    }
}

#[cfg(test)]
mod tests {
    use rand::SeedableRng;

    use super::*;

    const NODES: u16 = 32;
    const HOUR: Duration = Duration::from_secs(3600);

    /// Runs nodes that all agree for an hour. Returns how many multicasts and unicasts they sent.
    fn idle(believed_on_link: bool, multicast_works: bool) -> (u64, u64) {
        let rng = &mut Rng::seed_from_u64(1);
        let mut nodes = Vec::new();
        for own in 0..NODES {
            let mut node = Advertiser::new(Settings::default(), Time::ZERO, rng);
            node.set_peers((0..NODES).filter(|&other| other != own).map(|other| Neighbour {
                id: NodeId(other.into()),
                address: ([127, 0, 0, 1], other).into(),
                on_link: believed_on_link,
            }));
            nodes.push(node);
        }
        let (mut multicasts, mut unicasts) = (0, 0);
        for _ in 0..1_000_000 {
            let timeouts = nodes.iter().map(Advertiser::poll_timeout);
            let (now, sender) = timeouts.zip(0..).min().unwrap();
            if now > Time::ZERO + HOUR {
                return (multicasts, unicasts);
            }
            nodes[sender].handle_timeout(now, rng);
            while let Some(to) = nodes[sender].poll_send() {
                if to != Destination::Group {
                    unicasts += 1;
                    continue;
                }
                multicasts += 1;
                for other in (0..nodes.len()).filter(|&other| multicast_works && other != sender) {
                    nodes[other].hear_consistent(Via::Multicast);
                }
            }
        }
        panic!("time stands still");
    }

    #[test]
    fn only_a_turn_that_is_passed_up_counts_as_suppressed() {
        let (settings, rng) = (Settings::default(), &mut Rng::seed_from_u64(1));
        let mut node = Advertiser::new(settings, Time::ZERO, rng);
        node.hear_consistent(Via::Multicast);
        while node.interval() < settings.interval_min * 4 {
            node.handle_timeout(node.poll_timeout(), rng);
        }
        assert_eq!((node.suppressed(), node.poll_send()), (1, Some(Destination::Group)));
    }

    #[test]
    fn an_idle_link_carries_about_one_advertisement_an_interval() {
        let (multicasts, unicasts) = idle(true, true);
        let intervals = 44;
        assert!((intervals..=2 * intervals).contains(&multicasts), "{multicasts}");
        assert!((1..=multicasts).contains(&unicasts), "{unicasts}");
    }

    #[test]
    fn without_multicast_every_node_uses_unicast_sparingly_whether_or_not_it_knows() {
        for believed_on_link in [false, true] {
            let (multicasts, unicasts) = idle(believed_on_link, false);
            assert!(unicasts > u64::from(NODES) * 40, "{unicasts}");
            assert!(multicasts + unicasts < HOUR.as_secs(), "{multicasts} + {unicasts}");
        }
    }
}
