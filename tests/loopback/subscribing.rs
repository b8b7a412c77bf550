//! Where a subscription begins, and the shapes that scripts depend on.

use rustix::process::Signal;
use serde_json::{Value, json};

use crate::support::{Cluster, Event, Process, wait_for};
use crate::{payloads, ring_of};

#[test]
fn begins_at_a_seq_or_after_a_cursor_from_another_node() {
    let cluster = ring_of(2);
    let seqs = ["door/front a", "window b", "door/back c"].map(|it| cluster[0].publish(it));
    let print = |arguments: &str| {
        cluster[1].run(&format!("subscribe {arguments}")).exits(0).text().to_owned()
    };
    assert_eq!(print("--from start --count 3"), "a\nb\nc\n");
    assert_eq!(print(&format!("--from {} --count 2", seqs[1])), "b\nc\n");
    assert_eq!(print("door/+ --from start --count 2"), "a\nc\n");

    let cursor = cluster[0].log(seqs[0]).pop().unwrap().cursor;
    let mut resumed = cluster[1].subscribe(&format!("--after {cursor}"));
    assert_eq!(payloads(&resumed.through(seqs[2])), ["b", "c"]);
    let live = cluster[0].publish("window d");
    assert_eq!(payloads(&resumed.through(live)), ["d"]);
}

#[test]
fn begins_now_by_default() {
    let cluster = ring_of(1);
    cluster[0].publish("news old");
    let mut subscriber = cluster[0].feed("subscribe --count 1", "");
    wait_for("the subscriber to get a message", || {
        cluster[0].publish("news new");
        (!subscriber.is_running()).then_some(())
    });
    assert_eq!(subscriber.finish().exits(0).text(), "new\n");
}

#[test]
fn events_have_the_documented_shapes() {
    let cluster = ring_of(1);
    let node = &cluster[0];
    let text = node.publish("door/front open");
    let binary = node.feed("publish camera", [0xff, 0]).finish().exits(0).seqs()[0];
    let mut subscriber = node.subscribe("--from start");
    let mut next = || {
        let mut event = subscriber.json();
        assert!(event.as_object_mut().unwrap().remove("cursor").unwrap().is_string());
        event
    };

    let ring = node.status().ring;
    let founding = json!({
        "event": "ring", "seq": 1, "epoch": ring.epoch, "members": ["n0"], "voters": ["n0"],
        "id": ring.id,
    });
    assert_eq!(next(), founding);
    let message = |seq, topic, field: &str, payload| {
        json!({
            "event": "message", "seq": seq, "sender": "n0", "topic": topic, "qos": "majority",
            field: payload,
        })
    };
    assert_eq!(next(), message(text, "door/front", "payload", "open"));
    assert_eq!(next(), message(binary, "camera", "payload_base64", "/wA="));
}

#[test]
fn status_has_the_documented_shape() {
    let cluster = ring_of(2);
    let seq = cluster[0].publish("door open");
    let peer = cluster[1].status().node.address;
    let status = wait_for("a peer", || {
        let status = cluster[0].run("status --json --wait 50s").exits(0).json();
        Some(status).filter(|status| status["peers"] != json!([]))
    });
    let sorted = |names: &Value| {
        let mut names: Vec<String> = serde_json::from_value(names.clone()).unwrap();
        names.sort();
        names
    };

    assert_eq!(status["node"]["name"], "n0");
    assert!(status["node"]["id"].is_string());
    let ring = &status["ring"];
    assert_eq!((&ring["quorum"], &ring["role"]), (&json!(true), &json!("voter")));
    assert!(ring["epoch"].is_u64() && ring["committed"].as_u64() >= Some(seq));
    assert_eq!(sorted(&ring["members"]), ["n0", "n1"]);
    assert_eq!(sorted(&ring["voters"]), ["n0", "n1"]);
    let first = &status["peers"][0];
    assert_eq!((&first["name"], &first["address"]), (&json!("n1"), &json!(peer)));
    assert!(first["age"].is_u64());
    assert_eq!((&status["artifacts"], &status["subsystem"]), (&json!([]), &Value::Null));
    assert!(status["warnings"].is_array());
}

#[test]
fn a_subscriber_that_does_not_read_holds_up_no_one_and_is_told_of_the_gap() {
    let mut cluster = Cluster::on_loopback(1);
    cluster.set("storage.retain", "4MiB").start();
    let node = &cluster[0];
    // From here on, no seq goes to a command of the daemon's own.
    node.wait_for("the latest level", |it| it.ring.feature_level == it.node.feature_level);
    let first = node.publish("door shut");
    let mut frozen = Process::spawn(&mut node.command(&format!("subscribe --json --from {first}")));
    frozen.next_line();
    frozen.signal(Signal::STOP);

    let lines = format!("{}\n", "x".repeat(64 << 10)).repeat(400);
    node.feed("publish bulk --lines --timeout 50s", lines).finish().exits(0);
    let last = node.publish("door open");
    node.subscribe(&format!("--from {last}")).through(last);

    frozen.signal(Signal::CONT);
    let (mut next, mut gaps) = (first + 1, 0);
    while next <= last {
        let event: Event = serde_json::from_str(&frozen.next_line()).unwrap();
        let (from, to) = event.seq.map_or((event.from, event.to), |seq| (seq, seq));
        assert_eq!(from, next);
        (next, gaps) = (to + 1, gaps + usize::from(event.event == "gap"));
    }
    assert!(gaps > 0);
}
