//! Runs the timers at the times that a solver chose for a [path condition](super::smt).

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

use super::model::Ticked;
use super::network::Input;
use super::run::{self, Event, Run};
use super::{Scenario, TICKS_IN_IMIN};
use crate::model::Time;
use crate::verify::{Route, WrongRoute};

/// Leaves room in a [`Time`] for the longest interval and delay after the last event.
const MAX_NANOSECONDS: u64 = 1 << 56;

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    #[error(transparent)]
    Route(#[from] WrongRoute),
    #[error("{problem}; give what the solver printed for the file that --smt wrote")]
    Malformed { line: usize, problem: String },
    #[error("there is no value for `{0}`; use the options, and the seed, that wrote the condition")]
    Missing(String),
    #[error(
        "the values are too large or too fine to replay exactly; ask the solver for rounder ones"
    )]
    OutOfRange,
    /// The values are well formed, but the timers do not do with them what they did in the witness.
    #[error("the solution does not replay: {0}")]
    Differs(String),
}

/// A solution that did what the witness does.
#[derive(Debug, Serialize)]
pub struct Replayed {
    pub events: usize,
    /// How many of them happened, measured in Imin, at another time than in the witness.
    pub moved: usize,
}

/// Replays `route` at the times in `answer`, which is a solver's output.
pub fn check_solution(
    scenario: &Scenario,
    route: &Route,
    answer: &str,
) -> Result<Replayed, Refusal> {
    let moves = route.walk(&Ticked(scenario.clone()))?.actions;
    let (events, _) = run::events(scenario, &moves);
    let values = Values::scale(&parse(answer)?)?;
    let exact = Scenario { tick: values.get("Imin")? / TICKS_IN_IMIN, ..scenario.clone() };
    let longest = exact.ticks(TICKS_IN_IMIN << exact.doublings);
    ensure(!longest.is_zero() && values.get("Imax")? == longest, || {
        format!("Imin must be above 0, and Imax {} times as long", 1 << exact.doublings)
    })?;

    let mut replay = Replay { run: Run::new(&exact), scenario: &exact, values: &values };
    let mut moved = 0;
    for (event, number) in events.iter().zip(1..) {
        replay.repeat(event, number)?;
        let unmoved = exact.tick.checked_mul(scenario.in_ticks(event.at.since(Time::ZERO)));
        moved += usize::from(Some(replay.run.network.now.since(Time::ZERO)) != unmoved);
    }
    replay.wait_until("end")?;
    ensure(replay.run.is_witness(&exact), || "at `end` the property does not hold".to_owned())?;
    Ok(Replayed { events: events.len(), moved })
}

struct Replay<'a> {
    scenario: &'a Scenario,
    values: &'a Values<'a>,
    run: Run,
}

impl Replay<'_> {
    fn wait_until(&mut self, name: &str) -> Result<(), Refusal> {
        let then = Time::ZERO + self.values.get(name)?;
        ensure(self.run.network.may_wait(self.scenario, then), || {
            format!("`{name}` is before the previous event, or after a timer or a message is due")
        })?;
        self.run.network.now = then;
        Ok(())
    }

    fn repeat(&mut self, expected: &Event, number: usize) -> Result<(), Refusal> {
        let &Event { node, input, effect, began, .. } = expected;
        let (at, name) = (format!("at_{number}"), self.scenario.topology.name(node));
        let differs = || format!("in the witness node {name} {effect} at `{at}`, but not here");
        self.wait_until(&at)?;
        ensure(self.run.network.allows(self.scenario, node, input), differs)?;
        if input == Input::Start {
            let start = format!("start_{}", node + 1);
            let agree = self.values.get(&start)? == self.values.get(&at)?;
            ensure(agree, || format!("`{start}` is not `{at}`"))?;
        }

        let t = began.map(|_| self.values.get(&format!("t_{number}"))).transpose()?;
        let mut is_in_range = true;
        let event = self.run.handle(self.scenario, (node, input), |range| {
            is_in_range = t.is_none_or(|t| range.contains(&t));
            t.unwrap_or(range.start)
        });
        ensure(is_in_range, || format!("`t_{number}` is not in its interval's second half"))?;
        ensure(event.effect == effect && event.began.is_some() == began.is_some(), differs)
    }
}

fn ensure(holds: bool, problem: impl FnOnce() -> String) -> Result<(), Refusal> {
    if holds { Ok(()) } else { Err(Refusal::Differs(problem())) }
}

/// Every value as whole nanoseconds, by one factor, so that nothing is rounded.
struct Values<'a>(BTreeMap<&'a str, Duration>);

impl<'a> Values<'a> {
    fn scale(ratios: &BTreeMap<&'a str, Ratio>) -> Result<Self, Refusal> {
        let common = ratios.values().try_fold(1u64, |common, ratio| {
            (common / gcd(common, ratio.denominator)).checked_mul(ratio.denominator)
        });
        // A tick, too, is then a whole number.
        let factor = common.and_then(|common| common.checked_mul(TICKS_IN_IMIN.into()));
        let scale = |(&name, ratio): (&&'a str, &Ratio)| {
            let value = (factor? / ratio.denominator).checked_mul(ratio.numerator)?;
            (value <= MAX_NANOSECONDS).then(|| (name, Duration::from_nanos(value)))
        };
        ratios.iter().map(scale).collect::<Option<_>>().map(Self).ok_or(Refusal::OutOfRange)
    }

    fn get(&self, name: &str) -> Result<Duration, Refusal> {
        self.0.get(name).copied().ok_or_else(|| Refusal::Missing(name.to_owned()))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Ratio {
    numerator: u64,
    denominator: u64,
}

impl Ratio {
    fn new(numerator: u64, denominator: u64) -> Option<Self> {
        let common = (denominator > 0).then(|| gcd(numerator, denominator))?;
        Some(Self { numerator: numerator / common, denominator: denominator / common })
    }

    /// Reads `7`, `3.5` or `/ 7.0 2.0`.
    fn read<'a>(words: &mut impl Iterator<Item = &'a str>) -> Option<Self> {
        match words.next()? {
            "/" => {
                let (above, below) = (Self::decimal(words.next()?)?, Self::decimal(words.next()?)?);
                Self::new(
                    above.numerator.checked_mul(below.denominator)?,
                    above.denominator.checked_mul(below.numerator)?,
                )
            }
            word => Self::decimal(word),
        }
    }

    fn decimal(word: &str) -> Option<Self> {
        let (whole, fraction) = word.split_once('.').unwrap_or((word, ""));
        let denominator = 10u64.checked_pow(fraction.len().try_into().ok()?)?;
        Self::new(format!("{whole}{fraction}").parse().ok()?, denominator)
    }
}

fn gcd(a: u64, b: u64) -> u64 {
    if b == 0 { a } else { gcd(b, a % b) }
}

/// Reads `sat`, and then the reply to `get-value`. The brackets add nothing to the order.
fn parse(answer: &str) -> Result<BTreeMap<&str, Ratio>, Refusal> {
    let lines = answer.lines().map(|line| line.split(';').next().unwrap_or_default()).zip(1..);
    let mut words = lines.flat_map(|(text, line)| {
        let words = text.split(|c: char| c.is_whitespace() || c == '(' || c == ')');
        words.filter(|word| !word.is_empty()).map(move |word| (word, line))
    });
    let malformed = |line, problem: &str| Refusal::Malformed { line, problem: problem.to_owned() };
    match words.next().unwrap_or(("", 1)) {
        ("sat", _) => {}
        ("unsat", line) => return Err(malformed(line, "the solver found no solution")),
        (_, line) => return Err(malformed(line, "a solution starts with `sat`")),
    }
    let mut values = BTreeMap::new();
    while let Some((name, line)) = words.next() {
        let value = Ratio::read(&mut words.by_ref().map(|(word, _)| word));
        let value = value.filter(|_| name.starts_with(|c: char| c.is_ascii_alphabetic()));
        let value = value.ok_or_else(|| {
            malformed(line, "this is not a name and a value of 0 or more, as in (t_1 (/ 7.0 2.0))")
        })?;
        if values.insert(name, value).is_some_and(|earlier| earlier != value) {
            return Err(malformed(line, "this name already has another value"));
        }
    }
    Ok(values)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn values_are_scaled_exactly() {
        let ratios =
            parse("sat\n((a 2.0)\n (b (/ 1.0\n 3.0)) ; (c 1)\n (c 0.25) (d (/ 0 7)))").unwrap();
        let values = Values::scale(&ratios).unwrap();
        assert!(values.0.values().map(Duration::as_nanos).eq([192, 32, 24, 0]));

        let fine = parse("sat a / 1 4294967297 b / 1 4294967299").unwrap();
        assert_eq!(Values::scale(&fine).err(), Some(Refusal::OutOfRange));
    }

    #[test]
    fn what_is_no_solution_is_placed() {
        for (text, expected) in [
            ("", 1),
            ("\nunsat", 2),
            ("sat\n((a 1)\n(b (- 1.0)))", 3),
            ("sat\n((a (/ 1 0)))", 2),
            ("sat\n((a 1)\n(a 2))", 3),
            ("sat\n((a 1)\n(b", 3),
        ] {
            let result = parse(text);
            assert!(
                matches!(result, Err(Refusal::Malformed { line, .. }) if line == expected),
                "{text}"
            );
        }
    }
}
