//! The messages under `$redy/`. They are JSON, because they are also the audit trail.
//!
//! `docs/automation.md` describes each. A node skips fields and events that it does not know.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::net::SocketAddr;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::Datum;
use crate::model::{OWN_TOPICS, Seq};

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Message {
    #[serde(flatten)]
    pub event: Event,
    pub subsystem: String,
    /// The seq of the claim that made the sender the principal. The message is ignored if a later
    /// claim has won.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub term: Option<Seq>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "event", rename_all = "lowercase")]
pub enum Event {
    Member {
        node: String,
        #[serde(default, skip_serializing_if = "is_default")]
        gone: bool,
    },
    Principal(Claim),
    Rules(Arc<RuleText>),
    Reading(Reading),
    /// The unit has been silent for too long, as of the inputs through `after`.
    Stale {
        unit: String,
        after: Seq,
    },
    Decision(Decision),
    Action(Completion),
    /// The inputs through `after` have been evaluated.
    Checkpoint {
        after: Seq,
    },
    Offline(OfflineRecord),
}

/// Identifies a reading, an order or a claim.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Id(pub u64);

/// A node's bid to be principal. It succeeds if it replaces the current term.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    pub node: String,
    pub node_id: Id,
    pub address: Option<SocketAddr>,
    pub id: Id,
    pub replaces: Seq,
    pub lease_ms: u64,
    /// The detection units that it has a source for, and that no other member is to log.
    pub reads: BTreeSet<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RuleText {
    /// The version of the rules artifact, or of its removal. It is 0 if there has never been one.
    pub version: u64,
    /// Whether the rules come from `subsystem.rules`.
    pub from_file: bool,
    /// The other subsystems' rules that these rules refer to.
    pub watches: BTreeSet<String>,
    pub text: String,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Reading {
    pub unit: String,
    pub value: Datum,
    pub id: Id,
    /// When it was taken, by that node's wall clock. It is only for people to read.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub time: String,
    /// A client gave it to this one node, so no other member has a copy.
    #[serde(default, skip_serializing_if = "is_default")]
    pub pushed: bool,
    /// It may repeat an earlier reading, so it sets the value but fires no `each` rule.
    #[serde(default, skip_serializing_if = "is_default")]
    pub replayed: bool,
    /// Set if the node was offline, and has already given it to the rules that act offline. The
    /// value tells which rules those were.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub offline: Option<Replicas>,
    /// Those rules have also had a later reading of the unit, and their decisions are ahead of this
    /// reading in the log. They must not be evaluated over it again.
    #[serde(default, skip_serializing_if = "is_default")]
    pub overtaken: bool,
}

/// Whether a subsystem has replicas, which decides the default of `offline`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Replicas {
    Alone,
    Replicated,
}

/// A change of a rule's state, an order, or both.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Decision {
    pub rule: String,
    #[serde(flatten)]
    pub state: RuleState,
    #[serde(flatten)]
    pub order: Option<Order>,
    pub cause: Cause,
    /// The reading that caused it.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub reading: Option<Id>,
    /// An order that a node dealt with offline. It no longer waits, and nor do the rule's earlier
    /// orders, except `each` ones.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub replaces: Option<Id>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RuleState {
    #[serde(rename = "state")]
    pub phase: Phase,
    /// `when` is true, and `hold` has yet to pass.
    #[serde(default, skip_serializing_if = "is_default")]
    pub holding: bool,
    #[serde(default, skip_serializing_if = "is_default")]
    pub forward: bool,
    /// The seq of the latest input that had been evaluated.
    pub after: Seq,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Phase {
    /// The rule has never done anything, or has been removed.
    #[default]
    Unset,
    Idle,
    Active,
    Stale,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Cause {
    Reading,
    Remote,
    Hold,
    Stale,
    Rules,
    Offline,
    /// The rule was evaluated again without a new input, as by a new principal. A cause from a
    /// later release is also read as this.
    #[serde(other)]
    Review,
}

/// What an action unit is to do.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Order {
    pub action: String,
    pub value: Datum,
    pub inputs: BTreeMap<String, Datum>,
    pub id: Id,
    /// It comes from an `each` rule, so no later order supersedes it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub each: bool,
}

/// How an order has ended.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Completion {
    pub action: String,
    pub outcome: Outcome,
    pub value: Datum,
    pub rule: String,
    pub id: Id,
    /// The seq of the decision.
    pub decision: Option<Seq>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Outcome {
    Done,
    Superseded,
    /// It kept failing, or too many waited behind it.
    #[serde(other)]
    Abandoned,
}

/// What a node decided without a quorum.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OfflineRecord {
    #[serde(flatten)]
    pub decision: Decision,
    /// The quorum came back before the order was carried out, so the principal must finish it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unfinished: bool,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Message {
    pub fn topic(&self) -> String {
        let (kind, subject) = match &self.event {
            Event::Member { .. } => ("member", None),
            Event::Principal(_) => ("principal", None),
            Event::Rules(_) => ("rules", None),
            Event::Checkpoint { .. } => ("checkpoint", None),
            Event::Reading(reading) => ("reading", Some(&reading.unit)),
            Event::Stale { unit, .. } => ("stale", Some(unit)),
            Event::Decision(decision) => ("decision", Some(&decision.rule)),
            Event::Action(completion) => ("action", Some(&completion.action)),
            Event::Offline(record) => ("offline", Some(&record.decision.rule)),
        };
        let subsystem = &self.subsystem;
        match subject {
            Some(subject) => format!("{OWN_TOPICS}/{subsystem}/{kind}/{subject}"),
            None => format!("{OWN_TOPICS}/{subsystem}/{kind}"),
        }
    }

    pub fn encode(&self) -> Vec<u8> {
        serde_json::to_vec(self).expect("every key is a string")
    }

    pub fn decode(payload: &[u8]) -> Option<Self> {
        serde_json::from_slice(payload).ok()
    }
}

impl Reading {
    /// A fresh reading from a unit's own source.
    pub fn new(unit: String, value: Datum, id: Id) -> Self {
        let (time, pushed, replayed, offline, overtaken) = Default::default();
        Self { unit, value, id, time, pushed, replayed, offline, overtaken }
    }
}

impl Order {
    pub fn weight(&self) -> usize {
        let inputs = self.inputs.iter().map(|(name, value)| 8 + name.len() + value.weight());
        self.action.len() + self.value.weight() + inputs.sum::<usize>()
    }
}

impl Id {
    /// An id that follows from this one and `label`, and so is the same on every node.
    pub fn derive(self, label: &str) -> Self {
        let mut bytes = [0; 8];
        let mut hasher = blake3::Hasher::new();
        hasher.update(&self.0.to_be_bytes()).update(label.as_bytes());
        hasher.finalize_xof().fill(&mut bytes);
        Self(u64::from_be_bytes(bytes))
    }
}

impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}", self.0)
    }
}

impl From<Id> for String {
    fn from(id: Id) -> Self {
        id.to_string()
    }
}

impl TryFrom<String> for Id {
    type Error = std::num::ParseIntError;

    fn try_from(text: String) -> Result<Self, Self::Error> {
        u64::from_str_radix(&text, 16).map(Self)
    }
}
