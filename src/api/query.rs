//! The query parameters of the routes.
//!
//! An unknown parameter is an error: a misspelt `qos` or `id` must not silently change a guarantee.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::problem::Problem;
use crate::model::{Qos, Seq};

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

impl PublishQuery {
    /// The level asked for. It fails if the level or the id is invalid, or if the level rules out
    /// another parameter.
    pub fn checked_qos(&self) -> Result<Qos, Problem> {
        self.id.as_deref().map(check_id).transpose()?;
        let qos = self.qos.as_deref().map(str::parse).transpose().map_err(Problem::invalid)?;
        if qos == Some(Qos::Unreliable) && (self.queue == Some(true) || self.id.is_some()) {
            return Err(unlogged());
        }
        Ok(qos.unwrap_or_default())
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

/// The error for an unreliable message with an option that only logged messages can have.
pub fn unlogged() -> Problem {
    Problem::invalid(
        "an unreliable message is not logged, so it cannot be queued or have an id; \
         choose another level",
    )
}
