//! Order, levels, ids and exit statuses.

use serde_json::json;

use crate::support::{Cluster, Node, messages};
use crate::{await_no_quorum, numbers, payloads, ring_of};

const LEVELS: [&str; 7] = ["unreliable", "reliable", "source", "total", "k:2", "majority", "all"];

#[test]
fn three_publishers_at_once_give_one_order() {
    let cluster = ring_of(3);
    let input = numbers(2000);
    let publish = |node: &Node| node.feed(&format!("publish {} --lines", node.name()), &input);
    let publishers: Vec<_> = cluster.iter().map(publish).collect();
    let receipts: Vec<_> = publishers.into_iter().map(|it| it.finish().exits(0).seqs()).collect();

    let log = cluster.common_log();
    assert_eq!(messages(&log).count(), 3 * 2000);
    for (node, seqs) in cluster.iter().zip(receipts) {
        let theirs = messages(&log).filter(|it| it.sender == node.name());
        let logged: Vec<_> = theirs.map(|it| (it.seq.unwrap(), &*it.payload)).collect();
        assert_eq!(logged, seqs.into_iter().zip(input.lines()).collect::<Vec<_>>());
    }
}

/// Publishes at every level from one node, and checks what each node delivers, live and later.
fn publish_at_every_level(cluster: &Cluster, publisher: &Node) {
    let mut subscribers: Vec<_> = cluster.iter().map(|it| it.subscribe("--from start")).collect();
    let ready = publisher.publish("ready now");
    subscribers.iter_mut().for_each(|subscriber| drop(subscriber.through(ready)));

    let mut seqs = Vec::new();
    for level in LEVELS {
        let receipt = publisher.run(&format!("publish --json --qos {level} level {level}"));
        let receipt = receipt.exits(0).json();
        assert_eq!(receipt["qos"], level);
        assert_eq!(receipt["seq"].is_null(), level == "unreliable");
        seqs.extend(receipt["seq"].as_u64());
    }
    let end = publisher.publish("end now");

    for mut subscriber in subscribers {
        let events = subscriber.through(end);
        let live: Vec<_> = messages(&events).filter(|it| it.topic == "level").collect();
        assert_eq!(live.iter().map(|it| &it.qos).collect::<Vec<_>>(), LEVELS);
        assert!(live.iter().all(|it| it.payload == it.qos && it.sender == publisher.name()));
        assert_eq!(live[0].seq, None);
        assert_eq!(live[3..].iter().map(|it| it.seq.unwrap()).collect::<Vec<_>>(), seqs[2..]);
    }
    let log = cluster.common_log();
    let logged = messages(&log).filter(|it| it.topic == "level");
    let logged: Vec<_> = logged.map(|it| (it.seq.unwrap(), &*it.qos)).collect();
    assert_eq!(logged, seqs.into_iter().zip(LEVELS[1..].iter().copied()).collect::<Vec<_>>());
}

#[test]
fn every_level_shares_one_stream() {
    let cluster = ring_of(3);
    publish_at_every_level(&cluster, &cluster[1]);
}

#[test]
fn a_listener_gets_the_log_and_publishes_at_every_level() {
    let mut cluster = Cluster::on_loopback(4);
    cluster.voters(3)[..3].iter_mut().for_each(Node::start);
    let early = cluster[0].publish("news before-the-listener");
    cluster.start();

    let ring = cluster[3].status().ring;
    assert_eq!((ring.role, ring.voters.len()), (redy::Role::Listener, 3));
    assert_eq!(payloads(&cluster[3].log(early)), ["before-the-listener"]);
    publish_at_every_level(&cluster, &cluster[3]);
}

#[test]
fn a_level_beyond_the_ring_names_the_one_reached() {
    let cluster = ring_of(2);
    let receipt = cluster[0].run("publish --json --qos k:5 a b").exits(0).json();
    assert_eq!((&receipt["qos"], &receipt["requested_qos"]), (&json!("k:2"), &json!("k:5")));
}

#[test]
fn a_retry_with_the_same_id_returns_the_first_seq_on_any_node() {
    let mut cluster = ring_of(3);
    let first = cluster[0].publish("door open --id visit-17");
    assert_eq!(cluster[0].publish("door again --id visit-17"), first);
    let receipt = cluster[1].run("publish --json door elsewhere --id visit-17").exits(0).json();
    assert_eq!(receipt, json!({"seq": first, "qos": "majority", "repeat": true}));

    cluster.kill();
    cluster.start();
    assert_eq!(cluster[2].publish("door after-a-crash --id visit-17"), first);
    assert!(cluster[2].publish("door closed --id visit-18") > first);
    assert_eq!(payloads(&cluster.common_log()), ["open", "closed"]);
}

#[test]
fn lines_with_an_id_can_be_given_again() {
    let cluster = ring_of(2);
    let publish = |node: &Node, count| {
        node.feed("publish meter --lines --id batch", numbers(count)).finish().exits(0).seqs()
    };
    let first = publish(&cluster[0], 30);
    assert_eq!(publish(&cluster[1], 50)[..30], first);
    assert_eq!(payloads(&cluster.common_log()), numbers(50).lines().collect::<Vec<_>>());
}

#[test]
fn status_3_means_that_nothing_was_published() {
    let mut cluster = ring_of(3);
    cluster[1..].iter_mut().for_each(Node::kill);
    await_no_quorum(&cluster[0]);

    let single = cluster[0].run("publish door lost --timeout 200ms").exits(3).says("no quorum");
    let lines = cluster[0].feed("publish door --lines --timeout 200ms", numbers(10));
    let lines = lines.finish().exits(3).says("line 1");
    assert_eq!((single.text(), lines.text()), ("", ""));
    cluster[0].run("status --wait 100ms").exits(1);

    cluster.start();
    cluster[0].publish("door kept");
    assert_eq!(payloads(&cluster.common_log()), ["kept"]);
}

#[test]
fn status_4_is_settled_by_a_retry_with_the_same_id() {
    let mut cluster = Cluster::on_loopback(2);
    // The node must still count on its peer when the message is sent.
    cluster.set("ring.fail_after", "5s").start();
    cluster[1].pause();
    cluster[0].run("publish door open --id once --timeout 200ms").exits(4).says("--id");
    cluster[1].resume();

    let seq = cluster[1].publish("door open --id once");
    let log = cluster.common_log();
    assert_eq!(messages(&log).map(|it| it.seq).collect::<Vec<_>>(), [Some(seq)]);
}

#[test]
fn lines_keep_every_byte_but_their_newline() {
    let cluster = ring_of(1);
    let input = b"\xef\xbb\xbfone\r\n\n  \nK\xfcche\0\n\nlast";
    let seqs = cluster[0].feed("publish a --lines --qos Majority", input).finish().exits(0).seqs();
    assert_eq!(seqs.len(), 6);
    let output = cluster[0].run("subscribe a --from start --count 6").exits(0);
    assert_eq!(output.stdout, [&input[..], b"\n"].concat());
}
