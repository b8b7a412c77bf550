//! `POST /v1/publish/stream`: messages flow in while their receipts flow out.
//!
//! Three stages are joined by queues: the [`Feed`] submits batches, [`settle`] awaits their outcomes
//! in order, and the response body writes them. Each batch holds part of the stream's window until
//! the last stage, which bounds both queues, but holds the shared budget only until the second. So a
//! client that does not read its receipts stalls no one but itself.

mod feed;

use std::convert::Infallible;
use std::task::{Context, Poll, ready};

use axum::body::{Body, BodyDataStream};
use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::{CONTENT_TYPE, EXPECT};
use axum::response::IntoResponse;
use futures_util::stream;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::{Notify, OwnedSemaphorePermit};

use self::feed::{Feed, Submitted};
use super::{Query, discard, names_type};
use crate::api::framing::{CHUNK, JSON_LINES, PROTOBUF, write_delimited, write_json_line};
use crate::api::query::PublishQuery;
use crate::api::{Inbox, Problem, ProblemBody, Run, Verdict};
use crate::model::Qos;
use crate::protocol::rmp::Doubt;
use crate::wire::proto::api as pb;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Format {
    /// Lines in, JSON lines out.
    Lines,
    Protobuf,
}

/// A batch whose receipts have yet to be written.
struct Confirmed {
    runs: Vec<Run>,
    _window: OwnedSemaphorePermit,
}

pub(super) async fn publish_stream(
    State(inbox): State<Inbox>,
    Query(query): Query<PublishQuery>,
    headers: HeaderMap,
    body: Body,
) -> Result<impl IntoResponse, Problem> {
    let (format, content_type) = if names_type(&headers, CONTENT_TYPE, PROTOBUF) {
        (Format::Protobuf, PROTOBUF)
    } else {
        (Format::Lines, JSON_LINES)
    };
    let terms = query.terms()?;
    let (mut feed, submitted) = Feed::new(inbox.clone(), format, terms, query)?;
    let mut body = body.into_data_stream();
    if headers.contains_key(EXPECT) {
        // hyper sends `100 Continue` only if the body is read before the response begins.
        feed.prime(&mut body).await?;
    }
    let (replies, mut unwritten) = unbounded_channel();
    tokio::spawn(run(inbox, feed, body, submitted, replies));
    let chunks = stream::poll_fn(move |cx| poll_chunk(&mut unwritten, format, terms.qos, cx));
    Ok(([(CONTENT_TYPE, content_type)], Body::from_stream(chunks)))
}

/// Outlives the connection if need be, because the budget is held until each outcome.
async fn run(
    inbox: Inbox,
    feed: Feed,
    mut body: BodyDataStream,
    submitted: UnboundedReceiver<Result<Submitted, Problem>>,
    replies: UnboundedSender<Result<Confirmed, Problem>>,
) {
    let publisher = feed.publisher();
    let failed = Notify::new();
    let feeding = async {
        tokio::select! {
            biased;
            () = failed.notified() => {}
            () = feed.run(&mut body) => {}
        }
    };
    tokio::join!(feeding, settle(submitted, replies, &failed));
    inbox.end_publisher(publisher).await;
    discard(body).await;
}

/// Passes on outcomes up to the first failure, and returns when every batch has had its own. Replies
/// to a client that has hung up are dropped.
async fn settle(
    mut submitted: UnboundedReceiver<Result<Submitted, Problem>>,
    replies: UnboundedSender<Result<Confirmed, Problem>>,
    failed: &Notify,
) {
    let mut problem = loop {
        let Some(next) = submitted.recv().await else { return };
        let confirm = async {
            let Submitted { ticket, count, window } = next?;
            Ok::<_, Problem>(Confirmed {
                runs: Run::split(&ticket.outcome().await?, count),
                _window: window,
            })
        };
        match confirm.await {
            Ok(confirmed) => drop(replies.send(Ok(confirmed))),
            Err(problem) => break problem,
        }
    };
    failed.notify_one();

    // "Refused" speaks for the whole rest of the stream, so it waits until that is certain.
    while problem.outcome == Verdict::Refused
        && let Some(Ok(later)) = submitted.recv().await
    {
        if !later.ticket.outcome().await.is_err_and(|later| later.outcome == Verdict::Refused) {
            problem = Doubt::Abandoned.into();
        }
    }
    let _ = replies.send(Err(problem));
    drop(replies);
    while let Some(Ok(later)) = submitted.recv().await {
        let _ = later.ticket.outcome().await;
    }
}

/// Encodes the replies that are waiting.
fn poll_chunk(
    unwritten: &mut UnboundedReceiver<Result<Confirmed, Problem>>,
    format: Format,
    asked: Qos,
    cx: &mut Context<'_>,
) -> Poll<Option<Result<Vec<u8>, Infallible>>> {
    let mut chunk = Vec::new();
    let mut next = ready!(unwritten.poll_recv(cx));
    while let Some(reply) = next {
        format.write(reply, asked, &mut chunk);
        next = if chunk.len() < CHUNK { unwritten.try_recv().ok() } else { None };
    }
    Poll::Ready((!chunk.is_empty()).then_some(Ok(chunk)))
}

impl Format {
    fn write(self, reply: Result<Confirmed, Problem>, asked: Qos, out: &mut Vec<u8>) {
        let frame = |kind| pb::Reply { kind: Some(kind) };
        match (self, reply) {
            (Self::Lines, Ok(Confirmed { runs, .. })) => {
                runs.into_iter().flatten().for_each(|receipt| receipt.write_json(asked, out));
            }
            (Self::Lines, Err(error)) => write_json_line(&ProblemBody { error }, out),
            (Self::Protobuf, Ok(Confirmed { runs, .. })) => {
                for run in runs {
                    write_delimited(&frame(pb::reply::Kind::Receipts(run.to_proto())), out);
                }
            }
            (Self::Protobuf, Err(problem)) => {
                write_delimited(&frame(pb::reply::Kind::Error(problem.into())), out);
            }
        }
    }
}
