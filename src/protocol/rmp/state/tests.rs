use super::*;
use crate::model::{NodeId, Qos};
use crate::protocol::rmp::{Batch, Member, Voter};

const EPOCH: Epoch = Epoch { counter: 1, coordinator: NodeId(1) };

fn founded() -> State {
    let list = List {
        voters: vec![Voter { id: NodeId(1), name: "a".into(), address: None }],
        members: vec![Member { id: NodeId(1), boot: 1 }],
        ..List::default()
    };
    let mut state = State::new(FeatureLevel::LATEST);
    state.apply(&Entry { epoch: EPOCH, first: Seq(1), body: Body::List(Arc::new(list)) });
    state
}

fn packet(opened: u64, ids: &[Option<&str>]) -> Arc<Packet> {
    let mut batch = Batch::default();
    ids.iter().for_each(|id| batch.push("topic", b"payload", *id));
    Arc::new(Packet::new("a", Qos::Majority, Seq(opened), batch))
}

fn from_boot(stream: u64, counter: u64) -> PacketId {
    PacketId { sender: Sender { node: NodeId(1), stream }, counter }
}

fn order(state: &mut State, id: PacketId, packet: Arc<Packet>) -> Vec<Repeat> {
    let repeats = state.repeats(&packet);
    let body = Body::Packet { id, packet, repeats: repeats.clone() };
    state.apply(&Entry { epoch: EPOCH, first: state.position.seq.next(), body });
    repeats
}

#[test]
fn only_a_senders_next_packet_is_admitted() {
    let mut state = founded();
    order(&mut state, from_boot(1, 1), packet(0, &[None]));
    let admitted = |counter| state.admits(from_boot(1, counter), &packet(0, &[None]), true);
    assert_eq!([1, 2, 3].map(admitted), [false, true, false]);
}

#[test]
fn an_outbox_carries_on_from_its_oldest_packet() {
    let id = PacketId { sender: Sender::outbox(9), counter: 57 };
    assert!(founded().admits(id, &packet(0, &[None]), true));
    assert!(!founded().admits(id, &packet(0, &[None]), false));
}

#[test]
fn a_repeated_publish_id_names_the_first_seq() {
    let mut state = founded();
    let within = order(&mut state, from_boot(1, 1), packet(0, &[Some("x"), None, Some("x")]));
    assert_eq!(within, [Repeat { index: 2, original: Seq(2) }]);
    let across = order(&mut state, from_boot(2, 1), packet(0, &[Some("y"), Some("x")]));
    assert_eq!(across, [Repeat { index: 1, original: Seq(2) }]);
}

#[test]
fn publish_ids_are_remembered_for_exactly_the_window() {
    let mut state = founded();
    for n in 0..=PUBLISH_ID_WINDOW as u64 {
        order(&mut state, from_boot(1, n + 1), packet(0, &[Some(&n.to_string())]));
    }
    assert_eq!(state.repeats(&packet(0, &[Some("0")])), []);
    assert_eq!(state.repeats(&packet(0, &[Some("1")])), [Repeat { index: 0, original: Seq(3) }]);
}

#[test]
fn a_forgotten_sender_is_never_ordered_twice() {
    let mut state = founded();
    let outbox = PacketId { sender: Sender::outbox(0), counter: 1 };
    order(&mut state, outbox, packet(0, &[None]));
    for stream in 0..MAX_SENDERS as u64 {
        order(&mut state, from_boot(stream, 1), packet(1, &[None]));
    }
    assert!(!state.has(from_boot(0, 1)), "the idlest boot makes room");
    assert!(!state.admits(from_boot(0, 1), &packet(1, &[None]), false));
    assert!(state.has(outbox), "an outbox outlasts the boots");
    assert!(state.admits(from_boot(u64::MAX, 1), &packet(state.position.seq.0, &[None]), false));
}

#[test]
fn a_snapshot_holds_the_whole_state() {
    let mut state = founded();
    order(&mut state, from_boot(1, 1), packet(0, &[Some("x"), Some("a")]));
    raise(&mut state, 2);
    let head = state.encode(state.rise);
    assert_eq!(State::decode(state.position, head, FeatureLevel::LATEST), Ok((state, None)));
}

fn raise(state: &mut State, counter: u64) {
    raise_to(FeatureLevel::MACHINES, "the rise", state, counter);
}

fn raise_to(level: FeatureLevel, id: &str, state: &mut State, counter: u64) {
    let mut batch = Batch::default();
    batch.push_command(9, b"", Some(id));
    batch.raise_level(level);
    order(state, from_boot(1, counter), Arc::new(Packet::new("a", Qos::Majority, Seq(0), batch)));
}

#[test]
fn a_state_rises_only_as_far_as_its_node_and_not_by_a_repeat() {
    let mut state = State { ceiling: FeatureLevel::FIRST, ..founded() };
    raise(&mut state, 1);
    assert_eq!(state.rise, Rise::default());
    // Its node has been upgraded, but has missed what came between the two.
    state.ceiling = FeatureLevel::LATEST;
    raise(&mut state, 2);
    assert_eq!(state.rise, Rise::default());
}

#[test]
fn outboxes_crowd_other_senders_out_only_at_the_first_level() {
    let mut state = founded();
    let mut outboxes = (0..).map(|stream| PacketId { sender: Sender::outbox(stream), counter: 1 });
    let mut is_remembered = |state: &mut State, stream| {
        let opened = packet(state.position.seq.0, &[None]);
        order(state, from_boot(stream, 1), opened.clone());
        for id in outboxes.by_ref().take(MAX_SENDERS) {
            order(state, id, packet(0, &[None]));
        }
        let unsent = state.admits(from_boot(!stream, 1), &opened, false);
        (state.admits(from_boot(stream, 2), &opened, false), unsent)
    };
    assert_eq!(is_remembered(&mut state, 2), (false, false));
    raise(&mut state, 1);
    assert_eq!(is_remembered(&mut state, 3), (true, true));
    assert_eq!(state.senders.len(), MAX_SENDERS + 2);
}

#[test]
fn a_recovered_ring_may_rise_again_but_not_by_a_level_that_the_node_lacks() {
    let mut state = founded();
    raise(&mut state, 1);
    let list = Arc::new(List { recovered: true, ..List::clone(&state.list) });
    state.apply(&Entry { epoch: EPOCH, first: Seq(3), body: Body::List(list) });
    raise_to(FeatureLevel(FeatureLevel::LATEST.0 + 1), "a later release's", &mut state, 2);
    assert_eq!(state.rise.seq, Seq(2));
    for (id, counter) in [("in the new ring", 3), ("once more", 4)] {
        raise_to(FeatureLevel::MACHINES, id, &mut state, counter);
        assert_eq!(state.rise.seq, Seq(5));
    }
}
