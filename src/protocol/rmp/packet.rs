//! Packets: the messages that one node publishes together, which the ring orders as one.

use std::num::{NonZeroU32, NonZeroU64};

use bytes::Bytes;
use prost::Message as _;

use super::{FeatureLevel, Malformed};
use crate::model::{MAX_NAME, MAX_PAYLOAD, MAX_VOTERS, NodeId, Qos, Seq, is_own_topic};
use crate::wire::fields;
use crate::wire::proto::log as pb;

/// What a packet or an entry costs in memory besides its payload, roughly.
pub const OVERHEAD: usize = 256;

/// The topic of every command. It is not UTF-8, so no filter of any release matches it.
const COMMAND_TOPIC: &[u8] = &[0xff];

/// A stream of packets from one node (rule 8).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Sender {
    pub node: NodeId,
    /// Random, and new with each boot.
    pub stream: u64,
}

impl Sender {
    /// An outbox's stream. It names no node, because it must outlast a change of the node's id.
    pub fn outbox(stream: u64) -> Self {
        Self { node: NodeId(0), stream }
    }

    pub fn is_outbox(self) -> bool {
        self.node == NodeId(0)
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PacketId {
    pub sender: Sender,
    /// From 1, without gaps.
    pub counter: u64,
}

/// The hash of a publisher's `--id`.
pub type PublishId = [u8; 16];

/// Messages gathered to become one packet.
#[derive(Clone, Debug, Default)]
pub struct Batch {
    /// An encoded `redy.log.Messages`.
    messages: Vec<u8>,
    count: u32,
    ids: Vec<pb::PublishId>,
    topic: Vec<u8>,
    system: bool,
    provisional: bool,
    machine: u32,
    raises_level: u32,
    time: Option<NonZeroU64>,
}

impl Batch {
    /// The size that a packet should not exceed, so that it goes out in one segmented send.
    const TARGET_SIZE: usize = 48 * 1024;
    /// What a publish id adds to a packet, at most.
    const ID_SIZE: usize = 26;

    /// Whether a message of this size belongs in this batch. An empty batch has room for any.
    pub fn has_room(&self, topic: &str, payload: &[u8]) -> bool {
        self.is_empty() || self.size() + topic.len() + payload.len() <= Self::TARGET_SIZE
    }

    /// Adds a message, whose topic and size the caller has checked. If the log already has a recent
    /// message with the same `id`, this one is not delivered.
    pub fn push(&mut self, topic: &str, payload: &[u8], id: Option<&str>) {
        self.push_message(Message { topic: topic.as_bytes(), payload, properties: &[] }, id);
    }

    /// Like [`Self::push`], for a message that may have properties. The properties count towards
    /// the payload's limit.
    pub fn push_message(&mut self, message: Message, id: Option<&str>) {
        let Message { topic, payload, properties } = message;
        let is_repeated = topic == self.topic;
        if !is_repeated {
            topic.clone_into(&mut self.topic);
            self.system = str::from_utf8(topic).is_ok_and(is_own_topic);
        }
        self.write([if is_repeated { &[] } else { topic }, payload, properties, &[]], id);
    }

    /// Adds a command. A batch has commands for one machine, and then no messages.
    pub fn push_command(&mut self, machine: u32, command: &[u8], id: Option<&str>) {
        (self.machine, self.system) = (machine, true);
        self.write([COMMAND_TOPIC, &[], &[], command], id);
    }

    /// Writes a `redy.log.Message` with these fields.
    fn write(&mut self, values: [&[u8]; 4], id: Option<&str>) {
        let present = (1..).zip(values).filter(|(_, value)| !value.is_empty());
        let length = present.clone().map(|(_, value)| fields::nested_len(value.len())).sum();
        fields::begin_nested(1, length, &mut self.messages);
        for (tag, value) in present {
            fields::begin_nested(tag, value.len(), &mut self.messages);
            self.messages.extend_from_slice(value);
        }
        if let Some(id) = id {
            let hash = blake3::hash(id.as_bytes());
            let hash = Bytes::copy_from_slice(&hash.as_bytes()[..size_of::<PublishId>()]);
            self.ids.push(pb::PublishId { index: self.count, hash });
        }
        self.count += 1;
    }

    /// Has the packet raise the ring's feature level.
    pub fn raise_level(&mut self, level: FeatureLevel) {
        self.raises_level = level.0;
    }

    /// Gives the messages the time of the publisher's wall clock, in milliseconds since 1970.
    pub fn set_time(&mut self, millis: Option<NonZeroU64>) {
        self.time = millis;
    }

    /// Marks the messages as harmless to lose, so that they do not make the ring count as used.
    pub fn set_provisional(&mut self, provisional: bool) {
        self.provisional = provisional;
    }

    /// The number of messages.
    pub fn count(&self) -> u32 {
        self.count
    }

    pub fn is_empty(&self) -> bool {
        self.count == 0
    }

    /// The bytes that the messages take.
    pub fn size(&self) -> usize {
        self.messages.len() + self.ids.len() * Self::ID_SIZE
    }
}

/// One or more messages from one node, at one level.
#[derive(Debug, PartialEq, Eq)]
pub struct Packet {
    /// The name of the node that published them.
    pub sender: String,
    pub qos: Qos,
    /// How far the log was settled when the sender's stream was opened.
    pub opened: Seq,
    /// The number of messages, at least 1.
    pub count: u32,
    /// Each publish id, with the index of its message, in rising order of index.
    pub ids: Vec<(u32, PublishId)>,
    /// The daemon wrote the messages itself: they are under `$redy/`, or are commands.
    pub system: bool,
    /// The messages are harmless to lose, so they do not make the ring count as used.
    pub provisional: bool,
    /// The machine that the messages are commands for, if any.
    pub machine: Option<NonZeroU32>,
    /// The ring has at least this feature level from here on.
    pub raises_level: FeatureLevel,
    /// The publisher's wall clock, in milliseconds since 1970. No guarantee depends on it.
    pub time: Option<NonZeroU64>,
    messages: Bytes,
    encoded: Bytes,
}

/// A message in a packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message<'a> {
    pub topic: &'a [u8],
    pub payload: &'a [u8],
    /// Metadata that a front end passes on to subscribers with the payload. It is opaque to the
    /// log.
    pub properties: &'a [u8],
}

impl Packet {
    /// The largest encoded packet: the largest payload, with room for its topic and headers.
    pub const MAX_SIZE: usize = MAX_PAYLOAD + 4096;

    /// Seals a batch, which is not empty.
    pub fn new(sender: &str, qos: Qos, opened: Seq, batch: Batch) -> Self {
        let (level, copies) = match qos {
            Qos::Unreliable => (pb::Level::Unreliable, 0),
            Qos::Reliable => (pb::Level::Reliable, 0),
            Qos::Source => (pb::Level::Source, 0),
            Qos::Total => (pb::Level::Total, 0),
            Qos::K(copies) => (pb::Level::K, copies.into()),
            Qos::Majority => (pb::Level::Majority, 0),
            Qos::All => (pb::Level::All, 0),
        };
        let packet = pb::Packet {
            sender: sender.to_owned(),
            level: level.into(),
            copies,
            opened: opened.0,
            count: batch.count,
            ids: batch.ids,
            messages: batch.messages.into(),
            system: batch.system,
            provisional: batch.provisional,
            machine: batch.machine,
            raises_level: batch.raises_level,
            time_millis: batch.time.map_or(0, NonZeroU64::get),
        };
        Self::decode(packet.encode_to_vec().into()).expect("a checked batch makes a valid packet")
    }

    pub fn decode(encoded: Bytes) -> Result<Self, Malformed> {
        const MALFORMED: Malformed = Malformed("packet");
        let packet = pb::Packet::decode(encoded.clone()).map_err(|_| MALFORMED)?;
        // A level from a later release reads as the default, which is the cautious choice.
        let qos = match packet.level() {
            pb::Level::Unreliable => Qos::Unreliable,
            pb::Level::Reliable => Qos::Reliable,
            pb::Level::Source => Qos::Source,
            pb::Level::Total => Qos::Total,
            pb::Level::K => Qos::K(packet.copies.clamp(1, MAX_VOTERS as u32) as u8),
            pb::Level::Majority => Qos::Majority,
            pb::Level::All => Qos::All,
        };
        let ids = packet
            .ids
            .iter()
            .map(|id| Ok((id.index, id.hash[..].try_into().map_err(|_| MALFORMED)?)))
            .collect::<Result<Vec<_>, _>>()?;
        let plausible = (1..=packet.messages.len()).contains(&(packet.count as usize))
            && encoded.len() <= Self::MAX_SIZE
            && packet.sender.len() <= MAX_NAME
            && ids.is_sorted_by(|a, b| a.0 < b.0)
            && ids.last().is_none_or(|&(index, _)| index < packet.count);
        if !plausible {
            return Err(MALFORMED);
        }
        let pb::Packet { sender, opened, count, messages, system, provisional, .. } = packet;
        Ok(Self {
            sender,
            qos,
            opened: Seq(opened),
            count,
            ids,
            system,
            provisional,
            machine: NonZeroU32::new(packet.machine),
            raises_level: FeatureLevel::decode(packet.raises_level),
            time: NonZeroU64::new(packet.time_millis),
            messages,
            encoded,
        })
    }

    /// The packet's size in bytes, as counted against memory limits.
    pub fn weight(&self) -> usize {
        OVERHEAD + self.encoded.len()
    }

    /// The bytes that are sent and stored.
    pub fn encoded(&self) -> &Bytes {
        &self.encoded
    }

    /// The messages, in order. The ring orders a packet without parsing its messages, so malformed
    /// ones are detected only here, and in the same way on every node.
    pub fn messages(&self) -> Result<Vec<Message<'_>>, Malformed> {
        let mut topic = &[][..];
        self.read(|[new_topic, payload, properties]| {
            if !new_topic.is_empty() {
                topic = new_topic;
            }
            Message { topic, payload, properties }
        })
    }

    /// The payloads, if the messages are under `$redy/`.
    pub fn system_payloads(&self) -> Vec<&[u8]> {
        let is_wanted = self.system && self.machine.is_none();
        is_wanted.then(|| self.read(|[_, payload]| payload).ok()).flatten().unwrap_or_default()
    }

    /// The commands, if the packet is for a machine.
    pub fn commands(&self) -> Vec<&[u8]> {
        self.machine.and_then(|_| self.read(|[_, _, _, command]| command).ok()).unwrap_or_default()
    }

    /// What `pick` makes of the first `N` fields of each `redy.log.Message`.
    fn read<'a, const N: usize, T>(
        &'a self,
        mut pick: impl FnMut([&'a [u8]; N]) -> T,
    ) -> Result<Vec<T>, Malformed> {
        const MALFORMED: Malformed = Malformed("messages");
        let mut items = Vec::with_capacity(self.count as usize);
        for field in fields::read_nested(&self.messages) {
            let (1, message) = field.map_err(|_| MALFORMED)? else { continue };
            items.push(pick(fields::read_bytes(message).map_err(|_| MALFORMED)?));
        }
        if items.len() == self.count as usize { Ok(items) } else { Err(MALFORMED) }
    }
}

impl From<PacketId> for Option<pb::PacketId> {
    fn from(PacketId { sender, counter }: PacketId) -> Self {
        Some(pb::PacketId { node: sender.node.0, stream: sender.stream, counter })
    }
}

impl From<Option<pb::PacketId>> for PacketId {
    fn from(id: Option<pb::PacketId>) -> Self {
        let pb::PacketId { node, stream, counter } = id.unwrap_or_default();
        Self { sender: Sender { node: NodeId(node), stream }, counter }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn messages_come_out_as_they_went_in() {
        let sent = [("a", &b"one"[..]), ("a", b""), ("b/c", &[0xff; 300]), ("a", b"two")];
        let mut batch = Batch::default();
        for (topic, payload) in sent {
            batch.push(topic, payload, None);
        }
        let packet = Packet::new("pi-1", Qos::K(2), Seq(7), batch);
        let messages = packet.messages().unwrap();
        let received: Vec<_> = messages
            .iter()
            .map(|message| (str::from_utf8(message.topic).unwrap(), message.payload))
            .collect();
        assert_eq!(received, sent);
        assert_eq!((packet.qos, packet.opened, packet.count), (Qos::K(2), Seq(7), 4));
    }

    #[test]
    fn a_time_and_properties_come_out_as_they_went_in() {
        let message = Message { topic: b"a", payload: b"one", properties: b"\x01\x01" };
        let (mut batch, time) = (Batch::default(), NonZeroU64::new(1_900_000_000_000));
        batch.push_message(message, None);
        batch.set_time(time);
        let packet = Packet::new("pi-1", Qos::Total, Seq(0), batch);
        assert_eq!((packet.time, packet.messages()), (time, Ok(vec![message])));
    }

    #[test]
    fn a_command_is_in_no_payload() {
        let mut batch = Batch::default();
        batch.push_command(9, b"secret", None);
        let packet = Packet::new("pi-1", Qos::Majority, Seq(0), batch);
        let hidden = Message { topic: COMMAND_TOPIC, payload: &[], properties: &[] };
        assert_eq!(
            (packet.commands(), packet.messages()),
            (vec![&b"secret"[..]], Ok(vec![hidden]))
        );
        assert!(packet.system_payloads().is_empty());
    }

    #[test]
    fn a_packet_without_messages_is_malformed() {
        assert_eq!(Packet::decode(Bytes::new()), Err(Malformed("packet")));
    }
}
