//! What connections past the limit are served. Each gets one answer, and is closed.

use axum::Json;
use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::{get, post};

use super::{Query, status};
use crate::api::query::StatusQuery;
use crate::api::server::MAX_CONNECTIONS;
use crate::api::{Inbox, Problem, Status};

/// Turns every request away.
pub fn overloaded() -> Router {
    Router::new().fallback(async || too_many())
}

/// Turns away all but what an operator needs to see how the node is.
pub fn status_only(inbox: Inbox) -> Router {
    let routes = Router::new().route("/v1/status", get(status_now));
    routes.route("/v1/doctor", post(status::doctor)).with_state(inbox).merge(overloaded())
}

/// A request that had to wait for a quorum would keep its connection from others.
async fn status_now(
    State(inbox): State<Inbox>,
    Query(query): Query<StatusQuery>,
) -> Result<Json<Status>, Problem> {
    let (wait, status) = (query.wait()?, inbox.status().await?);
    if wait.is_some() && !status.ring.quorum { Err(too_many()) } else { Ok(Json(status)) }
}

fn too_many() -> Problem {
    let message = format!("the daemon has {MAX_CONNECTIONS} connections; close some, and retry");
    Problem::refused(StatusCode::SERVICE_UNAVAILABLE, "too_many_connections", message)
}
