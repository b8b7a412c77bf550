//! The results, as a Markdown table that grows while the benchmarks run.

use std::process::ExitCode;

/// Remembers whether a target was missed.
pub struct Table {
    missed: bool,
}

impl Table {
    /// Prints the headings.
    pub fn start() -> Self {
        println!("| Figure | Target | Result |\n|---|---|---|");
        Self { missed: false }
    }

    /// Prints a row.
    pub fn row(&mut self, figure: &str, target: &str, result: &str, met: bool) {
        println!("| {figure} | {target} | {result}{} |", if met { "" } else { " **(missed)**" });
        self.missed |= !met;
    }

    /// Fails if any target was missed.
    pub fn finish(self) -> ExitCode {
        if self.missed { ExitCode::FAILURE } else { ExitCode::SUCCESS }
    }
}
