//! The network on whole ticks, with four choices of t: a finite model.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::ops::Range;
use std::time::Duration;

use serde_json::{Value, json};
use stateright::Model;

use super::monitor::Monitor;
use super::network::{Effect, Input, Network};
use super::{Scenario, TICKS_IN_IMIN, diagram};
use crate::model::Time;
use crate::protocol::trickle::Draw;
use crate::verify::{Diagram, Explain, Route, Walk};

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
    fn with_choice(self, choice: u32) -> Self {
        match self {
            Self::Wait => self,
            Self::Input { node, input, .. } => Self::Input { node, input, choice },
        }
    }
}

/// Runs are the same state if they have the same future, whatever their clocks say.
#[derive(Clone, Debug)]
pub struct State {
    pub run: Run,
    pub key: Vec<u8>,
}

impl PartialEq for State {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key
    }
}

impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.key.hash(hasher);
    }
}

pub struct Ticked(pub Scenario);

impl Ticked {
    pub fn state(&self, run: Run) -> State {
        State { key: self.key(&run), run }
    }

    pub fn key(&self, run: &Run) -> Vec<u8> {
        let mut key = Vec::with_capacity(8 * run.network.nodes.len());
        run.network.write_key(self.0.tick, &mut key);
        run.monitor.write_key(&self.0, &run.network, &mut key);
        key
    }

    pub fn after(&self, state: &State, next: Move) -> State {
        let mut run = state.run.clone();
        run.make(&self.0, next);
        self.state(run)
    }

    pub fn route(&self, moves: &[Move]) -> Route {
        let mut state = self.state(Run::new(&self.0));
        let mut path = Vec::new();
        for &next in moves {
            let after = self.after(&state, next);
            path.push((std::mem::replace(&mut state, after), Some(next)));
        }
        path.push((state, None));
        Route::of(self, &path)
    }
}

/// The events of `moves` from the start, and where they lead.
pub fn events(scenario: &Scenario, moves: &[Move]) -> (Vec<Event>, Run) {
    let mut run = Run::new(scenario);
    (moves.iter().filter_map(|&next| run.make(scenario, next)).collect(), run)
}

impl Model for Ticked {
    type State = State;
    type Action = Move;

    fn init_states(&self) -> Vec<State> {
        vec![self.state(Run::new(&self.0))]
    }

    fn actions(&self, State { run, .. }: &State, actions: &mut Vec<Move>) {
        let mut moves = Vec::new();
        run.moves(&self.0, &mut moves);
        for next in moves {
            // Only the timer knows which inputs begin an interval.
            let began = run.clone().make(&self.0, next).and_then(|event| event.began);
            let choices = if began.is_some() { CHOICES_OF_T } else { 1 };
            actions.extend((0..choices).map(|choice| next.with_choice(choice)));
        }
    }

    fn next_state(&self, state: &State, next: Move) -> Option<State> {
        Some(self.after(state, next))
    }

    fn within_boundary(&self, state: &State) -> bool {
        !state.run.is_hopeless(&self.0)
    }

    fn properties(&self) -> Vec<stateright::Property<Self>> {
        let is_witness = |model: &Self, state: &State| state.run.is_witness(&model.0);
        vec![stateright::Property::sometimes(self.0.property.name(), is_witness)]
    }
}

impl Explain for Ticked {
    fn bounds(&self) -> BTreeMap<&'static str, Value> {
        let Scenario { topology, watched, rule, doublings, redundancy, .. } = &self.0;
        BTreeMap::from([
            ("nodes", json!(topology.len())),
            ("watched", json!(topology.name(*watched))),
            ("watched_hops", json!(topology.hops(*watched))),
            ("rule", json!(rule)),
            ("redundancy", json!(redundancy)),
            ("imin_ticks", json!(TICKS_IN_IMIN)),
            ("imax_ticks", json!(TICKS_IN_IMIN << doublings)),
            ("choices_of_t", json!(CHOICES_OF_T)),
            ("delay_ticks", json!(self.0.delay)),
            ("saturation_ticks", json!(self.0.saturation)),
            ("all_started", json!(self.0.all_started)),
        ])
    }

    fn draw(&self, walk: &Walk<Self>) -> Diagram {
        diagram::draw(&self.0, &walk.actions, None)
    }
}
