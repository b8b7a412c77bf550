//! `redy verify`, and what its commands share.

mod cyclon;
mod trickle;

use super::output::{print, print_json};
use super::{Failure, Global};
use crate::verify::{self, Explain, Order, Report, Route};

#[derive(Debug, clap::Subcommand)]
pub enum Args {
    /// Whether shuffles keep every view sound, and whether the overlay can split
    Cyclon(cyclon::Args),
    /// Whether a new version reaches every node, and how a node can be left outdated
    Trickle(trickle::Args),
}

pub fn run(args: Args, global: &Global) -> Result<(), Failure> {
    match args {
        Args::Cyclon(args) => cyclon::run(args, global),
        Args::Trickle(args) => trickle::run(args, global),
    }
}

/// Searches `model`, or only follows the route that `--replay` gave.
fn explore(
    model: impl Explain,
    order: Order,
    max_states: Option<usize>,
    replay: Option<&Route>,
) -> Result<Report, Failure> {
    match replay {
        Some(route) => verify::replay(&model, route).map_err(Failure::usage),
        None => Ok(verify::search(model, order, max_states)),
    }
}

/// Prints the report, and fails if a property is violated.
fn conclude(report: &Report, global: &Global) -> Result<(), Failure> {
    let printed = if global.json { print_json(report) } else { print(report.to_string()) };
    match report.violation() {
        Some(finding) => Err(Failure::failed(format!("\"{}\" is violated", finding.name))),
        None => printed,
    }
}
