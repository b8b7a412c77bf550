//! `deploy/compose.yaml`, on an internal network and with stand-ins for the public images.

use std::process::{self, Command};
use std::{fs, thread};

use redy::Status;
use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::support::{Output, Process, wait_for};
use crate::{BUILD_PATIENCE, docker, in_repository};

pub const VOTERS: [&str; 5] = ["node-1", "node-2", "node-3", "node-4", "node-5"];

/// Dropping it removes its containers, its network and its volumes.
pub struct Project {
    name: String,
    overrides: NamedTempFile,
    /// Compose 2 or later, or else the older program of its own.
    is_plugin: bool,
}

pub struct Container(pub String);

impl Project {
    pub fn new(name: &str) -> Self {
        let stand_ins = [
            ("mosquitto", "redy-stand-in/mosquitto"),
            ("sensor", "redy-stand-in/mosquitto"),
            ("prometheus", "redy-stand-in/prometheus"),
        ];
        let nodes = VOTERS.into_iter().chain(["listener"]).map(|node| (node, "redy-test"));
        // Docker would pass the name of a stopped container on to the machine's resolver.
        let service = |image| json!({"image": image, "dns": "127.0.0.1"});
        let mut services: Value = nodes.chain(stand_ins).map(|(n, it)| (n, service(it))).collect();
        services["keygen"] = json!({"image": "redy-test", "build": {"network": "none", "args": {
            "RUST_IMAGE": "redy-stand-in/rust",
            "RUNTIME_IMAGE": "redy-stand-in/debian",
            "PROFILE": "dev",
            "CARGO_FLAGS": "--bins --examples",
        }}});
        let overrides = NamedTempFile::new().unwrap();
        fs::write(&overrides, json!({"services": services}).to_string()).unwrap();
        let plugin = Process::spawn(Command::new("docker").args(["compose", "version"])).finish();
        let name = format!("redy-test-{}-{name}", process::id());
        Self { name, overrides, is_plugin: plugin.status.success() }
    }

    fn try_run(&self, arguments: &str) -> Output {
        let mut command = Command::new(if self.is_plugin { "docker" } else { "docker-compose" });
        command.args(self.is_plugin.then_some("compose")).args(["--project-name", &self.name]);
        // The default subnet may be taken by a cluster that the developer is trying.
        command.env("SUBNET", "10.77.74.0/24").env("INTERNAL", "true");
        command.arg("--file").arg(in_repository("deploy/compose.yaml"));
        command.arg("--file").arg(self.overrides.path()).args(arguments.split(' '));
        Process::spawn(&mut command).finish_within(BUILD_PATIENCE)
    }

    /// Runs Compose, which must succeed.
    #[track_caller]
    pub fn run(&self, arguments: &str) -> Output {
        self.try_run(arguments).exits(0)
    }

    /// Starts the voters and `others`, and returns the voters once all are in the ring.
    #[track_caller]
    pub fn up(&self, others: &[&str]) -> [Container; 5] {
        self.run(&format!("up --detach {}", [others, &VOTERS].concat().join(" ")));
        let voters = VOTERS.map(|name| self.containers(name).remove(0));
        voters.iter().for_each(|voter| voter.await_members(5));
        voters
    }

    pub fn containers(&self, service: &str) -> Vec<Container> {
        let project = format!("--filter=label=com.docker.compose.project={}", self.name);
        let service = format!("--filter=label=com.docker.compose.service={service}");
        let ids = docker(&["ps", "--all", "--quiet", &project, &service]);
        ids.text().lines().map(|id| Container(id.to_owned())).collect()
    }

    pub fn network(&self) -> String {
        format!("{}_default", self.name)
    }
}

impl Drop for Project {
    fn drop(&mut self) {
        if thread::panicking() {
            eprintln!("{}", self.try_run("logs --no-color --tail 30").text());
        }
        self.try_run("down --volumes --timeout 0");
    }
}

impl Container {
    /// Starts a shell command inside.
    pub fn start(&self, script: &str) -> Process {
        Process::spawn(Command::new("docker").args(["exec", &self.0, "sh", "-ec", script]))
    }

    /// Runs a shell command inside, which must succeed.
    #[track_caller]
    pub fn run(&self, script: &str) -> Output {
        self.start(script).finish().exits(0)
    }

    pub fn inspect(&self) -> Value {
        docker(&["inspect", &self.0]).json()[0].take()
    }

    #[track_caller]
    pub fn await_status(&self, what: &str, condition: impl Fn(&Status) -> bool) -> Status {
        wait_for(what, || {
            let output = self.start("redy status --json").finish();
            serde_json::from_slice(&output.stdout).ok().filter(&condition)
        })
    }

    #[track_caller]
    pub fn await_members(&self, count: usize) {
        self.await_status(&format!("a ring of {count}"), |status| {
            status.ring.quorum && status.ring.members.len() == count
        });
    }
}
