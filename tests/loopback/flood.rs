//! Junk and recorded datagrams, as fast as one thread can send them.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4, UdpSocket};
use std::ops::Range;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;
use std::{iter, thread};

use socket2::{Domain, Socket, Type};

use crate::payloads;
use crate::support::{Cluster, Node, PATIENCE, noise, wait_until};

const GROUP: Ipv4Addr = Ipv4Addr::new(239, 255, 74, 73);
/// Places in a datagram's header.
const KEY_ID: usize = 6;
const BOOT_ID: Range<usize> = 10..26;
const CAUSES: [&str; 4] = ["junk", "unknown_key", "bad_tag", "replay"];
/// How many datagrams of each cause every node drops for each round of commits.
const STEP: f64 = 2500.0;

/// Overhears a cluster's multicast on loopback.
struct Tap(UdpSocket);

impl Tap {
    fn on(node: &Node) -> Self {
        let port = node.setting("network.port").as_integer().unwrap().try_into().unwrap();
        let socket = Socket::new(Domain::IPV4, Type::DGRAM, None).unwrap();
        socket.set_reuse_address(true).unwrap();
        socket.bind(&SocketAddrV4::new(GROUP, port).into()).unwrap();
        socket.join_multicast_v4(&GROUP, &Ipv4Addr::LOCALHOST).unwrap();
        socket.set_nonblocking(true).unwrap();
        Self(socket.into())
    }

    /// What has been sent since the last call, as far as the socket could hold it.
    fn take(&self) -> Vec<Vec<u8>> {
        let mut buffer = [0; 2048];
        let next = || self.0.recv(&mut buffer).ok().map(|length| buffer[..length].to_vec());
        iter::from_fn(next).take(1000).collect()
    }
}

/// Sends noise, and each recording under another key, under an unheard-of boot id, and as it was.
fn flood(targets: &[SocketAddr], recorded: &[Vec<u8>], stop: &AtomicBool) {
    let (socket, began) = (UdpSocket::bind("127.0.0.1:0").unwrap(), Instant::now());
    let noise = noise(4096);
    for (datagram, number) in recorded.iter().cycle().zip(0_usize..) {
        if stop.load(Relaxed) || began.elapsed() > 2 * PATIENCE {
            return;
        }
        let (mut foreign, mut forged) = (datagram.clone(), datagram.clone());
        foreign[KEY_ID] ^= 1;
        forged[BOOT_ID].copy_from_slice(&(number as u128).to_be_bytes());
        for datagram in [&noise[number % 2003..][..number % 1400], &foreign, &forged, datagram] {
            targets.iter().for_each(|target| drop(socket.send_to(datagram, target)));
        }
    }
}

#[test]
fn a_flood_of_junk_and_replays_neither_stops_commits_nor_grows_memory() {
    let mut cluster = Cluster::on_loopback(3);
    cluster.iter_mut().for_each(Node::serve_metrics);
    let (tap, mut recorded, mut published) = (Tap::on(&cluster[0]), Vec::new(), Vec::new());
    let mut publish_everywhere = |cluster: &Cluster| {
        for node in cluster.iter() {
            published.push(published.len().to_string());
            node.publish(&format!("count {}", published.last().unwrap()));
        }
    };
    // The first recordings are of boots that have ended, and the others of the running ones.
    for is_first in [true, false] {
        cluster.start();
        tap.take();
        publish_everywhere(&cluster);
        recorded.extend(tap.take());
        if is_first {
            cluster.kill();
        }
    }
    let boots = BTreeSet::from_iter(recorded.iter().map(|datagram| &datagram[BOOT_ID]));
    assert_eq!(boots.len(), 6);

    let targets = Vec::from_iter(cluster.iter().map(|node| node.status().node.address.unwrap()));
    let dropped = |node: &Node| CAUSES.map(|cause| node.metric(&["dropped", cause]));
    let least_dropped = || cluster.iter().flat_map(dropped).fold(f64::INFINITY, f64::min);
    let mut memory_after = |steps| {
        for _ in 0..steps {
            let goal = least_dropped() + STEP;
            publish_everywhere(&cluster);
            wait_until("the flood to be dropped", || least_dropped() >= goal);
        }
        Vec::from_iter(cluster.iter().map(|node| node.proc_field("status", "RssAnon:")))
    };
    let stop = AtomicBool::new(false);
    let [before, after] = thread::scope(|scope| {
        scope.spawn(|| flood(&targets, &recorded, &stop));
        // The first step fills the buffers and the tables. The rest bring 60,000 more to each node.
        let memory = [memory_after(1), memory_after(6)];
        stop.store(true, Relaxed);
        memory
    });
    for (before, after) in before.into_iter().zip(after) {
        assert!(after < before + 512, "memory grew from {before} to {after} KiB");
    }
    assert_eq!(payloads(&cluster.common_log()), published);
}
