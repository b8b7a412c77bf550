//! Runs a model through stateright, or along one route.

use std::collections::BTreeMap;
use std::hash::Hash;
use std::num::NonZero;
use std::thread;

use serde_json::Value;
use stateright::{Checker, Expectation, HasDiscoveries, Model, Property};

use super::{Diagram, Example, Finding, Report, Route, Verdict, Walk, WrongRoute};

/// A model that can describe itself and its paths.
///
/// Its properties are `always` or `sometimes`. stateright's `eventually` misses failures on cycles.
pub trait Explain:
    Model<State: Clone + Hash + PartialEq + Send + Sync, Action: Clone + PartialEq>
    + Send
    + Sync
    + 'static
{
    fn bounds(&self) -> BTreeMap<&'static str, Value>;

    fn draw(&self, walk: &Walk<Self>) -> Diagram;

    /// How many states were checked, for a model whose actions pass through more than one.
    fn states_checked(&self) -> Option<u64> {
        None
    }

    /// Whatever else the model has counted in a search.
    fn figures(&self) -> BTreeMap<&'static str, Value> {
        BTreeMap::new()
    }

    /// Whether the model has kept the search from states within its bounds.
    fn was_cut_short(&self) -> bool {
        false
    }

    /// Called when the search is over. After that, the model only retraces paths that were found.
    fn end_search(&self) {}
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Order {
    /// Finds short examples.
    BreadthFirst,
    /// Keeps few states in memory.
    DepthFirst,
}

/// Explores `model` on every core, until a property is violated, nothing is left to find, or it has
/// generated about `max_states` states.
pub fn search<M: Explain>(model: M, order: Order, max_states: Option<usize>) -> Report {
    let properties = model.properties();
    let finish = if properties.iter().any(|it| it.expectation == Expectation::Always) {
        HasDiscoveries::AnyFailures
    } else {
        HasDiscoveries::All
    };
    let builder = model
        .checker()
        .threads(thread::available_parallelism().map_or(1, NonZero::get))
        .finish_when(finish.clone())
        .target_state_count(max_states.unwrap_or(usize::MAX));
    match order {
        Order::BreadthFirst => conclude(&builder.spawn_bfs().join(), &finish, max_states),
        Order::DepthFirst => conclude(&builder.spawn_dfs().join(), &finish, max_states),
    }
}

fn conclude<M: Explain>(
    checker: &impl Checker<M>,
    finish: &HasDiscoveries,
    max_states: Option<usize>,
) -> Report {
    let (model, properties) = (checker.model(), checker.model().properties());
    // Rebuilding the paths passes through states again.
    let states = model.states_checked().unwrap_or(checker.unique_state_count() as u64);
    let cut_short = model.was_cut_short();
    model.end_search();
    let mut paths = checker.discoveries();
    let complete = !finish.matches(&paths.keys().copied().collect(), &properties)
        && max_states.is_none_or(|max| checker.state_count() < max)
        && !cut_short;
    let finding = |property: &Property<M>| {
        let route = paths.remove(property.name).map(|path| Route::of(model, &path.into_vec()));
        let example = route.and_then(|route| {
            let walk = route.walk(model).expect("the model is deterministic");
            example(model, property, &route, &walk)
        });
        judge(property, example, complete)
    };
    let properties = properties.iter().map(finding).collect();
    Report { bounds: model.bounds(), states, complete, properties, figures: model.figures() }
}

/// Checks the properties along one route.
pub fn replay<M: Explain>(model: &M, route: &Route) -> Result<Report, WrongRoute> {
    let walk = route.walk(model)?;
    let states = model.states_checked().unwrap_or(walk.states.len() as u64);
    let finding = |property| judge(property, example(model, property, route, &walk), false);
    let properties = model.properties().iter().map(finding).collect();
    let (bounds, figures) = (model.bounds(), BTreeMap::new());
    Ok(Report { bounds, states, complete: false, properties, figures })
}

/// The route as far as its first state that violates or witnesses `property`, if it has one.
fn example<M: Explain>(
    model: &M,
    property: &Property<M>,
    route: &Route,
    Walk { states, actions }: &Walk<M>,
) -> Option<Example> {
    let sought = property.expectation == Expectation::Sometimes;
    let steps = states.iter().position(|state| (property.condition)(model, state) == sought)?;
    let walk = Walk { states: states[..=steps].to_vec(), actions: actions[..steps].to_vec() };
    let route = Route { start: route.start, choices: route.choices[..steps].to_vec() };
    Some(Example { route, diagram: model.draw(&walk).to_string() })
}

fn judge<M: Model>(property: &Property<M>, example: Option<Example>, complete: bool) -> Finding {
    let verdict = match (&property.expectation, example.is_some(), complete) {
        (Expectation::Always, true, _) => Verdict::Violated,
        (Expectation::Always, false, true) => Verdict::Holds,
        (Expectation::Always, false, false) => Verdict::NoViolationFound,
        (Expectation::Sometimes, true, _) => Verdict::Reachable,
        (Expectation::Sometimes, false, true) => Verdict::Unreachable,
        (Expectation::Sometimes, false, false) => Verdict::NotReached,
        (Expectation::Eventually, ..) => unreachable!("no model has such a property"),
    };
    Finding { name: property.name, verdict, example }
}
