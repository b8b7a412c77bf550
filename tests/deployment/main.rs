//! What is in `deploy/`, under Docker, Prometheus and QEMU. `scripts/deployment-tests` runs these.

#[path = "../support/mod.rs"]
pub mod support;

mod arm;
mod compose;
mod monitoring;
mod package;
mod project;

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use support::{Output, Process};

/// Builds and first starts copy whole file systems, which takes far longer than a daemon does.
const BUILD_PATIENCE: Duration = Duration::from_secs(600);

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The path of something that the script has built.
#[track_caller]
fn prepared(variable: &str) -> String {
    env::var(variable).unwrap_or_else(|_| panic!("scripts/deployment-tests sets {variable}"))
}

/// Runs `docker`, which must succeed.
#[track_caller]
fn docker(arguments: &[&str]) -> Output {
    Process::spawn(Command::new("docker").args(arguments)).finish().exits(0)
}
