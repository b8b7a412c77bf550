//! `redy sim ring` and `redy sim governance`.

use std::cell::Cell;
use std::fmt::Display;
use std::num::NonZero;
use std::ops::Range;
use std::sync::Mutex;
use std::{panic, thread};

use indicatif::ProgressBar;
use serde_json::json;

use crate::cli::output::{print, print_json};
use crate::cli::{Failure, Global};
use crate::sim::ring::{self, Load, Totals};

#[derive(Debug, clap::Args)]
#[group(required = true, multiple = false)]
pub struct Args {
    /// Replay one run, and print what happens in it
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Run the seeds from A up to, but not including, B
    #[arg(long, value_name = "A..B", value_parser = range)]
    seeds: Option<Range<u64>>,
}

#[derive(Debug, Default, serde::Serialize)]
struct Summary {
    seeds: u64,
    failures: Vec<serde_json::Value>,
    totals: Totals,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    trace: Vec<String>,
}

impl Summary {
    fn add(&mut self, seed: u64, report: ring::Report) {
        self.seeds += 1;
        self.totals += report.totals;
        self.trace.extend(report.trace);
        let failure = report
            .violation
            .map(|violation| json!({ "seed": seed, "violation": violation.to_string() }));
        self.failures.extend(failure);
    }

    fn text(&self) -> String {
        let Totals { destroyed, adopted, replaced, upgraded, answered, deceived, .. } = self.totals;
        let Totals { faults, confirmed, epochs, retractions, datagrams, actions, .. } = self.totals;
        let failure = |it: &serde_json::Value| {
            format!("seed {}: {}", it["seed"], it["violation"].as_str().unwrap_or_default())
        };
        let mut lines = self.trace.clone();
        lines.extend(self.failures.iter().map(failure));
        lines.push(format!(
            "seeds {}, failed {}, faults {faults}, epochs {epochs}, confirmed {confirmed}, \
             retractions {retractions}, datagrams {datagrams}, actions {actions}, \
             majorities destroyed {destroyed}, rings merged {adopted}, all nodes replaced {replaced}, \
             upgraded {upgraded}, proposals and barriers {answered}, lying disks {deceived}\n",
            self.seeds,
            self.failures.len()
        ));
        lines.join("\n")
    }
}

pub fn run(args: Args, load: Load, global: &Global) -> Result<(), Failure> {
    let mut summary = args.seeds.map(|seeds| run_all(seeds, load)).unwrap_or_default();
    if let Some(seed) = args.seed {
        summary.add(seed, ring::run(seed, load, true));
    }
    summary.failures.sort_by_key(|failure| failure["seed"].as_u64());
    let printed = if global.json { print_json(&summary) } else { print(summary.text()) };
    match summary.failures.first() {
        Some(first) => {
            Err(Failure::failed(format!("a check failed; {}", advice(load, &first["seed"]))))
        }
        None => printed,
    }
}

fn advice(load: Load, seed: impl Display) -> String {
    let command = if load == Load::Governance { "governance" } else { "ring" };
    format!("replay it with `redy sim {command} --seed {seed}`")
}

thread_local! {
    /// The seed that this thread is running.
    static RUNNING: Cell<u64> = const { Cell::new(0) };
}

fn run_all(seeds: Range<u64>, load: Load) -> Summary {
    // In a release build a panic ends the process, so the seed has to be named before it does.
    let describe = panic::take_hook();
    panic::set_hook(Box::new(move |info| {
        describe(info);
        eprintln!("{}", advice(load, RUNNING.get()));
    }));
    const POISONED: &str = "no thread panics while it holds the lock";
    let progress = ProgressBar::new(seeds.end - seeds.start);
    let (seeds, summary) = (Mutex::new(seeds), Mutex::new(Summary::default()));
    let next = || seeds.lock().expect(POISONED).next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, NonZero::get) {
            scope.spawn(|| {
                while let Some(seed) = next() {
                    RUNNING.set(seed);
                    let report = ring::run(seed, load, false);
                    summary.lock().expect(POISONED).add(seed, report);
                    progress.inc(1);
                }
            });
        }
    });
    progress.finish_and_clear();
    summary.into_inner().expect(POISONED)
}

fn range(text: &str) -> Result<Range<u64>, String> {
    let bounds = text
        .split_once("..")
        .and_then(|(start, end)| Some(start.trim().parse().ok()?..end.trim().parse().ok()?));
    bounds
        .filter(|range| !range.is_empty())
        .ok_or_else(|| "write two numbers, the smaller first, as in 0..1000".to_owned())
}
