//! Cyclon's view, in the form in which the other protocols use it.

use std::time::Duration;

use crate::model::Time;
use crate::protocol::cyclon::Entry;
use crate::protocol::trickle::Neighbour;
use crate::wire::Link;

/// Any datagram may show that multicast works or has stopped, but it is too costly to ask the link
/// after each one.
const SHELF_LIFE: Duration = Duration::from_millis(50);

#[derive(Debug, Default)]
pub struct Neighbourhood {
    peers: Vec<Neighbour>,
    fresh_until: Time,
}

impl Neighbourhood {
    pub fn peers(&self) -> &[Neighbour] {
        &self.peers
    }

    /// Notes that the view may have changed.
    pub fn invalidate(&mut self) {
        self.fresh_until = Time::ZERO;
    }

    /// Follows the view, tells the link where its peers are, and returns whether anything changed.
    pub fn refresh(&mut self, now: Time, view: &[Entry], link: &mut Link) -> bool {
        if now < self.fresh_until && view.len() == self.peers.len() {
            return false;
        }
        self.fresh_until = now + SHELF_LIFE;
        let current = view.iter().map(|&Entry { id, address, .. }| Neighbour {
            id,
            address,
            on_link: link.shares_link(id),
        });
        if current.clone().eq(self.peers.iter().copied()) {
            return false;
        }
        self.peers = current.collect();
        for peer in &self.peers {
            link.hint(peer.id, peer.address);
        }
        true
    }
}
