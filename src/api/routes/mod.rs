//! The routes: one file for each thing that a client can do.

mod answers;
mod artifacts;
mod auth;
mod body;
mod detect;
mod monitoring;
mod overflow;
mod page;
mod publish;
mod ring;
mod status;
mod stream;
mod subscribe;

use axum::Router;
use axum::extract::FromRequestParts;
use axum::http::header::{CONTENT_TYPE, HeaderName};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::routing::{MethodRouter, get, post};
use serde::de::DeserializeOwned;

pub use answers::{Answers, bounded};
pub use monitoring::monitoring;
pub use overflow::{overloaded, status_only};

use super::query::NoQuery;
use super::{Inbox, Problem};

/// Describes [`routes`]. It is written by hand, and checked by tests, so that the library's types
/// are tied to no generator's traits.
pub const OPENAPI: &str = include_str!("../openapi.json");

/// Everything under `/v1/`.
pub fn routes() -> Vec<(&'static str, MethodRouter<Inbox>)> {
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

pub fn api(inbox: Inbox) -> Router {
    let router = routes().into_iter().fold(Router::new(), |all, (path, it)| all.route(path, it));
    router.fallback(not_found).method_not_allowed_fallback(method_not_allowed).with_state(inbox)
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

/// The query parameters. Unlike axum's extractor, it rejects with a [`Problem`].
struct Query<T>(T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        axum::extract::Query::try_from_uri(&parts.uri)
            .map(|query| Self(query.0))
            .map_err(|rejection| Problem::invalid(rejection.body_text()))
    }
}

/// Whether a header lists this media type.
fn names_type(headers: &HeaderMap, header: HeaderName, media_type: &str) -> bool {
    headers
        .get_all(header)
        .iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| value.split([',', ';']))
        .any(|listed| listed.trim().eq_ignore_ascii_case(media_type))
}
