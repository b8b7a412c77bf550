//! A member goes on without a quorum.

use std::sync::Arc;
use std::time::Duration;

use super::Site;
use crate::protocol::governance::{Detected, Detector, Origin, Rules};
use crate::sim::world::Stop;

const RULES: &str = r#"rule = [
    { name = "heat", when = "air < 18", until = "air > 22", action = "heat", value = "on", clear_value = "off" },
    { name = "bell", when = "door == 'open'", each = true, action = "bell", value = "ring" },
]"#;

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

fn heal(site: &mut Site) {
    site.world.network.cut.clear();
    site.wait("the ring", |site| site.world.is_whole());
    site.run(3000);
}

#[test]
fn a_lone_member_acts_by_default_and_repeats_nothing_when_it_is_back() {
    let mut site = site(1, RULES);
    site.isolate(0);
    // This one finds out that the quorum is gone.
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
