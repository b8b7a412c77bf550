//! What `metrics.listen` serves. It needs no token, so it can change nothing.

use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::routing::get;
use tokio::time::timeout;

use crate::api::{Inbox, Status};

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";
const UNRESPONSIVE: (StatusCode, &str) = (StatusCode::SERVICE_UNAVAILABLE, "not responding\n");

pub fn monitoring(
    inbox: Inbox,
    render: impl Fn() -> String + Clone + Send + Sync + 'static,
) -> Router {
    let metrics = move || std::future::ready(([(CONTENT_TYPE, PROMETHEUS_TEXT)], render()));
    Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(healthy))
        .route("/readyz", get(ready))
        .with_state(inbox)
}

async fn healthy(State(inbox): State<Inbox>) -> (StatusCode, &'static str) {
    probe(&inbox).await.map_or(UNRESPONSIVE, |_| (StatusCode::OK, "ok\n"))
}

async fn ready(State(inbox): State<Inbox>) -> (StatusCode, &'static str) {
    match probe(&inbox).await {
        Some(status) if status.ring.quorum => (StatusCode::OK, "ok\n"),
        Some(_) => (StatusCode::SERVICE_UNAVAILABLE, "no quorum\n"),
        None => UNRESPONSIVE,
    }
}

async fn probe(inbox: &Inbox) -> Option<Status> {
    timeout(Duration::from_secs(2), inbox.status()).await.ok()?.ok()
}
