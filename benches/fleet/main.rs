//! Measures fleets of real daemons in network namespaces. `docs/performance.md` gives the method.

#[path = "../common/mod.rs"]
pub mod common;
#[path = "../../tests/support/mod.rs"]
pub mod support;

mod automation;
mod failover;
mod fleet;
mod hundred;
mod idle;
mod large;
mod serf;
mod small;

use std::process::ExitCode;

use clap::ValueEnum;

use crate::common::Table;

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
    /// Takeover, latency and rate of a subsystem
    Automation,
}

impl common::Benchmark for Benchmark {
    fn tools(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::Idle | Self::Small => &[("serf", "serf")],
            Self::Large => &[("nft", "nftables")],
            Self::Failover | Self::Hundred | Self::Automation => &[],
        }
    }

    fn check(self) -> Result<(), String> {
        if matches!(self, Self::Large) { large::check_disk_space() } else { Ok(()) }
    }

    fn run(self, table: &mut Table) {
        match self {
            Self::Failover => failover::run(table),
            Self::Idle => idle::run(table),
            Self::Small => small::run(table),
            Self::Large => large::run(table),
            Self::Hundred => hundred::run(table),
            Self::Automation => automation::run(table),
        }
    }
}

fn main() -> ExitCode {
    common::main::<Benchmark>()
}
