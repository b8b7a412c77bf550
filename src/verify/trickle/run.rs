//! One run of the network, made of moves on whole ticks.

use std::ops::Range;
use std::time::Duration;

use super::Scenario;
use super::monitor::Monitor;
use super::network::{Effect, Input, Network};
use crate::model::Time;
use crate::protocol::trickle::Draw;

pub const CHOICES_OF_T: u32 = 4;

/// A run so far.
#[derive(Clone, Debug)]
pub struct Run {
    pub network: Network,
    pub monitor: Monitor,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Move {
    /// One tick passes.
    Wait,
    /// `choice` is that of t, if the input begins an interval, and otherwise 0.
    Input { node: usize, input: Input, choice: u32 },
}

/// An input, and all that came of it.
#[derive(Clone, Copy, Debug)]
pub struct Event {
    pub at: Time,
    pub node: usize,
    pub input: Input,
    pub effect: Effect,
    pub began: Option<Interval>,
}

#[derive(Clone, Copy, Debug)]
pub struct Interval {
    pub length: Duration,
    pub t: Duration,
}

/// Picks t for the timer, and notes whether it was asked.
struct Picker<F> {
    pick: F,
    began: Option<Interval>,
}

impl<F: FnMut(Range<Duration>) -> Duration> Draw for Picker<F> {
    fn draw(&mut self, range: Range<Duration>) -> Duration {
        self.began.insert(Interval { length: range.end, t: (self.pick)(range) }).t
    }
}

impl Run {
    pub fn new(scenario: &Scenario) -> Self {
        Self { network: Network::new(scenario.topology.len()), monitor: Monitor::new(scenario) }
    }

    /// Handles an input that the network allows. `pick` chooses t, should an interval begin.
    pub fn handle(
        &mut self,
        scenario: &Scenario,
        (node, input): (usize, Input),
        pick: impl FnMut(Range<Duration>) -> Duration,
    ) -> Event {
        let mut picker = Picker { pick, began: None };
        let effect = self.network.handle(scenario, node, input, &mut picker);
        self.monitor.observe(scenario, &self.network, node, effect);
        Event { at: self.network.now, node, input, effect, began: picker.began }
    }

    pub fn make(&mut self, scenario: &Scenario, next: Move) -> Option<Event> {
        let Move::Input { node, input, choice } = next else {
            self.network.now += scenario.tick;
            return None;
        };
        let pick = |Range { start, end }| start + (end - start) / CHOICES_OF_T * choice;
        Some(self.handle(scenario, (node, input), pick))
    }

    /// Makes one of [`Self::moves`], with this choice of t if one is needed. Returns the move made.
    pub fn choose(&mut self, scenario: &Scenario, next: Move, choice: u32) -> Move {
        let began = self.make(scenario, next.with_choice(choice)).and_then(|event| event.began);
        if began.is_some() { next.with_choice(choice) } else { next }
    }

    /// What may happen next, with the first choice of t. Waiting comes last.
    pub fn moves(&self, scenario: &Scenario, moves: &mut Vec<Move>) {
        let network = &self.network;
        for node in 0..network.nodes.len() {
            for input in [Input::Start, Input::Publish, Input::Receive, Input::Timeout] {
                if network.allows(scenario, node, input) {
                    moves.push(Move::Input { node, input, choice: 0 });
                }
            }
        }
        if network.may_wait(scenario, network.now + scenario.tick) {
            moves.push(Move::Wait);
        }
    }

    pub fn is_witness(&self, scenario: &Scenario) -> bool {
        self.monitor.is_satisfied(scenario, &self.network)
    }

    pub fn is_hopeless(&self, scenario: &Scenario) -> bool {
        self.monitor.is_hopeless(scenario, &self.network)
    }
}

impl Move {
    pub fn with_choice(self, choice: u32) -> Self {
        match self {
            Self::Wait => self,
            Self::Input { node, input, .. } => Self::Input { node, input, choice },
        }
    }
}

/// The events of `moves` from the start, and where they lead.
pub fn events(scenario: &Scenario, moves: &[Move]) -> (Vec<Event>, Run) {
    let mut run = Run::new(scenario);
    (moves.iter().filter_map(|&next| run.make(scenario, next)).collect(), run)
}
