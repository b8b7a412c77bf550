//! Runs rules over readings from the past, with no ring and no actuator.

use std::collections::BTreeMap;

use super::engine::{Engine, Output, Start};
use super::intake::Intake;
use super::rejection::Rejection;
use super::rule_cache::RuleCache;
use super::settings::Settings;
use crate::model::Time;
use crate::state::ledger::{Datum, Decision, Id, Input, Reading, Remote, Replicas, Subsystem};

#[derive(Debug)]
pub struct Replay {
    settings: Settings,
    rule_cache: RuleCache,
    intake: Intake,
    engine: Engine,
    inputs: u64,
    outcomes: Vec<(Time, Outcome)>,
}

#[derive(Clone, Debug, PartialEq)]
pub enum Outcome {
    Decision(Decision),
    Stale { unit: String },
    Failed { rule: String, error: String },
}

impl Replay {
    /// Puts the rules of `settings` in force at [`Time::ZERO`].
    pub fn new(settings: Settings) -> Self {
        let mut rule_cache = RuleCache::default();
        rule_cache.offer(0, true, settings.rules.clone().unwrap_or_default());
        let start = Start {
            now: Time::ZERO,
            settings: &settings,
            holding_since: &BTreeMap::new(),
            replicas: Replicas::Alone,
            offline: false,
            entropy: Id(0),
        };
        let engine = Engine::resume(Subsystem::unknown(), &mut rule_cache, start);
        let rules = rule_cache.proposal(None).expect("it has rules of its own");
        let (intake, outcomes) = Default::default();
        let mut replay = Self { settings, rule_cache, intake, engine, inputs: 0, outcomes };
        replay.take(Time::ZERO, &Input::Rules(rules));
        replay
    }

    /// Makes a value of what a device sent to one of the units.
    pub fn parse(&self, unit: &str, raw: &[u8]) -> Result<Datum, Rejection> {
        self.settings.parse(unit, raw)
    }

    pub fn read(
        &mut self,
        now: Time,
        unit: &str,
        value: Datum,
        replayed: bool,
    ) -> Result<(), Rejection> {
        self.advance(now);
        let mut reading =
            Reading { replayed, ..Reading::new(unit.to_owned(), value, self.next_id()) };
        let (detector, is_known) =
            (self.settings.detector(&reading.unit)?, self.engine.knows(&reading.unit));
        self.engine.hear(now, &reading.unit);
        if self.intake.screen(now, &mut reading, detector, Some(is_known)) {
            self.take(now, &Input::Reading(reading));
        }
        Ok(())
    }

    /// A rule of another subsystem has changed.
    pub fn forward(&mut self, now: Time, name: String, active: Option<bool>) {
        self.advance(now);
        let id = Some(self.next_id());
        self.take(now, &Input::Remote(Remote { name, active, id }));
    }

    /// Lets time pass.
    pub fn advance(&mut self, now: Time) {
        while let Some(due) = self.engine.next_due().filter(|&due| due <= now) {
            self.engine.advance(due);
            self.collect(due);
        }
    }

    /// The outcomes since the last call, each with its time.
    pub fn take_outcomes(&mut self) -> Vec<(Time, Outcome)> {
        std::mem::take(&mut self.outcomes)
    }

    fn next_id(&mut self) -> Id {
        self.inputs += 1;
        Id(self.inputs)
    }

    fn take(&mut self, now: Time, input: &Input) {
        self.engine.take(now, None, input, &mut self.rule_cache);
        self.collect(now);
    }

    fn collect(&mut self, now: Time) {
        let outcomes = self.engine.take_outputs().into_iter().filter_map(|output| match output {
            Output::Decision(decision) => Some(Outcome::Decision(decision)),
            Output::Stale { unit, .. } => Some(Outcome::Stale { unit }),
            Output::Fault { rule, error } => error.map(|error| Outcome::Failed { rule, error }),
        });
        self.outcomes.extend(outcomes.map(|outcome| (now, outcome)));
    }
}
