//! The client commands, run as a user would run them.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use redy::{Status, SubsystemStatus};
use serde::Deserialize;
use serde_json::Value;

use super::{Output, PATIENCE, Process, wait_for};

/// The binary that Cargo has built, unless `TEST_BINARY` names another, such as an installed one.
pub fn binary() -> String {
    env::var("TEST_BINARY").unwrap_or(env!("CARGO_BIN_EXE_redy").to_owned())
}

/// The binary of the previous release. Unless `scripts/system-tests` has built it, this does.
pub fn previous_release() -> &'static str {
    static PATH: LazyLock<String> = LazyLock::new(|| {
        let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/previous-release");
        let build = Process::spawn(&mut Command::new(script));
        build.finish_within(10 * PATIENCE).exits(0).text().trim_end().to_owned()
    });
    &PATH
}

/// The binary under test, with none of the developer's own settings.
pub fn redy() -> Command {
    isolated(Command::new(binary()))
}

/// Lets only `REDY_LOG__LEVEL` through, for debugging.
pub(super) fn isolated(mut command: Command) -> Command {
    for (name, _) in env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"REDY_") && name != "REDY_LOG__LEVEL" {
            command.env_remove(name);
        }
    }
    command
}

/// Runs commands against one daemon. A Unix socket reaches into any network namespace.
#[derive(Clone, Debug)]
pub struct Cli {
    socket: PathBuf,
    pub(super) binary: String,
}

/// A running `redy subscribe --json`.
pub struct Subscriber(Process);

/// One line of `redy subscribe --json`. Fields that its kind lacks are empty.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(default)]
#[expect(missing_docs, reason = "docs/api.md describes the fields")]
pub struct Event {
    pub event: String,
    pub seq: Option<u64>,
    pub sender: String,
    pub topic: String,
    pub qos: String,
    pub payload: String,
    pub members: Vec<String>,
    pub voters: Vec<String>,
    pub from: u64,
    pub to: u64,
    pub cursor: String,
}

impl Cli {
    /// For the daemon that listens on `socket`.
    pub fn new(socket: impl Into<PathBuf>) -> Self {
        Self { socket: socket.into(), binary: binary() }
    }

    /// The daemon's Unix socket.
    pub fn socket(&self) -> &Path {
        &self.socket
    }

    /// `redy` with the space-separated `arguments`, to which more can be added.
    pub fn command(&self, arguments: &str) -> Command {
        let mut command = isolated(Command::new(&self.binary));
        command.arg("--socket").arg(&self.socket).args(arguments.split_whitespace());
        command
    }

    /// Runs a command to its end, whatever its exit status.
    #[track_caller]
    pub fn run(&self, arguments: &str) -> Output {
        Process::spawn(&mut self.command(arguments)).finish()
    }

    /// Starts a command with `input` on its stdin.
    pub fn feed(&self, arguments: &str, input: impl AsRef<[u8]>) -> Process {
        Process::with_input(&mut self.command(arguments), input)
    }

    /// Runs `redy publish`, which must confirm one message, and returns its seq.
    #[track_caller]
    pub fn publish(&self, arguments: &str) -> u64 {
        let seqs = self.run(&format!("publish --timeout 50s {arguments}")).exits(0).seqs();
        assert_eq!(seqs.len(), 1);
        seqs[0]
    }

    /// Publishes so many messages of 1,000 bytes to the topic `bulk`, and returns the last seq.
    #[track_caller]
    pub fn publish_bulk(&self, count: usize, flags: &str) -> u64 {
        let lines = format!("{}\n", "x".repeat(1000)).repeat(count);
        let publisher = self.feed(&format!("publish bulk --lines --timeout 50s {flags}"), lines);
        *publisher.finish().exits(0).seqs().last().unwrap()
    }

    /// Starts `redy subscribe --json`.
    pub fn subscribe(&self, arguments: &str) -> Subscriber {
        Subscriber(Process::spawn(&mut self.command(&format!("subscribe --json {arguments}"))))
    }

    /// The events of the node's log through `seq`, once it has them.
    #[track_caller]
    pub fn log(&self, seq: u64) -> Vec<Event> {
        self.subscribe("--from start").through(seq)
    }

    /// The node's status, unless the daemon does not answer.
    pub fn try_status(&self) -> Option<Status> {
        let output = self.run("status --json");
        output.status.success().then(|| serde_json::from_slice(&output.stdout).unwrap())
    }

    /// The node's status.
    #[track_caller]
    pub fn status(&self) -> Status {
        serde_json::from_slice(&self.run("status --json").exits(0).stdout).unwrap()
    }

    /// Waits for a status that meets `condition`.
    #[track_caller]
    pub fn wait_for(&self, what: &str, condition: impl Fn(&Status) -> bool) -> Status {
        let what = format!("{what} at {}", self.socket.display());
        wait_for(&what, || self.try_status().filter(&condition))
    }

    /// Runs `redy detect`, which must succeed, and returns the seq if it prints one.
    #[track_caller]
    pub fn detect(&self, unit: &str, value: &str) -> Option<u64> {
        let output =
            Process::spawn(self.command("detect --timeout 50s").args([unit, value])).finish();
        output.exits(0).text().trim().parse().ok()
    }

    /// Waits for a status of the node's subsystem that meets `condition`.
    #[track_caller]
    pub fn subsystem(
        &self,
        what: &str,
        condition: impl Fn(&SubsystemStatus) -> bool,
    ) -> SubsystemStatus {
        self.wait_for(what, |status| status.subsystem.as_ref().is_some_and(&condition))
            .subsystem
            .unwrap()
    }

    /// Waits for a warning that contains `text`.
    #[track_caller]
    pub fn warns(&self, text: &str) {
        self.wait_for(&format!("a warning with {text:?}"), |it| {
            it.warnings.iter().any(|it| it.contains(text))
        });
    }

    /// Puts `content` as the next version of an artifact.
    #[track_caller]
    pub fn put_artifact(&self, name: &str, content: &[u8]) {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, content).unwrap();
        // A node refuses a put until it has compared its artifacts with its peers'.
        let output = wait_for("a put to be accepted", || {
            let put = Process::spawn(self.command("artifact put").arg(name).arg(file.path()));
            Some(put.finish()).filter(|output| output.status.code() != Some(3))
        });
        output.exits(0);
    }

    /// The content of an artifact, once the node has it.
    #[track_caller]
    pub fn artifact(&self, name: &str) -> Vec<u8> {
        self.wait_for("the artifact", |status| status.artifacts.iter().any(|it| it.name == name));
        let file = tempfile::NamedTempFile::new().unwrap().into_temp_path();
        let mut get = self.command("artifact get");
        Process::spawn(get.arg(name).arg("--out").arg(&file)).finish().exits(0);
        std::fs::read(&file).unwrap()
    }
}

impl Subscriber {
    /// Waits for the next event, and returns it as it was printed.
    #[track_caller]
    pub fn json(&mut self) -> Value {
        serde_json::from_str(&self.0.next_line()).unwrap()
    }

    /// Waits for the next event.
    #[track_caller]
    pub fn event(&mut self) -> Event {
        serde_json::from_str(&self.0.next_line()).unwrap()
    }

    /// The events up to and including the first that meets `last`.
    #[track_caller]
    pub fn until(&mut self, last: impl Fn(&Event) -> bool) -> Vec<Event> {
        let mut events = vec![self.event()];
        while !events.last().is_some_and(&last) {
            events.push(self.event());
        }
        events
    }

    /// The events through `seq`.
    #[track_caller]
    pub fn through(&mut self, seq: u64) -> Vec<Event> {
        self.until(|event| event.seq >= Some(seq))
    }
}

/// The messages among `events`.
pub fn messages(events: &[Event]) -> impl Iterator<Item = &Event> {
    events.iter().filter(|event| event.event == "message")
}
