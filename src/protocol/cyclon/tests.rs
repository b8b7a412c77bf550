//! One or two nodes at a time. Whole overlays are tested in the simulator.

use proptest::prelude::{any, proptest};
use rand::SeedableRng;

use super::*;
use crate::model::BootId;

fn peer(id: u64) -> Peer {
    let address = ([192, 0, 2, id as u8], 7474).into();
    Peer { id: NodeId(id), boot: BootId(1), name: format!("pi-{id}").into(), address }
}

fn entry(id: u64, age: u32) -> Entry {
    Entry { age, ..(&peer(id)).into() }
}

fn view(owner: u64, capacity: usize, entries: &[(u64, u32)]) -> View {
    let mut view = View::new(NodeId(owner), capacity);
    entries.iter().for_each(|&(id, age)| view.meet(entry(id, age)));
    view
}

fn ids(entries: &[Entry]) -> Vec<u64> {
    entries.iter().map(|entry| entry.id.0).collect()
}

/// Node 0, which has heard node 1.
fn pair() -> (Cyclon, Rng) {
    let mut rng = Rng::seed_from_u64(1);
    let settings = Settings { multicast: false, ..Settings::default() };
    let mut node = Cyclon::new(settings, NodeId(0), Time::ZERO, &mut rng);
    node.handle_heard(Time::ZERO, &peer(1));
    (node, rng)
}

fn offer(entries: &[&Entry]) -> Frame {
    Frame { kind: Some(frames::request(entries, 0)) }
}

/// Figure 2 of the ReDy paper (Hafdi et al., 2017), with the exchange that its text gives: 4 sends
/// {4, 2, 8} to its oldest peer, 6, and gets {2, 5, 3}. The entries that stay put are made up.
#[test]
fn the_shuffle_of_the_papers_example() {
    let mut four = view(4, 5, &[(1, 0), (2, 1), (6, 3), (8, 2), (9, 1)]);
    let mut six = view(6, 5, &[(2, 1), (3, 2), (5, 0), (7, 1), (9, 1)]);
    assert_eq!(four.grow_older(), Some(&entry(6, 4)));

    six.accept_request(entry(4, 0), &[entry(2, 2), entry(8, 3)], &[2, 5, 3].map(NodeId));
    four.accept_reply(entry(6, 0), &[entry(2, 1), entry(5, 0), entry(3, 2)], &[2, 8].map(NodeId));

    // The link from 4 to 6 is reversed. Both sent 2, and both keep it.
    assert_eq!(six, view(6, 5, &[(2, 1), (4, 0), (7, 1), (8, 3), (9, 1)]));
    assert_eq!(four, view(4, 5, &[(1, 1), (2, 2), (3, 2), (5, 0), (9, 2)]));
}

#[test]
fn the_oldest_is_found_wherever_it_is() {
    let mut view = view(0, 5, &[(1, 9), (2, 1), (3, 4), (4, 2)]);
    assert_eq!(view.grow_older(), Some(&entry(1, 10)));
}

#[test]
fn a_peer_that_replied_stays_only_if_a_slot_is_free() {
    for (capacity, expected) in [(2, vec![2, 3]), (3, vec![1, 2, 3])] {
        let mut view = view(0, capacity, &[(1, 5), (2, 0)]);
        view.accept_reply(entry(1, 0), &[entry(3, 0)], &[NodeId(2)]);
        assert_eq!(ids(view.entries()), expected);
    }
}

#[test]
fn traffic_corrects_an_address_but_not_an_age() {
    let mut view = view(0, 2, &[(1, 5)]);
    let address = peer(7).address;
    view.meet(Entry { address, ..entry(1, 0) });
    assert_eq!(view.entries(), [Entry { address, ..entry(1, 5) }]);
}

#[test]
fn a_silent_peer_is_dropped_still_tried_and_not_taken_back_on_old_news() {
    let (mut node, mut rng) = pair();
    let mut now = Time::ZERO;
    for _ in 0..100 {
        now = node.poll_timeout();
        node.outgoing.clear();
        node.handle_timeout(now, &mut rng);
    }
    assert_eq!((node.view(), node.stats().peers_lost), (&[][..], 1));
    let tried = (0..3).find_map(|_| {
        node.handle_timeout(node.poll_timeout(), &mut rng);
        node.poll_send()
    });
    assert_eq!(tried.unwrap().0, Destination::Address(peer(1).address));

    node.handle_frame(now, &mut rng, &peer(2), offer(&[&entry(1, 1000)]));
    assert_eq!(ids(node.view()), [2]);
    node.handle_frame(now, &mut rng, &peer(2), offer(&[&entry(1, 1)]));
    assert_eq!(ids(node.view()), [1, 2]);
}

#[test]
fn frames_from_itself_and_unsound_entries_are_ignored() {
    let (mut node, mut rng) = pair();
    node.handle_frame(Time::ZERO, &mut rng, &peer(0), offer(&[&entry(2, 0)]));
    node.handle_frame(Time::ZERO, &mut rng, &peer(1), Frame { kind: None });
    assert_eq!(node.poll_send(), None);

    let unsound = [
        Entry { name: "x".repeat(64).into(), ..entry(2, 0) },
        Entry { name: "\x1b[2J".into(), ..entry(3, 0) },
        Entry { address: ([239, 0, 0, 1], 7474).into(), ..entry(4, 0) },
    ];
    node.handle_frame(Time::ZERO, &mut rng, &peer(1), offer(&unsound.each_ref()));
    assert_eq!((ids(node.view()), node.stats().malformed_entries), (vec![1], 3));
}

proptest! {
    #[test]
    fn no_shuffle_shrinks_or_overfills_a_view_or_lists_a_node_twice(
        shuffles in any::<Vec<(bool, u8, Vec<(u8, u32)>, Vec<u8>)>>()
    ) {
        let id = |byte: u8| u64::from(byte % 12);
        let mut view = View::new(NodeId(0), 5);
        for (is_request, from, entries, sent) in shuffles {
            let before = view.entries().len();
            let entries: Vec<_> = entries.iter().map(|&(byte, age)| entry(id(byte), age)).collect();
            let sent: Vec<_> = sent.into_iter().map(id).map(NodeId).collect();
            let accept = if is_request { View::accept_request } else { View::accept_reply };
            accept(&mut view, entry(id(from), 0), &entries, &sent);
            view.grow_older();

            assert!((before..=5).contains(&view.entries().len()));
            assert!(view.entries().is_sorted_by(|a, b| a.id < b.id) && !view.contains(NodeId(0)));
        }
    }
}
