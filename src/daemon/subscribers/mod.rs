//! Puts what the router has for each subscriber into its mailbox, at the subscriber's own pace.
//!
//! A subscriber gets one read of the log at a time. Those deliveries are a loan: when all loans
//! together outgrow their memory budget, the deliveries not yet written to the client are taken
//! back. So a subscriber that does not read holds only its cursor.

mod holdings;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::sync::Arc;

use tokio::sync::Notify;

use self::holdings::{Copies, Holdings};
use super::disk::{Reader, Task};
use crate::front::{DELIVERIES, Mailbox, Phase};
use crate::model::{Qos, Time};
use crate::node::Node;
use crate::protocol::rmp::{Delivery, Entry};
use crate::router::{Read, Router, SubscriberId};

/// Replays share a thread with the log's syncs, so few run at a time, and each step is short.
const MAX_READS: usize = 4;
const READ_BYTES: usize = 256 << 10;

#[derive(Default)]
pub struct Subscribers {
    all: BTreeMap<SubscriberId, Subscriber>,
    /// Notified when `feed` may have more to do.
    changed: Arc<Notify>,
    reads: usize,
    loans: u64,
    /// An upper bound on what the mailboxes hold: their last count, plus all that was lent since.
    lent_bytes: usize,
    copies: Copies,
}

struct Subscriber {
    mailbox: Mailbox,
    state: State,
    /// The serial number of this subscriber's latest loan. The subscriber with the lowest number is
    /// served first, and is the first to give its loan back.
    last_loan: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Ready,
    /// The disk thread is reading entries for the subscriber.
    Reading,
    /// The subscriber's read failed, and would fail again until the node learns what the log
    /// retains.
    Stalled,
}

/// What a subscriber risks by giving a delivery back, from least to most.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Risk {
    /// The subscriber has not begun the delivery. It gets the delivery again later, or a gap.
    None,
    /// The subscriber is in the middle of an entry, and is cut off if the log drops that entry
    /// before the subscriber reads on.
    Retention,
    /// The subscriber is in the middle of a packet that is not in the log, or that may not be the
    /// log's next.
    Unordered,
}

impl Subscribers {
    pub fn count(&self) -> usize {
        self.all.len()
    }

    pub fn add(&mut self, id: SubscriberId, mailbox: Mailbox) {
        self.all.insert(id, Subscriber { mailbox, state: State::Ready, last_loan: self.loans });
    }

    /// Waits until a subscriber that was busy may be able to take more. Cancel safe.
    pub async fn room(&self) {
        self.changed.notified().await;
    }

    /// Serves each subscriber that is ready for more, and wakes those that get something.
    ///
    /// The node's jobs must already be queued on the disk thread, ahead of any task given to
    /// `read`.
    pub fn feed(&mut self, now: Time, node: &mut Node, mut read: impl FnMut(Task)) {
        let mut wanting = Vec::new();
        self.all.retain(|&id, subscriber| {
            match (subscriber.state, subscriber.mailbox.phase()) {
                (State::Reading, _) => {}
                (_, Phase::Gone) => {
                    node.router_mut().unsubscribe(id);
                    return false;
                }
                (State::Ready, Phase::Wanting) => wanting.push((subscriber.last_loan, id)),
                _ => subscriber.mailbox.watch(&self.changed),
            }
            true
        });
        wanting.sort_unstable();
        for (_, id) in wanting {
            if !self.make_room(node.router_mut()) {
                break;
            }
            let subscriber =
                self.all.get_mut(&id).expect("its mailbox is empty, so it was not cut off");
            match node.read(now, id) {
                Read::Deliveries(deliveries) => self.lend(node.router(), id, deliveries),
                Read::Stored { from, through } if self.reads < MAX_READS => {
                    let reader = Reader::Subscriber(id);
                    read(Task::Read { reader, from, through, max_bytes: READ_BYTES });
                    subscriber.state = State::Reading;
                    self.reads += 1;
                }
                // The search goes on in the next turn, so that a long one does not hold up the
                // node.
                Read::Skipped => self.changed.notify_one(),
                Read::Stored { .. } | Read::Nothing => {}
            }
        }
    }

    pub fn handle_read(
        &mut self,
        router: &mut Router,
        id: SubscriberId,
        entries: Option<Vec<Entry>>,
    ) {
        self.reads -= 1;
        let subscriber = self.all.get_mut(&id).expect("a subscriber stays while it is read for");
        let Some(entries) = entries.filter(|entries| !entries.is_empty()) else {
            subscriber.state = State::Stalled;
            return;
        };
        subscriber.state = State::Ready;
        let deliveries = router.accept(id, entries);
        if !deliveries.is_empty() {
            self.lend(router, id, deliveries);
        }
    }

    /// Lets the subscribers whose reads failed try again.
    pub fn retry(&mut self) {
        for subscriber in self.all.values_mut().filter(|it| it.state == State::Stalled) {
            subscriber.state = State::Ready;
        }
    }

    fn lend(&mut self, router: &Router, id: SubscriberId, mut deliveries: Vec<Delivery>) {
        deliveries.iter_mut().for_each(|delivery| self.copies.share(delivery));
        self.lent_bytes += deliveries.iter().map(holdings::weight).sum::<usize>();
        self.loans += 1;
        let subscriber = self.all.get_mut(&id).expect("it has just been read for");
        subscriber.last_loan = self.loans;
        subscriber.mailbox.put(deliveries);
        // Watching a subscriber that is caught up would cost each lone message another turn of the
        // loop.
        if !router.is_caught_up(id) {
            subscriber.mailbox.watch(&self.changed);
        }
    }

    /// Takes loans back if the budget is used up, and returns whether there is room for another.
    ///
    /// It frees half of the budget, so that the mailboxes are counted only now and then.
    fn make_room(&mut self, router: &mut Router) -> bool {
        if self.lent_bytes < DELIVERIES {
            return true;
        }
        let mut held = Holdings::of(self.all.values().map(|subscriber| &subscriber.mailbox));
        let mut debtors = Vec::new();
        for (&id, Subscriber { mailbox, last_loan, .. }) in &self.all {
            match mailbox.phase() {
                // A subscriber that is about to run keeps its loan. Otherwise every loan could be
                // taken back before it is used.
                Phase::Woken => mailbox.watch(&self.changed),
                // A widely shared packet is taken back last, since its memory is freed only once
                // every subscriber has given it back.
                Phase::Writing => debtors.push((held.sharers(mailbox), *last_loan, id)),
                Phase::Wanting | Phase::Gone => {}
            }
        }
        debtors.sort_unstable();
        for risk in [Risk::None, Risk::Retention, Risk::Unordered] {
            for &(.., id) in &debtors {
                if held.bytes() > DELIVERIES / 2 {
                    self.take_back(router, id, risk)
                        .iter()
                        .for_each(|delivery| held.remove(delivery));
                }
            }
        }
        self.copies.prune();
        self.lent_bytes = held.bytes();
        self.lent_bytes < DELIVERIES
    }

    /// Takes back the deliveries that a subscriber can give up at no more than the `allowed` risk.
    fn take_back(&mut self, router: &mut Router, id: SubscriberId, allowed: Risk) -> Vec<Delivery> {
        let Some(Subscriber { mailbox, .. }) = self.all.get(&id) else { return Vec::new() };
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
            // A subscription can rewind only to a packet, so the subscriber keeps the notices
            // before that packet. They are small.
            let notices = deliveries.iter().skip(kept).take_while(|it| it.packet_id().is_none());
            (kept + notices.count(), is_lost && kept == 0)
        });
        let taken = mailbox.take_back(keep);
        router.take_back(id, &taken);
        mailbox.watch(&self.changed);
        if is_lost {
            self.all.remove(&id);
            router.unsubscribe(id);
        }
        taken
    }
}
