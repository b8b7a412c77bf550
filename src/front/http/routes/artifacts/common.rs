//! What all the artifact routes need: the name in the path, and patience with a busy node.

use std::time::Duration;

use axum::extract::{FromRequestParts, Path};
use axum::http::request::Parts;
use tokio::time::{Instant, sleep};

use crate::api::Problem;
use crate::front::Error;
use crate::protocol::artifacts::ArtifactName;

/// How long a request waits for a node that has just started or is busy, or for a survey to settle.
pub const MAX_WAIT: Duration = Duration::from_secs(10);

/// How often a waiting request asks again. Asking spares the event loop a list of waiters.
pub const RECHECK: Duration = Duration::from_millis(20);

/// The artifact that the rest of the path names.
pub struct Name(pub ArtifactName);

impl<S: Send + Sync> FromRequestParts<S> for Name {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Result<Self, Problem> {
        let path = Path::<String>::from_request_parts(parts, state).await;
        let Path(name) = path.map_err(|rejection| Problem::invalid(rejection.body_text()))?;
        Ok(Self(name.parse()?))
    }
}

/// Repeats a request for a while, as long as the node is too busy for it.
pub async fn ask_patiently<T, F>(ask: impl Fn() -> F) -> Result<T, Problem>
where
    F: Future<Output = Result<T, Error>>,
{
    let started = Instant::now();
    loop {
        match ask().await.map_err(Problem::from) {
            Err(problem) if problem.code == "busy" && started.elapsed() < MAX_WAIT => {
                sleep(RECHECK).await;
            }
            result => return result,
        }
    }
}
