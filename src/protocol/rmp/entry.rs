//! Entries of the log.

use std::sync::Arc;

use super::packet::OVERHEAD;
use super::{List, Malformed, Packet, PacketId};
use crate::model::{Epoch, Position, Qos, Seq};
use crate::wire::proto::log as pb;

/// One step of the log. Cloning it copies no payload.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Entry {
    pub epoch: Epoch,
    /// The first of the seqs that the entry takes.
    pub first: Seq,
    pub body: Body,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Body {
    /// A new roster or ring. Takes one seq.
    List(Arc<List>),
    /// A sender's packet. Takes one seq for each message.
    Packet { id: PacketId, packet: Arc<Packet>, repeats: Vec<Repeat> },
}

/// A message whose publish id was already in the log. It takes a seq but is never delivered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Repeat {
    /// The message's index in the packet. A packet's repeats are sorted by this index.
    pub index: u32,
    /// The seq of the message that it repeats.
    pub original: Seq,
}

impl Entry {
    /// The position of the last seq that it takes.
    pub fn last(&self) -> Position {
        let extra = self.packet().map_or(0, |packet| u64::from(packet.count) - 1);
        Position { epoch: self.epoch, seq: self.first + extra }
    }

    /// The packet, unless this is a list.
    pub fn packet(&self) -> Option<&Arc<Packet>> {
        match &self.body {
            Body::List(_) => None,
            Body::Packet { packet, .. } => Some(packet),
        }
    }

    /// Whether the entry can be delivered only once some disks have stored it.
    pub fn awaits_disks(&self) -> bool {
        let qos = self.packet().map(|packet| packet.qos);
        matches!(qos, None | Some(Qos::K(_) | Qos::Majority | Qos::All))
    }

    /// The seq, sender and payload of each message under `$redy/` that is no repeat.
    pub fn system_messages(&self) -> Vec<(Seq, &str, &[u8])> {
        self.without_repeats(Packet::system_payloads)
    }

    /// The seq, sender and bytes of each command that is no repeat.
    pub fn commands(&self) -> Vec<(Seq, &str, &[u8])> {
        self.without_repeats(Packet::commands)
    }

    fn without_repeats(&self, items: fn(&Packet) -> Vec<&[u8]>) -> Vec<(Seq, &str, &[u8])> {
        let Body::Packet { packet, repeats, .. } = &self.body else { return Vec::new() };
        (0..)
            .zip(items(packet))
            .filter(|(index, _)| repeats.binary_search_by_key(index, |it| it.index).is_err())
            .map(|(index, item)| (self.first + index.into(), &*packet.sender, item))
            .collect()
    }

    /// The entry's size in bytes, as counted against memory limits.
    pub fn weight(&self) -> usize {
        self.packet().map_or(OVERHEAD, |packet| packet.weight())
    }

    pub fn to_proto(&self) -> pb::Entry {
        let body = match &self.body {
            Body::List(list) => pb::entry::Body::List(list.to_proto()),
            Body::Packet { id, packet, repeats } => pb::entry::Body::Ordered(pb::Ordered {
                id: (*id).into(),
                packet: packet.encoded().clone(),
                repeats: repeats
                    .iter()
                    .map(|repeat| pb::Repeat { index: repeat.index, original: repeat.original.0 })
                    .collect(),
            }),
        };
        pb::Entry {
            first: Position { epoch: self.epoch, seq: self.first }.into(),
            body: Some(body),
        }
    }

    pub fn from_proto(entry: pb::Entry) -> Result<Self, Malformed> {
        let body = match entry.body.ok_or(Malformed("entry"))? {
            pb::entry::Body::List(list) => Body::List(Arc::new(List::from_proto(list)?)),
            pb::entry::Body::Ordered(ordered) => Body::Packet {
                id: ordered.id.into(),
                packet: Arc::new(Packet::decode(ordered.packet)?),
                repeats: ordered
                    .repeats
                    .iter()
                    .map(|repeat| Repeat { index: repeat.index, original: Seq(repeat.original) })
                    .collect(),
            },
        };
        let Position { epoch, seq } = entry.first.into();
        Ok(Self { epoch, first: seq, body })
    }
}
