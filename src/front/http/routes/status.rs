//! How the node is: its status, the subsystems, and the doctor's findings.

use std::time::Duration;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use tokio::time::{Instant, sleep};

use super::parameters::{Query, duration};
use crate::api::query::{NoQuery, StatusQuery};
use crate::api::{Diagnosis, Problem, Status, SubsystemList};
use crate::front::Session;

/// How often a waiting request looks again. Asking spares the event loop a list of waiters.
const RECHECK: Duration = Duration::from_millis(20);

pub(super) async fn status(
    State(session): State<Session>,
    Query(query): Query<StatusQuery>,
) -> Result<Json<Status>, Problem> {
    let wait = duration("wait", query.wait.as_deref())?;
    let started = Instant::now();
    loop {
        let status = session.status().await?;
        // Whoever replaces nodes in turn must not go on until this one has its entries and its vote.
        let is_ready = status.ring.quorum && !status.ring.backfilling && !status.ring.replacing;
        match wait.filter(|_| !is_ready) {
            Some(wait) if started.elapsed() < wait => sleep(RECHECK).await,
            Some(_) if !status.ring.quorum => return Err(no_quorum(&status)),
            _ => return Ok(Json(status)),
        }
    }
}

pub(super) async fn subsystems(
    State(session): State<Session>,
    _: Query<NoQuery>,
) -> Result<Json<SubsystemList>, Problem> {
    Ok(Json(session.subsystems().await?))
}

pub(super) async fn doctor(
    State(session): State<Session>,
    _: Query<NoQuery>,
) -> Result<Json<Diagnosis>, Problem> {
    Ok(Json(session.diagnose().await?))
}

fn no_quorum(status: &Status) -> Problem {
    let fix = match status.ring.voters.as_slice() {
        [] => "it has found no ring, so start the other nodes, or check `ring.expect`".to_owned(),
        voters => format!("it must reach a majority of {}", voters.join(", ")),
    };
    let message = format!("this node still has no quorum; {fix}");
    Problem::refused(StatusCode::SERVICE_UNAVAILABLE, "no_quorum", message)
}
