//! Debian's Corosync and NATS server at their default settings, each with a client in C.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::Signal;
use tempfile::TempDir;

use crate::load::{Part, Plan, System};
use crate::support::{Lab, Process, noise, wait_until};

/// How Corosync's nodes talk.
#[derive(Clone, Copy)]
pub enum Transport {
    /// Multicast, in the clear.
    Udp,
    /// Unicast, with AES-256. This is its default.
    Knet,
}

pub struct Peer {
    servers: Vec<Process>,
    client: PathBuf,
    lab: Lab,
    directory: TempDir,
}

impl Peer {
    pub fn corosync(hosts: u8, transport: Transport) -> Self {
        let mut peer = Self::prepare(hosts, "corosync", "-lcpg");
        let (key, file) =
            (peer.directory.path().join("key"), peer.directory.path().join("corosync.conf"));
        fs::write(&key, noise(256)).unwrap();
        let link = match transport {
            Transport::Udp => "transport: udp\ninterface {\nlinknumber: 0\nbindnetaddr: 10.77.0.0\nmcastaddr: 239.255.77.98\n}".to_owned(),
            Transport::Knet => format!("transport: knet\ncrypto_cipher: aes256\ncrypto_hash: sha256\nkeyfile: {}", key.display()),
        };
        let node = |host| {
            format!(
                "node {{\nnodeid: {0}\nname: n{0}\nring0_addr: {1}\n}}\n",
                host + 1,
                peer.lab.address(host)
            )
        };
        let nodes: String = peer.lab.hosts().map(node).collect();
        let settings = format!(
            "totem {{\nversion: 2\ncluster_name: bench\n{link}\n}}\nnodelist {{\n{nodes}}}\n\
             quorum {{\nprovider: corosync_votequorum\n}}\n\
             logging {{\nto_stderr: yes\nto_syslog: no\n}}\nsystem {{\nsched_rr: no\nmove_to_root_cgroup: no\n}}\n"
        );
        fs::write(&file, settings).unwrap();
        // Each keeps its lock and its state at fixed paths.
        let script = r#"mount -t tmpfs none /run && mount -t tmpfs none /var/lib/corosync && exec corosync -f -c "$0""#;
        for host in peer.lab.hosts() {
            let mut command = peer.lab.command(host, "unshare");
            peer.servers
                .push(Process::spawn(command.args(["--mount", "sh", "-c", script]).arg(&file)));
        }
        let everyone: String = (1..=hosts).map(|id| format!(" {id}")).collect();
        peer.await_all(|log| log.contains(&format!("Members[{hosts}]:{everyone}")));
        peer
    }

    pub fn jetstream() -> Self {
        let mut peer = Self::prepare(3, "jetstream", "-lnats");
        let route = |host| format!("nats://{}:6222", peer.lab.address(host));
        let routes = peer.lab.hosts().map(route).collect::<Vec<_>>().join(",");
        let start = |host| {
            let mut command = peer.lab.command(host, "nats-server");
            command.args([
                "-js",
                "-n",
                &format!("n{host}"),
                "--cluster_name",
                "bench",
                "--routes",
                &routes,
            ]);
            Process::spawn(
                command
                    .args(["--cluster", &route(host), "-sd"])
                    .arg(peer.directory.path().join(host.to_string())),
            )
        };
        peer.servers = peer.lab.hosts().map(start).collect();
        peer.await_all(|log| log.contains("metadata leader"));
        peer
    }

    fn prepare(hosts: u8, name: &str, library: &str) -> Self {
        let directory = TempDir::with_prefix("redy-bench-").unwrap();
        let source =
            Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("benches/peers/clients/{name}.c"));
        let client = directory.path().join("client");
        Process::spawn(
            Command::new("cc").args(["-O2", "-o"]).args([&client, &source]).arg(library),
        )
        .finish()
        .exits(0);
        Self { servers: Vec::new(), client, lab: Lab::new(hosts), directory }
    }

    fn await_all(&mut self, is_ready: impl Fn(&str) -> bool) {
        for server in &mut self.servers {
            wait_until("the peer's cluster to form", || {
                assert!(server.is_running(), "{}", server.stderr());
                is_ready(&server.stderr())
            });
        }
    }
}

impl System for Peer {
    fn nodes(&self) -> usize {
        self.servers.len()
    }

    fn client(
        &self,
        node: usize,
        part: Part,
        Plan { processes, size, seconds, name }: &Plan,
    ) -> Command {
        let part = match part {
            Part::Flood => "flood",
            Part::OneAtATime => "one",
            Part::Listen => "listen",
        };
        let mut command = self.lab.command(node, self.client.to_str().unwrap());
        command.args(format!("{part} {processes} {size} {seconds} {name}").split(' '));
        command
    }
}

impl Drop for Peer {
    /// Corosync removes its files in `/dev/shm` only if it is asked to stop.
    fn drop(&mut self) {
        for mut server in self.servers.drain(..) {
            if server.is_running() && !std::thread::panicking() {
                server.signal(Signal::TERM);
                server.finish();
            }
        }
    }
}
