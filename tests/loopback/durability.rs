//! What survives restarts, crashes and the passing of time.

use crate::support::{Cluster, Node, messages};
use crate::{await_no_quorum, numbers, payloads, ring_of};

#[test]
fn a_restart_keeps_the_log_and_the_nodes_identity() {
    let mut cluster = ring_of(3);
    let ids = |cluster: &Cluster| cluster.iter().map(|it| it.status().node.id).collect::<Vec<_>>();
    cluster[0].feed("publish meter --lines", numbers(500)).finish().exits(0);
    let (log, before) = (cluster.common_log(), ids(&cluster));

    cluster.iter_mut().for_each(Node::stop);
    cluster.start();
    assert!(cluster.common_log().starts_with(&log));
    cluster.kill();
    cluster.start();
    assert!(cluster.common_log().starts_with(&log));
    assert_eq!(ids(&cluster), before);
}

#[test]
fn retention_bounds_the_disk_and_a_node_that_was_away_catches_up() {
    const RETAIN: u64 = 4 << 20;
    let mut cluster = Cluster::on_loopback(3);
    cluster.set("storage.retain", RETAIN.to_string()).start();
    cluster[2].stop();
    let remembered = cluster[0].publish("door open --id visit");

    let quarter = format!("{}\n", "x".repeat(8 << 10)).repeat(128);
    for _ in 0..12 {
        cluster[0].feed("publish bulk --lines --timeout 50s", &quarter).finish().exits(0);
        for node in &cluster[..2] {
            let log = node.files().into_iter().filter(|(path, _)| path.starts_with("log"));
            let used: u64 = log.map(|(_, (size, _))| size).sum();
            assert!((1..=RETAIN).contains(&used), "{} uses {used} bytes", node.name());
        }
    }

    cluster.start();
    assert_eq!(cluster[2].publish("door again --id visit"), remembered);
    let end = cluster[2].publish("door closed");
    let logs: Vec<_> = cluster.iter().map(|node| node.log(end)).collect();
    for log in &logs {
        let [gap, rest @ ..] = &log[..] else { unreachable!() };
        assert_eq!((&*gap.event, gap.from), ("gap", 1));
        assert!(gap.to >= remembered);
        assert_eq!(rest[0].seq, Some(gap.to + 1));
        let shared = rest.iter().rev().zip(logs[0][1..].iter().rev());
        assert!(shared.into_iter().all(|(ours, theirs)| ours == theirs));
    }
    cluster[0].run("subscribe --from start --count 1").exits(0).says("gap: seq 1 to");
}

#[test]
fn a_queued_message_outlives_a_crash_and_is_delivered_once() {
    let mut cluster = ring_of(3);
    cluster[1..].iter_mut().for_each(Node::kill);
    await_no_quorum(&cluster[0]);
    let queued = cluster[0].feed("publish meter --lines --queue", numbers(100)).finish().exits(0);
    assert_eq!(queued.text(), "-\n".repeat(100));

    cluster[0].kill();
    cluster[0].start();
    assert_eq!(cluster[0].status().outbox.messages, 100);
    cluster.start();
    cluster[1].run("subscribe meter --from start --count 100").exits(0);

    // It may not have recorded that they are committed, and would then offer them again.
    cluster[0].kill();
    cluster.start();
    cluster[0].run("publish meter 100 --queue").exits(0);
    cluster[0].wait_for("an empty outbox", |status| status.outbox.messages == 0);
    let log = cluster.common_log();
    assert_eq!(payloads(&log), numbers(101).lines().collect::<Vec<_>>());
    assert!(messages(&log).all(|message| message.sender == "n0"));
}
