//! Runs Cyclon alone on a large fleet, and compares the overlay with a random graph.

mod graph;
mod overlay;
#[cfg(test)]
mod tests;

use rand::seq::index;
use rand::{RngExt, SeedableRng};
use serde::Serialize;

use self::graph::Graph;
pub use self::graph::Shape;
use self::overlay::Overlay;
use crate::model::Rng;
use crate::protocol::cyclon::Settings;

/// How many times the overlay is measured as it forms, besides after the first cycle.
const SAMPLES: u32 = 10;

/// Whom the nodes know when they start.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Topology {
    /// Every node knows the first
    Star,
    /// Every node knows the one before it
    Chain,
    /// Every node has the first as its seed, and keeps trying it
    Seed,
    /// No node knows any other, and all share a multicast link
    Link,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Scenario {
    /// At least two.
    pub nodes: usize,
    pub topology: Topology,
    pub view_size: usize,
    pub shuffle_length: usize,
    /// The share of frames that are lost, at each receiver.
    pub loss: f64,
    pub cycles: u32,
    /// The share of nodes that then die at once. One always survives.
    pub kill: Option<f64>,
    pub cycles_after_kill: u32,
    pub seed: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Report {
    /// Ends with the last cycle before any node is killed.
    pub forming: Vec<Forming>,
    /// A graph in which every node lists a view's worth of others, chosen uniformly.
    pub random: Shape,
    /// Starts with the moment of the kill.
    pub healing: Vec<Healing>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Forming {
    pub cycle: u32,
    /// Frames sent by a node in a cycle, since the previous sample.
    pub frames: f64,
    #[serde(flatten)]
    pub shape: Shape,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Healing {
    /// Counted from the kill.
    pub cycle: u32,
    pub dead_entries: usize,
    /// As a share of the survivors.
    pub largest_component: f64,
}

/// Runs the scenario, and calls `progress` after every cycle.
pub fn run(scenario: &Scenario, mut progress: impl FnMut()) -> Report {
    let &Scenario { nodes, view_size, shuffle_length, loss, cycles, .. } = scenario;
    let multicast = scenario.topology == Topology::Link;
    let settings = Settings { view_size, shuffle_length, multicast, ..Settings::default() };
    let rng = &mut Rng::seed_from_u64(scenario.seed);
    let mut overlay = Overlay::new(settings, rng.random());
    populate(&mut overlay, nodes, scenario.topology);

    let mut network = Rng::seed_from_u64(rng.random());
    let mut run_cycle = |overlay: &mut Overlay| {
        overlay.run(settings.period, |_, _| !network.random_bool(loss));
        progress();
    };

    let mut forming = Vec::new();
    let (mut sampled_at, mut sent_by_then) = (0, 0);
    for cycle in 1..=cycles {
        run_cycle(&mut overlay);
        if cycle == 1 || cycle == cycles || cycle % cycles.div_ceil(SAMPLES) == 0 {
            let sent = overlay.frames_sent();
            let frames =
                (sent - sent_by_then) as f64 / f64::from(cycle - sampled_at) / nodes as f64;
            forming.push(Forming { cycle, frames, shape: overlay.graph().shape(rng) });
            (sampled_at, sent_by_then) = (cycle, sent);
        }
    }
    let random = Graph::random(nodes, view_size, rng).shape(rng);

    let mut healing = Vec::new();
    if let Some(share) = scenario.kill {
        let victims = ((nodes as f64 * share).round() as usize).min(nodes - 1);
        index::sample(rng, nodes, victims).into_iter().for_each(|node| overlay.kill(node));
        for cycle in 0..=scenario.cycles_after_kill {
            if cycle > 0 {
                run_cycle(&mut overlay);
            }
            let graph = overlay.graph();
            let largest_component = graph.largest_component();
            healing.push(Healing { cycle, dead_entries: graph.dead_entries, largest_component });
        }
    }
    Report { forming, random, healing }
}

fn populate(overlay: &mut Overlay, nodes: usize, topology: Topology) {
    for _ in 0..nodes {
        let node = overlay.start(if topology == Topology::Seed { &[0] } else { &[] });
        match topology {
            Topology::Star if node > 0 => overlay.introduce(node, 0),
            Topology::Chain if node > 0 => overlay.introduce(node, node - 1),
            _ => {}
        }
    }
}
