//! Feeds each subscriber at its own pace.
//!
//! A subscriber is lent one read of the log at a time. When all loans together outgrow their budget,
//! what is unwritten is taken back. So one that does not read holds only its place in the log.

mod holdings;

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::Notify;

use self::holdings::{Copies, Holdings};
use super::disk::{DiskThread, Reader, Task};
use crate::front::{DELIVERIES, Mailbox, Phase};
use crate::model::{Qos, Time};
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
    /// Notified by the mailboxes that are watched.
    changed: Arc<Notify>,
    reads: usize,
    loans: u64,
    /// At least what the mailboxes hold: that at the last count, and all that was lent since.
    lent_bytes: usize,
    copies: Copies,
}

struct Subscriber {
    subscription: Subscription,
    mailbox: Mailbox,
    state: State,
    /// The number of its latest loan. The lowest is served first, and is the first to give back.
    last_loan: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Ready,
    /// The disk thread is reading for it.
    Reading,
    /// Its read failed, and would again until the node learns what the log retains.
    Stalled,
}

/// What a subscriber risks by giving a delivery back, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Risk {
    /// It has not begun the delivery. It gets it again, or a gap.
    None,
    /// It is in the middle of an entry, and is cut off if the log drops that before it reads on.
    Retention,
    /// It is in the middle of a packet that is not in the log, or may not be next there.
    Unordered,
}

impl Subscribers {
    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub fn add(&mut self, subscription: Subscription, mailbox: Mailbox) {
        self.last_id.0 += 1;
        let last_loan = self.loans;
        let subscriber = Subscriber { subscription, mailbox, state: State::Ready, last_loan };
        self.all.insert(self.last_id, subscriber);
    }

    /// Waits until a subscriber that was busy may be able to take more. Cancel safe.
    pub async fn room(&self) {
        self.changed.notified().await;
    }

    /// Serves each subscriber that wants more. RMP's jobs must have been queued on `disk`.
    pub fn feed(&mut self, now: Time, rmp: &mut Rmp, disk: &mut DiskThread) {
        let mut wanting = Vec::new();
        self.all.retain(|&id, subscriber| {
            match (subscriber.state, subscriber.mailbox.phase()) {
                (State::Reading, _) => {}
                (_, Phase::Gone) => return false,
                (State::Ready, Phase::Wanting) => wanting.push((subscriber.last_loan, id)),
                _ => subscriber.mailbox.watch(&self.changed),
            }
            true
        });
        wanting.sort_unstable();
        for (_, id) in wanting {
            if !self.make_room() {
                break;
            }
            let subscriber = self.all.get_mut(&id).expect("only one that holds something is cut");
            match rmp.read(now, &mut subscriber.subscription) {
                Read::Deliveries(deliveries) => self.lend(id, deliveries),
                Read::Stored { from, through } if self.reads < MAX_READS => {
                    let reader = Reader::Subscriber(id);
                    disk.push(Task::Read { reader, from, through, max_bytes: READ_BYTES });
                    subscriber.state = State::Reading;
                    self.reads += 1;
                }
                Read::Stored { .. } | Read::Nothing => {}
            }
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
        let deliveries = subscriber.subscription.accept(entries);
        self.lend(id, deliveries);
    }

    /// Lets those whose reads failed try again.
    pub fn retry(&mut self) {
        for subscriber in self.all.values_mut().filter(|it| it.state == State::Stalled) {
            subscriber.state = State::Ready;
        }
    }

    fn lend(&mut self, id: SubscriberId, mut deliveries: Vec<Delivery>) {
        deliveries.iter_mut().for_each(|delivery| self.copies.share(delivery));
        self.lent_bytes += deliveries.iter().map(holdings::weight).sum::<usize>();
        self.loans += 1;
        let subscriber = self.all.get_mut(&id).expect("it has just been read for");
        subscriber.last_loan = self.loans;
        subscriber.mailbox.put(deliveries);
        // Watching one that has everything would cost each lone message another turn of the loop.
        if !subscriber.subscription.is_caught_up() {
            subscriber.mailbox.watch(&self.changed);
        }
    }

    /// Takes loans back if the budget is used up, and returns whether there is room for another.
    ///
    /// It frees half of the budget, so that the mailboxes are counted only now and then.
    fn make_room(&mut self) -> bool {
        if self.lent_bytes < DELIVERIES {
            return true;
        }
        let mut held = Holdings::of(self.all.values().map(|subscriber| &subscriber.mailbox));
        let mut debtors = Vec::new();
        for (&id, Subscriber { mailbox, last_loan, .. }) in &self.all {
            match mailbox.phase() {
                // One that is about to run keeps its loan, or no loan might ever be used.
                Phase::Woken => mailbox.watch(&self.changed),
                // What many share is the last to go, since it is free only once all have lost it.
                Phase::Writing => debtors.push((held.sharers(mailbox), *last_loan, id)),
                Phase::Wanting | Phase::Gone => {}
            }
        }
        debtors.sort_unstable();
        for risk in [Risk::None, Risk::Retention, Risk::Unordered] {
            for &(.., id) in &debtors {
                if held.bytes() > DELIVERIES / 2 {
                    self.take_back(id, risk).iter().for_each(|delivery| held.remove(delivery));
                }
            }
        }
        self.copies.prune();
        self.lent_bytes = held.bytes();
        self.lent_bytes < DELIVERIES
    }

    /// Takes back what a subscriber can give at no more than this risk.
    fn take_back(&mut self, id: SubscriberId, allowed: Risk) -> Vec<Delivery> {
        let Some(subscriber) = self.all.get_mut(&id) else { return Vec::new() };
        let Subscriber { subscription, mailbox, .. } = subscriber;
        let is_midway = mailbox.is_midway();
        let (keep, is_lost) = mailbox.inspect(|deliveries| {
            let (risk, is_lost) = match deliveries.front().filter(|_| is_midway) {
                None => (Risk::None, false),
                Some(Delivery::Early { packet, .. }) => {
                    (Risk::Unordered, packet.qos == Qos::Unreliable)
                }
                Some(_) => (Risk::Retention, false),
            };
            let kept = usize::from(risk > allowed);
            // A subscription steps back only to a packet. The other events are small.
            let notices = deliveries.iter().skip(kept).take_while(|it| it.packet_id().is_none());
            (kept + notices.count(), is_lost && kept == 0)
        });
        let taken = mailbox.take_back(keep);
        subscription.take_back(&taken);
        mailbox.watch(&self.changed);
        if is_lost {
            self.all.remove(&id);
        }
        taken
    }
}
