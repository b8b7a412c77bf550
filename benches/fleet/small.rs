//! How soon every node acts on a small piece of news.

use std::fs;
use std::path::PathBuf;
use std::thread;
use std::time::{Duration, SystemTime};

use tempfile::TempDir;

use crate::common::{Table, Timings};
use crate::fleet::{self, NODES};
use crate::serf::Serf;
use crate::support::{Lab, wait_for};

const ROUNDS: usize = 9;
/// Serf takes no more than 512 bytes.
const SIZE: usize = 256;
/// Lets the gossip about the start die down: Serf would queue an event behind it.
const SETTLING: Duration = Duration::from_secs(10);
/// Keeps one system's aftermath out of the other's turn.
const PAUSE: Duration = Duration::from_millis(1500);

pub fn run(table: &mut Table) {
    let (our_lab, their_lab) = (Lab::new(NODES), Lab::new(NODES));
    let (our_stamps, their_stamps) = (Stamps::new(), Stamps::new());
    let serf = Serf::start(&their_lab, |host| Some(their_stamps.script(host)));
    let mut cluster = fleet::configure(&our_lab);
    for (host, node) in cluster.iter_mut().enumerate() {
        node.set("artifacts.on_update", vec!["/bin/sh", "-c", &our_stamps.script(host)]);
    }
    fleet::start(&mut cluster);
    thread::sleep(SETTLING);

    let rounds = (0..ROUNDS).map(|round| {
        let news = format!("{round:SIZE$}");
        let ours = our_stamps.time(round, || cluster[0].put_artifact("news", news.as_bytes()));
        let theirs = their_stamps.time(round, || serf.event("news", &news));
        (ours, theirs)
    });
    let (ours, theirs) = rounds.unzip();
    let (ours, theirs) = (Timings::of(ours), Timings::of(theirs));
    table.row(
        &format!("A {SIZE} B artifact at all {NODES} nodes"),
        "No later than Serf's event",
        &format!("{ROUNDS} rounds: {ours}. Serf: {theirs}"),
        ours.median <= theirs.median,
    );
}

/// A file for each host, to which its handler adds the time whenever it runs.
struct Stamps(TempDir);

impl Stamps {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn path(&self, host: usize) -> PathBuf {
        self.0.path().join(host.to_string())
    }

    fn script(&self, host: usize) -> String {
        let path = self.path(host).to_str().unwrap().replace('\'', r"'\''");
        format!("date +%s%N >> '{path}'")
    }

    /// The time from the start of `announce` until the last host's handler ran.
    fn time(&self, round: usize, announce: impl FnOnce()) -> Duration {
        let started = SystemTime::now();
        announce();
        thread::sleep(PAUSE);
        let stamp = |host| wait_for("a handler to run", || self.read(host, round));
        (0..NODES.into()).map(stamp).max().unwrap().duration_since(started).unwrap()
    }

    fn read(&self, host: usize, round: usize) -> Option<SystemTime> {
        let stamps = fs::read_to_string(self.path(host)).ok()?;
        let nanos = stamps.lines().nth(round)?.parse().unwrap();
        Some(SystemTime::UNIX_EPOCH + Duration::from_nanos(nanos))
    }
}
