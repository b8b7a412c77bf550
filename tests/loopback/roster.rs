//! Changing who votes.

use redy::Role;

use crate::support::{Cluster, Node, wait_for, wait_until};
use crate::{await_no_quorum, payloads, ring_of};

fn await_voters(node: &Node, names: &[&str]) {
    node.wait_for(&format!("the voters {names:?}"), |status| {
        let mut voters = status.ring.voters.clone();
        voters.sort();
        status.ring.quorum && voters == names
    });
}

#[test]
fn a_node_joins_a_running_ring() {
    let mut cluster = Cluster::on_loopback(3);
    cluster.set("ring.expect", 2)[..2].iter_mut().for_each(Node::start);
    cluster[0].publish("news early");
    cluster[2].start();
    await_voters(&cluster[2], &["n0", "n1", "n2"]);

    cluster[0].kill();
    cluster[2].publish("news late");
    assert_eq!(payloads(&cluster.common_log()), ["early", "late"]);
}

#[test]
fn a_node_that_leaves_listens_until_it_restarts() {
    let mut cluster = ring_of(3);
    cluster[2].run("ring leave").exits(0);
    cluster.iter().for_each(|node| await_voters(node, &["n0", "n1"]));
    assert_eq!(cluster[2].status().ring.role, Role::Listener);
    cluster[2].run("ring leave").exits(3).says("not a voter");
    cluster[2].publish("news from-outside");
    assert_eq!(payloads(&cluster.common_log()), ["from-outside"]);

    cluster[2].stop();
    cluster[2].start();
    await_voters(&cluster[0], &["n0", "n1", "n2"]);
}

#[test]
fn only_a_dead_voter_is_forgotten() {
    let mut cluster = ring_of(3);
    cluster[0].run("ring forget n2").exits(3).says("is running");
    cluster[0].run("ring forget n9").exits(3).says("n2");
    cluster[2].kill();
    cluster.settle();

    cluster[0].run("ring forget n2").exits(0);
    await_voters(&cluster[1], &["n0", "n1"]);
    cluster[1].publish("news still-here");
}

#[test]
fn a_wiped_node_returns_under_its_old_name() {
    let mut cluster = ring_of(3);
    cluster[2].publish("news before");
    let old = cluster[2].status().node.id;
    cluster[2].kill();
    cluster[2].wipe();
    cluster[2].start();

    let status = cluster[2].wait_for("a vote", |it| it.ring.role == Role::Voter && it.ring.quorum);
    assert_ne!(status.node.id, old);
    cluster.iter().for_each(|node| await_voters(node, &["n0", "n1", "n2"]));
    // Its vote counts: without it, one more failure would end the quorum.
    cluster[0].kill();
    cluster[2].publish("news after");
    assert_eq!(payloads(&cluster.common_log()), ["before", "after"]);
}

#[test]
fn a_survivor_recovers_and_old_members_mix_only_when_told_to() {
    let mut cluster = ring_of(3);
    cluster[0].publish("news before --qos all");
    let old_ring = cluster[0].status().ring.id;
    cluster[0].run("ring recover --yes").exits(3).says("has a quorum");
    cluster[1..].iter_mut().for_each(Node::kill);
    await_no_quorum(&cluster[0]);

    cluster[0].run("ring recover").exits(2).says("--yes");
    cluster[0].run("ring recover --yes").exits(0).says("lost");
    cluster[0].publish("news after");
    assert_ne!(cluster[0].status().ring.id, old_ring);

    cluster[1].start();
    let alarmed =
        cluster[1].wait_for("an alarm", |it| it.warnings.iter().any(|it| it.contains("adopt")));
    assert_eq!((alarmed.ring.quorum, alarmed.ring.id), (false, old_ring));
    cluster[1].run("ring adopt --yes").exits(0);
    await_voters(&cluster[1], &["n0", "n1"]);
    assert_eq!(payloads(&cluster.common_log()), ["before", "after"]);
    wait_for("the old log to be set aside", || {
        cluster[1].files().into_keys().find(|path| path.starts_with("set-aside"))
    });
}

#[test]
fn the_loss_and_return_of_a_quorum_are_logged_and_status_marks_who_is_missing() {
    let mut cluster = ring_of(3);
    cluster[1..].iter_mut().for_each(Node::kill);
    wait_until("the loss in the log", || cluster[0].daemon_log().contains("heard from n1, n2;"));
    assert_eq!(cluster[0].status().ring.missing, ["n1", "n2"]);
    let status = cluster[0].run("status").exits(0);
    let marked = |name| status.text().contains(&format!("{name}  MISSING"));
    assert_eq!(["n0", "n1", "n2"].map(marked), [false, true, true], "{}", status.text());

    let before = cluster[0].daemon_log().len();
    cluster[1].start();
    wait_until("the return in the log", || {
        cluster[0].daemon_log()[before..].contains("has a quorum again")
    });
    cluster[0].wait_for("one missing voter", |status| status.ring.missing == ["n2"]);
}
