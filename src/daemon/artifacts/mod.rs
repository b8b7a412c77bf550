//! Connects the artifact protocol to the disk, the API and the `on_update` hook.

mod hook;
mod worker;

use std::collections::BTreeMap;
use std::{io, path};

use tokio::sync::mpsc;
use tracing::{info, warn};

use self::hook::Hook;
use self::worker::Worker;
use crate::api::artifacts::NextVersion;
use crate::config::Config;
use crate::front::{ArtifactError, ArtifactRequest, Change, Reply};
use crate::model::Time;
use crate::node::Node;
use crate::protocol::artifacts::{
    ArtifactName, Artifacts, Done, Event, Job, Progress, PutError, Rollout, Status, Warning,
};
use crate::protocol::rmp::Member;
use crate::storage::RealDisk;
use crate::storage::artifacts::Store;

/// Does the I/O that [`Artifacts`] leaves to its caller. No method blocks.
#[derive(Debug)]
pub struct ArtifactHost {
    worker: Worker,
    hook: Option<Hook>,
    /// The results of jobs, in order. The protocol's limit on jobs bounds this channel and
    /// `commits`.
    pub done: mpsc::UnboundedReceiver<Done>,
    report_done: mpsc::UnboundedSender<Done>,
    commits: BTreeMap<(ArtifactName, u64), Reply<u64>>,
}

impl ArtifactHost {
    pub fn start(store: Store<RealDisk>, config: &Config) -> io::Result<Self> {
        let worker = Worker::spawn(store)?;
        let data_dir = path::absolute(&config.node.data_dir)?;
        let hook = Hook::spawn(&config.artifacts.on_update, data_dir, worker.clone());
        let (report_done, done) = mpsc::unbounded_channel();
        Ok(Self { worker, hook, done, report_done, commits: BTreeMap::new() })
    }

    /// Queues a job for the store. Its result will arrive on `done`.
    pub fn run(&self, job: Job) {
        let done = self.report_done.clone();
        self.worker.submit(move |store| drop(done.send(store.run(job))));
    }

    /// Returns whether the event changes which versions the node holds.
    pub fn handle_event(&mut self, event: Event) -> bool {
        self.hook.iter().for_each(Hook::wake);
        let is_change = matches!(event, Event::Complete(_) | Event::Removed(_));
        match event {
            Event::Complete(it) => info!(artifact = %it.name, version = it.version, "installed"),
            Event::Removed(it) => info!(artifact = %it.name, version = it.version, "removed"),
            Event::Damaged(name) => warn!(artifact = %name, "damaged on disk; fetching it again"),
            Event::Committed { name, version, result } => {
                if let Some(reply) = self.commits.remove(&(name, version)) {
                    answer(reply, result.map(|()| version).map_err(ArtifactError::Unrecorded));
                }
            }
        }
        is_change
    }

    /// The version of an artifact that the store holds, with up to `limit` bytes of it or a little
    /// more.
    pub fn read(
        &self,
        name: ArtifactName,
        limit: usize,
    ) -> impl Future<Output = io::Result<(u64, Vec<u8>)>> + use<> {
        let worker = self.worker.clone();
        let read = move |store: &mut Store<RealDisk>| {
            let reader = store.reader(&name)?.ok_or(io::ErrorKind::NotFound)?;
            let mut content = Vec::new();
            for index in 0..reader.manifest().layout().chunks() {
                if content.len() <= limit {
                    content.extend(reader.chunk(index)?.ok_or(io::ErrorKind::InvalidData)?);
                }
            }
            Ok((reader.manifest().version, content))
        };
        async move { worker.call(read).await }
    }

    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.hook.iter().flat_map(Hook::warnings)
    }

    pub fn handle_request(&mut self, now: Time, node: &mut Node, request: ArtifactRequest) {
        let artifacts = node.artifacts_mut();
        match request {
            ArtifactRequest::NextVersion(name, reply) => {
                answer(reply, next_version(artifacts, &name));
            }
            ArtifactRequest::BeginStage(reply) => {
                let max_size = artifacts.policy().max_size;
                self.worker.submit(move |store| {
                    if let Err(Ok(id)) = reply.send(store.begin_stage(max_size).map_err(Into::into))
                    {
                        store.discard_stage(id);
                    }
                });
            }
            ArtifactRequest::WriteStage(id, bytes, reply) => {
                self.worker.answer(reply, move |store| Ok(store.write_stage(id, &bytes)?));
            }
            ArtifactRequest::FinishStage(id, reply) => {
                self.worker.answer(reply, move |store| Ok(store.finish_stage(id)?));
            }
            ArtifactRequest::DiscardStage(id) => {
                self.worker.submit(move |store| store.discard_stage(id));
            }
            ArtifactRequest::Commit(change, reply) => match commit(artifacts, change) {
                Ok(key) => drop(self.commits.insert(key, reply)),
                Err(error) => answer(reply, Err(error)),
            },
            ArtifactRequest::Open(name, reply) => {
                let absence = absence(artifacts, &name);
                let opened = name.clone();
                self.worker.answer(reply, move |store| match store.reader(&opened) {
                    Ok(reader) => reader.ok_or(absence),
                    Err(error) if error.kind() == io::ErrorKind::NotFound => {
                        Err(ArtifactError::Damaged(opened))
                    }
                    Err(cause) => Err(ArtifactError::Unreadable { name: opened, cause }),
                });
                // A missing file is never read, so it never fails a proof. Check for it here.
                artifacts.verify(&name, 0);
            }
            ArtifactRequest::Suspect(name, index) => artifacts.verify(&name, index),
            ArtifactRequest::Survey(name, reply) => answer(reply, survey(now, node, &name)),
        }
    }
}

fn answer<T>(reply: Reply<T>, result: Result<T, ArtifactError>) {
    // The client may have left.
    let _ = reply.send(result);
}

fn next_version(artifacts: &Artifacts, name: &ArtifactName) -> Result<NextVersion, ArtifactError> {
    let policy = artifacts.policy();
    Ok(NextVersion {
        version: artifacts.next_version(name)?,
        cluster: policy.cluster.clone(),
        max_size: policy.max_size,
        needs_signature: !policy.trusted_keys.is_empty(),
    })
}

/// Returns the name and version that the [`Event::Committed`] will carry.
fn commit(artifacts: &mut Artifacts, change: Change) -> Result<(ArtifactName, u64), ArtifactError> {
    let Change { name, staged, version, signature } = change;
    let next = artifacts.next_version(&name)?;
    let is_removed = artifacts.status(&name).held == Some((next - 1, None));
    if staged.is_none() && (next == 1 || is_removed) {
        return Err(ArtifactError::Unknown(name));
    }
    artifacts.commit(name.clone(), version.unwrap_or(next), staged, signature)?;
    Ok((name, next))
}

fn survey(now: Time, node: &mut Node, name: &ArtifactName) -> Result<Rollout, ArtifactError> {
    let mut rollout =
        node.artifacts_mut().survey(now, name).ok_or(ArtifactError::TooManyRollouts)?;
    // A node that has only just started may not have met anyone yet.
    rollout.settled &= node.artifacts().is_ready();
    // The ring's members are known to be running, however slow they are to answer.
    let has_answered = |member: &Member| rollout.nodes.iter().any(|it| it.id == member.id);
    let ring = node.rmp();
    rollout.settled &= !ring.has_quorum(now) || ring.list().members.iter().all(has_answered);
    Ok(rollout)
}

/// The error to give if the store turns out to have no content under this name.
fn absence(artifacts: &Artifacts, name: &ArtifactName) -> ArtifactError {
    let is_damage = |warning| matches!(warning, Warning::Damaged { name: it, .. } if it == *name);
    match artifacts.status(name) {
        // The store learns of damage before the protocol does.
        Status { held: Some((_, Some(_))), .. } => ArtifactError::Damaged(name.clone()),
        _ if artifacts.warnings().any(is_damage) => ArtifactError::Damaged(name.clone()),
        Status { fetching: Some(Progress { received, size, .. }), .. } => {
            ArtifactError::Incomplete { name: name.clone(), received, size }
        }
        Status { refused: Some((version, reason)), .. } => {
            ArtifactError::Rejected { name: name.clone(), version, reason }
        }
        Status { held: None, .. } if !artifacts.is_ready() => PutError::NotReady.into(),
        _ => ArtifactError::Unknown(name.clone()),
    }
}
