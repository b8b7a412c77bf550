//! What a fleet costs while nothing happens.

use std::thread;
use std::time::Duration;

use crate::common::Table;
use crate::fleet::{self, NODES};
use crate::serf::Serf;
use crate::support::{Cluster, Lab, Node};

/// Lets the gossip about the start die down.
const SETTLING: Duration = Duration::from_secs(20);
/// A whole number of Cyclon's periods, and of Serf's push-pull intervals.
const WINDOW: Duration = Duration::from_secs(30);

pub fn run(table: &mut Table) {
    let labs = [Lab::new(NODES), Lab::new(NODES)];
    labs.iter().for_each(Lab::split_batches);
    let serf = Serf::start(&labs[1], |_| None);
    let mut cluster = fleet::configure(&labs[0]);
    fleet::start(&mut cluster);
    cluster[0].publish("idle once");
    fleet::distribute(&cluster, "idle", b"once");
    thread::sleep(SETTLING);

    let packets = || labs.each_ref().map(|lab| fleet::total(lab, |it| it.packets_sent));
    let files = |cluster: &Cluster| cluster.iter().map(Node::files).collect::<Vec<_>>();
    let (files_before, written_before) = (files(&cluster), fleet::bytes_written(&cluster));
    let before = packets();
    thread::sleep(WINDOW);
    let after = packets();
    let written = fleet::bytes_written(&cluster) - written_before;
    let changed =
        files(&cluster).iter().zip(&files_before).filter(|(now, then)| now != then).count();

    // A fleet that had fallen apart would be quiet too.
    assert_eq!(serf.alive(), cluster.len());
    cluster.common_log();

    let [ours, theirs] = [0, 1].map(|it| (after[it] - before[it]) as f64 / WINDOW.as_secs_f64());
    table.row(
        &format!("Packets a second, {NODES} idle nodes"),
        "At most 20% of Serf's",
        &format!("{ours:.1} against {theirs:.1}: {:.0}%", 100.0 * ours / theirs),
        ours <= theirs / 5.0,
    );
    table.row(
        &format!("Disk writes in {} s, {NODES} idle nodes", WINDOW.as_secs()),
        "None",
        &format!("{written} bytes; files changed at {changed} nodes"),
        written == 0 && changed == 0,
    );
}
