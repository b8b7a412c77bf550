//! One member of a subsystem. It passes inputs to its components, and drives them in order.

use std::net::SocketAddr;
use std::sync::Arc;

use super::actor::Actor;
use super::decider::Decider;
use super::effects::Effect;
use super::membership::Membership;
use super::proposer::Proposer;
use super::quorum::QuorumState;
use super::readings::{Origin, Readings};
use super::rejection::Rejection;
use super::report::{Report, Stats};
use super::rules::Rules;
use super::settings::Settings;
use super::situation::Situation;
use super::status::{self, Status};
use crate::model::{Rng, Seq, Time};
use crate::protocol::Context;
use crate::state::SharedLog;
use crate::state::ledger::{Id, Input, Notice, Reading, Replicas};
use crate::wire::proto::governance::Frame;
use crate::wire::proto::governance::frame::Kind;
use crate::wire::{Destination, Peer};

/// Give it any number of inputs, call [`drive`](Self::drive) right after RMP's, and collect the
/// effects.
#[derive(Debug)]
pub struct Governor {
    settings: Settings,
    quorum: QuorumState,
    membership: Membership,
    readings: Readings,
    decider: Decider,
    actor: Actor,
    proposer: Proposer,
    report: Report,
}

impl Governor {
    pub fn new(
        settings: Settings,
        log: &mut SharedLog,
        address: Option<SocketAddr>,
        now: Time,
    ) -> Self {
        log.ledger_mut().follow(&settings.subsystem);
        log.rmp_mut().set_subsystem(&settings.subsystem);
        // An outbox this full may have had no room for the last decisions before the restart.
        let (room, capacity) = log.rmp().outbox_room();
        let may_have_acted_unrecorded = room < capacity / 4;
        let was_offline = log.rmp().has_queued_system_messages() || may_have_acted_unrecorded;
        Self {
            quorum: QuorumState::at_start(now, settings.fail_after, was_offline),
            membership: Membership::new(now, settings.fail_after, address),
            readings: Readings::new(),
            decider: Decider::new(settings.rules.clone(), may_have_acted_unrecorded),
            actor: Actor::default(),
            proposer: Proposer::new(now, &settings),
            report: Report::default(),
            settings,
        }
    }

    /// Takes over the rules and the unsent readings of the governor of a node that has restarted.
    pub fn inherit(&mut self, earlier: Self) {
        self.membership.inherit(earlier.membership);
        self.readings.inherit(earlier.readings, &mut self.report);
        self.decider.inherit(earlier.decider);
    }

    /// The artifact with the subsystem's rules has a new version. Without `rules`, it is removed.
    pub fn offer_rules(&mut self, version: u64, rules: Option<Arc<Rules>>) {
        let from_file = rules.is_none();
        let rules = rules.or_else(|| self.settings.rules.clone()).unwrap_or_default();
        self.decider.offer_rules(version, from_file, rules);
    }

    /// The rules file has been read again. It counts only while no artifact takes its place.
    pub fn set_file_rules(&mut self, rules: Option<Arc<Rules>>) {
        let had_file = self.settings.rules.is_some();
        self.settings.rules = rules;
        // A member that has never had rules of its own goes on using those in the log.
        if let Some(version) = self.decider.rule_cache().file_version()
            && (had_file || self.settings.rules.is_some())
        {
            self.offer_rules(version, None);
        }
    }

    /// Takes a reading as its device sent it, at `time` by the wall clock.
    pub fn handle_reading(
        &mut self,
        (now, rng): (Time, &mut Rng),
        unit: &str,
        raw: &[u8],
        origin: Origin,
        time: String,
    ) -> Result<Id, Rejection> {
        let value = self.report.note_parsed(now, unit, self.settings.parse(unit, raw))?;
        let new = |id| Reading { time, ..Reading::new(unit.to_owned(), value, id) };
        self.readings.admit((now, rng), new, origin, &mut self.decider, &mut self.report)
    }

    /// The MQTT units have just been subscribed to, or the broker is out of reach.
    pub fn handle_broker(&mut self, is_up: bool) {
        self.membership.handle_broker(is_up);
        if is_up {
            self.readings.handle_subscribed();
        }
    }

    /// An attempt has ended. The error says why it failed.
    pub fn handle_acted(&mut self, now: Time, attempt: Id, result: Result<(), String>) {
        self.report.stats.actions_failed += u64::from(result.is_err());
        self.actor.handle_result(now, attempt, result);
    }

    pub fn handle_frame(&mut self, now: Time, log: &SharedLog, peer: &Arc<Peer>, frame: Frame) {
        let (claim, has_quorum) = (Id(frame.claim), log.rmp().has_quorum(now));
        match frame.kind {
            Some(Kind::Ping(_)) => {
                if let Some(term) = self.decider.term_mut().filter(|term| term.claim() == claim) {
                    term.hear_replica(now, &peer.name);
                    self.membership.answer_ping(peer.id, claim, has_quorum);
                }
            }
            Some(Kind::Pong(pong)) if self.situation(log).is_current_claim(claim) => {
                let is_principal_logging = self.membership.handle_pong(now, pong, has_quorum);
                if is_principal_logging {
                    self.readings.expire_spares(now);
                }
            }
            Some(Kind::Pong(_)) | None => {}
        }
    }

    /// Does all that the inputs so far, and the time, call for. Returns whether it has given RMP
    /// anything to do.
    ///
    /// The order matters, because each step uses what those before it have settled:
    ///
    /// 1. The log comes first, so that a deposed principal knows it before it decides or acts.
    /// 2. The quorum says whether the member is offline, and whether it may claim the principal's
    ///    place.
    /// 3. Membership may begin a term, which changes whose rules count and who logs readings.
    /// 4. Rules are written before readings, because an `each` rule misses a reading that is ahead
    ///    of it in the log.
    /// 5. Readings come before decisions, so that no timer fires ahead of a reading that would have
    ///    stopped it.
    /// 6. Actions follow decisions, so that the lease is renewed while an order is being committed.
    /// 7. All that these steps wrote is submitted last, so that it shares batches.
    pub fn drive(&mut self, cx: &mut Context, log: &mut SharedLog) -> bool {
        self.follow_log(cx, log);
        self.drive_quorum(cx, log);
        self.drive_membership(cx, log);

        let situation = Situation::new(&self.settings, log, self.quorum);
        let Self { readings, decider, proposer, report, .. } = self;
        if decider.drive_rules(cx.now, situation, proposer, report) {
            readings.review_duty();
        }
        readings.drive(cx, situation, decider, proposer, report);
        let has_ordered = decider.drive(cx, situation, proposer, report);

        self.drive_actions(cx, log);
        let has_asked = self.renew_lease(cx, log, has_ordered);
        self.proposer.flush(cx.now, log) || has_asked
    }

    pub fn poll_send(&mut self) -> Option<(Destination, Frame)> {
        self.membership.poll_send()
    }

    pub fn poll_effect(&mut self) -> Option<Effect> {
        self.report.effects.pop_front()
    }

    /// When this node's lease runs out, or ran out.
    pub fn lease_ends(&self) -> Time {
        self.decider.term().map_or(Time::ZERO, |term| term.lease().ends())
    }

    pub fn status(&self, log: &SharedLog) -> Status {
        Status::new(self.situation(log), &self.decider, &self.actor)
    }

    pub fn stats(&self) -> Stats {
        self.report.stats
    }

    /// What an operator should look into.
    pub fn warnings(&self, now: Time, log: &SharedLog) -> Vec<String> {
        let situation = self.situation(log);
        let mut warnings = Vec::from_iter(self.report.complaints.current(now));
        warnings.extend(self.actor.warnings());
        warnings.extend(status::stale_units(situation));
        warnings.extend(self.membership.warning());
        warnings.extend(status::differing_rules(situation, self.decider.rule_cache()));
        warnings
    }

    fn situation<'a>(&'a self, log: &'a SharedLog) -> Situation<'a> {
        Situation::new(&self.settings, log, self.quorum)
    }

    /// Takes in what has happened in the log: to this member's messages, to its subsystem and to
    /// its barrier.
    fn follow_log(&mut self, cx: &mut Context, log: &mut SharedLog) {
        if !self.proposer.follow(log, &mut self.report.effects) {
            self.lose_track();
        }
        while let Some(notice) = log.ledger_mut().poll_notice() {
            self.handle_notice(cx, log, notice);
        }
        if let Some(term) = self.decider.term_mut() {
            term.lease_mut().follow(log, &self.settings.subsystem);
        }
    }

    fn handle_notice(&mut self, cx: &mut Context, log: &SharedLog, notice: Notice) {
        match notice {
            Notice::Input(seq, input) => self.handle_input(cx.now, log, seq, input),
            Notice::Decided { rule, holding } => self.decider.note_hold(cx.now, rule, holding),
            Notice::Appointed(claim) => {
                let is_other = claim.node_id.0 != log.rmp().id().0;
                self.membership.handle_appointment(cx, is_other && self.decider.term().is_some());
                self.end_term();
                if claim.node != self.settings.node {
                    self.readings.stand_down(&claim.reads);
                }
            }
            Notice::Reset => {
                self.lose_track();
                self.membership.handle_appointment(cx, false);
                let situation = Situation::new(&self.settings, log, self.quorum);
                self.readings.reset(cx.now, situation, &self.decider);
                self.decider.reset(cx.now, situation, &mut self.report);
            }
        }
    }

    fn handle_input(&mut self, now: Time, log: &SharedLog, seq: Seq, input: Input) {
        let situation = Situation::new(&self.settings, log, self.quorum);
        let Self { readings, decider, report, .. } = self;
        match &input {
            Input::Reading(it) => readings.handle_logged(now, seq, it, situation, decider, report),
            Input::Rules(rules) => decider.prepare_rules(now, rules, report),
            Input::Remote(_) | Input::Offline(_) => {}
        }
        if decider.term_mut().is_some_and(|term| !term.push(seq, input)) {
            report.complain_of_overload(now);
            self.end_term();
        }
    }

    /// This node cannot tell which of its messages have reached the log. If it was the principal it
    /// will claim that place again, and the new term voids any that arrive later.
    fn lose_track(&mut self) {
        self.end_term();
        self.membership.withdraw_claim();
        self.readings.forget_sent(&mut self.report);
    }

    fn end_term(&mut self) {
        self.readings.review_duty();
        if let Some(term) = self.decider.end_term() {
            tracing::info!(subsystem = self.settings.subsystem, "no longer the principal");
            self.actor.cancel(|attempt| term.may_outlast_lease(attempt), &mut self.report.effects);
            self.actor.forget();
            self.report.complaints.resolve_rules();
        }
    }

    fn drive_quorum(&mut self, cx: &mut Context, log: &SharedLog) {
        self.quorum.update(cx.now, log.rmp().has_quorum(cx.now), self.settings.fail_after);
        if self.quorum.since().is_some() {
            self.come_online(log);
        } else if log.rmp().is_subsystem_run_elsewhere() {
            // If two rings have the subsystem, it acts only in the one that goes on (rule 10).
            self.actor.cancel_all(&mut self.report.effects);
            self.come_online(log);
        } else if self.decider.offline().is_none() && self.quorum.is_offline_due(cx) {
            self.go_offline(cx, log);
        }
        self.proposer.queue_deferred();
    }

    fn go_offline(&mut self, cx: &mut Context, log: &SharedLog) {
        let situation = Situation::new(&self.settings, log, self.quorum);
        let Self { readings, decider, actor, proposer, report, .. } = self;
        decider.go_offline(cx, situation, actor, proposer.offline_backlog(log));
        readings.go_offline(cx.now, situation, decider, proposer, report);
    }

    fn come_online(&mut self, log: &SharedLog) {
        let Some(offline) = self.decider.end_offline() else { return };
        // The principal may be another node, and is about to give the actuators its own orders.
        if offline.engine().replicas() == Replicas::Replicated {
            self.actor.cancel_all(&mut self.report.effects);
        }
        self.actor.fall_behind();
        self.readings.come_online(Situation::new(&self.settings, log, self.quorum));
        self.proposer.defer(offline.finish());
    }

    fn drive_membership(&mut self, cx: &mut Context, log: &SharedLog) {
        let situation = Situation::new(&self.settings, log, self.quorum);
        if self.membership.has_won(situation.subsystem) {
            self.decider.begin_term(cx, situation);
            self.readings.review_duty();
            self.report.stats.terms += 1;
        }
        if let Some(term) = self.decider.term_mut() {
            term.review_members(cx.now, situation, &mut self.proposer);
        } else {
            let (me, patience) = (log.rmp().id(), log.rmp().patience());
            for event in self.membership.drive(cx, situation, me, patience) {
                self.proposer.write(None, event);
            }
        }
    }

    fn drive_actions(&mut self, cx: &mut Context, log: &SharedLog) {
        self.log_completions();
        let situation = Situation::new(&self.settings, log, self.quorum);
        let effects = &mut self.report.effects;
        if let Some(term) = self.decider.term()
            && !situation.subsystem.orders.is_empty()
            && !term.lease().is_held(cx)
        {
            self.actor.cancel(|attempt| term.may_outlast_lease(attempt), effects);
        }
        if let Some((orders, permit)) = self.decider.orders(cx, situation, &self.proposer) {
            self.actor.drive(cx, orders, permit, effects);
        }
        self.log_completions();
    }

    fn log_completions(&mut self) {
        for completion in self.actor.take_completions() {
            self.report.count_outcome(completion.outcome);
            self.decider.complete(completion, &mut self.proposer);
        }
    }

    /// Keeps the lease up while there are orders, including those that are not yet committed.
    /// Returns whether it has asked RMP for a barrier.
    fn renew_lease(&mut self, cx: &mut Context, log: &mut SharedLog, has_ordered: bool) -> bool {
        let situation = self.situation(log);
        let has_orders = has_ordered || !situation.subsystem.orders.is_empty();
        let needs_lease = situation.has_quorum() && has_orders;
        needs_lease && self.decider.term_mut().is_some_and(|term| term.lease_mut().renew(cx, log))
    }
}
