//! `redy check --replay`: what the rules would do, with no ring and no actuator.

use std::path::Path;
use std::time::SystemTime;

use serde_json::json;

use super::recording::{self, Content, Line, Stamp};
use crate::cli::Failure;
use crate::cli::output::{print, print_json};
use crate::cli::stderr::note;
use crate::config::read_long_text;
use crate::governance::{Rejection, Replay, Replayed, Settings};
use crate::model::Time;
use crate::state::ledger::{Decision, Phase};

const MAX_RECORDING: u64 = 256 << 20;

pub fn run(settings: Settings, path: &Path, as_json: bool) -> Result<(), Failure> {
    if settings.rules.is_none() {
        return Err(Failure::usage(
            "there are no rules to run; set `subsystem.rules`, or pass --rules",
        ));
    }
    let text = read_long_text("recording", path, MAX_RECORDING)?;
    let subsystem = settings.subsystem.clone();
    let (mut replay, mut clock) = (Replay::new(settings), Clock::default());
    show(&mut replay, as_json)?;
    for (line, number) in text.lines().zip(1..) {
        let place = format_args!("{}, line {number}", path.display());
        let invalid = |problem| Failure::usage(format!("{place}: {problem}"));
        let Line { time, content } = recording::parse(line, &subsystem).map_err(invalid)?;
        let now = clock.at(time).map_err(invalid)?;
        replay.advance(now);
        match content.map_or(Ok(()), |content| feed(&mut replay, now, content)) {
            Ok(()) => {}
            Err(malformed @ Rejection::Malformed { .. }) => {
                note(format_args!("{place}: {malformed}"))
            }
            Err(rejection) => return Err(invalid(rejection.to_string())),
        }
        show(&mut replay, as_json)?;
    }
    Ok(())
}

/// Turns a recording's times into time since its start.
#[derive(Default)]
struct Clock {
    now: Time,
    start: Option<SystemTime>,
}

impl Clock {
    fn at(&mut self, stamp: Option<Stamp>) -> Result<Time, String> {
        self.now = match stamp {
            None => self.now,
            Some(Stamp::Offset(offset)) if Time::ZERO + offset < self.now => {
                return Err(
                    "this is earlier than the line before; sort the lines by time".to_owned()
                );
            }
            Some(Stamp::Offset(offset)) => Time::ZERO + offset,
            // The nodes that stamped a trail may disagree about the time.
            Some(Stamp::Clock(time)) => {
                let since = time.duration_since(*self.start.get_or_insert(time));
                self.now.max(Time::ZERO + since.unwrap_or_default())
            }
        };
        Ok(self.now)
    }
}

fn feed(replay: &mut Replay, now: Time, content: Content) -> Result<(), Rejection> {
    match content {
        Content::Raw { unit, raw } => {
            replay.read(now, &unit, replay.parse(&unit, raw.as_bytes())?, false)
        }
        Content::Logged { unit, value, replayed } => replay.read(now, &unit, value, replayed),
        Content::Remote { name, active } => {
            replay.forward(now, name, active);
            Ok(())
        }
    }
}

fn show(replay: &mut Replay, as_json: bool) -> Result<(), Failure> {
    replay.take_outcomes().into_iter().try_for_each(|(time, outcome)| {
        let at = time.since(Time::ZERO).as_secs_f64();
        if as_json {
            print_json(&to_json(at, outcome))
        } else {
            print(format!("{at:>9.3} s  {}\n", to_text(outcome)))
        }
    })
}

fn to_text(outcome: Replayed) -> String {
    match outcome {
        Replayed::Stale { unit } => format!("{unit} is stale"),
        Replayed::Failed { rule, error } => {
            format!("{rule} cannot be evaluated: {}", error.escape_debug())
        }
        Replayed::Decision(decision) => {
            let mut text = format!("{} is {}", decision.rule, state(&decision));
            if let Some(order) = decision.order {
                let inputs = order.inputs.iter().map(|(name, value)| format!("{name} = {value}"));
                text += &format!(": {} gets {}", order.action, order.value);
                text.extend(
                    inputs
                        .enumerate()
                        .map(|(n, it)| format!("{} {it}", if n == 0 { ", as" } else { "," })),
                );
            }
            text
        }
    }
}

fn to_json(at: f64, outcome: Replayed) -> serde_json::Value {
    match outcome {
        Replayed::Stale { unit } => json!({"event": "stale", "at": at, "unit": unit}),
        Replayed::Failed { rule, error } => {
            json!({"event": "error", "at": at, "rule": rule, "error": error})
        }
        Replayed::Decision(decision) => {
            let order = decision.order.as_ref();
            json!({
                "event": "decision",
                "at": at,
                "rule": decision.rule,
                "state": state(&decision),
                "action": order.map(|order| &order.action),
                "value": order.map(|order| &order.value),
                "inputs": order.map(|order| &order.inputs),
            })
        }
    }
}

fn state(Decision { state, .. }: &Decision) -> &'static str {
    match state.phase {
        _ if state.holding => "holding",
        Phase::Unset | Phase::Idle => "idle",
        Phase::Active => "active",
        Phase::Stale => "stale",
    }
}
