//! The limits that only a whole daemon shows. `docs/limits.md` lists them all.

use std::io::{Read as _, Write as _};
use std::os::unix::net::UnixStream;

use crate::support::{Cluster, Node, PATIENCE, wait_for};
use crate::{AIR, await_no_quorum, payloads, ring_of, shed};

/// Opens a connection, and sends the head of a request. In HTTP/1.0 the answer has no chunks.
pub fn request(node: &Node, line: &str, length: usize) -> UnixStream {
    let mut stream = UnixStream::connect(node.socket()).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(stream, "{line} HTTP/1.0\r\nContent-Length: {length}\r\n\r\n").unwrap();
    stream
}

fn answer(mut stream: UnixStream) -> String {
    let mut text = String::new();
    stream.read_to_string(&mut text).unwrap();
    text
}

#[test]
fn a_topic_an_id_a_name_and_a_reading_are_taken_up_to_their_limits() {
    let cluster = shed(1, 1, AIR, "");
    cluster[0].put_artifact("first", b"");
    for (command, limit, status, refusal) in [
        ("publish TEXT open", 1024, 2, "shorten it to 1024"),
        ("publish door open --id TEXT", 1024, 2, "1 to 1024 bytes"),
        ("artifact put TEXT /dev/null", 128, 2, "at most 128 bytes"),
        // As JSON it has quotes too.
        ("detect air TEXT", 4094, 3, "the limit is 4096"),
    ] {
        let run = |length| cluster[0].run(&command.replace("TEXT", &"x".repeat(length)));
        run(limit).exits(0);
        run(limit + 1).exits(status).says(refusal);
    }
}

#[test]
fn a_full_outbox_refuses_and_keeps_what_it_confirmed() {
    let mut cluster = Cluster::on_loopback(2);
    cluster.set("storage.outbox", "2MiB").start();
    cluster[1].kill();
    await_no_quorum(&cluster[0]);
    let lines = format!("{}\n", "x".repeat(1000)).repeat(3000);
    let output = cluster[0].feed("publish a --lines --queue", lines).finish();
    let confirmed = output.exits(3).says("storage.outbox").text().lines().count();
    assert!((1800..2100).contains(&confirmed), "{confirmed}");
    cluster.start();
    cluster[0].wait_for("an empty outbox", |status| status.outbox.messages == 0);
    assert_eq!(payloads(&cluster.common_log()).len(), confirmed);
}

#[test]
fn the_seventeenth_put_is_refused_until_one_has_ended() {
    let cluster = ring_of(1);
    let node = &cluster[0];
    node.put_artifact("first", b"");
    // Each lacks its one byte, so only the one that is refused is answered.
    let mut puts =
        Vec::from_iter((0..17).map(|n| request(node, &format!("PUT /v1/artifacts/a{n}"), 1)));
    puts.iter().for_each(|put| put.set_nonblocking(true).unwrap());
    let is_answered = |mut put: &UnixStream| put.read(&mut [0]).is_ok();
    let refused = wait_for("a refusal", || puts.iter().position(is_answered));
    for (number, mut put) in puts.drain(..).enumerate() {
        put.set_nonblocking(false).unwrap();
        put.write_all(b"x").ok();
        let expected = if number == refused { "16 puts are under way" } else { r#""version":1"# };
        let answer = answer(put);
        assert!(answer.contains(expected), "{answer}");
    }
    node.run("artifact put last /dev/null").exits(0);
}

#[test]
fn a_connection_that_sends_no_request_is_closed_but_an_idle_stream_is_not() {
    let cluster = ring_of(1);
    let mut subscriber = cluster[0].subscribe("door --from start");
    subscriber.event();
    let silent = UnixStream::connect(cluster[0].socket()).unwrap();
    silent.set_read_timeout(Some(PATIENCE)).unwrap();
    assert_eq!(answer(silent), "");
    let seq = cluster[0].publish("door open");
    assert_eq!(payloads(&subscriber.through(seq)), ["open"]);
}
