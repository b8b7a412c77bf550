//! A child process that cannot outlive its test, or hang it.

use std::fs::{self, File};
use std::io::{BufRead as _, BufReader, Seek as _, Write as _};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::NamedTempFile;

use super::{PATIENCE, wait_for, wait_within};

/// A running command. Its output goes to files, so it never blocks on a reader.
pub struct Process {
    child: Child,
    description: String,
    stdout: NamedTempFile,
    stderr: NamedTempFile,
    unread: BufReader<File>,
}

/// What a finished command left.
#[derive(Debug)]
pub struct Output {
    description: String,
    /// How it ended.
    pub status: ExitStatus,
    /// All of its stdout.
    pub stdout: Vec<u8>,
    /// All of its stderr.
    pub stderr: String,
}

impl Process {
    /// Starts `command` with nothing on its stdin.
    pub fn spawn(command: &mut Command) -> Self {
        Self::with_stdin(command, Stdio::null())
    }

    /// Starts `command` with `input` on its stdin.
    pub fn with_input(command: &mut Command, input: impl AsRef<[u8]>) -> Self {
        let mut file = tempfile::tempfile().unwrap();
        file.write_all(input.as_ref()).unwrap();
        file.rewind().unwrap();
        Self::with_stdin(command, file)
    }

    /// Starts `command` with any stdin.
    pub fn with_stdin(command: &mut Command, stdin: impl Into<Stdio>) -> Self {
        let [stdout, stderr] = [(); 2].map(|()| NamedTempFile::new().unwrap());
        let words = [command.get_program()].into_iter().chain(command.get_args());
        let description = words.map(|word| word.to_string_lossy()).collect::<Vec<_>>().join(" ");
        let child = command
            .stdin(stdin)
            .stdout(stdout.reopen().unwrap())
            .stderr(stderr.reopen().unwrap())
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start `{description}`: {error}"));
        // The command still holds its stdin, which would keep a pipe open after the child ends.
        command.stdin(Stdio::null());
        let unread = BufReader::new(stdout.reopen().unwrap());
        Self { child, description, stdout, stderr, unread }
    }

    /// Its process id.
    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Sends it a signal. It must still be running.
    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        assert!(self.is_running(), "`{}` has ended: {}", self.description, self.stderr());
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    /// Whether it has yet to end.
    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().unwrap().is_none()
    }

    /// What it has written to stdout so far.
    pub fn stdout(&self) -> Vec<u8> {
        fs::read(&self.stdout).unwrap()
    }

    /// What it has written to stderr so far.
    pub fn stderr(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.stderr).unwrap()).into_owned()
    }

    /// Waits for the next line of its stdout.
    #[track_caller]
    pub fn next_line(&mut self) -> String {
        let mut line = Vec::new();
        wait_for(&format!("a line from `{}`", self.description), || {
            let running = self.is_running();
            self.unread.read_until(b'\n', &mut line).unwrap();
            let newline = line.pop_if(|last| *last == b'\n');
            assert!(
                running || newline.is_some(),
                "`{}` ended early: {}",
                self.description,
                self.stderr()
            );
            newline
        });
        String::from_utf8(line).unwrap()
    }

    /// Waits for it to end.
    #[track_caller]
    pub fn finish(self) -> Output {
        self.finish_within(PATIENCE)
    }

    /// The same, for a command that may rightly take longer.
    #[track_caller]
    pub fn finish_within(mut self, patience: Duration) -> Output {
        let what = format!("`{}` to end", self.description);
        let status = wait_within(patience, &what, || self.child.try_wait().unwrap());
        let description = self.description.clone();
        Output { description, status, stdout: self.stdout(), stderr: self.stderr() }
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().and_then(|()| self.child.wait()).ok();
    }
}

impl Output {
    /// Asserts the exit status.
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        let Self { description, status, stderr, .. } = &self;
        assert_eq!(status.code(), Some(code), "`{description}` ended with {status}: {stderr}");
        self
    }

    /// Asserts that stderr contains `text`.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        let Self { description, stderr, .. } = &self;
        assert!(stderr.contains(text), "`{description}` did not say {text:?}: {stderr}");
        self
    }

    /// Its stdout, as text.
    pub fn text(&self) -> &str {
        str::from_utf8(&self.stdout).unwrap()
    }

    /// Its stdout, as one JSON value.
    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.stdout).unwrap()
    }

    /// Its stdout, as one seq a line.
    pub fn seqs(&self) -> Vec<u64> {
        self.text().lines().map(|line| line.parse().unwrap()).collect()
    }
}
