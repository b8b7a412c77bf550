//! A datagram from someone who can listen to the network, but has no key.

use std::iter;
use std::net::SocketAddr;
use std::time::Duration;

use super::{Target, mutation};
use crate::model::{BootId, NodeId, Time};
use crate::wire::proto::governance;
use crate::wire::{Destination, Frame, Key, Link, Settings, Via};

/// Only what a node has sealed has any effect, and only once.
pub const DATAGRAM: Target = Target { name: "datagram", check, mutate: mutation::bytes, samples };

/// A link that has met a peer, whose last two datagrams are still on their way.
struct Meeting {
    receiver: Link,
    /// Every datagram that either link has sent, in order.
    overheard: Vec<Vec<u8>>,
}

impl Meeting {
    fn new() -> Self {
        let [mut sender, mut receiver] = [1, 2].map(link);
        let mut overheard = Vec::new();
        sender.send(Destination::Group, numbered(0));
        for _ in 0..2 {
            overheard.extend(carry(&mut sender, 1, &mut receiver));
            overheard.extend(carry(&mut receiver, 2, &mut sender));
        }
        assert_eq!(received(&mut receiver), [numbered(0)]);
        for (number, destination) in [(1, Destination::Group), (2, Destination::Node(NodeId(2)))] {
            sender.send(destination, numbered(number));
            overheard.extend(sent(&mut sender));
        }
        Self { receiver, overheard }
    }
}

fn samples() -> Vec<Vec<u8>> {
    Meeting::new().overheard
}

fn check(input: &[u8]) {
    let Meeting { mut receiver, overheard } = Meeting::new();
    let before = receiver.stats().clone();
    for via in [Via::Multicast, Via::Unicast] {
        receiver.handle_datagram(now(), address(3), via, &mut input.to_vec());
    }
    let mut frames = received(&mut receiver);

    if !overheard.iter().any(|genuine| genuine == input) {
        assert!(sent(&mut receiver).is_empty(), "a forgery was answered");
        let after = receiver.stats();
        let [dropped_before, dropped] =
            [&before, after].map(|it| it.dropped.by_cause().map(|(_, count)| count).sum::<u64>());
        assert_eq!(frames, [], "a forgery was delivered");
        assert_eq!(dropped - dropped_before, after.datagrams_received - before.datagrams_received);
        assert_eq!(receiver.peer(NodeId(1)).map(|peer| peer.address), Some(address(1)));
    }

    for mut datagram in overheard {
        receiver.handle_datagram(now(), address(1), Via::Unicast, &mut datagram);
    }
    frames.extend(received(&mut receiver));
    let [one, two] = [1, 2].map(numbered);
    assert!(frames.len() == 2 && frames.contains(&one) && frames.contains(&two), "{frames:?}");
}

fn link(node: u8) -> Link {
    let keys = vec![Key::new([1; 32]), Key::new([2; 32])];
    let settings =
        Settings { cluster: "fuzz".into(), keys, mtu: 1400, multicast: true, advertise: None };
    Link::new(
        settings,
        NodeId(node.into()),
        BootId(node.into()),
        format!("n{node}").into(),
        Time::ZERO,
    )
}

/// A time well after the start, since a link that has only just started accepts nothing that was
/// sent before its challenge.
fn now() -> Time {
    Time::ZERO + Duration::from_secs(10)
}

fn address(node: u8) -> SocketAddr {
    ([192, 0, 2, node], 7474).into()
}

fn numbered(claim: u64) -> Frame {
    Frame::Governance(governance::Frame { claim, kind: None })
}

fn sent(link: &mut Link) -> Vec<Vec<u8>> {
    let mut buffer = Vec::new();
    iter::from_fn(|| link.poll_transmit(now(), &mut buffer, 1).map(|_| buffer.clone())).collect()
}

fn received(link: &mut Link) -> Vec<Frame> {
    iter::from_fn(|| link.poll_received()).map(|received| received.frame).collect()
}

fn carry(sender: &mut Link, node: u8, receiver: &mut Link) -> Vec<Vec<u8>> {
    let datagrams = sent(sender);
    for mut datagram in datagrams.clone() {
        receiver.handle_datagram(now(), address(node), Via::Unicast, &mut datagram);
    }
    datagrams
}
