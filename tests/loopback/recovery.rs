//! The procedures of `docs/operations.md`, and damage, on real daemons whose logs have wrapped.

use std::fs::File;
use std::os::unix::fs::FileExt as _;
use std::path::{Path, PathBuf};
use std::process::Command;

use crate::support::{Cluster, Node, Process, messages, wait_until};
use crate::{await_no_quorum, numbers};

const RETAIN: &str = "16MiB";
const KEPT: usize = 100;

/// Starts the cluster, wraps its log, and confirms the messages that must then never be lost.
fn wrap(mut cluster: Cluster) -> Cluster {
    cluster.set("storage.retain", RETAIN).start();
    cluster[0].publish_bulk(20_000, "");
    cluster[0].feed("publish kept --lines --qos all", numbers(KEPT)).finish().exits(0);
    // They are to be only on the disks, and below any snapshot that a node hands out.
    cluster[0].publish_bulk(5000, "");
    assert!(cluster[0].status().ring.first > 1);
    cluster
}

#[track_caller]
fn assert_nothing_is_lost(cluster: &Cluster) {
    for node in cluster.iter().filter(|node| node.is_started()) {
        node.run("status --wait 50s").exits(0);
        let end = node.publish("kept end");
        let events = node.subscribe("kept --from start").through(end);
        let kept = messages(&events).map(|it| format!("{}\n", it.payload)).take(KEPT);
        assert_eq!(kept.collect::<String>(), numbers(KEPT), "at {}", node.name());
    }
}

/// The node's files of one kind, oldest first.
fn files(node: &Node, extension: &str) -> Vec<PathBuf> {
    let is_wanted =
        |it: &PathBuf| it.starts_with("log") && it.to_str().unwrap().ends_with(extension);
    node.files().into_keys().filter(is_wanted).map(|path| node.data_dir().join(path)).collect()
}

fn rot(path: &Path, offset: u64) {
    File::options().write(true).open(path).unwrap().write_all_at(b"rot", offset).unwrap();
}

fn replace(node: &mut Node) {
    node.stop();
    node.wipe();
    node.start();
    node.run("status --wait 50s").exits(0);
}

#[test]
fn replacing_each_node_in_turn_loses_nothing_and_leaves_the_doctor_content() {
    let mut cluster = wrap(Cluster::on_loopback(3));
    cluster.iter_mut().for_each(replace);
    assert_nothing_is_lost(&cluster);
    cluster.iter().for_each(|node| drop(node.run("doctor").exits(0)));
}

#[test]
fn recovering_and_adopting_lose_nothing_that_the_survivor_had() {
    let mut cluster = wrap(Cluster::on_loopback(3));
    cluster[..2].iter_mut().for_each(Node::kill);
    await_no_quorum(&cluster[2]);
    cluster[2].run("ring recover --yes").exits(0);
    let ring = cluster[2].status().ring.id;
    // The manifest is the only file that had to change for that.
    cluster[2].kill();
    rot(&files(&cluster[2], "manifest")[0], 30);
    cluster[2].start();
    assert_eq!(cluster[2].status().ring.id, ring);
    cluster[2].run("ring recover --yes").exits(0);

    // Together they are a majority of the old ring, which must give way all the same.
    cluster[..2].iter_mut().for_each(Node::start);
    cluster[..2].iter().for_each(|node| node.warns("STOPPED"));
    cluster[0].run("publish refused now --timeout 200ms").exits(3);
    for node in &cluster[..2] {
        let id = node.status().node.id;
        node.run("ring adopt --yes").exits(0);
        node.wait_for("a new id", |status| status.node.id != id);
    }
    cluster.settle();
    assert_nothing_is_lost(&cluster);
}

#[test]
fn a_founder_that_adopts_does_not_fork_the_log() {
    let mut cluster = Cluster::on_loopback(3);
    cluster.set("ring.expect", 1)[0].start();
    cluster[0].publish_bulk(2000, "");
    cluster.start();
    cluster[2].wait_for("three voters", |status| status.ring.members.len() == 3);
    cluster[2].feed("publish kept --lines --qos all", numbers(KEPT)).finish().exits(0);
    cluster[..2].iter_mut().for_each(Node::kill);
    await_no_quorum(&cluster[2]);
    cluster[2].run("ring recover --yes").exits(0);
    cluster[0].start();
    cluster[0].run("ring adopt --yes").exits(0);
    cluster.settle();
    assert_nothing_is_lost(&cluster);
    cluster.common_log();
}

#[test]
fn a_backup_restores_the_history_to_every_node() {
    let mut cluster = wrap(Cluster::on_loopback(3));
    let (data, backup) =
        (cluster[2].data_dir().to_owned(), cluster[2].data_dir().with_extension("backup"));
    let copy =
        |from, to| Process::spawn(Command::new("cp").arg("-a").args([from, to])).finish().exits(0);
    cluster[2].stop();
    copy(&data, &backup);
    cluster[..2].iter_mut().for_each(Node::kill);
    cluster.iter_mut().for_each(Node::wipe);
    copy(&backup, &data);
    cluster[2].start();
    cluster[2].run("ring recover --yes").exits(0);
    cluster.start();
    assert_nothing_is_lost(&cluster);
}

#[test]
fn a_founder_whose_snapshot_has_rotted_waits_for_the_others() {
    let mut cluster = Cluster::on_loopback(3);
    cluster.set("ring.expect", 1).set("storage.retain", RETAIN)[0].start();
    cluster[0].publish("ring used");
    let mut cluster = wrap(cluster);
    let ring = cluster[0].status().ring.id;
    cluster.kill();
    rot(&files(&cluster[0], "snapshot")[0], 100);
    cluster[0].start();
    cluster[0].run("status --wait 5s").exits(1);
    cluster[0].warns("waits for that ring");
    cluster.start();
    assert_eq!(cluster[0].status().ring.id, ring);
    assert_nothing_is_lost(&cluster);
}

#[test]
fn a_lone_voter_goes_on_past_rot_in_an_old_segment() {
    let mut cluster = wrap(Cluster::on_loopback(1));
    let id = cluster[0].status().node.id;
    rot(&files(&cluster[0], "segment")[1], 100_000);
    assert_nothing_is_lost(&cluster);
    cluster[0].kill();
    rot(&files(&cluster[0], "segment")[2], 100_000);
    cluster.start();
    assert_nothing_is_lost(&cluster);
    assert_eq!(cluster[0].status().node.id, id);
}

#[test]
fn rot_that_no_one_reads_is_found_and_repaired() {
    let mut cluster = Cluster::on_loopback(3);
    cluster[2].set("storage.check_every", "1s").serve_metrics();
    let mut cluster = wrap(cluster);
    let id = cluster[2].status().node.id;
    let segments = files(&cluster[2], "segment");
    let damaged = &segments[segments.len() - 9..segments.len() - 2];
    damaged.iter().for_each(|segment| rot(segment, 20));
    wait_until("the damage to be found", || {
        cluster[2].metric(&["redy_disk_repairs_total"]) == damaged.len() as f64
    });
    cluster[2].run("status --wait 50s").exits(0);

    cluster.kill();
    cluster[2].start();
    assert_eq!(cluster[2].status().node.id, id);
    cluster[2].run("ring recover --yes").exits(0);
    assert_nothing_is_lost(&cluster);
}

#[test]
fn of_two_used_rings_the_larger_goes_on_and_the_doctor_fails_in_both() {
    let mut cluster = Cluster::on_loopback(3);
    cluster.set("ring.expect", 1)[0].start();
    cluster[0].publish("news stray");
    cluster[0].stop();
    cluster[1].start();
    cluster[1].publish("news plant");
    cluster[2].start();
    cluster[2].wait_for("two voters", |status| status.ring.members.len() == 2);
    cluster[0].start();

    cluster[0].warns("STOPPED");
    cluster[0].run("publish news refused --timeout 200ms").exits(3);
    cluster[0].run("publish news queued --queue").exits(0);
    cluster[1].publish("news on");
    cluster[1].warns("another ring");
    for node in &cluster[..2] {
        assert!(node.run("doctor").exits(1).text().contains("redy ring adopt"));
    }
    cluster[0].run("ring adopt --yes").exits(0);
    cluster.settle();
    cluster[0].wait_for("an empty outbox", |status| status.outbox.messages == 0);
    assert_eq!(crate::payloads(&cluster.common_log()), ["plant", "on", "queued"]);
}

#[test]
fn when_one_of_two_voters_is_wiped_the_advice_is_not_to_rename_it() {
    let mut cluster = crate::ring_of(2);
    cluster[0].publish("news before");
    cluster[1].kill();
    cluster[1].wipe();
    await_no_quorum(&cluster[0]);
    cluster[1].start();
    cluster[1].warns("this node has a new id");
    cluster.iter().for_each(|node| node.warns("redy ring recover"));
    assert!(cluster[1].status().warnings.iter().all(|warning| !warning.contains("node.name")));
}

#[test]
fn a_listener_takes_the_place_of_a_silent_voter() {
    let mut cluster = Cluster::on_loopback(4);
    cluster.set("ring.voters", 3).set("ring.expect", 3).set("ring.replace_after", "2s").start();
    let voters = cluster[0].status().ring.voters;
    let gone = cluster.iter().position(|node| node.name() == voters[0]).unwrap();
    cluster[gone].kill();
    cluster[(gone + 1) % 4].wait_for("a whole ring of the others", |status| {
        status.ring.members.len() == 3
            && status.ring.voters == status.ring.members
            && status.ring.voters != voters
    });
}
