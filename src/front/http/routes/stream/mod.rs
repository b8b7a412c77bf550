//! `POST /v1/publish/stream`: messages flow in while their receipts flow out.
//!
//! Three stages are joined by queues: the [`Feed`] submits batches, [`settle`] awaits their outcomes
//! in order, and [`Replies`] writes them. A batch holds room for its messages until the second stage,
//! and room for its receipts until the last. So a client that does not read its receipts stalls no
//! one but itself.

mod feed;
mod replies;

use axum::body::{Body, BodyDataStream};
use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::{CONTENT_TYPE, EXPECT};
use axum::response::IntoResponse;
use futures_util::stream;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::{Notify, oneshot};

use self::feed::{Feed, Format, Submitted};
use self::replies::{Confirmed, Replies};
use super::body::discard;
use super::parameters::{Query, names_type, terms};
use super::receipts;
use crate::api::framing::{JSON_LINES, PROTOBUF};
use crate::api::query::PublishQuery;
use crate::api::{Problem, Verdict};
use crate::front::{Error, Session};
use crate::protocol::rmp::UnknownReason;

pub(super) async fn publish_stream(
    State(session): State<Session>,
    Query(query): Query<PublishQuery>,
    headers: HeaderMap,
    body: Body,
) -> Result<impl IntoResponse, Problem> {
    let (format, content_type) = if names_type(&headers, CONTENT_TYPE, PROTOBUF) {
        (Format::Protobuf, PROTOBUF)
    } else {
        (Format::Lines, JSON_LINES)
    };
    let terms = terms(&query)?;
    let (client, connected) = oneshot::channel();
    let (mut feed, submitted) = Feed::new(session.clone(), format, terms, query, client)?;
    let mut body = body.into_data_stream();
    if headers.contains_key(EXPECT) {
        // hyper sends `100 Continue` only if the body is read before the response begins.
        feed.prime(&mut body).await?;
    }
    let (replies, unwritten) = unbounded_channel();
    tokio::spawn(run(session, feed, body, submitted, replies));
    let mut replies = Replies::new(unwritten, format, terms.qos, connected);
    let pieces = stream::poll_fn(move |cx| replies.poll_piece(cx));
    Ok(([(CONTENT_TYPE, content_type)], Body::from_stream(pieces)))
}

/// Outlives the connection if need be, because the budget is held until each outcome.
async fn run(
    session: Session,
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
    session.end_publisher(publisher).await;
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
            let Submitted { ticket, count, window: _window, receipt_room } = next?;
            let runs = receipts::runs(&ticket.outcome().await?, count);
            Ok::<_, Problem>(Confirmed::new(runs, receipt_room))
        };
        match confirm.await {
            Ok(confirmed) => drop(replies.send(Ok(confirmed))),
            Err(problem) => break problem,
        }
    };
    failed.notify_one();

    // A refusal tells the client that no later message is published either, so check that first.
    while problem.outcome == Verdict::Refused
        && let Some(Ok(later)) = submitted.recv().await
    {
        if !matches!(later.ticket.outcome().await, Err(Error::Refused(_))) {
            problem = UnknownReason::Abandoned.into();
        }
    }
    let _ = replies.send(Err(problem));
    drop(replies);
    while let Some(Ok(later)) = submitted.recv().await {
        let _ = later.ticket.outcome().await;
    }
}
