//! `redy verify trickle`.

use std::fs;
use std::path::{Path, PathBuf};

use clap::value_parser;
use serde_json::{Value, json};

use crate::cli::{Failure, Global};
use crate::config::read_text;
use crate::verify::trickle::{self, Effort, GATEWAY, Property, Refusal, Rule, Scenario, Topology};
use crate::verify::{Report, Route, Verdict};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The size of the grid, with the gateway in a corner
    #[arg(long, value_name = "N", default_value_t = 4, conflicts_with = "topology")]
    #[arg(value_parser = value_parser!(u8).range(2..=9))]
    nodes: u8,
    /// How many hops the grid's seventh node is from the gateway
    #[arg(long, value_name = "HOPS", default_value_t = 2, conflicts_with = "topology")]
    #[arg(value_parser = value_parser!(u8).range(2..=3))]
    seventh: u8,
    /// In place of a grid, a file with two names a line for each link; the first is the gateway
    #[arg(long, value_name = "FILE")]
    topology: Option<PathBuf>,
    /// What to look for
    #[arg(long, value_enum, default_value_t = Property::Outdated)]
    property: Property,
    /// What an inconsistency does
    #[arg(long, value_enum, default_value_t = Rule::Rfc)]
    rule: Rule,
    /// The node that is to be outdated [default: the last]
    #[arg(long, value_name = "NODE")]
    watch: Option<String>,
    /// Give the gateway the new version only once every node runs
    #[arg(long)]
    all_started: bool,
    /// As trickle.redundancy
    #[arg(long, value_name = "K", default_value_t = Scenario::REDUNDANCY)]
    redundancy: u8,
    /// As trickle.doublings
    #[arg(long, value_name = "N", default_value_t = Scenario::DOUBLINGS)]
    #[arg(value_parser = value_parser!(u32).range(..=4))]
    doublings: u32,
    /// The longest wait in a queue. The shortest interval is 8 ticks
    #[arg(long, value_name = "TICKS", default_value_t = Scenario::DELAY)]
    #[arg(value_parser = value_parser!(u32).range(..=16))]
    delay: u32,
    /// For how long the property `outdated` must hold
    #[arg(long, value_name = "TICKS", default_value_t = Scenario::SATURATION)]
    #[arg(value_parser = value_parser!(u32).range(..=128))]
    saturation: u32,
    /// The same seed gives the same witness
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// The most random runs to try before searching every state
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    runs: u32,
    /// Stop that search after about this many states
    #[arg(long, value_name = "N", default_value_t = 5_000_000)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    max_states: u32,
    /// Run only this route, which a search with the same options printed
    #[arg(long, value_name = "ROUTE")]
    replay: Option<Route>,
    /// Write the witness's path condition to this file, as SMT-LIB
    #[arg(long, value_name = "FILE")]
    smt: Option<PathBuf>,
    /// Run the witness at the times in this file, which is a solver's answer to that condition
    #[arg(long, value_name = "FILE")]
    solution: Option<PathBuf>,
}

pub fn run(args: Args, global: &Global) -> Result<(), Failure> {
    let scenario = args.scenario()?;
    let read = |path| read_text("solution", path).map(|answer| (path, answer));
    let solution = args.solution.as_deref().map(read).transpose()?;

    let effort = Effort { seed: args.seed, walks: args.runs, max_states: args.max_states as usize };
    let mut report = match &args.replay {
        Some(route) => trickle::replay(&scenario, route).map_err(Failure::usage)?,
        None => trickle::search(&scenario, effort),
    };
    if global.json {
        report.figures.insert("reachable", reachable(&report));
    }
    if args.smt.is_some() || solution.is_some() {
        let Some(route) = report.properties[0].example.as_ref().map(|it| it.route.clone()) else {
            super::conclude(&report, global)?;
            return Err(Failure::failed("there is no witness, and so no path condition"));
        };
        if let Some(path) = &args.smt {
            write_condition(&scenario, &route, path)?;
        }
        if let Some((path, answer)) = solution {
            let replayed = trickle::check_solution(&scenario, &route, &answer);
            report.figures.insert("solution", json!(replayed.map_err(|why| refuse(path, &why))?));
        }
    }
    super::conclude(&report, global)
}

impl Args {
    fn scenario(&self) -> Result<Scenario, Failure> {
        if self.property == Property::Starved && (self.smt.is_some() || self.solution.is_some()) {
            return Err(Failure::usage(
                "an endless run has no path condition; give another --property, or leave out --smt \
                 and --solution",
            ));
        }
        let topology = match &self.topology {
            Some(path) => Topology::parse(&read_text("topology", path)?).map_err(|error| {
                Failure::usage(format!(
                    "{}, line {}: {}",
                    path.display(),
                    error.line,
                    error.problem
                ))
            })?,
            None => Topology::grid(self.nodes.into(), self.seventh == 3),
        };
        let Self { redundancy, doublings, delay, saturation, all_started, .. } = *self;
        let usual = Scenario::new(topology, self.property, self.rule);
        let watched = match &self.watch {
            Some(name) => watched(&usual.topology, name)?,
            None => usual.watched,
        };
        Ok(Scenario { watched, redundancy, doublings, delay, saturation, all_started, ..usual })
    }
}

fn watched(topology: &Topology, name: &str) -> Result<usize, Failure> {
    topology.find(name).filter(|&node| node != GATEWAY).ok_or_else(|| {
        let (name, others) = (name.escape_debug(), topology.names()[GATEWAY + 1..].join(", "));
        Failure::usage(format!("`{name}` is the gateway, or no node; --watch one of {others}"))
    })
}

/// Null if the search ended without an answer.
fn reachable(report: &Report) -> Value {
    match report.properties[0].verdict {
        Verdict::Reachable => true.into(),
        Verdict::Unreachable => false.into(),
        _ => Value::Null,
    }
}

fn write_condition(scenario: &Scenario, route: &Route, path: &Path) -> Result<(), Failure> {
    let condition = trickle::path_condition(scenario, route).map_err(Failure::usage)?;
    fs::write(path, condition)
        .map_err(|error| Failure::failed(format!("cannot write {}: {error}", path.display())))
}

fn refuse(path: &Path, refusal: &Refusal) -> Failure {
    let path = path.display();
    match refusal {
        Refusal::Differs(_) => Failure::failed(format!("{path}: {refusal}")),
        Refusal::Malformed { line, .. } => {
            Failure::usage(format!("{path}, line {line}: {refusal}"))
        }
        _ => Failure::usage(format!("{path}: {refusal}")),
    }
}
