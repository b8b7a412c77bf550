//! A witness's path condition: the times at which the same events happen in the same order.
//!
//! | Variable | Is |
//! |---|---|
//! | `Imin`, `Imax` | The shortest and the longest interval |
//! | `start_N` | When the Nth node starts |
//! | `at_E` | When the Eth event happens |
//! | `t_E` | The t of the interval which that event begins |
//! | `end` | When the property holds |

use std::collections::VecDeque;

use super::model::Ticked;
use super::network::Effect;
use super::run::{Event, Move, Run};
use super::{Scenario, TICKS_IN_IMIN};
use crate::verify::{Route, WrongRoute};

/// What a node is waiting for, as terms.
#[derive(Clone, Default)]
struct Pending {
    /// When its timer is next due. `None` until it starts.
    timeout: Option<String>,
    interval_end: String,
    /// By when each message in its queue must be received.
    deadlines: VecDeque<String>,
}

struct Condition<'a> {
    scenario: &'a Scenario,
    nodes: Vec<Pending>,
    variables: Vec<String>,
    lines: Vec<String>,
    events: usize,
    /// The time of the latest event.
    now: String,
}

/// An SMT-LIB script that asks for the value of every variable.
pub fn path_condition(scenario: &Scenario, route: &Route) -> Result<String, WrongRoute> {
    let moves = route.walk(&Ticked(scenario.clone()))?.actions;
    Ok(Condition::new(scenario).script(&moves))
}

impl<'a> Condition<'a> {
    fn new(scenario: &'a Scenario) -> Self {
        let nodes = vec![Pending::default(); scenario.topology.len()];
        let (variables, lines) = (Vec::new(), Vec::new());
        Self { scenario, nodes, variables, lines, events: 0, now: "0".to_owned() }
    }

    fn script(mut self, moves: &[Move]) -> String {
        let scenario = self.scenario;
        self.lines.push("(set-option :produce-models true)\n(set-logic QF_LRA)".to_owned());
        let (min, max) = (self.declare("Imin".to_owned()), self.declare("Imax".to_owned()));
        self.assert(format!("(< 0 {min})"));
        // The timer, like the RFC, takes Imax as a number of doublings.
        self.assert(format!("(= {max} (* {} {min}))", 1 << scenario.doublings));

        let (mut run, mut shut_out_at) = (Run::new(scenario), None);
        for &next in moves {
            let Some(event) = run.make(scenario, next) else { continue };
            self.add(&event);
            let since = shut_out_at.unwrap_or_else(|| self.now.clone());
            shut_out_at = run.monitor.shut_out_since().map(|_| since);
        }

        self.lines.push("\n; At the end no timer and no message is overdue.".to_owned());
        self.advance("end".to_owned());
        for Pending { timeout, deadlines, .. } in std::mem::take(&mut self.nodes) {
            timeout
                .into_iter()
                .chain(deadlines)
                .for_each(|due| self.assert(format!("(<= end {due})")));
        }
        if let Some(since) = shut_out_at {
            self.assert(format!("(<= {} end)", later(&since, scenario.saturation)));
        }
        format!(
            "{}\n\n(check-sat)\n(get-value ({}))\n",
            self.lines.join("\n"),
            self.variables.join(" ")
        )
    }

    fn add(&mut self, &Event { node, effect, began, .. }: &Event) {
        let scenario = self.scenario;
        self.events += 1;
        self.lines.push(format!("\n; Node {} {effect}.", scenario.topology.name(node)));
        let at = self.advance(format!("at_{}", self.events));

        let is_timeout =
            matches!(effect, Effect::Transmitted(_) | Effect::Suppressed | Effect::IntervalEnded);
        let pending = &mut self.nodes[node];
        match pending.timeout.clone() {
            Some(timeout) if is_timeout => {
                pending.timeout = Some(pending.interval_end.clone());
                self.assert(format!("(= {at} {timeout})"));
            }
            Some(timeout) => self.assert(format!("(<= {at} {timeout})")),
            None => {
                let start = self.declare(format!("start_{}", node + 1));
                self.assert(format!("(= {at} {start})"));
            }
        }
        match effect {
            Effect::Heard { .. } => {
                let deadline = self.nodes[node].deadlines.pop_front().expect("it was sent");
                self.assert(format!("(<= {at} {deadline})"));
            }
            Effect::Transmitted(_) => {
                for neighbour in scenario.topology.neighbours(node) {
                    let Pending { timeout, deadlines, .. } = &mut self.nodes[neighbour];
                    deadlines.extend(timeout.is_some().then(|| later(&at, scenario.delay)));
                }
            }
            _ => {}
        }
        if let Some(interval) = began {
            let length = match scenario.in_ticks(interval.length) / TICKS_IN_IMIN {
                1 => "Imin".to_owned(),
                times if times == 1 << scenario.doublings => "Imax".to_owned(),
                times => format!("(* {times} Imin)"),
            };
            let t = self.declare(format!("t_{}", self.events));
            self.assert(format!("(and (<= {length} (* 2 {t})) (< {t} {length}))"));
            self.nodes[node].timeout = Some(format!("(+ {at} {t})"));
            self.nodes[node].interval_end = format!("(+ {at} {length})");
        }
    }

    /// Declares a time that is not before the latest.
    fn advance(&mut self, name: String) -> String {
        let before = std::mem::replace(&mut self.now, name.clone());
        let name = self.declare(name);
        self.assert(format!("(<= {before} {name})"));
        name
    }

    fn declare(&mut self, name: String) -> String {
        self.lines.push(format!("(declare-const {name} Real)"));
        self.variables.push(name.clone());
        name
    }

    fn assert(&mut self, formula: String) {
        self.lines.push(format!("(assert {formula})"));
    }
}

/// `ticks` after `time`, a tick being a fixed share of Imin.
fn later(time: &str, ticks: u32) -> String {
    format!("(+ {time} (* (/ {ticks} {TICKS_IN_IMIN}) Imin))")
}
