//! The example in `config/three-subsystems`, which is Figure 1 of the ReDy paper.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use crate::support::{Broker, Cluster, Lab, Process, wait_until};

/// Asserts the next orders, which may come in any order.
#[track_caller]
fn expect(orders: &mut Process, expected: &[&str]) {
    let received: BTreeSet<_> = expected.iter().map(|_| orders.next_line()).collect();
    assert_eq!(received, expected.iter().map(|&it| it.to_owned()).collect());
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn the_example_runs_a_farm_and_survives_a_dead_principal() {
    let lab = Lab::new(4);
    let broker = Broker::start(&lab, 3, "");
    let mut orders = broker.subscribe("+/+/set");
    let mut cluster = Cluster::in_lab(&lab);
    let example = Path::new(env!("CARGO_MANIFEST_DIR")).join("config/three-subsystems");
    for (node, name) in cluster.iter_mut().zip(["greenhouse", "greenhouse", "weather", "boiler"]) {
        let read = |file: String| fs::read_to_string(example.join(file)).unwrap();
        let (settings, rules) = (read(format!("{name}.toml")), read(format!("{name}-rules.toml")));
        let settings = settings.replace("key_file", "#").replace("rules =", "#");
        node.join(name, &settings, &rules).configure(&broker.section()).set("ring.expect", 4);
    }
    cluster.start();
    let (principal, replica) = cluster.roles();
    let shapes = cluster[1..].iter().map(|node| {
        wait_until("the broker", || node.daemon_log().contains("connected to the MQTT broker"));
        let subsystem = node.subsystem("the rules", |it| !it.rules.is_empty());
        (subsystem.detections.len(), subsystem.actions.len())
    });
    assert_eq!(Vec::from_iter(shapes), [(3, 2), (1, 3), (2, 2)]);
    wait_until("the broker", || cluster[0].daemon_log().contains("connected to the MQTT broker"));
    expect(&mut orders, &["greenhouse/valve/set shut", "boiler/burner/set OFF"]);

    for (topic, reading) in [
        ("weather/wind", "3"),
        ("greenhouse/air", r#"{"celsius": 31.5, "humidity": 60}"#),
        ("greenhouse/soil", "21.5\r\n"),
        ("boiler/water", "40"),
        ("boiler/leak", "OFF"),
    ] {
        broker.publish(topic, reading, &[]);
    }
    expect(
        &mut orders,
        &["greenhouse/vent/set open", "greenhouse/valve/set open", "boiler/burner/set ON"],
    );
    cluster[principal]
        .subsystem("the orders to be logged", |it| it.actions.iter().all(|it| it.waiting == 0));

    cluster[principal].kill();
    broker.publish("weather/wind", "26", &[]);
    let storm = [
        "yard/beacon/set true",
        r#"yard/siren/set {"seconds":3}"#,
        "yard/awning/set in",
        "greenhouse/vent/set shut",
    ];
    expect(&mut orders, &storm);

    cluster[replica].detect("door", "closed");
    broker.publish("greenhouse/air", r#"{"celsius": 2}"#, &[]);
    expect(&mut orders, &["boiler/pump/set ON"]);
    broker.publish("boiler/leak", "ON", &[]);
    cluster[replica].detect("door", "open");
    expect(&mut orders, &["boiler/burner/set OFF", "boiler/pump/set OFF"]);
}
