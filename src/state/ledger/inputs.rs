//! What a subsystem's rules are evaluated over: the values so far, and a backlog of newer inputs.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{Datum, ITEM_WEIGHT, Id, OfflineRecord, Reading, RuleText};
use crate::model::Seq;

// Every node must compute the same state, so these two are part of the format.
/// Past this weight, the oldest inputs count as evaluated. Their values are kept, but if the
/// principal has not seen them by then, no `each` rule fires on them.
const MAX_BACKLOG: usize = 1 << 20;
const MAX_VALUES: usize = 1024;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Input {
    Reading(Reading),
    Remote(Remote),
    Rules(Arc<RuleText>),
    Offline(OfflineRecord),
}

/// The state of a rule that another subsystem forwards.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Remote {
    /// As in `remote.greenhouse.cooling`.
    pub name: String,
    /// `None` if the rule is stale, or is no longer forwarded.
    pub active: Option<bool>,
    /// Identifies the change. Without an id, this only gives the present state, and is no event.
    pub id: Option<Id>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Inputs {
    /// The rules and the values from before the backlog.
    pub rules: Option<Arc<RuleText>>,
    pub values: BTreeMap<String, Fact>,
    /// Inputs that the log does not show to have been evaluated.
    backlog: VecDeque<(Seq, Input)>,
    backlog_weight: usize,
    /// The seq of the latest input that [is belated](Input::is_belated).
    last_belated: Seq,
}

/// The latest value of a detection unit or of a forwarded rule.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Fact {
    pub value: Datum,
    pub stale: bool,
    seq: Seq,
}

impl Input {
    /// An estimate of its size as JSON.
    pub fn weight(&self) -> usize {
        ITEM_WEIGHT
            + match self {
                Self::Reading(reading) => reading.unit.len() + reading.value.weight(),
                Self::Remote(remote) => remote.name.len(),
                Self::Rules(rules) => rules.weight(),
                Self::Offline(OfflineRecord { decision, .. }) => {
                    decision.rule.len() + decision.order.as_ref().map_or(0, |order| order.weight())
                }
            }
    }

    /// Whether it comes from a node that was offline, and so reached the log late.
    pub fn is_belated(&self) -> bool {
        matches!(self, Self::Offline(_) | Self::Reading(Reading { offline: Some(_), .. }))
    }
}

impl RuleText {
    /// The text counts twice, because JSON may have to escape every character.
    fn weight(&self) -> usize {
        2 * self.text.len() + self.watches.iter().map(|name| name.len() + 4).sum::<usize>()
    }
}

impl Inputs {
    pub fn backlog(&self) -> impl DoubleEndedIterator<Item = &(Seq, Input)> {
        self.backlog.iter()
    }

    /// Whether the backlog holds an input from a node that was offline.
    pub fn has_belated(&self) -> bool {
        self.backlog.front().is_some_and(|(oldest, _)| *oldest <= self.last_belated)
    }

    pub fn latest_rules(&self) -> Option<&Arc<RuleText>> {
        let newer = self.backlog().rev().find_map(|(_, input)| match input {
            Input::Rules(rules) => Some(rules),
            _ => None,
        });
        newer.or(self.rules.as_ref())
    }

    /// Each input's latest value, and whether it is stale.
    pub fn latest_values(&self) -> BTreeMap<String, Fact> {
        let mut all = self.clone();
        all.settle(Seq(u64::MAX));
        all.values
    }

    pub(super) fn push(&mut self, seq: Seq, input: Input) {
        self.backlog_weight += input.weight();
        if input.is_belated() {
            self.last_belated = seq;
        }
        self.backlog.push_back((seq, input));
        while self.backlog_weight > MAX_BACKLOG
            && let Some(&(oldest, _)) = self.backlog.front()
        {
            self.settle(oldest);
        }
    }

    /// Takes the inputs up to `through` out of the backlog, as evaluated, and keeps their values.
    pub(super) fn settle(&mut self, through: Seq) {
        while self.backlog.front().is_some_and(|(seq, _)| *seq <= through)
            && let Some((seq, input)) = self.backlog.pop_front()
        {
            self.backlog_weight = self.backlog_weight.saturating_sub(input.weight());
            match input {
                Input::Reading(Reading { unit, value, .. }) => self.set(unit, value, seq),
                Input::Remote(Remote { name, active: Some(active), .. }) => {
                    self.set(name, active.into(), seq);
                }
                Input::Remote(Remote { name, .. }) => drop(self.values.remove(&name)),
                Input::Rules(rules) => self.rules = Some(rules),
                Input::Offline(_) => {}
            }
        }
    }

    pub(super) fn mark_stale(&mut self, unit: &str) {
        if let Some(fact) = self.values.get_mut(unit) {
            fact.stale = true;
        }
    }

    fn set(&mut self, name: String, value: Datum, seq: Seq) {
        self.values.insert(name, Fact { value, stale: false, seq });
        if self.values.len() > MAX_VALUES
            && let Some((oldest, _)) = self.values.iter().min_by_key(|(_, fact)| fact.seq)
        {
            self.values.remove(&oldest.clone());
        }
    }

    pub(super) fn weight(&self) -> usize {
        let values = self.values.iter();
        let values = values.map(|(name, fact)| ITEM_WEIGHT + name.len() + fact.value.weight());
        let rules = self.rules.as_ref().map_or(0, |rules| rules.weight());
        rules + values.sum::<usize>() + self.backlog_weight
    }
}
