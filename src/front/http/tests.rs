//! The routes, as a client that writes HTTP by hand sees them.

use std::collections::BTreeSet;
use std::fs;
use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt as _;
use std::path::Path;
use std::sync::Arc;

use serde_json::{Value, json};
use tokio::io::{AsyncRead, AsyncReadExt as _, AsyncWrite, AsyncWriteExt as _};
use tokio::join;
use tokio::net::{TcpStream, UnixStream};
use tokio::task::JoinHandle;

use super::routes::MAX_CONNECTIONS;
use super::stand_in::{EPOCH, RING, StandIn, cursor, ordered, packet, soon};
use super::*;
use crate::api::ProblemBody;
use crate::front::budget::{ARRIVING, AWAITING};
use crate::front::{Request, Session};
use crate::model::{MAX_PAYLOAD, NodeId, Qos, Seq};
use crate::protocol::rmp::{
    self, Batch, Body, Delivery, Entry, List, Member, Outcome, Packet, PacketId, Refusal, Repeat,
    Start, UnknownReason, Voter,
};

const ANY_PORT: &str = "127.0.0.1:0";

struct Answer {
    status: u16,
    body: String,
}

impl Answer {
    fn lines(&self) -> Vec<Value> {
        self.body.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }

    /// The status, code and outcome of the error on the last line.
    fn error(&self) -> String {
        let ProblemBody { error } =
            serde_json::from_str(self.body.lines().last().unwrap()).unwrap();
        format!("{} {} {:?}", self.status, error.code, error.outcome)
    }
}

/// HTTP/1.0 has no chunks, so that a response is simply what comes until the connection closes.
fn request(line: &str, headers: &str, body: &[u8]) -> Vec<u8> {
    [format!("{line} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n", body.len()).as_bytes(), body]
        .concat()
}

async fn exchange(mut stream: impl AsyncRead + AsyncWrite + Unpin, request: &[u8]) -> Answer {
    let mut response = String::new();
    soon(stream.write_all(request)).await.unwrap();
    soon(stream.read_to_string(&mut response)).await.unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    Answer { status: head.split(' ').nth(1).unwrap().parse().unwrap(), body: body.to_owned() }
}

fn send(socket: &Path, request: Vec<u8>) -> JoinHandle<Answer> {
    let socket = socket.to_owned();
    tokio::spawn(
        async move { exchange(UnixStream::connect(socket).await.unwrap(), &request).await },
    )
}

async fn get(address: SocketAddr, path: &str, headers: &str) -> Answer {
    let stream = TcpStream::connect(address).await.unwrap();
    exchange(stream, &request(&format!("GET {path}"), headers, b"")).await
}

/// Opens a stream of lines, whose body the caller writes in chunks.
async fn open_stream(socket: &Path, headers: &str) -> UnixStream {
    let mut stream = UnixStream::connect(socket).await.unwrap();
    let head = "POST /v1/publish/stream?topic=t HTTP/1.1\r\nTransfer-Encoding: chunked\r\n";
    stream.write_all(format!("{head}{headers}\r\n").as_bytes()).await.unwrap();
    stream
}

async fn read_until(stream: &mut UnixStream, end: &str) {
    let mut text = Vec::new();
    while !text.ends_with(end.as_bytes()) {
        text.push(soon(stream.read_u8()).await.unwrap());
    }
}

#[tokio::test]
async fn the_socket_replaces_only_a_stale_one_and_is_removed() {
    let daemon = StandIn::start().await;
    let path = daemon.socket.clone();
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o660);
    let mut second = Server::new(Session::new().0);
    assert!(matches!(second.listen_unix(&path).await, Err(ListenError::InUse(_))));
    let _directory = daemon.stop().await;
    assert!(!path.exists());

    fs::write(&path, "precious").unwrap();
    assert!(matches!(second.listen_unix(&path).await, Err(ListenError::NotASocket(_))));
    fs::remove_file(&path).unwrap();
    tokio::net::UnixSocket::new_stream().unwrap().bind(&path).unwrap();
    second.listen_unix(&path).await.unwrap();
}

#[tokio::test]
async fn tcp_always_needs_the_token() {
    let mut daemon = StandIn::start().await;
    let blank = daemon.server.listen_tcp(ANY_PORT.parse().unwrap(), " \n").await;
    assert!(matches!(blank, Err(ListenError::EmptyToken)));
    let address = daemon.server.listen_tcp(ANY_PORT.parse().unwrap(), "sesame\n").await.unwrap();
    for path in ["/v1/status", "/v1/publish", "/elsewhere"] {
        for header in ["", "Authorization: Bearer sesam\r\n", "Authorization: Basic sesame\r\n"] {
            assert_eq!(get(address, path, header).await.error(), "401 unauthorized Refused");
        }
    }
    let allowed = get(address, "/v1/status", "Authorization: bearer sesame\r\n");
    assert_eq!(join!(allowed, daemon.answer_status(true)).0.status, 200);
}

#[tokio::test]
async fn openapi_has_just_the_routes_methods_and_parameters_that_are_served() {
    let daemon = StandIn::start().await;
    let ask = async |line: String| send(&daemon.socket, request(&line, "", b"")).await.unwrap();
    let document: Value =
        serde_json::from_str(&ask("GET /v1/openapi.json".into()).await.body).unwrap();

    let mut described = BTreeSet::new();
    for (path, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            let parameters = operation["parameters"].as_array().into_iter().flatten();
            let shared = |it: &Value| document.pointer(&it["$ref"].as_str()?[1..]);
            let in_query =
                parameters.map(|it| shared(it).unwrap_or(it)).filter(|it| it["in"] == "query");
            let names = in_query.map(|it| it["name"].as_str().unwrap().to_owned());
            described.insert((path.clone(), method.to_uppercase(), BTreeSet::from_iter(names)));
        }
    }

    // A route names its parameters when it refuses one that it does not know.
    let mut served = BTreeSet::new();
    for (path, _) in routes::routes() {
        for method in ["GET", "PUT", "POST", "DELETE", "PATCH"] {
            let answer = ask(format!("{method} {}?odd=1", path.replace(['{', '*', '}'], ""))).await;
            if answer.status != 405 {
                let (_, known) = answer.body.split_once("`odd`").expect(path);
                let names = known.split('`').skip(1).step_by(2).map(str::to_owned);
                served.insert((path.replace('*', ""), method.to_owned(), names.collect()));
            }
        }
    }
    assert_eq!(described, served);
}

#[tokio::test]
async fn monitoring_serves_only_its_three_routes() {
    let mut daemon = StandIn::start().await;
    let address = daemon.server.listen_metrics(ANY_PORT.parse().unwrap()).await.unwrap();
    let scraped = join!(get(address, "/metrics", ""), daemon.answer_metrics("up 1\n")).0;
    assert_eq!(scraped.body, "up 1\n");
    assert_eq!(get(address, "/v1/status", "").await.status, 404);
    for (path, quorum, expected) in
        [("/healthz", false, 200), ("/readyz", false, 503), ("/readyz", true, 200)]
    {
        assert_eq!(join!(get(address, path, ""), daemon.answer_status(quorum)).0.status, expected);
    }
}

#[tokio::test]
async fn bad_requests_never_reach_the_node() {
    let mut daemon = StandIn::start().await;
    for (line, expected) in [
        ("POST /v1/publish", "400 invalid_topic"),
        ("POST /v1/publish?topic=$redy/x", "400 invalid_topic"),
        ("POST /v1/publish/stream?topic=a/%23", "400 invalid_topic"),
        ("POST /v1/publish?topic=a&qso=total", "400 invalid_request"),
        ("POST /v1/publish?topic=a&qos=most", "400 invalid_request"),
        ("POST /v1/publish?topic=a&id=", "400 invalid_request"),
        ("POST /v1/publish?topic=a&qos=unreliable&id=x", "400 invalid_request"),
        ("POST /v1/publish?topic=a&timeout=soon", "400 invalid_request"),
        ("GET /v1/subscribe?filter=a%23", "400 invalid_filter"),
        ("GET /v1/subscribe?from=1&after=1.1.1.1", "400 invalid_request"),
        ("GET /v1/subscribe?after=42", "400 invalid_request"),
        ("POST /v1/ring/forget", "400 invalid_request"),
        ("GET /v1/ring/recover", "405 method_not_allowed"),
        ("GET /v2/status", "404 not_found"),
    ] {
        let answer = send(&daemon.socket, request(line, "", b"")).await.unwrap();
        assert_eq!(answer.error(), format!("{expected} Refused"), "{line}");
    }
    assert!(daemon.requests.try_recv().is_err());
}

#[tokio::test]
async fn a_large_message_is_refused_with_its_size() {
    let daemon = StandIn::start().await;
    let request = request("POST /v1/publish?topic=a", "", &vec![0; MAX_PAYLOAD + 1]);
    let answer = send(&daemon.socket, request).await.unwrap();
    assert_eq!(answer.error(), "413 too_large Refused");
    assert!(answer.body.contains("1048577 bytes"), "{}", answer.body);
}

#[tokio::test]
async fn lines_get_ids_and_receipts_in_order() {
    let mut daemon = StandIn::start().await;
    let line = "POST /v1/publish/stream?topic=t&id=key&qos=k:3";
    let answer = send(&daemon.socket, request(line, "", b"a\r\n\n\xff"));
    let pending = daemon.expect_publish().await;
    let mut expected = Batch::default();
    for (payload, id) in [(&b"a\r"[..], "key:1"), (b"", "key:2"), (b"\xff", "key:3")] {
        expected.push("t", payload, Some(id));
    }
    assert_eq!(pending.packet(), Packet::new("pi-1", Qos::K(3), Seq(0), expected));
    let publisher = pending.submission.publisher;
    let repeats = vec![Repeat { index: 1, original: Seq(4) }];
    pending.answer(Outcome::Confirmed(rmp::Receipt {
        first: Some(Seq(10)),
        repeats,
        qos: Qos::K(2),
    }));
    assert_eq!(
        answer.await.unwrap().lines(),
        [
            json!({"seq": 10, "qos": "k:2", "requested_qos": "k:3"}),
            json!({"seq": 4, "qos": "k:2", "requested_qos": "k:3", "repeat": true}),
            json!({"seq": 12, "qos": "k:2", "requested_qos": "k:3"}),
        ]
    );
    let ended = soon(daemon.requests.recv()).await;
    assert!(matches!(ended, Some(Request::PublisherEnded(id)) if id == publisher));
}

#[tokio::test]
async fn a_long_line_is_refused_after_the_earlier_ones_are_confirmed() {
    let mut daemon = StandIn::start().await;
    let body = [b"a\n", &vec![b'x'; 2 * MAX_PAYLOAD][..], b"\nb\n"].concat();
    let answer = send(&daemon.socket, request("POST /v1/publish/stream?topic=t", "", &body));
    assert_eq!(daemon.confirm_many(1).await, [("t".to_owned(), b"a".to_vec())]);
    let answer = answer.await.unwrap();
    assert_eq!(answer.lines()[0]["seq"], 1);
    assert_eq!(answer.error(), "200 too_large Refused");
    assert!(answer.body.contains("line 2 "), "{}", answer.body);
}

#[tokio::test]
async fn a_stream_is_refused_only_if_all_of_the_rest_is() {
    for (second, expected) in [
        (Outcome::Refused(Refusal::EarlierRefused), "200 no_quorum Refused"),
        (Outcome::Unknown(UnknownReason::TimedOut), "200 abandoned Unknown"),
    ] {
        let mut daemon = StandIn::start().await;
        let two_batches = [&[b'x'; 40_000][..], b"\n"].concat().repeat(2);
        let request = request("POST /v1/publish/stream?topic=t", "", &two_batches);
        let answer = send(&daemon.socket, request);
        let (one, two) = (daemon.expect_publish().await, daemon.expect_publish().await);
        one.answer(Outcome::Refused(Refusal::NoQuorum));
        two.answer(second);
        assert_eq!(answer.await.unwrap().error(), expected);
    }
}

#[tokio::test]
async fn a_line_is_confirmed_at_once_and_half_a_line_never() {
    let mut daemon = StandIn::start().await;
    let mut stream = open_stream(&daemon.socket, "Expect: 100-continue\r\n").await;
    read_until(&mut stream, "100 Continue").await;
    stream.write_all(b"8\r\nwhole\nha\r\n").await.unwrap();
    assert_eq!(daemon.confirm_many(1).await, [("t".to_owned(), b"whole".to_vec())]);
    read_until(&mut stream, r#"{"seq":1,"#).await;
    drop(stream);
    assert!(matches!(soon(daemon.requests.recv()).await, Some(Request::PublisherEnded(_))));
}

#[tokio::test]
async fn chunks_that_are_already_waiting_share_a_batch() {
    let mut daemon = StandIn::start().await;
    let mut stream = open_stream(&daemon.socket, "").await;
    stream.write_all(&b"2\r\na\n\r\n".repeat(10)).await.unwrap();
    assert_eq!(daemon.expect_publish().await.submission.batch.count(), 10);
}

#[tokio::test]
async fn the_budget_is_held_until_the_outcome_and_spares_queued_messages() {
    let mut daemon = StandIn::start().await;
    let socket = daemon.socket.clone();
    let payload = vec![0; MAX_PAYLOAD];
    let publish = |query: &str| {
        send(&socket, request(&format!("POST /v1/publish?topic=t&{query}"), "", &payload))
    };
    let mut held = Vec::new();
    for _ in 1..AWAITING / MAX_PAYLOAD {
        let client = publish("");
        held.push(daemon.expect_publish().await);
        client.abort();
    }
    assert_eq!(publish("timeout=10ms").await.unwrap().error(), "503 busy Refused");

    let queued = publish("queue=true");
    daemon.confirm_many(1).await;
    assert_eq!(queued.await.unwrap().status, 200);

    let waiting = publish("timeout=1h");
    held.pop().unwrap().confirm(1);
    daemon.confirm_many(1).await;
    assert_eq!(waiting.await.unwrap().status, 200);
}

#[tokio::test]
async fn a_subscriber_gets_what_matches_and_every_other_event() {
    let mut daemon = StandIn::start().await;
    let answer =
        send(&daemon.socket, request("GET /v1/subscribe?filter=a/%2B&from=start", "", b""));
    let voter = |id, name: &str| Voter { id: NodeId(id), name: name.into(), address: None };
    let list = List {
        voters: vec![voter(2, "pi-2"), voter(1, "pi-1")],
        members: vec![Member { id: NodeId(1), boot: 0 }],
        ..List::default()
    };
    let list = Entry { epoch: EPOCH, first: Seq(8), body: Body::List(Arc::new(list)) };
    let messages: [(_, &[u8]); 5] = [
        ("a/1", b"before"),
        ("a/1", b"open"),
        ("b", b"other"),
        ("a/2", b"again"),
        ("a/2", b"\xff"),
    ];
    let repeats = vec![Repeat { index: 3, original: Seq(1) }];
    let deliveries = vec![
        Delivery::Gap { from: Seq(1), to: Seq(3), cursor: cursor(3) },
        ordered(3, 4, packet(Qos::Majority, &messages), repeats),
        Delivery::Entry { ring: RING, entry: list, from: Seq(8) },
        Delivery::Early {
            id: PacketId::default(),
            packet: packet(Qos::Source, &[("a/3", b"")]),
            cursor: cursor(8),
        },
        Delivery::Retracted { from: Seq(8), to: Seq(8), cursor: cursor(7) },
    ];
    daemon.expect_subscribe(Start::From(Seq(1))).await.put(deliveries);
    let expected = r#"{"event":"gap","from":1,"to":3,"cursor":"@3"}
{"event":"message","seq":4,"sender":"pi-1","topic":"a/1","qos":"majority","payload":"open","cursor":"@4"}
{"event":"message","seq":7,"sender":"pi-1","topic":"a/2","qos":"majority","payload_base64":"/w==","cursor":"@7"}
{"event":"ring","seq":8,"epoch":7,"members":["pi-1"],"voters":["pi-1","pi-2"],"id":"00000000000000ab","cursor":"@8"}
{"event":"message","seq":null,"sender":"pi-1","topic":"a/3","qos":"source","payload":"","cursor":"@8"}
{"event":"retracted","from":8,"to":8,"cursor":"@7"}
"#;
    let cursor_prefix = cursor(0).to_string();
    assert_eq!(
        answer.await.unwrap().body,
        expected.replace('@', cursor_prefix.trim_end_matches('0'))
    );
}

#[tokio::test]
async fn server_sent_events_resume_after_the_last_id() {
    let mut daemon = StandIn::start().await;
    let headers = format!("Accept: text/event-stream\r\nLast-Event-ID: {}\r\n", cursor(5));
    let answer = send(&daemon.socket, request("GET /v1/subscribe?from=1", &headers, b""));
    let delivery = ordered(6, 6, packet(Qos::Total, &[("a", b"two\n\nlines")]), vec![]);
    daemon.expect_subscribe(Start::After(cursor(5))).await.put(vec![delivery]);
    let body = answer.await.unwrap().body;
    let data = body.strip_prefix(&format!("id: {}\ndata: ", cursor(6))).unwrap();
    let (json, rest) = data.split_once('\n').unwrap();
    assert_eq!(serde_json::from_str::<Value>(json).unwrap()["payload"], "two\n\nlines");
    assert_eq!(rest, "\n");
}

#[tokio::test]
async fn a_connection_past_the_limit_is_told_so_unless_it_asks_for_the_status() {
    let mut daemon = StandIn::start().await;
    let mut open = Vec::new();
    for _ in 0..MAX_CONNECTIONS {
        let client = send(&daemon.socket, request("GET /v1/subscribe", "", b""));
        open.push((client, daemon.expect_subscribe(Start::Now).await));
    }
    let socket = daemon.socket.clone();
    let ask = |line| send(&socket, request(line, "", b""));
    let refused = "503 too_many_connections Refused";
    assert_eq!(ask("GET /v1/subscribe").await.unwrap().error(), refused);
    for (line, quorum, expected) in [
        ("GET /v1/status", false, 200),
        ("GET /v1/status?wait=1h", true, 200),
        ("GET /v1/status?wait=1h", false, 503),
    ] {
        assert_eq!(join!(ask(line), daemon.answer_status(quorum)).0.unwrap().status, expected);
    }
}

#[tokio::test]
async fn large_messages_that_wait_for_a_quorum_leave_room_for_a_queued_one() {
    let mut daemon = StandIn::start().await;
    let (socket, payload) = (daemon.socket.clone(), vec![0; MAX_PAYLOAD]);
    let publish = |query: &str| {
        send(&socket, request(&format!("POST /v1/publish?topic=t&{query}"), "", &payload))
    };
    let _waiting = Vec::from_iter((0..2 * ARRIVING / MAX_PAYLOAD).map(|_| publish("timeout=1h")));
    let mut held = Vec::new();
    for _ in 1..AWAITING / MAX_PAYLOAD {
        held.push(daemon.expect_publish().await);
    }
    assert_eq!(publish("timeout=100ms").await.unwrap().error(), "503 busy Refused");
    let queued = publish("queue=true");
    daemon.confirm_many(1).await;
    assert_eq!(queued.await.unwrap().status, 200);
}
