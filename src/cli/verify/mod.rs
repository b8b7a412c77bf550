//! `redy verify`, and what its commands share.

mod cyclon;
mod rmp;
mod trace;
mod trickle;

use super::output::{print, print_json};
use super::{Failure, Global};
use crate::verify::Report;

#[derive(Debug, clap::Subcommand)]
pub enum Args {
    /// Whether shuffles keep every view sound, and whether the overlay can split
    Cyclon(cyclon::Args),
    /// Whether a new version reaches every node, and how a node can be left outdated
    Trickle(trickle::Args),
    /// Whether three sites keep RMP's promises under every placing of a few faults
    Rmp(rmp::Args),
    /// Whether real daemons followed RMP's mode table
    Trace(trace::Args),
}

pub fn run(args: Args, global: &Global) -> Result<(), Failure> {
    match args {
        Args::Cyclon(args) => cyclon::run(args, global),
        Args::Trickle(args) => trickle::run(args, global),
        Args::Rmp(args) => rmp::run(args, global),
        Args::Trace(args) => trace::run(args, global),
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
