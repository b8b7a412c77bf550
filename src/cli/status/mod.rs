//! `redy status`.

mod subsystem;

use std::time::Duration;

use bytesize::ByteSize;
use tokio::time::{Instant, sleep};

use self::subsystem::{describe_action, describe_detection, describe_rules, describe_subsystem};
use super::output::{print, print_json};
use super::{Failure, Global};
use crate::api::{RingStatus, Role, Status};
use crate::client::ErrorKind;
use crate::config::parse_duration;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// First wait this long, at most, for the daemon to run and have a quorum and, after a wipe, its
    /// history and its vote (such as 30s)
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    wait: Option<Duration>,
}

pub async fn run(args: Args, global: &Global) -> Result<(), Failure> {
    let status = match args.wait {
        Some(wait) => wait_for_quorum(global, wait).await?,
        None => global.client()?.status().await?,
    };
    if global.json { print_json(&status) } else { print(render(&status)) }
}

/// Looks for the daemon afresh until it answers, because which socket is the default depends on
/// which exists, and a daemon that is starting has none yet.
async fn wait_for_quorum(global: &Global, wait: Duration) -> Result<Status, Failure> {
    const RETRY: Duration = Duration::from_millis(25);
    let started = Instant::now();
    loop {
        let client = global.client()?;
        match client.status().await {
            Err(error) if error.code() == "unreachable" && started.elapsed() < wait => {
                sleep(RETRY).await;
            }
            Err(error) if error.kind() == ErrorKind::Unreachable => return Err(error.into()),
            _ => return Ok(client.wait_for_quorum(wait.saturating_sub(started.elapsed())).await?),
        }
    }
}

fn render(status: &Status) -> String {
    let Status { node, ring, peers, artifacts, subsystem, outbox, warnings } = status;
    let role = match ring.role {
        Role::Voter => "voter",
        Role::Listener => "listener",
    };
    let address = node.address.map_or("no address".to_owned(), |address| address.to_string());
    let mut text = String::new();
    let mut section = |label, rows: Vec<String>| {
        for (index, row) in rows.iter().enumerate() {
            text += &format!("{:<11}{row}\n", if index == 0 { label } else { "" });
        }
    };
    section("Node", vec![format!("{}, {role}, {address}, redy {}", node.name, node.version)]);
    section("Ring", vec![describe_ring(ring)]);
    section("Voters", columns(ring.voters.iter().map(|name| describe_voter(name, ring))));
    if ring.head > 0 {
        let RingStatus { first, head, committed, feature_level, .. } = ring;
        // A daemon of release 0.1.0 gives no level.
        let level = feature_level.max(&1);
        section(
            "Log",
            vec![format!(
                "seq {first} to {head}, committed through {committed}, feature level {level}"
            )],
        );
    }
    if outbox.messages > 0 {
        section("Outbox", vec![format!("{} waiting, {}", outbox.messages, ByteSize(outbox.bytes))]);
    }
    if let Some(subsystem) = subsystem {
        section("Subsystem", vec![describe_subsystem(subsystem)]);
        section("Detection", columns(subsystem.detections.iter().map(describe_detection)));
        section("Rules", describe_rules(&subsystem.rules));
        section("Action", columns(subsystem.actions.iter().map(describe_action)));
    }
    let peers = peers.iter().map(|peer| (&*peer.name, peer.address.to_string()));
    section("Peers", if peers.len() == 0 { vec!["none".to_owned()] } else { columns(peers) });
    let artifacts = artifacts.iter().map(|artifact| {
        (&*artifact.name, format!("version {}, {}", artifact.version, ByteSize(artifact.size)))
    });
    section("Artifacts", columns(artifacts));
    section("Warnings", warnings.clone());
    text
}

fn describe_ring(ring: &RingStatus) -> String {
    let quorum = if ring.quorum { "quorum" } else { "NO QUORUM" };
    let (up, voters) = (ring.members.len(), ring.voters.len());
    match &ring.id {
        None => format!("{quorum}, no ring founded or joined yet"),
        Some(id) if ring.quorum => {
            format!("{quorum}, {up} of {voters} voters, epoch {}, id {id}", ring.epoch)
        }
        Some(id) => {
            let majority = voters / 2 + 1;
            format!("{quorum}, needs {majority} of {voters} voters, epoch {}, id {id}", ring.epoch)
        }
    }
}

fn describe_voter<'a>(name: &'a String, ring: &RingStatus) -> (&'a str, String) {
    // Without a quorum, `members` says only who was in the last ring.
    let state = match (ring.quorum, ring.members.contains(name)) {
        (false, _) if ring.missing.contains(name) => "MISSING",
        (false, _) => "",
        (true, false) => "MISSING",
        (true, true) if ring.token.as_ref() == Some(name) => "up, has the token",
        (true, true) => "up",
    };
    (name, state.to_owned())
}

/// Lines up what follows each name.
pub(super) fn columns<'a>(rows: impl Iterator<Item = (&'a str, String)> + Clone) -> Vec<String> {
    let width = rows.clone().map(|(name, _)| name.chars().count()).max().unwrap_or(0);
    rows.map(|(name, rest)| format!("{name:<width$}  {rest}").trim_end().to_owned()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trouble_stands_out() {
        let json = r#"{
            "node": {"name": "pi-1", "address": "192.0.2.1:7474", "version": "1.0.0"},
            "ring": {"quorum": true, "role": "voter", "epoch": 7, "id": "ab", "token": "pi-2",
                     "first": 1, "head": 44, "committed": 43,
                     "members": ["pi-1", "pi-2"], "voters": ["pi-1", "pi-2", "cellar"]},
            "peers": [{"name": "pi-2", "address": "192.0.2.2:7474", "age": 1}],
            "artifacts": [{"name": "firmware", "version": 3, "size": 1048576}],
            "warnings": ["multicast is not getting through"]
        }"#;
        let expected = "\
Node       pi-1, voter, 192.0.2.1:7474, redy 1.0.0
Ring       quorum, 2 of 3 voters, epoch 7, id ab
Voters     pi-1    up
           pi-2    up, has the token
           cellar  MISSING
Log        seq 1 to 44, committed through 43, feature level 1
Peers      pi-2  192.0.2.2:7474
Artifacts  firmware  version 3, 1.0 MiB
Warnings   multicast is not getting through
";
        assert_eq!(render(&serde_json::from_str(json).unwrap()), expected);
        assert!(render(&Status::default()).contains("NO QUORUM, no ring"));
    }
}
