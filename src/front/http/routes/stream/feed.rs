//! Turns the body of a publish stream into submissions.

use std::fmt::Write as _;
use std::future::poll_fn;
use std::mem;
use std::sync::{Arc, OnceLock};
use std::task::Poll;

use axum::body::BodyDataStream;
use bytes::Bytes;
use futures_util::StreamExt as _;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::api::framing::{Splitter, TooLong};
use crate::api::query::{PublishQuery, check_id, unlogged};
use crate::api::{Problem, Run};
use crate::front::budget::{AWAITING, PIECE, Room, cost, take};
use crate::front::http::routes::body::broken_body;
use crate::front::session::Ticket;
use crate::front::{Error, Session, Terms};
use crate::model::{InvalidTopic, MAX_PAYLOAD, Qos, check_topic};
use crate::protocol::rmp::{Batch, PublisherId, Refusal};
use crate::wire::fields;

/// The bytes that one stream may have unanswered. It leaves room in the budget for other clients.
const WINDOW: usize = AWAITING / 2;

/// The largest payload, with room for a topic and an id.
const MAX_FRAME: usize = MAX_PAYLOAD + 4096;

/// What the input can come to: the largest message, and what arrives with its end.
const MAX_INPUT: usize = MAX_FRAME + 2 * PIECE;

/// Room for a batch's receipts, until they are written. The feed fills it in after submitting the
/// batch, so that a client that reads no receipts leaves it waiting with no batch in hand.
pub(super) type ReceiptRoom = Arc<OnceLock<OwnedSemaphorePermit>>;

/// How the messages and the receipts of a stream are encoded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Format {
    /// Lines in, JSON lines out.
    Lines,
    Protobuf,
}

/// A batch that awaits its outcome.
pub(super) struct Submitted {
    pub ticket: Ticket,
    pub count: u32,
    pub window: OwnedSemaphorePermit,
    pub receipt_room: ReceiptRoom,
}

pub(super) struct Feed {
    session: Session,
    publisher: PublisherId,
    format: Format,
    terms: Terms,
    window: Arc<Semaphore>,
    /// For receipts, so that the stream goes on when others have used up the shared room.
    allowance: Arc<Semaphore>,
    /// Closed once the connection has ended.
    client: oneshot::Sender<()>,
    /// Batches in order, then what ended the feed early, if anything did.
    submitted: UnboundedSender<Result<Submitted, Problem>>,
    input: Splitter,
    /// Held while the input has a large message, which then makes a batch by itself.
    room: Option<Room>,
    batch: Batch,
    /// Whether any message so far had an id, and so may be a repeat.
    has_ids: bool,
    /// The number of the next message, from 1.
    number: u64,
    /// Checked, unless it is still empty.
    topic: String,
    /// The `id` parameter, from which messages without an id of their own get one.
    key: Option<String>,
    /// The current message's id, or empty.
    id: String,
}

impl Feed {
    pub(super) fn new(
        session: Session,
        format: Format,
        terms: Terms,
        query: PublishQuery,
        client: oneshot::Sender<()>,
    ) -> Result<(Self, UnboundedReceiver<Result<Submitted, Problem>>), Problem> {
        if format == Format::Lines || query.topic.is_some() {
            check_topic(query.topic.as_deref().unwrap_or_default())?;
        }
        let (submitted, receiver) = unbounded_channel();
        let feed = Self {
            publisher: session.begin_publisher(),
            session,
            format,
            terms,
            window: Arc::new(Semaphore::new(WINDOW)),
            allowance: Arc::new(Semaphore::new(PIECE)),
            client,
            submitted,
            input: Splitter::default(),
            room: None,
            batch: Batch::default(),
            has_ids: false,
            number: 1,
            topic: query.topic.unwrap_or_default(),
            key: query.id,
            id: String::new(),
        };
        Ok((feed, receiver))
    }

    pub(super) fn publisher(&self) -> PublisherId {
        self.publisher
    }

    /// Waits for the start of the body, and keeps it for [`run`](Self::run).
    pub(super) async fn prime(&mut self, body: &mut BodyDataStream) -> Result<(), Problem> {
        self.input.push(&body.next().await.transpose().map_err(broken_body)?.unwrap_or_default());
        Ok(())
    }

    /// Submits every message up to the end of the body, or up to the first that cannot be.
    pub(super) async fn run(mut self, body: &mut BodyDataStream) {
        let session = self.session.clone();
        let read = tokio::select! {
            biased;
            read = self.read(body) => read,
            () = session.closed() => Err(Refusal::Stopping.into()),
        };
        if let Err(problem) = self.submit().await.and(read) {
            let _ = self.submitted.send(Err(problem));
        }
    }

    async fn read(&mut self, body: &mut BodyDataStream) -> Result<(), Problem> {
        loop {
            self.gather().await?;
            match self.next_chunk(body).await? {
                Some(chunk) => self.input.push(&chunk.map_err(broken_body)?),
                None => break,
            }
        }
        if self.format == Format::Lines {
            self.input.end_last_line();
            self.gather().await?;
        }
        if self.input.is_empty() { Ok(()) } else { Err(self.malformed("is cut short")) }
    }

    async fn next_chunk(
        &mut self,
        body: &mut BodyDataStream,
    ) -> Result<Option<Result<Bytes, axum::Error>>, Problem> {
        if self.room.is_none() && self.input.len() > PIECE {
            self.submit().await?;
            let room = self.session.budget().room(self.terms.lane(), MAX_INPUT, self.terms.timeout);
            self.room = Some(while_connected(&mut self.client, room).await?);
            self.input.resize(MAX_INPUT);
        }
        if let Some(room) = &mut self.room {
            return Ok(room.next(body).await?);
        }
        if let Poll::Ready(chunk) = poll_arrived(body).await {
            return Ok(chunk);
        }
        self.submit().await?;
        Ok(body.next().await)
    }

    /// Moves each whole message from the input to the batch, submitting batches as they fill.
    async fn gather(&mut self) -> Result<(), Problem> {
        while let Some(payload) = self.next_message()? {
            if !self.batch.has_room(&self.topic, &payload) {
                self.submit().await?;
            }
            let id = Some(self.id.as_str()).filter(|id| !id.is_empty());
            self.batch.push(&self.topic, &payload, id);
            self.has_ids |= id.is_some();
            self.number += 1;
            if self.room.is_some() {
                drop(payload);
                self.input.resize(0);
                self.submit().await?;
            }
        }
        Ok(())
    }

    /// Returns the next payload, having set `topic` and `id` for it.
    fn next_message(&mut self) -> Result<Option<Bytes>, Problem> {
        self.id.clear();
        let payload = match self.format {
            Format::Lines => self.input.next_line().map_err(|TooLong| self.too_large(None))?,
            Format::Protobuf => {
                let frame = self.input.next_delimited(MAX_FRAME);
                let frame = frame.map_err(|TooLong| self.too_large(None))?;
                frame.map(|frame| self.decode(&frame)).transpose()?
            }
        };
        if let Some(key) = self.key.as_deref().filter(|_| self.id.is_empty()) {
            write!(self.id, "{key}:{}", self.number).expect("a string grows as needed");
        }
        Ok(payload)
    }

    /// Reads a `redy.api.Publish`.
    fn decode(&mut self, frame: &Bytes) -> Result<Bytes, Problem> {
        let [topic, payload, id] =
            fields::read_bytes(frame).map_err(|_| self.malformed("does not decode"))?;
        if payload.len() > MAX_PAYLOAD {
            return Err(self.too_large(Some(payload.len() as u64)));
        }
        if !topic.is_empty() {
            let topic =
                str::from_utf8(topic).map_err(|_| self.malformed("has a non-UTF-8 topic"))?;
            check_topic(topic)?;
            topic.clone_into(&mut self.topic);
        } else if self.topic.is_empty() {
            return Err(InvalidTopic::Empty.into());
        }
        if !id.is_empty() {
            let id = str::from_utf8(id).map_err(|_| self.malformed("has a non-UTF-8 id"))?;
            check_id(id)?;
            if self.terms.qos == Qos::Unreliable {
                return Err(unlogged());
            }
            self.id.push_str(id);
        }
        Ok(frame.slice_ref(payload))
    }

    async fn submit(&mut self) -> Result<(), Problem> {
        if self.batch.is_empty() {
            return Ok(());
        }
        let batch = mem::take(&mut self.batch);
        let count = batch.count();
        let submit = async {
            let window = take(&self.window, cost(&batch)).await;
            let ticket = self.session.submit(self.publisher, self.terms, batch, self.room.take());
            Ok((window, ticket.await?))
        };
        let (window, ticket) = while_connected(&mut self.client, submit).await?;
        let receipt_room = ReceiptRoom::default();
        let submitted = Submitted { ticket, count, window, receipt_room: receipt_room.clone() };
        // The receiver is read until this sender is dropped.
        let _ = self.submitted.send(Ok(submitted));
        let _ = receipt_room.set(self.room_for_receipts(count).await);
        Ok(())
    }

    /// Waits for room for the receipts of a batch, of which each repeat is a run by itself.
    async fn room_for_receipts(&self, count: u32) -> OwnedSemaphorePermit {
        /// Roughly what a batch takes in the queues besides.
        const OVERHEAD: usize = 192;
        let bytes = OVERHEAD + size_of::<Run>() * if self.has_ids { count as usize } else { 1 };
        tokio::select! {
            biased;
            shared = self.session.budget().receipts(bytes) => shared,
            own = take(&self.allowance, bytes.min(PIECE)) => own,
        }
    }

    fn too_large(&self, size: Option<u64>) -> Problem {
        let noun = if self.format == Format::Lines { "line" } else { "message" };
        Problem::too_large(format_args!("{noun} {}", self.number), size)
    }

    fn malformed(&self, fault: &str) -> Problem {
        Problem::invalid(format!(
            "message {} {fault}; send each as a varint length and a redy.api.Publish",
            self.number
        ))
    }
}

/// Gives up a wait when the client has gone. Otherwise any number of streams could be left waiting,
/// each with its messages.
async fn while_connected<T>(
    client: &mut oneshot::Sender<()>,
    wait: impl Future<Output = Result<T, Error>>,
) -> Result<T, Error> {
    tokio::select! {
        biased;
        result = wait => result,
        () = client.closed() => Err(Refusal::Busy.into()),
    }
}

/// The next piece of the body, if it has already arrived.
///
/// The connection's task hands over one HTTP chunk at a time, so it gets one turn to offer another.
/// `yield_now` would also wait for the runtime to poll for I/O, and so delay a lone message.
async fn poll_arrived(body: &mut BodyDataStream) -> Poll<Option<Result<Bytes, axum::Error>>> {
    let mut had_turn = false;
    poll_fn(|cx| {
        let chunk = body.poll_next_unpin(cx);
        if chunk.is_ready() || mem::replace(&mut had_turn, true) {
            return Poll::Ready(chunk);
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}
