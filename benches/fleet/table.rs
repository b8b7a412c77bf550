//! The results, as a Markdown table that grows while the benchmarks run.

use std::fmt::{self, Display};
use std::process::ExitCode;
use std::time::Duration;

pub struct Table {
    missed: bool,
}

impl Table {
    pub fn start() -> Self {
        println!("| Figure | Target | Result |\n|---|---|---|");
        Self { missed: false }
    }

    pub fn row(&mut self, figure: &str, target: &str, result: &str, met: bool) {
        println!("| {figure} | {target} | {result}{} |", if met { "" } else { " **(missed)**" });
        self.missed |= !met;
    }

    /// Fails if any target was missed.
    pub fn finish(self) -> ExitCode {
        if self.missed { ExitCode::FAILURE } else { ExitCode::SUCCESS }
    }
}

/// A summary of repeated timings.
pub struct Timings {
    pub median: Duration,
    pub maximum: Duration,
}

impl Timings {
    pub fn of(mut samples: Vec<Duration>) -> Self {
        samples.sort();
        let last = samples.len() - 1;
        Self { median: (samples[last / 2] + samples[last.div_ceil(2)]) / 2, maximum: samples[last] }
    }
}

impl Display for Timings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [median, maximum] = [self.median, self.maximum].map(|it| it.as_secs_f64());
        write!(f, "median {median:.3} s, maximum {maximum:.3} s")
    }
}
