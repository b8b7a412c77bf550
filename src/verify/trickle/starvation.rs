//! How long the watched node can stay outdated: for ever if the states in which it is behind have a
//! cycle, and otherwise for their longest path.
//!
//! Every move but [`Move::Wait`] uses something up, so time passes on every cycle.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};
use std::iter::successors;

use hdrhistogram::Histogram;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};
use stateright::Model;

use super::model::{State, Ticked};
use super::run::{CHOICES_OF_T, Move, Run};
use super::walks::{Walker, patience};
use super::{Effort, Property, Scenario, diagram};
use crate::model::Rng;
use crate::verify::{Example, Explain, Finding, Report, Route, Verdict, WrongRoute};

/// The most runs in the sample of what is usual.
const SAMPLE: u32 = 10_000;

enum Stop {
    /// These moves end in a state that they have passed before.
    Cycle(Vec<Move>),
    OutOfStates,
}

/// A state on the path of the depth-first search.
struct Frame {
    state: State,
    reached_by: Option<Move>,
    untried: Vec<Move>,
    longest: u32,
}

struct Search<'a> {
    model: &'a Ticked,
    /// For each state that is done with, the most ticks that can pass before the node is updated.
    longest: HashMap<Vec<u8>, u32>,
    states: usize,
    max_states: usize,
}

pub fn search(model: &Ticked, effort: Effort) -> Report {
    let (rng, mut passed) = (&mut Rng::seed_from_u64(effort.seed), 0);
    let cycle = (0..effort.walks).find_map(|_| keep_habits(model, rng, &mut passed));
    let Effort { max_states, .. } = effort;
    let mut search = Search { model, longest: HashMap::new(), states: 0, max_states };
    let outcome = cycle.map_or_else(|| search.longest_of_all(), |moves| Err(Stop::Cycle(moves)));
    let mut report = match &outcome {
        Err(Stop::Cycle(moves)) => replay(model, &model.route(moves)).expect("the moves were made"),
        Err(Stop::OutOfStates) => report(model, Verdict::NotReached, None),
        Ok(_) => report(model, Verdict::Unreachable, None),
    };
    report.states = if search.states == 0 { passed } else { search.states as u64 };
    report.figures.extend(outcome.ok().map(|ticks| ("longest_ticks", ticks.into())));
    report.figures.extend(sample(&model.0, effort).map(|sample| ("random_ticks", sample)));
    report
}

/// The route is a witness if it ends in a state that it has passed with the node behind.
pub fn replay(model: &Ticked, route: &Route) -> Result<Report, WrongRoute> {
    let walk = route.walk(model)?;
    let (last, earlier) = walk.states.split_last().expect("a walk has a start");
    let is_behind = last.run.network.is_behind(model.0.watched);
    let example = earlier.iter().position(|state| is_behind && state == last).map(|cycle_from| {
        let diagram = diagram::draw(&model.0, &walk.actions, Some(cycle_from)).to_string();
        Example { route: route.clone(), diagram }
    });
    let verdict = if example.is_some() { Verdict::Reachable } else { Verdict::NotReached };
    Ok(Report { states: walk.states.len() as u64, ..report(model, verdict, example) })
}

fn report(model: &Ticked, verdict: Verdict, example: Option<Example>) -> Report {
    Report {
        bounds: model.bounds(),
        states: 0,
        complete: verdict == Verdict::Unreachable,
        properties: vec![Finding { name: Property::Starved.name(), verdict, example }],
        figures: BTreeMap::new(),
    }
}

impl Search<'_> {
    /// Goes breadth first to every state in which the node falls behind, and searches on from each.
    fn longest_of_all(&mut self) -> Result<u32, Stop> {
        let model = self.model;
        let (mut seen, mut longest) = (HashSet::new(), 0);
        // Each move that led somewhere new, and the index of the one before it.
        let mut trail: Vec<(Move, Option<usize>)> = Vec::new();
        let mut frontier = VecDeque::from([(model.state(Run::new(&model.0)), None)]);
        while let Some((state, previous)) = frontier.pop_front() {
            for (next, state) in model.next_steps(&state) {
                if state.run.network.is_behind(model.0.watched) {
                    match self.longest_from(state) {
                        Err(Stop::Cycle(rest)) => {
                            let back = successors(Some((next, previous)), |it| Some(trail[it.1?]));
                            let mut moves: Vec<_> = back.map(|(made, _)| made).collect();
                            moves.reverse();
                            return Err(Stop::Cycle([moves, rest].concat()));
                        }
                        ticks => longest = longest.max(ticks?),
                    }
                } else if seen.insert(state.key.clone()) {
                    self.count_state()?;
                    frontier.push_back((state, Some(trail.len())));
                    trail.push((next, previous));
                }
            }
        }
        Ok(longest)
    }

    fn longest_from(&mut self, start: State) -> Result<u32, Stop> {
        if let Some(&ticks) = self.longest.get(&start.key) {
            return Ok(ticks);
        }
        let ticks = |next: Move| u32::from(next == Move::Wait);
        let mut on_path = HashSet::from([start.key.clone()]);
        let mut path = vec![self.enter(start, None)?];
        loop {
            let frame = path.last_mut().expect("leaving the start returns");
            let Some(next) = frame.untried.pop() else {
                let Frame { state, reached_by, longest, .. } = path.pop().expect("it was there");
                on_path.remove(&state.key);
                self.longest.insert(state.key, longest);
                let Some((parent, next)) = path.last_mut().zip(reached_by) else {
                    return Ok(longest);
                };
                parent.longest = parent.longest.max(ticks(next) + longest);
                continue;
            };
            let state = self.model.after(&frame.state, next);
            if !state.run.network.is_behind(self.model.0.watched) {
                continue;
            }
            if let Some(longest) = self.longest.get(&state.key) {
                frame.longest = frame.longest.max(ticks(next) + longest);
            } else if on_path.insert(state.key.clone()) {
                path.push(self.enter(state, Some(next))?);
            } else {
                let moves = path.iter().filter_map(|frame| frame.reached_by);
                return Err(Stop::Cycle(moves.chain([next]).collect()));
            }
        }
    }

    fn enter(&mut self, state: State, reached_by: Option<Move>) -> Result<Frame, Stop> {
        self.count_state()?;
        let mut untried = Vec::new();
        self.model.actions(&state, &mut untried);
        Ok(Frame { state, reached_by, untried, longest: 0 })
    }

    fn count_state(&mut self) -> Result<(), Stop> {
        self.states += 1;
        if self.states < self.max_states { Ok(()) } else { Err(Stop::OutOfStates) }
    }
}

/// Runs from a random state, with each node always making the same choice of t and handling its
/// inputs at once. Such a run soon updates the watched node or repeats itself. Returns the moves if
/// it repeats.
fn keep_habits(model: &Ticked, rng: &mut Rng, passed: &mut u64) -> Option<Vec<Move>> {
    let scenario = &model.0;
    let Walker { mut run, mut moves, .. } = walk_until_behind(scenario, rng)?;
    let (mut habits, mut seen, mut possible) = (BTreeMap::new(), HashSet::new(), Vec::new());
    while run.network.is_behind(scenario.watched) && moves.len() < patience(scenario) {
        possible.clear();
        run.moves(scenario, &mut possible);
        let next = possible[0];
        if next == Move::Wait && !seen.insert(model.key(&run)) {
            return Some(moves);
        }
        let choice = *habits.entry(next).or_insert_with(|| rng.random_range(0..CHOICES_OF_T));
        moves.push(run.choose(scenario, next, choice));
        *passed += 1;
    }
    None
}

fn walk_until_behind<'a>(scenario: &'a Scenario, rng: &mut Rng) -> Option<Walker<'a>> {
    let mut walker = Walker::new(scenario);
    let limit = patience(scenario);
    walker.walk(rng, limit, |run| run.network.is_behind(scenario.watched)).then_some(walker)
}

/// For how many ticks the node is behind in random runs.
fn sample(scenario: &Scenario, Effort { seed, walks, .. }: Effort) -> Option<Value> {
    let rng = &mut Rng::seed_from_u64(seed);
    let mut ticks = Histogram::<u32>::new(3).expect("three digits are allowed");
    let mut given_up = 0;
    for _ in 0..walks.min(SAMPLE) {
        let Some(mut walker) = walk_until_behind(scenario, rng) else { continue };
        let (since, limit) = (walker.run.network.now, 10 * patience(scenario));
        let is_updated = walker.walk(rng, limit, |run| !run.network.is_behind(scenario.watched));
        given_up += u32::from(!is_updated);
        ticks += u64::from(scenario.in_ticks(walker.run.network.now.since(since)));
    }
    (!ticks.is_empty()).then(|| {
        json!({
            "runs": ticks.len(),
            "given_up": given_up,
            "median": ticks.value_at_quantile(0.5),
            "p99": ticks.value_at_quantile(0.99),
            "max": ticks.max(),
        })
    })
}
