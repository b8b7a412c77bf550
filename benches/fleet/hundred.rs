//! Whether a hundred daemons act as one fleet.

use std::time::Instant;

use bytesize::ByteSize;

use crate::common::Table;
use crate::fleet;
use crate::support::{Lab, Node, messages, noise};

const NODES: u8 = 100;
const MESSAGES_EACH: usize = 10;
const ARTIFACT_SIZE: usize = 1 << 20;

pub fn run(table: &mut Table) {
    let lab = Lab::new(NODES);
    let mut cluster = fleet::configure(&lab);
    let started = Instant::now();
    fleet::start(&mut cluster);
    let formed = started.elapsed().as_secs_f64();

    let lines = "reading\n".repeat(MESSAGES_EACH);
    let publish = |node: &Node| node.feed("publish hundred --lines --timeout 50s", &lines);
    for publisher in cluster.iter().map(publish).collect::<Vec<_>>() {
        publisher.finish().exits(0);
    }
    let logged = messages(&cluster.common_log()).count();
    let published = MESSAGES_EACH * cluster.len();
    table.row(
        &format!("One log at {NODES} nodes, which all publish"),
        &format!("The same {published} messages at all"),
        &format!("The same {logged} at all; the fleet formed in {formed:.1} s"),
        logged == published,
    );

    let content = noise(ARTIFACT_SIZE);
    let time = fleet::distribute(&cluster, "hundred", &content).as_secs_f64();
    let holders = cluster.iter().filter(|node| node.artifact("hundred") == content).count();
    table.row(
        &format!("One artifact of {} at {NODES} nodes", ByteSize(ARTIFACT_SIZE as u64)),
        "At all",
        &format!("At {holders}, in {time:.2} s"),
        holders == cluster.len(),
    );
}
