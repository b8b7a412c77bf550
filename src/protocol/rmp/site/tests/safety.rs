//! A scenario for each clause of the safety rules. Each fails if its clause is weakened.

use super::super::status::Warning;
use super::super::*;
use super::script::*;
use crate::model::{Epoch, Qos};
use crate::protocol::rmp::{Command, Role};

fn epoch(counter: u64, coordinator: usize) -> Epoch {
    Epoch { counter, coordinator: node_id(coordinator) }
}

fn elect(epoch: Epoch) -> Kind {
    Kind::Elect(pb::Elect {
        epoch: epoch.into(),
        asked: (A..=E).map(|site| node_id(site).0).collect(),
    })
}

fn is_vote(kind: &Kind) -> bool {
    matches!(kind, Kind::Vote(_))
}

fn is_ack(kind: &Kind) -> bool {
    matches!(kind, Kind::Ack(_))
}

fn last_sent(script: &Script, matches: impl Fn(&Kind) -> bool) -> (usize, Kind) {
    script.sent.iter().rfind(|(_, kind)| matches(kind)).unwrap().clone()
}

/// A ring of three, in which A has ordered a message that no one else has heard of.
fn a_is_cut_off_with_a_tail(qos: Qos) -> (Script, Ticket) {
    let mut script = Script::ring(3);
    script.park_at(A);
    script.isolate(&[A]);
    let ticket = script.publish(A, qos, "tail");
    script.settle();
    assert_eq!(script.rmp(A).head().seq, Seq(2));
    (script, ticket)
}

#[test]
fn rule_1_the_ring_never_shrinks_below_a_majority() {
    let mut script = Script::ring(3);
    script.sites[B].rmp.begin_stop();
    script.sites[C].rmp.begin_stop();
    script.run(200);
    assert_eq!(script.rmp(A).list().members.len(), 2);
}

#[test]
fn rule_2_no_one_hears_of_an_epoch_before_its_coordinator_has_synced_it() {
    let mut script = Script::ring(3);
    script.sites[A].running = false;
    script.sites[B].disk_works = false;
    script.sites[C].disk_works = false;
    script.run(5000);
    assert!(script.rmp(B).stats.elections + script.rmp(C).stats.elections > 0);
    assert!(!script.sent.iter().any(|(_, kind)| matches!(kind, Kind::Elect(_))));
}

#[test]
fn rule_2_an_epoch_names_one_winner() {
    let mut script = Script::ring(5);
    script.park_at(A);
    // B's log is higher than the coordinator's, and A's vote comes after B is named.
    script.pass_only(|hop| hop.from == A && hop.to == B);
    script.publish(A, Qos::Total, "one");
    script.settle();
    script.pass_only(|hop| {
        let b_coordinates = hop.from == B && matches!(hop.kind, Kind::Probe(_));
        hop.from != A
            && hop.to != A
            && !b_coordinates
            && !matches!(hop.kind, Kind::Win(_) | Kind::Ack(_) | Kind::Piece(_))
    });
    script.run_until(|script| script.sent.iter().any(|(_, kind)| matches!(kind, Kind::Win(_))));
    let (coordinator, Kind::Win(first)) = last_sent(&script, |kind| matches!(kind, Kind::Win(_)))
    else {
        unreachable!()
    };
    script.pass_only(|hop| !matches!(hop.kind, Kind::Win(_) | Kind::Ack(_)));
    script.inject(coordinator, A, elect(first.epoch.into()));
    script.run(100);
    assert!(script.has_sent(A, is_vote));
    let differs =
        |kind: &Kind| matches!(kind, Kind::Win(win) if win.epoch == first.epoch && *win != first);
    assert!(!script.has_sent(coordinator, differs));
}

#[test]
fn rule_2_a_repeated_token_is_ignored() {
    let mut script = Script::ring(3);
    script.park_at(A);
    script.park_at(B);
    let (from, token) = last_sent(&script, is_ack);
    script.park_at(C);
    script.inject(from, B, token);
    script.step(B);
    assert_eq!(script.rmp(B).mode, Mode::NotTokenSite);
}

#[test]
fn rule_2_a_restarted_process_resumes_no_token() {
    let mut script = Script::ring(3);
    script.park_at(A);
    script.park_at(B);
    let (from, token) = last_sent(&script, is_ack);
    script.restart(B);
    script.inject(from, B, token);
    script.step(B);
    assert_eq!(script.rmp(B).mode, Mode::NotTokenSite);
}

#[test]
fn rule_2_a_restarted_process_resumes_no_win() {
    let mut script = Script::ring(3);
    script.inject(A, B, elect(epoch(5, A)));
    script.step(B);
    let win = pb::Win {
        epoch: epoch(5, A).into(),
        winner: Some(script.rmp(B).me.into()),
        last: script.rmp(B).head().into(),
        members: script.rmp(B).list().to_proto().members,
    };
    script.restart(B);
    script.inject(A, B, Kind::Win(win));
    script.step(B);
    assert_eq!(script.rmp(B).head().seq, Seq(1));
}

#[test]
fn rule_3_a_voter_takes_no_part_in_a_lower_epoch_even_after_a_restart() {
    let mut script = Script::ring(3);
    script.park_at(A);
    script.pass_only(|hop| hop.from != B && hop.to != C);
    script.inject(C, B, elect(epoch(5, C)));
    script.run(1);
    assert!(script.has_sent(B, is_vote));
    script.restart(B);
    script.publish(A, Qos::Majority, "too late");
    script.run(50);
    assert_eq!((script.rmp(A).head().seq, script.rmp(B).head().seq), (Seq(2), Seq(1)));
}

#[test]
fn rule_3_after_a_restart_the_promise_is_at_least_the_last_entrys_epoch() {
    let mut script = Script::ring(3);
    assert_eq!(
        script.sites[B].identity.promise,
        Epoch::default(),
        "it accepted entries without voting"
    );
    script.restart(B);
    assert_eq!(script.rmp(B).identity.promise, script.rmp(A).head().epoch);
}

#[test]
fn rule_3_an_uncommitted_tail_of_a_lower_epoch_is_not_fetched() {
    let (mut script, _) = a_is_cut_off_with_a_tail(Qos::Total);
    script.pass_only(|hop| matches!(hop.kind, Kind::Fetch(_) | Kind::Piece(_)));
    script.inject(C, B, elect(epoch(5, C)));
    script.run(1000);
    script.sites[B].rmp.fetcher.start(node_id(A));
    script.run(10);
    assert!(script.has_sent(A, |kind| matches!(kind, Kind::Piece(_))));
    assert_eq!(script.rmp(B).head().seq, Seq(1));
}

#[test]
fn rule_4_only_what_is_synced_counts_as_stored() {
    let mut script = Script::ring(3);
    script.sites[B].disk_works = false;
    script.sites[C].disk_works = false;
    let ticket = script.publish(A, Qos::Majority, "one");
    script.run(1000);
    assert_eq!(script.rmp(C).head().seq, Seq(2));
    assert_eq!(script.receipt(A, ticket), None);
    script.sites[C].disk_works = true;
    script.settle();
    assert!(script.receipt(A, ticket).is_some());
}

#[test]
fn rule_4_the_completion_of_a_truncated_entry_is_void() {
    let mut script = Script::ring(3);
    script.park_at(A);
    script.sites[A].disk_works = false;
    script.isolate(&[A]);
    script.publish(A, Qos::Total, "tail");
    script.run_until(|script| script.rmp(B).head().epoch.counter > 1);
    script.heal();
    script.run_until(|script| script.rmp(A).stats.truncations == 1);
    // The settled mark, and the entry that has since been cut.
    script.sites[A].sync(2);
    assert_eq!(script.rmp(A).journal.stored().seq, Seq(1));
}

/// Figure 8 of the Raft paper: a majority has the entry, yet a higher log without it can still win.
#[test]
fn rule_5_an_older_epochs_entry_commits_only_under_one_of_this_epoch() {
    let (mut script, ticket) = a_is_cut_off_with_a_tail(Qos::Majority);
    script.sites[C].running = false;
    script.pass_only(|hop| !matches!(hop.kind, Kind::Ack(_) | Kind::Piece(_)));
    script.run_until(|script| script.rmp(A).head().epoch.counter > 1);
    let epoch = script.rmp(A).head().epoch.into();
    script.inject(B, A, Kind::Report(pb::Report { epoch, stored: 2, token: None, progress: 0 }));
    script.step(A);
    assert_eq!(script.receipt(A, ticket), None);
    script.heal();
    script.run_until(|script| script.receipt(A, ticket).is_some());
}

#[test]
fn rule_5_a_report_from_another_epoch_does_not_count() {
    let (mut script, ticket) = a_is_cut_off_with_a_tail(Qos::Majority);
    script.inject(
        B,
        A,
        Kind::Report(pb::Report { epoch: epoch(2, B).into(), stored: 9, token: None, progress: 0 }),
    );
    script.step(A);
    assert_eq!(script.receipt(A, ticket), None);
}

#[test]
fn rule_5_half_of_the_roster_is_not_a_majority() {
    let mut script = Script::ring(4);
    script.sites[C].disk_works = false;
    script.sites[D].disk_works = false;
    let ticket = script.publish(A, Qos::Majority, "one");
    script.run(1000);
    assert_eq!(script.receipt(A, ticket), None);
}

#[test]
fn rule_6_a_site_that_alone_misses_the_token_opens_no_epoch() {
    let mut script = Script::ring(3);
    script.park_at(A);
    script.isolate(&[C]);
    script.run(10_000);
    assert!(script.has_sent(C, |kind| matches!(kind, Kind::Probe(_))));
    assert_eq!(script.rmp(C).identity.promise.counter, 1);
    assert_eq!(script.rmp(A).list().member_names(), ["A", "B"]);
}

#[test]
fn rule_6_a_vote_waits_for_the_disk() {
    let mut script = Script::ring(3);
    script.sites[B].disk_works = false;
    script.inject(A, B, elect(epoch(5, A)));
    script.step(B);
    script.step(B);
    assert!(!script.has_sent(B, is_vote));
    script.sites[B].sync(usize::MAX);
    script.step(B);
    assert!(script.has_sent(B, is_vote));
}

#[test]
fn rule_6_a_node_votes_whatever_its_own_roster_says() {
    let mut script = Script::ring(1);
    script.add(Settings { role: Role::Voter, ..settings(B, 1) });
    // B never learns that it has been admitted, yet A now needs its vote.
    script.pass_only(|hop| !matches!(hop.kind, Kind::Ack(ack) if ack.last > 1));
    script.run_until(|script| script.rmp(A).list().voters.len() == 2);
    script.pass_only(|hop| !matches!(hop.kind, Kind::Ack(_) | Kind::Piece(_)));
    script.run_until(|script| script.rmp(A).head().epoch.counter > 1);
    assert!(!script.rmp(B).is_voter());
}

#[test]
fn rule_6_a_longer_log_of_an_older_epoch_loses() {
    let mut script = Script::ring(3);
    script.park_at(A);
    script.isolate(&[A]);
    for _ in 0..5 {
        script.publish(A, Qos::Total, "tail");
    }
    script.settle();
    script.sites[A].running = false;
    let ticket = script.publish(B, Qos::Majority, "committed");
    script.run_until(|script| script.receipt(B, ticket).is_some());
    script.sites[B].running = false;
    script.restart(A);
    // A hears nothing of epoch 2, so it comes to the next election with its tail.
    script.pass_only(|hop| match hop.kind {
        Kind::Ack(ack) => Epoch::from(ack.epoch).counter > 2,
        other => !matches!(other, Kind::Announce(_)),
    });
    script.run_until(|script| script.rmp(A).has_quorum(script.now));
    assert_eq!(script.sites[A].delivered.last().unwrap(), "committed");
}

#[test]
fn rule_6_a_minority_of_votes_wins_nothing() {
    let mut script = Script::ring(5);
    script.sites[A].running = false;
    script.pass_only(|hop| !is_vote(hop.kind) || hop.from == B || (hop.from, hop.to) == (C, B));
    script.run(5000);
    assert!(script.has_sent(B, is_vote) || script.has_sent(C, is_vote));
    assert!(!script.sent.iter().any(|(_, kind)| matches!(kind, Kind::Win(_))));
    assert!(script.sites.iter().all(|site| site.rmp.head().seq == Seq(1)));
}

#[test]
fn rule_6_a_log_is_truncated_only_from_its_first_conflict() {
    let mut script = Script::ring(3);
    script.sites.iter_mut().for_each(|site| site.disk_works = false);
    script.publish(A, Qos::Majority, "one");
    script.run(10);
    script.sites[B].rmp.fetcher.start(node_id(C));
    // C's answer repeats what B has.
    let settled = script.rmp(B).log.settled().into();
    script.inject(B, C, Kind::Fetch(pb::Fetch { after: settled, settled, ..Default::default() }));
    script.step(C);
    script.step(B);
    assert!(!script.rmp(B).fetcher.is_active());
    assert_eq!((script.rmp(B).head().seq, script.rmp(B).stats.truncations), (Seq(2), 0));
}

#[test]
fn rule_6_a_ring_reforms_above_a_higher_promise() {
    let mut script = Script::ring(3);
    script.add(settings(D, 3));
    script.run(100);
    script.inject(A, D, elect(epoch(50, A)));
    script.run_until(|script| script.rmp(D).head().epoch.counter > 50);
}

#[test]
fn rule_6_elections_outlast_slow_disks() {
    let mut script = Script::ring(3);
    script.sites[A].running = false;
    script.sites.iter_mut().for_each(|site| site.disk_works = false);
    for _ in 0..8 {
        script.run(5000);
        script.sites.iter_mut().for_each(|site| site.sync(usize::MAX));
    }
    assert_eq!(script.rmp(B).list().member_names(), ["B", "C"]);
    assert!(script.rmp(B).has_quorum(script.now));
}

#[test]
fn rule_7_a_change_of_roster_waits_for_the_previous_one() {
    let mut script = Script::ring(3);
    script.sites.iter_mut().for_each(|site| site.disk_works = false);
    script.add(Settings { role: Role::Voter, ..settings(D, 3) });
    script.add(Settings { role: Role::Voter, ..settings(E, 3) });
    script.run(2000);
    assert_eq!(script.rmp(A).list().voters.len(), 4);
    script.sites.iter_mut().for_each(|site| site.disk_works = true);
    script.run_until(|script| script.rmp(A).list().voters.len() == 5);
}

#[test]
fn rule_7_a_change_of_roster_waits_for_the_epochs_first_entry() {
    let mut script = Script::ring(5);
    script.sites[E].running = false;
    script.pass_only(|hop| !is_ack(hop.kind));
    script.run_until(|script| script.sites.iter().any(|site| site.rmp.head().seq == Seq(2)));
    script.sites.iter_mut().for_each(|site| site.disk_works = false);
    script.heal();
    for _ in 0..50 {
        (B..=D).for_each(|to| {
            script.inject(A, to, Kind::Depart(pb::Depart { node: node_id(E).0, roster: true }))
        });
        script.run(5);
    }
    assert_eq!((script.rmp(B).head().seq, script.rmp(B).list().voters.len()), (Seq(2), 5));
}

#[test]
fn rule_8_a_dropped_message_is_resubmitted_and_ordered_once() {
    let (mut script, ticket) = a_is_cut_off_with_a_tail(Qos::Majority);
    script.publish(B, Qos::Majority, "meanwhile");
    script.run(2000);
    script.heal();
    script.run(3000);
    assert!(script.receipt(A, ticket).is_some());
    let (from, data) = last_sent(&script, |kind| matches!(kind, Kind::Data(_)));
    script.inject(from, script.holder(), data);
    script.run(100);
    assert!(script.sites.iter().all(|site| site.delivered == ["meanwhile", "tail"]));
}

#[test]
fn rule_8_a_senders_order_holds() {
    let mut script = Script::ring(3);
    script.park_at(B);
    script.pass_only(|hop| !matches!(hop.kind, Kind::Data(data) if data.id.unwrap().counter == 1));
    script.publish(A, Qos::Total, "one");
    script.step(A);
    script.publish(A, Qos::Total, "two");
    script.step(A);
    script.step(B);
    script.heal();
    script.run(100);
    assert_eq!(script.sites[C].delivered, ["one", "two"]);
}

#[test]
fn rule_8_a_queued_message_is_sent_only_once_its_counter_is_synced() {
    let mut script = Script::ring(3);
    script.sites[A].disk_works = false;
    let ticket = script.submit(A, Qos::Majority, "queued", true);
    script.run(100);
    assert_eq!((script.receipt(A, ticket), script.rmp(B).head().seq), (None, Seq(1)));
    script.sites[A].disk_works = true;
    script.run(100);
    assert_eq!(script.sites[B].delivered, ["queued"]);
}

/// A and B each found a ring of their own, and publish on it if told to.
fn two_rings(used: [bool; 2]) -> Script {
    let mut script = Script::new([settings(A, 1), settings(B, 1)]);
    script.isolate(&[A]);
    script.run(1000);
    for site in [A, B].into_iter().filter(|&site| used[site]) {
        script.publish(site, Qos::Majority, ["a", "b"][site]);
    }
    script.run(100);
    script.heal();
    script.run(3000);
    script
}

#[test]
fn rule_9_a_node_returns_under_a_new_id_to_a_ring_whose_log_it_set_aside() {
    let mut script = two_rings([true, true]);
    script.sites[B].identity.left = script.rmp(A).identity.ring.into_iter().collect();
    script.restart(B);
    script.run(3000);
    script.sites[B].rmp.command(script.now, Command::Adopt).unwrap();
    script.run(3000);
    assert_eq!(script.sites[B].delivered, ["a"]);
    assert_ne!(script.rmp(B).id(), node_id(B));
}

#[test]
fn rule_10_rings_with_messages_never_mix_and_both_raise_an_alarm_and_one_goes_on() {
    let script = two_rings([true, true]);
    assert_eq!([A, B].map(|site| script.sites[site].delivered.clone()), [["a"], ["b"]]);
    let (winner, loser) = if script.rmp(A).has_quorum(script.now) { (A, B) } else { (B, A) };
    assert!(script.rmp(winner).has_quorum(script.now) && !script.rmp(loser).has_quorum(script.now));
    assert!(matches!(script.rmp(winner).warnings(script.now)[..], [Warning::OtherRing { .. }]));
    assert!(matches!(script.rmp(loser).warnings(script.now)[..], [Warning::Outranked { .. }]));
}

#[test]
fn rule_10_a_ring_without_messages_dissolves() {
    for (used, expected) in
        [([true, false], &["a"][..]), ([false, true], &["b"]), ([false, false], &[])]
    {
        let script = two_rings(used);
        assert_eq!(script.rmp(A).identity.ring, script.rmp(B).identity.ring);
        assert!(script.sites.iter().all(|site| site.delivered == expected), "{used:?}");
    }
}

#[test]
fn rule_10_founding_needs_the_expected_nodes() {
    let mut script =
        Script::new([settings(A, 3), settings(B, 3), Settings { expect: None, ..settings(C, 3) }]);
    script.isolate(&[C]);
    script.run(10_000);
    assert_eq!(script.rmp(A).warnings(script.now), [Warning::Founding { met: 2, expect: 3 }]);
    assert_eq!(script.rmp(C).warnings(script.now), [Warning::NoRing]);
    script.heal();
    script.run_until(|script| script.rmp(C).has_quorum(script.now));
}
