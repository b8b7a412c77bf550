//! The paper's network, built around the daemon's timer: nodes that start at any time, each with a
//! queue of messages. Time is continuous here, so that a solver's answer runs on the same code as a
//! search.

use std::collections::VecDeque;
use std::time::Duration;

use super::topology::GATEWAY;
use super::{Rule, Scenario};
use crate::model::Time;
use crate::protocol::trickle::{Draw, Trickle};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Version {
    Old,
    New,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Message {
    pub from: usize,
    pub version: Version,
    pub sent: Time,
}

/// What can happen at a node.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Input {
    Start,
    /// The gateway is given the new version.
    Publish,
    /// The node takes the first message from its queue.
    Receive,
    Timeout,
}

/// What came of an [`Input`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effect {
    Started,
    Published,
    /// The node received `version`, and had `held` until then.
    Heard {
        from: usize,
        version: Version,
        held: Version,
    },
    Transmitted(Version),
    Suppressed,
    IntervalEnded,
}

#[derive(Clone, Debug)]
pub struct Node {
    /// `None` until the node starts. Before that it hears nothing.
    pub timer: Option<Trickle>,
    pub version: Version,
    pub queue: VecDeque<Message>,
}

#[derive(Clone, Debug)]
pub struct Network {
    pub now: Time,
    pub nodes: Vec<Node>,
}

impl Network {
    pub fn new(nodes: usize) -> Self {
        let node = Node { timer: None, version: Version::Old, queue: VecDeque::new() };
        Self { now: Time::ZERO, nodes: vec![node; nodes] }
    }

    pub fn allows(&self, scenario: &Scenario, node: usize, input: Input) -> bool {
        let Node { timer, version, queue } = &self.nodes[node];
        match (input, timer) {
            (Input::Start, _) | (_, None) => input == Input::Start && timer.is_none(),
            (Input::Publish, _) => {
                (node, *version) == (GATEWAY, Version::Old)
                    && (!scenario.all_started || self.nodes.iter().all(|it| it.timer.is_some()))
            }
            (Input::Receive, _) => !queue.is_empty(),
            (Input::Timeout, Some(timer)) => timer.poll_timeout() == self.now,
        }
    }

    /// Whether time may pass until `then`, leaving no timer and no message overdue.
    pub fn may_wait(&self, scenario: &Scenario, then: Time) -> bool {
        let delay = scenario.ticks(scenario.delay);
        self.now <= then
            && self.nodes.iter().all(|Node { timer, queue, .. }| {
                timer.as_ref().is_none_or(|timer| then <= timer.poll_timeout())
                    && queue.front().is_none_or(|message| then <= message.sent + delay)
            })
    }

    /// `input` must be [allowed](Self::allows).
    pub fn handle(
        &mut self,
        scenario: &Scenario,
        node: usize,
        input: Input,
        draw: &mut impl Draw,
    ) -> Effect {
        let (now, Node { timer, version, queue }) = (self.now, &mut self.nodes[node]);
        let timer = timer.get_or_insert_with(|| Trickle::new(scenario.timer(), now, draw));
        let mut hear_inconsistent = || match scenario.rule {
            Rule::Paper => timer.restart(now, draw),
            Rule::Rfc => timer.reset(now, draw),
        };
        match input {
            Input::Start => Effect::Started,
            Input::Publish => {
                *version = Version::New;
                hear_inconsistent();
                Effect::Published
            }
            Input::Receive => {
                let (message, held) = (queue.pop_front().expect("it is allowed"), *version);
                *version = held.max(message.version);
                if message.version == held {
                    timer.hear_consistent()
                } else {
                    hear_inconsistent()
                }
                Effect::Heard { from: message.from, version: message.version, held }
            }
            Input::Timeout => {
                let (had_turn, version) = (timer.transmit_at().is_some(), *version);
                if timer.handle_timeout(now, draw) {
                    self.broadcast(scenario, Message { from: node, version, sent: now });
                    Effect::Transmitted(version)
                } else if had_turn {
                    Effect::Suppressed
                } else {
                    Effect::IntervalEnded
                }
            }
        }
    }

    /// Whether the gateway has the new version, and `node` runs without it.
    pub fn is_behind(&self, node: usize) -> bool {
        let Node { timer, version, .. } = &self.nodes[node];
        self.nodes[GATEWAY].version > *version && timer.is_some()
    }

    /// Appends all that the future depends on, with times in ticks from now.
    pub fn write_key(&self, tick: Duration, key: &mut Vec<u8>) {
        let ticks = |span: Duration| (span.as_nanos() as u64 / tick.as_nanos() as u64) as u8;
        for Node { timer, version, queue } in &self.nodes {
            key.push(timer.as_ref().map_or(0, |timer| ticks(timer.interval())));
            let Some(timer) = timer else { continue };
            key.extend([
                *version as u8,
                timer.transmit_at().map_or(u8::MAX, |at| ticks(at.since(self.now))),
                ticks(timer.ends_at().since(self.now)),
                timer.heard() as u8,
                queue.len() as u8,
            ]);
            // Who sent a message matters only to the monitor.
            key.extend(
                queue.iter().map(|it| ticks(self.now.since(it.sent)) << 1 | it.version as u8),
            );
        }
    }

    fn broadcast(&mut self, scenario: &Scenario, message: Message) {
        for neighbour in scenario.topology.neighbours(message.from) {
            let Node { timer, queue, .. } = &mut self.nodes[neighbour];
            queue.extend(timer.is_some().then_some(message));
        }
    }
}
