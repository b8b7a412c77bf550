//! What the demo does. Each step checks a claim before it prints it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::{try_join, try_join_all};

use super::claims::{check, passed, seconds};
use super::greenhouse;
use super::site::{Daemon, Site};
use crate::api::Event;
use crate::cli::Failure;
use crate::cli::output::print;
use crate::client::{Client, PublishOptions, Start};

/// How many messages a node publishes in each step.
const ROUND: u32 = 50;
const ROWS_SHOWN: usize = 4;
const FILE_NAME: &str = "firmware";
const FILE_MIB: usize = 4;

/// Payloads by seq.
type Log = BTreeMap<u64, Bytes>;

pub async fn run(site: &mut Site) -> Result<(), Failure> {
    site.start().await?;
    print("Three daemons have found each other by multicast on loopback, and formed a ring.\n")?;
    let mut confirmed = publish_at_once(site).await?;
    confirmed.extend(crash(site).await?);
    restart(site, &confirmed).await?;
    spread_a_file(site).await?;
    show_peers(site).await?;
    greenhouse::run(site).await
}

async fn publish_at_once(site: &Site) -> Result<Log, Failure> {
    print("\nAll three publish at once. Each delivers:\n")?;
    let streams = site.daemons.iter().map(|daemon| publish(daemon, 0..ROUND));
    let confirmed: Log = try_join_all(streams).await?.into_iter().flatten().collect();
    check(confirmed.len() == site.daemons.len() * ROUND as usize, "two messages got one seq")?;
    let logs = audit(site, &confirmed).await?;

    print(row("seq", site.daemons.iter().map(|daemon| format!("at {}", daemon.name))))?;
    for seq in confirmed.keys().take(ROWS_SHOWN) {
        let payloads = logs.iter().map(|log| String::from_utf8_lossy(&log[seq]).into_owned());
        print(row(&seq.to_string(), payloads))?;
    }
    passed(format!("{} messages, in the same order on all three", confirmed.len()))?;
    Ok(confirmed)
}

async fn crash(site: &mut Site) -> Result<Log, Failure> {
    let [one, two, victim] = &mut site.daemons;
    print(format!("\nkill -9 {}, while the others publish.\n", victim.name))?;
    let middle = ROUND + ROUND / 2;
    let around_the_crash = async {
        let mut confirmed = publish(one, ROUND..middle).await?;
        victim.kill();
        // The first few may not need the dead node.
        let mut stall = Duration::ZERO;
        for number in middle..2 * ROUND {
            let began = Instant::now();
            confirmed.extend(publish(one, number..number + 1).await?);
            stall = stall.max(began.elapsed());
        }
        Ok((confirmed, stall))
    };
    let ((mut confirmed, stall), others) =
        try_join(around_the_crash, publish(two, ROUND..2 * ROUND)).await?;
    confirmed.extend(others);
    check(confirmed.len() == 2 * ROUND as usize, "two messages got one seq")?;
    passed(format!("commits paused for {}, and no publish failed", seconds(stall)))?;
    Ok(confirmed)
}

async fn restart(site: &mut Site, confirmed: &Log) -> Result<(), Failure> {
    site.start().await?;
    audit(site, confirmed).await?;
    let (name, count) = (site.daemons[2].name, confirmed.len());
    passed(format!("restarted, {name} has the same log as the others: {count} messages"))
}

async fn spread_a_file(site: &mut Site) -> Result<(), Failure> {
    let mut content = vec![0; FILE_MIB << 20];
    blake3::Hasher::new().finalize_xof().fill(&mut content);
    let [source, others @ ..] = &mut site.daemons;
    print(format!("\n{} is given a file of {FILE_MIB} MiB.\n", source.name))?;
    let started = Instant::now();
    source.client.put_artifact(FILE_NAME, &content[..], None).await?;
    for daemon in others.iter_mut() {
        daemon.wait_for(|status| status.artifacts.iter().any(|it| it.name == FILE_NAME)).await?;
    }
    let took = started.elapsed();
    for daemon in others {
        check(download(&daemon.client).await? == content, "a copy of the file differs")?;
    }
    passed(format!("all three have it after {}, byte for byte", seconds(took)))
}

async fn download(client: &Client) -> Result<Vec<u8>, Failure> {
    let mut download = client.get_artifact(FILE_NAME).await?;
    let mut content = Vec::new();
    while let Some(piece) = download.next().await? {
        content.extend_from_slice(&piece);
    }
    Ok(content)
}

async fn show_peers(site: &mut Site) -> Result<(), Failure> {
    print("\nEach knows its peers, with no list to maintain.\n")?;
    let others = site.daemons.len() - 1;
    for daemon in &mut site.daemons {
        let status = daemon.wait_for(|status| status.peers.len() == others).await?;
        let mut peers: Vec<_> = status.peers.into_iter().map(|peer| peer.name).collect();
        peers.sort();
        print(format!("  {}: {}\n", daemon.name, peers.join(", ")))?;
    }
    Ok(())
}

/// Publishes one message at a time, as a sensor would, and returns what was confirmed.
async fn publish(daemon: &Daemon, numbers: Range<u32>) -> Result<Log, Failure> {
    let mut confirmed = Log::new();
    for number in numbers {
        let payload = Bytes::from(format!("{} #{}", daemon.name, number + 1));
        let receipt =
            daemon.client.publish("demo", payload.clone(), &PublishOptions::default()).await?;
        let seq = receipt.seq.ok_or_else(|| Failure::failed("a message got no seq"))?;
        confirmed.insert(seq, payload);
    }
    Ok(confirmed)
}

/// Reads each node's log, and checks that it holds just what was confirmed, where it was confirmed.
async fn audit(site: &Site, confirmed: &Log) -> Result<Vec<Log>, Failure> {
    let read = site.daemons.iter().map(|daemon| read_log(&daemon.client, confirmed.len()));
    let logs = try_join_all(read).await?;
    check(logs.iter().all(|log| log == confirmed), "a log differs from what was confirmed")?;
    Ok(logs)
}

async fn read_log(client: &Client, count: usize) -> Result<Log, Failure> {
    let mut events = client.subscribe("demo", Start::From(1)).await?;
    let mut log = Log::new();
    while log.len() < count {
        if let Event::Message(message) = events.next().await? {
            let last = log.keys().next_back().copied();
            let seq = message.seq.filter(|&seq| Some(seq) > last);
            let seq = seq.ok_or_else(|| Failure::failed("a message came out of order"))?;
            log.insert(seq, message.payload);
        }
    }
    Ok(log)
}

fn row(seq: &str, cells: impl Iterator<Item = String>) -> String {
    let cells: String = cells.map(|cell| format!("{cell:<11}")).collect();
    format!("  {seq:>3}   {}\n", cells.trim_end())
}
