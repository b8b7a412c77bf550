//! A real Mosquitto on one of a lab's hosts, and certificates for it.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use tempfile::TempDir;

use super::{Lab, Process, wait_until};

/// Listens on port 1883 without credentials, and keeps retained messages across a restart.
pub struct Broker<'a> {
    lab: &'a Lab,
    host: usize,
    process: Option<Process>,
    directory: TempDir,
}

impl<'a> Broker<'a> {
    /// Starts it. `more` is added to its configuration.
    #[track_caller]
    pub fn start(lab: &'a Lab, host: usize, more: &str) -> Self {
        let directory = tempfile::tempdir().unwrap();
        let settings = format!(
            "user root\npersistence true\npersistence_location {}/\nper_listener_settings true\n\
             set_tcp_nodelay true\nlistener 1883 0.0.0.0\nallow_anonymous true\n{more}",
            directory.path().display()
        );
        fs::write(directory.path().join("mosquitto.conf"), settings).unwrap();
        let mut broker = Self { lab, host, process: None, directory };
        broker.resume();
        broker
    }

    /// The `[mqtt]` section that leads to it.
    pub fn section(&self) -> String {
        format!("[mqtt]\nurl = 'mqtt://{}'\n", self.lab.address(self.host))
    }

    /// Stops it cleanly, so that it saves what it retains.
    #[track_caller]
    pub fn stop(&mut self) {
        let mut process = self.process.take().unwrap();
        process.signal(rustix::process::Signal::TERM);
        process.finish().exits(0);
    }

    /// Starts it again.
    #[track_caller]
    pub fn resume(&mut self) {
        let mut command = self.lab.command(self.host, "mosquitto");
        let process = self.process.insert(Process::spawn(
            command.arg("-c").arg(self.directory.path().join("mosquitto.conf")),
        ));
        wait_until("Mosquitto to start", || {
            assert!(process.is_running(), "{}", process.stderr());
            process.stderr().contains(" running")
        });
    }

    /// Publishes at QoS 1. `options` are more arguments for `mosquitto_pub`.
    #[track_caller]
    pub fn publish(&self, topic: &str, payload: impl AsRef<[u8]>, options: &[&str]) {
        let mut command = self.lab.command(self.host, "mosquitto_pub");
        command.args(["-h", "127.0.0.1", "-q", "1", "-s", "-t", topic]).args(options);
        Process::with_input(&mut command, payload).finish().exits(0);
    }

    /// Starts a subscriber that prints `TOPIC PAYLOAD` for each message, once it is subscribed.
    #[track_caller]
    pub fn subscribe(&self, filter: &str) -> Process {
        self.publish("ready", "now", &["--retain"]);
        let mut command = self.lab.command(self.host, "mosquitto_sub");
        let mut subscriber =
            Process::spawn(command.args(["-h", "127.0.0.1", "-v", "-t", filter, "-t", "ready"]));
        assert_eq!(subscriber.next_line(), "ready now");
        subscriber
    }
}

/// An authority `ca`, and the certificates `server`, for `localhost`, and `client` from it.
pub struct Certificates(TempDir);

impl Certificates {
    /// Makes them with OpenSSL.
    #[track_caller]
    pub fn generate() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let leaf = "-CA ca.pem -CAkey ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=DNS:localhost";
        for (name, signing) in [("ca", ""), ("server", leaf), ("client", leaf)] {
            let arguments = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN={name} \
                 -keyout {name}.key -out {name}.pem {signing}"
            );
            let mut command = Command::new("openssl");
            Process::spawn(command.args(arguments.split_whitespace()).current_dir(&directory))
                .finish()
                .exits(0);
        }
        Self(directory)
    }

    /// A file such as `ca.pem` or `server.key`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }
}
