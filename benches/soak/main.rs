//! Runs five daemons under load and random faults, audits their log, and watches what they use.

#[path = "../../tests/support/mod.rs"]
pub mod support;
#[path = "../common/table.rs"]
mod table;

mod faults;
mod usage;

use std::process::ExitCode;
use std::time::{Duration, Instant};

use clap::Parser;
use rand::SeedableRng;
use rand_pcg::Pcg64;

use self::faults::Fault;
use self::support::{Cluster, Lab, Load, messages, noise, wait_until};
use self::table::Table;
use self::usage::Usage;

const NODES: usize = 5;

/// The first nodes are never restarted, which would hide a leak.
const SPARED: usize = 2;

/// Room for many rounds, and yet full within minutes.
const RETAIN: u64 = 16 << 20;
const ARTIFACT_SIZE: usize = 200_000;

/// Between a publisher's bursts.
const PAUSE: Duration = Duration::from_millis(100);
const FAULTS_A_ROUND: usize = 2;

#[derive(Parser)]
struct Arguments {
    /// How long to run. The first third is a warm-up, in which the log has to fill
    #[arg(default_value = "30min", value_parser = humantime::parse_duration)]
    duration: Duration,
    /// Chooses the faults
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Passed by `cargo bench`, but not by `cargo test --all-targets`.
    #[arg(long, hide = true)]
    bench: bool,
}

fn main() -> ExitCode {
    if !std::env::args().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    let Arguments { duration, seed, .. } = Arguments::parse();
    let lab = Lab::new(NODES as u8);
    let mut cluster = Cluster::in_lab(&lab);
    cluster.set("storage.retain", format!("{RETAIN}B")).start();

    let (mut rng, started) = (Pcg64::seed_from_u64(seed), Instant::now());
    let (mut rounds, mut audited) = (Vec::new(), 0);
    while started.elapsed() < duration {
        let faults = [(); FAULTS_A_ROUND].map(|()| Fault::draw(&mut rng));
        eprintln!("round {}, at {:.0?}: {faults:?}", rounds.len(), started.elapsed());
        audited += run_round(&lab, &mut cluster, rounds.len(), &faults);
        let usage: Vec<_> = cluster.iter_mut().map(Usage::of).collect();
        eprintln!("  {:?}", &usage[..SPARED]);
        rounds.push(usage);
    }

    let mut table = Table::start();
    let (count, faults) = (rounds.len(), rounds.len() * FAULTS_A_ROUND);
    let result = format!("{audited} messages in {count} rounds, with {faults} faults");
    table.row("Audited", "9 rounds or more", &result, count >= 9);
    if count >= 9 {
        usage::report(&mut table, &rounds);
    }
    table.finish()
}

/// Returns how many messages it has audited.
fn run_round(lab: &Lab, cluster: &mut Cluster, number: usize, faults: &[Fault]) -> usize {
    let first = cluster[0].publish(&format!("round {number}"));
    let load = Load::paced(cluster, PAUSE);
    let content = [&number.to_be_bytes()[..], &noise(ARTIFACT_SIZE)].concat();
    cluster[number % NODES].put_artifact("soak", &content);
    for fault in faults {
        fault.inflict(lab, cluster, &load);
    }
    let log = load.audit_from(cluster, first);
    for node in cluster.iter() {
        wait_until("the round's artifact", || node.artifact("soak") == content);
    }
    messages(&log).count()
}
