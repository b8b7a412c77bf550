//! Draws a cluster from a seed.

use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::faults::millis;
use crate::model::Rng;
use crate::protocol::rmp::{FeatureLevel, Limits, Role};
use crate::sim::world::Setup;

const KIB: usize = 1024;

/// Limits that a few messages reach, so that short runs fetch from disk, trim the log and install
/// snapshots.
const TIGHT: Limits = Limits {
    recent: 2 * KIB,
    unsettled: 8 * KIB,
    backlog: 24 * KIB,
    pool: 256 * KIB,
    batch: 4 * KIB,
    outbox: 16 * KIB,
};

pub fn draw(rng: &mut Rng) -> Vec<Setup> {
    let hosts = *[1, 2, 3, 3, 3, 3, 4, 4, 5, 5, 5, 6, 7].choose(rng).expect("there are sizes");
    let listeners = if hosts > 3 { rng.random_range(0..=1) } else { 0 };
    let (tight, multicast) = (rng.random_ratio(1, 2), !rng.random_ratio(1, 8));
    let (shared, mixed) = (Choices::draw(rng, hosts - listeners), rng.random_ratio(1, 4));
    let old_share = *[0.0, 0.0, 0.0, 0.3, 0.6].choose(rng).expect("there are shares");
    let setup = |host| {
        let is_odd = mixed && rng.random_ratio(1, 3);
        let choices = if is_odd { Choices::draw(rng, hosts - listeners) } else { shared };
        let mut setup = Setup::new(host, choices.expect);
        let rmp = &mut setup.node.rmp;
        rmp.voters = choices.voters.max(choices.expect);
        (rmp.replace_after, rmp.forget_after) = (choices.replace_after, choices.forget_after);
        if is_odd {
            rmp.fail_after = millis(rng, &[100, 300, 600, 900]);
            // The first host is always there to found a ring.
            rmp.expect = rmp.expect.filter(|_| host == 0 || rng.random());
        }
        rmp.role = match host {
            _ if host >= hosts - listeners => Role::Listener,
            _ if rng.random_ratio(1, 6) => Role::Voter,
            _ => Role::Auto,
        };
        // The ring's level can rise without a listener, so the last host, which may be a listener,
        // often gets the old release.
        let is_last = host + 1 == hosts && old_share > 0.0;
        if rng.random_bool(old_share / 2.0) || (is_last && rng.random_bool(1.0 - old_share / 2.0)) {
            rmp.feature_level = FeatureLevel::FIRST;
        }
        if tight {
            rmp.limits = Limits { batch: choices.batch, ..TIGHT };
            setup.retain = choices.retain as u64;
        }
        if rng.random_ratio(1, 4) {
            setup.node.link.mtu = rng.random_range(512..1400);
        }
        setup.node.scrub_pause = choices.scrub_pause;
        setup.seeds = (0..hosts.min(3)).collect();
        if multicast { setup } else { setup.without_multicast() }
    };
    (0..hosts).map(setup).collect()
}

/// The settings that all hosts mostly share.
#[derive(Clone, Copy)]
struct Choices {
    voters: usize,
    expect: usize,
    replace_after: Duration,
    forget_after: Duration,
    scrub_pause: Duration,
    /// `retain` and `batch` apply only with the `TIGHT` limits.
    retain: usize,
    batch: usize,
}

impl Choices {
    fn draw(rng: &mut Rng, candidates: usize) -> Self {
        Self {
            voters: *[1, 3, 3, 3, 5, 5, 5, 7].choose(rng).expect("there are sizes"),
            expect: rng.random_range(1..=candidates),
            replace_after: millis(rng, &[1000, 300_000, 300_000]),
            forget_after: millis(rng, &[1000, 3_600_000, 3_600_000, 3_600_000, 3_600_000]),
            scrub_pause: millis(rng, &[100, 5000]),
            retain: *[24, 40, 64].choose(rng).expect("there are sizes") * KIB,
            batch: *[KIB / 2, 3 * KIB].choose(rng).expect("there are sizes"),
        }
    }
}
