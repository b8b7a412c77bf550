//! What the link counts, and what it tells an operator.

use std::fmt;
use std::mem::discriminant;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use super::header::{Rejection, VERSION};
use crate::model::Time;

/// How long a warning outlasts its cause: longer than an idle node stays silent.
const LINGER: Duration = Duration::from_secs(300);
const LOG_EVERY: Duration = Duration::from_secs(60);

/// Totals since the start.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Stats {
    /// Counted once for each target.
    pub datagrams_sent: u64,
    pub bytes_sent: u64,
    /// Unicast copies of multicast datagrams.
    pub copies_sent: u64,
    /// Includes those that were then dropped, but not this node's own.
    pub datagrams_received: u64,
    pub bytes_received: u64,
    /// Challenges that were answered.
    pub handshakes: u64,
    pub peers_evicted: u64,
    pub dropped: Dropped,
}

/// What was thrown away, by cause.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Dropped {
    /// Datagrams that are not redy's.
    pub junk: u64,
    /// Datagrams too short for a header and a tag.
    pub truncated: u64,
    pub unknown_version: u64,
    pub other_cluster: u64,
    pub unknown_key: u64,
    /// Datagrams that were altered, forged or cut short.
    pub bad_tag: u64,
    /// Datagrams seen before, or too old to tell. Includes the later of a multicast and its copy.
    pub replay: u64,
    /// Datagrams whose sender did not answer a challenge in time.
    pub unproven: u64,
    /// Frames that were sealed properly but make no sense.
    pub malformed: u64,
    /// Frames from a later release.
    pub unknown_frame: u64,
    /// Split frames that never became whole.
    pub incomplete: u64,
    /// Frames for a node whose address is unknown.
    pub no_address: u64,
    /// Frames too large even to split.
    pub oversized: u64,
    /// Frames that found a queue full.
    pub overflow: u64,
}

impl Dropped {
    /// Each count with its metric's label.
    pub fn by_cause(&self) -> impl Iterator<Item = (&'static str, u64)> + use<> {
        [
            ("junk", self.junk),
            ("truncated", self.truncated),
            ("unknown_version", self.unknown_version),
            ("other_cluster", self.other_cluster),
            ("unknown_key", self.unknown_key),
            ("bad_tag", self.bad_tag),
            ("replay", self.replay),
            ("unproven", self.unproven),
            ("malformed", self.malformed),
            ("unknown_frame", self.unknown_frame),
            ("incomplete", self.incomplete),
            ("no_address", self.no_address),
            ("oversized", self.oversized),
            ("overflow", self.overflow),
        ]
        .into_iter()
    }
}

impl Rejection {
    /// Counts it, and returns the warning that it calls for.
    pub fn count(self, from: SocketAddr, dropped: &mut Dropped) -> Option<Warning> {
        let (count, warning) = match self {
            Self::Junk => (&mut dropped.junk, None),
            Self::Truncated => (&mut dropped.truncated, None),
            Self::BadTag => (&mut dropped.bad_tag, None),
            Self::UnknownKey => (&mut dropped.unknown_key, Some(Warning::UnknownKey { from })),
            Self::OtherCluster => {
                (&mut dropped.other_cluster, Some(Warning::OtherCluster { from }))
            }
            Self::UnknownVersion(version) => {
                (&mut dropped.unknown_version, Some(Warning::UnknownVersion { from, version }))
            }
        };
        *count += 1;
        warning
    }
}

/// Something that an operator should put right.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Warning {
    /// A node uses our cluster's name with a key that we do not hold.
    UnknownKey { from: SocketAddr },
    /// A node of another cluster reaches us.
    OtherCluster { from: SocketAddr },
    /// A node speaks another version of the format.
    UnknownVersion { from: SocketAddr, version: u8 },
    /// Another running node has our id. Whichever started second should stop.
    SameId { from: SocketAddr, we_are_second: bool },
    /// Another running node has our name. A voter keeps running. Of two listeners, the one that
    /// started first does.
    SameName { from: SocketAddr, name: Arc<str>, we_yield: bool },
    /// These nodes do not hear our multicast.
    Copying { to: Vec<Arc<str>> },
    /// We do not hear these nodes' multicast.
    NotHearing { from: Vec<Arc<str>> },
}

impl Warning {
    /// Whether this node must stop.
    pub fn is_fatal(&self) -> bool {
        matches!(
            self,
            Self::SameId { we_are_second: true, .. } | Self::SameName { we_yield: true, .. }
        )
    }

    /// The sender's address, if the warning is about datagrams that cannot be opened. The warning's
    /// text then begins with it.
    pub(super) fn refused(&self) -> Option<SocketAddr> {
        match *self {
            Self::UnknownKey { from }
            | Self::OtherCluster { from }
            | Self::UnknownVersion { from, .. } => Some(from),
            _ => None,
        }
    }
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const CHECK: &str = "check IGMP or MLD snooping on the switch, firewalls and network.ttl";
        match self {
            Self::UnknownKey { from } => write!(
                f,
                "{from} uses a key that this node does not have; if it belongs to this cluster, \
                 give both the same network.key_file"
            ),
            Self::OtherCluster { from } => write!(
                f,
                "{from} belongs to another cluster and is ignored; give both the same \
                 network.cluster to join them, or different values of network.group to part them"
            ),
            Self::UnknownVersion { from, version } => write!(
                f,
                "{from} speaks format version {version} and this node speaks {VERSION}; \
                 upgrade the older one"
            ),
            Self::SameId { from, we_are_second } => write!(
                f,
                "{from} has this node's id, so one data directory is a copy of the other; \
                 stop {} and empty its data directory",
                if *we_are_second { "this node" } else { "that node" }
            ),
            Self::SameName { from, name, we_yield } => write!(
                f,
                "{from} is also named {name}, and each node needs a name of its own; give {} \
                 another node.name or host name",
                if *we_yield { "this node" } else { "that node" }
            ),
            Self::Copying { to } => write!(
                f,
                "multicast does not reach {}, so this node sends unicast copies; {CHECK}",
                to.join(", ")
            ),
            Self::NotHearing { from } => write!(
                f,
                "multicast from {} does not arrive, or not in time, so this node relies on unicast \
                 copies; {CHECK}",
                from.join(", ")
            ),
        }
    }
}

/// The latest warning of each kind that a datagram has caused.
#[derive(Default)]
pub struct Incidents(Vec<Incident>);

struct Incident {
    warning: Warning,
    from: SocketAddr,
    seen: Time,
    logged: Time,
}

impl Incidents {
    /// Returns whether it is time to log a warning of this kind.
    pub fn record(&mut self, now: Time, from: SocketAddr, warning: Warning) -> bool {
        let kind = discriminant(&warning);
        let earlier = self.0.iter().position(|incident| discriminant(&incident.warning) == kind);
        let logged = earlier
            .map(|index| self.0.remove(index).logged)
            .filter(|logged| now.since(*logged) < LOG_EVERY);
        self.0.push(Incident { warning, from, seen: now, logged: logged.unwrap_or(now) });
        logged.is_none()
    }

    /// Withdraws the warnings about an address at which a node has now proved itself.
    pub fn clear(&mut self, address: SocketAddr) {
        self.0.retain(|incident| incident.from != address);
    }

    pub fn warnings(&self, now: Time) -> impl Iterator<Item = Warning> {
        let recent = self.0.iter().filter(move |incident| now.since(incident.seen) < LINGER);
        recent.map(|incident| incident.warning.clone())
    }
}
