//! Reads a rules file, and says where it is wrong.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use toml::{Spanned, Value};

use super::expression::{Expression, Mistake};
use super::rule::{Rule, is_remote};
use crate::config::{describe_syntax_error, line_at, parse_duration};
use crate::model::MAX_NAME;
use crate::state::ledger::Datum;

/// The most bytes in the rules, which have to fit one message.
const MAX_RULES_SIZE: usize = 256 << 10;
/// The most bytes in a rules file. A longer one exceeds the limit above in any encoding.
pub const MAX_RULES_FILE: usize = 4 * MAX_RULES_SIZE + 8;
const MAX_RULES: usize = 2000;
const MAX_INPUTS: usize = 32;
const KEYS: &[&str] = &[
    "name",
    "when",
    "until",
    "hold",
    "action",
    "value",
    "clear_value",
    "stale_value",
    "each",
    "forward",
    "offline",
];

/// The names that a node's rules may use.
#[derive(Clone, Debug, Default)]
pub struct Units {
    pub detections: BTreeSet<String>,
    pub actions: BTreeSet<String>,
}

/// Why a rules file is refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub struct Flaw {
    line: usize,
    rule: Option<String>,
    problem: String,
}

type Table = BTreeMap<String, Spanned<Value>>;

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    rule: Vec<Spanned<Table>>,
}

/// One `[[rule]]`, as it was written.
struct Draft<'a> {
    text: &'a str,
    table: &'a Spanned<Table>,
    units: Option<&'a Units>,
}

pub fn parse(text: &str, units: Option<&Units>) -> Result<Vec<Rule>, Flaw> {
    if text.len() > MAX_RULES_SIZE {
        let problem = format!("the rules take over {MAX_RULES_SIZE} bytes; split the subsystem");
        return Err(Flaw { line: 1, rule: None, problem });
    }
    if let Err(error) = toml::de::DeTable::parse(text) {
        let (line, problem) = describe_syntax_error(text, &error);
        return Err(Flaw { line, rule: rule_around(text, line), problem });
    }
    let file: File = toml::from_str(text).map_err(|error: toml::de::Error| Flaw {
        line: line_at(text, error.span().map_or(0, |span| span.start)),
        rule: None,
        problem: format!("{}; begin each rule with [[rule]]", error.message()),
    })?;
    let mut names = BTreeSet::new();
    let read = |table| {
        let draft = Draft { text, table, units };
        let rule = draft.read()?;
        if !names.insert(rule.name.clone()) {
            Err(draft.flaw("name", "an earlier rule has this name; choose another"))
        } else if names.len() > MAX_RULES {
            Err(draft
                .flaw("name", format!("there are over {MAX_RULES} rules; split the subsystem")))
        } else {
            Ok(rule)
        }
    };
    file.rule.iter().map(read).collect()
}

/// The name of the rule that a line belongs to, in a file that cannot be parsed as a whole.
fn rule_around(text: &str, line: usize) -> Option<String> {
    let lines: Vec<_> = text.lines().map(str::trim).collect();
    let header = lines.iter().take(line).rposition(|line| line.starts_with("[["))?;
    let mut body = lines[header + 1..].iter().take_while(|line| !line.starts_with("[["));
    body.find_map(|line| Some(line.parse::<toml::Table>().ok()?.get("name")?.as_str()?.to_owned()))
}

impl Draft<'_> {
    fn read(&self) -> Result<Rule, Flaw> {
        if let Some(key) = self.table.get_ref().keys().find(|key| !KEYS.contains(&key.as_str())) {
            let nearest = nearest(key, KEYS.iter().copied()).unwrap_or_default();
            return Err(
                self.flaw(key, format!("rules have no such key; the nearest is `{nearest}`"))
            );
        }
        let name = self.name()?;
        let when = self.expression("when")?;
        let when = when.ok_or_else(|| self.flaw("when", "it is missing; give a condition"))?;
        let until = self.expression("until")?;
        let expressions = [&when].into_iter().chain(&until);
        let rule = Rule {
            name,
            inputs: expressions.flat_map(|it| it.inputs.keys().cloned()).collect(),
            hold: self.parsed("hold", parse_duration)?.unwrap_or_default(),
            action: self.action()?,
            value: self.datum("value")?,
            clear_value: self.datum("clear_value")?,
            stale_value: self.datum("stale_value")?,
            each: self.switch("each")?,
            forward: self.switch("forward")?,
            offline: self.parsed("offline", |word| match &*word.to_lowercase() {
                "act" => Ok(true),
                "wait" => Ok(false),
                _ => Err(format!(r#"{word:?} is not allowed; write "wait" or "act""#)),
            })?,
            when,
            until,
        };
        match (&rule.action, &rule.value) {
            _ if rule.inputs.len() > MAX_INPUTS => {
                Err(self.flaw("when", format!("it has over {MAX_INPUTS} inputs; split the rule")))
            }
            (None, _) if !rule.forward => {
                Err(self
                    .flaw("action", "it is missing; name an action unit, or set forward = true"))
            }
            (Some(_), None) => {
                Err(self.flaw("value", "it is missing; say what the action unit is to be given"))
            }
            _ => Ok(rule),
        }
    }

    /// The rule's name, which must be usable as one level of a topic.
    fn name(&self) -> Result<String, Flaw> {
        let is_sound = |name: &str| {
            (1..=MAX_NAME).contains(&name.len())
                && !name.contains(|c: char| c.is_control() || "/+#".contains(c))
        };
        let name = self.text("name")?.filter(|name| is_sound(name)).map(str::to_owned);
        name.ok_or_else(|| {
            self.flaw(
                "name",
                format!("give the rule a name of 1 to {MAX_NAME} bytes, without / + #"),
            )
        })
    }

    fn expression(&self, key: &str) -> Result<Option<Expression>, Flaw> {
        let Some(text) = self.text(key)? else { return Ok(None) };
        let checked = Expression::parse(text).and_then(|expression| {
            let Some(Units { detections, .. }) = self.units else { return Ok(expression) };
            let mut inputs = expression.inputs.iter();
            match inputs.find(|(name, _)| !is_remote(name) && !detections.contains(*name)) {
                Some((name, &column)) => {
                    Err(Mistake { column, problem: no_such_unit("detection", name, detections) })
                }
                None => Ok(expression),
            }
        });
        checked.map(Some).map_err(|Mistake { column, problem }| {
            self.flaw(key, format!("column {column}: {problem}"))
        })
    }

    fn action(&self) -> Result<Option<String>, Flaw> {
        self.parsed("action", |name| match self.units {
            Some(Units { actions, .. }) if !actions.contains(name) => {
                Err(no_such_unit("action", name, actions))
            }
            _ => Ok(name.to_owned()),
        })
    }

    fn datum(&self, key: &str) -> Result<Option<Datum>, Flaw> {
        let convert = |value| {
            let json = to_json(value).ok_or("JSON has no such value; put it in quotes")?;
            Datum::try_from(json).map_err(|excess| format!("{excess}; shorten it"))
        };
        self.get(key).map(convert).transpose().map_err(|problem| self.flaw(key, problem))
    }

    fn switch(&self, key: &str) -> Result<bool, Flaw> {
        let truth = self.get(key).map_or(Some(false), Value::as_bool);
        truth.ok_or_else(|| self.flaw(key, "write true or false, without quotes"))
    }

    fn parsed<T>(
        &self,
        key: &str,
        parse: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Option<T>, Flaw> {
        let parsed = self.text(key)?.map(|text| parse(text.trim())).transpose();
        parsed.map_err(|problem| self.flaw(key, problem))
    }

    fn text(&self, key: &str) -> Result<Option<&str>, Flaw> {
        let text = self.get(key).map(|value| value.as_str().ok_or(()));
        text.transpose().map_err(|()| self.flaw(key, "this is text; put it in quotes"))
    }

    fn get(&self, key: &str) -> Option<&Value> {
        self.table.get_ref().get(key).map(Spanned::get_ref)
    }

    /// A flaw at the line of `key`, or at the head of the rule if it has no such key.
    fn flaw(&self, key: &str, problem: impl fmt::Display) -> Flaw {
        let span = self.table.get_ref().get(key).map_or(self.table.span(), Spanned::span);
        Flaw {
            line: line_at(self.text, span.start),
            rule: self.get("name").and_then(Value::as_str).map(str::to_owned),
            problem: format!("`{}`: {problem}", key.escape_debug()),
        }
    }
}

fn to_json(value: &Value) -> Option<serde_json::Value> {
    Some(match value {
        Value::String(text) => text.as_str().into(),
        Value::Integer(number) => (*number).into(),
        Value::Float(number) => serde_json::Number::from_f64(*number)?.into(),
        Value::Boolean(truth) => (*truth).into(),
        Value::Datetime(time) => time.to_string().into(),
        Value::Array(items) => items.iter().map(to_json).collect::<Option<_>>()?,
        Value::Table(fields) => fields
            .iter()
            .map(|(key, it)| Some((key.clone(), to_json(it)?)))
            .collect::<Option<_>>()?,
    })
}

fn no_such_unit(kind: &str, name: &str, known: &BTreeSet<String>) -> String {
    let name = name.escape_debug().to_string();
    let hint = nearest(&name, known.iter().map(String::as_str));
    let hint =
        hint.map(|nearest| format!(", or use another, such as `{nearest}`")).unwrap_or_default();
    format!("this node has no {kind} unit `{name}`; add [{kind}.{name}] to its configuration{hint}")
}

fn nearest<'a>(word: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let likeness = |known| strsim::jaro_winkler(word, known);
    known.max_by(|a, b| likeness(a).total_cmp(&likeness(b)))
}

impl fmt::Display for Flaw {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}", self.line)?;
        if let Some(rule) = &self.rule {
            write!(f, ", rule {rule:?}")?;
        }
        write!(f, ": {}", self.problem)
    }
}
