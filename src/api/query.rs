//! The query parameters of the routes.
//!
//! An unknown parameter is an error: a misspelt `qos` or `id` must not silently change a guarantee.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::Problem;
use super::budget::Lane;
use crate::config::parse_duration;
use crate::model::{Qos, Seq};
use crate::protocol::artifacts::Hash;
use crate::protocol::rmp::Start;

/// How long a publish waits, unless told otherwise.
pub const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// The longest publish id, in bytes.
const MAX_ID: usize = 1024;

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct StatusQuery {
    pub wait: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PublishQuery {
    pub topic: Option<String>,
    pub qos: Option<String>,
    pub id: Option<String>,
    pub queue: Option<bool>,
    pub timeout: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct SubscribeQuery {
    pub filter: Option<String>,
    pub from: Option<String>,
    pub after: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DetectQuery {
    pub timeout: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ForgetQuery {
    pub name: String,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NoQuery {}

#[derive(Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PutQuery {
    pub size: Option<u64>,
    pub hash: Option<String>,
    pub version: Option<u64>,
    pub signature: Option<String>,
}

#[derive(Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct RemoveQuery {
    pub version: Option<u64>,
    pub signature: Option<String>,
}

/// How a publisher's messages are to be published.
#[derive(Clone, Copy, Debug)]
pub struct Terms {
    pub qos: Qos,
    pub queue: bool,
    pub timeout: Duration,
}

impl Terms {
    pub(super) fn lane(self) -> Lane {
        if self.queue || self.qos == Qos::Unreliable { Lane::Local } else { Lane::Ring }
    }
}

impl StatusQuery {
    pub fn wait(&self) -> Result<Option<Duration>, Problem> {
        duration("wait", self.wait.as_deref())
    }
}

impl PublishQuery {
    /// Checks everything but the topic.
    pub fn terms(&self) -> Result<Terms, Problem> {
        self.id.as_deref().map(check_id).transpose()?;
        let qos = self.qos.as_deref().map(str::parse).transpose().map_err(Problem::invalid)?;
        let terms = Terms {
            qos: qos.unwrap_or_default(),
            queue: self.queue.unwrap_or(false),
            timeout: duration("timeout", self.timeout.as_deref())?.unwrap_or(DEFAULT_TIMEOUT),
        };
        if terms.qos == Qos::Unreliable && (terms.queue || self.id.is_some()) {
            return Err(unlogged());
        }
        Ok(terms)
    }
}

impl DetectQuery {
    pub fn timeout(&self) -> Result<Duration, Problem> {
        Ok(duration("timeout", self.timeout.as_deref())?.unwrap_or(DEFAULT_TIMEOUT))
    }
}

impl PutQuery {
    pub fn hash(&self) -> Result<Option<Hash>, Problem> {
        let hash = self.hash.as_ref().map(Hash::from_hex).transpose();
        hash.map_err(|_| Problem::invalid("`hash` is not 64 hex digits; give what b3sum prints"))
    }
}

impl SubscribeQuery {
    pub fn start(&self) -> Result<Start, Problem> {
        match (&self.from, &self.after) {
            (None, None) => Ok(Start::Now),
            (Some(from), None) => Ok(Start::From(parse_from(from).map_err(Problem::invalid)?)),
            (None, Some(after)) => Ok(Start::After(after.parse().map_err(Problem::invalid)?)),
            (Some(_), Some(_)) => Err(Problem::invalid("give either `from` or `after`, not both")),
        }
    }
}

/// Reads a seq or the word `start`.
pub fn parse_from(text: &str) -> Result<Seq, String> {
    match text.parse() {
        Ok(seq) => Ok(Seq(seq).max(Seq(1))),
        Err(_) if text.eq_ignore_ascii_case("start") => Ok(Seq(1)),
        Err(_) => Err(format!("{text:?} is not a place in the log; give a seq, or `start`")),
    }
}

/// Checks a publish id. An empty one is most likely an unset variable, and would make every message
/// a repeat of the first.
pub fn check_id(id: &str) -> Result<(), Problem> {
    match id.len() {
        1..=MAX_ID => Ok(()),
        length => Err(Problem::invalid(format!(
            "the id is {length} bytes long; give one of 1 to {MAX_ID} bytes, or none"
        ))),
    }
}

/// An unreliable message was asked for something that takes the log.
pub(super) fn unlogged() -> Problem {
    Problem::invalid(
        "an unreliable message is not logged, so it cannot be queued or have an id; \
         choose another level",
    )
}

fn duration(name: &str, text: Option<&str>) -> Result<Option<Duration>, Problem> {
    let parsed = text.map(parse_duration).transpose();
    parsed.map_err(|fault| Problem::invalid(format!("in `{name}`, {fault}")))
}
