//! What a governor's components have to tell the rest of the node.

use std::collections::VecDeque;

use super::complaints::{Complaints, Subject};
use super::effects::{Detected, Effect};
use super::engine::Output;
use super::rejection::Rejection;
use crate::model::Time;
use crate::state::ledger::{Datum, Event, Id, Outcome};

/// Components only write to it. Nothing that they decide depends on it.
#[derive(Debug, Default)]
pub struct Report {
    pub effects: VecDeque<Effect>,
    pub complaints: Complaints,
    pub stats: Stats,
}

/// Counts since the node started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    pub readings_taken: u64,
    pub readings_unchanged: u64,
    pub readings_malformed: u64,
    pub readings_dropped: u64,
    pub rule_errors: u64,
    pub decisions: u64,
    pub actions_done: u64,
    pub actions_failed: u64,
    pub actions_superseded: u64,
    pub actions_abandoned: u64,
    pub terms: u64,
}

impl Report {
    /// Tells a client what has become of its reading.
    pub fn answer(&mut self, reading: Id, detected: Detected) {
        self.effects.push_back(Effect::Detected(reading, detected));
    }

    pub fn complain_of_overload(&mut self, now: Time) {
        let text = "readings come faster than they can be logged and evaluated, and some are \
                    dropped; set `min_change`, or check the ring";
        self.complaints.raise(now, Subject::Overload, text);
    }

    /// Notes whether a unit's reading was well formed, and passes the result on.
    pub fn note_parsed(
        &mut self,
        now: Time,
        unit: &str,
        parsed: Result<Datum, Rejection>,
    ) -> Result<Datum, Rejection> {
        let subject = Subject::Unit(unit.to_owned());
        match &parsed {
            Ok(_) => self.complaints.resolve(&subject),
            Err(rejection @ Rejection::Malformed { .. }) => {
                self.stats.readings_malformed += 1;
                self.complaints.raise(now, subject, &rejection.to_string());
            }
            Err(_) => {}
        }
        parsed
    }

    /// Notes an engine's output, and returns the event to log for it, if there is one.
    pub fn note_output(&mut self, now: Time, output: Output) -> Option<Event> {
        match output {
            Output::Decision(decision) => {
                self.stats.decisions += u64::from(decision.order.is_some());
                return Some(Event::Decision(decision));
            }
            Output::Stale { unit, after } => return Some(Event::Stale { unit, after }),
            Output::Fault { rule, error: None } => self.complaints.resolve(&Subject::Rule(rule)),
            Output::Fault { rule, error: Some(error) } => {
                self.stats.rule_errors += 1;
                let text =
                    format!("the rule {rule:?} cannot be evaluated: {error}; check the sensor");
                self.complaints.raise(now, Subject::Rule(rule), &text);
            }
        }
        None
    }

    pub fn count_outcome(&mut self, outcome: Outcome) {
        match outcome {
            Outcome::Done => self.stats.actions_done += 1,
            Outcome::Superseded => self.stats.actions_superseded += 1,
            Outcome::Abandoned => self.stats.actions_abandoned += 1,
        }
    }
}
