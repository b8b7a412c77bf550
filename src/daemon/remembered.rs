//! Decides when to save the peers that a node tries after a restart, so that writes are rare.

use std::net::SocketAddr;
use std::time::Duration;

use crate::model::{Backoff, Time};

const MAX_REMEMBERED: usize = 32;

/// The pause after a save.
const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(600));

pub struct Remembered {
    peers: Vec<SocketAddr>,
    view_size: usize,
    /// Whether this run has saved a full view.
    has_sample: bool,
    not_before: Time,
    backoff: Backoff,
}

impl Remembered {
    pub fn new(peers: Vec<SocketAddr>, view_size: usize) -> Self {
        Self { peers, view_size, has_sample: false, not_before: Time::ZERO, backoff: BACKOFF }
    }

    pub fn peers(&self) -> &[SocketAddr] {
        &self.peers
    }

    /// Returns the peers to save, if a voter or a peer is not among those saved.
    ///
    /// A full view is a sample of a larger fleet, and changes with every shuffle even if the fleet
    /// does not. So only one full view is saved in each run.
    pub fn update(
        &mut self,
        now: Time,
        voters: &[SocketAddr],
        view: &[SocketAddr],
    ) -> Option<Vec<SocketAddr>> {
        let is_sample = view.len() >= self.view_size;
        let view = if self.has_sample { &[] } else { view };
        let mut peers = Vec::new();
        // Keep the peers that are out of reach now, since they may be the only ones in reach next
        // time.
        for address in voters.iter().chain(view).chain(&self.peers) {
            if peers.len() < MAX_REMEMBERED && !peers.contains(address) {
                peers.push(*address);
            }
        }
        if now < self.not_before {
            return None;
        }
        self.has_sample |= is_sample;
        if peers.iter().all(|address| self.peers.contains(address)) {
            return None;
        }
        self.not_before = now + self.backoff.next_pause();
        self.peers.clone_from(&peers);
        Some(peers)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_news_is_saved() {
        let at =
            |ports: &[u16]| Vec::from_iter(ports.iter().map(|&it| ([127, 0, 0, 1], it).into()));
        let mut remembered = Remembered::new(at(&[1]), 3);
        for (second, voters, view, saved) in [
            (0, &[1][..], &[1][..], None),
            (0, &[], &[2], Some(&[2, 1][..])),
            // Too soon after the last.
            (0, &[], &[3], None),
            (10, &[], &[], None),
            (20, &[], &[3, 4, 5], Some(&[3, 4, 5, 2, 1])),
            // Another sample of the same fleet.
            (30, &[1], &[6, 7, 8], None),
            (40, &[9], &[6, 7, 8], Some(&[9, 3, 4, 5, 2, 1])),
        ] {
            let now = Time::ZERO + Duration::from_secs(second);
            assert_eq!(remembered.update(now, &at(voters), &at(view)), saved.map(at), "{second}");
        }
    }
}
