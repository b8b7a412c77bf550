//! Works out which subscribers want something of a packet, once for them all.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use super::trie::Trie;
use crate::model::Filter;
use crate::protocol::rmp::Packet;

/// How many packets' audiences are kept. It is several times what one read of the log holds, so
/// that subscribers that keep up share their matches.
const REMEMBERED: usize = 4096;

/// Names a subscriber of one router. Like a file descriptor, it is a small number that is used
/// again after the subscriber is removed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct SubscriberId(pub(super) usize);

/// All subscribers' filters, and who wanted each of the latest packets.
#[derive(Debug, Default)]
pub struct Matcher {
    filters: Trie<SubscriberId>,
    /// By the packet's address. The weak reference keeps that address from being used again.
    audiences: BTreeMap<usize, (Weak<Packet>, Audience)>,
}

/// A set of subscribers, with a bit for each.
#[derive(Debug, Default)]
struct Audience(Vec<u64>);

impl Matcher {
    pub fn add(&mut self, id: SubscriberId, filter: &Filter) {
        self.filters.insert(filter, id);
        // They leave out the new subscriber, or have an earlier one under its id.
        self.audiences.clear();
    }

    pub fn remove(&mut self, id: SubscriberId, filter: &Filter) {
        self.filters.remove(filter, id);
    }

    /// Whether any of the packet's messages matches the subscriber's filter. The first subscriber
    /// to ask about a packet has it matched for all the others too.
    pub fn wants(&mut self, id: SubscriberId, packet: &Arc<Packet>) -> bool {
        if self.audiences.len() > REMEMBERED {
            self.audiences.clear();
        }
        let (_, audience) = self.audiences.entry(Arc::as_ptr(packet).addr()).or_insert_with(|| {
            let mut audience = Audience::default();
            for topic in topics(packet) {
                self.filters.for_each_match(topic, |id| audience.insert(id));
            }
            (Arc::downgrade(packet), audience)
        });
        audience.contains(id)
    }
}

impl Audience {
    const WORD: usize = u64::BITS as usize;

    fn insert(&mut self, SubscriberId(id): SubscriberId) {
        self.0.resize(self.0.len().max(id / Self::WORD + 1), 0);
        self.0[id / Self::WORD] |= 1 << (id % Self::WORD);
    }

    fn contains(&self, SubscriberId(id): SubscriberId) -> bool {
        self.0.get(id / Self::WORD).is_some_and(|word| word & (1 << (id % Self::WORD)) != 0)
    }
}

/// The topic of each run of neighbours that share one. A topic that is not UTF-8 is left out, which
/// hides its messages from every subscriber.
pub fn topics(packet: &Packet) -> impl Iterator<Item = &str> {
    let mut messages = packet
        .messages()
        .inspect_err(|error| tracing::warn!(sender = packet.sender, %error, "skipping a packet"))
        .unwrap_or_default();
    // A packet holds a repeated topic only once, so comparing addresses is enough.
    messages.dedup_by(|message, previous| std::ptr::eq(message.topic, previous.topic));
    messages.into_iter().filter_map(|message| str::from_utf8(message.topic).ok())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::{Qos, Seq};
    use crate::protocol::rmp::Batch;

    fn packet(topics: &[&str]) -> Arc<Packet> {
        let mut batch = Batch::default();
        topics.iter().for_each(|topic| batch.push(topic, b"payload", None));
        Arc::new(Packet::new("pi-1", Qos::Majority, Seq(0), batch))
    }

    fn matcher(filters: &[(usize, &str)]) -> Matcher {
        let mut matcher = Matcher::default();
        for &(id, filter) in filters {
            matcher.add(SubscriberId(id), &filter.parse().unwrap());
        }
        matcher
    }

    fn audience(matcher: &mut Matcher, packet: &Arc<Packet>) -> Vec<usize> {
        (0..200).filter(|&id| matcher.wants(SubscriberId(id), packet)).collect()
    }

    #[test]
    fn one_matching_message_is_enough_and_a_packet_is_matched_once() {
        let mut matcher = matcher(&[(0, "a/+"), (1, "c"), (64, "b"), (130, "#")]);
        let packet = packet(&["a/1", "a/1", "b", "a/2"]);
        assert_eq!(Vec::from_iter(topics(&packet)), ["a/1", "b", "a/2"]);
        assert!(matcher.wants(SubscriberId(0), &packet));
        matcher.filters = Trie::default();
        assert_eq!(audience(&mut matcher, &packet), [0, 64, 130]);
    }

    #[test]
    fn a_new_subscriber_does_not_inherit_the_matches_of_its_id() {
        let (mut matcher, packet) = (matcher(&[(0, "a")]), packet(&["a"]));
        assert_eq!(audience(&mut matcher, &packet), [0]);
        matcher.remove(SubscriberId(0), &"a".parse().unwrap());
        matcher.add(SubscriberId(0), &"b".parse().unwrap());
        matcher.add(SubscriberId(1), &"a".parse().unwrap());
        assert_eq!(audience(&mut matcher, &packet), [1]);
    }

    #[test]
    fn a_topic_that_is_not_utf8_matches_no_filter() {
        let mut encoded = packet(&["hidden"]).encoded().to_vec();
        let topic = encoded.windows(6).position(|bytes| bytes == b"hidden").unwrap();
        encoded[topic] = 0xff;
        let packet = Arc::new(Packet::decode(encoded.into()).unwrap());
        assert_eq!(packet.messages().unwrap()[0].topic, b"\xffidden");
        assert!(audience(&mut matcher(&[(0, "#"), (1, "+")]), &packet).is_empty());
    }
}
