//! A cloned data directory, and two nodes with one name.

use std::process::Command;

use crate::support::{Cluster, Process};

#[test]
fn a_clone_is_refused_until_it_is_emptied_even_while_the_original_is_off() {
    let mut cluster = Cluster::on_loopback(2);
    cluster.voters(1)[0].start();
    cluster[0].publish("news before");
    cluster[0].stop();
    let mut copy = Command::new("cp");
    copy.arg("-a").args([0, 1].map(|node| cluster[node].data_dir()));
    Process::spawn(&mut copy).finish().exits(0);
    cluster[0].start();

    let run_clone = |cluster: &Cluster| Process::spawn(&mut cluster[1].run_command()).finish();
    run_clone(&cluster).exits(1).says("stop this node and empty its data directory");
    cluster[0].publish("news after");
    cluster[0].stop();
    run_clone(&cluster).exits(1).says("out of date; empty it");

    cluster[1].wipe();
    cluster.start();
    assert_eq!(crate::payloads(&cluster.common_log()), ["before", "after"]);
}

#[test]
fn the_second_node_of_a_name_is_refused() {
    let mut cluster = Cluster::on_loopback(2);
    cluster.set("node.name", "raspberrypi")[0].start();
    let second = Process::spawn(&mut cluster[1].run_command()).finish();
    second.exits(2).says("is also named raspberrypi").says("give this node another node.name");
    cluster[0].warns("give that node another node.name");

    cluster[1].set("node.name", "shed");
    cluster.start();
}
