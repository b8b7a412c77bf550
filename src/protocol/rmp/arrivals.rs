//! Recent packets of the levels that are delivered on arrival, for subscribers to pick up.

use std::collections::VecDeque;
use std::sync::Arc;

use super::{Packet, PacketId};
use crate::model::Qos;

/// A subscriber that falls further behind loses unreliable messages, and gets the rest from the log.
const MAX_BYTES: usize = 2 << 20;

#[derive(Clone, Debug, Default)]
pub struct Arrivals {
    packets: VecDeque<(PacketId, Arc<Packet>)>,
    /// How many packets have been dropped from the front.
    dropped: u64,
    bytes: usize,
}

impl Arrivals {
    /// Adds a packet that has just become whole, if its level allows.
    pub fn offer(&mut self, id: PacketId, packet: &Arc<Packet>) {
        let on_arrival = matches!(packet.qos, Qos::Unreliable | Qos::Reliable | Qos::Source);
        // A packet with publish ids waits to be ordered, since only the log shows which are
        // repeats.
        if !on_arrival || !packet.ids.is_empty() {
            return;
        }
        self.bytes += packet.weight();
        self.packets.push_back((id, packet.clone()));
        while self.bytes > MAX_BYTES
            && let Some((_, oldest)) = self.packets.pop_front()
        {
            self.bytes -= oldest.weight();
            self.dropped += 1;
        }
    }

    /// Whether the packet is among the last few, as it may be if it came by two paths.
    pub fn just_had(&self, id: PacketId) -> bool {
        self.packets.iter().rev().take(256).any(|(recent, _)| *recent == id)
    }

    /// How many packets have ever been added, including those since dropped.
    pub fn count(&self) -> u64 {
        self.dropped + self.packets.len() as u64
    }

    /// The packets that were added after the first `count`, and are still kept.
    pub fn after(&self, count: u64) -> impl Iterator<Item = &(PacketId, Arc<Packet>)> {
        self.packets.iter().skip(count.saturating_sub(self.dropped) as usize)
    }
}
