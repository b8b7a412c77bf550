//! How routes reach the event loop.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc, oneshot};
use tokio::time::{Instant, timeout};

use super::artifacts::{ArtifactRequest, Reply, Vetting};
use super::query::Terms;
use super::{Diagnosis, Problem, Status, SubsystemList};
use crate::model::Qos;
use crate::protocol::artifacts::ArtifactName;
use crate::protocol::governance::{Detected, Rejection};
use crate::protocol::rmp::{
    Batch, Command, CommandError, Delivery, Outcome, PublisherId, Receipt, Refusal, Start,
    Submission,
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
    /// `reply` is due once the subscription is registered. The loop never waits on `deliveries`:
    /// while it is full the subscriber falls behind, and once it is closed the subscriber is gone.
    /// Dropping it ends the subscription.
    Subscribe {
        start: Start,
        deliveries: mpsc::Sender<Vec<Delivery>>,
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

/// The sending side of the event loop's queue, with the budgets that bound publishing.
#[derive(Clone, Debug)]
pub struct Inbox {
    requests: mpsc::Sender<Request>,
    ring_budget: Arc<Semaphore>,
    /// For what needs no quorum, so that it is not stuck behind what is waiting for one.
    local_budget: Arc<Semaphore>,
    next_publisher: Arc<AtomicU64>,
}

/// A submission that the event loop has been given.
pub(super) struct Ticket {
    outcome: oneshot::Receiver<Outcome>,
    _budget: OwnedSemaphorePermit,
}

impl Inbox {
    /// The bytes that may await an outcome, over all connections. A semaphore serves its waiters in
    /// turn and a connection waits for one batch at a time, so busy connections share it evenly.
    pub(super) const BUDGET: usize = 4 << 20;
    const REQUESTS: usize = 256;
    /// Just enough to keep a subscriber's connection busy; the rest waits in the log.
    const DELIVERIES: usize = 2;

    /// An inbox, and the end of it that the event loop reads.
    pub fn new() -> (Self, mpsc::Receiver<Request>) {
        let (requests, receiver) = mpsc::channel(Self::REQUESTS);
        let budget = || Arc::new(Semaphore::new(Self::BUDGET));
        let inbox = Self {
            requests,
            ring_budget: budget(),
            local_budget: budget(),
            next_publisher: Arc::default(),
        };
        (inbox, receiver)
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

    pub(super) async fn subscribe(
        &self,
        start: Start,
    ) -> Result<mpsc::Receiver<Vec<Delivery>>, Problem> {
        let (deliveries, receiver) = mpsc::channel(Self::DELIVERIES);
        self.ask(|reply| Request::Subscribe { start, deliveries, reply }).await?;
        Ok(receiver)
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
    /// batch was not handed over.
    pub(super) async fn submit(
        &self,
        publisher: PublisherId,
        terms: Terms,
        batch: Batch,
    ) -> Result<Ticket, Problem> {
        let Terms { qos, queue, .. } = terms;
        let is_local = queue || qos == Qos::Unreliable;
        let budget = if is_local { &self.local_budget } else { &self.ring_budget };
        let started = Instant::now();
        let budget = timeout(terms.timeout, reserve(budget, &batch)).await;
        let budget = budget.map_err(|_| Refusal::Busy)?;
        let timeout = terms.timeout.saturating_sub(started.elapsed());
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

/// Takes what a batch costs from a budget of bytes.
pub(super) async fn reserve(budget: &Arc<Semaphore>, batch: &Batch) -> OwnedSemaphorePermit {
    /// Roughly what a batch costs besides its messages, which also bounds the number of batches.
    const OVERHEAD: usize = 1024;
    let cost = u32::try_from(batch.size() + OVERHEAD).expect("a batch is about 1 MiB at most");
    Arc::clone(budget).acquire_many_owned(cost).await.expect("a budget is never closed")
}
