//! What a check found, as text and as JSON.

use std::collections::BTreeMap;
use std::fmt;

use serde::Serialize;
use serde_json::Value;

use super::Route;

#[derive(Debug, Serialize)]
pub struct Report {
    pub bounds: BTreeMap<&'static str, Value>,
    pub states: u64,
    /// Whether every state within the bounds was visited.
    pub complete: bool,
    pub properties: Vec<Finding>,
    /// Whatever else the check measured.
    #[serde(flatten)]
    pub figures: BTreeMap<&'static str, Value>,
}

#[derive(Debug, Serialize)]
pub struct Finding {
    pub name: &'static str,
    pub verdict: Verdict,
    /// The counterexample or the witness.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub example: Option<Example>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Holds,
    Violated,
    Reachable,
    Unreachable,
    /// An incomplete search met no counterexample.
    NoViolationFound,
    /// An incomplete search met no witness.
    NotReached,
}

#[derive(Debug, Serialize)]
pub struct Example {
    pub route: Route,
    /// In Mermaid's syntax.
    pub diagram: String,
}

impl Report {
    /// The first property that is violated.
    pub fn violation(&self) -> Option<&Finding> {
        self.properties.iter().find(|finding| finding.verdict == Verdict::Violated)
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Holds => "holds",
            Self::Violated => "VIOLATED",
            Self::Reachable => "reachable",
            Self::Unreachable => "unreachable",
            Self::NoViolationFound => "no violation found",
            Self::NotReached => "not reached",
        })
    }
}

fn plain((name, value): (&&str, &Value)) -> String {
    let value = value.as_str().map_or_else(|| value.to_string(), str::to_owned);
    format!("{} {value}", name.replace('_', " "))
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "bounds: {}", self.bounds.iter().map(plain).collect::<Vec<_>>().join(", "))?;
        let extent = if self.complete { "complete" } else { "incomplete" };
        writeln!(f, "states: {} (the search is {extent})", self.states)?;
        self.figures.iter().try_for_each(|figure| writeln!(f, "{}", plain(figure)))?;
        let width = self.properties.iter().map(|finding| finding.name.len()).max().unwrap_or(0);
        for Finding { name, verdict, .. } in &self.properties {
            writeln!(f, "  {name:width$}  {verdict}")?;
        }
        for Finding { name, example, .. } in &self.properties {
            if let Some(Example { route, diagram }) = example {
                writeln!(f, "\n{name}: --replay {route}\n\n```mermaid\n{diagram}```")?;
            }
        }
        Ok(())
    }
}
