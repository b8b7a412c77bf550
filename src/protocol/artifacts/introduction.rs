//! Holds puts back until the node has compared with its peers, so that it does not reuse a version.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Duration;

use crate::model::{NodeId, Time};
use crate::protocol::trickle::Neighbour;

/// How long a node that has just started waits for a first peer, and how long the rest of its
/// peers are waited for once it has any.
const GRACE: Duration = Duration::from_millis(400);

/// Replaces [`GRACE`] for a first peer, if the node has seeds or remembered peers.
const GRACE_WITH_CONTACTS: Duration = Duration::from_secs(5);

const ASK_AGAIN: Duration = Duration::from_millis(100);
const ASK_AGAIN_MAX: Duration = Duration::from_secs(10);

#[derive(Debug)]
pub enum Introduction {
    Starting { since: Time, until: Time },
    Alone,
    Asking { since: Time, ask_at: Time, compared: BTreeSet<NodeId> },
    Over,
}

impl Introduction {
    pub fn new(now: Time) -> Self {
        Self::Starting { since: now, until: now + GRACE }
    }

    pub fn expect_peers(&mut self) {
        if let Self::Starting { since, until } = self {
            *until = *since + GRACE_WITH_CONTACTS;
        }
    }

    pub fn is_ready(&self) -> bool {
        matches!(self, Self::Alone | Self::Over)
    }

    /// Records that this node knows of everything that `peer` holds.
    pub fn compared_with(&mut self, peer: NodeId) {
        if let Self::Asking { compared, .. } = self {
            compared.insert(peer);
        }
    }

    pub fn poll_timeout(&self) -> Option<Time> {
        match self {
            Self::Starting { until: at, .. } | Self::Asking { ask_at: at, .. } => Some(*at),
            Self::Alone | Self::Over => None,
        }
    }

    /// Returns the peers to ask for their advertisement.
    pub fn advance(&mut self, now: Time, peers: &[Neighbour], comparing: bool) -> Vec<SocketAddr> {
        match self {
            Self::Over => {}
            Self::Starting { until, .. } if peers.is_empty() && now < *until => {}
            _ if peers.is_empty() => *self = Self::Alone,
            Self::Starting { .. } | Self::Alone => {
                *self = Self::Asking { since: now, ask_at: now, compared: BTreeSet::new() };
            }
            Self::Asking { .. } => {}
        }
        let Self::Asking { since, ask_at, compared } = self else { return Vec::new() };
        let waited = now.since(*since);
        let mut silent = peers.iter().filter(|peer| !compared.contains(&peer.id)).peekable();
        if silent.peek().is_none() || (waited >= GRACE && !compared.is_empty() && !comparing) {
            *self = Self::Over;
        } else if *ask_at <= now {
            *ask_at = now + (waited / 4).clamp(ASK_AGAIN, ASK_AGAIN_MAX);
            return silent.map(|peer| peer.address).collect();
        }
        Vec::new()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_with_contacts_waits_longer_before_it_takes_itself_for_alone() {
        let ready_after = |wait: Duration, contacts: bool| {
            let mut introduction = Introduction::new(Time::ZERO);
            if contacts {
                introduction.expect_peers();
            }
            introduction.advance(Time::ZERO + wait, &[], false);
            introduction.is_ready()
        };
        assert!(ready_after(GRACE, false));
        assert!(!ready_after(GRACE, true));
        assert!(ready_after(GRACE_WITH_CONTACTS, true));
    }
}
