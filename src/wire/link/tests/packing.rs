//! Packing, batching and splitting.

use super::*;
use crate::wire::proto::artifacts::{self, Piece};

/// A frame whose `encoded_len` is `len`, and whose contents depend on `mark`.
fn frame(len: usize, mark: u8) -> Frame {
    let with_data = |data| {
        let piece = Piece { data: vec![mark; data].into(), ..Piece::default() };
        artifacts::Frame { kind: Some(artifacts::frame::Kind::Piece(piece)) }
    };
    let fitting = (0..len - 3).rev().map(with_data).find(|frame| frame.encoded_len() == len);
    Frame::Artifacts(fitting.expect("a length that varints allow"))
}

fn pair(mtu: usize) -> Net {
    let mut net = Net::with(vec![Settings { mtu, ..settings() }; 2]);
    net.say(0, Destination::Group);
    net
}

fn frames_at(net: &mut Net, host: usize) -> Vec<Frame> {
    std::iter::from_fn(|| net.link(host).poll_received()).map(|it| it.frame).collect()
}

/// The sizes of the datagrams in each transmit.
fn batches(net: &mut Net, max_segments: usize) -> Vec<Vec<usize>> {
    let (now, mut buffer) = (net.now, Vec::new());
    std::iter::from_fn(|| {
        let transmit = net.link(0).poll_transmit(now, &mut buffer, max_segments)?;
        Some(buffer.chunks(transmit.segment_size).map(<[u8]>::len).collect())
    })
    .collect()
}

#[test]
fn frames_of_all_sizes_arrive_in_order_within_the_mtu() {
    for mtu in [MIN_MTU, 1400, 9000, MAX_MTU] {
        let mut net = pair(mtu);
        let lens = (20..120).chain(200..1500).chain([9000, 20, 64 << 10, 20]);
        let frames: Vec<_> = lens.map(|len| frame(len, len as u8)).collect();
        for frame in &frames {
            net.link(0).send(Destination::Group, frame.clone());
        }
        let datagrams = net.take(0);
        assert!(datagrams.iter().all(|it| it.bytes.len() <= mtu));
        net.deliver(&datagrams);
        assert!(frames_at(&mut net, 1) == frames, "at MTU {mtu}");
        assert_eq!(net.link(0).backlog(), 0);
    }
}

#[test]
fn frame_room_fills_a_datagram_exactly() {
    for mtu in [MIN_MTU, 1400, MAX_MTU] {
        let mut net = pair(mtu);
        let room = net.link(0).frame_room();
        net.link(0).send(Destination::Group, frame(room, 1));
        assert_eq!(batches(&mut net, 64), [[mtu]]);
        net.link(0).send(Destination::Group, frame(room + 1, 1));
        assert_eq!(net.take(0).len(), 2);
    }
}

#[test]
fn frames_share_a_datagram_with_those_for_the_same_destination() {
    let mut net = pair(1400);
    for _ in 0..100 {
        net.link(0).send(Destination::Group, hello());
        net.link(0).send(Destination::Node(id(1)), hello());
    }
    assert_eq!(net.settle(), 2);
    assert_eq!(net.received(), [0, 200]);
}

#[test]
fn nearly_equal_datagrams_are_padded_into_one_batch() {
    let mut net = pair(1400);
    for len in [1340, 1345, 1300, 700, 1345] {
        net.link(0).send(Destination::Group, frame(len, 1));
    }
    assert_eq!(batches(&mut net, 64), [vec![1400, 1400, 1400, 755], vec![1400]]);
}

#[test]
fn a_batch_keeps_to_the_limits_of_the_kernel() {
    for (max_segments, expected) in [(64, vec![46, 4]), (20, vec![20, 20, 10]), (1, vec![1; 50])] {
        let mut net = pair(1400);
        for _ in 0..50 {
            net.link(0).send(Destination::Group, frame(1345, 1));
        }
        assert_eq!(Vec::from_iter(batches(&mut net, max_segments).iter().map(Vec::len)), expected);
    }
}

#[test]
fn a_busy_destination_does_not_starve_another() {
    let mut net = pair(1400);
    let (now, mut buffer) = (net.now, Vec::new());
    let (group, node) = (Destination::Group, Destination::Node(id(1)));
    for destination in [group, group, node, group] {
        net.link(0).send(destination, frame(1345, 1));
    }
    let transmits = std::iter::from_fn(|| net.link(0).poll_transmit(now, &mut buffer, 1));
    let to_group: Vec<_> = transmits.map(|it| it.targets == [Target::Group]).collect();
    assert_eq!(to_group, [true, true, false, true]);
}

#[test]
fn the_largest_frame_survives_first_contact_and_reordering() {
    let mut net = Net::new(2);
    net.link(0).send(Destination::Group, frame(64 << 10, 1));
    let mut datagrams = net.take(0);
    datagrams.reverse();
    net.deliver(&datagrams);
    net.settle();
    assert!(frames_at(&mut net, 1) == [frame(64 << 10, 1)]);
}

#[test]
fn frames_that_lost_a_piece_make_way_for_whole_ones() {
    let mut net = pair(1400);
    for _ in 0..100 {
        net.link(0).send(Destination::Group, frame(3000, 1));
        let datagrams = net.take(0);
        net.deliver(&datagrams[1..]);
    }
    net.link(0).send(Destination::Group, frame(3000, 2));
    net.settle();
    assert!(frames_at(&mut net, 1) == [frame(3000, 2)]);
    assert_eq!(net.link(1).stats().dropped.incomplete, 101 - 64);
}

#[test]
fn what_is_too_large_or_too_much_is_refused() {
    let mut net = pair(1400);
    net.link(0).send(Destination::Group, frame((64 << 10) + 1, 1));
    assert_eq!((net.link(0).backlog(), net.link(0).stats().dropped.oversized), (0, 1));
    for _ in 0..10_000 {
        net.link(0).send(Destination::Group, frame(1021, 1));
    }
    assert_eq!(net.link(0).backlog(), 8 << 20);
    assert_eq!(net.link(0).stats().dropped.overflow, 10_000 - 8192);
}
