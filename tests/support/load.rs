//! Publishers that keep going through faults, and an audit of the log against what they were told.

use std::collections::BTreeMap;
use std::io::{self, Write as _};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::{Cli, Cluster, Event, Node, Output, Process, messages, wait_until};

/// Each publisher is given a burst of lines, and then a pause.
const BURST: usize = 20;
const PAUSE: Duration = Duration::from_millis(20);
/// The most lines that a publisher is given beyond those confirmed.
const WINDOW: usize = 10 * BURST;

/// A `redy publish --lines` at each node, which is run again whenever it fails.
pub struct Load {
    publishers: Vec<Publisher>,
}

struct Publisher {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<Vec<Run>>>,
}

#[derive(Default)]
struct Shared {
    stop: AtomicBool,
    confirmed: AtomicUsize,
    pause: Duration,
}

/// One `redy publish --lines`, on a topic of its own.
struct Run {
    sender: String,
    topic: String,
    given: usize,
    output: Output,
}

impl Load {
    /// Starts publishing at every node, and waits until each has had messages confirmed.
    #[track_caller]
    pub fn start(cluster: &Cluster) -> Self {
        Self::paced(cluster, PAUSE)
    }

    /// The same, with another pause between bursts.
    #[track_caller]
    pub fn paced(cluster: &Cluster, pause: Duration) -> Self {
        let start = |node: &Node| Publisher::start(node.name(), Cli::clone(node), pause);
        let load = Self { publishers: cluster.iter().map(start).collect() };
        load.progress(0..cluster.len());
        load
    }

    /// Waits until each of `nodes` has confirmed lines that it was given after this call.
    #[track_caller]
    pub fn progress(&self, nodes: impl IntoIterator<Item = usize>) {
        let confirmed = |node: usize| self.publishers[node].shared.confirmed.load(Relaxed);
        let goals: Vec<_> = nodes.into_iter().map(|it| (it, confirmed(it) + 2 * WINDOW)).collect();
        for (node, goal) in goals {
            wait_until(&format!("confirmations at n{node}"), || confirmed(node) >= goal);
        }
    }

    /// Stops publishing, and asserts that all nodes have one log, which bears out all that the
    /// publishers were told and holds nothing else. Returns that log.
    #[track_caller]
    pub fn audit(self, cluster: &Cluster) -> Vec<Event> {
        self.audit_from(cluster, 1)
    }

    /// The same for the log from a seq that was committed before the load started.
    #[track_caller]
    pub fn audit_from(mut self, cluster: &Cluster, first: u64) -> Vec<Event> {
        self.progress(0..cluster.len());
        let runs: Vec<_> = self.publishers.iter_mut().flat_map(|it| it.stop().unwrap()).collect();
        let log = cluster.common_log_from(first);
        assert_eq!(log[0].seq, Some(first), "the log is not whole");
        let mut by_topic = BTreeMap::<&str, Vec<&Event>>::new();
        for message in messages(&log) {
            by_topic.entry(&message.topic).or_default().push(message);
        }
        for run in &runs {
            run.audit(&by_topic.remove(&*run.topic).unwrap_or_default());
        }
        let stray = by_topic.keys().find(|topic| topic.starts_with("load/"));
        assert_eq!(stray, None, "no one published to this topic");
        log
    }
}

impl Publisher {
    fn start(name: &str, cli: Cli, pause: Duration) -> Self {
        let shared = Arc::new(Shared { pause, ..Shared::default() });
        let (name, theirs) = (name.to_owned(), Arc::clone(&shared));
        let thread = thread::spawn(move || {
            let mut runs = Vec::new();
            while !theirs.stop.load(Relaxed) {
                runs.push(Run::perform(&name, runs.len(), &cli, &theirs));
                thread::sleep(5 * PAUSE);
            }
            runs
        });
        Self { shared, thread: Some(thread) }
    }

    fn stop(&mut self) -> thread::Result<Vec<Run>> {
        self.shared.stop.store(true, Relaxed);
        self.thread.take().map_or(Ok(Vec::new()), JoinHandle::join)
    }
}

impl Drop for Publisher {
    fn drop(&mut self) {
        self.stop().ok();
    }
}

impl Run {
    fn perform(sender: &str, number: usize, cli: &Cli, shared: &Shared) -> Self {
        let topic = format!("load/{sender}/{number}");
        let (reader, mut stdin) = io::pipe().unwrap();
        let mut command = cli.command(&format!("publish {topic} --lines --timeout 2s"));
        let mut process = Process::with_stdin(&mut command, reader);
        let (mut given, mut confirmed) = (0, 0);
        while !shared.stop.load(Relaxed) && process.is_running() {
            let printed = memchr::memchr_iter(b'\n', &process.stdout()).count();
            shared.confirmed.fetch_add(printed - confirmed, Relaxed);
            confirmed = printed;
            if given + BURST <= confirmed + WINDOW {
                let burst: String = (given..given + BURST).map(|n| line(n) + "\n").collect();
                given += BURST;
                // If the publisher has just ended, the next turn notices.
                stdin.write_all(burst.as_bytes()).ok();
            }
            thread::sleep(shared.pause);
        }
        drop(stdin);
        Self { sender: sender.to_owned(), topic, given, output: process.finish() }
    }

    fn audit(&self, logged: &[&Event]) {
        let Self { sender, topic, given, output } = self;
        // This one comparison rules out a repeat, a hole and a swap.
        for (number, message) in logged.iter().enumerate() {
            assert_eq!(message.payload, line(number), "{topic} is no prefix of its input");
            assert_eq!(&message.sender, sender);
        }
        let confirmed = output.seqs();
        for (number, &seq) in confirmed.iter().enumerate() {
            let found = logged.get(number).and_then(|message| message.seq);
            assert_eq!(found, Some(seq), "{topic}: line {number} is not where it was confirmed");
        }
        let allowed = match output.status.code() {
            Some(0) => {
                assert_eq!(confirmed.len(), *given, "{topic} ended well, with lines unconfirmed");
                *given
            }
            Some(1 | 3) => confirmed.len(),
            Some(4) => *given,
            _ => panic!("{topic} ended with {}: {}", output.status, output.stderr),
        };
        assert!(
            logged.len() <= allowed,
            "{topic} has {} lines in the log, but its publisher allowed for {allowed}: {}",
            logged.len(),
            output.stderr
        );
    }
}

/// Most lines share a datagram, and a few need several.
fn line(number: usize) -> String {
    let padding = if number % 100 == 99 { 4000 } else { number % 100 };
    format!("{number} {}", "x".repeat(padding))
}
