//! `/v1/artifacts`, and the routes beside it that take an artifact's name.

mod change;
mod common;
mod download;

use axum::Json;
use axum::extract::State;
use tokio::time::{Instant, sleep};

pub(super) use change::{put, remove};
pub(super) use download::download;

use self::common::{MAX_WAIT, Name, RECHECK, ask_patiently};
use super::parameters::Query;
use crate::api::artifacts::{ArtifactList, NextVersion};
use crate::api::query::NoQuery;
use crate::api::{Problem, Rollout};
use crate::front::{ArtifactError, Session};

pub(super) async fn list(
    State(session): State<Session>,
    _: Query<NoQuery>,
) -> Result<Json<ArtifactList>, Problem> {
    Ok(Json(ArtifactList { artifacts: session.status().await?.artifacts }))
}

pub(super) async fn next_version(
    State(session): State<Session>,
    Name(name): Name,
    _: Query<NoQuery>,
) -> Result<Json<NextVersion>, Problem> {
    ask_patiently(|| session.next_version(name.clone())).await.map(Json)
}

pub(super) async fn rollout(
    State(session): State<Session>,
    Name(name): Name,
    _: Query<NoQuery>,
) -> Result<Json<Rollout>, Problem> {
    let started = Instant::now();
    loop {
        let survey = session.survey(name.clone()).await?;
        if survey.settled || started.elapsed() >= MAX_WAIT {
            let rollout = Rollout::of(&name, &survey);
            return rollout.map(Json).ok_or_else(|| ArtifactError::Unknown(name).into());
        }
        sleep(RECHECK).await;
    }
}
