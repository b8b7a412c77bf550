//! Paces unreliable packets. Nothing acknowledges them, so no window keeps them from drowning the
//! ring.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::outcomes::Waiter;
use crate::model::Time;
use crate::protocol::Context;
use crate::protocol::rmp::{Packet, PacketId};

const BURST: usize = 48 * 1024;
const PAUSE: Duration = Duration::from_millis(1);

#[derive(Clone, Debug, Default)]
pub struct Pacer {
    waiting: VecDeque<(Waiter, PacketId, Arc<Packet>)>,
    /// How much of the first packet has been sent.
    sent: usize,
    burst: usize,
    burst_began: Time,
}

/// Bytes of an unreliable packet that are to be sent now.
#[derive(Debug)]
pub struct Burst {
    pub id: PacketId,
    pub packet: Arc<Packet>,
    pub range: Range<usize>,
}

impl Pacer {
    pub fn push(&mut self, waiter: Waiter, id: PacketId, packet: Packet) {
        self.waiting.push_back((waiter, id, Arc::new(packet)));
    }

    /// The bytes that may be sent now, with the packet's waiter if they are the packet's last.
    pub fn poll(&mut self, cx: &mut Context) -> Option<(Burst, Option<Waiter>)> {
        let (_, id, packet) = self.waiting.front()?.clone();
        if cx.now >= self.burst_began + PAUSE {
            (self.burst, self.burst_began) = (0, cx.now);
        } else if self.burst >= BURST {
            cx.wake_at(self.burst_began + PAUSE);
            return None;
        }
        let size = packet.encoded().len();
        let range = self.sent..size.min(self.sent + BURST);
        self.burst += range.len();
        self.sent = range.end % size;
        let finished = (self.sent == 0).then(|| self.waiting.pop_front()).flatten();
        Some((Burst { id, packet, range }, finished.map(|(waiter, ..)| waiter)))
    }

    /// Gives up the packets that are not wholly sent.
    pub fn drain(&mut self) -> impl Iterator<Item = Waiter> + use<> {
        std::mem::take(self).waiting.into_iter().map(|(waiter, ..)| waiter)
    }
}
