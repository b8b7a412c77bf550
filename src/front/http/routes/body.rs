//! Reading the body of a request.

use std::time::Duration;

use axum::body::{BodyDataStream, HttpBody as _};
use axum::http::StatusCode;
use futures_util::StreamExt as _;
use tokio::time::{Instant, timeout};

use crate::api::Problem;
use crate::front::Session;
use crate::front::budget::{Lane, PIECE, Room};

/// A body that has arrived. Keep `room` until the content is dropped, or is counted elsewhere in
/// the budget.
pub struct Received {
    pub content: Vec<u8>,
    pub room: Option<Room>,
}

/// Reads a body to its end, or to the first byte past `limit`. A large one may first have to wait,
/// for `wait` at most, for room in the budget.
pub async fn read_up_to(
    limit: usize,
    body: &mut BodyDataStream,
    session: &Session,
    lane: Lane,
    wait: Duration,
) -> Result<Received, Problem> {
    const BODY_TIMEOUT: Duration = Duration::from_secs(60);
    let declared = body.size_hint().exact().and_then(|size| usize::try_from(size).ok());
    let most = declared.unwrap_or(usize::MAX).min(limit + 1);
    let mut received = Received { content: Vec::new(), room: None };
    // Only waiting for the sender counts against it, not waiting for room.
    let mut time_left = BODY_TIMEOUT;
    while received.content.len() <= limit {
        // A sender that stops within its first piece never takes any room.
        if received.room.is_none() && received.content.len() > PIECE {
            received.room = Some(session.budget().room(lane, most, wait).await?);
            received.content.reserve_exact(most - received.content.len());
        }
        let started = Instant::now();
        let next = async {
            match &mut received.room {
                Some(room) => room.next(body).await,
                None => Ok(body.next().await),
            }
        };
        let next = timeout(time_left, next).await.map_err(|_| {
            let message =
                format!("the payload took over {BODY_TIMEOUT:?} to arrive; send it at once");
            Problem::refused(StatusCode::REQUEST_TIMEOUT, "slow_request", message)
        })??;
        time_left = time_left.saturating_sub(started.elapsed());
        let Some(chunk) = next.transpose().map_err(broken_body)? else { break };
        let wanted = chunk.len().min(most - received.content.len());
        received.content.extend_from_slice(&chunk[..wanted]);
    }
    Ok(received)
}

/// Throws away the rest of a failed request's body, for a while. Closing the connection at once
/// would fail the client's writes, and most clients then never read the error.
pub async fn discard(mut body: BodyDataStream) {
    const LINGER: Duration = Duration::from_secs(5);
    let _ = timeout(LINGER, async { while let Some(Ok(_)) = body.next().await {} }).await;
}

/// The client went away, or broke the framing of HTTP, in the middle of a body.
pub fn broken_body(error: axum::Error) -> Problem {
    Problem::invalid(format!("the request's body broke off ({error}); send it again"))
}
