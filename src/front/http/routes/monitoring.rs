//! What `metrics.listen` serves. It needs no token, so it can change nothing.

use std::time::Duration;

use axum::Router;
use axum::extract::State;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse as _, Response};
use axum::routing::get;
use tokio::time::timeout;

use crate::front::{Error, Session};

const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";
const UNRESPONSIVE: (StatusCode, &str) = (StatusCode::SERVICE_UNAVAILABLE, "not responding\n");

pub fn monitoring(session: Session) -> Router {
    Router::new()
        .route("/metrics", get(metrics))
        .route("/healthz", get(healthy))
        .route("/readyz", get(ready))
        .with_state(session)
}

async fn metrics(State(session): State<Session>) -> Response {
    match probe(session.metrics()).await {
        Some(text) => ([(CONTENT_TYPE, PROMETHEUS_TEXT)], text).into_response(),
        None => UNRESPONSIVE.into_response(),
    }
}

async fn healthy(State(session): State<Session>) -> (StatusCode, &'static str) {
    probe(session.status()).await.map_or(UNRESPONSIVE, |_| (StatusCode::OK, "ok\n"))
}

async fn ready(State(session): State<Session>) -> (StatusCode, &'static str) {
    match probe(session.status()).await {
        Some(status) if status.ring.quorum => (StatusCode::OK, "ok\n"),
        Some(_) => (StatusCode::SERVICE_UNAVAILABLE, "no quorum\n"),
        None => UNRESPONSIVE,
    }
}

async fn probe<T>(answer: impl Future<Output = Result<T, Error>>) -> Option<T> {
    timeout(Duration::from_secs(2), answer).await.ok()?.ok()
}
