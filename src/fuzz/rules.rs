//! A rules file, and readings for it in comments such as `#> air 31.5`, one a second.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use super::{Target, mutation};
use crate::governance::{Detector, Replay, Replayed, Rules, Settings};
use crate::model::Time;
use crate::state::ledger::Decision;

/// Either a file is refused with one of its line numbers, or its rules make the same decisions on
/// every run, as a successor's must. Each decision also survives the log's JSON unchanged.
pub const RULES: Target = Target { name: "rules", check, mutate: mutation::text, samples };

const SECOND: Duration = Duration::from_secs(1);

const CONDITIONS: [&str; 6] = [
    "air - 2 > 29 && air * 1.5 != 10.5 || air / 2 % 2 == -air",
    "door + '!' == 'open!' && door.startsWith('op') && door in ['open', 'ajar']",
    "has(plug.on) && plug.watts[1] == 2.5 ? size(plug) > 1 : {'a': true}['a']",
    "plug.watts.exists_one(w, w + 1 > 3) && plug.all(key, key != door)",
    "double(string(air)) > int('21') && type(door) == string",
    "remote['boiler-room']['too hot'] || !remote.shed.frost",
];

const OPTIONS: [&str; 3] = [
    "action = 'fan'\nvalue = { speed = [1, 2.5] }\nclear_value = 'off'\nstale_value = false",
    "until = 'air < 28'\nhold = '2s'\nforward = true",
    "each = true\naction = 'bell'\nvalue = 1\noffline = 'act'",
];

const READINGS: &str = r#"#> air 31.5
#> door open
#> plug {"on": true, "watts": [1, 2.5]}
#> remote.shed.frost false
#> air 40
#> air -7
"#;

fn samples() -> Vec<Vec<u8>> {
    let rule = |(when, options)| {
        format!("[[rule]]\nname = 'hot'\nwhen = \"{when}\"\n{options}\n{READINGS}").into_bytes()
    };
    CONDITIONS.into_iter().zip(OPTIONS.into_iter().cycle()).map(rule).collect()
}

fn check(input: &[u8]) {
    let Ok(text) = str::from_utf8(input) else { return };
    let rules = match Rules::parse(text, None) {
        Ok(rules) => Arc::new(rules),
        Err(flaw) => {
            let flaw = flaw.to_string();
            let line = flaw.split([' ', ',', ':']).nth(1).and_then(|line| line.parse().ok());
            let lines = 1..=text.split('\n').count();
            return assert!(line.is_some_and(|line| lines.contains(&line)), "{flaw}");
        }
    };
    let outcomes = replay(&rules, text);
    assert_eq!(outcomes, replay(&rules, text));
    assert!(outcomes.is_sorted_by_key(|(time, _)| *time));

    let mut ids = BTreeSet::new();
    for (_, outcome) in outcomes {
        let Replayed::Decision(decision) = outcome else { continue };
        let logged = serde_json::to_string(&decision).expect("a decision is JSON");
        assert_eq!(serde_json::from_str::<Decision>(&logged).ok().as_ref(), Some(&decision));
        assert!(decision.order.is_none_or(|order| ids.insert(order.id)), "two orders have one id");
    }
}

fn replay(rules: &Arc<Rules>, text: &str) -> Vec<(Time, Replayed)> {
    let detector = Detector { stale_after: Some(10 * SECOND), ..Detector::default() };
    let mut replay = Replay::new(Settings {
        subsystem: "shed".into(),
        node: "n0".into(),
        detections: ["air", "door", "plug"].map(|unit| (unit.into(), detector.clone())).into(),
        actions: BTreeSet::new(),
        rules: Some(rules.clone()),
        fail_after: SECOND,
        forget_after: 3600 * SECOND,
    });
    let mut now = Time::ZERO;
    for (unit, raw) in text.lines().filter_map(|line| line.strip_prefix("#> ")?.split_once(' ')) {
        now += SECOND;
        if unit.starts_with("remote.") {
            replay.forward(now, unit.to_owned(), raw.parse().ok());
        } else if let Ok(value) = replay.parse(unit, raw.as_bytes()) {
            replay.read(now, unit, value, false).expect("the unit has parsed it");
        }
    }
    replay.advance(now + 60 * SECOND);
    replay.take_outcomes()
}

#[cfg(test)]
#[test]
fn every_sample_comes_to_a_decision() {
    for sample in samples() {
        let text = String::from_utf8(sample).unwrap();
        let outcomes = replay(&Arc::new(Rules::parse(&text, None).unwrap()), &text);
        assert!(outcomes.iter().any(|(_, it)| matches!(it, Replayed::Decision(_))), "{text}");
    }
}
