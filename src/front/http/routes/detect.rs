//! `POST /v1/detect/UNIT`: one reading.

use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::StatusCode;
use tokio::time::timeout;

use super::body::{Received, discard, read_up_to};
use super::parameters::{Query, duration};
use crate::api::query::{DEFAULT_TIMEOUT, DetectQuery};
use crate::api::{Detection, Problem};
use crate::front::Session;
use crate::front::budget::Lane;
use crate::governance::{Detected, MAX_RAW};
use crate::protocol::rmp::Refusal;

pub(super) async fn detect(
    State(session): State<Session>,
    unit: Result<Path<String>, PathRejection>,
    Query(query): Query<DetectQuery>,
    body: Body,
) -> Result<Json<Detection>, Problem> {
    let Path(unit) = unit.map_err(|rejection| Problem::invalid(rejection.body_text()))?;
    let mut body = body.into_data_stream();
    let wait = duration("timeout", query.timeout.as_deref())?.unwrap_or(DEFAULT_TIMEOUT);
    // A reading that is too long goes to the governor all the same, to be counted and reported.
    let Received { content: raw, room } =
        read_up_to(MAX_RAW, &mut body, &session, Lane::Local, wait).await?;
    let wait = wait.saturating_sub(room.map_or(Duration::ZERO, |room| room.waited));
    if raw.len() > MAX_RAW {
        tokio::spawn(discard(body));
    }
    let unknown = |code, message| Problem::unknown(StatusCode::GATEWAY_TIMEOUT, code, message);
    let detected = timeout(wait, session.detect(unit, raw.into())).await.map_err(|_| {
        unknown(
            "timed_out",
            "the reading was not committed in time, and may still be; check `redy status`",
        )
    })?;
    let nothing = Detection::default();
    Ok(Json(match detected? {
        Detected::Committed(seq) => Detection { seq: Some(seq.0), ..nothing },
        Detected::Queued => Detection { queued: true, ..nothing },
        Detected::Unchanged => Detection { unchanged: true, ..nothing },
        Detected::Refused => return Err(Refusal::OutboxFull.into()),
        Detected::Unknown => {
            return Err(unknown(
                "abandoned",
                "the node lost track of the reading, which may be logged",
            ));
        }
    }))
}
