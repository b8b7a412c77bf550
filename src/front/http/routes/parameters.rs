//! Reads the parameters of a request, from its query and its headers.

use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::http::{HeaderMap, HeaderName};
use serde::de::DeserializeOwned;

use crate::api::Problem;
use crate::api::query::{DEFAULT_TIMEOUT, PublishQuery};
use crate::config::parse_duration;
use crate::front::Terms;

/// The query parameters. Unlike axum's extractor, it rejects with a [`Problem`].
pub struct Query<T>(pub T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Query<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        axum::extract::Query::try_from_uri(&parts.uri)
            .map(|query| Self(query.0))
            .map_err(|rejection| Problem::invalid(rejection.body_text()))
    }
}

/// Whether a header lists this media type.
pub fn names_type(headers: &HeaderMap, header: HeaderName, media_type: &str) -> bool {
    headers
        .get_all(header)
        .iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| value.split([',', ';']))
        .any(|listed| listed.trim().eq_ignore_ascii_case(media_type))
}

/// Checks all the parameters of a publish but its topic.
pub fn terms(query: &PublishQuery) -> Result<Terms, Problem> {
    Ok(Terms {
        qos: query.checked_qos()?,
        queue: query.queue.unwrap_or(false),
        timeout: duration("timeout", query.timeout.as_deref())?.unwrap_or(DEFAULT_TIMEOUT),
    })
}

/// Reads the parameter `name`, if it was given.
pub fn duration(name: &str, text: Option<&str>) -> Result<Option<Duration>, Problem> {
    let parsed = text.map(parse_duration).transpose();
    parsed.map_err(|fault| Problem::invalid(format!("in `{name}`, {fault}")))
}
