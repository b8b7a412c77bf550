//! Today's daemon on a data directory that the first release wrote.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use crate::support::{Cluster, Process, Recorder};
use crate::{AIR, payloads};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/format-1");
const SIGNER: &str = "RWQX08gJkm6DOt0MJnbxnQ4PxQjZaZiiiAV/Fja/7i3Y7mWvIvAF6PF7";
const HEAD: u64 = 52;

fn fixture(name: &str) -> String {
    fs::read_to_string(format!("{FIXTURES}/{name}")).unwrap()
}

/// The node alone. Its peers' addresses are not on loopback, so it sends them nothing.
fn upgraded(fan: &Recorder) -> Cluster {
    let mut cluster = Cluster::on_loopback(1);
    let node = &mut cluster[0];
    let mut copy = Command::new("cp");
    Process::spawn(copy.arg("-r").arg(format!("{FIXTURES}/data")).arg(node.data_dir()))
        .finish()
        .exits(0);
    node.set("node.name", "n2").set("network.cluster", "fixture");
    node.set("artifacts.trusted_keys", vec![SIGNER]);
    node.join("shed", &(fan.unit("fan") + AIR), &fixture("rules.toml")).start();
    cluster
}

/// A later release may add fields.
fn includes(actual: &Value, expected: &Value) -> bool {
    match (actual, expected) {
        (_, Value::Object(fields)) => fields.iter().all(|(key, it)| includes(&actual[key], it)),
        (Value::Array(actual), Value::Array(expected)) => {
            actual.len() == expected.len()
                && actual.iter().zip(expected).all(|(a, b)| includes(a, b))
        }
        _ => actual == expected,
    }
}

#[test]
fn all_that_was_stored_reads_as_it_did() {
    let cluster = upgraded(&Recorder::new());
    let node = &cluster[0];
    let status = node.run("status --json").exits(0).json();
    assert!(includes(&status, &fixture("status.json").parse().unwrap()), "{status:#}");

    for (filter, is_own) in [("#", false), ("$redy/#", true)] {
        let mut subscriber = node.subscribe(&format!("{filter} --from start"));
        for line in fixture("events.jsonl").lines() {
            let mut expected: Value = line.parse().unwrap();
            match expected["topic"].as_str() {
                Some(topic) if topic.starts_with('$') != is_own => continue,
                Some("filler") => expected["payload"] = "x".repeat(270_000).into(),
                _ => {}
            }
            let event = subscriber.json();
            assert!(includes(&event, &expected), "{event} is not {line}");
        }
    }

    assert_eq!(node.artifact("settings"), b"version two\n");
    assert_eq!(node.artifact("firmware"), b"0123456789".repeat(7000));
    let retired = node.run("artifact status retired --json").exits(0).json();
    assert!(includes(&retired, &json!({"version": 2, "removed": true})), "{retired}");
    assert!(!node.data_dir().join("set-aside").exists(), "something was taken for damage");
}

#[test]
fn the_node_goes_on_where_it_left_off() {
    let fan = Recorder::new();
    let cluster = upgraded(&fan);
    let node = &cluster[0];
    node.run("ring recover --yes").exits(0);
    node.wait_for("an empty outbox", |status| status.ring.quorum && status.outbox.messages == 0);

    assert_eq!(node.publish("door/front again --id first"), 6);
    assert_eq!(node.publish("door/back again --id second"), 47);
    assert_eq!(payloads(&cluster.common_log_from(HEAD + 1)), ["one", "two"]);

    // Only a rule that is active has anything to clear.
    node.detect("air", "27");
    assert_eq!(fan.wait(1)[0]["value"], "off");
}
