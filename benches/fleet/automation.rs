//! A subsystem of two members on a ring of three: takeover, latency and rate.

use std::fs::File;
use std::io::Read as _;
use std::sync::mpsc::{self, Receiver};
use std::thread;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use redy::Client;
use rustix::fs::{CWD, Mode, mkfifoat};
use tempfile::TempDir;

use crate::common::{Samples, Table, Timings, runtime};
use crate::fleet;
use crate::support::{Cluster, Lab, PATIENCE};

const KILLS: usize = 12;
const READINGS: usize = 500;
const RULES: usize = 100;
const CLIENTS: usize = 20;
const ROUNDS: usize = 5;
/// Of each client in a round.
const FLOOD: usize = 500;

/// The action units `by_file` and `by_exec`, which both write to a pipe.
struct Actuator {
    directory: TempDir,
    moved: Receiver<Instant>,
}

impl Actuator {
    fn new() -> Self {
        let directory = tempfile::tempdir().unwrap();
        let pipe = directory.path().join("pipe");
        mkfifoat(CWD, &pipe, Mode::RWXU).unwrap();
        // Held open for writing too, it never ends.
        let mut pipe = File::options().read(true).write(true).open(pipe).unwrap();
        let (sender, moved) = mpsc::channel();
        thread::spawn(move || {
            while pipe.read(&mut [0; 4096]).is_ok() && sender.send(Instant::now()).is_ok() {}
        });
        Self { directory, moved }
    }

    fn units(&self) -> String {
        let (pipe, sink) = (self.directory.path().join("pipe"), self.directory.path().join("sink"));
        format!(
            "detection = {{ air = {{}}, by_file = {{}}, by_exec = {{}} }}\n\
             action = {{ by_file.file = {pipe:?}, by_exec.exec = ['tee', {pipe:?}], vent.file = {sink:?} }}"
        )
    }

    /// Gives a node a reading that fires the action of the same name, and returns when that began.
    fn fire(&self, client: &Client, runtime: &tokio::runtime::Runtime, unit: &str) -> Instant {
        runtime.block_on(client.detect(unit, "1", PATIENCE)).unwrap();
        self.moved.recv_timeout(PATIENCE).unwrap()
    }
}

fn rules() -> String {
    let probe = |unit| {
        format!(
            "[[rule]]\nname = '{unit}'\nwhen = '{unit} > 0'\neach = true\naction = '{unit}'\nvalue = 1\n"
        )
    };
    let threshold = |n| {
        format!(
            "[[rule]]\nname = 'r{n}'\nwhen = 'air > {n} && air < 1000'\naction = 'vent'\nvalue = 1\nclear_value = 0\n"
        )
    };
    (0..RULES).map(threshold).chain(["by_file", "by_exec"].map(probe)).collect()
}

pub fn run(table: &mut Table) {
    let (lab, actuator) = (Lab::new(3), Actuator::new());
    let mut cluster = fleet::configure(&lab);
    for node in &mut cluster[..2] {
        node.join("bench", &actuator.units(), &rules());
    }
    fleet::start(&mut cluster);
    latency(table, &cluster, &actuator);
    rate(table, &cluster, &actuator);
    takeover(table, &mut cluster, &actuator);
}

fn latency(table: &mut Table, cluster: &Cluster, actuator: &Actuator) {
    let (client, runtime) = (Client::unix(cluster[cluster.roles().1].socket()), runtime());
    for (unit, kind) in [("by_file", "a `file`"), ("by_exec", "an `exec`")] {
        let measure = |_| {
            thread::sleep(Duration::from_millis(10));
            let began = Instant::now();
            (actuator.fire(&client, &runtime, unit) - began).as_secs_f64() * 1e3
        };
        let millis: Samples = (0..READINGS).map(measure).collect();
        let figure = format!("From a reading at the replica to {kind} action at the principal");
        table.row(
            &figure,
            "Median under 10 ms",
            &format!("{millis:.1} ms"),
            millis.median() < 10.0,
        );
    }
}

fn rate(table: &mut Table, cluster: &Cluster, actuator: &Actuator) {
    let (node, runtime) = (&cluster[cluster.roles().1], runtime());
    let clients: Vec<_> = (0..CLIENTS).map(|_| Client::unix(node.socket())).collect();
    let flood = async |client: &Client| {
        for step in 0..FLOOD {
            // Up and down, so that rules keep starting and ending.
            let air = (step % (2 * RULES)).abs_diff(RULES);
            client.detect("air", air.to_string(), PATIENCE).await.unwrap();
        }
    };
    let round = |_| {
        let began = Instant::now();
        runtime.block_on(join_all(clients.iter().map(flood)));
        // This is evaluated after them all.
        (CLIENTS * FLOOD) as f64
            / (actuator.fire(&clients[0], &runtime, "by_file") - began).as_secs_f64()
    };
    let rates: Samples = (0..ROUNDS).map(round).collect();
    table.row(
        "Readings a second, each against 100 rules",
        "At least 1,000",
        &rates.to_string(),
        rates.median() >= 1e3,
    );
}

fn takeover(table: &mut Table, cluster: &mut Cluster, actuator: &Actuator) {
    let runtime = runtime();
    let kill = |number: usize| {
        let (principal, replica) = cluster.roles();
        // The kills fall at all phases of the replica's pings.
        thread::sleep(Duration::from_millis(1000 + 300 * number as u64 / KILLS as u64));
        let killed = Instant::now();
        cluster[principal].kill();
        let acted = actuator.fire(&Client::unix(cluster[replica].socket()), &runtime, "by_file");
        fleet::start(cluster);
        acted - killed
    };
    let times = Timings::of((0..KILLS).map(kill).collect());
    let (figure, result) = (
        "From `kill -9` of the principal to the replica's first action",
        format!("{KILLS} kills: {times}"),
    );
    table.row(figure, "At most 2 s", &result, times.maximum <= Duration::from_secs(2));
}
