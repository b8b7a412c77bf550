//! Networks on which multicast, or the voters, cannot be reached.

use std::net::SocketAddr;

use crate::support::{Cluster, Family, Lab, Load, Node, messages, noise};

fn seed(lab: &Lab, host: usize) -> Vec<String> {
    vec![SocketAddr::new(lab.address(host), 7474).to_string()]
}

/// Every node publishes, and the last one also queues a message and puts an artifact.
fn every_feature_works(cluster: &Cluster) {
    let last = cluster.last().unwrap();
    let load = Load::start(cluster);
    last.run("publish queued once --queue").exits(0);
    last.publish("stored everywhere --qos all");
    let firmware = noise(1 << 20);
    last.put_artifact("firmware", &firmware);
    for node in cluster.iter() {
        assert!(node.artifact("firmware") == firmware, "{}'s copy differs", node.name());
    }
    last.wait_for("an empty outbox", |status| status.outbox.messages == 0);
    let log = load.audit(cluster);
    assert_eq!(messages(&log).filter(|message| message.topic == "queued").count(), 1);
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn a_cluster_carries_on_when_the_switch_stops_forwarding_multicast() {
    let lab = Lab::new(5);
    let mut cluster = Cluster::in_lab(&lab);
    cluster.voters(3).start();
    lab.hosts().for_each(|host| lab.filter_multicast(host));

    every_feature_works(&cluster);
    assert!(lab.hosts().all(|host| lab.dropped(host) > 0));
    cluster[0].wait_for("a warning", |it| it.warnings.iter().any(|it| it.contains("multicast")));
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn seeds_alone_give_every_feature() {
    let lab = Lab::new(5);
    lab.hosts().for_each(|host| lab.filter_multicast(host));
    let mut cluster = Cluster::in_lab(&lab);
    cluster.voters(3).set("network.multicast", false).set("network.seeds", seed(&lab, 0)).start();

    // The seed is only a way in.
    cluster[0].kill();
    cluster[4].publish("news without-the-seed");
    cluster.start();
    every_feature_works(&cluster);
    assert!(lab.hosts().all(|host| lab.dropped(host) == 0), "a node sent multicast");
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn a_ring_spans_subnets() {
    let lab = Lab::with_subnets(Family::V4, &[2, 2]);
    let mut cluster = Cluster::in_lab(&lab);
    cluster.voters(3).set("network.seeds", seed(&lab, 0)).start();
    every_feature_works(&cluster);
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn listeners_that_reach_no_voter_go_through_their_peers() {
    let lab = Lab::with_subnets(Family::V4, &[4, 2]);
    let (voters, go_between, far) = ([0, 1, 2], 3, [4, 5]);
    lab.partition(&voters, &far);
    let mut cluster = Cluster::in_lab(&lab);
    cluster.voters(3).set("network.seeds", seed(&lab, go_between));
    cluster[..=go_between].iter_mut().for_each(Node::start);
    cluster[0].publish("news before-they-started");

    cluster.start();
    every_feature_works(&cluster);
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn a_node_that_starts_later_on_the_same_host_hears_the_first() {
    let lab = Lab::new(2);
    let mut cluster = Cluster::in_lab(&lab);
    cluster.voters(1);
    cluster[1].move_to(&lab, 0).set("network.unicast_port", 7475).set("ring.role", "voter");
    cluster[0].start();
    // By now the first has stopped looping its multicasts back.
    std::thread::sleep(std::time::Duration::from_secs(3));
    cluster[0].publish("alone yes");
    cluster[1].start();
    cluster[1].wait_for("its vote", |it| it.ring.members.len() == 2);
    cluster[0].publish("alone no");
    cluster.common_log();
    cluster.iter().for_each(|node| {
        assert_eq!(node.status().warnings.iter().find(|it| it.contains("multicast")), None)
    });
}
