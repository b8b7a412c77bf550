//! `PUT` and `DELETE /v1/artifacts/NAME`.

use std::time::Duration;

use axum::Json;
use axum::body::{Body, BodyDataStream, HttpBody as _};
use axum::extract::State;
use axum::http::StatusCode;
use bytes::Bytes;
use futures_util::StreamExt as _;
use tokio::task::spawn_blocking;
use tokio::time::timeout;

use super::{MAX_WAIT, Name, ask_patiently};
use crate::api::artifacts::{ArtifactRequest, Change, Removal, Vetting};
use crate::api::budget::Lane;
use crate::api::query::{PutQuery, RemoveQuery};
use crate::api::routes::Query;
use crate::api::routes::body::{Received, broken_body, discard, read_up_to};
use crate::api::{ArtifactStatus, Inbox, Problem};
use crate::protocol::artifacts::{ArtifactName, Content, Hash, PutError, Refusal, StageId, Staged};

/// How long a client may send nothing in the middle of the content.
const STALL: Duration = Duration::from_secs(60);

pub async fn put(
    State(inbox): State<Inbox>,
    name: Result<Name, Problem>,
    query: Result<Query<PutQuery>, Problem>,
    body: Body,
) -> Result<Json<ArtifactStatus>, Problem> {
    let length = body.size_hint().exact();
    let mut body = body.into_data_stream();
    let result = async {
        let (Name(name), Query(query)) = (name?, query?);
        receive(&inbox, name, PutQuery { size: query.size.or(length), ..query }, &mut body).await
    };
    result.await.map(Json).inspect_err(|_| drop(tokio::spawn(discard(body))))
}

pub async fn remove(
    State(inbox): State<Inbox>,
    Name(name): Name,
    Query(RemoveQuery { version, signature }): Query<RemoveQuery>,
) -> Result<Json<Removal>, Problem> {
    let change = Change { name: name.clone(), staged: None, version, signature };
    Ok(Json(Removal { name: name.to_string(), version: commit(&inbox, change).await? }))
}

async fn receive(
    inbox: &Inbox,
    name: ArtifactName,
    query: PutQuery,
    body: &mut BodyDataStream,
) -> Result<ArtifactStatus, Problem> {
    let promised_hash = query.hash()?;
    check_early(inbox, &name, &query).await?;
    let stage = Stage::begin(inbox).await?;
    if let Some(vetting) = inbox.vetting(name.clone()).await? {
        let Received { content, room: _room } = vet(inbox, vetting, body).await?;
        stage.write(content.into()).await?;
    }
    let staged = stage.fill(body).await?;
    check_content(staged.content, query.size, promised_hash)?;

    let PutQuery { version, signature, .. } = query;
    let change = Change { name: name.clone(), staged: Some(staged), version, signature };
    // A task of its own keeps the content until it is committed, even if the client hangs up.
    let committed = tokio::spawn(async move { commit(&stage.inbox, change).await });
    let version = committed.await.map_err(|_| Problem::interrupted())??;
    let Content { hash, size } = staged.content;
    Ok(ArtifactStatus { name: name.to_string(), version, size, hash: hash.to_string() })
}

/// Refuses before the upload what would be refused after it.
async fn check_early(inbox: &Inbox, name: &ArtifactName, query: &PutQuery) -> Result<(), Problem> {
    let next =
        ask_patiently(inbox, |reply| ArtifactRequest::NextVersion(name.clone(), reply)).await?;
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
    inbox: &Inbox,
    Vetting { limit, check }: Vetting,
    body: &mut BodyDataStream,
) -> Result<Received, Problem> {
    let received = read_up_to(limit, body, inbox, Lane::Local, MAX_WAIT).await?;
    let checked = spawn_blocking(move || check(&received.content).map(|()| received)).await;
    checked.map_err(|_| Problem::interrupted())?.map_err(|cause| {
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

async fn commit(inbox: &Inbox, change: Change) -> Result<u64, Problem> {
    let result = ask_patiently(inbox, |reply| ArtifactRequest::Commit(change.clone(), reply)).await;
    // The store may have been at work on it when the daemon stopped.
    result.map_err(|why| if why.code == "stopping" { Problem::interrupted() } else { why })
}

/// Content on its way into the store. Dropping this discards it, unless it was committed.
struct Stage {
    inbox: Inbox,
    id: StageId,
}

impl Stage {
    async fn begin(inbox: &Inbox) -> Result<Self, Problem> {
        Ok(Self { inbox: inbox.clone(), id: inbox.artifact(ArtifactRequest::BeginStage).await? })
    }

    async fn write(&self, piece: Bytes) -> Result<(), Problem> {
        self.inbox.artifact(|reply| ArtifactRequest::WriteStage(self.id, piece, reply)).await
    }

    /// Each piece is written before the next is read, so the disk sets the client's pace.
    async fn fill(&self, body: &mut BodyDataStream) -> Result<Staged, Problem> {
        while let Some(piece) = timeout(STALL, body.next()).await.map_err(|_| stalled())? {
            self.write(piece.map_err(broken_body)?).await?;
        }
        self.inbox.artifact(|reply| ArtifactRequest::FinishStage(self.id, reply)).await
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        self.inbox.hint(ArtifactRequest::DiscardStage(self.id));
    }
}

fn stalled() -> Problem {
    let message = format!("no content arrived for {STALL:?}; send it without long pauses");
    Problem::refused(StatusCode::REQUEST_TIMEOUT, "slow_request", message)
}
