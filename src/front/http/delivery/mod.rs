//! Encodes the part of a delivery that a subscriber is to see, a piece at a time.
//!
//! A whole delivery can take several megabytes as JSON, so it is never encoded ahead of the
//! connection.

mod format;
#[cfg(test)]
mod tests;

pub(super) use self::format::Format;
use self::format::{Rest, Selected};
use crate::front::budget::PIECE;
use crate::front::mailbox::{Encode, Interrupted};
use crate::model::{Cursor, Filter, Position, Seq};
use crate::protocol::rmp::{Body, Delivery, Packet, PacketId, Repeat};
use crate::wire::proto::api::{self as pb, event::Kind};

/// The largest payload that is always written in one go. Even as JSON it takes under two pieces.
const SMALL: usize = 4 << 10;

/// One subscriber's encoder.
pub(super) struct Encoder {
    filter: Filter,
    format: Format,
    midway: Option<Midway>,
}

/// A place in a packet that no cursor can name: inside a message, or among those without a seq.
struct Midway {
    packet: PacketId,
    /// The first message that is not yet whole.
    index: usize,
    /// What is left of that message, if it is begun.
    rest: Option<Rest>,
}

/// Where the messages of a packet stand in the log.
#[derive(Clone, Copy)]
enum Place<'a> {
    /// The cursor is that of the first message.
    Ordered {
        first: Cursor,
        repeats: &'a [Repeat],
    },
    Early(Cursor),
}

impl Encode for Encoder {
    fn is_midway(&self) -> bool {
        self.midway.is_some()
    }

    fn write(&mut self, delivery: &mut Delivery, out: &mut Vec<u8>) -> Result<bool, Interrupted> {
        if self.midway.as_ref().is_some_and(|midway| Some(midway.packet) != delivery.packet_id()) {
            return Err(Interrupted);
        }
        let range = |from: Seq, to: Seq| pb::Range { from: from.0, to: to.0 };
        match *delivery {
            Delivery::Entry { ring, ref entry, ref mut from } => {
                let position = Position { epoch: entry.epoch, seq: entry.first };
                let first = Cursor { ring, position };
                match &entry.body {
                    Body::List(_) if entry.first < *from => {}
                    Body::List(list) => {
                        let change = pb::Ring {
                            seq: entry.first.0,
                            epoch: entry.epoch.counter,
                            members: list.member_names(),
                            voters: list.voter_names(),
                            id: ring.to_string(),
                        };
                        self.format.write_notice(Kind::Ring(change), first, out);
                    }
                    Body::Packet { id, packet, repeats } => {
                        let start = from.0.saturating_sub(entry.first.0) as usize;
                        let place = Place::Ordered { first, repeats };
                        if let Some(next) = self.write_packet(*id, packet, place, start, out) {
                            *from = entry.first + next as u64;
                            return Ok(false);
                        }
                    }
                }
            }
            Delivery::Early { id, ref packet, cursor } => {
                return Ok(self.write_packet(id, packet, Place::Early(cursor), 0, out).is_none());
            }
            Delivery::Gap { from, to, cursor } => {
                self.format.write_notice(Kind::Gap(range(from, to)), cursor, out);
            }
            Delivery::Retracted { from, to, cursor } => {
                self.format.write_notice(Kind::Retracted(range(from, to)), cursor, out);
            }
        }
        Ok(true)
    }
}

impl Encoder {
    pub fn new(filter: Filter, format: Format) -> Self {
        Self { filter, format, midway: None }
    }

    /// Returns the index of the first message that is not yet whole, if there is one.
    fn write_packet(
        &mut self,
        id: PacketId,
        packet: &Packet,
        place: Place,
        start: usize,
        out: &mut Vec<u8>,
    ) -> Option<usize> {
        let (start, mut rest) = self.midway.take().map_or((start, None), |it| (it.index, it.rest));
        let selected = select(packet, &self.filter, place, start);
        let mut unwritten = &selected[..];
        while let Some(next) = unwritten.first() {
            if out.len() >= PIECE {
                if rest.is_some() || matches!(place, Place::Early(_)) {
                    self.midway = Some(Midway { packet: id, index: next.index, rest });
                }
                return Some(next.index);
            }
            let written = if next.payload.len() <= SMALL {
                let small = unwritten.iter().take_while(|it| it.payload.len() <= SMALL).count();
                self.format.write_messages(packet, &unwritten[..small], out)
            } else {
                let open = rest.get_or_insert_with(|| self.format.begin(packet, next, out));
                let is_whole = open.write(next.payload, out);
                rest.take_if(|_| is_whole).into_iter().count()
            };
            unwritten = &unwritten[written..];
        }
        None
    }
}

/// The messages from index `start` on that match the filter and are not repeats. It stops one
/// message after they fill a piece, so that the caller can tell that more follow.
fn select<'a>(
    packet: &'a Packet,
    filter: &Filter,
    place: Place,
    start: usize,
) -> Vec<Selected<'a>> {
    let all = packet
        .messages()
        .inspect_err(|error| tracing::warn!(sender = packet.sender, %error, "skipping a packet"))
        .unwrap_or_default();
    let (mut selected, mut payloads) = (Vec::new(), 0);
    // Neighbours mostly share a topic, which is then matched once.
    let (mut last_topic, mut matching) = (&[][..], None);
    for (index, message) in all.into_iter().enumerate().skip(start) {
        if !std::ptr::eq(message.topic, last_topic) {
            last_topic = message.topic;
            matching = str::from_utf8(last_topic).ok().filter(|topic| filter.matches(topic));
        }
        if let Some((topic, (seq, cursor))) = matching.zip(place.of(index)) {
            selected.push(Selected { index, topic, payload: message.payload, seq, cursor });
            if payloads >= PIECE {
                break;
            }
            // Most of the first may have been written already.
            payloads += if selected.len() > 1 { message.payload.len() } else { 0 };
        }
    }
    selected
}

impl Place<'_> {
    /// The seq and the cursor of a message, unless it is a repeat.
    fn of(self, index: usize) -> Option<(Option<u64>, Cursor)> {
        match self {
            Self::Early(cursor) => Some((None, cursor)),
            Self::Ordered { first: mut cursor, repeats } => {
                cursor.position.seq = cursor.position.seq + index as u64;
                let repeat = repeats.binary_search_by_key(&index, |it| it.index as usize);
                repeat.is_err().then_some((Some(cursor.position.seq.0), cursor))
            }
        }
    }
}
