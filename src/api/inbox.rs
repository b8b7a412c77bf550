//! How routes reach the event loop.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio::time::{Instant, timeout};

use super::artifacts::{ArtifactRequest, Reply, Vetting};
use super::budget::{Budget, Room};
use super::query::Terms;
use super::{Diagnosis, Mailbox, Problem, Status, SubsystemList};
use crate::governance::{Detected, Rejection};
use crate::protocol::artifacts::ArtifactName;
use crate::protocol::rmp::{
    Batch, Command, CommandError, Outcome, PublisherId, Receipt, Refusal, Start, Submission,
};

/// What a route asks of the event loop. Dropping a `reply` says that the daemon is stopping.
#[derive(Debug)]
pub enum Request {
    /// A publisher's submissions arrive in its order.
    Publish {
        submission: Submission,
        reply: oneshot::Sender<Outcome>,
    },
    /// This publisher has had all its outcomes, and will submit no more.
    PublisherEnded(PublisherId),
    /// `reply` is due once the subscription is registered.
    Subscribe {
        start: Start,
        mailbox: Mailbox,
        reply: oneshot::Sender<()>,
    },
    Status(oneshot::Sender<Status>),
    Subsystems(oneshot::Sender<SubsystemList>),
    Doctor(oneshot::Sender<Diagnosis>),
    /// The reply is in Prometheus's text format.
    Metrics(oneshot::Sender<String>),
    Ring {
        command: Command,
        reply: oneshot::Sender<Result<(), CommandError>>,
    },
    Artifact(ArtifactRequest),
    /// Asks what an artifact's content must pass before it is put, if anything.
    Vetting {
        name: ArtifactName,
        reply: oneshot::Sender<Option<Vetting>>,
    },
    Detect {
        unit: String,
        raw: Bytes,
        reply: oneshot::Sender<Result<Detected, Rejection>>,
    },
}

/// The sending side of the event loop's queue, with the budget that bounds publishing.
#[derive(Clone, Debug)]
pub struct Inbox {
    requests: mpsc::Sender<Request>,
    budget: Arc<Budget>,
    next_publisher: Arc<AtomicU64>,
}

/// A submission that the event loop has been given.
pub(super) struct Ticket {
    outcome: oneshot::Receiver<Outcome>,
    _budget: OwnedSemaphorePermit,
}

impl Inbox {
    const REQUESTS: usize = 256;

    /// An inbox, and the end of it that the event loop reads.
    pub fn new() -> (Self, mpsc::Receiver<Request>) {
        let (requests, receiver) = mpsc::channel(Self::REQUESTS);
        let inbox =
            Self { requests, budget: Arc::new(Budget::new()), next_publisher: Arc::default() };
        (inbox, receiver)
    }

    pub(super) fn budget(&self) -> &Arc<Budget> {
        &self.budget
    }

    /// Makes a request that changes nothing, and cannot fail while the daemon runs.
    pub(super) async fn ask<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> Request,
    ) -> Result<T, Problem> {
        self.send(request).await?.await.map_err(|_| Refusal::Stopping.into())
    }

    pub(super) async fn status(&self) -> Result<Status, Problem> {
        self.ask(Request::Status).await
    }

    pub(super) async fn subscribe(&self, start: Start, mailbox: Mailbox) -> Result<(), Problem> {
        self.ask(|reply| Request::Subscribe { start, mailbox, reply }).await
    }

    pub(super) async fn command(&self, command: Command) -> Result<(), Problem> {
        let result = self.send(|reply| Request::Ring { command, reply }).await?;
        Ok(result.await.map_err(|_| Problem::interrupted())??)
    }

    pub(super) async fn artifact<T>(
        &self,
        request: impl FnOnce(Reply<T>) -> ArtifactRequest,
    ) -> Result<T, Problem> {
        self.ask(|reply| Request::Artifact(request(reply))).await?
    }

    pub(super) async fn vetting(&self, name: ArtifactName) -> Result<Option<Vetting>, Problem> {
        self.ask(|reply| Request::Vetting { name, reply }).await
    }

    pub(super) async fn detect(&self, unit: String, raw: Bytes) -> Result<Detected, Problem> {
        let outcome = self.send(|reply| Request::Detect { unit, raw, reply }).await?;
        Ok(outcome.await.map_err(|_| Problem::interrupted())??)
    }

    /// Sends a request that has no answer, and that the daemon can do without if its queue is full.
    pub(super) fn hint(&self, request: ArtifactRequest) {
        let _ = self.requests.try_send(Request::Artifact(request));
    }

    pub(super) fn begin_publisher(&self) -> PublisherId {
        PublisherId(self.next_publisher.fetch_add(1, Ordering::Relaxed))
    }

    /// Waits for room in the budget, then hands a batch over. If this is cancelled or fails, the
    /// batch was not handed over. `room` is where the batch has been until now, if it is large.
    pub(super) async fn submit(
        &self,
        publisher: PublisherId,
        terms: Terms,
        batch: Batch,
        room: Option<Room>,
    ) -> Result<Ticket, Problem> {
        let Terms { qos, queue, .. } = terms;
        let started = Instant::now();
        let left =
            terms.timeout.saturating_sub(room.as_ref().map_or(Duration::ZERO, |it| it.waited));
        let budget = timeout(left, self.budget.admit(terms.lane(), &batch)).await;
        let budget = budget.map_err(|_| Refusal::Busy)?;
        let timeout = left.saturating_sub(started.elapsed());
        let submission = Submission { publisher, qos, batch, queue, timeout };
        let outcome = self.send(|reply| Request::Publish { submission, reply }).await?;
        Ok(Ticket { outcome, _budget: budget })
    }

    pub(super) async fn end_publisher(&self, publisher: PublisherId) {
        // A loop that has stopped has nothing left to forget.
        let _ = self.requests.send(Request::PublisherEnded(publisher)).await;
    }

    /// Returns once the event loop has stopped.
    pub(super) async fn closed(&self) {
        self.requests.closed().await;
    }

    async fn send<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> Request,
    ) -> Result<oneshot::Receiver<T>, Refusal> {
        let (reply, answer) = oneshot::channel();
        self.requests.send(request(reply)).await.map_err(|_| Refusal::Stopping)?;
        Ok(answer)
    }
}

impl Ticket {
    /// Waits for the outcome, and returns the batch's bytes to the budget.
    pub(super) async fn outcome(self) -> Result<Receipt, Problem> {
        match self.outcome.await {
            Ok(Outcome::Confirmed(receipt)) => Ok(receipt),
            Ok(Outcome::Refused(refusal)) => Err(refusal.into()),
            Ok(Outcome::Unknown(doubt)) => Err(doubt.into()),
            Err(_) => Err(Problem::interrupted()),
        }
    }
}
