//! Goes offline when the quorum has been gone for a while, and comes back with it.

use std::time::Duration;

use super::Governor;
use crate::governance::offline::Offline;
use crate::model::Time;
use crate::protocol::Context;
use crate::state::SharedLog;
use crate::state::ledger::{Input, Message, Replicas};

// These are multiples of `ring.fail_after`.
/// Longer than a reformation takes.
const OFFLINE_AFTER: u32 = 3;
/// Longer than a node takes to rejoin its ring.
const OFFLINE_AFTER_START: u32 = 10;

/// A stretch of time with a quorum, or without.
#[derive(Clone, Copy, Debug)]
pub enum QuorumState {
    With { since: Time },
    Without { offline_at: Time },
}

impl QuorumState {
    /// A node that was offline when it stopped has orders to pick up, and starts offline.
    pub fn at_start(now: Time, fail_after: Duration, was_offline: bool) -> Self {
        let grace = if was_offline { Duration::ZERO } else { fail_after * OFFLINE_AFTER_START };
        Self::Without { offline_at: now + grace }
    }

    /// Since when there has been a quorum, if there is one.
    pub fn since(self) -> Option<Time> {
        match self {
            Self::With { since } => Some(since),
            Self::Without { .. } => None,
        }
    }
}

impl Governor {
    pub(super) fn drive_quorum(&mut self, cx: &mut Context, log: &SharedLog) {
        let offline_at = cx.now + self.settings.fail_after * OFFLINE_AFTER;
        self.quorum = match (self.quorum, log.rmp().has_quorum(cx.now)) {
            (QuorumState::Without { .. }, true) => QuorumState::With { since: cx.now },
            (QuorumState::With { .. }, false) => QuorumState::Without { offline_at },
            (unchanged, _) => unchanged,
        };
        match self.quorum {
            QuorumState::With { .. } => self.come_online(log),
            // A subsystem that two rings have acts only in the one that goes on (rule 10).
            QuorumState::Without { .. } if log.rmp().is_subsystem_run_elsewhere() => {
                self.actor.cancel(|_| false, &mut self.effects);
                self.come_online(log);
            }
            QuorumState::Without { offline_at } if self.offline.is_none() && cx.due(offline_at) => {
                self.go_offline(cx, log);
            }
            QuorumState::Without { .. } => {}
        }
        // Through the outbox, so that they follow the rest of that spell's messages.
        while self.owed.front().is_some_and(|event| self.pen.queue(event.clone(), 0)) {
            self.owed.pop_front();
        }
    }

    /// Whether some of what this node did without a quorum has yet to reach the log.
    pub(super) fn is_returning(&self, log: &SharedLog) -> bool {
        log.rmp().has_queued_system_messages() || self.pen.is_queueing() || !self.owed.is_empty()
    }

    fn go_offline(&mut self, cx: &mut Context, log: &SharedLog) {
        let subsystem = self.subsystem(log);
        let mut engine = self.start_engine(cx, subsystem, true);
        if let Some(rules) = self.library.proposal(subsystem.inputs.latest_rules()) {
            engine.take(cx.now, None, &Input::Rules(rules), &mut self.library);
        }
        let mut offline = Offline::new(engine, subsystem, &self.actor);
        let queued = log.rmp().queued_system_payloads().filter_map(Message::decode);
        let events = queued.filter(|it| it.subsystem == self.settings.subsystem).map(|it| it.event);
        offline.restore(cx.now, events.chain(self.owed.iter().cloned()), &mut self.library);
        if std::mem::take(&mut self.may_have_acted_unrecorded) {
            offline.engine.repeat_orders(cx.now);
        }
        self.offline = Some(offline);
        self.is_duty_stale = true;
        self.reconsider_sent(cx.now);
        self.screen_by_offline_values(cx.now);
    }

    fn come_online(&mut self, log: &SharedLog) {
        if let Some(offline) = self.offline.take() {
            // A principal elsewhere is about to put the actuators right.
            if offline.engine.company == Replicas::Replicated {
                self.actor.cancel(|_| false, &mut self.effects);
            }
            self.actor.fall_behind();
            self.intake.recall(&self.subsystem(log).inputs);
            self.offline_holds = offline.engine.holds().collect();
            self.owed.extend(offline.finish());
            self.is_duty_stale = true;
        }
    }
}
