//! Network namespaces that vanish with the test, however it ends.
//!
//! They have no names. Each is held by a `cat` that reads a pipe from this process, so even SIGKILL
//! leaves nothing in the host's network configuration.

use std::io::{self, PipeWriter, Write as _};
use std::process::Command;

use rustix::process::geteuid;

use super::Process;

pub struct Namespace {
    holder: Process,
    _lifeline: PipeWriter,
}

impl Namespace {
    /// Without root it lies in a new user namespace, in which we have root's rights.
    pub fn new() -> Self {
        Self::unshared(&[])
    }

    /// The same, and what is mounted in it is seen nowhere else.
    pub fn with_own_mounts() -> Self {
        Self::unshared(&["--mount"])
    }

    fn unshared(more: &[&str]) -> Self {
        let mut unshare = Command::new("unshare");
        unshare.args(more);
        if !geteuid().is_root() {
            unshare.args(["--user", "--map-root-user"]);
        }
        Self::hold(unshare)
    }

    /// Another that belongs to the same user namespace, so that links can join the two.
    pub fn sibling(&self) -> Self {
        Self::hold(self.command("unshare"))
    }

    fn hold(mut unshare: Command) -> Self {
        let (reader, mut lifeline) = io::pipe().unwrap();
        lifeline.write_all(b"inside\n").unwrap();
        let mut holder = Process::with_stdin(unshare.args(["--net", "cat"]), reader);
        // Until the echo, the process may still be in the host's namespace.
        assert_eq!(holder.next_line(), "inside");
        Self { holder, _lifeline: lifeline }
    }

    /// A process in it, which is how `ip` and `/proc` name it.
    pub fn id(&self) -> u32 {
        self.holder.id()
    }

    /// `program`, run inside. `nsenter` does not fork, so the child is the program itself.
    pub fn command(&self, program: &str) -> Command {
        let mut command = Command::new("nsenter");
        command.arg(format!("--target={}", self.id())).arg("--net");
        if !geteuid().is_root() {
            command.args(["--user", "--preserve-credentials"]);
        }
        command.arg(program);
        command
    }

    /// Runs `ip` commands, one a line.
    #[track_caller]
    pub fn ip(&self, script: &str) {
        Process::with_input(self.command("ip").args(["-batch", "-"]), script).finish().exits(0);
    }

    /// Runs `nft` commands, one a line, as one transaction.
    #[track_caller]
    pub fn nft(&self, script: &str) {
        Process::with_input(self.command("nft").args(["-f", "-"]), script).finish().exits(0);
    }
}
