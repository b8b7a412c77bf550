//! The only way from a front end to the node.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio::time::{Instant, timeout};

use super::budget::{Budget, Lane, Room};
use super::error::Error;
use super::mailbox::{self, mailbox};
use super::request::{ArtifactRequest, Change, Reply, Request, Vetting};
use crate::api::artifacts::NextVersion;
use crate::api::{Diagnosis, Status, SubsystemList};
use crate::governance::Detected;
use crate::model::{Filter, Qos};
use crate::protocol::artifacts::{ArtifactName, Rollout, StageId, Staged};
use crate::protocol::rmp::{
    Batch, Command, Outcome, PublisherId, Receipt, Refusal, Start, Submission,
};
use crate::storage::RealFile;
use crate::storage::artifacts::Reader;

/// A front end's handle on the node. Each connection has a clone, and all clones share the event
/// loop's queue and one memory budget.
#[derive(Clone, Debug)]
pub struct Session {
    requests: mpsc::Sender<Request>,
    budget: Arc<Budget>,
    next_publisher: Arc<AtomicU64>,
}

/// How a publisher's messages are to be published.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub qos: Qos,
    pub queue: bool,
    pub timeout: Duration,
}

/// A submission that the event loop has been given.
pub(super) struct Ticket {
    outcome: oneshot::Receiver<Outcome>,
    _budget: OwnedSemaphorePermit,
}

/// Content on its way into the artifact store. Dropping this discards it, unless it was committed.
pub(super) struct Stage {
    session: Session,
    id: StageId,
}

impl Session {
    /// How many requests may wait for the event loop.
    const QUEUE: usize = 256;

    /// A session, and the queue from which the event loop takes its requests.
    pub fn new() -> (Self, mpsc::Receiver<Request>) {
        let (requests, receiver) = mpsc::channel(Self::QUEUE);
        let session =
            Self { requests, budget: Arc::new(Budget::new()), next_publisher: Arc::default() };
        (session, receiver)
    }

    pub(super) fn budget(&self) -> &Arc<Budget> {
        &self.budget
    }

    /// Returns once the event loop has stopped.
    pub(super) async fn closed(&self) {
        self.requests.closed().await;
    }

    pub(super) async fn status(&self) -> Result<Status, Error> {
        self.ask(Request::Status).await
    }

    pub(super) async fn subsystems(&self) -> Result<SubsystemList, Error> {
        self.ask(Request::Subsystems).await
    }

    pub(super) async fn diagnose(&self) -> Result<Diagnosis, Error> {
        self.ask(Request::Doctor).await
    }

    /// The metrics, in Prometheus's text format.
    pub(super) async fn metrics(&self) -> Result<String, Error> {
        self.ask(Request::Metrics).await
    }

    pub(super) async fn command(&self, command: Command) -> Result<(), Error> {
        Ok(self.change(|reply| Request::Ring { command, reply }).await??)
    }

    /// Gives a detection unit a reading, as its device would send it.
    pub(super) async fn detect(&self, unit: String, raw: Bytes) -> Result<Detected, Error> {
        Ok(self.change(|reply| Request::Detect { unit, raw, reply }).await??)
    }

    /// Nothing that is published after this returns is missed. Drop the reader to unsubscribe.
    pub(super) async fn subscribe(
        &self,
        filter: Filter,
        start: Start,
    ) -> Result<mailbox::Reader, Error> {
        let (mailbox, reader) = mailbox();
        self.ask(|reply| Request::Subscribe { filter, start, mailbox, reply }).await?;
        Ok(reader)
    }

    /// Names a new stream of submissions, whose order the node will keep.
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
    ) -> Result<Ticket, Error> {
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

    /// Lets the node forget a publisher. Call it once all of its submissions have had outcomes.
    pub(super) async fn end_publisher(&self, publisher: PublisherId) {
        // This fails only if the event loop has stopped, and then there is nothing to forget.
        let _ = self.requests.send(Request::PublisherEnded(publisher)).await;
    }

    pub(super) async fn next_version(&self, name: ArtifactName) -> Result<NextVersion, Error> {
        self.ask_store(|reply| ArtifactRequest::NextVersion(name, reply)).await
    }

    /// The test that an artifact's content must pass before it is put, if there is one.
    pub(super) async fn vetting(&self, name: ArtifactName) -> Result<Option<Vetting>, Error> {
        self.ask(|reply| Request::Vetting { name, reply }).await
    }

    pub(super) async fn begin_stage(&self) -> Result<Stage, Error> {
        Ok(Stage { session: self.clone(), id: self.ask_store(ArtifactRequest::BeginStage).await? })
    }

    /// Returns the number of the new version, once it is durable.
    pub(super) async fn commit_artifact(&self, change: Change) -> Result<u64, Error> {
        let result = self.ask_store(|reply| ArtifactRequest::Commit(change, reply)).await;
        result.map_err(|error| match error {
            // The store may have been at work on it when the daemon stopped.
            Error::Refused(Refusal::Stopping) => Error::Interrupted,
            error => error,
        })
    }

    pub(super) async fn open_artifact(
        &self,
        name: ArtifactName,
    ) -> Result<Reader<RealFile>, Error> {
        self.ask_store(|reply| ArtifactRequest::Open(name, reply)).await
    }

    /// Reports that a chunk failed its proof when it was read, so that the node checks its copy.
    pub(super) fn suspect_chunk(&self, name: ArtifactName, index: u64) {
        self.hint(ArtifactRequest::Suspect(name, index));
    }

    /// What the fleet has said so far of an artifact. Asking also keeps the survey going.
    pub(super) async fn survey(&self, name: ArtifactName) -> Result<Rollout, Error> {
        self.ask_store(|reply| ArtifactRequest::Survey(name, reply)).await
    }

    /// Makes a request that changes nothing, so that it is simply refused if the daemon stops.
    async fn ask<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> Request,
    ) -> Result<T, Error> {
        self.send(request).await?.await.map_err(|_| Refusal::Stopping.into())
    }

    /// Makes a request that may have taken effect even if it is never answered.
    async fn change<T>(
        &self,
        request: impl FnOnce(oneshot::Sender<T>) -> Request,
    ) -> Result<T, Error> {
        self.send(request).await?.await.map_err(|_| Error::Interrupted)
    }

    async fn ask_store<T>(
        &self,
        request: impl FnOnce(Reply<T>) -> ArtifactRequest,
    ) -> Result<T, Error> {
        Ok(self.ask(|reply| Request::Artifact(request(reply))).await??)
    }

    /// Sends a request that has no answer, and that the daemon can do without if its queue is full.
    fn hint(&self, request: ArtifactRequest) {
        let _ = self.requests.try_send(Request::Artifact(request));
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

impl Terms {
    pub(super) fn lane(self) -> Lane {
        if self.queue || self.qos == Qos::Unreliable { Lane::Local } else { Lane::Ring }
    }
}

impl Ticket {
    /// Waits for the outcome, and returns the batch's bytes to the budget.
    pub(super) async fn outcome(self) -> Result<Receipt, Error> {
        match self.outcome.await {
            Ok(Outcome::Confirmed(receipt)) => Ok(receipt),
            Ok(Outcome::Refused(refusal)) => Err(refusal.into()),
            Ok(Outcome::Unknown(reason)) => Err(reason.into()),
            Err(_) => Err(Error::Interrupted),
        }
    }
}

impl Stage {
    /// Appends a piece of the content, and returns once the store has written it.
    pub(super) async fn write(&self, piece: Bytes) -> Result<(), Error> {
        self.session.ask_store(|reply| ArtifactRequest::WriteStage(self.id, piece, reply)).await
    }

    /// Ends the content. Keep the stage until that is committed.
    pub(super) async fn finish(&self) -> Result<Staged, Error> {
        self.session.ask_store(|reply| ArtifactRequest::FinishStage(self.id, reply)).await
    }
}

impl Drop for Stage {
    fn drop(&mut self) {
        self.session.hint(ArtifactRequest::DiscardStage(self.id));
    }
}
