//! `redy sim cyclon`.

use std::path::PathBuf;

use clap::value_parser;
use indicatif::ProgressBar;
use serde_json::json;

use super::{percent, percentage, table, word, write_plot};
use crate::cli::output::{print, print_json};
use crate::cli::{Failure, Global};
use crate::sim::cyclon::{self, Healing, Report, Scenario, Shape, Topology};
use crate::sim::plot::{Chart, Line, Scale};

/// Every node hears every other's first hello, so the cost is quadratic.
const MAX_NODES_ON_A_LINK: u32 = 10_000;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// How many nodes to run
    #[arg(long, default_value_t = 1000, value_parser = value_parser!(u32).range(2..=1_000_000))]
    nodes: u32,
    /// Whom the nodes know when they start
    #[arg(long, value_enum, default_value_t = Topology::Star)]
    topology: Topology,
    /// As cyclon.view_size
    #[arg(long, value_name = "N", default_value_t = 20)]
    #[arg(value_parser = value_parser!(u16).range(2..=256))]
    view_size: u16,
    /// As cyclon.shuffle_length
    #[arg(long, value_name = "N", default_value_t = 8)]
    #[arg(value_parser = value_parser!(u16).range(1..=256))]
    shuffle_length: u16,
    /// How many frames are lost
    #[arg(long, value_name = "PERCENT", default_value = "0", value_parser = percentage)]
    loss: f64,
    /// How many shuffle periods to run
    #[arg(long, value_name = "N", default_value_t = 100)]
    #[arg(value_parser = value_parser!(u32).range(1..=1_000_000))]
    cycles: u32,
    /// Then kill this many of the nodes at once
    #[arg(long, value_name = "PERCENT", value_parser = percentage)]
    kill: Option<f64>,
    /// How many periods to run after that
    #[arg(long, value_name = "N", default_value_t = 50, requires = "kill")]
    #[arg(value_parser = value_parser!(u32).range(..=1_000_000))]
    cycles_after_kill: u32,
    /// The same seed gives the same run
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Also plot the results, in this file
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
}

pub fn run(args: Args, global: &Global) -> Result<(), Failure> {
    let scenario = args.scenario()?;
    let cycles = scenario.cycles + scenario.kill.map_or(0, |_| scenario.cycles_after_kill);
    let progress = ProgressBar::new(cycles.into());
    let report = cyclon::run(&scenario, || progress.inc(1));
    progress.finish_and_clear();

    let caption = caption(&scenario);
    let printed = if global.json {
        let Report { forming, random, healing } = &report;
        print_json(
            &json!({ "scenario": scenario, "forming": forming, "random": random, "healing": healing }),
        )
    } else {
        print(format!("{caption}\n\n{}{}", forming_table(&report), healing_table(&report.healing)))
    };
    args.svg.map_or(Ok(()), |path| write_plot(&path, &caption, &charts(&report))).and(printed)
}

impl Args {
    fn scenario(&self) -> Result<Scenario, Failure> {
        let &Self { topology, loss, cycles, kill, cycles_after_kill, seed, .. } = self;
        if self.shuffle_length > self.view_size {
            return Err(Failure::usage(format!(
                "--shuffle-length is {}, but --view-size is only {}; lower one or raise the other",
                self.shuffle_length, self.view_size
            )));
        }
        if topology == Topology::Link && self.nodes > MAX_NODES_ON_A_LINK {
            return Err(Failure::usage(format!(
                "a link holds at most {MAX_NODES_ON_A_LINK} nodes; choose another --topology"
            )));
        }
        Ok(Scenario {
            nodes: self.nodes as usize,
            topology,
            view_size: self.view_size.into(),
            shuffle_length: self.shuffle_length.into(),
            loss,
            cycles,
            kill,
            cycles_after_kill,
            seed,
        })
    }
}

fn caption(scenario: &Scenario) -> String {
    let Scenario { nodes, view_size, shuffle_length, seed, .. } = scenario;
    let killed = scenario.kill.map(|share| format!(", {} killed", percent(share)));
    format!(
        "Cyclon: {nodes} nodes from a {}, view {view_size}, shuffle {shuffle_length}, {} loss{}, \
         seed {seed}",
        word(&scenario.topology),
        percent(scenario.loss),
        killed.unwrap_or_default(),
    )
}

fn forming_table(report: &Report) -> String {
    let row = |label: String, shape: &Shape, frames: String| {
        [
            label,
            format!("{:.6}", shape.clustering),
            format!("{:.3}", shape.path_length),
            format!("{:.2}", shape.in_degree_mean),
            format!("{:.2}", shape.in_degree_deviation),
            format!("{}-{}", shape.in_degree_min, shape.in_degree_max),
            percent(shape.largest_component),
            frames,
        ]
    };
    let cycles = report.forming.iter();
    let cycles = cycles.map(|at| row(at.cycle.to_string(), &at.shape, format!("{:.2}", at.frames)));
    table(
        ["cycle", "clustering", "path", "in-degree", "deviation", "range", "connected", "frames"],
        cycles.chain([row("random".to_owned(), &report.random, String::new())]),
    )
}

/// Leaves out cycles in which nothing changed, apart from the last.
fn healing_table(healing: &[Healing]) -> String {
    let Some(last) = healing.last() else { return String::new() };
    let mut cycles = healing.to_vec();
    cycles.dedup_by_key(|at| (at.dead_entries, at.largest_component, at.cycle == last.cycle));
    let rows = cycles.iter().map(|at| {
        [at.cycle.to_string(), at.dead_entries.to_string(), percent(at.largest_component)]
    });
    format!("\n{}", table(["cycles after the kill", "dead entries", "connected"], rows))
}

fn charts(report: &Report) -> Vec<Chart> {
    let forming = |title, measure: fn(&Shape) -> f64| {
        let points = report.forming.iter().map(|at| (at.cycle.into(), measure(&at.shape)));
        let cyclon = Line::measured("Cyclon", points);
        let random = cyclon.reference("random graph", measure(&report.random));
        let lines = vec![cyclon, random];
        Chart { title, x_label: "cycle", x_scale: Scale::Linear, y_scale: Scale::Log, lines }
    };
    let healing = |title, measure: fn(&Healing) -> f64| Chart {
        title,
        x_label: "cycles after the kill",
        x_scale: Scale::Linear,
        y_scale: Scale::Linear,
        lines: vec![Line::measured(
            "Cyclon",
            report.healing.iter().map(|at| (at.cycle.into(), measure(at))),
        )],
    };
    let mut charts = vec![
        forming("Clustering coefficient", |shape| shape.clustering),
        forming("Mean path length, in hops", |shape| shape.path_length),
        forming("Standard deviation of the in-degree", |shape| shape.in_degree_deviation),
    ];
    if !report.healing.is_empty() {
        charts.push(healing("Entries for dead nodes", |at| at.dead_entries as f64));
    }
    charts
}
