//! Joins the subsystem, watches its principal, and takes over.

use std::sync::Arc;

use super::Governor;
use crate::governance::election::Standing;
use crate::governance::principal_term::PrincipalTerm;
use crate::model::Time;
use crate::protocol::Context;
use crate::state::SharedLog;
use crate::state::ledger::{Claim, Event, Id, Subsystem};
use crate::wire::proto::governance::frame::Kind;
use crate::wire::proto::governance::{Frame, Pong};
use crate::wire::{Destination, Peer};

/// A multiple of `ring.fail_after`.
const JOIN_AGAIN_AFTER: u32 = 10;

impl Governor {
    pub fn handle_frame(&mut self, now: Time, log: &SharedLog, peer: &Arc<Peer>, frame: Frame) {
        let (claim, quorum) = (Id(frame.claim), log.rmp().has_quorum(now));
        let principal = self.subsystem(log).principal.as_ref();
        match frame.kind {
            Some(Kind::Ping(_)) => {
                if let Some(reign) = self.reign.as_mut().filter(|reign| reign.claim == claim) {
                    reign.hear_replica(now, &peer.name);
                    let pong = Pong { quorum, lacks_broker: self.broker_up == Some(false) };
                    let pong = Frame { kind: Some(Kind::Pong(pong)), ..frame };
                    self.sends.push_back((Destination::Node(peer.id), pong));
                }
            }
            Some(Kind::Pong(pong)) if principal.is_some_and(|it| it.claim.id == claim) => {
                let is_deaf = pong.lacks_broker && self.broker_up == Some(true);
                self.election.handle_pong(now, !quorum || (pong.quorum && !is_deaf));
                if pong.quorum && quorum && !is_deaf {
                    self.intake.expire_spares(now);
                }
            }
            Some(Kind::Pong(_)) | None => {}
        }
    }

    pub(super) fn handle_appointment(&mut self, cx: &mut Context, log: &SharedLog, claim: &Claim) {
        let is_other = claim.node_id.0 != log.rmp().id().0;
        self.election.handle_appointment(cx, is_other && self.reign.is_some());
        self.end_reign();
        if claim.node != self.settings.node {
            self.intake.stand_down(&claim.reads);
        }
    }

    pub(super) fn end_reign(&mut self) {
        self.is_duty_stale = true;
        if let Some(reign) = self.reign.take() {
            tracing::info!(subsystem = self.settings.subsystem, "no longer the principal");
            self.cancel_attempts(&reign);
            self.actor.forget();
            self.complaints.resolve_rules();
        }
    }

    pub(super) fn drive_membership(&mut self, cx: &mut Context, log: &SharedLog) {
        let subsystem = self.subsystem(log);
        if self.election.has_won(subsystem) {
            self.begin_reign(cx, subsystem);
        }
        let company = self.company(subsystem);
        if let Some(reign) = &mut self.reign {
            reign.engine.company = company;
            // A node is driven at least once in each of Cyclon's periods, which is often enough.
            if self.quorum.since().is_some() && subsystem.members.len() > 1 {
                for node in reign.silent_members(cx.now, subsystem, self.settings.forget_after) {
                    self.pen.write(Some(reign.term), Event::Member { node, gone: true });
                }
            }
            return;
        }
        let standing = Standing {
            me: log.rmp().id(),
            quorum_since: self.quorum.since(),
            patience: log.rmp().patience(),
        };
        if let Some(id) = self.election.drive(cx, subsystem, standing, &mut self.sends) {
            let claim = Claim {
                node: self.settings.node.clone(),
                node_id: Id(log.rmp().id().0),
                address: self.address,
                id,
                replaces: subsystem.term(),
                lease_ms: self.settings.lease().as_millis() as u64,
                reads: self.settings.sourced().cloned().collect(),
            };
            self.pen.write(None, Event::Principal(claim));
        }
        let is_listed = subsystem.members.contains(&self.settings.node);
        let can_join = subsystem.principal.is_some() && self.quorum.since().is_some();
        if !is_listed && can_join && cx.due(self.next_join) {
            self.next_join = cx.now + self.settings.fail_after * JOIN_AGAIN_AFTER;
            self.pen.write(None, Event::Member { node: self.settings.node.clone(), gone: false });
        }
    }

    fn begin_reign(&mut self, cx: &mut Context, subsystem: &Subsystem) {
        let principal = subsystem.principal.as_ref().expect("this node's claim has won");
        tracing::info!(subsystem = self.settings.subsystem, term = %principal.term, "now the principal");
        let engine = self.start_engine(cx, subsystem, false);
        self.reign = Some(PrincipalTerm::new(cx.now, subsystem, principal, engine));
        (self.is_duty_stale, self.has_new_rules) = (true, true);
        self.stats.terms += 1;
    }
}
