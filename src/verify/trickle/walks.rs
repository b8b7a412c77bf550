//! Random runs of the model.

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::model::Ticked;
use super::network::Input;
use super::run::{CHOICES_OF_T, Move, Run};
use super::{Effort, Scenario};
use crate::model::Rng;
use crate::verify::Route;

/// How many more runs try to beat the first witness, for a diagram that is easier to read.
const SHORTENING_WALKS: u32 = 200;

/// A run in which each move, and each t, is drawn at random.
pub struct Walker<'a> {
    scenario: &'a Scenario,
    pub run: Run,
    pub moves: Vec<Move>,
}

impl<'a> Walker<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        Self { scenario, run: Run::new(scenario), moves: Vec::new() }
    }

    /// Goes on until `is_done`, and returns whether that took at most `limit` moves in all.
    pub fn walk(&mut self, rng: &mut Rng, limit: usize, is_done: impl Fn(&Run) -> bool) -> bool {
        let mut possible = Vec::new();
        while !is_done(&self.run) {
            if self.moves.len() >= limit {
                return false;
            }
            possible.clear();
            self.run.moves(self.scenario, &mut possible);
            let next = *possible.choose_weighted(rng, weight).expect("what stops time can happen");
            self.moves.push(self.run.choose(
                self.scenario,
                next,
                rng.random_range(0..CHOICES_OF_T),
            ));
        }
        true
    }
}

/// After how many moves a run is given up: dozens of intervals.
pub fn patience(scenario: &Scenario) -> usize {
    400 * scenario.topology.len()
}

/// Starts and the new version are rare, so that they spread over an interval or two.
fn weight(next: &Move) -> u32 {
    match next {
        Move::Input { input: Input::Publish, .. } => 1,
        Move::Input { input: Input::Start, .. } => 2,
        _ => 16,
    }
}

#[derive(Default)]
pub struct Found {
    pub route: Option<Route>,
    pub walks: u32,
    /// How many states were visited, counting repeats.
    pub states: u64,
}

pub fn find_witness(model: &Ticked, effort: Effort) -> Found {
    let (scenario, rng) = (&model.0, &mut Rng::seed_from_u64(effort.seed));
    let (mut found, mut shortest) = (Found::default(), None::<Vec<Move>>);
    let mut last_walk = effort.walks;
    while found.walks < last_walk {
        let limit = shortest.as_ref().map_or(patience(scenario), |moves| moves.len() - 1);
        let mut walker = Walker::new(scenario);
        walker.walk(rng, limit, |run| run.is_witness(scenario) || run.is_hopeless(scenario));
        found.walks += 1;
        found.states += walker.moves.len() as u64 + 1;
        if walker.run.is_witness(scenario) && shortest.replace(walker.moves).is_none() {
            last_walk = last_walk.min(found.walks.saturating_add(SHORTENING_WALKS));
        }
    }
    Found { route: shortest.map(|moves| model.route(&moves)), ..found }
}
