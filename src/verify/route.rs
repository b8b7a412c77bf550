//! Paths through a model, and a short way to write them.

use std::fmt;
use std::str::FromStr;

use stateright::Model;

/// Far longer than any path that a search finds.
const MAX_STEPS: usize = 100_000;

/// The index of an initial state, and then of each action among those that are possible.
///
/// `2.0x3.1` starts from the third state, takes the first action three times, and then the second.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Route {
    pub start: usize,
    pub choices: Vec<usize>,
}

/// The states along a route. Action `i` leads from state `i` to state `i + 1`.
pub struct Walk<M: Model> {
    pub states: Vec<M::State>,
    pub actions: Vec<M::Action>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error(
    "the route leaves the model at step {0}; use the options, and the version of redy, that found it"
)]
pub struct WrongRoute(usize);

fn actions<M: Model>(model: &M, state: &M::State) -> Vec<M::Action> {
    let mut actions = Vec::new();
    model.actions(state, &mut actions);
    actions
}

impl Route {
    /// The route of a path that `model` allows.
    pub fn of<M>(model: &M, path: &[(M::State, Option<M::Action>)]) -> Self
    where
        M: Model<State: PartialEq, Action: PartialEq>,
    {
        const ALLOWED: &str = "the model allows the path";
        let start = model.init_states().iter().position(|state| *state == path[0].0);
        let choices = path.iter().filter_map(|(state, taken)| {
            let taken = taken.as_ref()?;
            Some(actions(model, state).iter().position(|action| action == taken).expect(ALLOWED))
        });
        Self { start: start.expect(ALLOWED), choices: choices.collect() }
    }

    pub fn walk<M: Model<Action: Clone>>(&self, model: &M) -> Result<Walk<M>, WrongRoute> {
        let start = model.init_states().into_iter().nth(self.start).ok_or(WrongRoute(0))?;
        let mut walk = Walk::<M> { states: vec![start], actions: Vec::new() };
        for (step, &choice) in self.choices.iter().enumerate() {
            let (state, wrong) = (&walk.states[step], || WrongRoute(step + 1));
            let action = actions(model, state).into_iter().nth(choice).ok_or_else(wrong)?;
            let next = model.next_state(state, action.clone());
            walk.states.push(next.filter(|next| model.within_boundary(next)).ok_or_else(wrong)?);
            walk.actions.push(action);
        }
        Ok(walk)
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.start)?;
        self.choices.chunk_by(|a, b| a == b).try_for_each(|run| match run.len() {
            1 => write!(f, ".{}", run[0]),
            times => write!(f, ".{}x{times}", run[0]),
        })
    }
}

impl FromStr for Route {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const ADVICE: &str = "copy the route that a search printed, such as 2.0x3.1";
        let number = |text: &str| text.parse::<usize>().map_err(|_| ADVICE);
        let mut parts = text.trim().split('.');
        let start = number(parts.next().unwrap_or_default())?;
        let mut choices = Vec::new();
        for part in parts {
            let (choice, times) = part.split_once('x').unwrap_or((part, "1"));
            let times = number(times)?;
            if times > MAX_STEPS - choices.len() {
                return Err("the route is longer than any that a search prints");
            }
            choices.extend(std::iter::repeat_n(number(choice)?, times));
        }
        Ok(Self { start, choices })
    }
}

impl serde::Serialize for Route {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_route_reads_back() {
        let route = Route { start: 2, choices: vec![0, 0, 0, 1] };
        assert_eq!(route.to_string(), "2.0x3.1");
        assert_eq!("2.0x3.1".parse(), Ok(route));
        for text in ["", "1.", "1.x2", "a", "1.-1", "0.0x99999999999"] {
            assert!(text.parse::<Route>().is_err(), "{text}");
        }
    }
}
