//! That a ring which is slow, or loses data, is not slowed further.

use super::super::*;
use super::script::*;
use crate::model::Qos;
use crate::protocol::rmp::Role;

fn data_sent(script: &Script, site: usize) -> usize {
    let length = |(from, kind): &(usize, Kind)| match kind {
        Kind::Data(data) if *from == site => data.fragment.as_ref().map(|it| it.bytes.len()),
        _ => None,
    };
    script.sent.iter().filter_map(length).sum()
}

#[test]
fn a_late_token_does_not_make_a_sender_repeat_its_data() {
    let (mut script, payload) = (Script::ring(3), "x".repeat(15_000));
    script.park_at(B);
    script.pass_only(|hop| !matches!(hop.kind, Kind::Ack(_)));
    let ticket = script.publish(A, Qos::Majority, &payload);
    script.run(200);
    assert!((payload.len()..2 * payload.len()).contains(&data_sent(&script, A)));
    script.heal();
    script.run_until(|script| script.receipt(A, ticket).is_some());
}

#[test]
fn a_large_message_goes_out_in_instalments() {
    let (mut script, payload) = (Script::ring(3), "x".repeat(1 << 20));
    script.park_at(B);
    script.publish(A, Qos::Majority, &payload);
    script.settle();
    assert!(data_sent(&script, A) <= 64 << 10);
    script.run_until(|script| script.sites[C].delivered == [payload.as_str()]);
    assert!(data_sent(&script, A) < payload.len() + payload.len() / 100);
}

#[test]
fn the_time_of_a_repair_is_not_taken_for_a_round_trip() {
    let mut script = Script::ring(3);
    script.park_at(A);
    script.pass_only(|hop| !(hop.to == B && matches!(hop.kind, Kind::Data(_))));
    let before = script.rmp(A).round_trip.smoothed();
    script.publish(A, Qos::Total, "lost on the way to B");
    script.run(20);
    assert_eq!(script.rmp(B).mode, Mode::Getting);
    assert!(script.rmp(A).round_trip.smoothed() < before);
    assert_eq!(script.rmp(A).stats.acks_repeated, 0);
}

#[test]
fn what_a_parked_ring_has_stopped_asking_for_is_sent_again() {
    let mut script = Script::ring(1);
    script.add(Settings { role: Role::Listener, expect: None, ..settings(B, 1) });
    script.run_until(|script| script.rmp(B).has_quorum(script.now));
    let is_first = |data: &pb::Data| data.fragment.as_ref().is_some_and(|it| it.offset == 0);
    script.pass_only(move |hop| !matches!(hop.kind, Kind::Data(data) if is_first(data)));
    let ticket = script.publish(B, Qos::Majority, &"x".repeat(5000));
    script.run(1000);
    assert!(script.receipt(B, ticket).is_none());
    script.heal();
    script.run_until(|script| script.receipt(B, ticket).is_some());
}
