//! Real daemons on loopback, driven through the command line. These need no privileges.

#[path = "../support/mod.rs"]
pub mod support;

mod api;
mod bad_input;
mod bench;
mod check;
mod daemon;
mod demo;
mod durability;
mod flood;
mod format_1;
mod gossip_checks;
mod limits;
mod memory;
mod publishing;
mod recovery;
mod reload;
mod roster;
mod rules;
mod subscribing;
mod supervision;
mod takeover;
mod twins;
mod units;
mod verify;

use support::{Cluster, Event, messages};

/// A settled ring of voters.
fn ring_of(size: usize) -> Cluster {
    let mut cluster = Cluster::on_loopback(size);
    cluster.start();
    cluster
}

/// Waits until a node knows that it has no quorum.
fn await_no_quorum(node: &support::Node) {
    node.wait_for("the loss of the quorum", |status| !status.ring.quorum);
}

/// A detection unit that clients feed.
const AIR: &str = "[detection.air]\n";

/// A settled ring of voters, of which the first `members` make the subsystem `shed`.
fn shed(size: usize, members: usize, units: &str, rules: &str) -> Cluster {
    let mut cluster = Cluster::on_loopback(size);
    for node in &mut cluster[..members] {
        node.join("shed", units, rules).serve_metrics();
    }
    cluster.start();
    cluster
}

fn payloads(events: &[Event]) -> Vec<&str> {
    messages(events).map(|message| &*message.payload).collect()
}

/// The lines `0` to `count - 1`.
fn numbers(count: usize) -> String {
    (0..count).map(|number| format!("{number}\n")).collect()
}
