//! `redy demo` passes, and leaves nothing behind however it ends.

use std::os::unix::ffi::OsStrExt as _;
use std::process::{Command, Stdio};
use std::{fs, io};

use rustix::process::Signal;
use tempfile::TempDir;

use crate::support::{Process, redy, wait_for, wait_until};

/// The demo's `TMPDIR`, by which its files and daemons are told from any others.
struct Sandbox(TempDir);

impl Sandbox {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn demo(&self) -> Command {
        let mut command = redy();
        command.arg("demo").env("TMPDIR", self.0.path());
        command
    }

    fn daemons(&self) -> usize {
        let path = self.0.path().as_os_str().as_bytes();
        let processes = fs::read_dir("/proc").unwrap().flatten();
        let arguments = processes.filter_map(|it| fs::read(it.path().join("cmdline")).ok());
        arguments.filter(|it| memchr::memmem::find(it, path).is_some()).count()
    }

    #[track_caller]
    fn assert_clean(&self) {
        assert_eq!(self.daemons(), 0);
        assert_eq!(fs::read_dir(&self.0).unwrap().count(), 0);
    }
}

#[test]
fn passes_whatever_the_users_own_settings() {
    let sandbox = Sandbox::new();
    let output = Process::spawn(sandbox.demo().env("REDY_RING__EXPECT", "5")).finish().exits(0);
    assert_eq!(output.text().matches("  ok: ").count(), 6, "{}", output.text());
    assert!(output.text().contains("pi-3: pi-1, pi-2\n"), "{}", output.text());
    assert!(output.text().lines().last().unwrap().contains("switches the fan off"));
    sandbox.assert_clean();
}

#[test]
fn keeps_its_daemons_for_the_suggested_commands_until_ctrl_c() {
    let sandbox = Sandbox::new();
    let mut demo = Process::spawn(sandbox.demo().arg("--keep"));
    let publish = wait_for("a suggestion", || {
        Some(demo.next_line()).filter(|line| line.contains("publish door/front"))
    });
    assert_eq!(sandbox.daemons(), 3);
    let published = Process::spawn(Command::new("sh").args(["-c", &publish])).finish().exits(0);
    assert_eq!(published.seqs().len(), 1);

    demo.signal(Signal::INT);
    demo.finish().exits(0);
    sandbox.assert_clean();
}

#[test]
fn cleans_up_when_it_is_interrupted() {
    for signal in [Signal::INT, Signal::TERM, Signal::HUP] {
        let sandbox = Sandbox::new();
        let mut demo = Process::spawn(&mut sandbox.demo());
        wait_until("the daemons to start", || sandbox.daemons() == 3);
        demo.signal(signal);
        demo.finish().exits(1).says("interrupted");
        sandbox.assert_clean();
    }
}

#[test]
fn ends_quietly_when_no_one_reads() {
    let sandbox = Sandbox::new();
    let (reader, writer) = io::pipe().unwrap();
    drop(reader);
    let output = sandbox.demo().stdin(Stdio::null()).stdout(writer).output().unwrap();
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    sandbox.assert_clean();
}
