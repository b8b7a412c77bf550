//! Runs the real binary as a cluster of daemons, on loopback or in network namespaces.
//!
//! Every wait has a deadline, every failure is a panic, and dropping a value ends the processes
//! that it started. `docs/testing.md` shows how to use it.

mod actuator;
mod broker;
mod cli;
mod cluster;
mod lab;
mod load;
mod mounts;
mod namespace;
mod node;
mod process;
mod small_disk;

use std::thread;
use std::time::{Duration, Instant};

pub use actuator::Recorder;
pub use broker::{Broker, Certificates};
pub use cli::{Cli, Event, Subscriber, binary, messages, previous_release, redy};
pub use cluster::Cluster;
pub use lab::{Family, Lab, Traffic};
pub use load::Load;
pub use mounts::Mounts;
pub use node::Node;
pub use process::{Output, Process};
pub use small_disk::SmallDisk;

/// How long anything may take: enough that a busy machine passes and only a hang fails.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A rule that switches the unit `fan` by the readings of `air`.
pub const COOLING: &str = r#"
[[rule]]
name = "cooling"
when = "air > 30"
until = "air < 28"
action = "fan"
value = "on"
clear_value = "off"
"#;

/// Waits until `probe` gives a value.
#[track_caller]
pub fn wait_for<T>(what: &str, probe: impl FnMut() -> Option<T>) -> T {
    wait_within(PATIENCE, what, probe)
}

/// The same, for the few things that may rightly take longer.
#[track_caller]
pub fn wait_within<T>(patience: Duration, what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = probe() {
            return value;
        }
        let waited = started.elapsed();
        assert!(waited < patience, "gave up waiting for {what}");
        // Quick things are noticed quickly, and slow ones are left the processor.
        thread::sleep((waited / 10).clamp(Duration::from_millis(1), Duration::from_millis(100)));
    }
}

/// Waits until `condition` holds.
#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    wait_for(what, || condition().then_some(()));
}

/// Bytes that neither compress nor repeat, and are the same on every run.
pub fn noise(length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().finalize_xof().fill(&mut bytes);
    bytes
}
