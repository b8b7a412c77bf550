//! One order on a real link: with loss, over IPv6, at the largest size, and at rest.

use std::time::Duration;
use std::{fs, thread};

use crate::support::{Cluster, Family, Lab, Node, messages, wait_until};

/// Prose, a licence and a lock file: empty lines, long lines and many that repeat.
const TEXTS: [&str; 3] = [
    include_str!("../../docs/api.md"),
    include_str!("../../LICENSE-APACHE"),
    include_str!("../../Cargo.lock"),
];

fn three_texts_at_five_percent_loss(family: Family) {
    let lab = Lab::with_subnets(family, &[3]);
    lab.lose(5);
    let mut cluster = Cluster::in_lab(&lab);
    cluster.start();

    // At 5%, a short exchange can get through untouched.
    wait_until("every host to lose datagrams", || {
        publish_texts(&cluster);
        lab.hosts().all(|host| lab.dropped(host) >= 10)
    });
}

fn publish_texts(cluster: &Cluster) {
    let from = cluster[0].publish("start now") + 1;
    let lines: usize = TEXTS.iter().map(|text| text.lines().count()).sum();
    let subscribe = format!("subscribe --from {from} --count {lines}");
    let subscribers: Vec<_> = cluster.iter().map(|node| node.feed(&subscribe, "")).collect();
    let publish = |(node, text): (&Node, _)| node.feed("publish text --lines --timeout 50s", text);
    let publishers: Vec<_> = cluster.iter().zip(TEXTS).map(publish).collect();
    publishers.into_iter().for_each(|publisher| drop(publisher.finish().exits(0)));

    let printed: Vec<_> = subscribers.into_iter().map(|it| it.finish().exits(0)).collect();
    assert!(printed.iter().all(|it| it.stdout == printed[0].stdout), "the outputs differ");
    let log = cluster.common_log();
    let ours = || messages(&log).filter(|message| message.seq >= Some(from));
    assert!(ours().map(|message| &message.payload).eq(printed[0].text().lines()));
    for (node, text) in cluster.iter().zip(TEXTS) {
        let theirs = ours().filter(|message| message.sender == node.name());
        assert!(theirs.map(|it| &it.payload).eq(text.lines()), "{}'s text differs", node.name());
    }
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn three_texts_come_out_the_same_despite_loss() {
    three_texts_at_five_percent_loss(Family::V4);
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn three_texts_come_out_the_same_over_ipv6() {
    three_texts_at_five_percent_loss(Family::V6);
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn thirty_two_voters_share_one_ring() {
    let lab = Lab::new(32);
    let mut cluster = Cluster::in_lab(&lab);
    cluster.start();
    assert_eq!(cluster[0].status().ring.members.len(), 32);

    let input = "line\n".repeat(50);
    let publish = |node: &Node| node.feed("publish all --lines --qos all --timeout 50s", &input);
    let publishers: Vec<_> = cluster.iter().map(publish).collect();
    publishers.into_iter().for_each(|publisher| drop(publisher.finish().exits(0)));
    assert_eq!(messages(&cluster.common_log()).count(), 32 * 50);
}

/// The bytes that a daemon has had written to storage, which includes files that it has deleted.
fn bytes_written(node: &mut Node) -> String {
    let counters = fs::read_to_string(format!("/proc/{}/io", node.daemon().id())).unwrap();
    counters.lines().find(|line| line.starts_with("write_bytes")).unwrap().to_owned()
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn an_idle_cluster_writes_nothing_to_disk() {
    let lab = Lab::new(5);
    let mut cluster = Cluster::in_lab(&lab);
    // Many shuffles fit into the watch, and a busy machine causes no reformation during it.
    cluster.voters(3).set("cyclon.period", "200ms").set("ring.fail_after", "2s").start();
    cluster[0].put_artifact("firmware", b"version 1");
    cluster.iter().for_each(|node| drop(node.artifact("firmware")));
    cluster.common_log();

    let mut writes_during = |seconds| {
        let mut disks = || -> Vec<_> {
            cluster.iter_mut().map(|node| (bytes_written(node), node.files())).collect()
        };
        let before = disks();
        thread::sleep(Duration::from_secs(seconds));
        before.into_iter().zip(disks()).find(|(before, after)| before != after)
    };
    wait_until("the last writes to end", || writes_during(3).is_none());
    let sent = lab.traffic(0).packets_sent;
    assert_eq!(writes_during(12), None);
    assert!(lab.traffic(0).packets_sent > sent, "the daemon was not even running");
}
