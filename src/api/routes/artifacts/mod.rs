//! `/v1/artifacts`, and the routes beside it that take an artifact's name.

mod change;
mod download;

use std::time::Duration;

use axum::Json;
use axum::extract::{FromRequestParts, Path, State};
use axum::http::request::Parts;
use tokio::time::{Instant, sleep};

pub(super) use change::{put, remove};
pub(super) use download::download;

use super::Query;
use crate::api::artifacts::{ArtifactList, ArtifactRequest, NextVersion, Reply};
use crate::api::query::NoQuery;
use crate::api::{Inbox, Problem, Rollout};
use crate::protocol::artifacts::ArtifactName;

/// How long a request waits for a node that has just started or is busy, or for a survey to settle.
const MAX_WAIT: Duration = Duration::from_secs(10);

/// How often a waiting request asks again. Asking spares the event loop a list of waiters.
const RECHECK: Duration = Duration::from_millis(20);

/// The artifact that the rest of the path names.
pub(super) struct Name(ArtifactName);

impl<S: Send + Sync> FromRequestParts<S> for Name {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let path = Path::<String>::from_request_parts(parts, state).await;
        let Path(name) = path.map_err(|rejection| Problem::invalid(rejection.body_text()))?;
        Ok(Self(name.parse()?))
    }
}

pub(super) async fn list(
    State(inbox): State<Inbox>,
    _: Query<NoQuery>,
) -> Result<Json<ArtifactList>, Problem> {
    Ok(Json(ArtifactList { artifacts: inbox.status().await?.artifacts }))
}

pub(super) async fn next_version(
    State(inbox): State<Inbox>,
    Name(name): Name,
    _: Query<NoQuery>,
) -> Result<Json<NextVersion>, Problem> {
    ask_patiently(&inbox, |reply| ArtifactRequest::NextVersion(name.clone(), reply)).await.map(Json)
}

pub(super) async fn rollout(
    State(inbox): State<Inbox>,
    Name(name): Name,
    _: Query<NoQuery>,
) -> Result<Json<Rollout>, Problem> {
    let started = Instant::now();
    loop {
        let survey = inbox.artifact(|reply| ArtifactRequest::Survey(name.clone(), reply)).await?;
        if survey.settled || started.elapsed() >= MAX_WAIT {
            let rollout = Rollout::of(&name, &survey);
            return rollout.map(Json).ok_or_else(|| Problem::unknown_artifact(&name));
        }
        sleep(RECHECK).await;
    }
}

/// Repeats a request for a while, as long as the node is too busy for it.
async fn ask_patiently<T>(
    inbox: &Inbox,
    request: impl Fn(Reply<T>) -> ArtifactRequest,
) -> Result<T, Problem> {
    let started = Instant::now();
    loop {
        match inbox.artifact(&request).await {
            Err(problem) if problem.code == "busy" && started.elapsed() < MAX_WAIT => {
                sleep(RECHECK).await;
            }
            result => return result,
        }
    }
}
