//! `POST /v1/ring/…`.

use axum::extract::State;
use axum::http::StatusCode;

use super::Query;
use crate::api::query::{ForgetQuery, NoQuery};
use crate::api::{Inbox, Problem};
use crate::protocol::rmp::Command;

type Done = Result<StatusCode, Problem>;

pub(super) async fn leave(State(inbox): State<Inbox>, _: Query<NoQuery>) -> Done {
    run(&inbox, Command::Leave).await
}

pub(super) async fn forget(State(inbox): State<Inbox>, Query(query): Query<ForgetQuery>) -> Done {
    run(&inbox, Command::Forget { name: query.name }).await
}

pub(super) async fn recover(State(inbox): State<Inbox>, _: Query<NoQuery>) -> Done {
    run(&inbox, Command::Recover).await
}

pub(super) async fn adopt(State(inbox): State<Inbox>, _: Query<NoQuery>) -> Done {
    run(&inbox, Command::Adopt).await
}

async fn run(inbox: &Inbox, command: Command) -> Done {
    inbox.command(command).await.map(|()| StatusCode::NO_CONTENT)
}
