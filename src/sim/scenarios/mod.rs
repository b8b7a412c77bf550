//! Scripted lives of whole nodes, for what a protocol's own scenarios cannot show.

mod damage;
mod offline;
mod takeover;

use std::sync::Arc;
use std::time::Duration;

use super::world::{HostId, Setup, World};
use crate::protocol::governance::{Detector, Origin, Rules, Status};

const LIMIT: Duration = Duration::from_secs(60);

/// A ring of three or more, whose first hosts make the subsystem `s`.
struct Site {
    world: World,
}

impl Site {
    /// Every member has the MQTT unit `air`, which goes stale after a minute, and the unit `door`.
    fn new(seed: u64, hosts: usize, members: usize, rules: &str) -> Self {
        let air = Detector { sourced: true, stale_after: Some(LIMIT), ..Detector::default() };
        Self::with_air(seed, (hosts, members), rules, air)
    }

    fn with_air(seed: u64, (hosts, members): (usize, usize), rules: &str, air: Detector) -> Self {
        let mut setups: Vec<_> = (0..hosts).map(|host| Setup::new(host, 3)).collect();
        let rules = Arc::new(Rules::parse(rules, None).unwrap());
        for setup in &mut setups[..members] {
            setup.join("s", rules.clone(), [("air", air.clone()), ("door", Detector::default())]);
        }
        let mut site = Self { world: World::new(seed, setups) };
        site.world.start_all(Duration::ZERO);
        site.wait("a principal", |site| {
            let is_ruled = |host| {
                site.status(host).members.len() == members && !site.status(host).rules.is_empty()
            };
            site.world.is_whole() && (0..members).all(is_ruled)
        });
        site.run(1000);
        site
    }

    fn status(&self, host: HostId) -> Status {
        let node = self.world.node(host).unwrap();
        node.governor().unwrap().status(node.rmp())
    }

    /// The principal of two members, and the replica.
    fn roles(&self) -> (HostId, HostId) {
        if self.status(0).is_principal { (0, 1) } else { (1, 0) }
    }

    fn run(&mut self, millis: u64) {
        self.world.run_for(Duration::from_millis(millis)).unwrap();
    }

    #[track_caller]
    fn wait(&mut self, what: &str, reached: impl Fn(&Self) -> bool) {
        let reached = (0..LIMIT.as_millis() / 5).any(|_| {
            self.run(5);
            reached(self)
        });
        assert!(reached, "gave up waiting for {what}; the moves are {:?}", self.moves());
    }

    fn air(&mut self, raw: &str) {
        self.world.broadcast("air", raw).unwrap();
    }

    fn door(&mut self, host: HostId, raw: &str) {
        self.world.give(host, "door", raw, Origin::Client).unwrap().unwrap();
    }

    /// The values that have moved an actuator.
    fn moves(&self) -> Vec<String> {
        self.world.audit.actuators.moves.iter().map(|it| it.pending.order.value.bare()).collect()
    }

    fn isolate(&mut self, host: HostId) {
        self.world.network.isolate(&[host], self.world.hosts.len());
    }
}
