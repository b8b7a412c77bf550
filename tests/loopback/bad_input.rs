//! Wrong settings, arguments, sizes and datagrams.

use std::net::UdpSocket;

use crate::ring_of;
use crate::support::{Cluster, PATIENCE, Process, noise, redy, wait_until};

const MIB: usize = 1 << 20;

#[test]
fn a_wrong_setting_names_the_key_the_file_and_the_fix() {
    let mut cluster = Cluster::on_loopback(1);
    let mut run = cluster[0].set("ring.expct", 3).run_command();
    let output = Process::spawn(&mut run).finish().exits(2);
    output.says("`ring.expct`").says("n0.toml").says("`ring.expect`");
}

#[test]
fn bad_usage_exits_2_and_a_missing_daemon_1() {
    let cluster = Cluster::on_loopback(1);
    cluster[0].run("publish door/# open").exits(2);
    cluster[0].run("publish door open --qos most").exits(2).says("majority");
    cluster[0].run("subscribe --after nonsense").exits(2);
    cluster[0].run("publish door open").exits(1).says("redy.sock");
}

#[test]
fn a_second_daemon_leaves_the_first_ones_data_directory_alone() {
    let cluster = ring_of(1);
    let second = Process::spawn(&mut cluster[0].run_command()).finish();
    assert!(!second.status.success());
    second.says(cluster[0].data_dir().to_str().unwrap());
    cluster[0].publish("door open");
}

#[test]
fn a_message_holds_one_mebibyte_and_no_more() {
    let cluster = ring_of(3);
    cluster[0].feed("publish big", noise(MIB + 1)).finish().exits(3).says("1 MiB");
    let payload = noise(MIB);
    cluster[0].feed("publish big", &payload).finish().exits(0);
    for node in cluster.iter() {
        let output = node.run("subscribe --from start --count 1").exits(0);
        assert!(output.stdout.strip_suffix(b"\n") == Some(&payload), "{} differs", node.name());
    }
}

/// The first datagram that a node sends to its seed. It is killed before anyone else hears it.
fn first_datagram(cluster: &mut Cluster, node: usize) -> Vec<u8> {
    let seed = UdpSocket::bind("127.0.0.1:0").unwrap();
    seed.set_read_timeout(Some(PATIENCE)).unwrap();
    let node = &mut cluster[node];
    node.set("network.seeds", vec![seed.local_addr().unwrap().to_string()]);
    node.set("network.multicast", false).start();
    let mut datagram = vec![0; 2048];
    let length = seed.recv(&mut datagram).unwrap();
    node.kill();
    datagram.truncate(length);
    datagram
}

#[test]
fn junk_cut_and_foreign_datagrams_are_dropped_and_counted() {
    let keys = tempfile::tempdir().unwrap();
    let other_key = keys.path().join("other.key");
    Process::spawn(redy().args(["keygen", "--out"]).arg(&other_key)).finish().exits(0);
    let mut cluster = Cluster::on_loopback(3);
    cluster.voters(1)[2].set("network.key_file", other_key.to_str().unwrap());
    let genuine = first_datagram(&mut cluster, 1);
    let foreign = first_datagram(&mut cluster, 2);
    cluster[0].serve_metrics();
    cluster[0].start();

    let node = &cluster[0];
    // A node that hears an unknown key founds no ring, so the ring comes first.
    let address = node.wait_for("a quorum", |status| status.ring.quorum).node.address.unwrap();
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    for (cause, datagram) in [
        ("junk", &b"not one of ours"[..]),
        ("truncated", &genuine[..20]),
        ("bad_tag", &genuine[..genuine.len() - 1]),
        ("unknown_key", &foreign),
    ] {
        let count = || node.metric(&["dropped", &format!("\"{cause}\"")]);
        assert_eq!(count(), 0.0, "{cause}");
        socket.send_to(datagram, address).unwrap();
        wait_until(&format!("a count of {cause}"), || count() == 1.0);
    }
    assert!(node.status().warnings.iter().any(|warning| warning.contains("network.key_file")));
    node.publish("door open");
}
