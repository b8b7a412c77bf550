//! The bytes of an event, in each format that a subscriber can ask for.

use std::io::Write as _;

use base64::display::Base64Display;
use base64::prelude::BASE64_STANDARD;
use prost::Message as _;
use prost::encoding::{encode_varint, uint64};

use crate::api::Event;
use crate::api::event::{Json, Payload};
use crate::api::framing::{write_delimited, write_json_line};
use crate::front::budget::PIECE;
use crate::model::Cursor;
use crate::protocol::rmp::Packet;
use crate::wire::fields;
use crate::wire::proto::api::{self as pb, event::Kind};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Format {
    JsonLines,
    EventStream,
    Protobuf,
}

/// A message that the subscriber is to see, whose bytes are still in the packet.
pub(super) struct Selected<'a> {
    /// Its place in the packet.
    pub index: usize,
    pub topic: &'a str,
    pub payload: &'a [u8],
    pub seq: Option<u64>,
    pub cursor: Cursor,
}

/// What is left to write of a large message. It holds none of the payload.
pub(super) struct Rest {
    coding: Coding,
    /// How many bytes of the payload are done.
    done: usize,
    /// What follows the payload.
    tail: Vec<u8>,
}

#[derive(Clone, Copy)]
enum Coding {
    Raw,
    JsonString,
    Base64,
}

impl Format {
    /// Appends an event other than a message.
    pub(super) fn write_notice(self, kind: Kind, cursor: Cursor, out: &mut Vec<u8>) {
        let frame = pb::Event { cursor: cursor.to_string(), kind: Some(kind) };
        if self == Self::Protobuf {
            return write_delimited(&frame, out);
        }
        let write = |event: Event| self.write_json(&event.json(), cursor, out);
        Event::unpack(frame, write).expect("our own frame is valid");
    }

    /// Appends messages, at least one, until `out` holds a piece. Returns how many.
    pub(super) fn write_messages(
        self,
        packet: &Packet,
        messages: &[Selected],
        out: &mut Vec<u8>,
    ) -> usize {
        if self == Self::Protobuf {
            let (mut count, mut length) = (0, 0);
            for (message, topic) in with_new_topics(messages) {
                count += 1;
                length += fields::nested_len(message.len(topic));
                if out.len() + length >= PIECE {
                    break;
                }
            }
            out.reserve(length + FRAME_OVERHEAD);
            begin_frame(packet, messages[count - 1].cursor, length, out);
            for (message, topic) in with_new_topics(&messages[..count]) {
                fields::begin_nested(3, message.len(topic), out);
                fields::write_message(topic, message.payload, out);
                message.write_seq(out);
            }
            return count;
        }
        let last = messages.iter().position(|message| {
            let json = message.json(packet, Payload::of(message.payload));
            self.write_json(&json, message.cursor, out);
            out.len() >= PIECE
        });
        last.map_or(messages.len(), |last| last + 1)
    }

    /// Appends what comes before a message's payload.
    pub(super) fn begin(self, packet: &Packet, message: &Selected, out: &mut Vec<u8>) -> Rest {
        let mut tail = Vec::new();
        if self == Self::Protobuf {
            let topic = message.topic.as_bytes();
            begin_frame(packet, message.cursor, fields::nested_len(message.len(topic)), out);
            fields::begin_nested(3, message.len(topic), out);
            fields::write_message(topic, &[], out);
            fields::begin_nested(2, message.payload.len(), out);
            message.write_seq(&mut tail);
            return Rest { coding: Coding::Raw, done: 0, tail };
        }
        let (coding, empty) = match Payload::of(message.payload) {
            Payload::Text(_) => (Coding::JsonString, Payload::Text("")),
            Payload::Binary(_) => (Coding::Base64, Payload::Binary(&[])),
        };
        self.write_json(&message.json(packet, empty), message.cursor, out);
        // Only the cursor follows the payload, so the last empty string is the payload's.
        let quotes = memchr::memmem::rfind(out, br#""""#).expect("the payload was empty");
        tail.extend(out.drain(quotes + 1..));
        Rest { coding, done: 0, tail }
    }

    fn write_json(self, json: &Json, cursor: Cursor, out: &mut Vec<u8>) {
        if self == Self::EventStream {
            write!(out, "id: {cursor}\ndata: ").expect("a vector grows as needed");
            write_json_line(json, out);
            out.push(b'\n');
        } else {
            write_json_line(json, out);
        }
    }
}

impl Rest {
    /// Appends more of the message, until `out` holds a piece. Returns whether that was all of it.
    pub fn write(&mut self, payload: &[u8], out: &mut Vec<u8>) -> bool {
        /// A multiple of three, so that base64 pads only the last step.
        const STEP: usize = 3 * 512;
        out.reserve((PIECE + 2 * STEP).saturating_sub(out.len()));
        while self.done < payload.len() {
            if out.len() >= PIECE {
                return false;
            }
            let step = &payload[self.done..payload.len().min(self.done + STEP)];
            self.done += self.coding.write(step, out);
        }
        out.append(&mut self.tail);
        true
    }
}

impl Coding {
    /// Returns how many bytes it took. A character that is cut short is left for the next step.
    fn write(self, bytes: &[u8], out: &mut Vec<u8>) -> usize {
        match self {
            Self::Raw => out.extend_from_slice(bytes),
            Self::Base64 => write!(out, "{}", Base64Display::new(bytes, &BASE64_STANDARD))
                .expect("a vector grows as needed"),
            Self::JsonString => {
                let text = bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid());
                assert!(!text.is_empty(), "the payload was text when it was begun");
                let quoted = serde_json::to_vec(text).expect("any string is valid JSON");
                out.extend_from_slice(&quoted[1..quoted.len() - 1]);
                return text.len();
            }
        }
        bytes.len()
    }
}

/// About what a frame takes besides its messages.
const FRAME_OVERHEAD: usize = 256;

/// Begins a delimited [`pb::Event`] of the kind `messages`, which are to take `length` bytes.
fn begin_frame(packet: &Packet, cursor: Cursor, length: usize, out: &mut Vec<u8>) {
    // Fields may follow a message's encoding, and so the generated code can write all the others.
    let event = pb::Event { cursor: cursor.to_string(), kind: None };
    let (sender, qos) = (packet.sender.clone(), packet.qos.to_string());
    let batch = pb::Messages { sender, qos, messages: Vec::new() };
    let batch_len = batch.encoded_len() + length;
    encode_varint((event.encoded_len() + fields::nested_len(batch_len)) as u64, out);
    event.encode_raw(out);
    fields::begin_nested(2, batch_len, out);
    batch.encode_raw(out);
}

/// Each message with its topic, which a frame leaves empty where it repeats the one before.
fn with_new_topics<'a>(
    messages: &'a [Selected],
) -> impl Iterator<Item = (&'a Selected<'a>, &'a [u8])> {
    let mut last = "";
    messages.iter().map(move |message| {
        let is_repeated = std::ptr::eq(last, message.topic);
        last = message.topic;
        (message, if is_repeated { &[] } else { message.topic.as_bytes() })
    })
}

impl Selected<'_> {
    /// What it takes as a `redy.api.Message` with this topic.
    fn len(&self, topic: &[u8]) -> usize {
        fields::message_len(topic, self.payload) + uint64::encoded_len(3, &self.seq.unwrap_or(0))
    }

    fn write_seq(&self, out: &mut Vec<u8>) {
        uint64::encode(3, &self.seq.unwrap_or(0), out);
    }

    fn json<'a>(&'a self, packet: &'a Packet, payload: Payload<'a>) -> Json<'a> {
        Json::message(self.seq, &packet.sender, self.topic, packet.qos, payload, self.cursor)
    }
}
