//! One transition, as either format of the daemon's log writes it.

use serde::Deserialize;
use serde_json::Value;

use super::Situation;
use crate::protocol::rmp::mode::{TRACE_MESSAGE, TRACE_TARGET};

#[derive(Debug, Deserialize)]
pub struct Line {
    pub boot: String,
    pub number: u64,
    pub mode: String,
    event: String,
    condition: String,
    pub next: String,
    pub action: String,
}

impl Line {
    /// Parses a line of the log, or returns `None` if it is not a transition. The line may have a
    /// prefix, as from journald or Docker.
    pub fn parse(text: &str) -> Option<serde_json::Result<Self>> {
        if text.contains(&format!("\"target\":\"{TRACE_TARGET}\"")) {
            return Some(serde_json::from_str(&text[text.find('{')?..]));
        }
        let (_, fields) = text.split_once(&format!("TRACE {TRACE_MESSAGE}"))?;
        let fields = fields.split_whitespace().filter_map(|field| field.split_once('='));
        let typed = fields.map(|(name, value)| match (name, value.parse::<u64>()) {
            ("number", Ok(number)) => (name, Value::from(number)),
            _ => (name, Value::from(value)),
        });
        Some(serde_json::from_value(typed.collect()))
    }

    pub fn situation(&self) -> Situation<'_> {
        Situation { mode: &self.mode, event: &self.event, condition: &self.condition }
    }
}
