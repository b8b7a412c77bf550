//! Encodes the part of a delivery that a subscriber is to see.

use prost::Message as _;
use prost::encoding::{encode_varint, uint64};

use super::framing::write_delimited;
use crate::model::{Cursor, Filter, Position, Seq};
use crate::protocol::rmp::{Body, Delivery, Packet};
use crate::wire::fields;
use crate::wire::proto::api::{self as pb, event::Kind};

/// A `redy.api.Message`, whose bytes are still in the packet.
struct Selected<'a> {
    topic: &'a [u8],
    payload: &'a [u8],
    seq: u64,
}

/// Appends a delimited [`pb::Event`], unless the filter leaves nothing.
pub fn write_frame(delivery: &Delivery, filter: &Filter, out: &mut Vec<u8>) {
    let range = |from: Seq, to: Seq| pb::Range { from: from.0, to: to.0 };
    let (kind, cursor) = match *delivery {
        Delivery::Entry { ring, ref entry, from } => {
            let cursor = |seq| Cursor { ring, position: Position { epoch: entry.epoch, seq } };
            match &entry.body {
                Body::List(_) if entry.first < from => return,
                Body::List(list) => {
                    let change = pb::Ring {
                        seq: entry.first.0,
                        epoch: entry.epoch.counter,
                        members: list.member_names(),
                        voters: list.voter_names(),
                        id: ring.to_string(),
                    };
                    (Kind::Ring(change), cursor(entry.first))
                }
                Body::Packet { packet, repeats, .. } => {
                    let mut repeats = repeats.iter().peekable();
                    let messages = select(packet, filter, |index| {
                        let seq = entry.first + index.into();
                        let is_repeat = repeats.next_if(|repeat| repeat.index == index).is_some();
                        (seq >= from && !is_repeat).then_some(seq.0)
                    });
                    return write_messages(packet, &messages, cursor, out);
                }
            }
        }
        Delivery::Early { ref packet, cursor } => {
            return write_messages(packet, &select(packet, filter, |_| Some(0)), |_| cursor, out);
        }
        Delivery::Gap { from, to, cursor } => (Kind::Gap(range(from, to)), cursor),
        Delivery::Retracted { from, to, cursor } => (Kind::Retracted(range(from, to)), cursor),
    };
    write_delimited(&pb::Event { cursor: cursor.to_string(), kind: Some(kind) }, out);
}

/// A packet's messages that match the filter. `seq_of` is asked about every index in turn, and
/// leaves a message out by answering `None`.
fn select<'a>(
    packet: &'a Packet,
    filter: &Filter,
    mut seq_of: impl FnMut(u32) -> Option<u64>,
) -> Vec<Selected<'a>> {
    let all = packet
        .messages()
        .inspect_err(|error| tracing::warn!(sender = packet.sender, %error, "skipping a packet"))
        .unwrap_or_default();
    let mut selected = Vec::with_capacity(all.len());
    // Neighbours mostly share a topic, which is then matched once and written once.
    let (mut topic, mut matches, mut is_written) = (&[][..], false, false);
    for (index, message) in (0..).zip(all) {
        if !std::ptr::eq(message.topic, topic) {
            topic = message.topic;
            matches = str::from_utf8(topic).is_ok_and(|topic| filter.matches(topic));
            is_written = false;
        }
        if let Some(seq) = seq_of(index).filter(|_| matches) {
            let topic = if is_written { &[] } else { topic };
            selected.push(Selected { topic, payload: message.payload, seq });
            is_written = true;
        }
    }
    selected
}

/// Writes an event of the kind `messages`. `cursor` is given the last one's seq.
fn write_messages(
    packet: &Packet,
    messages: &[Selected],
    cursor: impl FnOnce(Seq) -> Cursor,
    out: &mut Vec<u8>,
) {
    let Some(last) = messages.last() else { return };
    // Fields may follow a message's encoding, and so the generated code can write all the others.
    let event = pb::Event { cursor: cursor(Seq(last.seq)).to_string(), kind: None };
    let (sender, qos) = (packet.sender.clone(), packet.qos.to_string());
    let batch = pb::Messages { sender, qos, messages: Vec::new() };
    let messages_len: usize = messages.iter().map(|it| fields::nested_len(it.len())).sum();
    let batch_len = batch.encoded_len() + messages_len;
    let event_len = event.encoded_len() + fields::nested_len(batch_len);

    out.reserve(fields::nested_len(event_len));
    encode_varint(event_len as u64, out);
    event.encode_raw(out);
    fields::begin_nested(2, batch_len, out);
    batch.encode_raw(out);
    for message in messages {
        fields::begin_nested(3, message.len(), out);
        fields::write_message(message.topic, message.payload, out);
        uint64::encode(3, &message.seq, out);
    }
}

impl Selected<'_> {
    fn len(&self) -> usize {
        fields::message_len(self.topic, self.payload) + uint64::encoded_len(3, &self.seq)
    }
}
