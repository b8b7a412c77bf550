//! What `metrics.listen` serves. It needs no token, so it can change nothing.

use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse as _, Response};
use axum::routing::get;
use tokio::time::timeout;

use crate::api::{Inbox, Problem, Request};

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";
const UNRESPONSIVE: (StatusCode, &str) = (StatusCode::SERVICE_UNAVAILABLE, "not responding\n");

pub fn monitoring(inbox: Inbox) -> Router {
    Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(healthy))
        .route("/readyz", get(ready))
        .with_state(inbox)
}

async fn metrics(State(inbox): State<Inbox>) -> Response {
    match probe(inbox.ask(Request::Metrics)).await {
        Some(text) => ([(CONTENT_TYPE, PROMETHEUS_TEXT)], text).into_response(),
        None => UNRESPONSIVE.into_response(),
    }
}

async fn healthy(State(inbox): State<Inbox>) -> (StatusCode, &'static str) {
    probe(inbox.status()).await.map_or(UNRESPONSIVE, |_| (StatusCode::OK, "ok\n"))
}

async fn ready(State(inbox): State<Inbox>) -> (StatusCode, &'static str) {
    match probe(inbox.status()).await {
        Some(status) if status.ring.quorum => (StatusCode::OK, "ok\n"),
        Some(_) => (StatusCode::SERVICE_UNAVAILABLE, "no quorum\n"),
        None => UNRESPONSIVE,
    }
}

async fn probe<T>(answer: impl Future<Output = Result<T, Problem>>) -> Option<T> {
    timeout(Duration::from_secs(2), answer).await.ok()?.ok()
}
