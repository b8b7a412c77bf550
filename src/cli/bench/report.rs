//! The result of a benchmark.

use std::fmt;
use std::time::Duration;

use serde::Serialize;

use super::Args;
use super::tally::Tally;

#[derive(Serialize)]
pub struct Report {
    size: usize,
    qos: String,
    seconds: f64,
    /// By this process, and to it from all.
    published: u64,
    delivered: u64,
    messages_per_second: f64,
    bytes_per_second: f64,
    /// What was delivered from each process that published, most first.
    senders: Vec<u64>,
    order: String,
    ring_changes: u64,
    latency_us: Option<Latency>,
}

#[derive(Serialize)]
struct Latency {
    p50: u64,
    p90: u64,
    p99: u64,
    p999: u64,
    max: u64,
}

impl Report {
    pub fn new(args: &Args, tally: &Tally, published: u64, took: Duration) -> Self {
        let mut senders: Vec<_> =
            tally.senders.iter().map(|it| it.delivered).filter(|&it| it > 0).collect();
        senders.sort_by(|a, b| b.cmp(a));
        let (delivered, seconds) = (senders.iter().sum::<u64>(), took.as_secs_f64());
        let [p50, p90, p99, p999, max] =
            [0.5, 0.9, 0.99, 0.999, 1.0].map(|it| tally.latency.value_at_quantile(it));
        Self {
            size: args.size,
            qos: args.qos.to_string(),
            seconds,
            published,
            delivered,
            messages_per_second: delivered as f64 / seconds,
            bytes_per_second: tally.bytes as f64 / seconds,
            senders,
            order: format!("{:016x}", tally.order),
            ring_changes: tally.ring_changes,
            latency_us: (!tally.latency.is_empty()).then_some(Latency { p50, p90, p99, p999, max }),
        }
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { size, qos, seconds, published, delivered, order, ring_changes, .. } = self;
        writeln!(f, "Published  {published} messages of {size} B at {qos}")?;
        writeln!(f, "Delivered  {delivered} in {seconds:.2} s, in the order {order}")?;
        writeln!(
            f,
            "Rate       {:.0} messages/s, {:.1} MB/s",
            self.messages_per_second,
            self.bytes_per_second / 1e6
        )?;
        if let [most, .., least] = self.senders[..] {
            writeln!(f, "Senders    {}, with {least} to {most} messages each", self.senders.len())?;
        }
        if let Some(Latency { p50, p90, p99, p999, max }) = self.latency_us {
            writeln!(f, "Latency    p50 {p50}, p90 {p90}, p99 {p99}, p99.9 {p999}, max {max} µs")?;
        }
        if *ring_changes > 0 {
            writeln!(f, "Ring       changed {ring_changes} times meanwhile")?;
        }
        Ok(())
    }
}
