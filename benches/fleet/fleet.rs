//! A site as `config/lan.toml` describes it, and what the kernel counts about it.

use std::thread;
use std::time::{Duration, Instant};

use redy::{Client, Status};

use crate::common::runtime;
use crate::support::{Cluster, Lab, Traffic};

/// The size of the fleet in most benchmarks.
pub const NODES: u8 = 32;
/// The default of `ring.voters`.
const VOTERS: usize = 5;
const FOUNDERS: i64 = 3;

/// A daemon for each host, none started. They choose their own roles.
pub fn configure(lab: &Lab) -> Cluster {
    let mut cluster = Cluster::in_lab(lab);
    cluster.voters(VOTERS.min(lab.hosts().len()));
    cluster.set("ring.role", "auto").set("ring.expect", FOUNDERS);
    cluster
}

/// Starts the daemons, and waits until the roster is full.
pub fn start(cluster: &mut Cluster) {
    cluster.start();
    let voters = VOTERS.min(cluster.len());
    await_all(cluster, "a full ring", |status| status.ring.members.len() == voters);
}

/// Waits until every node's status meets `condition`. It asks over the API, since a process for each
/// question would take the processors from the daemons.
pub fn await_all(cluster: &Cluster, what: &str, condition: impl Fn(&Status) -> bool) {
    const PATIENCE: Duration = Duration::from_secs(600);
    let (runtime, started) = (runtime(), Instant::now());
    for node in cluster.iter() {
        let client = Client::unix(node.socket());
        while !condition(&runtime.block_on(client.status()).unwrap()) {
            assert!(started.elapsed() < PATIENCE, "gave up waiting for {what} at {}", node.name());
            thread::sleep(Duration::from_millis(20));
        }
    }
}

/// Puts an artifact at the first node, and returns how long it then took to be at all.
pub fn distribute(cluster: &Cluster, name: &str, content: &[u8]) -> Duration {
    let hash = blake3::hash(content).to_string();
    cluster[0].put_artifact(name, content);
    let started = Instant::now();
    await_all(cluster, name, |status| status.artifacts.iter().any(|it| it.hash == hash));
    started.elapsed()
}

/// One of the interface counters, summed over all hosts.
pub fn total(lab: &Lab, counter: fn(Traffic) -> u64) -> u64 {
    lab.hosts().map(|host| counter(lab.traffic(host))).sum()
}

/// The most memory that any of the daemons has had resident, in bytes.
pub fn peak_memory(cluster: &Cluster) -> u64 {
    cluster.iter().map(|node| node.proc_field("status", "VmHWM:") * 1024).max().unwrap()
}

/// The bytes that the daemons have written to storage, their own logs included.
pub fn bytes_written(cluster: &Cluster) -> u64 {
    cluster.iter().map(|node| node.proc_field("io", "write_bytes:")).sum()
}
