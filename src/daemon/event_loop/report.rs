//! What the loop says about the node when it is asked.

use super::EventLoop;
use crate::api::{ArtifactStatus, NodeStatus, OutboxStatus, PeerStatus, RingStatus, Role, Status};
use crate::daemon::automation::{self, AutomationHost};
use crate::daemon::metrics::Scrape;
use crate::model::Time;
use crate::protocol::cyclon::Entry;
use crate::protocol::rmp;

impl EventLoop {
    pub(super) fn status(&self, now: Time) -> Status {
        let ring = self.ring_status(now);
        Status {
            node: NodeStatus {
                name: self.settings.rmp.name.to_string(),
                id: self.node.rmp().id().to_string(),
                address: self.settings.link.advertise.or(self.transport.address()),
                version: env!("CARGO_PKG_VERSION").into(),
                feature_level: self.node.rmp().node_level().0,
            },
            outbox: OutboxStatus { messages: ring.outbox_messages, bytes: ring.outbox_bytes },
            ring: describe_ring(&ring),
            peers: self.node.cyclon().view().iter().map(describe_peer).collect(),
            artifacts: self.node.artifacts().list().map(|it| ArtifactStatus::from(&**it)).collect(),
            subsystem: self
                .node
                .governor()
                .map(|it| automation::describe(it.status(self.node.log()))),
            warnings: self.warnings(now),
        }
    }

    /// In Prometheus's text format.
    pub(super) fn metrics(&self, now: Time) -> String {
        let scrape = Scrape::new();
        scrape.daemon(self.restarts, &self.reloader, self.warnings(now).len());
        scrape.clients(self.publishers.stats(), self.subscribers.count());
        scrape.ring(&self.ring_status(now));
        scrape.ordering(&self.node.rmp().stats());
        scrape.disk(&self.disk_health);
        scrape.network(self.node.link(), self.transport.sockets());
        scrape.overlay(self.node.cyclon());
        scrape.artifacts(self.node.artifacts());
        if let Some((governor, host)) = self.node.governor().zip(self.automation.as_ref()) {
            scrape.subsystem(&governor.status(self.node.log()), governor.stats(), host);
        }
        scrape.render() + &self.histograms.render()
    }

    fn ring_status(&self, now: Time) -> rmp::Status {
        let status = self.node.rmp().status(now);
        rmp::Status { quorum: status.quorum && !self.restarting, ..status }
    }

    fn warnings(&self, now: Time) -> Vec<String> {
        let mut warnings = Vec::from_iter(self.disk_health.warnings(now).map(String::from));
        warnings.extend(self.reloader.warning());
        warnings.extend(self.transport.warning());
        warnings.extend_from_slice(&self.resolved.borrow().warnings);
        warnings.extend_from_slice(self.doctor.warnings());
        warnings.extend(self.node.warnings(now));
        warnings.extend(self.artifacts.warnings());
        warnings.extend(self.automation.iter().flat_map(AutomationHost::warnings));
        warnings
    }
}

fn describe_ring(status: &rmp::Status) -> RingStatus {
    let token = status.token.and_then(|id| status.list.voter(id));
    RingStatus {
        quorum: status.quorum,
        role: if status.voter { Role::Voter } else { Role::Listener },
        epoch: status.epoch,
        committed: status.committed.0,
        members: status.list.member_names(),
        voters: status.list.voter_names(),
        id: status.ring.map(|id| id.to_string()),
        head: status.head.0,
        first: status.first.0,
        token: token.map(|voter| voter.name.to_string()),
        missing: status.missing.clone(),
        backfilling: status.backfilling,
        replacing: status.replacing,
        feature_level: status.feature_level.0,
    }
}

fn describe_peer(peer: &Entry) -> PeerStatus {
    PeerStatus { name: peer.name.to_string(), address: peer.address, age: peer.age }
}
