//! Mounts that no one else sees, and that vanish with the test.

use std::path::PathBuf;

use tempfile::TempDir;

use super::Process;
use super::namespace::Namespace;

/// A temporary directory in a mount namespace of its own, which is reached through `/proc`.
pub struct Mounts {
    namespace: Namespace,
    directory: TempDir,
}

impl Mounts {
    /// One in which `script` has run.
    #[track_caller]
    pub fn new(script: &str) -> Self {
        let namespace = Namespace::with_own_mounts();
        let mounts = Self { namespace, directory: TempDir::new().unwrap() };
        mounts.run(script);
        mounts
    }

    /// Runs a shell script in the directory, with the right to mount, and returns what it printed.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let mut shell = self.namespace.command("nsenter");
        shell.arg(format!("--target={}", self.namespace.id()));
        shell.args(["--mount", "sh", "-ec", &format!(r#"cd "$0"; {script}"#)]);
        Process::spawn(shell.arg(self.directory.path())).finish().exits(0).text().to_owned()
    }

    /// Where this process and its daemons find `name`, with whatever is mounted on it.
    pub fn path(&self, name: &str) -> PathBuf {
        let directory = self.directory.path().display();
        format!("/proc/{}/root{directory}/{name}", self.namespace.id()).into()
    }
}
