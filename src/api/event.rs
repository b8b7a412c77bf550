//! What subscribers receive.

use std::sync::Arc;

use base64::display::Base64Display;
use base64::engine::GeneralPurpose;
use base64::prelude::BASE64_STANDARD;
use bytes::Bytes;
use serde::Serialize;

use super::framing::{Text, write_json_line};
use crate::model::{Cursor, Qos, Seq};
use crate::wire::proto::api as pb;

/// One step of a subscription. Only messages are subject to its filter.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A published message.
    Message(Message),
    /// The ring or its roster changed.
    Ring(RingChange),
    /// These seqs are no longer on the node, and are skipped.
    Gap(SeqRange),
    /// These seqs were delivered but then dropped from the log, and will be used again. This never
    /// happens to a message delivered at [`Qos::Majority`] or above, while its ring lasts.
    Retracted(SeqRange),
}

/// A message, as it is delivered.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Message {
    /// Its place in the log, unless it was delivered before it was ordered.
    pub seq: Option<u64>,
    /// The name of the node that published it.
    pub sender: Arc<str>,
    /// The topic that it was published to.
    pub topic: Arc<str>,
    /// The level that it was published at.
    pub qos: Qos,
    /// Its content. This shares a buffer with its neighbours, so copy it to keep it for long.
    pub payload: Bytes,
    /// Where to resume after it.
    pub cursor: Cursor,
}

/// The ring from one place in the log on.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RingChange {
    /// The change's place in the log.
    pub seq: u64,
    /// Rises each time the ring reforms.
    pub epoch: u64,
    /// The names of the voters that pass the token.
    pub members: Vec<String>,
    /// The names of all voters.
    pub voters: Vec<String>,
    /// The ring's id, which changes when a ring is recovered or adopted.
    pub id: String,
    /// Where to resume after it.
    pub cursor: Cursor,
}

/// A stretch of the log.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct SeqRange {
    /// Its first seq.
    pub from: u64,
    /// Its last seq.
    pub to: u64,
    /// Where to resume after this event.
    pub cursor: Cursor,
}

/// A field of a frame does not hold what it should.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed {0}")]
pub struct Malformed(&'static str);

/// An event, as it is written in JSON.
#[derive(Serialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub enum Json<'a> {
    Message {
        seq: Option<u64>,
        sender: &'a str,
        topic: &'a str,
        qos: Text<Qos>,
        #[serde(skip_serializing_if = "Option::is_none")]
        payload: Option<&'a str>,
        #[serde(skip_serializing_if = "Option::is_none")]
        payload_base64: Option<Text<Base64Display<'a, 'static, GeneralPurpose>>>,
        cursor: Text<Cursor>,
    },
    Ring {
        seq: u64,
        epoch: u64,
        members: &'a [String],
        voters: &'a [String],
        id: &'a str,
        cursor: Text<Cursor>,
    },
    Gap {
        from: u64,
        to: u64,
        cursor: Text<Cursor>,
    },
    Retracted {
        from: u64,
        to: u64,
        cursor: Text<Cursor>,
    },
}

/// A payload, as JSON tells them apart.
#[derive(Clone, Copy)]
pub enum Payload<'a> {
    Text(&'a str),
    Binary(&'a [u8]),
}

impl<'a> Payload<'a> {
    pub fn of(bytes: &'a [u8]) -> Self {
        str::from_utf8(bytes).map_or(Self::Binary(bytes), Self::Text)
    }
}

impl<'a> Json<'a> {
    pub fn message(
        seq: Option<u64>,
        sender: &'a str,
        topic: &'a str,
        qos: Qos,
        payload: Payload<'a>,
        cursor: Cursor,
    ) -> Self {
        let (payload, payload_base64) = match payload {
            Payload::Text(text) => (Some(text), None),
            Payload::Binary(it) => (None, Some(Text(Base64Display::new(it, &BASE64_STANDARD)))),
        };
        let (qos, cursor) = (Text(qos), Text(cursor));
        Self::Message { seq, sender, topic, qos, payload, payload_base64, cursor }
    }
}

impl Event {
    /// Where to resume so that the next event is the one after this.
    pub fn cursor(&self) -> Cursor {
        match self {
            Self::Message(message) => message.cursor,
            Self::Ring(change) => change.cursor,
            Self::Gap(range) | Self::Retracted(range) => range.cursor,
        }
    }

    /// Appends its line of JSON.
    pub(crate) fn write_json(&self, out: &mut Vec<u8>) {
        write_json_line(&self.json(), out);
    }

    pub(crate) fn json(&self) -> Json<'_> {
        let cursor = Text(self.cursor());
        match self {
            Self::Message(Message { seq, sender, topic, qos, payload, cursor }) => {
                Json::message(*seq, sender, topic, *qos, Payload::of(payload), *cursor)
            }
            Self::Ring(RingChange { seq, epoch, members, voters, id, .. }) => {
                Json::Ring { seq: *seq, epoch: *epoch, members, voters, id, cursor }
            }
            &Self::Gap(SeqRange { from, to, .. }) => Json::Gap { from, to, cursor },
            &Self::Retracted(SeqRange { from, to, .. }) => Json::Retracted { from, to, cursor },
        }
    }

    /// Hands over each event that a frame holds. A frame of a kind that this release does not know
    /// is skipped.
    pub(crate) fn unpack(frame: pb::Event, mut take: impl FnMut(Self)) -> Result<(), Malformed> {
        let Some(kind) = frame.kind else { return Ok(()) };
        let mut cursor: Cursor = frame.cursor.parse().map_err(|_| Malformed("cursor"))?;
        match kind {
            pb::event::Kind::Messages(batch) => {
                let sender = Arc::<str>::from(batch.sender);
                let qos = batch.qos.parse().unwrap_or_default();
                let mut topic = Arc::<str>::default();
                for message in batch.messages {
                    if !message.topic.is_empty() {
                        topic =
                            str::from_utf8(&message.topic).map_err(|_| Malformed("topic"))?.into();
                    }
                    let seq = (message.seq != 0).then_some(message.seq);
                    cursor.position.seq = seq.map_or(cursor.position.seq, Seq);
                    take(Self::Message(Message {
                        seq,
                        sender: Arc::clone(&sender),
                        topic: Arc::clone(&topic),
                        qos,
                        payload: message.payload,
                        cursor,
                    }));
                }
            }
            pb::event::Kind::Ring(pb::Ring { seq, epoch, members, voters, id }) => {
                take(Self::Ring(RingChange { seq, epoch, members, voters, id, cursor }));
            }
            pb::event::Kind::Gap(pb::Range { from, to }) => {
                take(Self::Gap(SeqRange { from, to, cursor }));
            }
            pb::event::Kind::Retracted(pb::Range { from, to }) => {
                take(Self::Retracted(SeqRange { from, to, cursor }));
            }
        }
        Ok(())
    }
}
