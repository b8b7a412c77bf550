use std::collections::BTreeMap;

use super::*;
use crate::governance::{Detector, Settings};
use crate::state::ledger::{Id, RuleText};

/// An engine with the units `a`, which goes stale after 60 s, and `b`.
struct Bench {
    engine: Engine,
    rule_cache: RuleCache,
    now: Time,
    readings: u64,
}

impl Bench {
    fn new(rule: &str) -> Self {
        let (now, mut rule_cache) = (Time::ZERO, RuleCache::default());
        let holding_since = &BTreeMap::new();
        let start = Start {
            now,
            settings: &Settings::example(),
            holding_since,
            replicas: Replicas::Alone,
            offline: false,
            entropy: Id(0),
        };
        let engine = Engine::resume(Subsystem::unknown(), &mut rule_cache, start);
        let mut bench = Self { engine, rule_cache, now, readings: 0 };
        bench.set_rule(rule);
        bench
    }

    fn set_rule(&mut self, rule: &str) {
        let text = if rule.is_empty() {
            String::new()
        } else {
            format!("rule = [{{ name = 'r', {rule} }}]")
        };
        Rules::parse(&text, None).unwrap();
        let text = RuleText { version: 0, from_file: true, watches: BTreeSet::new(), text };
        self.engine.take(self.now, None, &Input::Rules(text.into()), &mut self.rule_cache);
    }

    /// Takes steps such as `a=31` and `10s`, and returns them with the values that each gave.
    fn run(&mut self, script: &str) -> String {
        let mut transcript = self.values();
        for step in script.split_whitespace() {
            match step.split_once('=') {
                Some((unit, raw)) => self.read(unit, raw),
                None => self.now += humantime::parse_duration(step).unwrap(),
            }
            self.engine.advance(self.now);
            transcript.push(step.to_owned());
            transcript.extend(self.values());
        }
        transcript.join(" ")
    }

    fn read(&mut self, unit: &str, raw: &str) {
        self.readings += 1;
        let value = Detector::default().parse(raw.as_bytes()).unwrap();
        let reading = Reading::new(unit.to_owned(), value, Id(self.readings));
        self.engine.take(self.now, None, &Input::Reading(reading), &mut self.rule_cache);
    }

    fn values(&mut self) -> Vec<String> {
        let value = |output| match output {
            Output::Decision(decision) => Some(format!("[{}]", decision.order?.value.bare())),
            Output::Fault { error: Some(_), .. } => Some("[error]".to_owned()),
            Output::Fault { .. } | Output::Stale { .. } => None,
        };
        self.engine.take_outputs().into_iter().filter_map(value).collect()
    }

    /// Asserts a transcript, whose steps are all that is not in brackets.
    #[track_caller]
    fn expect(&mut self, transcript: &str) {
        let steps: Vec<_> =
            transcript.split_whitespace().filter(|it| !it.starts_with('[')).collect();
        assert_eq!(self.run(&steps.join(" ")), transcript);
    }
}

const FAN: &str = "when = 'a > 30', action = 'fan', value = 'on', clear_value = 'off'";

#[test]
fn a_rule_fires_when_it_starts_and_when_it_ends() {
    Bench::new(FAN).expect("a=20 a=31 [on] a=32 b=1 a=30 [off] a=29 a=31.5 [on]");
}

#[test]
fn until_gives_hysteresis() {
    Bench::new(&format!("{FAN}, until = 'a < 28'"))
        .expect("a=29 a=31 [on] a=29 a=31 a=27 [off] a=29");
}

#[test]
fn a_rule_does_not_start_while_it_would_end() {
    Bench::new(&format!("{FAN}, until = 'b == 1'"))
        .expect("b=0 a=31 [on] b=1 [off] a=32 a=33 b=0 [on]");
}

#[test]
fn hold_needs_an_unbroken_stretch() {
    Bench::new(&format!("{FAN}, hold = '10s'")).expect(
        "a=31 9s a=29 a=31 9s a=32 1s [on] 20s a=29 [off] a=31 5s a=x [error] a=31 9s 1s [on]",
    );
}

#[test]
fn each_fires_on_every_matching_reading_of_any_input() {
    Bench::new("when = 'a > 0 && b > 0', each = true, action = 'bell', value = 'ring', clear_value = 'hush'")
        .expect("a=1 b=1 [ring] b=1 [ring] a=2 [ring] a=0 [hush] b=1");
}

#[test]
fn the_stale_value_covers_an_input_that_is_unseen_or_silent() {
    Bench::new(&format!("{FAN}, stale_value = 'safe'"))
        .expect("[safe] a=20 [off] 59s a=31 [on] 59s 1s [safe] 600s a=31 [on]");
    Bench::new(&format!("{FAN}, stale_value = 'off'"))
        .expect("[off] a=20 a=31 [on] 60s [off] a=20");
}

#[test]
fn without_a_stale_value_a_rule_waits_for_its_inputs() {
    Bench::new(&format!("{FAN}, hold = '90s'"))
        .expect("a=31 60s 60s a=31 50s a=31 40s [on] 600s a=20 [off]");
    Bench::new("when = 'a > 30 || b > 30', action = 'fan', value = 'on'").expect("a=20 a=31 [on]");
}

#[test]
fn a_sensor_that_sends_only_nonsense_goes_stale() {
    Bench::new(&format!("{FAN}, stale_value = 'safe'"))
        .expect("[safe] a=31 [on] a=x [error] a=31 40s a=x [error] 40s a=x [error] 20s [error] [safe] a=20 [off]");
}

#[test]
fn new_rules_leave_nothing_switched_on_behind() {
    let mut bench = Bench::new(&format!("{FAN}, until = 'a < 20'"));
    bench.expect("a=31 [on] a=25");
    bench.set_rule(&format!("{FAN}, until = 'a < 10'"));
    bench.expect("a=15");
    bench.set_rule(
        "when = 'a > 30', until = 'a < 10', action = 'fan', value = 'full', clear_value = 'off'",
    );
    bench.expect("[full]");
    bench.set_rule("when = 'a > 10', action = 'vent', value = 'open', clear_value = 'shut'");
    bench.expect("[off] [open]");
    bench.set_rule("");
    bench.expect("[shut] a=99");
}

#[test]
fn new_rules_clear_a_value_that_they_do_not_replace() {
    let mut bench = Bench::new(&format!("{FAN}, stale_value = 'safe'"));
    bench.expect("[safe]");
    bench.set_rule(FAN);
    bench.expect("[off] a=31 [on]");
    bench.set_rule("when = 'a > 30', each = true, action = 'fan', value = 'puff'");
    bench.expect("[off] a=32 [puff]");
}
