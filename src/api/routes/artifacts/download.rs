//! `GET /v1/artifacts/NAME`.

use std::io;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE, ETAG, HeaderName, X_CONTENT_TYPE_OPTIONS};
use axum::response::IntoResponse;
use bytes::Bytes;
use futures_util::{StreamExt as _, TryStreamExt as _, stream};
use tokio::task::spawn_blocking;

use super::Name;
use crate::api::artifacts::{ArtifactRequest, VERSION_HEADER};
use crate::api::query::NoQuery;
use crate::api::routes::Query;
use crate::api::{ArtifactStatus, Inbox, Problem};
use crate::storage::RealFile;
use crate::storage::artifacts::Reader;

/// No byte is sent before it is verified. Damage breaks the response off short of its length.
pub async fn download(
    State(inbox): State<Inbox>,
    Name(name): Name,
    _: Query<NoQuery>,
) -> Result<impl IntoResponse, Problem> {
    let reader = Arc::new(inbox.artifact(|reply| ArtifactRequest::Open(name, reply)).await?);
    let ArtifactStatus { version, size, hash, .. } = reader.manifest().into();
    let mut chunks = stream::iter(0..reader.manifest().layout().chunks())
        .then(move |index| read(inbox.clone(), reader.clone(), index))
        .boxed();
    // Until the head is sent, a failure can still be explained.
    let first = chunks.try_next().await?;
    let rest = chunks.map_err(|problem| io::Error::other(problem.message));
    let headers = [
        (CONTENT_TYPE, "application/octet-stream".to_owned()),
        (X_CONTENT_TYPE_OPTIONS, "nosniff".to_owned()),
        (CONTENT_LENGTH, size.to_string()),
        (ETAG, format!("\"{hash}\"")),
        (HeaderName::from_static(VERSION_HEADER), version.to_string()),
    ];
    Ok((headers, Body::from_stream(stream::iter(first.map(Ok)).chain(rest))))
}

async fn read(inbox: Inbox, reader: Arc<Reader<RealFile>>, index: u64) -> Result<Bytes, Problem> {
    let name = reader.manifest().name.clone();
    match spawn_blocking(move || reader.chunk(index)).await.unwrap_or_else(|end| Err(end.into())) {
        Ok(Some(chunk)) => Ok(chunk),
        Ok(None) => {
            inbox.hint(ArtifactRequest::Suspect(name.clone(), index));
            Err(Problem::damaged_artifact(&name))
        }
        Err(error) => Err(Problem::unreadable_artifact(&name, &error)),
    }
}
