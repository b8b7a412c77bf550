//! Three real RMP nodes on virtual time, with a bounded number of faults.
//!
//! Without faults a run is deterministic. Each fault can strike at each step, so the search is a
//! tree whose branches are the ways to place them. A node's clock never repeats, and so no two
//! branches meet again.

mod audit;
mod drawing;
mod faults;
mod script;
mod site;
#[cfg(test)]
mod tests;
mod world;

use std::collections::BTreeMap;
use std::hash::{Hash, Hasher};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use serde_json::{Value, json};
use stateright::Model;

use self::audit::Property;
pub use self::faults::Budget;
use self::faults::Fault;
pub use self::script::Script;
use self::world::World;
use super::{Diagram, Explain, Order, Report, Walk};

#[derive(Clone, Debug)]
pub struct Bounds {
    pub scripts: Vec<Script>,
    pub budget: Budget,
    /// How long the goal must hold for a run to end well.
    pub calm: Duration,
    /// Decides the nodes' random waits.
    pub seed: u64,
    pub max_states: Option<u64>,
}

pub struct RmpModel {
    bounds: Bounds,
    starts: Vec<World>,
    states: AtomicU64,
    runs: AtomicU64,
    /// stateright looks at its own limits only every 1,500 actions, and one of these can be long.
    halted: AtomicBool,
    searching: AtomicBool,
}

#[derive(Clone)]
pub struct State {
    start: usize,
    /// The faults so far, and the step at which each struck.
    faults: Vec<(u64, Fault)>,
    world: World,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// The next scheduled step, with no fault.
    Step,
    Strike(Fault),
    /// All the remaining steps, once no fault is possible. It spares a copy of the world for each.
    Finish,
}

impl State {
    /// Identifies the state: the world follows from its start, its faults and its number of steps.
    fn key(&self) -> (usize, &[(u64, Fault)], u64) {
        (self.start, &self.faults, self.world.steps)
    }
}

impl PartialEq for State {
    fn eq(&self, other: &Self) -> bool {
        self.key() == other.key()
    }
}

impl Hash for State {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.key().hash(hasher);
    }
}

impl RmpModel {
    pub fn new(bounds: Bounds) -> Self {
        let plans = bounds.scripts.iter().flat_map(|script| script.plans());
        Self {
            starts: plans.map(|plan| World::new(plan, bounds.calm, bounds.seed)).collect(),
            bounds,
            states: AtomicU64::new(0),
            runs: AtomicU64::new(0),
            halted: AtomicBool::new(false),
            searching: AtomicBool::new(false),
        }
    }

    pub fn search(self) -> Report {
        self.searching.store(true, Relaxed);
        super::search(self, Order::DepthFirst, None)
    }

    fn count(&self, before: &World, after: &World) {
        let steps = after.steps - before.steps;
        let states = self.states.fetch_add(steps, Relaxed) + steps;
        if self.searching.load(Relaxed) {
            self.runs.fetch_add(after.is_over().into(), Relaxed);
            let enough = self.bounds.max_states.is_some_and(|max| states >= max);
            self.halted.fetch_or(enough || after.audit.violation.is_some(), Relaxed);
        }
    }
}

impl Model for RmpModel {
    type State = State;
    type Action = Action;

    fn init_states(&self) -> Vec<State> {
        let state = |(start, world)| State { start, faults: Vec::new(), world };
        self.starts.iter().cloned().enumerate().map(state).collect()
    }

    fn actions(&self, State { faults, world, .. }: &State, actions: &mut Vec<Action>) {
        if world.is_over() || self.halted.load(Relaxed) {
            return;
        }
        let spent: Vec<_> = faults.iter().map(|&(_, fault)| fault).collect();
        let allowed = |fault: &Fault| self.bounds.budget.allows(&spent, *fault);
        let possible = Fault::ALL.into_iter().filter(allowed);
        if world.is_past_faults() || possible.clone().next().is_none() {
            return actions.push(Action::Finish);
        }
        actions.push(Action::Step);
        actions.extend(possible.filter(|&fault| world.can_suffer(fault)).map(Action::Strike));
    }

    fn next_state(&self, last: &State, action: Action) -> Option<State> {
        let mut state = last.clone();
        if let Action::Strike(fault) = action {
            state.faults.push((state.world.steps, fault));
        }
        state.world.perform(action, |_, _| {});
        self.count(&last.world, &state.world);
        Some(state)
    }

    fn properties(&self) -> Vec<stateright::Property<Self>> {
        // stateright takes plain functions, which cannot capture the property.
        macro_rules! always {
            ($($property:ident),*) => {
                vec![$(stateright::Property::always(Property::$property.name(), |_, state: &State| {
                    !state.world.audit.violates(Property::$property)
                })),*]
            };
        }
        always![OneOrder, OneToken, NothingLost, TokenSurvives, LeaverWaits, NoDeadlock, NoLivelock]
    }
}

impl Explain for RmpModel {
    fn bounds(&self) -> BTreeMap<&'static str, Value> {
        let Bounds { scripts, budget, calm, seed, max_states } = &self.bounds;
        let scripts: Vec<_> = scripts.iter().map(Script::to_string).collect();
        let bounds = [
            ("sites", json!(script::SITES)),
            ("scripts", json!(scripts.join(","))),
            ("faults", json!(budget.total)),
            ("losses", json!(budget.losses)),
            ("duplicates", json!(budget.duplicates)),
            ("delays", json!(budget.delays)),
            ("crashes", json!(budget.crashes)),
            ("isolations", json!(budget.isolations)),
            ("early_cues", json!(budget.early_cues)),
            ("calm", json!(humantime::format_duration(*calm).to_string())),
            ("seed", json!(seed)),
        ];
        bounds.into_iter().chain(max_states.map(|max| ("max_states", json!(max)))).collect()
    }

    fn draw(&self, walk: &Walk<Self>) -> Diagram {
        drawing::draw(walk.states[0].world.clone(), &walk.actions)
    }

    fn states_checked(&self) -> Option<u64> {
        Some(self.states.load(Relaxed))
    }

    fn figures(&self) -> BTreeMap<&'static str, Value> {
        [("runs", json!(self.runs.load(Relaxed)))].into()
    }

    fn was_cut_short(&self) -> bool {
        self.halted.load(Relaxed)
    }

    fn end_search(&self) {
        self.searching.store(false, Relaxed);
        self.halted.store(false, Relaxed);
    }
}
