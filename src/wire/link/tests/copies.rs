//! Falling back to unicast, and returning from it.

use super::*;

/// A ring whose last voter has stopped hearing multicast, and has noticed.
fn ring_with_a_deaf_voter() -> Net {
    let mut net = Net::ring(3);
    net.hosts[2].hears_multicast = false;
    for _ in 0..3 {
        assert_eq!(net.say(0, Destination::Group), [0, 1, 0]);
        assert_eq!(net.say(0, Destination::Voters), [0, 1, 1]);
    }
    net
}

#[test]
fn a_copy_is_the_same_bytes_and_is_delivered_once() {
    let mut net = Net::ring(3);
    for _ in 0..10 {
        let mut datagrams = net.record(0, Destination::Voters);
        assert_eq!(datagrams.len(), 3);
        assert!(datagrams.iter().all(|it| it.bytes == datagrams[0].bytes));
        datagrams.reverse();
        net.deliver(&datagrams);
        assert_eq!(net.settle(), 0, "a copy that comes first is no sign of trouble");
        assert_eq!(net.received(), [0, 1, 1]);
    }
    assert_eq!(net.link(0).stats().copies_sent, 20);
}

#[test]
fn a_deaf_voter_gets_copies_from_all_until_it_hears_again() {
    let mut net = ring_with_a_deaf_voter();
    assert!(!net.link(0).shares_link(id(2)) && !net.link(2).shares_link(id(0)));
    assert!(net.link(0).shares_link(id(1)));
    assert_eq!(net.warnings(0), []);
    for _ in 0..100 {
        assert_eq!(net.say(0, Destination::Group), [0, 1, 1]);
        assert_eq!(net.say(1, Destination::Group), [1, 0, 1]);
        net.now += SECOND;
    }
    assert_eq!(net.warnings(0), [Warning::Copying { to: vec!["pi-2".into()] }]);
    assert_eq!(net.warnings(2), [Warning::NotHearing { from: vec!["pi-0".into(), "pi-1".into()] }]);

    net.hosts[2].hears_multicast = true;
    assert_eq!(net.say(0, Destination::Group), [0, 1, 1]);
    assert_eq!(net.say(1, Destination::Group), [1, 0, 1]);
    for host in 0..3 {
        assert_eq!((net.link(host).copied_peers(), net.warnings(host)), (0, vec![]));
    }
    assert!(net.link(0).shares_link(id(2)) && net.link(2).shares_link(id(0)));
}

#[test]
fn a_lost_request_for_copies_is_repeated() {
    let mut net = Net::ring(2);
    net.hosts[1].hears_multicast = false;
    for _ in 0..3 {
        let datagrams = net.record(0, Destination::Voters);
        net.deliver(&datagrams);
    }
    assert_eq!(net.take(1).len(), 1);
    net.now += 50 * MS;
    net.say(0, Destination::Voters);
    assert_eq!(net.link(0).copied_peers(), 1);
}

#[test]
fn a_lost_cancellation_is_repeated() {
    let mut net = ring_with_a_deaf_voter();
    net.hosts[2].hears_multicast = true;
    let datagrams = net.record(0, Destination::Group);
    net.deliver(&datagrams);
    assert_eq!(net.take(2).len(), 1);
    net.now += 50 * MS;
    net.say(0, Destination::Group);
    assert_eq!(net.link(0).copied_peers(), 0);
}

#[test]
fn a_replayed_multicast_does_not_end_the_copies() {
    let mut net = Net::ring(2);
    let tape = net.record(0, Destination::Group);
    net.deliver(&tape);
    net.hosts[1].hears_multicast = false;
    for _ in 0..3 {
        net.say(0, Destination::Voters);
    }
    net.hosts[1].hears_multicast = true;
    net.deliver(&tape);
    net.settle();
    assert_eq!(net.link(0).copied_peers(), 1);
}

#[test]
fn copies_to_a_dead_node_end() {
    let mut net = ring_with_a_deaf_voter();
    net.hosts.pop();
    for _ in 0..40 {
        net.now += SECOND;
        net.say(0, Destination::Group);
    }
    assert_eq!((net.link(0).copied_peers(), net.warnings(0)), (0, vec![]));
}

#[test]
fn an_idle_link_is_silent_and_keeps_its_requests() {
    let mut net = ring_with_a_deaf_voter();
    for _ in 0..10 {
        net.now += 600 * SECOND;
        assert_eq!(net.settle(), 0);
        assert!(!net.link(0).shares_link(id(1)), "what was known has gone stale");
        assert_eq!(net.say(0, Destination::Group), [0, 1, 1]);
    }
}

#[test]
fn without_multicast_the_group_is_the_voters() {
    let mut net = Net::with(vec![Settings { multicast: false, ..settings() }; 4]);
    net.link(0).set_voters((0..3).map(|voter| (id(voter), Some(address(voter)))));
    for _ in 0..10 {
        assert_eq!(net.say(0, Destination::Group), [0, 1, 1, 0]);
        net.now += SECOND;
    }
    assert!(!net.link(0).shares_link(id(1)) && !net.link(1).shares_link(id(0)));
    assert_eq!((net.link(0).copied_peers(), net.warnings(0)), (0, vec![]));
}

#[test]
fn multicast_that_is_always_late_counts_as_lost_until_it_is_timely_again() {
    let mut net = Net::ring(2);
    let mut send = |delay, times| {
        for _ in 0..times {
            let datagrams = net.record(0, Destination::Voters);
            net.deliver(&datagrams[1..]);
            net.now += delay;
            net.deliver(&datagrams[..1]);
            assert_eq!(net.received(), [0, 1]);
        }
        net.link(0).copied_peers()
    };
    assert_eq!(send(300 * MS, 2), 0, "a stalled process can make one or two seem late");
    assert_eq!(send(300 * MS, 10), 1);
    assert_eq!(send(MS, 3), 1);
    assert_eq!(send(MS, 5), 0);
}
