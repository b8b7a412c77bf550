//! Measures how long full datagrams take to the voters and back.
//!
//! Tokens and votes are small, so they do not reveal a link that loses or delays large datagrams. A
//! node sounds the voters only while something is wrong, so a healthy ring sends no such pings.

use std::collections::BTreeMap;
use std::time::Duration;

use super::checkup::padded;
use super::rmp::List;
use super::{Context, Retry};
use crate::model::{NodeId, Time};
use crate::wire::proto::checkup::{Frame, Ping, Pong, frame::Kind};

/// Sets these pings apart from a checkup's. Their `round` is the time at which they were sent.
const TRIAL: u32 = u32::MAX;

// These are multiples of `ring.fail_after`.
const SOUND_EVERY: u32 = 5;
const ANSWER_LASTS: u32 = 20;

#[derive(Debug)]
pub struct Soundings {
    fail_after: Duration,
    retry: Retry,
    /// Each voter's answer to the latest ping that it has answered.
    answers: BTreeMap<NodeId, Answer>,
}

#[derive(Clone, Copy, Debug)]
struct Answer {
    asked: Time,
    arrived: Time,
}

impl Soundings {
    pub fn new(fail_after: Duration) -> Self {
        Self { fail_after, retry: Retry::default(), answers: BTreeMap::new() }
    }

    /// Whether it is time to send each voter a [`ping`].
    pub fn is_due(&mut self, cx: &mut Context, wanted: bool) -> bool {
        if !wanted {
            self.retry.forgive();
        }
        wanted && self.retry.fire(cx, self.fail_after, self.fail_after * SOUND_EVERY)
    }

    pub fn handle_frame(&mut self, now: Time, from: NodeId, frame: &Frame) {
        let Some(Kind::Pong(Pong { round, trial: TRIAL, .. })) = frame.kind else { return };
        let asked = Time::ZERO + Duration::from_micros(round).min(now.since(Time::ZERO));
        if self.answers.get(&from).is_none_or(|earlier| earlier.asked < asked) {
            self.answers.insert(from, Answer { asked, arrived: now });
        }
    }

    /// The time within which a majority of the roster has answered, if it has. `me` counts as
    /// answering at once.
    pub fn round_trip(&mut self, now: Time, list: &List, me: NodeId) -> Option<Duration> {
        let lifetime = self.fail_after * ANSWER_LASTS;
        self.answers.retain(|&id, it| list.is_voter(id) && now.since(it.arrived) < lifetime);
        let mut times: Vec<_> =
            self.answers.values().map(|it| it.arrived.since(it.asked)).collect();
        times.sort_unstable();
        let own = list.is_voter(me).then_some(Duration::ZERO);
        own.into_iter().chain(times).nth(list.majority() - 1)
    }
}

/// A ping of `length` bytes, which asks `voter` to answer with a full datagram.
pub fn ping(now: Time, voter: NodeId, length: usize) -> Frame {
    let round = now.since(Time::ZERO).as_micros() as u64;
    let ping =
        Ping { round, trial: TRIAL, asked: vec![voter.0], answer_in_full: true, ..Ping::default() };
    padded(length, |padding| Kind::Ping(Ping { padding, ..ping.clone() }))
}
