//! Draws a run. A message's arrow stands where it is received.

use std::fmt;

use super::Scenario;
use super::network::{Effect, Version};
use super::run::{Event, Interval, Move, Run};
use crate::model::Time;
use crate::verify::Diagram;

/// The moves from `cycle_from` on lead back to where they began.
pub fn draw(scenario: &Scenario, moves: &[Move], cycle_from: Option<usize>) -> Diagram {
    let mut diagram = Diagram::new(scenario.topology.names());
    let mut run = Run::new(scenario);
    for (index, &next) in moves.iter().enumerate() {
        if cycle_from == Some(index) {
            let ticks = moves[index..].iter().filter(|&&later| later == Move::Wait).count();
            diagram.begin_loop(format_args!("every {ticks} ticks, for ever"));
        }
        let Some(event) = run.make(scenario, next) else { continue };
        let text = caption(scenario, &event);
        match event.effect {
            Effect::Heard { from, .. } => diagram.message(from, event.node, text),
            _ => diagram.note(event.node, text),
        }
    }
    if cycle_from.is_some() {
        diagram.end_loop();
    }
    let outdated = (0..scenario.topology.len()).filter(|&node| run.network.is_behind(node));
    let outdated: Vec<_> = outdated.map(|node| scenario.topology.name(node)).collect();
    let outdated = if outdated.is_empty() { "none".to_owned() } else { outdated.join(", ") };
    let end = scenario.in_ticks(run.network.now.since(Time::ZERO));
    diagram.banner(format_args!("[{end}] outdated: {outdated}"));
    diagram
}

fn caption(scenario: &Scenario, Event { at, effect, began, .. }: &Event) -> String {
    let began = began.map_or_else(String::new, |Interval { length, t }| {
        format!(", I={} t={}", scenario.in_ticks(length), scenario.in_ticks(t))
    });
    format!("[{}] {effect}{began}", scenario.in_ticks(at.since(Time::ZERO)))
}

impl fmt::Display for Effect {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        use Version::{New, Old};
        f.write_str(match self {
            Self::Started => "starts",
            Self::Published => "is given the new version",
            Self::Heard { version: New, held: Old, .. } => "hears new, and is updated",
            Self::Heard { version: New, held: New, .. } => "hears new, and agrees",
            Self::Heard { version: Old, held: Old, .. } => "hears old, and agrees",
            Self::Heard { version: Old, held: New, .. } => "hears old, and disagrees",
            Self::Transmitted(New) => "sends new",
            Self::Transmitted(Old) => "sends old",
            Self::Suppressed => "is suppressed",
            Self::IntervalEnded => "ends its interval",
        })
    }
}
