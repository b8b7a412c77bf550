//! Daemons that belong together.

use std::net::UdpSocket;
use std::ops::{Deref, DerefMut};
use std::path::Path;

use rustix::process::Signal;
use tempfile::TempDir;

use super::{Event, Family, Lab, Node, Process, redy, wait_for, wait_until};

const PREFIX: &str = "redy-test-";

/// Nodes named `n0`, `n1` and so on, which it derefs to. None runs until it is started.
pub struct Cluster {
    nodes: Vec<Node>,
    /// Keeps other tests, and free-port picks, off the multicast port.
    _port: Option<UdpSocket>,
    _directory: TempDir,
}

impl Cluster {
    /// Voters on loopback, with a cluster name and ports of their own.
    pub fn on_loopback(size: usize) -> Self {
        Self::on_loopback_under(size, &std::env::temp_dir())
    }

    /// The same, with their data under `parent`.
    pub fn on_loopback_under(size: usize, parent: &Path) -> Self {
        let directory = TempDir::with_prefix_in(PREFIX, parent).unwrap();
        let nodes = (0..size).map(|i| Node::new(format!("n{i}"), directory.path(), None)).collect();
        let reservation = UdpSocket::bind("127.0.0.1:0").unwrap();
        let port = reservation.local_addr().unwrap().port();
        let mut cluster = Self { nodes, _port: Some(reservation), _directory: directory };
        cluster.set("network.cluster", format!("test-{port}"));
        cluster.set("network.port", i64::from(port)).set("network.unicast_port", 0).voters(size);
        cluster
    }

    /// A node on each of the lab's hosts, with a key and the default ports. Up to 32 are voters.
    pub fn in_lab(lab: &Lab) -> Self {
        Self::in_lab_under(lab, &std::env::temp_dir())
    }

    /// The same, with their data under `parent`.
    pub fn in_lab_under(lab: &Lab, parent: &Path) -> Self {
        let directory = TempDir::with_prefix_in(PREFIX, parent).unwrap();
        let key = directory.path().join("cluster.key");
        Process::spawn(redy().args(["keygen", "--out"]).arg(&key)).finish().exits(0);
        let node = |i| Node::new(format!("n{i}"), directory.path(), Some(lab.namespace(i)));
        let nodes = lab.hosts().map(node).collect();
        let mut cluster = Self { nodes, _port: None, _directory: directory };
        cluster.set("network.interface", "eth0").set("network.key_file", key.to_str().unwrap());
        if lab.family() == Family::V6 {
            cluster.set("network.group", "ff15::7473");
        }
        cluster.voters(lab.hosts().len().min(32));
        cluster
    }

    /// Changes a setting of every node, from its next start on.
    pub fn set(&mut self, key: &str, value: impl Into<toml::Value>) -> &mut Self {
        let value = value.into();
        for node in &mut self.nodes {
            node.set(key, value.clone());
        }
        self
    }

    /// Has the first `count` nodes found the ring, and makes the others listeners.
    pub fn voters(&mut self, count: usize) -> &mut Self {
        for (i, node) in self.nodes.iter_mut().enumerate() {
            node.set("ring.role", if i < count { "auto" } else { "listener" });
        }
        let count = i64::try_from(count).unwrap();
        self.set("ring.expect", count).set("ring.voters", count)
    }

    /// Starts every node that is not running, and waits until the cluster has settled.
    #[track_caller]
    pub fn start(&mut self) {
        self.nodes.iter_mut().filter(|node| !node.is_started()).for_each(Node::spawn);
        self.nodes.iter_mut().for_each(Node::await_answer);
        self.settle();
    }

    /// Sends SIGKILL to every node before it waits for any.
    #[track_caller]
    pub fn kill(&mut self) {
        self.nodes.iter_mut().for_each(|node| node.daemon().signal(Signal::KILL));
        self.nodes.iter_mut().for_each(Node::reap);
    }

    /// Waits until every running node has a quorum, in one ring of just the running voters.
    #[track_caller]
    pub fn settle(&self) {
        let mut report = LastSeen(String::new());
        wait_until("the running voters to form one ring", || {
            let statuses: Vec<_> = self.running().map(|node| node.status()).collect();
            let lines = statuses.iter().map(|it| format!("{}: {:?}\n", it.node.name, it.ring));
            report.0 = lines.collect();
            let ring = &statuses[0].ring;
            let voters = statuses.iter().filter(|it| it.ring.role == redy::Role::Voter);
            voters.clone().count() == ring.members.len()
                && voters.clone().all(|it| ring.members.contains(&it.node.name))
                && statuses.iter().all(|it| {
                    it.ring.quorum
                        && (&it.ring.id, it.ring.epoch) == (&ring.id, ring.epoch)
                        && (&it.ring.members, &it.ring.voters) == (&ring.members, &ring.voters)
                })
        });
    }

    /// Waits until the first two nodes agree which of them is the principal and which the replica,
    /// and returns them in that order.
    #[track_caller]
    pub fn roles(&self) -> (usize, usize) {
        let principal = wait_for("a principal and a replica", || {
            let [one, two] =
                [0, 1].map(|node| self[node].subsystem("both members", |it| it.members.len() == 2));
            one.principal.filter(|name| Some(name) == two.principal.as_ref())
        });
        if principal == self[0].name() { (0, 1) } else { (1, 0) }
    }

    /// Commits one more message, asserts that every running node has the same log through it, and
    /// returns that log without the message.
    #[track_caller]
    pub fn common_log(&self) -> Vec<Event> {
        self.common_log_from(1)
    }

    /// The same for the log from `seq` on.
    #[track_caller]
    pub fn common_log_from(&self, seq: u64) -> Vec<Event> {
        let first = self.running().next().expect("a node is running");
        let end = first.publish("end-of-log now");
        let read = |node: &Node| node.subscribe(&format!("--from {seq}")).through(end);
        let mut log = read(first);
        for node in self.running().skip(1) {
            let other = read(node);
            let difference = log.iter().zip(&other).find(|(ours, theirs)| ours != theirs);
            assert_eq!(difference, None, "{} and {} differ", first.name(), node.name());
        }
        assert!(log.is_sorted_by(|a, b| a.seq < b.seq), "seqs do not rise strictly");
        assert_eq!(log.pop().map(|last| last.topic).as_deref(), Some("end-of-log"));
        log
    }

    fn running(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.is_started())
    }
}

impl Deref for Cluster {
    type Target = [Node];

    fn deref(&self) -> &[Node] {
        &self.nodes
    }
}

impl DerefMut for Cluster {
    fn deref_mut(&mut self) -> &mut [Node] {
        &mut self.nodes
    }
}

/// Text that is printed only if the test fails while it is in scope.
struct LastSeen(String);

impl Drop for LastSeen {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprint!("---- last seen ----\n{}", self.0);
        }
    }
}
