//! Measures redy beside Corosync and NATS JetStream. `docs/performance.md` gives the method.

#[path = "../common/mod.rs"]
pub mod common;
#[path = "../../tests/support/mod.rs"]
pub mod support;

mod against;
mod alone;
mod load;
mod ours;
mod previous;
mod theirs;

use std::process::ExitCode;

use clap::ValueEnum;

use crate::common::Table;

#[derive(Clone, Copy, ValueEnum)]
enum Benchmark {
    /// Rate and latency on three nodes, beside Corosync
    Corosync,
    /// The same on nine
    Nine,
    /// Rate and latency with synced disks, beside JetStream
    Jetstream,
    /// The rate without offloads, and at 5% loss
    Loss,
    /// The share of a 100 Mbit/s link that is payload
    Link,
    /// The rate on 32 voters, and with 25 listeners
    Scale,
    /// Memory and fairness, also at ten times the load
    Overload,
    /// Rate and latency beside the previous release, which it builds
    Previous,
}

impl common::Benchmark for Benchmark {
    fn tools(self) -> &'static [(&'static str, &'static str)] {
        match self {
            Self::Corosync | Self::Nine => &[("corosync", "corosync libcpg-dev"), ("cc", "gcc")],
            Self::Jetstream => &[("nats-server", "nats-server libnats-dev"), ("cc", "gcc")],
            Self::Loss => &[("nft", "nftables")],
            Self::Link => &[("tc", "iproute2")],
            Self::Scale | Self::Overload | Self::Previous => &[],
        }
    }

    fn run(self, table: &mut Table) {
        match self {
            Self::Corosync => against::corosync(table, 3),
            Self::Nine => against::corosync(table, 9),
            Self::Jetstream => against::jetstream(table),
            Self::Loss => alone::loss(table),
            Self::Link => alone::link(table),
            Self::Scale => alone::scale(table),
            Self::Overload => alone::overload(table),
            Self::Previous => previous::compare(table),
        }
    }
}

fn main() -> ExitCode {
    common::main::<Benchmark>()
}
