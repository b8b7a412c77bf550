//! A member goes on without a quorum.

use std::time::Duration;

use super::Site;
use crate::protocol::governance::Detected;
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
    site.world.give(replica, "air", "17", crate::protocol::governance::Origin::Source).unwrap();
    site.run(100);
    assert_eq!(site.moves(), ["on"]);
    heal(&mut site);
    assert_eq!(
        (site.moves(), site.roles().0),
        (vec!["on".to_owned(), "off".to_owned()], principal)
    );
}
