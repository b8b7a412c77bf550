//! Hosts with several interfaces, and with interfaces that come late, go down or are renumbered.

use std::thread::sleep;
use std::time::Duration;

use crate::support::{Cluster, Lab, Load, Node, Process};

/// Runs `ip` commands on a host, one a line.
fn ip(lab: &Lab, host: usize, script: &str) {
    Process::with_input(lab.command(host, "ip").args(["-batch", "-"]), script).finish().exits(0);
}

/// Asserts that a daemon's event loop sleeps through most of a second.
#[track_caller]
fn assert_rests(node: &mut Node) {
    let path = format!("/proc/{}/schedstat", node.daemon().id());
    let busy = || {
        let text = std::fs::read_to_string(&path).unwrap();
        // Time spent waiting for a processor does not count, so a busy machine changes nothing.
        Duration::from_nanos(text.split(' ').next().unwrap().parse().unwrap())
    };
    let before = busy();
    sleep(Duration::from_secs(1));
    assert!(busy() - before < Duration::from_millis(100), "{} spins", node.name());
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn only_the_configured_interface_is_used_and_a_wrong_name_gets_the_real_ones() {
    let lab = Lab::new(3);
    // The routing table prefers these to eth0, for the group and for the very peers.
    let others = "link add docker0 type bridge mcast_snooping 0\n\
        link add wlan0 type veth peer name eth1\n\
        link set wlan0 addrgenmode none up\n\
        link set eth1 addrgenmode none up\n\
        link set docker0 addrgenmode none up\n\
        address add 172.17.0.1/16 dev docker0\n\
        address add 10.77.0.100/25 dev wlan0\n\
        address add 192.0.2.1/24 dev eth1\n\
        route add default dev eth1\n\
        route add 224.0.0.0/4 dev eth1\n";
    ip(&lab, 0, others);
    let count_strays = "add table inet lab\n\
        add chain inet lab strays { type filter hook output priority 0; }\n\
        add rule inet lab strays meta l4proto udp oifname != eth0 counter drop\n";
    Process::with_input(lab.command(0, "nft").args(["-f", "-"]), count_strays).finish().exits(0);
    let mut cluster = Cluster::in_lab(&lab);
    let mistaken = Process::spawn(&mut cluster[0].set("network.interface", "enp1s0").run_command());
    mistaken.finish().exits(2).says("one of: docker0, eth0, eth1, lo, wlan0");

    cluster.set("network.interface", "eth0").start();
    cluster.common_log();
    assert_eq!(lab.dropped(0), 0);
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn a_node_waits_for_its_interface_link_and_address_and_follows_a_new_address() {
    let lab = Lab::new(3);
    let mut cluster = Cluster::in_lab(&lab);
    cluster.start();
    let id = cluster[2].status().node.id;
    let load = Load::start(&cluster);
    let returns = |cluster: &Cluster, address: &str| {
        let address = format!("{address}:7474").parse().ok();
        cluster[2].wait_for("its address", |it| it.node.address == address && it.node.id == id);
        cluster.settle();
        load.progress([2]);
    };

    ip(&lab, 2, "link set eth0 down");
    cluster[2].warns("no quorum");
    ip(&lab, 2, "link set eth0 up");
    returns(&cluster, "10.77.0.3");

    ip(&lab, 2, "address flush dev eth0\naddress add 10.77.0.33/24 dev eth0");
    returns(&cluster, "10.77.0.33");
    load.audit(&cluster);

    // A boot in which the adapter appears late, and its address later still.
    cluster[2].stop();
    ip(&lab, 2, "address flush dev eth0\nlink set eth0 down\nlink set eth0 name usb0");
    cluster[2].start();
    cluster[2].warns("there is no interface \"eth0\"");
    ip(&lab, 2, "link set usb0 name eth0\nlink set eth0 up");
    cluster[2].warns("no usable IPv4 address yet");
    assert_rests(&mut cluster[2]);
    ip(&lab, 2, "address add 10.77.0.43/24 dev eth0");
    cluster[2].publish("door open");
    cluster.settle();
    assert_eq!(cluster[2].status().node.id, id);

    ip(&lab, 2, "link set eth0 down");
    cluster[2].warns("no quorum");
    assert_rests(&mut cluster[2]);
}
