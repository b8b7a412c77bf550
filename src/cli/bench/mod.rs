//! `redy bench`: a publisher and a subscriber, alone or together with others on other nodes.

mod report;
mod tally;

use std::cell::RefCell;
use std::time::{Duration, Instant};

use tokio::sync::Notify;
use tokio::time::{sleep_until, timeout};

use self::report::Report;
use self::tally::{Stamp, Tally};
use super::output::{print, print_json};
use super::{Failure, Global};
use crate::api::Event;
use crate::client::{Client, PublishOptions, Start, Subscription};
use crate::config::{parse_duration, parse_size};
use crate::model::{MAX_PAYLOAD, Qos, check_topic};

/// How long it waits for the others, and then for any message.
const PATIENCE: Duration = Duration::from_secs(60);
/// In a flood, only one message in so many is timed.
const SAMPLE: u64 = 64;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// The size of each message, 16 bytes at least
    #[arg(long, default_value = "100", value_parser = message_size)]
    size: usize,
    /// One of unreliable, reliable, source, total, k:N, majority, all
    #[arg(long, value_name = "LEVEL", default_value_t)]
    qos: Qos,
    /// How long to publish for
    #[arg(long, default_value = "5s", value_parser = parse_duration)]
    duration: Duration,
    /// Publish each message only when the last has been delivered, to measure latency at rest
    #[arg(long, group = "pace")]
    one_at_a_time: bool,
    /// Publish this many messages a second [default: as many as the cluster takes]
    #[arg(long, value_name = "N", group = "pace", value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// Publish nothing, and measure what the other processes do
    #[arg(long, group = "pace")]
    listen: bool,
    /// How many `redy bench` processes take part, on any nodes. They start together
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    processes: u16,
    /// Where to publish. The messages go into the log, and push older ones out
    #[arg(long, default_value = "bench")]
    topic: String,
}

struct Run {
    args: Args,
    client: Client,
    id: u64,
    tally: RefCell<Tally>,
    /// One of this process's messages has been delivered.
    echoed: Notify,
}

pub async fn run(args: Args, global: &Global) -> Result<(), Failure> {
    check_topic(&args.topic).map_err(Failure::usage)?;
    let client = global.client()?;
    let mut events = client.subscribe(&args.topic, Start::Now).await?;
    let id =
        getrandom::u64().map_err(|error| Failure::failed(format!("cannot draw an id: {error}")))?;
    let tally = RefCell::new(Tally::new(id, args.qos));
    let run = Run { args, client, id, tally, echoed: Notify::new() };
    run.meet(&mut events).await?;
    let began = Instant::now();
    let (published, ()) = tokio::try_join!(run.publish(began), run.follow(&mut events))?;
    let report = Report::new(&run.args, &run.tally.borrow(), published, began.elapsed());
    if global.json { print_json(&report) } else { print(report.to_string()) }
}

impl Run {
    /// Greets each newcomer, so that all know of one another whenever each subscribed.
    async fn meet(&self, events: &mut Subscription) -> Result<(), Failure> {
        let (expected, mut greeted) = (usize::from(self.args.processes), 0);
        self.signal(Stamp::HELLO).await?;
        while self.tally.borrow().processes() < expected {
            timeout(PATIENCE, self.take_next(events)).await.map_err(|_| {
                let met = self.tally.borrow().processes();
                Failure::failed(format!(
                    "only {met} of {expected} processes have met; start the others"
                ))
            })??;
            let others = self.tally.borrow().others();
            if std::mem::replace(&mut greeted, others) < others {
                self.signal(Stamp::HELLO).await?;
            }
        }
        Ok(())
    }

    /// Returns how many messages it published.
    async fn publish(&self, began: Instant) -> Result<u64, Failure> {
        let Args { size, qos, duration, one_at_a_time, rate, listen, ref topic, .. } = self.args;
        let options = PublishOptions::default().qos(qos).timeout(PATIENCE);
        let (mut publisher, mut receipts) = self.client.publisher(&options).await?;
        let send = async move {
            let (mut payload, mut number) = (vec![0; size], 0);
            let sample = if one_at_a_time || rate.is_some() { 1 } else { SAMPLE };
            while !listen && (number % sample != 0 || began.elapsed() < duration) {
                // A message that is late counts from when it was due, so that a stall shows in full.
                let due = rate.map(|rate| began + Duration::from_secs(number) / rate);
                if let Some(due) = due.filter(|&due| due > Instant::now()) {
                    sleep_until(due.into()).await;
                }
                if number % sample == 0 {
                    let late = due
                        .map(|due| due + Duration::from_millis(2))
                        .filter(|&it| it < Instant::now());
                    self.tally.borrow_mut().time(number, late.unwrap_or_else(Instant::now));
                }
                Stamp { process: self.id, number }.write(&mut payload);
                publisher.send(topic, &payload).await?;
                number += 1;
                if one_at_a_time {
                    self.echoed.notified().await;
                }
            }
            Ok::<_, Failure>(number)
        };
        let confirm = async {
            while receipts.next().await?.is_some() {}
            Ok::<_, Failure>(())
        };
        let ((), published) = tokio::try_join!(confirm, send)?;
        self.signal(Stamp::END).await?;
        Ok(published)
    }

    async fn follow(&self, events: &mut Subscription) -> Result<(), Failure> {
        let read = async {
            while !self.tally.borrow().have_all_ended() {
                self.take_next(events).await?;
            }
            Ok(())
        };
        timeout(self.args.duration.saturating_add(PATIENCE), read).await.unwrap_or_else(|_| {
            Err(Failure::failed("another process has not ended; give them all the same --duration"))
        })
    }

    async fn take_next(&self, events: &mut Subscription) -> Result<(), Failure> {
        match events.next().await? {
            Event::Message(message) => {
                if self.tally.borrow_mut().take(&message.payload).map_err(Failure::failed)? {
                    self.echoed.notify_one();
                }
                Ok(())
            }
            Event::Ring(_) => {
                self.tally.borrow_mut().ring_changes += 1;
                Ok(())
            }
            Event::Gap(_) => {
                Err(Failure::failed("the log outran this subscriber; raise `storage.retain`"))
            }
            Event::Retracted(_) => {
                Err(Failure::failed("this node was cut off from the ring; check `redy status`"))
            }
        }
    }

    async fn signal(&self, number: u64) -> Result<(), Failure> {
        let mut payload = vec![0; Stamp::SIZE];
        Stamp { process: self.id, number }.write(&mut payload);
        self.client.publish(&self.args.topic, payload, &PublishOptions::default()).await?;
        Ok(())
    }
}

fn message_size(text: &str) -> Result<usize, String> {
    let size = usize::try_from(parse_size(text)?).ok();
    size.filter(|size| (Stamp::SIZE..=MAX_PAYLOAD).contains(size))
        .ok_or_else(|| format!("write a size from {} bytes to 1MiB", Stamp::SIZE))
}
