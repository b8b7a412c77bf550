//! `redy doctor` finds each fault that it is shown, and only that.

use std::fs;

use crate::support::{Cluster, Family, Lab, Node, Process, noise};

/// Each finding of these checks that is not `ok`, as `RESULT PEERS: FOUND; FIX`.
#[track_caller]
fn complaints(node: &Node, checks: &[&str], exit_status: i32) -> Vec<String> {
    let diagnosis = node.run("doctor --json").exits(exit_status).json();
    let findings = diagnosis["findings"].as_array().unwrap().iter();
    let findings: Vec<_> =
        findings.filter(|it| checks.iter().any(|check| it["check"] == *check)).collect();
    assert!(findings.len() >= checks.len(), "{diagnosis}");
    let text = |it: &&serde_json::Value| {
        format!("{} {}: {}; {}", it["result"], it["peers"], it["found"], it["fix"]).replace('"', "")
    };
    findings.iter().filter(|it| it["result"] != "ok").map(text).collect()
}

#[track_caller]
fn assert_only(complaints: Vec<String>, start: &str) {
    assert!(matches!(&complaints[..], [only] if only.starts_with(start)), "{complaints:?}");
}

const NETWORK: [&str; 3] = ["unicast", "multicast", "mtu"];

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn it_tells_which_way_multicast_fails_and_is_not_fooled_by_loss_or_a_router() {
    let lab = Lab::with_subnets(Family::V4, &[3, 1]);
    let mut cluster = Cluster::in_lab(&lab);
    cluster.voters(3).set("network.seeds", vec![format!("{}:7474", lab.address(0))]).start();
    cluster[0].wait_for("every peer", |it| it.peers.len() == 3);
    lab.lose(15);
    assert_eq!(complaints(&cluster[0], &NETWORK, 0), [""; 0]);
    lab.heal();
    cluster.settle();
    let report = cluster[0].run("doctor").exits(0);
    for line in
        ["multicast  n1, n2: passes both ways", "n3: stays on this subnet", "to reach the disk"]
    {
        assert!(report.text().contains(line), "{}", report.text());
    }

    lab.drop_at(1, &format!("meta pkttype multicast ip saddr {}", lab.address(0)));
    assert_only(complaints(&cluster[0], &NETWORK, 1), "problem [n1]: this node's does not arrive");
    assert_only(complaints(&cluster[1], &NETWORK, 1), "problem [n0]: does not arrive here");
    lab.heal();
    cluster[2].kill();
    assert_only(complaints(&cluster[0], &NETWORK, 1), "problem [n2]: no answer from 10.77.0.3");
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn a_path_with_a_small_mtu_is_named_unasked_and_the_advice_cures_it() {
    let lab = Lab::new(3);
    let mut cluster = Cluster::in_lab(&lab);
    cluster.start();
    lab.split_batches();
    // Silently, as a tunnel does that drops fragments and sends no ICMP.
    lab.drop_at(2, "meta length > 1280");
    cluster[0].feed("publish large --timeout 50s", noise(20_000)).finish().exits(0);

    cluster[0].warns("on the way to n2, datagrams of 1400 bytes are lost");
    let advice = "problem [n2]: datagrams of 1400 bytes are lost, and those of 1232 are not; \
                  lower `network.mtu` to 1232";
    assert_only(complaints(&cluster[0], &NETWORK, 1), advice);

    cluster.iter_mut().for_each(Node::stop);
    cluster.set("network.mtu", 1232).start();
    cluster[0].feed("publish large --qos all --timeout 50s", noise(20_000)).finish().exits(0);
    cluster.common_log();
    assert_eq!(complaints(&cluster[0], &NETWORK, 0), [""; 0]);
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn it_follows_a_rotation_and_names_a_wrong_key() {
    let lab = Lab::new(2);
    let mut cluster = Cluster::in_lab(&lab);
    let [one, two] = [0, 1].map(|node| cluster[node].data_dir().with_extension("key"));
    let [old, new] = ["1", "2"].map(|digit| digit.repeat(64));
    fs::write(&one, format!("{old}\n{new}")).unwrap();
    fs::write(&two, &old).unwrap();
    for (node, path) in cluster.iter_mut().zip([&one, &two]) {
        Process::spawn(lab.command(0, "chmod").arg("600").arg(path)).finish().exits(0);
        node.set("network.key_file", path.to_str().unwrap());
    }
    cluster.voters(1).start();
    assert_only(complaints(&cluster[0], &["key"], 0), "advice [n1]: key 2 of this node's file");

    fs::write(&one, format!("{new}\n{old}")).unwrap();
    cluster[0].reload();
    cluster[1].warns("uses a key");
    assert_only(complaints(&cluster[1], &["key"], 1), "problem []: 10.77.0.1:7474 uses a key");
}
