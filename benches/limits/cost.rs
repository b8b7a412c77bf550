//! The processor time that some work costs the daemons, and how that grows.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::common::{Samples, Table};
use crate::support::{Cluster, Node};

const ROUNDS: usize = 3;
/// Linear growth gives at most 10, and quadratic growth 100. The rest is room for noise and caches.
const MOST: f64 = 15.0;

/// Adds a row for `cost` at the `usual` size and at ten times it, measured in turns.
pub fn compare(table: &mut Table, what: &str, usual: usize, cost: fn(usize) -> Duration) {
    let (mut small, mut large) = (Samples::default(), Samples::default());
    for _ in 0..ROUNDS {
        small.push(cost(usual).as_secs_f64() * 1e3);
        large.push(cost(10 * usual).as_secs_f64() * 1e3);
    }
    let ratio = large.median() / small.median();
    table.row(
        &format!("{what}: {} against {usual}", 10 * usual),
        &format!("At most {MOST}×"),
        &format!("**{ratio:.1}×**: {large} ms against {small} ms"),
        ratio <= MOST,
    );
}

/// Nodes whose data is in memory, since waiting for a disk would add time but no cost.
pub fn cluster(size: usize) -> Cluster {
    let mut cluster = Cluster::on_loopback_under(size, Path::new("/dev/shm"));
    // Founding a ring takes a few times this.
    cluster.set("ring.fail_after", "100ms");
    cluster
}

/// Counts the processor time of running daemons from now on.
pub struct Meter {
    processes: Vec<u32>,
    before: BTreeMap<PathBuf, u64>,
}

impl Meter {
    pub fn start(nodes: &mut [Node]) -> Self {
        let processes: Vec<_> = nodes.iter_mut().map(|node| node.daemon().id()).collect();
        Self { before: threads(&processes).collect(), processes }
    }

    pub fn read(&self) -> Duration {
        let spent = |(thread, now)| now - self.before.get(&thread).unwrap_or(&0);
        Duration::from_nanos(threads(&self.processes).map(spent).sum())
    }
}

/// The nanoseconds for which each thread has run. A process's own total is only in hundredths.
fn threads(processes: &[u32]) -> impl Iterator<Item = (PathBuf, u64)> {
    let threads = processes.iter().flat_map(|id| fs::read_dir(format!("/proc/{id}/task")).unwrap());
    threads.flatten().filter_map(|thread| {
        let text = fs::read_to_string(thread.path().join("schedstat")).ok()?;
        Some((thread.path(), text.split(' ').next()?.parse().ok()?))
    })
}
