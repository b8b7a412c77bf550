//! The demo's daemons and their directory. Dropping them leaves nothing behind.

use std::fs::{self, File};
use std::net::UdpSocket;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::Duration;
use std::{env, io};

use tempfile::TempDir;
use tokio::time::sleep;

use crate::api::Status;
use crate::cli::Failure;
use crate::client::Client;

const NAMES: [&str; 3] = ["pi-1", "pi-2", "pi-3"];
const POLL: Duration = Duration::from_millis(10);
const LAST_WORDS: usize = 10;

const GREENHOUSE_UNITS: &str = r#"
[subsystem]
name = "greenhouse"
rules = "rules.toml"

[detection.temperature]

[action.fan]
file = "fan"
"#;

const GREENHOUSE_RULES: &str = r#"
[[rule]]
name = "cooling"
when = "temperature > 30"
until = "temperature < 28"
action = "fan"
value = "on"
clear_value = "off"
"#;

/// Fields drop in this order, so the daemons are gone before their directory goes.
pub struct Site {
    pub daemons: [Daemon; 3],
    /// Keeps anything else that picks a free port off the multicast port.
    _port: UdpSocket,
    directory: TempDir,
}

pub struct Daemon {
    pub name: &'static str,
    pub client: Client,
    program: PathBuf,
    config: PathBuf,
    data_dir: PathBuf,
    process: Option<Child>,
}

impl Site {
    /// Prepares three daemons, apart from any other on this host. The first two make a subsystem.
    pub fn new() -> Result<Self, Failure> {
        Self::prepare().map_err(|error| Failure::failed(format!("cannot set up the demo: {error}")))
    }

    fn prepare() -> io::Result<Self> {
        let program = env::current_exe()?;
        let directory = TempDir::with_prefix("redy-demo-")?;
        let reservation = UdpSocket::bind("127.0.0.1:0")?;
        let port = reservation.local_addr()?.port();
        let settings = format!(
            "network.cluster = \"demo-{port}\"\n\
             network.port = {port}\n\
             network.unicast_port = 0\n\
             ring.expect = 3\n\
             metrics.listen = \"\"\n"
        );
        let (plain, member) =
            (directory.path().join("redy.toml"), directory.path().join("member.toml"));
        fs::write(&plain, &settings)?;
        fs::write(&member, settings + GREENHOUSE_UNITS)?;
        fs::write(directory.path().join("rules.toml"), GREENHOUSE_RULES)?;
        let daemons = NAMES.map(|name| {
            let data_dir = directory.path().join(name);
            let client = Client::unix(socket_in(&data_dir));
            let config = if NAMES[..2].contains(&name) { member.clone() } else { plain.clone() };
            Daemon { name, client, program: program.clone(), config, data_dir, process: None }
        });
        Ok(Self { daemons, _port: reservation, directory })
    }

    /// A file beside the daemons' configuration.
    pub fn file(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    pub fn program(&self) -> &Path {
        &self.daemons[0].program
    }

    /// Starts the daemons that are not running, and waits until all are in one ring.
    pub async fn start(&mut self) -> Result<(), Failure> {
        for daemon in self.daemons.iter_mut().filter(|daemon| daemon.process.is_none()) {
            daemon.spawn().map_err(|error| {
                Failure::failed(format!("cannot start {}: {error}", daemon.name))
            })?;
        }
        for daemon in &mut self.daemons {
            daemon.wait_for(|it| it.ring.quorum && it.ring.members.len() == NAMES.len()).await?;
        }
        Ok(())
    }
}

impl Daemon {
    pub fn socket(&self) -> PathBuf {
        socket_in(&self.data_dir)
    }

    fn log_file(&self) -> PathBuf {
        self.data_dir.with_extension("log")
    }

    fn spawn(&mut self) -> io::Result<()> {
        let log = File::options().create(true).append(true).open(self.log_file())?;
        let mut command = Command::new(&self.program);
        command.args(["run", "--name", self.name]);
        command.arg("--config").arg(&self.config).arg("--data-dir").arg(&self.data_dir);
        // The user's own settings would outrank the file, and could take the demo off loopback.
        for (name, _) in env::vars_os() {
            if name.as_encoded_bytes().to_ascii_uppercase().starts_with(b"REDY_") {
                command.env_remove(name);
            }
        }
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
        self.process = Some(command.spawn()?);
        Ok(())
    }

    /// Sends SIGKILL, and waits for the process to end.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            // This fails only if it has ended already.
            process.kill().and_then(|()| process.wait()).ok();
        }
    }

    /// Waits for a status that meets `condition`, for as long as the process lives.
    pub async fn wait_for(
        &mut self,
        condition: impl Fn(&Status) -> bool,
    ) -> Result<Status, Failure> {
        loop {
            if let Ok(status) = self.client.status().await
                && condition(&status)
            {
                return Ok(status);
            }
            if let Some(Ok(Some(end))) = self.process.as_mut().map(Child::try_wait) {
                return Err(Failure::failed(format!("{} ended with {end}", self.name)));
            }
            sleep(POLL).await;
        }
    }

    /// The end of what it logged.
    pub fn last_words(&self) -> String {
        let log = fs::read_to_string(self.log_file()).unwrap_or_default();
        let lines: Vec<_> = log.lines().collect();
        let last = &lines[lines.len().saturating_sub(LAST_WORDS)..];
        format!("{} logged:\n  {}", self.name, last.join("\n  "))
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        self.kill();
    }
}

fn socket_in(data_dir: &Path) -> PathBuf {
    data_dir.join("redy.sock")
}
