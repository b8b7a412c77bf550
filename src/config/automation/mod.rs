//! A subsystem and its units. `docs/automation.md` describes each setting.

mod read;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Serialize, Serializer};

pub(super) use self::read::read;
use super::sections::duration;
use super::{Secret, Url};

/// The most detection units, and the most action units, that a node can have.
pub const MAX_UNITS: usize = 256;

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Automation {
    pub subsystem: Subsystem,
    /// Present whenever a unit uses it.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub mqtt: Option<Mqtt>,
    pub detection: BTreeMap<String, Detection>,
    pub action: BTreeMap<String, Action>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Subsystem {
    pub name: String,
    pub rules: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Mqtt {
    pub url: Url,
    pub username: Option<String>,
    #[serde(skip)]
    pub password: Option<Secret>,
    pub password_file: Option<PathBuf>,
    #[serde(flatten)]
    pub tls: Tls,
}

/// PEM files. Without `ca_file`, the system's authorities are trusted.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Tls {
    pub ca_file: Option<PathBuf>,
    /// The client's certificate. It is set together with `key_file`, or not at all.
    pub cert_file: Option<PathBuf>,
    pub key_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Detection {
    /// Without a source, the unit gets readings only from API clients.
    #[serde(flatten)]
    pub source: Option<Source>,
    pub pointer: Option<String>,
    pub scale: Option<f64>,
    pub min_change: Option<f64>,
    #[serde(serialize_with = "optional_duration")]
    pub stale_after: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum Source {
    Mqtt {
        mqtt: String,
    },
    Polled {
        #[serde(flatten)]
        probe: Probe,
        #[serde(serialize_with = "duration")]
        every: Duration,
        #[serde(serialize_with = "duration")]
        timeout: Duration,
    },
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Probe {
    File(PathBuf),
    /// A program and its arguments.
    Exec(Vec<String>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Action {
    #[serde(flatten)]
    pub target: Target,
    #[serde(serialize_with = "duration")]
    pub timeout: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[serde(untagged)]
pub enum Target {
    Exec { exec: Vec<String> },
    File { file: PathBuf },
    Mqtt { mqtt: String, retain: bool },
    Http(Box<Http>),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Http {
    #[serde(rename = "http")]
    pub url: Url,
    pub token_file: Option<PathBuf>,
    #[serde(skip)]
    pub token: Option<Secret>,
    #[serde(flatten)]
    pub tls: Tls,
}

fn optional_duration<S: Serializer>(value: &Option<Duration>, to: S) -> Result<S::Ok, S::Error> {
    value.map(|value| humantime::format_duration(value).to_string()).serialize(to)
}
