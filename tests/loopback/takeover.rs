//! A principal dies, freezes or loses its quorum.

use crate::support::{COOLING, Recorder};
use crate::{AIR, await_no_quorum, shed};

#[test]
fn a_replica_finishes_the_order_and_keeps_the_rules_state() {
    let fan = Recorder::new();
    fan.then("sleep 5");
    let mut cluster = shed(3, 2, &(fan.unit("fan") + AIR), COOLING);
    let (principal, replica) = cluster.roles();
    cluster[replica].detect("air", "31");
    fan.wait(1);
    fan.then("true");
    cluster[principal].kill();
    // Only a rule that is known to be active stays so at 29, and then ends.
    cluster[replica].detect("air", "29");
    let orders = fan.expect(&["on", "on"]);
    assert_eq!(orders[0], orders[1]);
    cluster[replica].detect("air", "27");
    fan.expect(&["on", "on", "off"]);

    cluster.start();
    assert_eq!(cluster.roles(), (replica, principal));
    assert_eq!(
        [principal, replica].map(|it| cluster[it].metric(&["subsystem_principal"])),
        [0.0, 1.0]
    );
}

#[test]
fn a_principal_that_was_frozen_gives_no_stale_order() {
    let fan = Recorder::new();
    fan.then("false");
    let mut cluster = shed(3, 2, &(fan.unit("fan") + AIR), COOLING);
    let (principal, replica) = cluster.roles();
    cluster[replica].detect("air", "31");
    cluster[principal].warns("the action unit fan fails");
    cluster[principal].pause();
    cluster[replica].detect("air", "27");
    fan.then("true");
    cluster[replica].subsystem("the takeover", |it| {
        it.rules[0].state == redy::RulePhase::Idle && it.actions[0].waiting == 0
    });
    let orders = fan.orders();
    assert_eq!(orders.last().unwrap()["value"], "off");

    cluster[principal].resume();
    assert_eq!(cluster.roles(), (replica, principal));
    cluster.common_log();
    assert_eq!(fan.orders(), orders);
}

#[test]
fn a_node_without_a_replica_goes_on_alone_and_reports_later() {
    let fan = Recorder::new();
    let mut cluster = shed(2, 1, &(fan.unit("fan") + AIR), COOLING);
    assert!(cluster[0].detect("air", "20").is_some());
    cluster[1].kill();
    await_no_quorum(&cluster[0]);
    assert_eq!(cluster[0].run("detect air 31 --json").exits(0).json()["queued"], true);
    assert!(fan.expect(&["on"])[0]["seq"].is_null());
    cluster[0].subsystem("the order to be done", |it| it.offline && it.actions[0].waiting == 0);

    cluster[0].stop();
    cluster.start();
    let mut trail = cluster[1].subscribe("$redy/shed/offline/# --from start");
    assert!(
        trail.until(|it| it.event == "message").pop().unwrap().payload.contains(r#""value":"on""#)
    );
    assert!(cluster[0].detect("air", "27").is_some());
    assert!(fan.expect(&["on", "off"])[1]["seq"].is_u64());
}
