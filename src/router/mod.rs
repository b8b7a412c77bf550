//! Who gets which entry: each subscriber's filter, and its cursor in the log.
//!
//! Subscribers pull, so the router queues nothing, and a slow subscriber holds up no one. A read
//! moves the cursor past the packets of which the subscriber wants nothing, and leaves them out. A
//! packet that it wants is handed over whole, and the front end picks out the matching messages.

mod matcher;
mod trie;

pub use self::matcher::SubscriberId;
use self::matcher::{Matcher, topics};
use crate::model::{Cursor, Filter, Seq, Time};
use crate::protocol::rmp::{self, Delivery, Entry, Rmp, Start, Subscription};

/// A node's subscribers. A method panics if it is given the id of one that was removed.
#[derive(Debug, Default)]
pub struct Router {
    /// Indexed by id.
    subscribers: Vec<Option<Subscriber>>,
    matcher: Matcher,
}

#[derive(Debug)]
struct Subscriber {
    filter: Filter,
    subscription: Subscription,
}

/// What a subscriber can have next.
#[derive(Debug, PartialEq, Eq)]
pub enum Read {
    /// Packets that it wants, and the events that every subscriber gets. Never empty.
    Deliveries(Vec<Delivery>),
    /// These entries are only on disk. Give some or all of them to [`Router::accept`].
    Stored { from: Seq, through: Seq },
    /// It wanted nothing of one read's worth of the log, and there is more. Read again soon.
    Skipped,
    /// There is nothing for it until the node has had more input.
    Nothing,
}

impl Router {
    pub fn subscribe(&mut self, rmp: &Rmp, filter: Filter, start: Start) -> SubscriberId {
        let index = self.subscribers.iter().position(Option::is_none).unwrap_or_else(|| {
            self.subscribers.push(None);
            self.subscribers.len() - 1
        });
        self.matcher.add(SubscriberId(index), &filter);
        self.subscribers[index] = Some(Subscriber { filter, subscription: rmp.subscribe(start) });
        SubscriberId(index)
    }

    pub fn unsubscribe(&mut self, id: SubscriberId) {
        let subscriber = self.subscribers[id.0].take().expect("it is subscribed");
        self.matcher.remove(id, &subscriber.filter);
    }

    /// Moves a subscriber's cursor on by one bounded step.
    pub fn read(&mut self, now: Time, rmp: &Rmp, id: SubscriberId) -> Read {
        let mut deliveries = match rmp.read(now, &mut self.subscriber_mut(id).subscription) {
            rmp::Read::Deliveries(deliveries) => deliveries,
            rmp::Read::Stored { from, through } => return Read::Stored { from, through },
            rmp::Read::Nothing => return Read::Nothing,
        };
        deliveries.retain(|it| it.packet().is_none_or(|packet| self.matcher.wants(id, packet)));
        if !deliveries.is_empty() {
            Read::Deliveries(deliveries)
        } else if self.is_caught_up(id) {
            Read::Nothing
        } else {
            Read::Skipped
        }
    }

    /// Takes the entries that a [`Read::Stored`] asked for, and returns those that are wanted, if
    /// any.
    pub fn accept(&mut self, id: SubscriberId, entries: Vec<Entry>) -> Vec<Delivery> {
        let Subscriber { filter, subscription } = self.subscriber_mut(id);
        let mut deliveries = subscription.accept(entries);
        // These copies were read for one subscriber, so a match against all filters would be
        // wasted.
        let is_wanted = |packet: &rmp::Packet| topics(packet).any(|topic| filter.matches(topic));
        deliveries.retain(|it| it.packet().is_none_or(|packet| is_wanted(packet)));
        deliveries
    }

    /// Undoes the end of a subscriber's last read, as [`Subscription::take_back`] describes.
    pub fn take_back(&mut self, id: SubscriberId, deliveries: &[Delivery]) {
        self.subscriber_mut(id).subscription.take_back(deliveries);
    }

    /// Whether the last read reached the end of what the node has.
    pub fn is_caught_up(&self, id: SubscriberId) -> bool {
        self.subscriber(id).subscription.is_caught_up()
    }

    /// How far a subscriber has got, counting the entries that it did not want.
    pub fn cursor(&self, id: SubscriberId) -> Cursor {
        self.subscriber(id).subscription.cursor()
    }

    fn subscriber(&self, id: SubscriberId) -> &Subscriber {
        self.subscribers[id.0].as_ref().expect("it is subscribed")
    }

    fn subscriber_mut(&mut self, id: SubscriberId) -> &mut Subscriber {
        self.subscribers[id.0].as_mut().expect("it is subscribed")
    }
}
