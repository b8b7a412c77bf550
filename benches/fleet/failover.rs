//! How long commits pause when a voter is killed.

use std::thread;
use std::time::{Duration, Instant};

use redy::{Client, PublishOptions};

use crate::common::{Table, Timings, runtime};
use crate::fleet;
use crate::support::{Lab, Node, PATIENCE};

const TARGET: Duration = Duration::from_millis(800);
const LEAST_KILLS: usize = 10;
/// How long the ring is busy, or idle, before a kill.
const LEAD: Duration = Duration::from_millis(700);
/// The first messages after a kill may not need the dead voter, so publishing goes on this long.
const FOLLOW: Duration = Duration::from_secs(1);

/// Kills the voter, and returns the longest gap between the client's confirmations.
type Trial = fn(&Client, &mut Node) -> Duration;

pub fn run(table: &mut Table) {
    for voters in [3, 5] {
        let lab = Lab::new(voters);
        let mut cluster = fleet::configure(&lab);
        fleet::start(&mut cluster);
        let voters = cluster.len();
        let kills = LEAST_KILLS.next_multiple_of(voters);
        for (state, trial) in [("busy", kill_when_busy as Trial), ("idle", kill_when_idle)] {
            let gaps = (0..kills).map(|kill| {
                // The victims take turns, and each round has the publisher at another distance.
                let victim = kill % voters;
                let publisher = (victim + 1 + kill / voters % (voters - 1)) % voters;
                let gap = trial(&Client::unix(cluster[publisher].socket()), &mut cluster[victim]);
                fleet::start(&mut cluster);
                gap
            });
            let gaps = Timings::of(gaps.collect());
            table.row(
                &format!("Pause in commits after `kill -9`, {voters} voters, {state} ring"),
                "At most 0.8 s; aim 0.35 s",
                &format!("{kills} kills: {gaps}"),
                gaps.maximum <= TARGET,
            );
        }
    }
}

fn kill_when_busy(client: &Client, victim: &mut Node) -> Duration {
    thread::scope(|scope| {
        let publisher = scope.spawn(|| longest_gap(client, Instant::now(), LEAD + FOLLOW));
        thread::sleep(LEAD);
        victim.kill();
        publisher.join().unwrap()
    })
}

fn kill_when_idle(client: &Client, victim: &mut Node) -> Duration {
    thread::sleep(LEAD);
    let killed = Instant::now();
    victim.kill();
    longest_gap(client, killed, FOLLOW)
}

/// Publishes one message at a time, until one is confirmed more than `span` after `start`.
fn longest_gap(client: &Client, start: Instant, span: Duration) -> Duration {
    let (runtime, options) = (runtime(), PublishOptions::default().timeout(PATIENCE));
    let (mut confirmed, mut longest) = (start, Duration::ZERO);
    while confirmed < start + span {
        runtime.block_on(client.publish("failover", vec![0; 100], &options)).unwrap();
        let now = Instant::now();
        longest = longest.max(now - confirmed);
        confirmed = now;
    }
    longest
}
