//! What the benchmarks share: their command line, and how they report.

mod samples;
mod table;

use std::env;
use std::process::ExitCode;

use clap::{Parser, ValueEnum};
use rustix::process::geteuid;
use tokio::runtime::{Builder, Runtime};

pub use self::samples::{Samples, Timings};
pub use self::table::Table;

/// One thing to measure.
pub trait Benchmark: ValueEnum + Copy + Send + Sync + 'static {
    /// Whether it makes network namespaces.
    const NEEDS_LAB: bool = true;

    /// The programs that it runs, each with its Debian package.
    fn tools(self) -> &'static [(&'static str, &'static str)];

    /// Why it cannot run on this machine, apart from those.
    fn check(self) -> Result<(), String> {
        Ok(())
    }

    /// Measures, and adds its rows.
    fn run(self, table: &mut Table);
}

#[derive(Parser)]
struct Arguments<B: Benchmark> {
    /// What to measure; everything by default
    #[arg(value_enum)]
    benchmarks: Vec<B>,
    /// Passed by `cargo bench`, but not by `cargo test --all-targets`.
    #[arg(long, hide = true)]
    bench: bool,
}

/// Runs the benchmarks that the process's arguments name.
pub fn main<B: Benchmark>() -> ExitCode {
    if !env::args().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    let mut benchmarks = Arguments::<B>::parse().benchmarks;
    if benchmarks.is_empty() {
        benchmarks = B::value_variants().to_vec();
    }
    if let Err(problem) = benchmarks.iter().try_for_each(|&benchmark| check_machine(benchmark)) {
        eprintln!("error: {problem}");
        return ExitCode::FAILURE;
    }
    let mut table = Table::start();
    benchmarks.iter().for_each(|benchmark| benchmark.run(&mut table));
    table.finish()
}

/// For the Rust client.
pub fn runtime() -> Runtime {
    Builder::new_current_thread().enable_all().build().unwrap()
}

fn check_machine<B: Benchmark>(benchmark: B) -> Result<(), String> {
    if B::NEEDS_LAB && !geteuid().is_root() {
        return Err("the benchmarks make network namespaces; run them as root".to_owned());
    }
    let path = env::var_os("PATH").unwrap_or_default();
    let for_the_lab = [("ip", "iproute2"), ("unshare", "util-linux"), ("nsenter", "util-linux")];
    for (program, package) in for_the_lab.iter().filter(|_| B::NEEDS_LAB).chain(benchmark.tools()) {
        if !env::split_paths(&path).any(|directory| directory.join(program).is_file()) {
            return Err(format!("`{program}` is missing; on Debian, `apt-get install {package}`"));
        }
    }
    benchmark.check()
}
