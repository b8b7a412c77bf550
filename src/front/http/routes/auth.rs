//! The bearer token (RFC 6750).

use axum::Router;
use axum::extract::{Request, State};
use axum::http::StatusCode;
use axum::http::header::{AUTHORIZATION, CONNECTION, WWW_AUTHENTICATE};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse as _, Response};

use crate::api::Problem;

/// Guards all of a router, even its fallback.
pub fn require_token(router: Router, token: &str) -> Router {
    router.layer(middleware::from_fn_with_state(blake3::hash(token.as_bytes()), check))
}

async fn check(State(expected): State<blake3::Hash>, request: Request, next: Next) -> Response {
    // Hashes compare in constant time, and hide the token's length as well.
    if bearer(&request).map(blake3::hash) == Some(expected) {
        return next.run(request).await;
    }
    let message = "the token is missing or wrong; send the content of the daemon's \
                   `api.token_file` as `Authorization: Bearer TOKEN`";
    let problem = Problem::refused(StatusCode::UNAUTHORIZED, "unauthorized", message);
    ([(WWW_AUTHENTICATE, "Bearer"), (CONNECTION, "close")], problem).into_response()
}

fn bearer(request: &Request) -> Option<&[u8]> {
    const SCHEME: &[u8] = b"Bearer ";
    let value = request.headers().get(AUTHORIZATION)?.as_bytes();
    let (scheme, token) = value.split_at_checked(SCHEME.len())?;
    scheme.eq_ignore_ascii_case(SCHEME).then(|| token.trim_ascii())
}
