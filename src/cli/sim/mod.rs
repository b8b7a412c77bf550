//! `redy sim`, and what its commands share.

mod cyclon;
mod fleet;
mod ring;
mod trickle;

use std::fs;
use std::path::Path;

use clap::ValueEnum;

use super::{Failure, Global};
use crate::sim::plot::{self, Chart};
use crate::sim::ring::Load;

#[derive(Debug, clap::Subcommand)]
pub enum Args {
    /// Whether the ring keeps its promises under random faults
    Ring(ring::Args),
    /// Whether subsystems keep theirs under the same faults
    Governance(ring::Args),
    /// How soon messages and versions cross a large fleet on several subnets
    Fleet(fleet::Args),
    /// How random the overlay gets, and how it heals when nodes die
    Cyclon(cyclon::Args),
    /// What advertising costs at rest, and how fast a new version spreads
    Trickle(trickle::Args),
}

pub fn run(args: Args, global: &Global) -> Result<(), Failure> {
    match args {
        Args::Ring(args) => ring::run(args, Load::Messages, global),
        Args::Governance(args) => ring::run(args, Load::Governance, global),
        Args::Fleet(args) => fleet::run(args, global),
        Args::Cyclon(args) => cyclon::run(args, global),
        Args::Trickle(args) => trickle::run(args, global),
    }
}

/// Reads `5` or `5%` as the share 0.05.
fn percentage(text: &str) -> Result<f64, String> {
    let percent = text.trim().trim_end_matches('%').trim_end().parse::<f64>().ok();
    let percent = percent.filter(|percent| (0.0..=100.0).contains(percent));
    percent.map(|percent| percent / 100.0).ok_or_else(|| "write 0 to 100, as in 2.5".to_owned())
}

/// The inverse of [`percentage`].
fn percent(share: f64) -> String {
    format!("{}%", (share * 1e6).round() / 1e4)
}

/// What a user types for `value`.
fn word(value: &impl ValueEnum) -> String {
    value.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default()
}

/// Right-aligns the rows under their headings.
fn table<const N: usize>(headings: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let rows: Vec<_> = [headings.map(str::to_owned)].into_iter().chain(rows).collect();
    let widths: [usize; N] =
        std::array::from_fn(|column| rows.iter().map(|row| row[column].len()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:>width$}"));
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

fn write_plot(path: &Path, caption: &str, charts: &[Chart]) -> Result<(), Failure> {
    fs::write(path, plot::render(caption, charts))
        .map_err(|error| Failure::failed(format!("cannot write {}: {error}", path.display())))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_percentage_reads_back() {
        for (text, shown) in [("0", "0%"), ("7", "7%"), ("2.5 %", "2.5%"), ("100%", "100%")] {
            assert_eq!(percent(percentage(text).unwrap()), shown);
        }
        assert!(["", "-1", "101", "NaN", "half"].iter().all(|text| percentage(text).is_err()));
    }
}
