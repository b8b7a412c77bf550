//! A member's settings, and the timers that follow from them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::detector::Detector;
use super::rejection::Rejection;
use super::rules::{Rules, Units};
use crate::state::ledger::Datum;

#[derive(Clone, Debug)]
pub struct Settings {
    pub subsystem: String,
    pub node: String,
    pub detections: BTreeMap<String, Detector>,
    pub actions: BTreeSet<String>,
    /// From `subsystem.rules`.
    pub rules: Option<Arc<Rules>>,
    pub fail_after: Duration,
    pub forget_after: Duration,
}

impl Settings {
    pub fn units(&self) -> Units {
        Units {
            detections: self.detections.keys().cloned().collect(),
            actions: self.actions.clone(),
        }
    }

    pub(super) fn detector(&self, unit: &str) -> Result<&Detector, Rejection> {
        self.detections.get(unit).ok_or_else(|| Rejection::UnknownUnit {
            unit: unit.to_owned(),
            known: self.detections.keys().cloned().collect(),
        })
    }

    /// Makes a value of what a device sent to one of the units.
    pub(super) fn parse(&self, unit: &str, raw: &[u8]) -> Result<Datum, Rejection> {
        let malformed = |cause| Rejection::Malformed { unit: unit.to_owned(), cause };
        self.detector(unit)?.parse(raw).map_err(malformed)
    }

    /// The detection units that have a source on this node.
    pub(super) fn sourced(&self) -> impl Iterator<Item = &String> {
        self.detections.iter().filter(|(_, detector)| detector.sourced).map(|(name, _)| name)
    }

    /// The length of a principal's lease. It is long enough to outlast a reformation, and short
    /// enough for a takeover within two seconds.
    pub(super) fn lease(&self) -> Duration {
        self.fail_after * 5 / 2
    }
}

#[cfg(test)]
impl Settings {
    /// A member with the units `a`, which goes stale after 60 s, and `b`. Its `fail_after` is 1 s.
    pub(super) fn example() -> Self {
        let a = Detector { stale_after: Some(Duration::from_secs(60)), ..Detector::default() };
        Self {
            subsystem: "s".into(),
            node: "n".into(),
            detections: [("a".into(), a), ("b".into(), Detector::default())].into(),
            actions: BTreeSet::new(),
            rules: None,
            fail_after: Duration::from_secs(1),
            forget_after: Duration::ZERO,
        }
    }
}
