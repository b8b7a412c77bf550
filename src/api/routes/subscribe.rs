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
use prost::Message as _;
use tokio::sync::mpsc;

use super::{Query, names_type};
use crate::api::delivery::write_frame;
use crate::api::framing::{CHUNK, EVENT_STREAM, JSON_LINES, PROTOBUF};
use crate::api::query::SubscribeQuery;
use crate::api::{Event, Inbox, Problem};
use crate::model::Filter;
use crate::protocol::rmp::{Delivery, Start};
use crate::wire::proto::api as pb;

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
                self.format.write(&delivery, &self.filter, &mut chunk);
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
    fn write(self, delivery: &Delivery, filter: &Filter, out: &mut Vec<u8>) {
        match self {
            Self::Protobuf => write_frame(delivery, filter, out),
            Self::JsonLines => for_each_event(delivery, filter, |event| event.write_json(out)),
            Self::EventStream => for_each_event(delivery, filter, |event| {
                write!(out, "id: {}\ndata: ", event.cursor()).expect("a vector grows as needed");
                event.write_json(out);
                out.push(b'\n');
            }),
        }
    }
}

/// By way of the frame, so that every format has the events that the client makes of it.
fn for_each_event(delivery: &Delivery, filter: &Filter, take: impl FnMut(Event)) {
    let mut frame = Vec::new();
    write_frame(delivery, filter, &mut frame);
    if !frame.is_empty() {
        let frame = pb::Event::decode_length_delimited(Bytes::from(frame)).ok();
        frame.and_then(|frame| Event::unpack(frame, take).ok()).expect("our own frame is valid");
    }
}
