//! What `redy doctor` finds.

use std::fmt::Display;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Diagnosis {
    /// No finding is a problem.
    pub healthy: bool,
    pub findings: Vec<Finding>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Finding {
    /// What was tested, as one word.
    pub check: String,
    pub result: Severity,
    /// The peers that it is about, if any.
    pub peers: Vec<String>,
    pub found: String,
    pub fix: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Severity {
    Ok,
    Problem,
    /// It works, and could work better. A result from a later release reads as this.
    #[serde(other)]
    Advice,
}

impl Diagnosis {
    /// Findings that differ only in their peers become one.
    pub fn new(separate: impl IntoIterator<Item = Finding>) -> Self {
        let mut findings = Vec::<Finding>::new();
        for finding in separate {
            let is_alike =
                |it: &&mut Finding| it.check == finding.check && it.found == finding.found;
            match findings.iter_mut().find(is_alike) {
                Some(alike) => alike.peers.extend(finding.peers),
                None => findings.push(finding),
            }
        }
        findings.iter_mut().for_each(|finding| finding.peers.sort());
        Self { healthy: findings.iter().all(|it| it.result != Severity::Problem), findings }
    }
}

impl Finding {
    pub fn ok(check: &str, found: impl Display) -> Self {
        let (check, found) = (check.to_owned(), found.to_string());
        Self { check, result: Severity::Ok, peers: Vec::new(), found, fix: None }
    }

    pub fn advice(check: &str, found: impl Display, fix: impl Display) -> Self {
        Self { result: Severity::Advice, fix: Some(fix.to_string()), ..Self::ok(check, found) }
    }

    pub fn problem(check: &str, found: impl Display, fix: impl Display) -> Self {
        Self { result: Severity::Problem, ..Self::advice(check, found, fix) }
    }

    pub fn about(self, peer: &str) -> Self {
        Self { peers: vec![peer.to_owned()], ..self }
    }
}
