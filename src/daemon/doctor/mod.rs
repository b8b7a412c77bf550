//! Examines the node's surroundings: on request for `redy doctor`, and unasked after setbacks.

mod host;
mod paths;
mod volatile;

use std::time::Duration;

use tokio::sync::oneshot;
use tokio::task::spawn_blocking;
use tracing::warn;

use self::host::Files;
pub use self::volatile::warn_if_volatile;
use super::network::Sockets;
use crate::api::{Diagnosis, Finding, Severity};
use crate::config::Config;
use crate::model::Time;
use crate::node::Node;

/// The least time between two checkups that no one has asked for.
const REST: Duration = Duration::from_secs(20);

pub struct Doctor {
    files: Files,
    multicast: bool,
    waiting: Vec<oneshot::Sender<Diagnosis>>,
    /// The count of setbacks at the last automatic checkup, and the earliest time for the next.
    setbacks: u64,
    rests_until: Time,
    /// Warnings that large datagrams do not get through. Nothing else would tell an operator of
    /// that.
    warnings: Vec<String>,
}

impl Doctor {
    pub fn new(config: &Config) -> Self {
        Self {
            files: Files::new(config),
            multicast: config.network.multicast,
            waiting: Vec::new(),
            setbacks: 0,
            rests_until: Time::ZERO,
            warnings: Vec::new(),
        }
    }

    /// Clients that ask at the same time share one examination.
    pub fn examine(&mut self, now: Time, node: &mut Node, reply: oneshot::Sender<Diagnosis>) {
        if self.waiting.is_empty() {
            node.start_checkup(now, self.multicast);
        }
        self.waiting.push(reply);
    }

    /// Starts a checkup after setbacks such as retransmissions, since they are the only sign of a
    /// path that drops large datagrams. An idle node has no setbacks, so it starts no checkup.
    pub fn watch(&mut self, now: Time, node: &mut Node, unconfirmed: u64) {
        let ring = node.rmp().stats();
        let resent = ring.repairs_sent + ring.batches_sent + node.artifacts().stats().bytes_sent;
        let setbacks = resent + ring.elections + unconfirmed;
        let has_cause = setbacks != self.setbacks || !self.warnings.is_empty();
        if has_cause && self.rests_until <= now && self.waiting.is_empty() {
            (self.setbacks, self.rests_until) = (setbacks, now + REST);
            node.start_checkup(now, false);
        }
    }

    /// Reports on the node's checkup, if one has ended.
    pub fn conclude(&mut self, now: Time, node: &mut Node, sockets: Option<&Sockets>) {
        let Some(paths) = node.take_checkup().map(paths::without_replaced) else { return };
        let sizes = Diagnosis::new(paths::sizes(&paths, node.link().mtu())).findings;
        self.warn_of(&sizes);
        if self.waiting.is_empty() {
            return;
        }
        let mut findings = vec![paths::quorum(now, node)];
        findings.extend(paths::keys(now, node.link(), &paths));
        findings.extend(paths::unicast(&paths));
        let address = sockets.map(Sockets::local_address);
        findings.extend(paths::multicast(&paths, address.filter(|_| self.multicast)));
        findings.extend(sizes);
        findings.push(host::buffers(sockets));

        let (files, waiting) = (self.files.clone(), std::mem::take(&mut self.waiting));
        spawn_blocking(move || {
            let diagnosis = Diagnosis::new(findings.into_iter().chain(files.examine()));
            waiting.into_iter().for_each(|reply| drop(reply.send(diagnosis.clone())));
        });
    }

    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    fn warn_of(&mut self, findings: &[Finding]) {
        let text = |Finding { peers, found, fix, .. }: &Finding| {
            format!("on the way to {}, {found}; {}", peers.join(", "), fix.as_deref().unwrap_or(""))
        };
        let problems = findings.iter().filter(|finding| finding.result == Severity::Problem);
        let warnings: Vec<_> = problems.map(text).collect();
        warnings.iter().filter(|it| !self.warnings.contains(it)).for_each(|it| warn!("{it}"));
        self.warnings = warnings;
    }
}
