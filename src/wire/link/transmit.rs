//! From frames to sealed datagrams.

use super::{Link, Transmit};
use crate::model::{NodeId, Time};
use crate::wire::header::Flags;
use crate::wire::proto::frame::{self as pb, frame::Control};
use crate::wire::{Destination, Frame, Target};

impl Link {
    /// The largest `encoded_len` of a protocol's frame that is sure to fit one datagram. A larger
    /// one, up to 64 KiB, is split, and is lost if any piece is.
    pub fn frame_room(&self) -> usize {
        self.outgoing.frame_room()
    }

    /// The bytes that wait for [`Link::poll_transmit`]. Bulk senders should hold back while there
    /// are many, because a frame that finds the queue full is dropped.
    pub fn backlog(&self) -> usize {
        self.outgoing.bytes()
    }

    /// Queues a frame. Frames for one destination leave in order.
    pub fn send(&mut self, destination: Destination, frame: Frame) {
        let frame = pb::Frame { kind: Some(frame), control: None };
        self.outgoing.push(destination, frame, &mut self.stats.dropped);
    }

    pub(super) fn send_control(&mut self, destination: Destination, control: Control) {
        self.outgoing.push(destination, control.into(), &mut self.stats.dropped);
    }

    /// Replaces the contents of `buffer` with up to `max_segments` datagrams, back to back.
    pub fn poll_transmit(
        &mut self,
        now: Time,
        buffer: &mut Vec<u8>,
        max_segments: usize,
    ) -> Option<Transmit> {
        self.expire(now);
        let (flags, targets) = loop {
            let destination = self.outgoing.next_destination()?;
            let (flags, targets) = self.route(now, destination);
            if !targets.is_empty() {
                break (flags, targets);
            }
            let frames = self.outgoing.discard_next() as u64;
            if matches!(destination, Destination::Node(_)) {
                self.stats.dropped.no_address += frames;
            }
        };
        let segment_size = self.outgoing.pack_next(buffer, max_segments);
        for datagram in buffer.chunks_mut(segment_size) {
            self.keyring.seal(flags, self.boot, self.counters.next(now), datagram);
        }

        let (datagrams, fan_out) = (buffer.len().div_ceil(segment_size), targets.len());
        self.stats.datagrams_sent += (datagrams * fan_out) as u64;
        self.stats.bytes_sent += (buffer.len() * fan_out) as u64;
        if flags.contains(Flags::GROUP) {
            self.stats.copies_sent += (datagrams * (fan_out - 1)) as u64;
        }
        Some(Transmit { targets, segment_size })
    }

    fn route(&mut self, now: Time, destination: Destination) -> (Flags, Vec<Target>) {
        let flags = match destination {
            Destination::Address(to) => return (Flags::UNICAST, vec![Target::Address(to)]),
            Destination::Node(node) => return (Flags::UNICAST, Vec::from_iter(self.locate(node))),
            Destination::Link => {
                return (
                    Flags::GROUP,
                    Vec::from_iter(self.settings.multicast.then_some(Target::Group)),
                );
            }
            _ if !self.settings.multicast => Flags::UNICAST,
            Destination::Group => Flags::GROUP,
            Destination::Voters => Flags::VOTERS,
        };
        if self.copy_requests.handle_send(now)
            && let Some(warning) = self.copying_warning(now)
        {
            tracing::warn!("{warning}");
        }
        let mut targets = Vec::from_iter(self.settings.multicast.then_some(Target::Group));
        targets.extend(self.copy_requests.nodes().filter_map(|node| self.locate(node)));
        if flags != Flags::GROUP {
            targets.extend(self.voters.keys().filter_map(|node| self.locate(*node)));
        }
        targets.sort_unstable();
        targets.dedup();
        (flags, targets)
    }

    fn locate(&self, node: NodeId) -> Option<Target> {
        self.peers.address(node).or_else(|| *self.voters.get(&node)?).map(Target::Address)
    }
}
