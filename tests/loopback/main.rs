//! Real daemons on loopback, driven through the command line. These need no privileges.

#[path = "../support/mod.rs"]
pub mod support;

mod bad_input;
mod daemon;
mod demo;
mod durability;
mod publishing;
mod roster;
mod subscribing;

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

fn payloads(events: &[Event]) -> Vec<&str> {
    messages(events).map(|message| &*message.payload).collect()
}

/// The lines `0` to `count - 1`.
fn numbers(count: usize) -> String {
    (0..count).map(|number| format!("{number}\n")).collect()
}
