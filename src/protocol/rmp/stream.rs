//! One sender's packets, kept and resubmitted until they are settled (rule 8).

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use super::round_trip::RoundTrip;
use super::window::Window;
use super::{Packet, PacketId, Sender};
use crate::model::{Seq, Time};
use crate::protocol::{Context, doubled};
use crate::wire::proto::rmp as pb;

/// How many times the token may pass without ordering a packet, before the packet counts as lost.
const PASSES_UNTIL_LOST: u32 = 3;

#[derive(Clone, Debug)]
pub struct Stream {
    pub sender: Sender,
    pub opened: Seq,
    held: VecDeque<Held>,
    /// The counter of the first held packet.
    first: u64,
    /// The weight of all packets so far.
    end: u64,
    /// Packets through this counter may be sent.
    sendable: u64,
    /// Packets through this counter are in the log.
    ordered: u64,
    /// The next counter and byte to send.
    cursor: (u64, usize),
    window: Window,
    /// What pacing has added to the window, for a packet that is larger than it.
    paced: u64,
    /// When the current pass of the token began, and how many passes have left the oldest packet
    /// unordered.
    pass_began: Time,
    passed_over: u32,
    /// When the wait for the next Ack began, and how many times in a row the wait has timed out.
    waiting_since: Time,
    timeouts: u32,
    round_trip: RoundTrip,
}

#[derive(Clone, Debug)]
struct Held {
    packet: Arc<Packet>,
    /// The total weight of all earlier packets.
    start: u64,
    /// When the packet was sent, or `None` if it may have been sent more than once.
    sent: Option<Time>,
}

/// What has been sent and is not yet ordered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum InFlight {
    Nothing,
    /// Only the first `sent` bytes of one packet.
    Part {
        sent: usize,
    },
    /// Whole packets, with these counters and all between.
    Packets {
        oldest: u64,
        newest: u64,
    },
}

/// Bytes of a packet that are to be sent now.
#[derive(Debug)]
pub struct Transmission {
    pub id: PacketId,
    pub packet: Arc<Packet>,
    pub range: Range<usize>,
    pub oldest: bool,
    /// How many times in a row the sender has timed out.
    pub timeouts: u32,
    /// Only the packet's end, sent so that receivers notice what they lack.
    pub probe: bool,
}

/// A sender's timeouts.
#[derive(Clone, Copy, Debug)]
pub struct Timing {
    /// One pass of the token.
    pub hop: Duration,
    pub longest: Duration,
    /// The wait for the next instalment of a packet, unless the token moves first.
    pub instalment: Duration,
    pub hears_token: bool,
}

impl Stream {
    /// A stream whose next packet takes the counter `first`.
    pub fn new(sender: Sender, opened: Seq, first: u64) -> Self {
        Self {
            sender,
            opened,
            held: VecDeque::new(),
            first,
            end: 0,
            sendable: first - 1,
            ordered: first - 1,
            cursor: (first, 0),
            window: Window::default(),
            paced: 0,
            pass_began: Time::ZERO,
            passed_over: 0,
            waiting_since: Time::ZERO,
            timeouts: 0,
            round_trip: RoundTrip::default(),
        }
    }

    /// Adds a packet, and returns its counter.
    pub fn push(&mut self, packet: Arc<Packet>) -> u64 {
        let start = self.end;
        self.end += packet.weight() as u64;
        self.held.push_back(Held { packet, start, sent: None });
        self.last()
    }

    /// The counter of the latest packet.
    pub fn last(&self) -> u64 {
        self.first + self.held.len() as u64 - 1
    }

    pub fn allow_through(&mut self, counter: u64) {
        self.sendable = counter;
    }

    fn get(&self, counter: u64) -> Option<&Held> {
        self.held.get(usize::try_from(counter.checked_sub(self.first)?).ok()?)
    }

    fn start_of(&self, counter: u64) -> u64 {
        self.get(counter).map_or(self.end, |held| held.start)
    }

    pub fn packet(&self, id: PacketId) -> Option<&Arc<Packet>> {
        let sent = id.sender == self.sender && id.counter <= self.sendable;
        self.get(id.counter).filter(|_| sent).map(|held| &held.packet)
    }

    pub fn packets(&self) -> impl Iterator<Item = &Arc<Packet>> {
        self.held.iter().map(|held| &held.packet)
    }

    /// The counter of the last packet that is no longer held.
    pub fn released(&self) -> u64 {
        self.first - 1
    }

    /// The weight of what is held.
    pub fn bytes(&self) -> usize {
        (self.end - self.start_of(self.first)) as usize
    }

    /// Whether another packet would be sent at once.
    pub fn has_room(&self) -> bool {
        self.unordered() < self.window.size()
    }

    fn unordered(&self) -> u64 {
        self.end - self.start_of(self.ordered + 1)
    }

    fn in_flight(&self) -> InFlight {
        let oldest = self.ordered + 1;
        match self.cursor {
            (next, _) if next > oldest => InFlight::Packets { oldest, newest: next - 1 },
            (_, 0) => InFlight::Nothing,
            (_, sent) => InFlight::Part { sent },
        }
    }

    /// Takes the stream's last counter in the log, and its last settled counter.
    pub fn observe(&mut self, now: Time, ordered: u64, settled: u64) {
        let ordered = ordered.clamp(self.released(), self.released() + self.held.len() as u64);
        if ordered > self.ordered {
            if let Some(sent) = self.get(ordered).and_then(|held| held.sent) {
                self.round_trip.sample(now.since(sent));
            }
            let bytes = self.start_of(ordered + 1) - self.start_of(self.ordered + 1);
            if self.unordered() >= self.window.size() / 2 {
                self.window.grow(bytes);
            }
            self.cursor = self.cursor.max((ordered + 1, 0));
            (self.waiting_since, self.timeouts, self.passed_over, self.paced) = (now, 0, 0, 0);
        }
        let truncated = ordered < self.ordered;
        self.ordered = ordered;
        if truncated {
            self.rewind();
        }
        while self.first <= settled.min(ordered) {
            self.held.pop_front();
            self.first += 1;
        }
    }

    /// Sends again all that is not ordered.
    pub fn rewind(&mut self) {
        (self.cursor, self.passed_over, self.paced) = ((self.ordered + 1, 0), 0, 0);
    }

    /// Notes that the token has moved. A `parked` token is slow on purpose, so its pass does not
    /// shrink the window. It still orders any waiting packets, so the pass counts towards a loss.
    pub fn note_pass(&mut self, now: Time, parked: bool, fail_after: Duration) {
        let began = std::mem::replace(&mut self.pass_began, now);
        let in_flight = self.in_flight();
        if !parked && in_flight != InFlight::Nothing {
            self.window.note_pass(now.since(began), fail_after);
        }
        match in_flight {
            InFlight::Nothing => {}
            InFlight::Part { sent } => self.allow_instalment(sent),
            InFlight::Packets { .. } => self.passed_over = self.passed_over.saturating_add(1),
        }
    }

    /// Allows the next instalment of a packet that is larger than the window, after its first
    /// `sent` bytes.
    fn allow_instalment(&mut self, sent: usize) {
        self.paced = sent as u64;
        self.window.grow(self.window.size());
    }

    /// Notes that some site lacks `ranges` of a packet. Only a large loss shrinks the window, since
    /// an overflowing queue drops much of a packet at once. A small loss is noise on the link,
    /// which sending less would not cure.
    pub fn note_loss(&mut self, now: Time, id: PacketId, ranges: &[pb::Range]) {
        let lost: u64 = ranges.iter().map(|it| u64::from(it.end.saturating_sub(it.start))).sum();
        if self.packet(id).is_some_and(|packet| lost >= packet.encoded().len() as u64 / 6) {
            self.window.note_loss(now, self.round_trip.timeout());
        }
    }

    /// What is to be sent now.
    pub fn poll(&mut self, cx: &mut Context, timing: Timing) -> Vec<Transmission> {
        let mut transmissions = Vec::new();
        if self.deadline(timing).is_some_and(|deadline| deadline <= cx.now) {
            self.time_out(cx.now, timing, &mut transmissions);
        }
        self.fill_window(cx.now, &mut transmissions);
        if let Some(deadline) = self.deadline(timing) {
            cx.wake_at(deadline);
        }
        transmissions
    }

    fn deadline(&self, timing: Timing) -> Option<Time> {
        let wait = match self.in_flight() {
            InFlight::Nothing => return None,
            InFlight::Part { .. } => timing.instalment,
            InFlight::Packets { .. } => {
                doubled(self.round_trip.timeout() + timing.hop, self.timeouts).min(timing.longest)
            }
        };
        Some(self.waiting_since + wait)
    }

    fn time_out(&mut self, now: Time, timing: Timing, transmissions: &mut Vec<Transmission>) {
        self.waiting_since = now;
        let (oldest, newest) = match self.in_flight() {
            InFlight::Nothing => return,
            InFlight::Part { sent } => return self.allow_instalment(sent),
            InFlight::Packets { oldest, newest } => (oldest, newest),
        };
        self.timeouts += 1;
        self.held.iter_mut().for_each(|held| held.sent = None);
        for counter in [oldest].into_iter().chain((newest > oldest).then_some(newest)) {
            transmissions.extend(
                self.transmission(counter).map(|whole| Transmission { probe: true, ..whole }),
            );
        }
        // While the token is only slow, sending everything again would slow it further.
        if self.timeouts > 1 && (!timing.hears_token || self.passed_over >= PASSES_UNTIL_LOST) {
            self.window.note_loss(now, self.round_trip.timeout());
            self.rewind();
        }
    }

    fn fill_window(&mut self, now: Time, transmissions: &mut Vec<Transmission>) {
        let limit = self.start_of(self.ordered + 1) + self.window.size() + self.paced;
        while let (counter, offset) = self.cursor
            && counter <= self.sendable
            && let Some(budget @ 1..) = limit.checked_sub(self.start_of(counter) + offset as u64)
            && let Some(whole) = self.transmission(counter)
        {
            if counter == self.ordered + 1 {
                (self.waiting_since, self.pass_began) = (now, now);
            }
            let end = whole.range.end.min(offset + self.window.burst().max(budget) as usize);
            self.cursor = if end == whole.range.end { (counter + 1, 0) } else { (counter, end) };
            self.held[(counter - self.first) as usize].sent = (self.timeouts == 0).then_some(now);
            transmissions.push(Transmission { range: offset..end, ..whole });
        }
    }

    fn transmission(&self, counter: u64) -> Option<Transmission> {
        let packet = self.get(counter)?.packet.clone();
        Some(Transmission {
            id: PacketId { sender: self.sender, counter },
            range: 0..packet.encoded().len(),
            packet,
            oldest: self.sender.is_outbox() && counter == self.first,
            timeouts: self.timeouts,
            probe: false,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Qos;
    use crate::protocol::rmp::Batch;

    #[test]
    fn an_overflowing_buffer_shrinks_the_window_and_scattered_loss_does_not() {
        let mut stream = Stream::new(Sender::outbox(1), Seq(0), 1);
        let mut batch = Batch::default();
        batch.push("bulk", &[0; 60_000], None);
        let counter = stream.push(Arc::new(Packet::new("a", Qos::Total, Seq(0), batch)));
        stream.allow_through(counter);
        (0..50).for_each(|_| stream.window.grow(stream.window.size()));
        let (id, size) = (PacketId { sender: stream.sender, counter }, stream.window.size());
        let now = Time::ZERO + Duration::from_secs(1);

        let scattered = [0, 20_000, 40_000].map(|start| pb::Range { start, end: start + 1300 });
        stream.note_loss(now, id, &scattered);
        assert_eq!(stream.window.size(), size);
        stream.note_loss(now, id, &[pb::Range { start: 30_000, end: 60_000 }]);
        assert!(stream.window.size() < size);
    }
}
