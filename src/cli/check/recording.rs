//! The lines of a file of recorded readings.

use std::time::{Duration, SystemTime};

use serde_json::Value;

use crate::config::parse_duration;
use crate::state::ledger::{self, Cause, Datum, Message, Phase, remote_name};

const FORMS: &str = r#"write `[TIME] UNIT VALUE` as in `10s temperature 31.5`, or {"at":"10s","unit":"temperature","value":31.5}"#;

#[derive(Debug, Default, PartialEq)]
pub struct Line {
    /// Since the start, or since 1970. Without one, no time has passed since the line before.
    pub time: Option<Stamp>,
    pub content: Option<Content>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stamp {
    Offset(Duration),
    Clock(SystemTime),
}

#[derive(Debug, PartialEq)]
pub enum Content {
    /// As the device sent it.
    Raw {
        unit: String,
        raw: String,
    },
    /// As it was logged, after `pointer` and `scale`.
    Logged {
        unit: String,
        value: Datum,
        replayed: bool,
    },
    Remote {
        name: String,
        active: Option<bool>,
    },
}

/// Reads one line for the rules of `subsystem`.
pub fn parse(line: &str, subsystem: &str) -> Result<Line, String> {
    match line.trim() {
        line if line.is_empty() || line.starts_with('#') || is_heading(line) => Ok(Line::default()),
        line if line.starts_with('{') => {
            let json = serde_json::from_str(line)
                .map_err(|it| format!("this is not JSON ({it}); {FORMS}"))?;
            parse_json(&json, line, subsystem)
        }
        line => parse_words(line),
    }
}

/// Whether the line names a spreadsheet's columns.
fn is_heading(line: &str) -> bool {
    let line = line.to_ascii_lowercase();
    let words: Vec<_> =
        line.split([' ', '\t', ',', ';', '"']).filter(|it| !it.is_empty()).collect();
    matches!(words[..], ["unit", "value"] | ["at" | "time" | "timestamp", "unit", "value"])
}

fn parse_words(line: &str) -> Result<Line, String> {
    // A unit's name never starts with a digit.
    let (time, rest) = match split_word(line) {
        (word, rest) if word.starts_with(|c: char| c.is_ascii_digit()) => {
            (Some(parse_stamp(word)?), rest)
        }
        _ => (None, line),
    };
    match split_word(rest) {
        ("", "") => Ok(Line { time, content: None }),
        ("", _) | (_, "") => Err(format!("a unit or its value is missing; {FORMS}")),
        (unit, raw) => Ok(Line { time, content: Some(raw_content(unit, raw)?) }),
    }
}

/// Splits at spaces, or at one comma, semicolon or equals sign among them.
fn split_word(text: &str) -> (&str, &str) {
    let is_mark = |c| matches!(c, ',' | ';' | '=');
    let (word, rest) =
        text.split_at(text.find(|c: char| c.is_whitespace() || is_mark(c)).unwrap_or(text.len()));
    let rest = rest.trim_start();
    (word, rest.strip_prefix(is_mark).unwrap_or(rest).trim_start())
}

fn raw_content(unit: &str, raw: &str) -> Result<Content, String> {
    if !unit.starts_with("remote.") {
        return Ok(Content::Raw { unit: unit.to_owned(), raw: raw.to_owned() });
    }
    let active = raw.parse().map_err(|_| format!("{unit} is true or false; write one of them"))?;
    Ok(Content::Remote { name: unit.to_owned(), active: Some(active) })
}

fn parse_stamp(text: &str) -> Result<Stamp, String> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let offset = seconds.or_else(|| parse_duration(text).ok()).map(Stamp::Offset);
    offset.or_else(|| humantime::parse_rfc3339_weak(text).ok().map(Stamp::Clock)).ok_or_else(|| {
        format!("{text:?} is not a time; write it as in 90, 1.5s, 2min or 2026-01-31T08:00:00Z")
    })
}

fn parse_json(json: &Value, line: &str, subsystem: &str) -> Result<Line, String> {
    if json.get("event").is_some() {
        // `subscribe --json` wraps the payload that plain `subscribe` prints.
        let payload = json["payload"].as_str().unwrap_or(line);
        return Message::decode(payload.as_bytes())
            .map_or(Ok(Line::default()), |it| from_trail(it, subsystem));
    }
    let bare = |value: &Value| value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    let time =
        json.get("at").or(json.get("time")).map(|time| parse_stamp(&bare(time))).transpose()?;
    match (json["unit"].as_str(), json.get("value")) {
        (Some(unit), Some(value)) => {
            Ok(Line { time, content: Some(raw_content(unit, &bare(value))?) })
        }
        (None, None) if time.is_some() => Ok(Line { time, content: None }),
        _ => Err(format!("`unit` or `value` is missing; {FORMS}")),
    }
}

fn from_trail(message: Message, subsystem: &str) -> Result<Line, String> {
    Ok(match message.event {
        ledger::Event::Reading(ledger::Reading { unit, value, time, replayed, .. }) => Line {
            time: Some(time)
                .filter(|time| !time.is_empty())
                .map(|it| parse_stamp(&it))
                .transpose()?,
            content: (message.subsystem == subsystem).then_some(Content::Logged {
                unit,
                value,
                replayed,
            }),
        },
        ledger::Event::Decision(decision)
            if decision.state.forward
                && !decision.state.holding
                && decision.cause != Cause::Review =>
        {
            let phase =
                Some(decision.state.phase).filter(|it| matches!(it, Phase::Idle | Phase::Active));
            let (name, active) = (
                remote_name(&message.subsystem, &decision.rule),
                phase.map(|it| it == Phase::Active),
            );
            Line { time: None, content: Some(Content::Remote { name, active }) }
        }
        _ => Line::default(),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn raw(seconds: Option<f64>, unit: &str, raw: &str) -> Result<Line, String> {
        let time = seconds.map(|seconds| Stamp::Offset(Duration::from_secs_f64(seconds)));
        Ok(Line { time, content: Some(Content::Raw { unit: unit.into(), raw: raw.into() }) })
    }

    #[test]
    fn readings_can_be_written_in_several_ways() {
        for (line, expected) in [
            ("air 31.5", raw(None, "air", "31.5")),
            (" air = half open ", raw(None, "air", "half open")),
            ("2min\tair\t{\"a\": 1}", raw(Some(120.0), "air", "{\"a\": 1}")),
            ("1.5,air,-3", raw(Some(1.5), "air", "-3")),
            (r#"{"at": 7, "unit": "door", "value": "open"}"#, raw(Some(7.0), "door", "open")),
            ("# a comment", Ok(Line::default())),
            ("Time,Unit,Value", Ok(Line::default())),
            (r#"{"event":"ring","seq":1}"#, Ok(Line::default())),
        ] {
            assert_eq!(parse(line, "s"), expected, "{line}");
        }
        for line in ["air", "5x air 1", "{", r#"{"unit": "air"}"#, "remote.a.b 1", "1,,2"] {
            assert!(parse(line, "s").is_err(), "{line}");
        }
    }
}
