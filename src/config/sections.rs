//! The sections of the configuration. `docs/configuration.md` gives defaults and ranges.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use serde::{Serialize, Serializer};

use super::address::{HostPort, Interface};
use super::values::format_size;

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Node {
    pub name: String,
    pub data_dir: PathBuf,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Network {
    pub cluster: String,
    pub interface: Interface,
    /// A multicast address. Its family is the one that the node uses, even without multicast.
    pub group: IpAddr,
    pub port: u16,
    /// Zero picks a free port.
    pub unicast_port: u16,
    pub ttl: u8,
    /// The largest UDP payload.
    pub mtu: usize,
    pub multicast: bool,
    pub seeds: Vec<HostPort>,
    pub advertise: Option<HostPort>,
    pub key_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Ring {
    pub role: Role,
    pub voters: usize,
    /// How many nodes must meet to found a ring. Without it a node only joins one.
    pub expect: Option<usize>,
    #[serde(serialize_with = "duration")]
    pub fail_after: Duration,
    #[serde(serialize_with = "duration")]
    pub replace_after: Duration,
    #[serde(serialize_with = "duration")]
    pub forget_after: Duration,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Votes while the roster is below [`Ring::voters`].
    Auto,
    Voter,
    Listener,
}

/// Limits in bytes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Storage {
    #[serde(serialize_with = "size")]
    pub retain: u64,
    #[serde(serialize_with = "size")]
    pub outbox: u64,
    #[serde(serialize_with = "duration")]
    pub check_every: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Cyclon {
    pub view_size: usize,
    pub shuffle_length: usize,
    #[serde(serialize_with = "duration")]
    pub period: Duration,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Trickle {
    #[serde(serialize_with = "duration")]
    pub interval_min: Duration,
    pub doublings: u32,
    pub redundancy: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Artifacts {
    #[serde(serialize_with = "size")]
    pub max_size: u64,
    /// Each one is accepted by [`minisign::PublicKey::from_base64`].
    pub trusted_keys: Vec<String>,
    /// A program and its arguments. Empty if there is none.
    pub on_update: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Api {
    pub socket: PathBuf,
    pub listen: Option<SocketAddr>,
    pub token_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Metrics {
    #[serde(serialize_with = "address_or_empty")]
    pub listen: Option<SocketAddr>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Log {
    /// Directives for [`tracing_subscriber::EnvFilter`].
    pub level: String,
    pub format: LogFormat,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    Text,
    Json,
}

pub(super) fn duration<S: Serializer>(
    duration: &Duration,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_duration(*duration))
}

fn size<S: Serializer>(bytes: &u64, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&format_size(*bytes))
}

/// Writes `None` as an empty string. Leaving the key out would restore the default, which is to
/// listen.
fn address_or_empty<S: Serializer>(
    address: &Option<SocketAddr>,
    serializer: S,
) -> Result<S::Ok, S::Error> {
    serializer.serialize_str(&address.map(|address| address.to_string()).unwrap_or_default())
}
