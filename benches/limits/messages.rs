//! The cost of messages, from their publisher to their subscribers.

use std::time::Duration;

use futures_util::future::try_join_all;
use redy::{Client, Event, PublishOptions, Start};

use crate::common::runtime;
use crate::cost::{Meter, cluster};

fn lines(count: usize, length: usize) -> String {
    format!("{}\n", "x".repeat(length)).repeat(count)
}

/// Publishes `count` lines at one of two voters, and reads them at the other.
fn carry(options: &str, count: usize, length: usize) -> Duration {
    let mut cluster = cluster(2);
    cluster.start();
    let meter = Meter::start(&mut cluster);
    cluster[0]
        .feed(&format!("publish a --lines {options}"), lines(count, length))
        .finish()
        .exits(0);
    cluster[1].run(&format!("subscribe a --from start --count {count}")).exits(0);
    meter.read()
}

pub fn payload(bytes: usize) -> Duration {
    carry("", 30, bytes)
}

/// No two messages share a topic, so that each is sent and matched in full.
pub fn topic(levels: usize) -> Duration {
    let (mut cluster, count) = (cluster(2), 10_000);
    cluster.start();
    let (meter, client) = (Meter::start(&mut cluster), Client::unix(cluster[0].socket()));
    runtime().block_on(async {
        let (mut publisher, mut receipts) = client.publisher(&Default::default()).await.unwrap();
        let send = async move {
            for number in 0..count {
                publisher.send(&format!("{}{number}", "a/".repeat(levels)), b"").await.unwrap();
            }
        };
        tokio::join!(send, async { while receipts.next().await.unwrap().is_some() {} });
    });
    let filter = "+/".repeat(levels) + "+";
    cluster[1].run(&format!("subscribe {filter} --from start --count {count}")).exits(0);
    meter.read()
}

pub fn ids(count: usize) -> Duration {
    carry("--id key", count, 100)
}

pub fn subscribers(count: usize) -> Duration {
    let mut cluster = cluster(1);
    cluster.start();
    let (meter, client) = (Meter::start(&mut cluster), Client::unix(cluster[0].socket()));
    runtime().block_on(async {
        let subscribing = (0..count).map(|_| client.subscribe("a", Start::Now));
        let mut subscriptions = try_join_all(subscribing).await.unwrap();
        for _ in 0..100 {
            client.publish("a", "open", &PublishOptions::default()).await.unwrap();
            for subscription in &mut subscriptions {
                while !matches!(subscription.next().await.unwrap(), Event::Message(_)) {}
            }
        }
    });
    meter.read()
}

/// The cost to a node that queues without a quorum, until it has delivered everything.
pub fn outbox(count: usize) -> Duration {
    let mut cluster = cluster(2);
    cluster.start();
    cluster[1].kill();
    let meter = Meter::start(&mut cluster[..1]);
    cluster[0].feed("publish a --lines --queue", lines(count, 1000)).finish().exits(0);
    cluster[1].start();
    cluster[0].run(&format!("subscribe a --from start --count {count}")).exits(0);
    meter.read()
}

/// The cost to the voter. Each start of the listener is a sender, and a boot to be trusted.
pub fn senders(count: usize) -> Duration {
    let mut cluster = cluster(2);
    cluster.voters(1).start();
    let meter = Meter::start(&mut cluster[..1]);
    for _ in 0..count {
        cluster[1].stop();
        cluster[1].start();
        cluster[1].publish("a open");
    }
    meter.read()
}
