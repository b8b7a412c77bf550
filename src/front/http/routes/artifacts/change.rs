//! `PUT` and `DELETE /v1/artifacts/NAME`.

use std::time::Duration;

use axum::Json;
use axum::body::{Body, BodyDataStream, HttpBody as _};
use axum::extract::State;
use axum::http::StatusCode;
use futures_util::StreamExt as _;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::common::{MAX_WAIT, Name, ask_patiently};
use crate::api::artifacts::Removal;
use crate::api::query::{PutQuery, RemoveQuery};
use crate::api::{ArtifactStatus, Problem};
use crate::front::budget::Lane;
use crate::front::http::routes::body::{Received, broken_body, discard, read_up_to};
use crate::front::http::routes::parameters::Query;
use crate::front::session::Stage;
use crate::front::{Change, Error, Session, Vetting};
use crate::protocol::artifacts::{ArtifactName, Content, Hash, PutError, Refusal, Staged};

/// How long a client may send nothing in the middle of the content.
const STALL: Duration = Duration::from_secs(60);

pub async fn put(
    State(session): State<Session>,
    name: Result<Name, Problem>,
    query: Result<Query<PutQuery>, Problem>,
    body: Body,
) -> Result<Json<ArtifactStatus>, Problem> {
    let length = body.size_hint().exact();
    let mut body = body.into_data_stream();
    let result = async {
        let (Name(name), Query(query)) = (name?, query?);
        receive(&session, name, PutQuery { size: query.size.or(length), ..query }, &mut body).await
    };
    result.await.map(Json).inspect_err(|_| drop(tokio::spawn(discard(body))))
}

pub async fn remove(
    State(session): State<Session>,
    Name(name): Name,
    Query(RemoveQuery { version, signature }): Query<RemoveQuery>,
) -> Result<Json<Removal>, Problem> {
    let change = Change { name: name.clone(), staged: None, version, signature };
    Ok(Json(Removal { name: name.to_string(), version: commit(&session, change).await? }))
}

async fn receive(
    session: &Session,
    name: ArtifactName,
    query: PutQuery,
    body: &mut BodyDataStream,
) -> Result<ArtifactStatus, Problem> {
    let promised_hash = promised_hash(&query)?;
    check_early(session, &name, &query).await?;
    let stage = session.begin_stage().await?;
    if let Some(vetting) = session.vetting(name.clone()).await? {
        let Received { content, room: _room } = vet(session, vetting, body).await?;
        stage.write(content.into()).await?;
    }
    let staged = fill(&stage, body).await?;
    check_content(staged.content, query.size, promised_hash)?;

    let PutQuery { version, signature, .. } = query;
    let change = Change { name: name.clone(), staged: Some(staged), version, signature };
    // A task of its own keeps the content until it is committed, even if the client hangs up.
    let session = session.clone();
    let committed = tokio::spawn(async move {
        let _stage = stage;
        commit(&session, change).await
    });
    let version = committed.await.map_err(|_| Error::Interrupted)??;
    let Content { hash, size } = staged.content;
    Ok(ArtifactStatus { name: name.to_string(), version, size, hash: hash.to_string() })
}

fn promised_hash(query: &PutQuery) -> Result<Option<Hash>, Problem> {
    let hash = query.hash.as_ref().map(Hash::from_hex).transpose();
    hash.map_err(|_| Problem::invalid("`hash` is not 64 hex digits; give what b3sum prints"))
}

/// Refuses before the upload what would be refused after it.
async fn check_early(
    session: &Session,
    name: &ArtifactName,
    query: &PutQuery,
) -> Result<(), Problem> {
    let next = ask_patiently(|| session.next_version(name.clone())).await?;
    let refusal: PutError = match (query.size, query.version) {
        (Some(size), _) if size > next.max_size => {
            Refusal::TooLarge { size, limit: next.max_size }.into()
        }
        (_, Some(given)) if given != next.version => {
            PutError::WrongVersion { given, next: next.version }
        }
        _ if next.needs_signature && query.signature.is_none() => Refusal::Unsigned.into(),
        _ => return Ok(()),
    };
    Err(refusal.into())
}

/// Reads the content of a subsystem's rules, and returns it if they are sound.
async fn vet(
    session: &Session,
    Vetting { limit, check }: Vetting,
    body: &mut BodyDataStream,
) -> Result<Received, Problem> {
    let received = read_up_to(limit, body, session, Lane::Local, MAX_WAIT).await?;
    let checked = spawn_blocking(move || check(&received.content).map(|()| received)).await;
    checked.map_err(|_| Error::Interrupted)?.map_err(|cause| {
        let message = format!("{cause} (the old rules stay in force)");
        Problem::refused(StatusCode::BAD_REQUEST, "invalid_rules", message)
    })
}

fn check_content(content: Content, size: Option<u64>, hash: Option<Hash>) -> Result<(), Problem> {
    if size.is_none_or(|size| size == content.size) && hash.is_none_or(|hash| hash == content.hash)
    {
        return Ok(());
    }
    let Content { hash, size } = content;
    let message = format!(
        "{size} bytes arrived, with the hash {hash}, which is not what was announced; check that \
         the file is not changing"
    );
    Err(Problem::refused(StatusCode::UNPROCESSABLE_ENTITY, "wrong_content", message))
}

async fn commit(session: &Session, change: Change) -> Result<u64, Problem> {
    ask_patiently(|| session.commit_artifact(change.clone())).await
}

/// Each piece is written before the next is read, so the disk sets the client's pace.
async fn fill(stage: &Stage, body: &mut BodyDataStream) -> Result<Staged, Problem> {
    while let Some(piece) = timeout(STALL, body.next()).await.map_err(|_| stalled())? {
        stage.write(piece.map_err(broken_body)?).await?;
    }
    Ok(stage.finish().await?)
}

fn stalled() -> Problem {
    let message = format!("no content arrived for {STALL:?}; send it without long pauses");
    Problem::refused(StatusCode::REQUEST_TIMEOUT, "slow_request", message)
}
