//! The routes: one file for each thing that a client can do.

mod artifacts;
mod auth;
mod body;
mod detect;
mod monitoring;
mod overflow;
mod page;
mod parameters;
mod publish;
mod receipts;
mod ring;
mod status;
mod stream;
mod subscribe;

use axum::Router;
use axum::http::header::CONTENT_TYPE;
use axum::http::{Method, StatusCode, Uri};
use axum::routing::{MethodRouter, get, post};

pub use monitoring::monitoring;
pub use overflow::{MAX_CONNECTIONS, overloaded, status_only};

use self::parameters::Query;
use crate::api::Problem;
use crate::api::query::NoQuery;
use crate::front::Session;

/// Describes [`routes`]. It is written by hand, and checked by tests, so that the library's types
/// are tied to no generator's traits.
pub const OPENAPI: &str = include_str!("../openapi.json");

/// Everything under `/v1/`.
pub fn routes() -> Vec<(&'static str, MethodRouter<Session>)> {
    let openapi = async |_: Query<NoQuery>| ([(CONTENT_TYPE, "application/json")], OPENAPI);
    vec![
        ("/v1/openapi.json", get(openapi)),
        ("/v1/status", get(status::status)),
        ("/v1/subsystems", get(status::subsystems)),
        ("/v1/doctor", post(status::doctor)),
        ("/v1/publish", post(publish::publish)),
        ("/v1/publish/stream", post(stream::publish_stream)),
        ("/v1/subscribe", get(subscribe::subscribe)),
        ("/v1/detect/{unit}", post(detect::detect)),
        ("/v1/ring/leave", post(ring::leave)),
        ("/v1/ring/forget", post(ring::forget)),
        ("/v1/ring/recover", post(ring::recover)),
        ("/v1/ring/adopt", post(ring::adopt)),
        ("/v1/artifacts", get(artifacts::list)),
        (
            "/v1/artifacts/{*name}",
            get(artifacts::download).put(artifacts::put).delete(artifacts::remove),
        ),
        ("/v1/next-version/{*name}", get(artifacts::next_version)),
        ("/v1/rollouts/{*name}", get(artifacts::rollout)),
    ]
}

pub fn api(session: Session) -> Router {
    let router = routes().into_iter().fold(Router::new(), |all, (path, it)| all.route(path, it));
    router.fallback(not_found).method_not_allowed_fallback(method_not_allowed).with_state(session)
}

/// `api` for holders of the token, and for anyone the status page's files, which hold no data.
pub fn public(api: Router, token: &str) -> Router {
    page::files().fallback_service(auth::require_token(api, token))
}

async fn not_found(uri: Uri) -> Problem {
    let (path, version) = (uri.path(), env!("CARGO_PKG_VERSION"));
    let message =
        format!("redy {version} has no route {path}; check the path, or upgrade the daemon");
    Problem::refused(StatusCode::NOT_FOUND, "not_found", message)
}

async fn method_not_allowed(method: Method, uri: Uri) -> Problem {
    let message = format!("{} does not take {method}; use a method in `Allow`", uri.path());
    Problem::refused(StatusCode::METHOD_NOT_ALLOWED, "method_not_allowed", message)
}
