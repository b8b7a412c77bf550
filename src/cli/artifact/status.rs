//! `redy artifact status`.

use std::time::Duration;

use bytesize::ByteSize;
use tokio::time::{Instant, sleep};

use super::progress_bar;
use crate::api::{Rollout, RolloutNode, RolloutState};
use crate::cli::output::{print, print_json};
use crate::cli::status::columns;
use crate::cli::stderr::note;
use crate::cli::{Failure, Global};
use crate::client::Client;
use crate::config::parse_duration;
use crate::protocol::artifacts::ArtifactName;

const RECHECK: Duration = Duration::from_millis(200);

/// The steps of the progress bar that each node is worth.
const STEPS: u64 = 1000;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The artifact's name
    name: ArtifactName,
    /// Follow the rollout until every node that answers has the newest version, or refuses it
    #[arg(long)]
    wait: bool,
    /// Give up waiting after this long (such as 10m)
    #[arg(long, value_name = "DURATION", value_parser = parse_duration, requires = "wait")]
    timeout: Option<Duration>,
}

pub async fn run(Args { name, wait, timeout }: Args, global: &Global) -> Result<(), Failure> {
    let client = global.client()?;
    let mut rollout = client.rollout(name.as_str()).await?;
    if wait {
        rollout = follow(&client, rollout, timeout).await?;
    }
    let printed = if global.json { print_json(&rollout) } else { print(render(&rollout)) };
    if wait { verdict(&rollout).and(printed) } else { printed }
}

async fn follow(
    client: &Client,
    mut rollout: Rollout,
    timeout: Option<Duration>,
) -> Result<Rollout, Failure> {
    let started = Instant::now();
    let bar = progress_bar(None, "[{wide_bar}] {percent}%, {msg}");
    while !rollout.finished && timeout.is_none_or(|timeout| started.elapsed() < timeout) {
        bar.set_length(STEPS * rollout.nodes.len() as u64);
        bar.set_position(rollout.nodes.iter().map(steps).sum());
        bar.set_message(tally(&rollout));
        sleep(RECHECK).await;
        let next = client.rollout(&rollout.name).await?;
        if next.version < rollout.version {
            return Err(Failure::failed(format!(
                "no node that answers has version {} any more; start one that does, or put it again",
                rollout.version
            )));
        }
        let is_gone = |node: &&RolloutNode| next.nodes.iter().all(|other| other.id != node.id);
        let unfinished = rollout.nodes.iter().filter(|node| node.state != RolloutState::Current);
        for node in unfinished.filter(is_gone) {
            bar.suspend(|| note(format_args!("{} stopped answering, and is left out", node.name)));
        }
        rollout = next;
    }
    Ok(rollout)
}

fn verdict(rollout: &Rollout) -> Result<(), Failure> {
    match rollout.nodes.iter().find_map(|node| Some((&node.name, node.reason.as_ref()?))) {
        _ if !rollout.finished => {
            Err(Failure::failed(format!("the time is up, with {}; it goes on", tally(rollout))))
        }
        Some((node, reason)) => Err(Failure::failed(format!("{node} refused it: {reason}"))),
        None => Ok(()),
    }
}

fn steps(node: &RolloutNode) -> u64 {
    match (node.state, node.received.zip(node.size)) {
        (RolloutState::Current | RolloutState::Refused, _) => STEPS,
        (_, Some((received, size))) => received.saturating_mul(STEPS) / size.max(1),
        _ => 0,
    }
}

fn tally(Rollout { version, removed, nodes, .. }: &Rollout) -> String {
    let current = nodes.iter().filter(|node| node.state == RolloutState::Current).count();
    let kind = if *removed { " (removed)" } else { "" };
    format!("version {version}{kind} at {current} of {} nodes", nodes.len())
}

fn render(rollout: &Rollout) -> String {
    let rows = columns(rollout.nodes.iter().map(|node| (node.name.as_str(), describe(node))));
    format!("{}: {}\n{}\n", rollout.name, tally(rollout), rows.join("\n"))
}

fn describe(node: &RolloutNode) -> String {
    let held = node.version.map_or("nothing".to_owned(), |version| format!("version {version}"));
    let bytes = |count: Option<u64>| ByteSize(count.unwrap_or_default());
    match node.state {
        RolloutState::Current => held,
        RolloutState::Fetching => {
            format!("{held}, fetching: {} of {}", bytes(node.received), bytes(node.size))
        }
        RolloutState::Refused => {
            format!("{held}, REFUSED: {}", node.reason.as_deref().unwrap_or_default())
        }
        RolloutState::Behind => format!("{held}, behind"),
    }
}
