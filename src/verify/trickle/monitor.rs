//! Watches a run for the property that is sought.

use super::network::{Effect, Network, Node, Version};
use super::{Property, Scenario};
use crate::model::Time;

/// How far a neighbour of the watched node has got with its part in Figure 7.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Part {
    Waiting,
    Updated,
    /// It has since heard the old version from the watched node.
    Provoked,
    /// It has since passed up its turn.
    Suppressed,
    /// It did something else, so this run is not the figure's.
    Strayed,
}

#[derive(Clone, Debug)]
pub enum Monitor {
    Updated,
    Outdated {
        since: Option<Time>,
    },
    Figure7(Figure7),
    /// Starvation cannot be seen in a single state; see [`super::starvation`].
    Starved,
}

/// Each neighbour of the watched node, and its part.
#[derive(Clone, Debug)]
pub struct Figure7(Vec<(usize, Part)>);

impl Monitor {
    pub fn new(scenario: &Scenario) -> Self {
        match scenario.property {
            Property::Updated => Self::Updated,
            Property::Outdated => Self::Outdated { since: None },
            Property::Figure7 => {
                let neighbours = scenario.topology.neighbours(scenario.watched);
                Self::Figure7(Figure7(neighbours.map(|node| (node, Part::Waiting)).collect()))
            }
            Property::Starved => Self::Starved,
        }
    }

    /// Takes note of `effect` at `node`. `network` is the state after it.
    pub fn observe(&mut self, scenario: &Scenario, network: &Network, node: usize, effect: Effect) {
        match self {
            Self::Updated | Self::Starved => {}
            Self::Outdated { since } => {
                *since = is_shut_out(scenario, network).then(|| since.unwrap_or(network.now));
            }
            Self::Figure7(Figure7(parts)) => {
                if let Some((_, part)) = parts.iter_mut().find(|(other, _)| *other == node) {
                    *part = part.after(effect, scenario.watched);
                }
            }
        }
    }

    pub fn is_satisfied(&self, scenario: &Scenario, network: &Network) -> bool {
        match self {
            Self::Updated => network.nodes.iter().all(|node| node.version == Version::New),
            Self::Outdated { since } => since
                .is_some_and(|since| since + scenario.ticks(scenario.saturation) <= network.now),
            Self::Figure7(Figure7(parts)) => {
                parts.iter().all(|(_, part)| *part == Part::Suppressed)
                    && is_uninformed(&network.nodes[scenario.watched])
            }
            Self::Starved => false,
        }
    }

    /// Whether no continuation of the run can satisfy the property.
    pub fn is_hopeless(&self, scenario: &Scenario, network: &Network) -> bool {
        let has_strayed = |Figure7(parts): &Figure7| parts.iter().any(|it| it.1 == Part::Strayed);
        match self {
            Self::Updated => false,
            Self::Figure7(figure) if has_strayed(figure) => true,
            Self::Starved => network.nodes[scenario.watched].version == Version::New,
            _ => !is_uninformed(&network.nodes[scenario.watched]),
        }
    }

    /// Since when the watched node has been shut out, if that is what is sought.
    pub fn shut_out_since(&self) -> Option<Time> {
        if let Self::Outdated { since } = self { *since } else { None }
    }

    /// As [`Network::write_key`].
    pub fn write_key(&self, scenario: &Scenario, network: &Network, key: &mut Vec<u8>) {
        match self {
            Self::Updated | Self::Starved => {}
            Self::Outdated { since } => {
                let ticks = since.map_or(0, |since| scenario.in_ticks(network.now.since(since)));
                key.push(ticks.min(scenario.saturation) as u8);
            }
            Self::Figure7(Figure7(parts)) => {
                for &(node, part) in parts {
                    let queue = network.nodes[node].queue.iter();
                    key.push(part as u8);
                    key.extend(queue.map(|message| u8::from(message.from == scenario.watched)));
                }
            }
        }
    }
}

impl Part {
    fn after(self, effect: Effect, watched: usize) -> Self {
        use Version::{New, Old};
        match (self, effect) {
            (Self::Waiting, Effect::Published | Effect::Heard { version: New, .. }) => {
                Self::Updated
            }
            (Self::Updated, Effect::Heard { version: Old, from, .. }) if from == watched => {
                Self::Provoked
            }
            (Self::Updated, Effect::Suppressed) => Self::Strayed,
            (Self::Provoked, Effect::Suppressed) => Self::Suppressed,
            _ => self,
        }
    }
}

/// The new version has not reached the node, and is not on its way.
fn is_uninformed(node: &Node) -> bool {
    node.version == Version::Old && node.queue.iter().all(|it| it.version == Version::Old)
}

/// The watched node runs, and all its neighbours have the new version but will keep quiet.
fn is_shut_out(scenario: &Scenario, network: &Network) -> bool {
    let is_saturated = |node: &Node| {
        node.version == Version::New && node.timer.as_ref().is_some_and(|it| it.is_saturated())
    };
    let mut neighbours = scenario.topology.neighbours(scenario.watched);
    network.is_behind(scenario.watched)
        && is_uninformed(&network.nodes[scenario.watched])
        && neighbours.all(|node| is_saturated(&network.nodes[node]))
}
