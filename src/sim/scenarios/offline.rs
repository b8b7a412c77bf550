//! A member goes on without a quorum.

use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::Site;
use crate::governance::{Detected, Detector, Origin, Rules};
use crate::sim::world::{Publication, Stop};

const RULES: &str = r#"rule = [
    { name = "heat", when = "air < 18", until = "air > 22", action = "heat", value = "on", clear_value = "off" },
    { name = "bell", when = "door == 'open'", each = true, action = "bell", value = "ring" },
]"#;

const OUTBOX: usize = 16 << 10;

fn site(members: usize, rules: &str) -> Site {
    let mut site = Site::new(1, 3, members, rules);
    site.world.audit.actuators.unfenced = ["heat", "bell"].map(String::from).into();
    site
}

/// A lone member that is offline, and that logs only readings that have changed.
fn frugal_and_offline(rules: &str, last_logged: &str) -> Site {
    let stale_after = Some(Duration::from_secs(60));
    let air = Detector { sourced: true, stale_after, min_change: Some(0.5), ..Detector::default() };
    let mut site = Site::with_air(1, (3, 1), rules, air);
    site.world.audit.actuators.unfenced = ["heat", "new"].map(String::from).into();
    site.air(last_logged);
    site.run(100);
    site.isolate(0);
    site.door(0, "shut");
    site.run(3000);
    site
}

fn restart(site: &mut Site, rules: &str) {
    site.run(100);
    site.world.stop(0, Stop::PowerCut);
    let settings = site.world.hosts[0].setup.node.governance.as_mut().unwrap();
    settings.rules = Some(Arc::new(Rules::parse(rules, None).unwrap()));
    site.world.start_after(0, Duration::ZERO);
    site.run(4000);
}

/// A lone member with a small outbox, whose last logged reading is warm.
fn with_small_outbox() -> Site {
    let mut site = site(1, RULES);
    site.world.hosts[0].setup.node.rmp.limits.outbox = OUTBOX;
    restart(&mut site, RULES);
    site.air("25");
    site.run(100);
    site
}

/// The same, cut off, and with so many messages of a user queued that less than `room` is left.
fn offline_with(room: usize) -> Site {
    let mut site = with_small_outbox();
    site.isolate(0);
    site.door(0, "shut");
    site.run(3000);
    let is_full = (0..OUTBOX).any(|_| {
        site.world.publish(0, Publication { queue: true, ..Publication::default() }).unwrap();
        site.world.node(0).unwrap().rmp().outbox_room().0 < room
    });
    assert!(is_full);
    site
}

fn heal(site: &mut Site) {
    site.world.network.cut.clear();
    site.wait("the ring", |site| site.world.is_whole());
    site.run(3000);
}

#[test]
fn a_lone_member_acts_by_default_and_repeats_nothing_when_it_is_back() {
    let mut site = site(1, RULES);
    site.isolate(0);
    // This reading makes the member notice that the quorum is gone.
    site.door(0, "open");
    site.run(2000);
    site.air("17");
    site.run(100);
    site.door(0, "open");
    site.run(100);
    assert_eq!(site.moves(), ["ring", "on", "ring"]);
    let actuators = &site.world.audit.actuators;
    assert!(actuators.moves.iter().all(|it| it.pending.seq.is_none()));
    assert_eq!(Vec::from_iter(actuators.detections.values().copied()), [Detected::Queued; 2]);

    heal(&mut site);
    site.air("23");
    site.run(100);
    assert_eq!(site.moves(), ["ring", "on", "ring", "off"]);
    assert!(site.world.audit.actuators.moves[3].pending.seq.is_some());
}

#[test]
fn what_was_switched_on_offline_is_remembered_across_a_power_cut() {
    let mut site = site(1, RULES);
    site.isolate(0);
    site.run(3000);
    site.air("17");
    site.air("20");
    site.run(100);
    site.world.stop(0, Stop::PowerCut);
    site.world.start_after(0, Duration::ZERO);
    site.run(100);
    site.air("23");
    site.run(100);
    assert_eq!(site.moves(), ["on", "off"]);
    heal(&mut site);
    assert_eq!(site.moves(), ["on", "off"]);
}

#[test]
fn an_order_that_failed_offline_is_finished_online() {
    let mut site = site(1, RULES);
    site.isolate(0);
    site.run(3000);
    site.world.hosts[0].actuator_failures = 1.0;
    site.door(0, "open");
    site.run(100);
    heal(&mut site);
    site.world.hosts[0].actuator_failures = 0.0;
    site.wait("the bell", |site| site.moves() == ["ring"] && site.status(0).waiting == 0);
}

#[test]
fn with_a_replica_rules_wait_by_default_and_then_skip_to_the_end() {
    let mut site = site(2, RULES);
    (0..3).for_each(|host| site.isolate(host));
    site.run(3000);
    for reading in ["17", "23", "17"] {
        site.air(reading);
        site.run(100);
    }
    assert!(site.moves().is_empty());
    heal(&mut site);
    assert_eq!(site.moves(), ["on"]);
}

#[test]
fn the_principal_puts_right_what_a_replica_did_alone() {
    let mut site = site(2, &RULES.replace("action", r#"offline = "act", action"#));
    let (principal, replica) = site.roles();
    site.air("25");
    site.isolate(replica);
    site.run(3000);
    site.world.give(replica, "air", "17", Origin::Source).unwrap();
    site.run(100);
    assert_eq!(site.moves(), ["on"]);
    heal(&mut site);
    assert_eq!(
        (site.moves(), site.roles().0),
        (vec!["on".to_owned(), "off".to_owned()], principal)
    );
}

#[test]
fn the_principal_puts_right_what_a_replica_did_after_it_was_forgotten() {
    let mut site = site(2, &RULES.replace("action", r#"offline = "act", action"#));
    for host in 0..2 {
        site.world.stop(host, Stop::Kill);
        let settings = site.world.hosts[host].setup.node.governance.as_mut().unwrap();
        settings.forget_after = Duration::from_secs(2);
        site.world.start_after(host, Duration::ZERO);
    }
    site.run(4000);
    let (principal, replica) = site.roles();
    site.air("25");
    site.isolate(replica);
    site.run(3000);
    site.wait("a lone principal", |site| site.status(principal).members.len() == 1);
    site.world.give(replica, "air", "17", Origin::Source).unwrap();
    site.run(100);
    heal(&mut site);
    assert_eq!(site.moves(), ["on", "off"]);
}

#[test]
fn a_reading_that_was_acted_on_outlives_a_power_cut_when_sources_have_no_room() {
    let mut site = offline_with(OUTBOX / 2);
    site.air("17");
    restart(&mut site, RULES);
    heal(&mut site);
    restart(&mut site, RULES);
    assert_eq!(site.moves(), ["on"]);
}

#[test]
fn readings_that_had_no_room_are_logged_in_order_and_undo_no_later_decision() {
    for room in [OUTBOX / 2, 200] {
        let mut site = offline_with(room);
        (0..3).for_each(|host| site.world.audit.set_reading(host, true));
        for reading in ["17", "23", "16", "20"] {
            site.air(reading);
            site.run(100);
        }
        heal(&mut site);
        assert_eq!(site.moves()[..3], ["on", "off", "on"]);
        assert!(site.moves()[3..].iter().all(|it| it == "on"), "{:?}", site.moves());
        super::audit(&mut site.world);
        let trail = site.world.audit.trail();
        let is_live = |it: &&Value| it["unit"] == "air" && it["replayed"] != true;
        let logged = trail.iter().map(|(_, it)| it).filter(is_live).map(|it| &it["value"]);
        assert_eq!(Vec::from_iter(logged), [25, 17, 23, 16, 20]);
    }
}

#[test]
fn a_reading_that_fits_the_outbox_does_not_overtake_those_that_did_not() {
    let mut site = with_small_outbox();
    site.isolate(0);
    site.door(0, "shut");
    site.wait("the quorum to go", |site| !site.world.status(0).unwrap().quorum);
    // These readings wait until the member goes offline. Its outbox then has room for only some.
    (0..16).for_each(|_| site.air("17"));
    site.run(3000);
    site.air("25");
    site.run(100);
    heal(&mut site);
    assert_eq!(site.moves(), ["on", "off"]);
}

#[test]
fn what_was_switched_on_with_a_full_outbox_is_not_left_on_after_a_power_cut() {
    let mut site = offline_with(200);
    site.air("17");
    restart(&mut site, RULES);
    site.air("25");
    site.run(100);
    assert_eq!(site.moves(), ["on", "off"]);
    heal(&mut site);
    assert_eq!(site.moves().last().unwrap(), "off");
}

#[test]
fn after_a_restart_a_reading_is_compared_with_the_last_one_taken_offline() {
    let mut site = frugal_and_offline(RULES, "25");
    site.air("17");
    restart(&mut site, RULES);
    site.air("25");
    site.run(100);
    assert_eq!(site.moves(), ["on", "off"]);
}

#[test]
fn rules_that_change_offline_are_evaluated_at_once() {
    let mut site = frugal_and_offline(RULES, "25");
    site.air("17");
    site.air("20");
    restart(&mut site, &RULES.replace("air > 22", "air > 19"));
    assert_eq!(site.moves(), ["on", "off"]);
}

#[test]
fn a_rule_that_the_log_has_never_seen_keeps_its_state() {
    let mut site = frugal_and_offline(RULES, "25");
    restart(&mut site, &RULES.replace(r#"name = "heat""#, r#"name = "new""#));
    site.air("17");
    site.air("20");
    site.run(100);
    heal(&mut site);
    assert_eq!(site.moves().last().unwrap(), "on");
    site.air("23");
    site.run(100);
    assert_eq!(site.moves().last().unwrap(), "off");
}

#[test]
fn a_hold_goes_on_when_the_quorum_returns() {
    let mut site = frugal_and_offline(&RULES.replace("until", r#"hold = "30s", until"#), "25");
    site.air("17");
    site.run(20_000);
    heal(&mut site);
    assert!(site.moves().is_empty());
    site.run(7100);
    assert_eq!(site.moves(), ["on"]);
}

#[test]
fn a_sensor_that_went_stale_offline_recovers_with_the_same_value() {
    let rules = RULES.replace("until", r#"stale_value = "safe", until"#);
    let mut site = frugal_and_offline(&rules, "25");
    site.air("20");
    site.run(61_000);
    heal(&mut site);
    site.air("20");
    site.run(100);
    assert_eq!(site.moves(), ["safe", "off", "safe", "off"]);
}

#[test]
fn a_hold_that_was_broken_during_an_outage_does_not_fire() {
    let mut site = site(2, &RULES.replace("until", r#"hold = "5s", until"#));
    site.air("17");
    site.run(100);
    (0..3).for_each(|host| site.isolate(host));
    for reading in ["16", "20"] {
        site.air(reading);
        site.run(3000);
    }
    heal(&mut site);
    assert_eq!(site.moves(), [""; 0]);
}

#[test]
fn a_restart_offline_repeats_no_order_that_a_later_one_has_overtaken() {
    let mut site = site(1, RULES);
    site.world.hosts[0].actuator_latencies = [Duration::from_millis(100)].into();
    site.air("17");
    site.run(50);
    // The order is in the log, but its completion never gets there.
    site.isolate(0);
    site.run(3000);
    site.air("25");
    site.run(1000);
    restart(&mut site, RULES);
    assert_eq!(site.moves(), ["on", "off"]);
}
