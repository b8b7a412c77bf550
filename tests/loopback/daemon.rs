//! What the daemon does around the node: ports, metrics, restarts and replays.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::{Read as _, Write as _};
use std::net::{TcpListener, TcpStream};
use std::os::unix::fs::FileExt as _;
use std::path::PathBuf;

use crate::support::{Cluster, Node, Process, messages, wait_for};

/// Publishes more than the node keeps in memory, and returns the last seq.
fn outgrow_memory(node: &Node) -> u64 {
    node.publish_bulk(10_000, "")
}

#[test]
fn a_metrics_port_in_use_is_explained() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut cluster = Cluster::on_loopback(1);
    cluster.set("metrics.listen", taken.local_addr().unwrap().to_string());
    let output = Process::spawn(&mut cluster[0].run_command()).finish();
    output.exits(1).says("`metrics.listen`").says("turn metrics off");
}

#[test]
fn every_metric_is_documented() {
    let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    let mut cluster = Cluster::on_loopback(1);
    let silent_broker = TcpListener::bind("127.0.0.1:0").unwrap();
    cluster.set("mqtt.url", format!("mqtt://{}", silent_broker.local_addr().unwrap()));
    cluster.set("subsystem.name", "shed").set("detection.air.mqtt", "air");
    cluster.set("metrics.listen", address.to_string()).start();
    cluster[0].publish("door open");
    cluster[0].put_artifact("firmware", b"one");

    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
    stream.read_to_string(&mut response).unwrap();
    assert!(response.contains("redy_published_messages_total{outcome=\"confirmed\"} 1\n"));
    assert!(response.contains("redy_commit_duration_seconds_bucket{le=\"+Inf\"} 1\n"));
    assert!(response.contains("redy_artifact_version{name=\"firmware\"} 1\n"));
    assert!(!response.contains("door"), "a topic is a label");

    let helped =
        response.lines().filter_map(|line| line.strip_prefix("# HELP ")?.split(' ').next());
    let quoted = include_str!("../../docs/metrics.md").split('`');
    let documented = quoted.filter(|name| name.starts_with("redy_") && !name.contains(' '));
    assert_eq!(BTreeSet::from_iter(helped), BTreeSet::from_iter(documented));
}

#[test]
fn many_subscribers_replay_from_disk_at_once() {
    let mut cluster = Cluster::on_loopback(1);
    cluster.start();
    let last = outgrow_memory(&cluster[0]);
    let subscribers = [(); 6].map(|()| cluster[0].subscribe("bulk --from start"));
    for mut subscriber in subscribers {
        assert_eq!(messages(&subscriber.through(last)).count(), 10_000);
    }
}

#[test]
fn rot_that_a_replay_finds_is_repaired_under_the_subscriber() {
    let mut cluster = Cluster::on_loopback(3);
    cluster[2].serve_metrics();
    cluster.start();
    let last = outgrow_memory(&cluster[0]);
    let node = &cluster[2];
    let id = node.status().node.id;
    let is_long_segment = |(path, (size, _)): &(PathBuf, _)| {
        path.extension().is_some_and(|it| it == "segment") && *size > 10_000_000_u64
    };
    let (segment, _) = wait_for("the log", || node.files().into_iter().find(is_long_segment));
    let segment = File::options().write(true).open(node.data_dir().join(segment)).unwrap();
    segment.write_all_at(b"rot", 1_000_000).unwrap();

    assert_eq!(messages(&node.log(last)).count(), 10_000);
    assert_eq!(node.status().node.id, id);
    assert_eq!(node.metric(&["redy_node_restarts_total"]), 0.0);
    assert_eq!(node.metric(&["redy_disk_repairs_total"]), 1.0);
}
