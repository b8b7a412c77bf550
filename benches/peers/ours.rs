//! redy, sealed and at its default settings.

use std::fs::{self, File};
use std::io::{BufWriter, Write as _};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use crate::load::{Part, Plan, System};
use crate::support::{Cluster, Lab};

const TMPFS: &str = "/dev/shm";
/// What each node publishes through the plain commands.
const LINES_BYTES: usize = 100 << 20;

/// Fields drop in this order, so the daemons end before their network does.
pub struct Redy {
    pub cluster: Cluster,
    pub lab: Lab,
    qos: &'static str,
}

impl Redy {
    /// At `total` with its data on tmpfs, to compare with what stores nothing.
    pub fn in_memory(voters: u8, listeners: u8) -> Self {
        let lab = Lab::new(voters + listeners);
        let mut cluster = Cluster::in_lab_under(&lab, Path::new(TMPFS));
        if lab.hosts().len() > 9 {
            // So many logs of the default size might not fit in memory.
            cluster.set("storage.retain", "128MiB");
        }
        cluster.voters(voters.into()).start();
        Self { cluster, lab, qos: "total" }
    }

    /// At `majority` on the real disk.
    pub fn on_disk(voters: u8) -> Self {
        let lab = Lab::new(voters);
        let mut cluster = Cluster::in_lab(&lab);
        cluster.start();
        Self { cluster, lab, qos: "majority" }
    }

    /// Three voters of another binary, on tmpfs for `total` and on the real disk otherwise.
    pub fn of_release(binary: &str, qos: &'static str) -> Self {
        let lab = Lab::new(3);
        let mut cluster = match qos {
            "total" => Cluster::in_lab_under(&lab, Path::new(TMPFS)),
            _ => Cluster::in_lab(&lab),
        };
        cluster.iter_mut().for_each(|node| _ = node.use_daemon(binary).use_client(binary));
        cluster.start();
        Self { cluster, lab, qos }
    }

    /// The most that any daemon has of `VmRSS:` or `VmHWM:`, in MiB.
    pub fn memory(&self, field: &str) -> f64 {
        self.cluster.iter().map(|node| node.proc_field("status", field)).max().unwrap() as f64
            / 1024.0
    }

    /// Messages a second through `publish --lines` and `subscribe`, from the start of the first
    /// process to the end of the last.
    pub fn rate_of_lines(&self, size: usize) -> f64 {
        let directory = tempfile::tempdir_in(TMPFS).unwrap();
        let file = |kind: &str, node: &str| directory.path().join(format!("{kind}-{node}"));
        let (each, first) = (LINES_BYTES / size, self.cluster[0].publish("mark now") + 1);
        for name in self.cluster.iter().map(|node| node.name()) {
            let (mut input, width) =
                (BufWriter::new(File::create(file("in", name)).unwrap()), size - name.len());
            let padding = "x".repeat(width - 10);
            (0..each).for_each(|number| writeln!(input, "{name}{number:10}{padding}").unwrap());
        }
        let (total, began, mut running) = (each * self.nodes(), Instant::now(), Vec::new());
        for node in self.cluster.iter() {
            let mut subscribe =
                node.command(&format!("subscribe lines --from {first} --count {total}"));
            running.push(
                subscribe.stdout(File::create(file("out", node.name())).unwrap()).spawn().unwrap(),
            );
            let mut publish = node.command(&format!("publish lines --lines --qos {}", self.qos));
            publish.stdin(File::open(file("in", node.name())).unwrap()).stdout(Stdio::null());
            running.push(publish.spawn().unwrap());
        }
        assert!(running.iter_mut().all(|process| process.wait().unwrap().success()));
        let rate = total as f64 / began.elapsed().as_secs_f64();

        let mut outputs =
            self.cluster.iter().map(|node| fs::read(file("out", node.name())).unwrap());
        let first = outputs.next().unwrap();
        assert!(
            first.len() == total * (size + 1) && outputs.all(|it| it == first),
            "the orders differ"
        );
        rate
    }
}

impl System for Redy {
    fn nodes(&self) -> usize {
        self.cluster.len()
    }

    fn client(
        &self,
        node: usize,
        part: Part,
        Plan { processes, size, seconds, name }: &Plan,
    ) -> Command {
        let pace = match part {
            Part::Flood => "",
            Part::OneAtATime => "--one-at-a-time",
            Part::Listen => "--listen",
        };
        self.cluster[node].command(&format!(
            "bench --json --qos {} --processes {processes} --size {size} --duration {seconds}s --topic {name} {pace}",
            self.qos
        ))
    }
}
