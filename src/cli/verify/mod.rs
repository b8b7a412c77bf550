//! `redy verify`, and what its commands share.

use super::output::{print, print_json};
use super::{Failure, Global};
use crate::verify::{self, Explain, Order, Report, Route};

#[derive(Debug, clap::Subcommand)]
pub enum Args {}

pub fn run(args: Args, _global: &Global) -> Result<(), Failure> {
    match args {}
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
