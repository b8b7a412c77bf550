//! Measures fleets of real daemons in network namespaces. `docs/performance.md` gives the method.

#[path = "../../tests/support/mod.rs"]
pub mod support;

mod failover;
mod fleet;
mod hundred;
mod idle;
mod large;
mod serf;
mod small;
mod table;

use std::env;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};
use rustix::process::geteuid;

use crate::table::Table;

#[derive(Parser)]
#[command(bin_name = "cargo bench --bench fleet --")]
struct Arguments {
    /// What to measure; everything by default
    benchmarks: Vec<Benchmark>,
    /// Passed by `cargo bench`, but not by `cargo test --all-targets`.
    #[arg(long, hide = true)]
    bench: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Benchmark {
    /// The pause in commits after a voter is killed
    Failover,
    /// Packets and disk writes of 32 idle nodes, beside Serf
    Idle,
    /// How soon a small artifact is at 32 nodes, beside Serf
    Small,
    /// Traffic and memory while a large artifact goes to 32 nodes
    Large,
    /// One log and one artifact at 100 nodes
    Hundred,
}

impl Benchmark {
    fn run(self, table: &mut Table) {
        match self {
            Self::Failover => failover::run(table),
            Self::Idle => idle::run(table),
            Self::Small => small::run(table),
            Self::Large => large::run(table),
            Self::Hundred => hundred::run(table),
        }
    }

    /// The programs that it runs, each with its Debian package.
    fn tools(self) -> impl Iterator<Item = (&'static str, &'static str)> {
        let own = match self {
            Self::Idle | Self::Small => Some(("serf", "serf")),
            Self::Large => Some(("nft", "nftables")),
            Self::Failover | Self::Hundred => None,
        };
        [("ip", "iproute2"), ("unshare", "util-linux"), ("nsenter", "util-linux")]
            .into_iter()
            .chain(own)
    }
}

fn main() -> ExitCode {
    if !env::args().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    let mut benchmarks = Arguments::parse().benchmarks;
    if benchmarks.is_empty() {
        benchmarks = Benchmark::value_variants().to_vec();
    }
    if let Err(problem) = check_machine(&benchmarks) {
        eprintln!("error: {problem}");
        return ExitCode::FAILURE;
    }
    let mut table = Table::start();
    benchmarks.iter().for_each(|benchmark| benchmark.run(&mut table));
    table.finish()
}

fn check_machine(benchmarks: &[Benchmark]) -> Result<(), String> {
    if !geteuid().is_root() {
        return Err("the benchmarks make network namespaces; run them as root".to_owned());
    }
    let path = env::var_os("PATH").unwrap_or_default();
    for (program, package) in benchmarks.iter().flat_map(|it| it.tools()) {
        if !env::split_paths(&path).any(|directory| directory.join(program).is_file()) {
            return Err(format!("`{program}` is missing; on Debian, `apt-get install {package}`"));
        }
    }
    if benchmarks.iter().any(|it| matches!(it, Benchmark::Large)) {
        large::check_disk_space()?;
    }
    Ok(())
}
