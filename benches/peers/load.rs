//! One run of load against any of the systems, and repeated runs in turns.

use std::process::Command;
use std::sync::atomic::{AtomicU32, Ordering};

use serde_json::Value;

use crate::common::Samples;
use crate::support::Process;

const ROUNDS: usize = 5;

/// What one client process does.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Flood,
    OneAtATime,
    Listen,
}

/// What all the processes of a run are told.
pub struct Plan {
    pub processes: usize,
    pub size: usize,
    pub seconds: u32,
    /// Keeps the run's messages apart from those of any other.
    pub name: String,
}

/// A running cluster.
pub trait System {
    fn nodes(&self) -> usize;

    /// A process that publishes and subscribes on one node, and prints what `redy bench` would.
    fn client(&self, node: usize, part: Part, plan: &Plan) -> Command;

    /// Runs a process for each of `parts`, dealt out to the nodes, and returns their reports.
    fn run(&self, parts: &[Part], size: usize, seconds: u32) -> Vec<Value> {
        static RUNS: AtomicU32 = AtomicU32::new(0);
        let name = format!("run{}", RUNS.fetch_add(1, Ordering::Relaxed));
        let plan = Plan { processes: parts.len(), size, seconds, name };
        let start =
            |(index, &part)| Process::spawn(&mut self.client(index % self.nodes(), part, &plan));
        let running: Vec<_> = parts.iter().enumerate().map(start).collect();
        let reports: Vec<_> = running.into_iter().map(|it| it.finish().exits(0).json()).collect();
        assert!(reports.iter().all(|it| it["order"] == reports[0]["order"]), "the orders differ");
        reports
    }

    /// Messages a second at the slowest node, while the first `senders` flood.
    fn rate_from(&self, senders: usize, size: usize) -> f64 {
        let part = |node| if node < senders { Part::Flood } else { Part::Listen };
        slowest(&self.run(&Vec::from_iter((0..self.nodes()).map(part)), size, 2))
    }

    /// The same while all do.
    fn rate(&self, size: usize) -> f64 {
        self.rate_from(self.nodes(), size)
    }

    /// The median for 100 B, in microseconds, while the other nodes only subscribe.
    fn latency(&self) -> f64 {
        let part = |node| if node == 0 { Part::OneAtATime } else { Part::Listen };
        let reports = self.run(&Vec::from_iter((0..self.nodes()).map(part)), 100, 1);
        reports[0]["latency_us"]["p50"].as_f64().unwrap()
    }
}

pub fn slowest(reports: &[Value]) -> f64 {
    reports
        .iter()
        .map(|it| it["messages_per_second"].as_f64().unwrap())
        .fold(f64::INFINITY, f64::min)
}

/// Takes each measurement in turn, round after round, so that all meet the same conditions.
pub fn interleave<const N: usize>(measurements: [&dyn Fn() -> f64; N]) -> [Samples; N] {
    interleave_for(ROUNDS, measurements)
}

pub fn interleave_for<const N: usize>(
    rounds: usize,
    measurements: [&dyn Fn() -> f64; N],
) -> [Samples; N] {
    let mut samples = std::array::from_fn(|_| Samples::default());
    for _ in 0..rounds {
        samples.iter_mut().zip(measurements).for_each(|(samples, measure)| samples.push(measure()));
    }
    samples
}
