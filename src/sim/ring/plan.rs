//! Draws a cluster from a seed.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use crate::model::Rng;
use crate::protocol::rmp::{Limits, Role};
use crate::sim::world::Setup;

const KIB: usize = 1024;

/// Limits that a few messages reach, so that short runs fetch from disk, trim the log and install
/// snapshots.
const TIGHT: Limits = Limits {
    recent: 2 * KIB,
    unsettled: 8 * KIB,
    backlog: 24 * KIB,
    pool: 256 * KIB,
    excerpt: 4 * KIB,
    outbox: 16 * KIB,
};

pub fn draw(rng: &mut Rng) -> Vec<Setup> {
    let hosts = *[1, 2, 3, 3, 3, 3, 4, 4, 5, 5, 5, 6, 7].choose(rng).expect("there are sizes");
    let voters = *[3, 3, 5, 5, 7].choose(rng).expect("there are sizes");
    let listeners = if hosts > 3 { rng.random_range(0..=1) } else { 0 };
    // More than half, so that hosts that have lost their logs cannot found a second ring.
    let expect = rng.random_range(hosts / 2 + 1..=hosts - listeners);
    let (tight, multicast) = (rng.random_ratio(1, 2), !rng.random_ratio(1, 8));
    let forget_after = Duration::from_secs(if rng.random_ratio(1, 5) { 1 } else { 3600 });
    let setup = |host| {
        let mut setup = Setup::new(host, expect);
        let rmp = &mut setup.node.rmp;
        (rmp.voters, rmp.forget_after) = (voters.max(expect), forget_after);
        rmp.role = match host {
            _ if host >= hosts - listeners => Role::Listener,
            _ if rng.random_ratio(1, 6) => Role::Voter,
            _ => Role::Auto,
        };
        if tight {
            (rmp.limits, setup.retain) = (TIGHT, 64 * KIB as u64);
        }
        if rng.random_ratio(1, 4) {
            setup.node.link.mtu = rng.random_range(512..1400);
        }
        setup.seeds = (0..hosts.min(3)).collect();
        if multicast { setup } else { setup.without_multicast() }
    };
    (0..hosts).map(setup).collect()
}
