//! First contact, replays, restarts and addresses.

use super::*;
use crate::wire::peers::MAX_PEERS;

#[test]
fn first_contact_costs_three_datagrams_and_loses_nothing() {
    let mut net = Net::new(2);
    let first = net.record(0, Destination::Group);
    net.deliver(&first);
    assert!(net.link(1).poll_received().is_none());
    assert_eq!(net.settle(), 3);

    let Received { peer, via, frame } = net.link(1).poll_received().unwrap();
    let expected = Peer { id: id(0), boot: BootId(1), name: "pi-0".into(), address: address(0) };
    assert_eq!((&*peer, via, frame), (&expected, Via::Multicast, hello()));
    assert!(net.link(0).shares_link(id(1)) && net.link(1).shares_link(id(0)));
    assert_eq!(net.link(0).stats().datagrams_received, 2, "its own multicast is not counted");

    net.link(0).send(Destination::Node(id(1)), hello());
    assert_eq!(net.settle(), 1);
    assert_eq!(net.received(), [0, 1]);
}

#[test]
fn contact_by_unicast_shows_no_shared_link() {
    let mut net = Net::new(2);
    assert_eq!(net.say(0, Destination::Address(address(1))), [0, 1]);
    assert!(!net.link(0).shares_link(id(1)) && !net.link(1).shares_link(id(0)));
}

#[test]
fn nodes_that_greet_each_other_at_once_both_get_through() {
    let mut net = Net::new(2);
    net.link(0).send(Destination::Group, hello());
    assert_eq!(net.say(1, Destination::Group), [1, 1]);
}

#[test]
fn a_lost_challenge_is_repeated_but_not_for_every_datagram() {
    let mut net = Net::new(2);
    let mut challenges = 0;
    for _ in 0..50 {
        let datagrams = net.record(0, Destination::Group);
        net.deliver(&datagrams);
        challenges += net.take(1).len();
        net.now += MS;
    }
    assert_eq!(challenges, 5, "at 0, 2, 6, 14 and 30 ms");
    net.now += 20 * MS;
    assert_eq!(net.say(0, Destination::Group), [0, 51]);
}

#[test]
fn a_held_datagram_is_dropped_once_it_is_a_second_old() {
    let mut net = Net::new(2);
    let old = net.record(0, Destination::Group);
    net.deliver(&old);
    net.now += 2 * SECOND;
    assert_eq!(net.say(0, Destination::Group), [0, 1]);
}

#[test]
fn reordered_datagrams_are_delivered_and_repeated_ones_are_not() {
    let mut net = Net::ring(2);
    let datagrams: Vec<_> = (0..5000).flat_map(|_| net.record(0, Destination::Group)).collect();
    net.deliver(&datagrams[4999..]);
    net.deliver(&datagrams);
    assert_eq!(net.received(), [0, 5000]);
    net.deliver(&datagrams);
    assert_eq!(net.received(), [0, 0]);
    assert_eq!(net.link(1).stats().dropped.replay, 5001);
}

#[test]
fn a_replay_after_the_receiver_restarts_delivers_nothing() {
    for pause in [Duration::ZERO, MS / 2, 100 * MS, 5 * SECOND] {
        let mut net = Net::new(2);
        let mut tape = net.record(0, Destination::Group);
        net.deliver(&tape);
        for host in [1, 0, 1] {
            let datagrams = net.take(host);
            net.deliver(&datagrams);
            tape.extend(datagrams);
        }
        assert_eq!(net.received(), [0, 1]);

        net.restart(1);
        net.now += pause;
        for _ in 0..2 {
            net.deliver(&tape);
            assert_eq!(net.received(), [0, 0]);
        }
        assert_eq!(net.say(0, Destination::Group), [0, 1]);
    }
}

#[test]
fn a_recorded_answer_proves_nothing_to_a_later_boot() {
    let mut net = Net::new(2);
    let mut tape = net.record(0, Destination::Group);
    net.deliver(&tape);
    let challenge = net.take(1);
    net.deliver(&challenge);
    tape.extend(net.take(0));

    // The later boot picks the same nonce.
    net.restart(1);
    net.deliver(&tape);
    assert!(net.link(1).peer(id(0)).is_none() && net.link(1).poll_received().is_none());
}

#[test]
fn a_delayed_datagram_of_an_old_boot_displaces_nothing() {
    let mut net = Net::ring(2);
    let delayed = net.record(0, Destination::Group);
    net.restart(0);
    net.hosts[0].address = address(9);
    net.now += MS;
    assert_eq!(net.say(0, Destination::Group), [0, 1]);
    net.deliver(&delayed);
    assert_eq!(net.received(), [0, 0]);
    let peer = net.link(1).peer(id(0)).unwrap();
    assert_eq!((peer.boot, peer.address), (BootId(3), address(9)));
}

#[test]
fn a_delayed_answer_of_an_old_boot_displaces_nothing() {
    let mut net = Net::new(2);
    let first = net.record(0, Destination::Group);
    net.deliver(&first);
    let challenge = net.take(1);
    net.deliver(&challenge);
    let delayed = net.take(0);
    net.restart(0);
    assert_eq!(net.say(0, Destination::Group), [0, 1]);
    net.deliver(&delayed);
    assert_eq!(net.received(), [0, 0]);
    assert_eq!(net.link(1).peer(id(0)).unwrap().boot, BootId(3));
}

#[test]
fn an_address_follows_the_newest_datagram_only() {
    let mut net = Net::ring(2);
    let delayed = net.record(0, Destination::Group);
    net.hosts[0].address = address(9);
    let mut moved = net.record(0, Destination::Group);
    net.deliver(&moved);
    net.deliver(&delayed);
    moved[0].from = address(66);
    net.deliver(&moved);
    assert_eq!(net.say(1, Destination::Node(id(0))), [1, 2]);
    assert_eq!(net.link(1).peer(id(0)).unwrap().address, address(9));
}

#[test]
fn an_advertised_address_wins_over_the_source() {
    let mut net =
        Net::with(vec![Settings { advertise: Some(address(9)), ..settings() }, settings()]);
    assert_eq!(net.say(0, Destination::Group), [0, 1]);
    assert_eq!(net.record(1, Destination::Node(id(0)))[0].to, Target::Address(address(9)));
}

#[test]
fn a_hint_serves_until_the_node_is_heard() {
    let mut net = Net::new(2);
    assert_eq!(net.say(0, Destination::Node(id(1))), [0, 0]);
    assert_eq!(net.link(0).stats().dropped.no_address, 1);
    net.link(0).hint(id(1), address(1));
    assert_eq!(net.say(0, Destination::Node(id(1))), [0, 1]);
    net.link(0).hint(id(1), address(9));
    assert_eq!(net.say(0, Destination::Node(id(1))), [0, 1]);
}

#[test]
fn a_clone_learns_that_it_is_second_and_the_original_carries_on() {
    let mut net = Net::ring(3);
    net.hosts[2].link = net.boot(id(0), settings());
    net.now += MS;
    assert_eq!(net.say(2, Destination::Group), [0, 1, 0]);
    assert_eq!(net.warnings(0), [Warning::SameId { from: address(2), we_are_second: false }]);
    assert_eq!(net.warnings(2), [Warning::SameId { from: address(0), we_are_second: true }]);
    assert_eq!(net.say(0, Destination::Group), [0, 1, 0]);
    assert_eq!(net.link(1).peer(id(0)).unwrap().address, address(0));
}

#[test]
fn a_flood_of_recordings_evicts_no_peer_and_shuts_out_no_newcomer() {
    let mut net = Net::ring(3);
    for _ in 0..2 * MAX_PEERS {
        net.restart(2);
        let recording = net.forge(2, 1, &[0; 1000]);
        net.deliver(&[recording]);
        net.take(1);
    }
    let stats = net.link(1).stats();
    assert_eq!(stats.peers_evicted, 0);
    assert!(stats.dropped.unproven > MAX_PEERS as u64, "few are held");
    assert_eq!(net.say(0, Destination::Node(id(1))), [0, 1, 0]);

    net.restart(2);
    net.say(2, Destination::Address(address(1)));
    assert_eq!(net.say(2, Destination::Node(id(1))), [0, 1, 0]);
}

#[test]
fn a_full_table_forgets_the_idlest_peer_and_still_refuses_its_replays() {
    let mut net = Net::ring(3);
    let tape = net.record(0, Destination::Node(id(1)));
    net.deliver(&tape);
    assert_eq!(net.received(), [0, 1, 0]);
    for node in 0..MAX_PEERS {
        net.now += Duration::from_micros(10);
        net.hosts[2].link = net.boot(id(10 + node), settings());
        net.say(2, Destination::Address(address(1)));
    }
    assert_eq!(net.link(1).stats().peers_evicted, 2);
    assert!(net.link(1).peer(id(0)).is_none() && net.link(1).peer(id(10)).is_some());
    net.deliver(&tape);
    assert_eq!(net.received(), [0, 0, 0]);
    assert_eq!(net.say(0, Destination::Node(id(1))), [0, 1, 0]);
}
