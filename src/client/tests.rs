//! The client, against the real server and a scripted event loop.

use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt as _;
use tokio::join;

use super::*;
use crate::api::{Event, Receipt, Role};
use crate::front::http::stand_in::{StandIn, cursor, ordered, packet, soon};
use crate::front::{Phase, Request};
use crate::model::{MAX_PAYLOAD, Qos};
use crate::protocol::rmp::{self, Command, CommandError, Outcome, Refusal, UnknownReason};
use crate::wire::proto::api as pb;

async fn start() -> (StandIn, Client) {
    let daemon = StandIn::start().await;
    let client = Client::unix(&daemon.socket);
    (daemon, client)
}

#[track_caller]
fn assert_fails<T>(result: Result<T, Error>, kind: ErrorKind, code: &str) {
    let error = result.err().expect("the call should fail");
    assert_eq!((error.kind(), error.code()), (kind, code), "{error}");
}

/// Options under which no deadline passes while a test runs.
fn patient() -> PublishOptions {
    PublishOptions::default().timeout(Duration::MAX)
}

#[tokio::test]
async fn a_message_arrives_as_it_was_given() {
    let (mut daemon, client) = start().await;
    let (topic, payload) = ("tür/a&b=c d%?", vec![0xff; MAX_PAYLOAD]);
    let options = patient().qos(Qos::K(2)).id("a+b").queue(true);
    let script = async {
        let pending = daemon.expect_publish().await;
        assert_eq!(pending.messages(), [(topic.to_owned(), payload.clone())]);
        assert_eq!((pending.submission.queue, pending.packet().ids.len()), (true, 1));
        pending.confirm(42);
    };
    let (receipt, ()) = join!(client.publish(topic, payload.clone(), &options), script);
    assert_eq!(receipt.unwrap(), Receipt { seq: Some(42), qos: Qos::K(2), repeat: false });
}

#[tokio::test]
async fn refused_is_told_from_unknown() {
    let (mut daemon, client) = start().await;
    let options = patient();
    for (outcome, kind, code) in [
        (Some(Outcome::Refused(Refusal::NoQuorum)), ErrorKind::Refused, "no_quorum"),
        (Some(Outcome::Unknown(UnknownReason::TimedOut)), ErrorKind::Unknown, "timed_out"),
        (None, ErrorKind::Unknown, "interrupted"),
    ] {
        let script = daemon.expect_publish().map(|pending| outcome.map(|it| pending.answer(it)));
        assert_fails(join!(client.publish("t", "x", &options), script).0, kind, code);
    }
    let crash = async move {
        let pending = daemon.expect_publish().await;
        drop(daemon.server);
        pending
    };
    assert_fails(
        join!(client.publish("t", "x", &options), crash).0,
        ErrorKind::Unknown,
        "disconnected",
    );
    assert_fails(client.publish("t", "x", &options).await, ErrorKind::Unreachable, "unreachable");
}

#[tokio::test]
async fn a_client_outlives_a_restart_and_can_wait_for_it() {
    let (mut daemon, client) = start().await;
    join!(client.status(), daemon.answer_status(true)).0.unwrap();
    let socket = daemon.socket.clone();
    let directory = daemon.stop().await;
    let error = client.status().await.unwrap_err();
    assert!(error.to_string().contains(socket.to_str().unwrap()), "{error}");

    let restart = async {
        let mut daemon = StandIn::start_in(directory).await;
        daemon.answer_status(false).await;
        daemon.answer_status(true).await;
        daemon
    };
    let (status, mut daemon) = join!(biased; client.wait_for_quorum(Duration::MAX), restart);
    assert!(status.unwrap().ring.quorum);
    let (late, ()) = join!(client.wait_for_quorum(Duration::ZERO), daemon.answer_status(false));
    assert_fails(late, ErrorKind::Failed, "no_quorum");
}

#[tokio::test]
async fn a_url_takes_a_token() {
    let mut daemon = StandIn::start().await;
    let address = daemon.server.listen_tcp("127.0.0.1:0".parse().unwrap(), "sesame").await.unwrap();
    let client = |token| Client::http(&format!("http://{address}"), token).unwrap();
    assert_fails(client("wrong").status().await, ErrorKind::Unreachable, "unauthorized");
    let client = client("sesame\n");
    assert!(join!(client.status(), daemon.answer_status(true)).0.unwrap().ring.quorum);
    assert!(!format!("{client:?}").contains("sesame"));
    for url in ["a:1", "https://a:1", "http://a:1/v1", "http://u@a:1", "http://a:99999", ""] {
        assert_fails(Client::http(url, "sesame"), ErrorKind::Invalid, "invalid_request");
    }
}

#[tokio::test]
async fn a_stream_larger_than_every_buffer_keeps_its_order() {
    let (mut daemon, client) = start().await;
    let message = |n: usize| (format!("t/{}", n / 3 % 2), vec![n as u8; n % 500]);
    let mut messages: Vec<_> = (0..40_000).map(message).collect();
    messages[77].1 = vec![1; MAX_PAYLOAD];
    let (mut publisher, mut receipts) = client.publisher(&patient()).await.unwrap();
    let send = async {
        for (topic, payload) in &messages {
            publisher.send(topic, payload).await.unwrap();
        }
        drop(publisher);
    };
    let confirm = async {
        for seq in 1..=messages.len() as u64 {
            assert_eq!(receipts.next().await.unwrap().unwrap().seq, Some(seq));
        }
        assert_eq!(receipts.next().await.unwrap(), None);
    };
    let all = async { join!(send, confirm, daemon.confirm_many(messages.len())) };
    assert!(soon(all).await.2 == messages);
}

#[tokio::test]
async fn a_refusal_reaches_a_publisher_that_is_still_flooding() {
    let (mut daemon, client) = start().await;
    let (mut publisher, mut receipts) = client.publisher(&patient()).await.unwrap();
    tokio::spawn(async move {
        daemon.expect_publish().await.answer(Outcome::Refused(Refusal::NoQuorum));
        loop {
            daemon.expect_publish().await.answer(Outcome::Refused(Refusal::EarlierRefused));
        }
    });
    let flood = async { while publisher.send("t", &[0; 1000]).await.is_ok() {} };
    let ((), receipt) = soon(async { join!(flood, receipts.next()) }).await;
    assert_fails(receipt, ErrorKind::Refused, "no_quorum");
}

#[tokio::test]
async fn a_lost_stream_is_in_doubt_only_if_a_message_was() {
    for (is_pending, kind) in [(true, ErrorKind::Unknown), (false, ErrorKind::Refused)] {
        let (mut daemon, client) = start().await;
        let (mut publisher, mut receipts) = client.publisher(&patient()).await.unwrap();
        publisher.send("t", b"one").await.unwrap();
        daemon.confirm_many(1).await;
        assert_eq!(soon(receipts.next()).await.unwrap().unwrap().seq, Some(1));
        let mut pending = None;
        if is_pending {
            publisher.send("t", b"two").await.unwrap();
            pending = Some(daemon.expect_publish().await);
        }
        drop(daemon.server);
        assert_fails(soon(receipts.next()).await, kind, "disconnected");
        assert_fails(publisher.send("t", b"three").await, ErrorKind::Refused, "disconnected");
        drop(pending);
    }
}

#[tokio::test]
async fn a_stream_ends_at_a_message_that_cannot_be_sent() {
    let (mut daemon, client) = start().await;
    let (mut publisher, mut receipts) = client.publisher(&patient()).await.unwrap();
    publisher.send("t", b"one").await.unwrap();
    assert_fails(
        publisher.send("t", &vec![0; MAX_PAYLOAD + 1]).await,
        ErrorKind::Refused,
        "too_large",
    );
    assert!(publisher.send("t", b"three").await.is_err());
    assert_eq!(daemon.confirm_many(1).await.len(), 1);
    assert!(soon(receipts.next()).await.unwrap().is_some());
    assert_eq!(soon(receipts.next()).await.unwrap(), None);
}

#[tokio::test]
async fn a_subscription_says_where_to_resume() {
    let (mut daemon, client) = start().await;
    let (events, deliveries) = join!(
        client.subscribe("a/+", Start::After(cursor(8))),
        daemon.expect_subscribe(rmp::Start::After(cursor(8))),
    );
    let mut events = events.unwrap();
    let packet = packet(Qos::All, &[("a/1", b"one"), ("b", b"two"), ("a/2", b"three")]);
    deliveries.put(vec![ordered(9, 9, packet, vec![])]);
    drop(deliveries);
    for expected in [(Some(9), "a/1", &b"one"[..]), (Some(11), "a/2", b"three")] {
        let Ok(Event::Message(message)) = soon(events.next()).await else { panic!("no message") };
        assert_eq!((message.seq, &*message.topic, &message.payload[..]), expected);
        assert_eq!(message.cursor, cursor(expected.0.unwrap()));
    }
    assert_fails(soon(events.next()).await, ErrorKind::Failed, "disconnected");
    assert_eq!(events.cursor(), Some(cursor(11)));
}

#[tokio::test]
async fn a_subscriber_that_never_reads_only_fills_its_own_queue() {
    let (mut daemon, client) = start().await;
    let (events, deliveries) =
        join!(client.subscribe("#", Start::Now), daemon.expect_subscribe(rmp::Start::Now));
    let delivery = ordered(1, 1, packet(Qos::All, &[("a", &vec![0; MAX_PAYLOAD])]), vec![]);
    let mut taken = 0;
    for _ in 0..100 {
        if deliveries.phase() == Phase::Wanting {
            deliveries.put(vec![delivery.clone()]);
            taken += 1;
        }
        join!(client.status(), daemon.answer_status(true)).0.unwrap();
    }
    assert!((1..10).contains(&taken), "{taken} MiB were buffered");
    drop(events);
    let changed = Arc::default();
    while deliveries.phase() != Phase::Gone {
        deliveries.watch(&changed);
        soon(changed.notified()).await;
    }
}

#[tokio::test]
async fn ring_commands_reach_the_node() {
    let (mut daemon, client) = start().await;
    let script = async {
        for (expected, result) in [
            (Command::Leave, Ok(())),
            (Command::Forget { name: "a/b &c".to_owned() }, Ok(())),
            (Command::Recover, Err(CommandError::HasQuorum)),
            (Command::Adopt, Err(CommandError::TimedOut)),
        ] {
            let Request::Ring { command, reply } = daemon.next().await else {
                panic!("no command")
            };
            assert_eq!(command, expected);
            reply.send(result).unwrap();
        }
    };
    let calls = async {
        client.leave_ring().await.unwrap();
        client.forget_voter("a/b &c").await.unwrap();
        assert_fails(client.recover_ring().await, ErrorKind::Refused, "has_quorum");
        assert_fails(client.adopt_ring().await, ErrorKind::Unknown, "timed_out");
    };
    join!(calls, script);
}

#[test]
fn what_a_later_daemon_adds_is_skipped() {
    let status = r#"{"ring": {"quorum": true, "role": "witness", "mood": 1}, "weather": "fine"}"#;
    let Status { ring, .. } = serde_json::from_str(status).unwrap();
    assert_eq!((ring.quorum, ring.role), (true, Role::Listener));

    let empty_field_15 = &[15 << 3 | 2, 0][..];
    let frame = <pb::Event as prost::Message>::decode(empty_field_15).unwrap();
    assert_eq!(Event::unpack(frame, |event| panic!("unexpected {event:?}")), Ok(()));
}
