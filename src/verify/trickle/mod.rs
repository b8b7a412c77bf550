//! The network of Bannour, Lapitre and Le Gall (2020), with the daemon's timer at each node.
//!
//! Searches run on whole ticks. [`path_condition`] then says for which real times a witness holds,
//! and [`check_solution`] runs the timers at one set of such times.

mod diagram;
mod model;
mod monitor;
mod network;
mod run;
mod smt;
mod solution;
mod starvation;
#[cfg(test)]
mod tests;
mod topology;
mod walks;

use std::time::Duration;

use clap::ValueEnum;
use serde::Serialize;

use self::model::Ticked;
pub use self::smt::path_condition;
pub use self::solution::{Refusal, check_solution};
pub use self::topology::{GATEWAY, Topology};
use super::{Order, Report, Route, WrongRoute};
use crate::protocol::trickle::Settings;

/// Imin, in ticks. Its second half has a whole tick for each of the paper's four choices of t.
const TICKS_IN_IMIN: u32 = 8;

/// What an inconsistency does when the interval is Imin already.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Rule {
    /// Every inconsistency starts a new interval
    Paper,
    /// Not if the interval is the shortest already, as in RFC 6206 and the daemon
    Rfc,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, ValueEnum)]
pub enum Property {
    /// Every node has the new version
    Updated,
    /// The watched node lacks it, while all its neighbours have it and have heard enough to keep
    /// quiet
    Outdated,
    /// Each of those neighbours is updated, hears the old version from it, and is then suppressed
    Figure7,
    /// It stays outdated for ever, or else for how long; also what is usual
    Starved,
}

#[derive(Clone, Debug)]
pub struct Scenario {
    pub topology: Topology,
    /// The node that is to be outdated. Not the gateway.
    pub watched: usize,
    pub property: Property,
    pub rule: Rule,
    /// Imax, in doublings of Imin. At most 4, so that a count of ticks fits a byte.
    pub doublings: u32,
    /// k.
    pub redundancy: u8,
    /// The most ticks that a message waits in a queue.
    pub delay: u32,
    /// The paper's D: for how many ticks [`Property::Outdated`] must hold.
    pub saturation: u32,
    /// Whether the gateway gets the new version only once every node runs.
    pub all_started: bool,
    /// An eighth of Imin. No result depends on it.
    pub tick: Duration,
}

/// How hard to look.
#[derive(Clone, Copy, Debug)]
pub struct Effort {
    pub seed: u64,
    /// How many random runs to try before a systematic search.
    pub walks: u32,
    pub max_states: usize,
}

impl Property {
    fn name(self) -> &'static str {
        match self {
            Self::Updated => "updated",
            Self::Outdated => "outdated",
            Self::Figure7 => "figure7",
            Self::Starved => "starved",
        }
    }
}

impl Scenario {
    pub const DOUBLINGS: u32 = 1;
    pub const REDUNDANCY: u8 = 1;
    pub const DELAY: u32 = 1;
    pub const SATURATION: u32 = 2;

    /// With the parameters above, and watching the last node.
    pub fn new(topology: Topology, property: Property, rule: Rule) -> Self {
        Self {
            watched: topology.len() - 1,
            topology,
            property,
            rule,
            doublings: Self::DOUBLINGS,
            redundancy: Self::REDUNDANCY,
            delay: Self::DELAY,
            saturation: Self::SATURATION,
            all_started: false,
            tick: Duration::from_millis(1),
        }
    }

    fn timer(&self) -> Settings {
        let (doublings, redundancy) = (self.doublings, self.redundancy.into());
        Settings { interval_min: self.ticks(TICKS_IN_IMIN), doublings, redundancy }
    }

    fn ticks(&self, count: u32) -> Duration {
        self.tick * count
    }

    fn in_ticks(&self, span: Duration) -> u32 {
        (span.as_nanos() / self.tick.as_nanos()) as u32
    }
}

/// Looks for a witness. Random runs find one far sooner, but only a search can show there is none.
pub fn search(scenario: &Scenario, effort: Effort) -> Report {
    let model = Ticked(scenario.clone());
    if scenario.property == Property::Starved {
        return starvation::search(&model, effort);
    }
    let found = walks::find_witness(&model, effort);
    let mut report = match &found.route {
        Some(route) => {
            let report = super::replay(&model, route).expect("the model is deterministic");
            Report { states: found.states, ..report }
        }
        None => super::search(model, Order::BreadthFirst, Some(effort.max_states)),
    };
    report.figures.insert("random_runs", found.walks.into());
    report
}

/// Follows one route, and says whether it is a witness.
pub fn replay(scenario: &Scenario, route: &Route) -> Result<Report, WrongRoute> {
    let model = Ticked(scenario.clone());
    match scenario.property {
        Property::Starved => starvation::replay(&model, route),
        _ => super::replay(&model, route),
    }
}
