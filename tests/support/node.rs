//! One daemon, with its settings and its data directory.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::io::{Read as _, Write as _};
use std::net::{TcpListener, TcpStream};
use std::ops::Deref;
use std::os::unix::fs::MetadataExt as _;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::SystemTime;
use std::{fs, thread};

use rustix::process::Signal;

use super::cli::{binary, isolated};
use super::namespace::Namespace;
use super::{Cli, Lab, Output, PATIENCE, Process, wait_until};

/// How much of a daemon's log a failed test prints.
const LOG_LINES: usize = 80;

/// A daemon that can be started, stopped and started again. It derefs to its [`Cli`].
pub struct Node {
    name: String,
    binary: String,
    data_dir: PathBuf,
    namespace: Option<Arc<Namespace>>,
    settings: BTreeMap<String, toml::Value>,
    environment: BTreeMap<String, OsString>,
    cli: Cli,
    daemon: Option<Process>,
    /// What its ended runs logged.
    earlier_log: String,
}

impl Node {
    pub(super) fn new(name: String, parent: &Path, namespace: Option<Arc<Namespace>>) -> Self {
        let data_dir = parent.join(&name);
        let mut node = Self {
            cli: Cli::new(data_dir.join("redy.sock")),
            name: name.clone(),
            binary: binary(),
            data_dir: data_dir.clone(),
            namespace,
            settings: BTreeMap::new(),
            environment: BTreeMap::new(),
            daemon: None,
            earlier_log: String::new(),
        };
        node.set("node.name", name).set("node.data_dir", data_dir.to_str().unwrap());
        node.set("metrics.listen", "");
        node
    }

    /// Its `node.name`.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Its `node.data_dir`.
    pub fn data_dir(&self) -> &Path {
        &self.data_dir
    }

    /// Keeps its data in `path` from the next start on. Its socket stays where it is.
    pub fn store_in(&mut self, path: &Path) -> &mut Self {
        fs::create_dir_all(&self.data_dir).unwrap();
        let socket = self.socket().to_str().unwrap().to_owned();
        self.set("api.socket", socket).set("node.data_dir", path.to_str().unwrap())
    }

    /// Puts it on another host of its lab, from the next start on.
    pub fn move_to(&mut self, lab: &Lab, host: usize) -> &mut Self {
        self.namespace = Some(lab.namespace(host));
        self
    }

    /// Runs the daemon from `binary`, from the next start on.
    pub fn use_daemon(&mut self, binary: &str) -> &mut Self {
        binary.clone_into(&mut self.binary);
        self
    }

    /// Runs the client commands from `binary`.
    pub fn use_client(&mut self, binary: &str) -> &mut Self {
        binary.clone_into(&mut self.cli.binary);
        self
    }

    /// Changes a setting, such as `ring.role`, from the next start on.
    pub fn set(&mut self, key: &str, value: impl Into<toml::Value>) -> &mut Self {
        self.settings.insert(key.to_owned(), value.into());
        self
    }

    /// A setting that it has been given.
    pub fn setting(&self, key: &str) -> &toml::Value {
        &self.settings[key]
    }

    /// Sets a variable in the daemon's environment, from the next start on.
    pub fn env(&mut self, name: &str, value: impl Into<OsString>) -> &mut Self {
        self.environment.insert(name.to_owned(), value.into());
        self
    }

    /// Changes the settings that a piece of a configuration file has.
    pub fn configure(&mut self, toml: &str) -> &mut Self {
        let mut tables = vec![(String::new(), toml.parse::<toml::Table>().unwrap())];
        while let Some((prefix, table)) = tables.pop() {
            for (key, value) in table {
                match value {
                    toml::Value::Table(inner) if !inner.is_empty() => {
                        tables.push((format!("{prefix}{key}."), inner))
                    }
                    value => drop(self.settings.insert(prefix.clone() + &key, value)),
                }
            }
        }
        self
    }

    /// Makes it a member of a subsystem, with these units and rules, from the next start on.
    pub fn join(&mut self, subsystem: &str, units: &str, rules: &str) -> &mut Self {
        let path = self.data_dir.with_extension("rules");
        fs::write(&path, rules).unwrap();
        self.set("subsystem.name", subsystem)
            .set("subsystem.rules", path.to_str().unwrap())
            .configure(units)
    }

    /// Writes its configuration file, and returns the `redy run` that uses it.
    pub fn run_command(&self) -> Command {
        let path = self.data_dir.with_extension("toml");
        let lines = self.settings.iter().map(|(key, value)| format!("{key} = {value}\n"));
        fs::write(&path, lines.collect::<String>()).unwrap();
        let mut command = isolated(match &self.namespace {
            Some(namespace) => namespace.command(&self.binary),
            None => Command::new(&self.binary),
        });
        command.arg("run").arg("--config").arg(path).envs(&self.environment);
        command
    }

    /// Starts the daemon, and waits until it answers.
    #[track_caller]
    pub fn start(&mut self) {
        self.spawn();
        self.await_answer();
    }

    #[track_caller]
    pub(super) fn spawn(&mut self) {
        assert!(!self.is_started(), "{} is already running", self.name);
        self.daemon = Some(Process::spawn(&mut self.run_command()));
    }

    #[track_caller]
    pub(super) fn await_answer(&mut self) {
        wait_until("the daemon to answer", || {
            assert!(self.daemon().is_running(), "{} ended by itself", self.name);
            self.try_status().is_some()
        });
    }

    /// Whether it was started, and not stopped or killed since.
    pub fn is_started(&self) -> bool {
        self.daemon.is_some()
    }

    /// The running daemon.
    #[track_caller]
    pub fn daemon(&mut self) -> &mut Process {
        self.daemon.as_mut().expect("the node was started")
    }

    /// Stops the daemon with SIGTERM, and asserts that it ends cleanly.
    #[track_caller]
    pub fn stop(&mut self) {
        self.daemon().signal(Signal::TERM);
        let output = self.daemon.take().unwrap().finish();
        self.earlier_log += &format!("{}-- SIGTERM --\n", output.stderr);
        output.exits(0);
    }

    /// Ends the daemon with SIGKILL.
    #[track_caller]
    pub fn kill(&mut self) {
        self.daemon().signal(Signal::KILL);
        self.reap();
    }

    /// Waits for a daemon that ends by itself.
    #[track_caller]
    pub fn await_end(&mut self) -> Output {
        let output = self.daemon.take().expect("the node was started").finish();
        self.earlier_log += &output.stderr;
        output
    }

    /// Waits for the end of a daemon that was sent SIGKILL.
    pub(super) fn reap(&mut self) {
        let output = self.daemon.take().unwrap().finish();
        self.earlier_log += &format!("{}-- SIGKILL --\n", output.stderr);
    }

    /// Writes its configuration file anew, and sends the daemon SIGHUP.
    #[track_caller]
    pub fn reload(&mut self) {
        self.run_command();
        self.daemon().signal(Signal::HUP);
    }

    /// Freezes the daemon with SIGSTOP.
    #[track_caller]
    pub fn pause(&mut self) {
        self.daemon().signal(Signal::STOP);
        let stat = format!("/proc/{}/stat", self.daemon().id());
        wait_until("the daemon to freeze", || fs::read_to_string(&stat).unwrap().contains(") T "));
    }

    /// Lets a frozen daemon go on.
    #[track_caller]
    pub fn resume(&mut self) {
        self.daemon().signal(Signal::CONT);
    }

    /// Deletes the data directory of a stopped node.
    pub fn wipe(&mut self) {
        assert!(!self.is_started());
        fs::remove_dir_all(&self.data_dir).unwrap();
    }

    /// What the daemon has logged, over all of its runs.
    pub fn daemon_log(&self) -> String {
        self.earlier_log.clone() + &self.daemon.as_ref().map(Process::stderr).unwrap_or_default()
    }

    /// The size and last change of each file in the data directory, by its path from there.
    pub fn files(&self) -> BTreeMap<PathBuf, (u64, SystemTime)> {
        let mut files = BTreeMap::new();
        let mut directories = vec![self.data_dir.clone()];
        while let Some(directory) = directories.pop() {
            // The daemon may delete a file between its listing and its reading.
            for entry in fs::read_dir(directory).into_iter().flatten().flatten() {
                let Ok(metadata) = entry.metadata() else { continue };
                if metadata.is_dir() {
                    directories.push(entry.path());
                } else {
                    let path = entry.path().strip_prefix(&self.data_dir).unwrap().to_owned();
                    files.insert(path, (metadata.size(), metadata.modified().unwrap()));
                }
            }
        }
        files
    }

    /// A number from the daemon's `/proc/PID/FILE`, such as `VmRSS:` from `status`.
    #[track_caller]
    pub fn proc_field(&self, file: &str, label: &str) -> u64 {
        let id = self.daemon.as_ref().expect("the node was started").id();
        let text = fs::read_to_string(format!("/proc/{id}/{file}")).unwrap();
        let value = text.lines().find_map(|line| line.strip_prefix(label)).unwrap();
        value.split_whitespace().next().unwrap().parse().unwrap()
    }

    /// Turns on `/metrics` at a free port, from the next start on. For loopback only.
    pub fn serve_metrics(&mut self) {
        assert!(self.namespace.is_none(), "the test cannot connect into a namespace");
        let free = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        self.set("metrics.listen", free.to_string());
    }

    /// The sum of the samples in `/metrics` whose name and labels contain all of `parts`.
    #[track_caller]
    pub fn metric(&self, parts: &[&str]) -> f64 {
        let address = self.settings["metrics.listen"].as_str().unwrap();
        let mut stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        let samples = response.lines().filter(|line| line.starts_with("redy_"));
        samples
            .filter_map(|line| line.rsplit_once(' '))
            .filter(|(series, _)| parts.iter().all(|part| series.contains(part)))
            .map(|(_, value)| value.parse::<f64>().unwrap())
            .sum()
    }
}

impl Deref for Node {
    type Target = Cli;

    fn deref(&self) -> &Cli {
        &self.cli
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let crashed = self.daemon.as_mut().is_some_and(|daemon| !daemon.is_running());
        if crashed || thread::panicking() {
            let log = self.daemon_log();
            let lines: Vec<_> = log.lines().collect();
            let tail = &lines[lines.len().saturating_sub(LOG_LINES)..];
            eprintln!("---- log of {} ----\n{}", self.name, tail.join("\n"));
        }
        assert!(!crashed || thread::panicking(), "{} ended by itself", self.name);
    }
}
