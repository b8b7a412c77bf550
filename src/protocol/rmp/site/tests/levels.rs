//! When each level is delivered and confirmed.

use super::super::*;
use super::script::*;
use crate::model::Qos;
use crate::protocol::rmp::Refusal;

/// How many of five disks must work before a message is confirmed.
fn disks_needed(qos: Qos) -> usize {
    let mut script = Script::ring(5);
    script.sites.iter_mut().for_each(|site| site.disk_works = false);
    let ticket = script.publish(A, qos, "message");
    for working in 0..=5 {
        script.run(100);
        if let Some(receipt) = script.receipt(A, ticket) {
            assert_eq!((receipt.qos, receipt.first.is_some()), (qos, qos != Qos::Unreliable));
            assert!(script.sites.iter().all(|site| site.delivered == ["message"]));
            return working;
        }
        assert!(script.sites.iter().all(|site| site.delivered.is_empty()));
        script.sites[working].disk_works = true;
    }
    unreachable!("all disks work");
}

#[test]
fn each_level_waits_for_its_number_of_disks() {
    use Qos::{All, K, Majority, Reliable, Source, Total, Unreliable};
    let levels = [Unreliable, Reliable, Source, Total, K(1), K(2), Majority, K(4), All];
    assert_eq!(levels.map(disks_needed), [0, 0, 0, 0, 1, 2, 3, 4, 5]);
}

#[test]
fn ordered_levels_wait_for_earlier_entries_and_reliable_does_not() {
    let mut script = Script::ring(3);
    script.sites.iter_mut().for_each(|site| site.disk_works = false);
    for qos in [Qos::Majority, Qos::Total, Qos::Source, Qos::Reliable] {
        script.publish(A, qos, &qos.to_string());
    }
    script.run(100);
    assert_eq!(script.sites[B].delivered, ["reliable"]);
    script.sites.iter_mut().for_each(|site| site.disk_works = true);
    script.run(100);
    assert_eq!(script.sites[B].delivered, ["reliable", "majority", "total", "source"]);
}

#[test]
fn source_does_not_overtake_across_a_reliable_message() {
    let mut script = Script::ring(3);
    script.pass_only(|hop| !matches!(hop.kind, Kind::Data(data) if data.id.unwrap().counter == 1));
    for (qos, payload) in [(Qos::Source, "one"), (Qos::Reliable, "two"), (Qos::Source, "three")] {
        script.publish(A, qos, payload);
    }
    script.settle();
    script.heal();
    script.run(200);
    assert_eq!(script.sites[C].delivered, ["two", "one", "three"]);
}

#[test]
fn a_cut_off_tail_is_retracted_and_delivered_again() {
    let mut script = Script::ring(3);
    script.park_at(A);
    script.isolate(&[A]);
    script.publish(A, Qos::Total, "tail");
    script.run(2000);
    script.heal();
    script.run(3000);
    assert_eq!(script.sites[A].delivered, ["tail", "retracted 2..2", "tail"]);
    assert_eq!(script.sites[B].delivered, ["tail"]);
}

#[test]
fn the_publisher_is_told_when_the_ring_shrinks_below_its_k() {
    let mut script = Script::ring(5);
    script.sites[E].running = false;
    let ticket = script.publish(A, Qos::K(5), "message");
    script.run(1000);
    assert_eq!(script.receipt(A, ticket).unwrap().qos, Qos::K(4));
}

#[test]
fn a_stuck_disk_costs_its_site_a_place_and_not_the_ring_its_progress() {
    let mut script = Script::ring(3);
    script.sites[C].disk_works = false;
    script.publish(A, Qos::All, "all");
    script.publish(A, Qos::Majority, "behind it");
    script.run(10_000);
    assert_eq!(script.sites[B].delivered, ["all", "behind it"]);
    assert_eq!(script.rmp(A).list().member_names(), ["A", "B"]);
    script.sites[C].disk_works = true;
    script.run_until(|script| script.rmp(C).is_member());
}

#[test]
fn a_minority_refuses_and_never_publishes_what_it_refused() {
    let mut script = Script::ring(3);
    script.isolate(&[C]);
    script.run(3000);
    let first = script.publish(C, Qos::Total, "refused");
    script.run(31_000);
    script.heal();
    script.run(3000);
    let second = script.publish(C, Qos::Total, "after it");
    script.run(100);
    assert_eq!(script.sites[C].outcomes[&first], Outcome::Refused(Refusal::NoQuorum));
    assert_eq!(script.sites[C].outcomes[&second], Outcome::Refused(Refusal::EarlierRefused));
    assert!(script.sites.iter().all(|site| site.delivered.is_empty()));
}

#[test]
fn a_cycle_of_followers_passes_an_unreliable_fragment_on_once() {
    let mut script = Script::ring(4);
    for (site, follower) in (A..=D).flat_map(|site| (A..=D).map(move |other| (site, other))) {
        if site != follower {
            script.sites[site].rmp.announcer.tree.handle_follow(script.now, node_id(follower));
        }
    }
    // The packet never becomes whole, so no site can tell by its id that it has had it.
    script.pass_only(
        |hop| !matches!(hop.kind, Kind::Data(data) if data.fragment.as_ref().unwrap().offset > 0),
    );
    script.publish(A, Qos::Unreliable, &"x".repeat(2000));
    (A..=D).cycle().take(16).for_each(|site| _ = script.step(site));
    let frames = script.sent.iter().filter(|(_, kind)| matches!(kind, Kind::Data(_))).count();
    assert!((8..=20).contains(&frames), "{frames}");
}

#[test]
fn a_full_outbox_refuses() {
    let mut tiny = settings(A, 3);
    tiny.limits.outbox = 1000;
    let mut script = Script::new([tiny]);
    let tickets = [(); 2].map(|()| script.submit(A, Qos::Majority, &"x".repeat(500), true));
    script.run(1);
    assert!(script.receipt(A, tickets[0]).is_some());
    assert_eq!(script.sites[A].outcomes[&tickets[1]], Outcome::Refused(Refusal::OutboxFull));
}

#[test]
fn a_subscription_from_now_skips_what_a_new_node_catches_up_on() {
    let mut script = Script::ring(3);
    script.publish(A, Qos::Majority, "history");
    script.run(100);
    script.add(settings(D, 3));
    let mut subscription = script.rmp(D).subscribe(Start::Now);
    script.run_until(|script| script.rmp(D).has_quorum(script.now));
    assert_eq!(script.sites[D].delivered, ["history"]);
    assert_eq!(script.rmp(D).read(script.now, &mut subscription), Read::Nothing);
    script.publish(A, Qos::Majority, "news");
    script.run(100);
    assert!(
        matches!(script.rmp(D).read(script.now, &mut subscription), Read::Deliveries(news) if news.len() == 1)
    );
}
