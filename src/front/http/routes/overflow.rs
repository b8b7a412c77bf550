//! What connections past the limit are served. Each gets one answer, and is closed.

use axum::Json;
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post};

use super::parameters::{Query, duration};
use super::status;
use crate::api::query::StatusQuery;
use crate::api::{Problem, Status};
use crate::front::Session;

/// The limit applies to each listener, so that a crowd on TCP cannot lock out the Unix socket.
pub const MAX_CONNECTIONS: usize = 256;

/// Turns every request away.
pub fn overloaded() -> Router {
    Router::new().fallback(async || too_many())
}

/// Turns away all but what an operator needs to see how the node is.
pub fn status_only(session: Session) -> Router {
    let routes = Router::new().route("/v1/status", get(status_now));
    routes.route("/v1/doctor", post(status::doctor)).with_state(session).merge(overloaded())
}

/// A request that had to wait for a quorum would keep its connection from others.
async fn status_now(
    State(session): State<Session>,
    Query(query): Query<StatusQuery>,
) -> Result<Json<Status>, Problem> {
    let (wait, status) = (duration("wait", query.wait.as_deref())?, session.status().await?);
    if wait.is_some() && !status.ring.quorum { Err(too_many()) } else { Ok(Json(status)) }
}

fn too_many() -> Problem {
    let message = format!("the daemon has {MAX_CONNECTIONS} connections; close some, and retry");
    Problem::refused(StatusCode::SERVICE_UNAVAILABLE, "too_many_connections", message)
}
