//! A replica takes over.

use std::time::Duration;

use super::Site;
use crate::governance::Origin;
use crate::sim::world::{Publication, Stop};

const FAN: &str = r#"rule = [
    { name = "fan", when = "air > 30", action = "fan", value = "on", clear_value = "off" },
]"#;
const BELL: &str = r#"rule = [
    { name = "bell", when = "air > 0", each = true, action = "bell", value = "ring" },
]"#;

#[test]
fn readings_around_a_takeover_each_fire_once() {
    for seed in 0..20 {
        let mut site = Site::new(seed, 3, 2, BELL);
        let (principal, _) = site.roles();
        for number in 0..100 {
            // Equal readings are the hard case, since only their number tells them apart.
            site.air(if seed % 2 == 0 { "1" } else { ["1", "2", "3"][number % 3] });
            site.world.run_for(Duration::from_micros(300 * seed)).unwrap();
            if number == 10 {
                site.world.stop(principal, Stop::PowerCut);
            }
            site.run(30);
        }
        site.run(3000);
        let moves = &site.world.audit.actuators.moves;
        let ids: std::collections::BTreeSet<_> =
            moves.iter().map(|it| it.pending.order.id).collect();
        assert_eq!(ids.len(), 100, "seed {seed}");
    }
}

#[test]
fn a_successor_finishes_an_order_under_the_same_id_within_two_seconds() {
    for seed in 0..20 {
        let mut site = Site::new(seed, 3, 2, FAN);
        let (principal, replica) = site.roles();
        site.run(37 * seed);
        site.world.hosts[principal].actuator_latencies = vec![Duration::from_secs(100_000)];
        site.air("31");
        site.run(100 + 53 * seed);
        site.world.stop(principal, Stop::Kill);
        site.run(2000);
        let [first, second] = &site.world.audit.actuators.moves[..] else {
            panic!("{:?}", site.moves())
        };
        assert_eq!(
            (first.host, second.host, &first.pending),
            (principal, replica, &second.pending)
        );
    }
}

#[test]
fn a_successor_skips_what_is_superseded() {
    let mut site = Site::new(1, 3, 2, FAN);
    let (principal, _) = site.roles();
    site.world.hosts[principal].actuator_latencies = vec![Duration::from_secs(100_000)];
    for reading in ["31", "29", "31", "29"] {
        site.air(reading);
        site.run(50);
    }
    site.world.stop(principal, Stop::Kill);
    site.run(3000);
    assert_eq!(site.moves(), ["on", "off"]);
}

#[test]
fn a_hold_runs_on_across_a_takeover() {
    let mut site = Site::new(1, 3, 2, &FAN.replace("action", r#"hold = "10s", action"#));
    site.air("31");
    let began = site.world.now();
    site.run(6000);
    site.world.stop(site.roles().0, Stop::Kill);
    site.wait("the fan", |site| site.moves() == ["on"]);
    let held = site.world.audit.actuators.moves[0].at.since(began);
    assert!((10_000..10_100).contains(&held.as_millis()), "{held:?}");
}

#[test]
fn a_principal_that_was_paused_does_not_act_when_it_wakes() {
    let mut site = Site::new(1, 3, 2, FAN);
    let (principal, replica) = site.roles();
    site.world.hosts[principal].actuator_failures = 1.0;
    site.air("31");
    site.run(100);
    site.world.pause(principal);
    site.world.hosts[principal].actuator_failures = 0.0;
    site.wait("the takeover", |site| site.moves() == ["on"]);
    site.air("29");
    site.run(100);
    // The principal wakes cut off, so only its own clock can tell it that its lease has ended.
    site.isolate(principal);
    site.world.resume(principal);
    site.run(5000);
    assert!(site.world.audit.actuators.moves.iter().all(|it| it.host == replica));
    assert_eq!(site.moves(), ["on", "off"]);
}

#[test]
fn a_principal_that_is_cut_off_ends_its_attempt_before_the_successor_begins() {
    let mut site = Site::new(1, 3, 2, FAN);
    let (principal, _) = site.roles();
    site.world.hosts[principal].actuator_latencies = vec![Duration::from_secs(100_000)];
    site.air("31");
    site.run(5000);
    site.isolate(principal);
    site.wait("the takeover", |site| site.moves() == ["on", "on"]);
}

#[test]
fn a_successor_waits_out_a_lease_that_is_still_being_renewed() {
    let mut site = Site::new(1, 3, 2, FAN);
    let (principal, replica) = site.roles();
    site.world.hosts[principal].actuator_latencies = vec![Duration::from_secs(100_000)];
    site.air("31");
    site.run(100);
    // The principal keeps its quorum until just before the replica's claim, and never sees that.
    site.world.network.cut.insert((principal, replica));
    site.wait("the replica to be impatient", |site| {
        site.world.node(replica).unwrap().rmp().unsettled_system_payloads().count() > 0
            || site.status(replica).is_principal
    });
    site.isolate(principal);
    site.wait("the takeover", |site| site.moves() == ["on", "on"]);
}

#[test]
fn a_principal_that_reaches_no_voter_gets_its_lease_through_the_relay() {
    let mut site = Site::new(1, 7, 0, FAN);
    let is_listener = |&host: &usize| !site.world.status(host).unwrap().voter;
    let listeners: Vec<_> = (0..7).filter(is_listener).collect();
    let (far, rules) = (listeners[0], crate::governance::Rules::parse(FAN, None).unwrap());
    for voter in (0..7).filter(|host| !listeners.contains(host)) {
        site.world.network.cut.extend([(far, voter), (voter, far)]);
    }
    site.world.stop(far, Stop::Kill);
    site.world.hosts[far].setup.join("s", rules.into(), [("air", Default::default())]);
    site.world.start_after(far, Duration::ZERO);
    site.run(1);
    site.wait("a principal", |site| site.status(far).is_principal);
    site.world.give(far, "air", "31", Origin::Client).unwrap();
    site.wait("the fan", |site| site.moves() == ["on"]);
}

#[test]
fn rule_state_outlives_the_log_that_recorded_it() {
    let rules = FAN.replace("action", r#"until = "air < 20", action"#);
    let mut site = Site::new(1, 3, 2, &rules);
    let (principal, replica) = site.roles();
    site.world.stop(replica, Stop::Wipe);
    for host in [principal, 2] {
        let setup = &mut site.world.hosts[host].setup;
        (setup.retain, setup.node.rmp.limits.recent) = (64 << 10, 2 << 10);
        site.world.stop(host, Stop::Kill);
        site.world.start_after(host, Duration::ZERO);
    }
    site.run(3000);
    site.air("31");
    site.air("25");
    for _ in 0..200 {
        site.world.publish(2, Publication { size: 2000, ..Publication::default() }).unwrap();
        site.run(10);
    }
    site.world.start_after(replica, Duration::ZERO);
    site.wait("the replica", |site| {
        site.world.is_whole() && site.world.status(replica).unwrap().voter
    });
    assert!(site.world.node(replica).unwrap().rmp().stats().snapshots_installed > 0);
    site.world.stop(principal, Stop::Kill);
    site.run(3000);
    assert_eq!(site.moves(), ["on"]);
    site.air("19");
    site.wait("the fan", |site| site.moves() == ["on", "off"]);
}

#[test]
fn a_replayed_reading_fires_no_each_rule_and_an_idle_subsystem_logs_nothing() {
    let mut site = Site::new(1, 3, 2, BELL);
    for (raw, origin) in [("1", Origin::Source), ("1", Origin::Replay), ("2", Origin::Replay)] {
        for host in 0..2 {
            site.world.give(host, "air", raw, origin).unwrap();
        }
        site.run(100);
    }
    let head = site.world.status(0).unwrap().head;
    site.run(50_000);
    assert_eq!((site.moves(), site.world.status(0).unwrap().head), (vec!["ring".to_owned()], head));
    assert_eq!(site.status(0).detections["air"].as_ref().unwrap().value.bare(), "2");
}

#[test]
fn a_failing_unit_is_retried_ever_more_slowly_until_it_works() {
    let mut site = Site::new(1, 3, 1, FAN);
    site.world.hosts[0].actuator_failures = 1.0;
    site.air("31");
    site.run(20_000);
    let failures = site.world.node(0).unwrap().governor().unwrap().stats().actions_failed;
    assert_eq!(failures, 7, "after 0, 0.25, 0.75, 1.75, 3.75, 7.75 and 15.75 s");
    site.world.hosts[0].actuator_failures = 0.0;
    site.wait("the fan", |site| site.moves() == ["on"] && site.status(0).waiting == 0);
}

#[test]
fn a_principal_that_alone_has_lost_the_broker_is_replaced() {
    let mut site = Site::new(1, 3, 2, FAN);
    let (principal, replica) = site.roles();
    let set_broker = |site: &mut Site, host: usize, is_up| {
        let node = &mut site.world.hosts[host].process.as_mut().unwrap().node;
        node.governor_mut().unwrap().handle_broker(is_up);
    };
    set_broker(&mut site, principal, false);
    set_broker(&mut site, replica, false);
    site.run(5000);
    assert_eq!(site.roles().0, principal);

    set_broker(&mut site, replica, true);
    site.world.give(replica, "air", "31", Origin::Source).unwrap().unwrap();
    site.run(5000);
    assert_eq!((site.roles().0, site.moves()), (replica, vec!["on".to_owned()]));
}
