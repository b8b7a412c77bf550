//! Crowds of clients that stall. The daemon's memory stays bounded, and it serves the others.

use std::io::{BufRead as _, BufReader, Read as _, Write as _};
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::Duration;

use crate::limits::request;
use crate::ring_of;
use crate::support::{Event, Node, noise};

const CROWD: usize = 240;
const MIB: usize = 1 << 20;

/// Opens a request, and waits for the first byte of the answer.
fn begin_reading(node: &Node, line: &str) -> UnixStream {
    let mut stream = request(node, line, 0);
    stream.read_exact(&mut [0]).unwrap();
    stream
}

/// Has a crowd send as much of `body` as the daemon will take, each as the start of a longer one.
fn stall_in_sending(node: &Node, line: &str, body: &[u8]) -> Vec<UnixStream> {
    let send = || {
        let mut stream = request(node, line, body.len() + 1);
        stream.set_write_timeout(Some(Duration::from_secs(1))).unwrap();
        stream.write_all(body).ok();
        stream
    };
    thread::scope(|scope| {
        let senders = Vec::from_iter((0..CROWD).map(|_| scope.spawn(send)));
        senders.into_iter().map(|sender| sender.join().unwrap()).collect()
    })
}

fn large(number: usize) -> String {
    format!("{number:8}").repeat(MIB / 8)
}

#[track_caller]
fn assert_small_and_answering(node: &Node) {
    node.run("doctor").exits(0);
    assert!(node.status().ring.quorum);
    let peak = node.proc_field("status", "VmHWM:");
    assert!(peak < 64 << 10, "the daemon took {peak} KiB");
}

#[test]
fn subscribers_that_stall_take_little_memory_and_miss_nothing() {
    const MESSAGES: usize = 60;
    let cluster = ring_of(1);
    let node = &cluster[0];
    // Each group stalls in a message of its own, so the groups share nothing.
    let mut stalled = Vec::new();
    for number in 0..MESSAGES {
        let group = (0..CROWD / MESSAGES).map(|_| begin_reading(node, "GET /v1/subscribe"));
        stalled.extend(group);
        node.feed("publish large --timeout 50s", large(number)).finish().exits(0);
    }
    assert_small_and_answering(node);

    let lines = BufReader::new(&stalled[0]).lines().map(Result::unwrap);
    let events = lines.skip_while(|line| !line.is_empty()).skip(1);
    let payloads = events.map(|line| serde_json::from_str::<Event>(&line).unwrap().payload);
    assert!(payloads.take(MESSAGES).eq((0..MESSAGES).map(large)));
}

#[test]
fn senders_that_stall_take_little_memory_and_give_way() {
    for route in ["publish", "publish/stream"] {
        let cluster = ring_of(1);
        let line = format!("POST /v1/{route}?topic=a&timeout=1h");
        let _stalled = stall_in_sending(&cluster[0], &line, &vec![b'x'; MIB - 1]);
        cluster[0].publish("small one");
        cluster[0].feed("publish large --timeout 50s", large(0)).finish().exits(0);
        assert_small_and_answering(&cluster[0]);
    }
}

#[test]
fn streams_that_read_no_receipts_take_little_memory() {
    let cluster = ring_of(1);
    let line = "POST /v1/publish/stream?topic=a&timeout=1h";
    let _stalled = stall_in_sending(&cluster[0], line, "x\n".repeat(20_000).as_bytes());
    cluster[0].publish("small one");
    assert_small_and_answering(&cluster[0]);
}

#[test]
fn downloads_that_stall_take_little_memory() {
    let cluster = ring_of(1);
    cluster[0].put_artifact("image", &noise(8 * MIB));
    let download = |_| begin_reading(&cluster[0], "GET /v1/artifacts/image");
    let _stalled = Vec::from_iter((0..CROWD).map(download));
    assert!(cluster[0].artifact("image") == noise(8 * MIB));
    assert_small_and_answering(&cluster[0]);
}

#[test]
fn status_and_doctor_answer_when_every_connection_is_taken() {
    let cluster = ring_of(1);
    let node = &cluster[0];
    let _subscribers = Vec::from_iter((0..256).map(|_| begin_reading(node, "GET /v1/subscribe")));
    let _silent = Vec::from_iter((0..200).map(|_| UnixStream::connect(node.socket()).unwrap()));
    node.run("publish door open").exits(3).says("256 connections");
    assert_small_and_answering(node);
}
