//! `redy sim fleet`.

use std::time::Duration;

use clap::value_parser;
use serde_json::json;

use super::{percentage, table};
use crate::cli::output::{print, print_json};
use crate::cli::{Failure, Global};
use crate::config::parse_duration;
use crate::sim::fleet::{self, Scenario};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// How many nodes, of which the first five of the first subnet vote
    #[arg(long, value_name = "N", default_value_t = 1000)]
    #[arg(value_parser = value_parser!(u32).range(1..=5000))]
    nodes: u32,
    /// How many subnets they are dealt out to; multicast stays within one
    #[arg(long, value_name = "N", default_value_t = 20)]
    #[arg(value_parser = value_parser!(u32).range(1..=5000))]
    subnets: u32,
    /// How many datagrams each receiver loses
    #[arg(long, value_name = "PERCENT", default_value = "10", value_parser = percentage)]
    loss: f64,
    /// The delay between subnets, one way
    #[arg(long, value_name = "DURATION", default_value = "20ms", value_parser = parse_duration)]
    delay: Duration,
    /// As network.multicast = false
    #[arg(long)]
    no_multicast: bool,
    /// How many messages, and how many versions, to time
    #[arg(long, value_name = "N", default_value_t = 5)]
    #[arg(value_parser = value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// The same seed gives the same run
    #[arg(long, default_value_t = 1)]
    seed: u64,
}

pub fn run(args: Args, global: &Global) -> Result<(), Failure> {
    let scenario = Scenario {
        nodes: args.nodes as usize,
        subnets: args.subnets as usize,
        loss: args.loss,
        delay: args.delay,
        multicast: !args.no_multicast,
        rounds: args.rounds as usize,
        seed: args.seed,
    };
    let report =
        fleet::run(&scenario).map_err(|violation| Failure::failed(violation.to_string()))?;
    let seconds = |times: &[Duration]| times.iter().map(Duration::as_secs_f64).collect::<Vec<_>>();
    if global.json {
        return print_json(&json!({
            "scenario": scenario,
            "message_seconds": seconds(&report.messages),
            "version_seconds": seconds(&report.versions),
            "queued": report.queued,
            "restarts": report.restarts,
        }));
    }
    let row = |(what, mut times): (&str, Vec<Duration>)| {
        times.sort();
        let [median, slowest] = [times.len() / 2, times.len() - 1]
            .map(|at| format!("{:.2} s", times[at].as_secs_f64()));
        [what.to_owned(), median, slowest]
    };
    let rows = [("a committed message", report.messages), ("a new version", report.versions)];
    print(format!(
        "{}\n{} queued messages reached every node exactly once, across {} power cuts\n",
        table(["at every node", "median", "slowest"], rows.into_iter().map(row)),
        report.queued,
        report.restarts,
    ))
}
