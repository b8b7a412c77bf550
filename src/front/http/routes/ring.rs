//! `POST /v1/ring/…`.

use axum::extract::State;
use axum::http::StatusCode;

use super::parameters::Query;
use crate::api::Problem;
use crate::api::query::{ForgetQuery, NoQuery};
use crate::front::Session;
use crate::protocol::rmp::Command;

type Done = Result<StatusCode, Problem>;

pub(super) async fn leave(State(session): State<Session>, _: Query<NoQuery>) -> Done {
    run(&session, Command::Leave).await
}

pub(super) async fn forget(
    State(session): State<Session>,
    Query(query): Query<ForgetQuery>,
) -> Done {
    run(&session, Command::Forget { name: query.name }).await
}

pub(super) async fn recover(State(session): State<Session>, _: Query<NoQuery>) -> Done {
    run(&session, Command::Recover).await
}

pub(super) async fn adopt(State(session): State<Session>, _: Query<NoQuery>) -> Done {
    run(&session, Command::Adopt).await
}

async fn run(session: &Session, command: Command) -> Done {
    session.command(command).await?;
    Ok(StatusCode::NO_CONTENT)
}
