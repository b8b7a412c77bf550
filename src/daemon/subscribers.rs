//! Feeds each subscriber at its own pace. One that does not read holds only its place in the log.

use std::collections::BTreeMap;
use std::future::pending;

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt as _, StreamExt as _};
use tokio::sync::mpsc::Sender;
use tokio::sync::mpsc::error::TrySendError;

use super::disk::{DiskThread, Reader, Task};
use crate::model::Time;
use crate::protocol::rmp::{Delivery, Entry, Read, Rmp, Subscription};

/// Replays share a thread with the log's syncs, so few run at a time, and each step is short.
const MAX_READS: usize = 4;
const READ_BYTES: usize = 256 << 10;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct SubscriberId(u64);

#[derive(Default)]
pub struct Subscribers {
    all: BTreeMap<SubscriberId, Subscriber>,
    last_id: SubscriberId,
    /// One for each subscriber in [`State::Full`], which ends when it has room or has gone.
    room: FuturesUnordered<BoxFuture<'static, SubscriberId>>,
    reads: usize,
    /// The next read is for one after this if possible, so that replays take turns.
    last_reader: SubscriberId,
}

struct Subscriber {
    subscription: Subscription,
    channel: Sender<Vec<Delivery>>,
    state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Ready,
    /// Its channel has no room.
    Full,
    /// The disk thread is reading for it.
    Reading,
    /// Its read failed, and would again until the node learns what the log retains.
    Stalled,
}

impl Subscribers {
    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub fn add(&mut self, subscription: Subscription, channel: Sender<Vec<Delivery>>) {
        self.last_id.0 += 1;
        self.all.insert(self.last_id, Subscriber { subscription, channel, state: State::Ready });
    }

    /// Waits until a subscriber that was full can take more. Cancel safe.
    pub async fn room(&mut self) {
        let Some(first) = self.room.next().await else { return pending().await };
        let others = std::iter::from_fn(|| self.room.next().now_or_never().flatten());
        for id in others.chain([first]) {
            self.all.entry(id).and_modify(|subscriber| subscriber.state = State::Ready);
        }
    }

    /// Gives each subscriber what it has room for. RMP's jobs must have been queued on `disk`.
    pub fn feed(&mut self, now: Time, rmp: &mut Rmp, disk: &mut DiskThread) {
        let mut wanted = Vec::new();
        self.all.retain(|&id, Subscriber { subscription, channel, state }| {
            while *state == State::Ready {
                match channel.try_reserve() {
                    Ok(permit) => match rmp.read(now, subscription) {
                        Read::Deliveries(deliveries) => permit.send(deliveries),
                        Read::Stored { from, through } => {
                            wanted.push((id, from, through));
                            break;
                        }
                        Read::Nothing => break,
                    },
                    Err(TrySendError::Full(())) => {
                        self.room.push(channel.clone().reserve_owned().map(move |_| id).boxed());
                        *state = State::Full;
                    }
                    Err(TrySendError::Closed(())) => return false,
                }
            }
            true
        });
        let served = wanted.partition_point(|&(id, ..)| id <= self.last_reader);
        wanted.rotate_left(served);
        for (id, from, through) in wanted.into_iter().take(MAX_READS - self.reads) {
            let reader = Reader::Subscriber(id);
            disk.push(Task::Read { reader, from, through, max_bytes: READ_BYTES });
            self.all.entry(id).and_modify(|subscriber| subscriber.state = State::Reading);
            self.reads += 1;
            self.last_reader = id;
        }
    }

    pub fn handle_read(&mut self, id: SubscriberId, entries: Option<Vec<Entry>>) {
        self.reads -= 1;
        let subscriber = self.all.get_mut(&id).expect("a subscriber stays while it is read for");
        let Some(entries) = entries.filter(|entries| !entries.is_empty()) else {
            subscriber.state = State::Stalled;
            return;
        };
        subscriber.state = State::Ready;
        // It had room when the read began, so this fails only if it has gone.
        if let Ok(permit) = subscriber.channel.try_reserve() {
            permit.send(subscriber.subscription.accept(entries));
        }
    }

    /// Lets those whose reads failed try again.
    pub fn retry(&mut self) {
        for subscriber in self.all.values_mut().filter(|it| it.state == State::Stalled) {
            subscriber.state = State::Ready;
        }
    }
}
