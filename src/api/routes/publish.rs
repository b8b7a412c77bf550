//! `POST /v1/publish`: one message.

use axum::body::{Body, BodyDataStream, HttpBody as _};
use axum::extract::State;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;

use super::Query;
use super::body::{Received, discard, read_up_to};
use crate::api::query::{PublishQuery, Terms};
use crate::api::{Inbox, Problem, Run};
use crate::model::{MAX_PAYLOAD, check_topic};
use crate::protocol::rmp::Batch;

pub(super) async fn publish(
    State(inbox): State<Inbox>,
    Query(query): Query<PublishQuery>,
    body: Body,
) -> Result<impl IntoResponse, Problem> {
    let mut body = body.into_data_stream();
    let checked = async {
        let terms = query.terms()?;
        let topic = query.topic.as_deref().unwrap_or_default();
        check_topic(topic)?;
        let Received { content, room } = read_payload(&inbox, terms, &mut body).await?;
        let mut batch = Batch::default();
        batch.push(topic, &content, query.id.as_deref());
        Ok::<_, Problem>((terms, batch, room))
    };
    let (terms, batch, room) = checked.await.inspect_err(|_| drop(tokio::spawn(discard(body))))?;

    // A message that waits for the budget goes with its client, or there could be any number.
    let publisher = inbox.begin_publisher();
    let ticket = inbox.submit(publisher, terms, batch, room).await?;
    // A task of its own holds the budget until the outcome, even if the client hangs up.
    let outcome = tokio::spawn(async move {
        let outcome = ticket.outcome().await;
        inbox.end_publisher(publisher).await;
        outcome
    });
    let confirmed = outcome.await.map_err(|_| Problem::interrupted())??;
    let mut json = Vec::new();
    for receipt in Run::split(&confirmed, 1).into_iter().flatten() {
        receipt.write_json(terms.qos, &mut json);
    }
    Ok(([(CONTENT_TYPE, "application/json")], json))
}

async fn read_payload(
    inbox: &Inbox,
    terms: Terms,
    body: &mut BodyDataStream,
) -> Result<Received, Problem> {
    let declared = body.size_hint().exact();
    if declared.is_some_and(|size| size > MAX_PAYLOAD as u64) {
        return Err(Problem::too_large("the message", declared));
    }
    Some(read_up_to(MAX_PAYLOAD, body, inbox, terms.lane(), terms.timeout).await?)
        .filter(|payload| payload.content.len() <= MAX_PAYLOAD)
        .ok_or_else(|| Problem::too_large("the message", None))
}
