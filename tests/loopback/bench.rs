//! `redy bench` counts what the log holds. How fast that is, is no concern of a test.

use crate::ring_of;
use crate::support::messages;

#[test]
fn processes_on_several_nodes_count_the_same_messages_in_the_same_order() {
    let cluster = ring_of(3);
    let paces = ["--rate 500", "--one-at-a-time", "--listen"];
    let start = |(node, pace): (&crate::support::Node, _)| {
        node.feed(&format!("bench --json --processes 3 --duration 200ms --size 40 {pace}"), "")
    };
    let running: Vec<_> = cluster.iter().zip(paces).map(start).collect();
    let reports: Vec<_> = running.into_iter().map(|it| it.finish().exits(0).json()).collect();

    let published: u64 = reports.iter().map(|it| it["published"].as_u64().unwrap()).sum();
    assert!(
        reports.iter().all(|it| it["delivered"] == published && it["order"] == reports[0]["order"])
    );
    assert!(reports[1]["latency_us"]["p50"].is_u64() && reports[2]["latency_us"].is_null());
    let log = cluster.common_log();
    let signals = messages(&log).count() as u64 - published;
    assert!(
        (6..=12).contains(&signals),
        "each process says hello up to three times, and ends once"
    );
}

#[test]
fn a_flood_is_reported_at_every_level() {
    let cluster = ring_of(1);
    for qos in ["unreliable", "source", "all"] {
        let output = cluster[0].run(&format!("bench --duration 20ms --qos {qos}")).exits(0);
        assert!(
            output.text().contains(&format!("messages of 100 B at {qos}"))
                && output.text().contains("p99")
        );
    }
    cluster[0].run("bench --size 15").exits(2).says("from 16 bytes");
}

#[test]
fn a_listener_counts_the_bytes_that_it_was_delivered() {
    let cluster = ring_of(1);
    let start =
        |rest| cluster[0].feed(&format!("bench --json --processes 2 --duration 50ms {rest}"), "");
    let [_, listener] =
        ["--size 1000 --rate 500", "--listen"].map(start).map(|it| it.finish().exits(0).json());
    let rate = |name: &str| listener[name].as_f64().unwrap();
    assert_eq!((rate("bytes_per_second") / rate("messages_per_second")).round(), 1000.0);
}
