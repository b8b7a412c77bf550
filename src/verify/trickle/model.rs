//! The network on whole ticks, with four choices of t: a finite model.

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};

use serde_json::{Value, json};
use stateright::Model;

use super::run::{CHOICES_OF_T, Move, Run};
use super::{Scenario, TICKS_IN_IMIN, diagram};
use crate::verify::{Diagram, Explain, Route, Walk};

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
