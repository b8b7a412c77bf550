//! `GET /v1/artifacts/NAME`.

use std::io;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE, ETAG, HeaderName, X_CONTENT_TYPE_OPTIONS};
use axum::response::IntoResponse;
use bytes::Bytes;
use futures_util::{Stream, StreamExt as _, TryStreamExt as _, stream};
use tokio::sync::Semaphore;
use tokio::task::spawn_blocking;

use super::common::Name;
use crate::api::artifacts::VERSION_HEADER;
use crate::api::query::NoQuery;
use crate::api::{ArtifactStatus, Problem};
use crate::front::budget::PIECE;
use crate::front::http::routes::parameters::Query;
use crate::front::{ArtifactError, Session};
use crate::storage::RealFile;
use crate::storage::artifacts::Reader;

/// Each read takes a thread, and each thread memory, so a crowd of downloads takes turns.
static READS: Semaphore = Semaphore::const_new(2);

/// No byte is sent before it is verified. Damage breaks the response off short of its length.
pub async fn download(
    State(session): State<Session>,
    Name(name): Name,
    _: Query<NoQuery>,
) -> Result<impl IntoResponse, Problem> {
    let reader = Arc::new(session.open_artifact(name).await?);
    let ArtifactStatus { version, size, hash, .. } = reader.manifest().into();
    let mut chunks = stream::iter(0..reader.manifest().layout().chunks())
        .then(move |index| read(session.clone(), reader.clone(), index))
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
    let pieces = stream::iter(first.map(Ok)).chain(rest).map_ok(split).try_flatten();
    Ok((headers, Body::from_stream(pieces)))
}

/// The connection asks for more while it has less than a piece left to write. With that piece
/// copied out, a download that stalls holds one chunk and not two.
fn split(mut chunk: Bytes) -> impl Stream<Item = io::Result<Bytes>> {
    let end = Bytes::copy_from_slice(&chunk.split_off(chunk.len().saturating_sub(PIECE)));
    stream::iter([chunk, end].map(Ok))
}

async fn read(
    session: Session,
    reader: Arc<Reader<RealFile>>,
    index: u64,
) -> Result<Bytes, Problem> {
    let name = reader.manifest().name.clone();
    let turn = READS.acquire().await;
    let read = spawn_blocking(move || {
        let _turn = turn;
        reader.chunk(index)
    });
    match read.await.unwrap_or_else(|end| Err(end.into())) {
        Ok(Some(chunk)) => Ok(chunk),
        Ok(None) => {
            session.suspect_chunk(name.clone(), index);
            Err(ArtifactError::Damaged(name).into())
        }
        Err(cause) => Err(ArtifactError::Unreadable { name, cause }.into()),
    }
}
