//! A member's settings, and the timers that follow from them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::{Detector, Rejection, Rules, Units};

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

    /// The detection units that have a source on this node.
    pub(super) fn sourced(&self) -> impl Iterator<Item = &String> {
        self.detections.iter().filter(|(_, detector)| detector.sourced).map(|(name, _)| name)
    }

    /// Long enough to outlast a reformation, and short enough for a takeover within two seconds.
    pub(super) fn lease(&self) -> Duration {
        self.fail_after * 5 / 2
    }
}
