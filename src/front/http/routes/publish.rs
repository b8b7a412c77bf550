//! `POST /v1/publish`: one message.

use axum::body::{Body, BodyDataStream, HttpBody as _};
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;

use super::body::{Received, discard, read_up_to};
use super::parameters::{Query, terms};
use super::receipts;
use crate::api::Problem;
use crate::api::query::PublishQuery;
use crate::front::{Error, Session, Terms};
use crate::model::{MAX_PAYLOAD, check_topic};
use crate::protocol::rmp::Batch;

pub(super) async fn publish(
    State(session): State<Session>,
    Query(query): Query<PublishQuery>,
    body: Body,
) -> Result<impl IntoResponse, Problem> {
    let mut body = body.into_data_stream();
    let checked = async {
        let terms = terms(&query)?;
        let topic = query.topic.as_deref().unwrap_or_default();
        check_topic(topic)?;
        let Received { content, room } = read_payload(&session, terms, &mut body).await?;
        let mut batch = Batch::default();
        batch.push(topic, &content, query.id.as_deref());
        Ok::<_, Problem>((terms, batch, room))
    };
    let (terms, batch, room) = checked.await.inspect_err(|_| drop(tokio::spawn(discard(body))))?;

    // This wait ends if the client hangs up. Otherwise any number of messages could be left
    // waiting.
    let publisher = session.begin_publisher();
    let ticket = session.submit(publisher, terms, batch, room).await?;
    // A task of its own holds the budget until the outcome, even if the client hangs up.
    let outcome = tokio::spawn(async move {
        let outcome = ticket.outcome().await;
        session.end_publisher(publisher).await;
        outcome
    });
    let confirmed = outcome.await.map_err(|_| Error::Interrupted)??;
    let mut json = Vec::new();
    for receipt in receipts::runs(&confirmed, 1).into_iter().flatten() {
        receipt.write_json(terms.qos, &mut json);
    }
    Ok(([(CONTENT_TYPE, "application/json")], json))
}

async fn read_payload(
    session: &Session,
    terms: Terms,
    body: &mut BodyDataStream,
) -> Result<Received, Problem> {
    let declared = body.size_hint().exact();
    if declared.is_some_and(|size| size > MAX_PAYLOAD as u64) {
        return Err(Problem::too_large("the message", declared));
    }
    Some(read_up_to(MAX_PAYLOAD, body, session, terms.lane(), terms.timeout).await?)
        .filter(|payload| payload.content.len() <= MAX_PAYLOAD)
        .ok_or_else(|| Problem::too_large("the message", None))
}
