//! `redy sim trickle`.

use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;
use humantime::format_duration;
use indicatif::ProgressBar;
use serde_json::json;

use super::{percent, percentage, table, word, write_plot};
use crate::cli::output::{print, print_json};
use crate::cli::{Failure, Global};
use crate::config::parse_duration;
use crate::sim::plot::{Chart, Line, Scale};
use crate::sim::trickle::{self, Report, Scenario, Topology};

/// With the limits on the counts below, this keeps a run within the 584 years of virtual time.
const LONGEST_INTERVAL: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The sizes to run, one row each
    #[arg(long, value_name = "N,...", value_delimiter = ',', default_value = "2,10,100,1000")]
    #[arg(value_parser = value_parser!(u32).range(2..=100_000))]
    nodes: Vec<u32>,
    /// Who hears whom
    #[arg(long, value_enum, default_value_t = Topology::Link)]
    topology: Topology,
    /// As trickle.interval_min
    #[arg(long, value_name = "DURATION", default_value = "100ms", value_parser = parse_duration)]
    interval_min: Duration,
    /// As trickle.doublings
    #[arg(long, value_name = "N", default_value_t = 10)]
    #[arg(value_parser = value_parser!(u32).range(..=20))]
    doublings: u32,
    /// As trickle.redundancy
    #[arg(long, value_name = "K", default_value_t = 1)]
    redundancy: u8,
    /// How many advertisements each receiver loses
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = percentage)]
    loss: f64,
    /// How many of the longest intervals to count at rest
    #[arg(long, value_name = "N", default_value_t = 200)]
    #[arg(value_parser = value_parser!(u32).range(1..=100_000))]
    intervals: u32,
    /// How many new versions to spread after that
    #[arg(long, value_name = "N", default_value_t = 20)]
    #[arg(value_parser = value_parser!(u32).range(1..=100))]
    updates: u32,
    /// The same seed gives the same run
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Also plot the results, in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

pub fn run(mut args: Args, global: &Global) -> Result<(), Failure> {
    let scenario = args.scenario()?;
    args.nodes.sort_unstable();
    let progress = ProgressBar::new(args.nodes.len() as u64);
    let sizes = progress.wrap_iter(args.nodes.iter());
    let reports: Vec<_> = sizes.map(|&nodes| trickle::run(&scenario, nodes as usize)).collect();
    progress.finish_and_clear();

    let caption = caption(&scenario);
    let printed = if global.json {
        print_json(&json!({ "scenario": scenario, "sizes": reports }))
    } else {
        print(format!("{caption}\n\n{}", sizes_table(&reports)))
    };
    let plot = |path: PathBuf| write_plot(&path, &caption, &charts(&scenario, &reports));
    args.svg.map_or(Ok(()), plot).and(printed)
}

impl Args {
    fn scenario(&self) -> Result<Scenario, Failure> {
        let &Self { topology, interval_min, doublings, loss, intervals, updates, seed, .. } = self;
        let redundancy = self.redundancy.into();
        let scenario = Scenario {
            topology,
            interval_min,
            doublings,
            redundancy,
            loss,
            intervals,
            updates,
            seed,
        };
        if !(Duration::from_millis(1)..=Duration::from_secs(600)).contains(&interval_min) {
            return Err(Failure::usage("choose an --interval-min from 1ms to 10min"));
        }
        if scenario.interval_max() > LONGEST_INTERVAL {
            let problem = "the longest interval is over a day; lower --interval-min or --doublings";
            return Err(Failure::usage(problem));
        }
        Ok(scenario)
    }
}

fn caption(scenario: &Scenario) -> String {
    format!(
        "Trickle: {}, intervals from {} to {}, redundancy {}, {} loss, seed {}",
        word(&scenario.topology),
        format_duration(scenario.interval_min),
        format_duration(scenario.interval_max()),
        scenario.redundancy,
        percent(scenario.loss),
        scenario.seed,
    )
}

fn sizes_table(reports: &[Report]) -> String {
    let seconds = |spread: Option<f64>| spread.map_or("never".to_owned(), |s| format!("{s:.3}s"));
    table(
        [
            "nodes",
            "idle multicasts",
            "idle unicasts",
            "median spread",
            "worst spread",
            "per update",
        ],
        reports.iter().map(|report| {
            [
                report.nodes.to_string(),
                format!("{:.2}", report.multicasts),
                format!("{:.2}", report.unicasts),
                seconds(report.spread_median_seconds),
                seconds(report.spread_worst_seconds),
                format!("{:.0}", report.advertisements_per_update),
            ]
        }),
    )
}

fn charts(scenario: &Scenario, reports: &[Report]) -> [Chart; 2] {
    let line = |name, measure: fn(&Report) -> Option<f64>| {
        let point = |report: &Report| Some((report.nodes as f64, measure(report)?));
        Line::measured(name, reports.iter().filter_map(point))
    };
    let chart = |title, lines| Chart {
        title,
        x_label: "nodes",
        x_scale: Scale::Log,
        y_scale: Scale::Linear,
        lines,
    };
    let mut idle = vec![
        line("multicast", |report| Some(report.multicasts)),
        line("with unicast", |report| Some(report.multicasts + report.unicasts)),
    ];
    if scenario.topology == Topology::Link && scenario.redundancy > 0 {
        idle.push(idle[0].reference("2 × redundancy", 2.0 * f64::from(scenario.redundancy)));
    }
    let spread = vec![
        line("median", |report| report.spread_median_seconds),
        line("worst", |report| report.spread_worst_seconds),
    ];
    [
        chart("Advertisements an interval, at rest", idle),
        chart("Seconds for a new version to reach all", spread),
    ]
}
