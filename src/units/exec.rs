//! Programs as sensors and actuators. No shell is involved, and their stderr is the daemon's.

use std::io;
use std::process::{ExitStatus, Stdio};

use bytes::Bytes;
use rustix::process::{Pid, Signal, kill_process_group, set_parent_process_death_signal};
use tokio::io::{AsyncReadExt as _, AsyncWriteExt as _};
use tokio::process::{Child, Command};

use super::Fence;
use crate::governance::MAX_RAW;

/// The leader of a process group. Dropping it while it runs kills it, and all that it started.
pub struct ProcessGroup(Child);

impl ProcessGroup {
    pub fn spawn(command: &mut Command) -> io::Result<Self> {
        command.process_group(0).spawn().map(Self)
    }

    pub async fn wait(&mut self) -> io::Result<ExitStatus> {
        self.0.wait().await
    }

    async fn succeed(&mut self) -> Result<(), String> {
        match self.wait().await {
            Ok(status) if status.success() => Ok(()),
            Ok(status) => Err(format!("its program ended with {status}")),
            Err(error) => Err(format!("cannot wait for its program: {error}")),
        }
    }
}

impl Drop for ProcessGroup {
    fn drop(&mut self) {
        // A child has an id only until it is reaped, so the id cannot belong to another process.
        let leader = self.0.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        if let Some(Err(error)) = leader.map(|leader| kill_process_group(leader, Signal::KILL)) {
            tracing::warn!(%error, "cannot end a program");
        }
    }
}

/// Runs a program with `line` on its stdin.
pub async fn feed(words: &[String], line: String, fence: &Fence) -> Result<(), String> {
    fence.pass()?;
    let mut group = spawn(words, Stdio::piped(), io::stderr().into())?;
    let mut stdin = group.0.stdin.take().expect("it is piped");
    // A program that needs no input may end without reading it.
    stdin.write_all(line.as_bytes()).await.ok();
    drop(stdin);
    group.succeed().await
}

/// Runs a program, and returns its stdout, up to one byte more than a reading may have.
pub async fn output(words: &[String]) -> Result<Bytes, String> {
    let mut group = spawn(words, Stdio::null(), Stdio::piped())?;
    let mut stdout = group.0.stdout.take().expect("it is piped").take(MAX_RAW as u64 + 1);
    let mut output = Vec::new();
    stdout
        .read_to_end(&mut output)
        .await
        .map_err(|error| format!("cannot read its output: {error}"))?;
    if output.len() <= MAX_RAW {
        group.succeed().await?;
    }
    Ok(output.into())
}

fn spawn(words: &[String], stdin: Stdio, stdout: Stdio) -> Result<ProcessGroup, String> {
    let (program, arguments) = words.split_first().expect("the configuration was validated");
    let mut command = Command::new(program);
    // Otherwise a slow order could outlive a killed daemon, and undo its successor's.
    let die_with_daemon = || Ok(set_parent_process_death_signal(Some(Signal::KILL))?);
    #[expect(unsafe_code, reason = "only the child can ask for this, before it runs the program")]
    // SAFETY: The closure makes one system call, and neither allocates nor takes a lock.
    let command = unsafe { command.pre_exec(die_with_daemon) };
    ProcessGroup::spawn(command.args(arguments).stdin(stdin).stdout(stdout))
        .map_err(|error| format!("cannot run {program}: {error}"))
}
