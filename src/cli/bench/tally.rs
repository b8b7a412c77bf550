//! Counts, times and checks the messages that a benchmark is delivered.

use std::collections::VecDeque;
use std::time::Instant;

use hdrhistogram::Histogram;

use crate::model::Qos;

/// How each message begins.
#[derive(Clone, Copy)]
pub struct Stamp {
    pub process: u64,
    /// From 0, unless it is a signal.
    pub number: u64,
}

impl Stamp {
    pub const SIZE: usize = 16;
    pub const HELLO: u64 = u64::MAX;
    pub const END: u64 = u64::MAX - 1;

    pub fn write(self, payload: &mut [u8]) {
        payload[..8].copy_from_slice(&self.process.to_le_bytes());
        payload[8..Self::SIZE].copy_from_slice(&self.number.to_le_bytes());
    }

    fn read(payload: &[u8]) -> Option<Self> {
        let (process, rest) = payload.split_first_chunk()?;
        Some(Self {
            process: u64::from_le_bytes(*process),
            number: u64::from_le_bytes(*rest.first_chunk()?),
        })
    }
}

pub struct Tally {
    own: u64,
    /// Whether the level promises each sender's order.
    is_ordered: bool,
    /// The sender of the latest message is first.
    pub senders: Vec<Sender>,
    ended: usize,
    /// A hash of the order, which is the same in every process that saw the same one.
    pub order: u64,
    pub ring_changes: u64,
    /// Of all that was delivered. Each process has a size of its own.
    pub bytes: u64,
    /// In microseconds, from the publishing of a message to its delivery here.
    pub latency: Histogram<u64>,
    timed: VecDeque<(u64, Instant)>,
}

pub struct Sender {
    process: u64,
    pub delivered: u64,
}

impl Tally {
    pub fn new(own: u64, qos: Qos) -> Self {
        Self {
            own,
            is_ordered: !matches!(qos, Qos::Unreliable | Qos::Reliable),
            senders: Vec::new(),
            ended: 0,
            order: 0,
            ring_changes: 0,
            bytes: 0,
            latency: Histogram::new(3).expect("three digits are allowed"),
            timed: VecDeque::new(),
        }
    }

    pub fn processes(&self) -> usize {
        self.senders.len()
    }

    pub fn others(&self) -> usize {
        self.senders.iter().filter(|sender| sender.process != self.own).count()
    }

    pub fn have_all_ended(&self) -> bool {
        self.ended >= self.senders.len()
    }

    /// One of this process's messages is to be timed from `start`.
    pub fn time(&mut self, number: u64, start: Instant) {
        self.timed.push_back((number, start));
    }

    /// Takes the next message, and returns whether it is one that was timed.
    pub fn take(&mut self, payload: &[u8]) -> Result<bool, String> {
        let Stamp { process, number } = Stamp::read(payload)
            .ok_or("something else publishes to the topic; pass another --topic")?;
        let known = self.senders.iter().position(|sender| sender.process == process);
        let index = known.unwrap_or_else(|| {
            self.senders.push(Sender { process, delivered: 0 });
            self.senders.len() - 1
        });
        self.senders.swap(0, index);
        let delivered = &mut self.senders[0].delivered;
        match number {
            Stamp::HELLO => return Ok(false),
            Stamp::END => self.ended += 1,
            _ if self.is_ordered && number != *delivered => {
                return Err(format!(
                    "a sender's message {number} came in place of its message {delivered}"
                ));
            }
            _ => {
                *delivered += 1;
                self.bytes += payload.len() as u64;
                self.order = (self.order.rotate_left(5) ^ process ^ number)
                    .wrapping_mul(0x9e37_79b9_7f4a_7c15);
            }
        }
        Ok(process == self.own && self.stop_timer(number))
    }

    fn stop_timer(&mut self, number: u64) -> bool {
        while self.timed.front().is_some_and(|&(timed, _)| timed <= number)
            && let Some((timed, start)) = self.timed.pop_front()
        {
            // Earlier ones are lost, or have been overtaken.
            if timed == number {
                self.latency += start.elapsed().as_micros() as u64;
                return true;
            }
        }
        false
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tally(messages: &[(u64, u64)]) -> Result<Tally, String> {
        let (mut tally, mut payload) = (Tally::new(1, Qos::Total), [0; 20]);
        for &(process, number) in messages {
            Stamp { process, number }.write(&mut payload);
            tally.take(&payload)?;
        }
        Ok(tally)
    }

    #[test]
    fn a_hole_a_repeat_and_another_order_all_show() {
        assert!(tally(&[(1, 0), (1, 2)]).is_err() && tally(&[(1, 0), (1, 0)]).is_err());
        let order = |messages| tally(messages).unwrap().order;
        assert_eq!(order(&[(1, 0), (2, Stamp::HELLO), (2, 0)]), order(&[(1, 0), (2, 0)]));
        assert_ne!(order(&[(1, 0), (2, 0)]), order(&[(2, 0), (1, 0)]));
    }
}
