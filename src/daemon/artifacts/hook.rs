//! Runs `artifacts.on_update` for each version that it has not yet succeeded for.
//!
//! The store marks a version in the step that makes it current, and the mark is cleared only after
//! the program has succeeded. So it runs at least once, whenever the daemon crashes.

use std::collections::BTreeMap;
use std::io;
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::sync::Arc;
use std::time::Duration;

use tokio::process::Command;
use tokio::sync::{Notify, watch};
use tokio::task::JoinHandle;
use tokio::time::{Instant, timeout, timeout_at};
use tracing::{info, warn};

use super::worker::Worker;
use crate::api::ArtifactStatus;
use crate::model::Backoff;
use crate::protocol::artifacts::{ArtifactName, Manifest};
use crate::units::ProcessGroup;

const TIME_LIMIT: Duration = Duration::from_secs(10 * 60);

/// The pause after a failure.
const BACKOFF: Backoff = Backoff::new(Duration::from_secs(1), Duration::from_secs(5 * 60));

/// The task that runs the program. Dropping it ends a run, which is repeated at the next start.
#[derive(Debug)]
pub struct Hook {
    updates: Arc<Notify>,
    setbacks: watch::Receiver<Setbacks>,
    task: JoinHandle<()>,
}

type Setbacks = BTreeMap<ArtifactName, Setback>;

/// The last failure for an artifact.
#[derive(Debug)]
struct Setback {
    manifest: Arc<Manifest>,
    failure: Failure,
    backoff: Backoff,
    retry_at: Instant,
}

#[derive(Debug, thiserror::Error)]
enum Failure {
    #[error("cannot run it: {0}")]
    Start(#[from] io::Error),
    #[error("it ended with {0}")]
    Status(ExitStatus),
    #[error("it was killed after {}", humantime::format_duration(.0.to_owned()))]
    TooSlow(Duration),
    #[error("it succeeded, but that cannot be recorded: {0}")]
    Unrecorded(io::Error),
}

struct Runner {
    program: String,
    arguments: Vec<String>,
    data_dir: PathBuf,
    worker: Worker,
    setbacks: watch::Sender<Setbacks>,
}

impl Hook {
    /// `None` if `command` is empty.
    pub fn spawn(command: &[String], data_dir: PathBuf, worker: Worker) -> Option<Self> {
        let (program, arguments) = command.split_first()?;
        let runner = Runner {
            program: program.clone(),
            arguments: arguments.to_vec(),
            data_dir,
            worker,
            setbacks: watch::Sender::default(),
        };
        let (updates, setbacks) = (Arc::new(Notify::new()), runner.setbacks.subscribe());
        Some(Self { task: tokio::spawn(runner.run(updates.clone())), updates, setbacks })
    }

    /// Makes the task look for pending hooks, since the store's contents may have changed.
    pub fn wake(&self) {
        self.updates.notify_one();
    }

    pub fn warnings(&self) -> Vec<String> {
        let describe = |Setback { manifest, failure, .. }: &Setback| {
            let Manifest { name, version, .. } = &**manifest;
            format!(
                "artifacts.on_update failed for {name} version {version}: {failure}; see the \
                 daemon's log, and it will be tried again"
            )
        };
        self.setbacks.borrow().values().map(describe).collect()
    }
}

impl Drop for Hook {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Runner {
    async fn run(self, updates: Arc<Notify>) {
        loop {
            let pending = self.worker.call(|store| store.pending_hooks()).await;
            self.setbacks.send_modify(|all| all.retain(|_, it| pending.contains(&it.manifest)));
            // One pass serves every artifact, so that none waits for ever behind another.
            for manifest in pending {
                let retry_at = self.setbacks.borrow().get(&manifest.name).map(|it| it.retry_at);
                if retry_at.is_none_or(|at| at <= Instant::now()) {
                    let result = self.attempt(&manifest).await;
                    self.record(manifest, result);
                }
            }
            let next_retry = self.setbacks.borrow().values().map(|it| it.retry_at).min();
            match next_retry {
                Some(at) => drop(timeout_at(at, updates.notified()).await),
                None => updates.notified().await,
            }
        }
    }

    async fn attempt(&self, manifest: &Arc<Manifest>) -> Result<(), Failure> {
        let name = manifest.name.clone();
        let path = match self.worker.call(move |store| store.content(&name)).await {
            Some((current, path)) if current == *manifest => Some(self.data_dir.join(path)),
            None if manifest.content.is_none() => None,
            // This version was replaced while it waited. The newer version has its own mark.
            _ => return Ok(()),
        };
        let ArtifactStatus { name, version, size, hash } = (&**manifest).into();
        let mut command = Command::new(&self.program);
        command
            .args(&self.arguments)
            .env("REDY_ARTIFACT_EVENT", if path.is_some() { "updated" } else { "removed" })
            .env("REDY_ARTIFACT_NAME", &name)
            .env("REDY_ARTIFACT_VERSION", version.to_string())
            .env("REDY_ARTIFACT_SIZE", size.to_string())
            .env("REDY_ARTIFACT_HASH", hash)
            .env("REDY_ARTIFACT_PATH", path.unwrap_or_default());
        run_within(command, TIME_LIMIT).await?;
        info!(artifact = %name, version, "on_update succeeded");
        let manifest = manifest.clone();
        let cleared = self.worker.call(move |store| store.clear_hook(&manifest)).await;
        cleared.map_err(Failure::Unrecorded)
    }

    fn record(&self, manifest: Arc<Manifest>, result: Result<(), Failure>) {
        self.setbacks.send_modify(|setbacks| {
            let earlier = setbacks.remove(&manifest.name);
            let Err(failure) = result else { return };
            let (name, version) = (manifest.name.clone(), manifest.version);
            let mut backoff = earlier.map_or(BACKOFF, |it| it.backoff);
            let pause = backoff.next_pause();
            warn!(artifact = %name, version, retry_in = ?pause, "on_update failed: {failure}");
            let retry_at = Instant::now() + pause;
            setbacks.insert(name, Setback { manifest, failure, backoff, retry_at });
        });
    }
}

/// The program's output goes to the daemon's log.
async fn run_within(mut command: Command, limit: Duration) -> Result<(), Failure> {
    let mut group = ProcessGroup::spawn(command.stdin(Stdio::null()).stdout(io::stderr()))?;
    let status = timeout(limit, group.wait()).await.map_err(|_| Failure::TooSlow(limit))??;
    if status.success() { Ok(()) } else { Err(Failure::Status(status)) }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt as _;
    use tokio::net::unix::pipe;

    use super::*;

    #[tokio::test]
    async fn a_slow_program_is_killed_with_its_children() {
        let (writer, mut reader) = pipe::pipe().unwrap();
        let mut command = Command::new("sh");
        command.args(["-c", "sleep 600 & wait"]).stderr(writer.into_blocking_fd().unwrap());
        let result = run_within(command, Duration::from_millis(200)).await;
        assert!(matches!(result, Err(Failure::TooSlow(_))), "{result:?}");
        // The pipe closes only when no process holds it.
        let closed = timeout(Duration::from_secs(60), reader.read(&mut [0])).await;
        assert_eq!(closed.unwrap().unwrap(), 0);
    }
}
