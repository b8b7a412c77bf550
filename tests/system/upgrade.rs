//! Clusters that begin on the previous release. Its commands stay the clients of every node, as
//! programs that were written against it would.

use std::time::Duration;

use crate::support::{
    COOLING, Cli, Cluster, Lab, Load, Node, Process, Recorder, binary, previous_release, wait_until,
};

const VOTERS: [usize; 3] = [0, 1, 2];
const LISTENER: usize = 3;
const OLD_LEVEL: u64 = 1;
const NEW_LEVEL: u64 = 2;
const RETAIN_MIB: usize = 16;
/// Slow enough that what the load publishes is still retained at the audit.
const LOAD_PAUSE: Duration = Duration::from_millis(100);

/// Three voters and a listener, not yet started.
fn cluster_of_the_previous_release() -> (Lab, Cluster) {
    let lab = Lab::new(4);
    let mut cluster = Cluster::in_lab(&lab);
    cluster.voters(VOTERS.len()).set("storage.retain", format!("{RETAIN_MIB}MiB"));
    for node in cluster.iter_mut() {
        node.use_daemon(previous_release()).use_client(previous_release());
    }
    (lab, cluster)
}

#[track_caller]
fn restart_as(cluster: &mut Cluster, node: usize, binary: &str) {
    cluster[node].stop();
    cluster[node].use_daemon(binary);
    cluster.start();
}

#[track_caller]
fn upgrade(cluster: &mut Cluster, node: usize) {
    restart_as(cluster, node, &binary());
}

/// The feature level in the `node` or the `ring` part of an upgraded node's status.
#[track_caller]
fn feature_level(node: &Node, part: &str) -> u64 {
    // The old command prints only the fields that it knows.
    let status = Cli::new(node.socket()).run("status --json").exits(0).json();
    status[part]["feature_level"].as_u64().expect("the status has a feature level")
}

#[track_caller]
fn await_new_level(nodes: &[Node]) {
    for node in nodes {
        let what = format!("the ring's level to rise at {}", node.name());
        wait_until(&what, || feature_level(node, "ring") == NEW_LEVEL);
    }
}

/// Asserts that an upgraded voter holds the ring at the old level, and names the nodes to upgrade.
#[track_caller]
fn assert_level_waits_for(voter: &Node, outdated: &[Node]) {
    voter.wait_for("a warning that names the nodes to upgrade", |status| {
        let names_all = |it: &String| outdated.iter().all(|node| it.contains(node.name()));
        status.warnings.iter().any(|it| it.contains("upgrade") && names_all(it))
    });
    assert_eq!(feature_level(voter, "node"), NEW_LEVEL);
    assert_eq!(feature_level(voter, "ring"), OLD_LEVEL);
}

/// Publishes until no running node retains any of the present log, and returns the last seq.
#[track_caller]
fn wrap_the_log(cluster: &Cluster) -> u64 {
    let running = || cluster.iter().filter(|node| node.is_started());
    let old_end = cluster[0].publish("wrap now");
    let mut end = old_end;
    // A megabyte at a time, so that no node falls behind and skips to another's snapshot.
    for _ in 0..RETAIN_MIB + 2 {
        end = cluster[0].publish_bulk(1000, "");
        for node in running() {
            node.wait_for("the latest entry", |status| status.ring.committed >= end);
        }
    }
    for node in running() {
        node.wait_for("the old entries to go", |status| status.ring.first > old_end);
    }
    end
}

/// The values that a unit was given. A restart may repeat an order, so repeats are left out.
fn values_given_to(unit: &Recorder) -> Vec<String> {
    let orders = unit.orders();
    let mut values = Vec::from_iter(orders.iter().map(|it| it["value"].as_str().unwrap().into()));
    values.dedup();
    values
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn a_rolling_upgrade_loses_nothing_and_may_leave_a_listener_behind() {
    let (_lab, mut cluster) = cluster_of_the_previous_release();
    let fan = Recorder::new();
    for member in &mut cluster[..2] {
        member.join("shed", &(fan.unit("fan") + "[detection.air]"), COOLING);
    }
    cluster.start();
    cluster.roles();
    cluster[0].detect("air", "31");
    fan.expect(&["on"]);
    // The new binary can now learn that the rule is active only from the old one's snapshot.
    let first = wrap_the_log(&cluster);

    let load = Load::paced(&cluster, LOAD_PAUSE);
    for (voter, (air, value)) in
        VOTERS.into_iter().zip([("27", "off"), ("31", "on"), ("27", "off")])
    {
        upgrade(&mut cluster, voter);
        load.progress(0..cluster.len());
        match &cluster[voter + 1..LISTENER] {
            [] => await_new_level(&cluster[..LISTENER]),
            outdated => assert_level_waits_for(&cluster[voter], outdated),
        }
        cluster.roles();
        cluster[0].detect("air", air);
        wait_until("the rule to fire", || values_given_to(&fan).last().unwrap() == value);
    }
    load.audit_from(&cluster, first);
    assert_eq!(values_given_to(&fan), ["on", "off", "on", "off"]);

    // The listener is off for so long that it can come back only by a snapshot of the new binary.
    cluster[LISTENER].stop();
    let missed = cluster[0].publish("door open --id visit");
    wrap_the_log(&cluster);
    cluster.start();
    assert_eq!(cluster[LISTENER].publish("door open --id visit"), missed);
    let first = cluster[LISTENER].publish("door closed");
    assert!(cluster[LISTENER].status().ring.first > missed);
    Load::paced(&cluster, LOAD_PAUSE).audit_from(&cluster, first);
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn a_listener_that_is_upgraded_late_keeps_its_log_and_can_vote() {
    let (_lab, mut cluster) = cluster_of_the_previous_release();
    // The roster has room for the listener, once that is willing to vote.
    cluster.set("ring.voters", 4).start();
    VOTERS.into_iter().for_each(|voter| upgrade(&mut cluster, voter));
    await_new_level(&cluster[..LISTENER]);
    cluster[LISTENER].set("ring.role", "auto");
    restart_as(&mut cluster, LISTENER, previous_release());
    // The listener now writes snapshots of its own, which lack whatever its release does not know.
    let first = wrap_the_log(&cluster);
    let id = cluster[LISTENER].status().node.id;

    let load = Load::paced(&cluster, LOAD_PAUSE);
    assert_eq!(cluster[0].status().ring.voters.len(), 3, "an old node was given a vote");
    upgrade(&mut cluster, LISTENER);
    await_new_level(&cluster);
    let status = cluster[LISTENER].wait_for("a vote", |status| status.ring.members.len() == 4);
    assert_eq!(status.node.id, id);
    load.audit_from(&cluster, first);
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn a_voter_that_is_put_back_keeps_its_id_and_its_log() {
    let (_lab, mut cluster) = cluster_of_the_previous_release();
    cluster.start();
    let id = cluster[0].status().node.id;
    upgrade(&mut cluster, 0);
    // Every segment and snapshot that the old binary will find is then the new one's work.
    let first = wrap_the_log(&cluster);

    let load = Load::paced(&cluster, LOAD_PAUSE);
    assert_level_waits_for(&cluster[0], &cluster[1..LISTENER]);
    restart_as(&mut cluster, 0, previous_release());
    load.audit_from(&cluster, first);
    let status = cluster[0].status();
    assert_eq!((status.node.id, status.ring.role), (id, redy::Role::Voter));
    assert!(cluster[0].files().keys().all(|path| !path.starts_with("set-aside")));
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn once_the_level_has_risen_the_old_binary_refuses_the_data_and_leaves_it_alone() {
    let (_lab, mut cluster) = cluster_of_the_previous_release();
    cluster.start();
    VOTERS.into_iter().for_each(|voter| upgrade(&mut cluster, voter));
    await_new_level(&cluster[..LISTENER]);
    let id = cluster[0].status().node.id;
    cluster[0].stop();

    let files = cluster[0].files();
    let mut old_daemon = cluster[0].use_daemon(previous_release()).run_command();
    let refusal = Process::spawn(&mut old_daemon).finish().says("format version");
    assert!(!refusal.status.success());
    assert_eq!(cluster[0].files(), files);

    cluster[0].use_daemon(&binary());
    cluster.start();
    assert_eq!(cluster[0].status().node.id, id);
    cluster.common_log();
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn an_old_voter_does_not_keep_a_ring_confirming_that_gives_way_to_another() {
    let lab = Lab::new(5);
    let mut cluster = Cluster::in_lab(&lab);
    cluster[4].use_daemon(previous_release());
    cluster.voters(5).start();
    cluster[4].publish("door open");
    lab.partition(&[0], &[1, 2, 3, 4]);
    cluster[0].wait_for("no quorum", |status| !status.ring.quorum);
    cluster[0].run("ring recover --yes").exits(0);
    lab.heal();
    cluster[1].warns("STOPPED");
    cluster[1].wait_for("a ring of upgraded nodes", |it| it.ring.members == ["n1", "n2", "n3"]);
    assert!(!cluster[4].run("publish door shut --timeout 3s").status.success());
    cluster[0].publish("door shut");
}
