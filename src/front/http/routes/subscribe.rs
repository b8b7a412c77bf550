//! `GET /v1/subscribe`.

use axum::body::Body;
use axum::extract::State;
use axum::http::HeaderMap;
use axum::http::header::{ACCEPT, CACHE_CONTROL, CONTENT_TYPE};
use axum::response::IntoResponse;
use futures_util::stream;

use super::parameters::{Query, names_type};
use crate::api::Problem;
use crate::api::framing::{EVENT_STREAM, JSON_LINES, PROTOBUF};
use crate::api::query::{SubscribeQuery, parse_from};
use crate::front::Session;
use crate::front::http::delivery::{Encoder, Format};
use crate::model::Filter;
use crate::protocol::rmp::Start;

pub(super) async fn subscribe(
    State(session): State<Session>,
    Query(query): Query<SubscribeQuery>,
    headers: HeaderMap,
) -> Result<impl IntoResponse, Problem> {
    let filter: Filter = query.filter.as_deref().unwrap_or("#").parse()?;
    // A browser reconnects to the same URL, so the header must outrank the parameters.
    let start = match headers.get("last-event-id").filter(|id| !id.is_empty()) {
        Some(id) => {
            Start::After(String::from_utf8_lossy(id.as_bytes()).parse().map_err(Problem::invalid)?)
        }
        None => start(&query)?,
    };
    let (format, content_type) =
        [(Format::Protobuf, PROTOBUF), (Format::EventStream, EVENT_STREAM)]
            .into_iter()
            .find(|(_, media_type)| names_type(&headers, ACCEPT, media_type))
            .unwrap_or((Format::JsonLines, JSON_LINES));

    let mut reader = session.subscribe(filter.clone(), start).await?;
    let mut encoder = Encoder::new(filter, format);
    let pieces = stream::poll_fn(move |cx| reader.poll_piece(cx, &mut encoder));
    Ok(([(CONTENT_TYPE, content_type), (CACHE_CONTROL, "no-store")], Body::from_stream(pieces)))
}

fn start(query: &SubscribeQuery) -> Result<Start, Problem> {
    match (&query.from, &query.after) {
        (None, None) => Ok(Start::Now),
        (Some(from), None) => Ok(Start::From(parse_from(from).map_err(Problem::invalid)?)),
        (None, Some(after)) => Ok(Start::After(after.parse().map_err(Problem::invalid)?)),
        (Some(_), Some(_)) => Err(Problem::invalid("give either `from` or `after`, not both")),
    }
}
