//! The real server on a real socket, with a test's script in the place of the event loop.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tempfile::TempDir;
use tokio::sync::{mpsc, oneshot};
use tokio::time::timeout;

use super::Server;
use crate::api::Status;
use crate::front::{Mailbox, Request, Session};
use crate::model::{Cursor, Epoch, NodeId, Position, Qos, RingId, Seq};
use crate::protocol::rmp::{
    Batch, Body, Delivery, Entry, Outcome, Packet, PacketId, Receipt, Repeat, Start, Submission,
};

pub const RING: RingId = RingId(0xab);
pub const EPOCH: Epoch = Epoch { counter: 7, coordinator: NodeId(1) };

pub struct StandIn {
    pub server: Server,
    pub requests: mpsc::Receiver<Request>,
    pub socket: PathBuf,
    pub directory: TempDir,
}

/// A submission that awaits the script's verdict.
pub struct Pending {
    pub submission: Submission,
    reply: oneshot::Sender<Outcome>,
}

/// Turns a test that would hang into one that fails.
pub async fn soon<T>(future: impl Future<Output = T>) -> T {
    timeout(Duration::from_secs(60), future).await.expect("the test is stuck")
}

impl StandIn {
    pub async fn start() -> Self {
        Self::start_in(TempDir::new().unwrap()).await
    }

    pub async fn start_in(directory: TempDir) -> Self {
        let socket = directory.path().join("redy.sock");
        let (session, requests) = Session::new();
        let mut server = Server::new(session);
        server.listen_unix(&socket).await.unwrap();
        Self { server, requests, socket, directory }
    }

    /// Stops as the daemon does, and returns the directory that had the socket.
    pub async fn stop(self) -> TempDir {
        drop(self.requests);
        self.server.shutdown().await;
        self.directory
    }

    /// The next request that wants an answer.
    pub async fn next(&mut self) -> Request {
        loop {
            match soon(self.requests.recv()).await.unwrap() {
                Request::PublisherEnded(_) => {}
                request => return request,
            }
        }
    }

    pub async fn expect_publish(&mut self) -> Pending {
        match self.next().await {
            Request::Publish { submission, reply } => Pending { submission, reply },
            other => panic!("expected a submission, got {other:?}"),
        }
    }

    pub async fn expect_subscribe(&mut self, expected: Start) -> Mailbox {
        let Request::Subscribe { start, mailbox, reply, .. } = self.next().await else {
            panic!("expected a subscription");
        };
        assert_eq!(start, expected);
        reply.send(()).unwrap();
        mailbox
    }

    pub async fn answer_status(&mut self, quorum: bool) {
        let Request::Status(reply) = self.next().await else { panic!("expected a status request") };
        let mut status = Status::default();
        status.ring.quorum = quorum;
        reply.send(status).unwrap();
    }

    pub async fn answer_metrics(&mut self, text: &str) {
        let Request::Metrics(reply) = self.next().await else { panic!("expected a scrape") };
        reply.send(text.to_owned()).unwrap();
    }

    /// Confirms `count` messages from seq 1 on, and returns them.
    pub async fn confirm_many(&mut self, count: usize) -> Vec<(String, Vec<u8>)> {
        let mut messages = Vec::new();
        while messages.len() < count {
            let pending = self.expect_publish().await;
            let first = messages.len() as u64 + 1;
            messages.extend(pending.messages());
            pending.confirm(first);
        }
        messages
    }
}

impl Pending {
    pub fn packet(&self) -> Packet {
        Packet::new("pi-1", self.submission.qos, Seq(0), self.submission.batch.clone())
    }

    /// Each topic and payload.
    pub fn messages(&self) -> Vec<(String, Vec<u8>)> {
        let packet = self.packet();
        let messages = packet.messages().unwrap().into_iter();
        messages.map(|m| (String::from_utf8(m.topic.into()).unwrap(), m.payload.into())).collect()
    }

    pub fn confirm(self, first: u64) {
        let qos = self.submission.qos;
        self.answer(Outcome::Confirmed(Receipt { first: Some(Seq(first)), repeats: vec![], qos }));
    }

    pub fn answer(self, outcome: Outcome) {
        self.reply.send(outcome).unwrap();
    }
}

pub fn cursor(seq: u64) -> Cursor {
    Cursor { ring: RING, position: Position { epoch: EPOCH, seq: Seq(seq) } }
}

/// A packet of topics and payloads.
pub fn packet(qos: Qos, messages: &[(&str, &[u8])]) -> Arc<Packet> {
    let mut batch = Batch::default();
    for (topic, payload) in messages {
        batch.push(topic, payload, None);
    }
    Arc::new(Packet::new("pi-1", qos, Seq(0), batch))
}

/// The part from seq `from` on of an entry that begins at seq `first`.
pub fn ordered(first: u64, from: u64, packet: Arc<Packet>, repeats: Vec<Repeat>) -> Delivery {
    let body = Body::Packet { id: PacketId::default(), packet, repeats };
    let entry = Entry { epoch: EPOCH, first: Seq(first), body };
    Delivery::Entry { ring: RING, entry, from: Seq(from) }
}
