//! This release beside the one before it, each with its own commands as the clients.

use std::process::{Command, Stdio};

use crate::common::{Samples, Table};
use crate::load::{System as _, interleave_for};
use crate::ours::Redy;
use crate::support::binary;

/// The two are close, so telling them apart takes more rounds than usual.
const ROUNDS: usize = 15;
const MARGIN: f64 = 0.05;

pub fn compare(table: &mut Table) {
    let mut script = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/previous-release"));
    let built = script.arg("release").stderr(Stdio::inherit()).output().unwrap();
    assert!(built.status.success());
    let binaries = [binary(), String::from_utf8(built.stdout).unwrap().trim_end().to_owned()];
    for (qos, label) in [("total", "`total`"), ("majority", "`majority` on disk")] {
        let [ours, theirs] = binaries.each_ref().map(|binary| Redy::of_release(binary, qos));
        for size in [100, 1000] {
            let rates = interleave_for(ROUNDS, [&|| ours.rate(size), &|| theirs.rate(size)]);
            row(table, &format!("Messages a second, {size} B, {label}"), 1.0 - MARGIN, rates);
        }
        let latencies = interleave_for(ROUNDS, [&|| ours.latency(), &|| theirs.latency()]);
        row(table, &format!("Median latency in µs, {label}"), 1.0 + MARGIN, latencies);
    }
}

/// A `limit` below 1 is the least that the ratio may be, and one above is the most.
fn row(table: &mut Table, figure: &str, limit: f64, [ours, theirs]: [Samples; 2]) {
    let ratio = ours.median() / theirs.median();
    let (bound, is_met) =
        if limit < 1.0 { ("least", ratio >= limit) } else { ("most", ratio <= limit) };
    let result = format!("**{ratio:.2}×**: {ours} against {theirs}");
    table.row(figure, &format!("At {bound} {limit}×"), &result, is_met);
}
