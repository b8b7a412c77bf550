//! The facts that a governor's components read and do not change.

use super::quorum::QuorumState;
use super::settings::Settings;
use crate::model::Time;
use crate::state::SharedLog;
use crate::state::ledger::{Claim, Id, Replicas, Subsystem};

/// A member's settings, and what the log and the ring say at this moment.
#[derive(Clone, Copy, Debug)]
pub struct Situation<'a> {
    pub settings: &'a Settings,
    pub subsystem: &'a Subsystem,
    /// Since when this node has had a quorum, if it has one.
    pub quorum_since: Option<Time>,
}

impl<'a> Situation<'a> {
    pub fn new(settings: &'a Settings, log: &'a SharedLog, quorum: QuorumState) -> Self {
        let subsystem = log.ledger().subsystem(&settings.subsystem).unwrap_or(Subsystem::unknown());
        Self { settings, subsystem, quorum_since: quorum.since() }
    }

    pub fn has_quorum(self) -> bool {
        self.quorum_since.is_some()
    }

    /// The claim that made the current principal.
    pub fn principal(self) -> Option<&'a Claim> {
        self.subsystem.principal.as_ref().map(|principal| &principal.claim)
    }

    pub fn is_current_claim(self, id: Id) -> bool {
        self.principal().is_some_and(|claim| claim.id == id)
    }

    /// Whether the log names this node as the principal. The claim may be from before a restart, so
    /// the node may have no term.
    pub fn is_named_principal(self) -> bool {
        self.principal().is_some_and(|claim| claim.node == self.settings.node)
    }

    /// A node that the log does not list yet cannot know that it is alone, and assumes replicas.
    pub fn replicas(self) -> Replicas {
        let members = &self.subsystem.members;
        let is_alone = members.len() == 1 && members.contains(&self.settings.node);
        if is_alone { Replicas::Alone } else { Replicas::Replicated }
    }
}
