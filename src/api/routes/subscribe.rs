//! `GET /v1/subscribe`.

use std::convert::Infallible;
use std::io::Write as _;
use std::task::{Context, Poll};
use std::vec;

use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::{ACCEPT, CACHE_CONTROL, CONTENT_TYPE};
use axum::response::IntoResponse;
use bytes::Bytes;
use futures_util::stream;
use tokio::sync::mpsc;

use super::{Query, names_type};
use crate::api::framing::{CHUNK, EVENT_STREAM, JSON_LINES, PROTOBUF, write_delimited};
use crate::api::query::SubscribeQuery;
use crate::api::{Event, Inbox, Problem};
use crate::model::{Cursor, Filter, Position, Seq};
use crate::protocol::rmp::{Body as EntryBody, Delivery, Packet, Start};
use crate::wire::proto::api::{self as pb, event::Kind};

#[derive(Clone, Copy)]
enum Format {
    JsonLines,
    EventStream,
    Protobuf,
}

/// The body of one subscriber's response. It does work only when the connection can take more.
struct Subscriber {
    deliveries: mpsc::Receiver<Vec<Delivery>>,
    unwritten: vec::IntoIter<Delivery>,
    filter: Filter,
    format: Format,
}

pub(super) async fn subscribe(
    State(inbox): State<Inbox>,
    Query(query): Query<SubscribeQuery>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Problem> {
    let filter = query.filter.as_deref().unwrap_or("#").parse()?;
    // A browser reconnects to the same URL, so the header must outrank the parameters.
    let start = match headers.get("last-event-id").filter(|id| !id.is_empty()) {
        Some(id) => {
            Start::After(String::from_utf8_lossy(id.as_bytes()).parse().map_err(Problem::invalid)?)
        }
        None => query.start()?,
    };
    let (format, content_type) =
        [(Format::Protobuf, PROTOBUF), (Format::EventStream, EVENT_STREAM)]
            .into_iter()
            .find(|(_, media_type)| names_type(&headers, ACCEPT, media_type))
            .unwrap_or((Format::JsonLines, JSON_LINES));

    let deliveries = inbox.subscribe(start).await?;
    let mut subscriber = Subscriber { deliveries, unwritten: Default::default(), filter, format };
    let chunks = stream::poll_fn(move |cx| subscriber.poll_chunk(cx));
    Ok(([(CONTENT_TYPE, content_type), (CACHE_CONTROL, "no-store")], Body::from_stream(chunks)))
}

impl Subscriber {
    /// Encodes the deliveries that are waiting.
    fn poll_chunk(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Vec<u8>, Infallible>>> {
        let mut chunk = Vec::new();
        while chunk.len() < CHUNK {
            if let Some(delivery) = self.unwritten.next() {
                if let Some(frame) = select(delivery, &self.filter) {
                    self.format.write(frame, &mut chunk);
                }
                continue;
            }
            match self.deliveries.poll_recv(cx) {
                Poll::Ready(Some(deliveries)) => self.unwritten = deliveries.into_iter(),
                _ if !chunk.is_empty() => break,
                Poll::Ready(None) => return Poll::Ready(None),
                Poll::Pending => return Poll::Pending,
            }
        }
        Poll::Ready(Some(Ok(chunk)))
    }
}

impl Format {
    fn write(self, frame: pb::Event, out: &mut Vec<u8>) {
        let written = match self {
            Self::Protobuf => return write_delimited(&frame, out),
            Self::JsonLines => Event::unpack(frame, |event| event.write_json(out)),
            Self::EventStream => Event::unpack(frame, |event| {
                write!(out, "id: {}\ndata: ", event.cursor()).expect("a vector grows as needed");
                event.write_json(out);
                out.push(b'\n');
            }),
        };
        written.expect("`select` makes only valid frames");
    }
}

/// The part of a delivery that a subscriber with this filter is to see.
fn select(delivery: Delivery, filter: &Filter) -> Option<pb::Event> {
    let range = |from: Seq, to: Seq| pb::Range { from: from.0, to: to.0 };
    let (kind, cursor) = match delivery {
        Delivery::Entry { ring, entry, from } => {
            let (kind, seq) = match &entry.body {
                EntryBody::List(_) if entry.first < from => return None,
                EntryBody::List(list) => {
                    let change = pb::Ring {
                        seq: entry.first.0,
                        epoch: entry.epoch.counter,
                        members: list.member_names(),
                        voters: list.voter_names(),
                        id: ring.to_string(),
                    };
                    (Kind::Ring(change), entry.first)
                }
                EntryBody::Packet { packet, repeats, .. } => {
                    let mut repeats = repeats.iter().peekable();
                    let batch = select_messages(packet, filter, |index| {
                        let seq = entry.first + index.into();
                        let is_repeat = repeats.next_if(|repeat| repeat.index == index).is_some();
                        (seq >= from && !is_repeat).then_some(seq.0)
                    })?;
                    let last = Seq(batch.messages.last()?.seq);
                    (Kind::Messages(batch), last)
                }
            };
            (kind, Cursor { ring, position: Position { epoch: entry.epoch, seq } })
        }
        Delivery::Early { packet, cursor } => {
            (Kind::Messages(select_messages(&packet, filter, |_| Some(0))?), cursor)
        }
        Delivery::Gap { from, to, cursor } => (Kind::Gap(range(from, to)), cursor),
        Delivery::Retracted { from, to, cursor } => (Kind::Retracted(range(from, to)), cursor),
    };
    Some(pb::Event { cursor: cursor.to_string(), kind: Some(kind) })
}

/// A packet's messages that match the filter, if any do. `seq_of` is asked about every index in
/// turn, and leaves a message out by answering `None`.
fn select_messages(
    packet: &Packet,
    filter: &Filter,
    mut seq_of: impl FnMut(u32) -> Option<u64>,
) -> Option<pb::Messages> {
    let all = packet
        .messages()
        .inspect_err(|error| tracing::warn!(sender = packet.sender, %error, "skipping a packet"))
        .ok()?;
    let mut messages = Vec::with_capacity(all.len());
    // Neighbours mostly share a topic, which is then matched once and written once.
    let (mut topic, mut matches, mut is_written) = (Bytes::new(), false, false);
    for (index, message) in (0..).zip(all) {
        if message.topic != topic {
            topic = message.topic;
            matches = str::from_utf8(&topic).is_ok_and(|topic| filter.matches(topic));
            is_written = false;
        }
        if let Some(seq) = seq_of(index).filter(|_| matches) {
            let topic = if is_written { Bytes::new() } else { topic.clone() };
            messages.push(pb::Message { topic, payload: message.payload, seq });
            is_written = true;
        }
    }
    let (sender, qos) = (packet.sender.clone(), packet.qos.to_string());
    (!messages.is_empty()).then_some(pb::Messages { sender, qos, messages })
}
