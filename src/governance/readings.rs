//! Decides what becomes of each reading: whether this node logs it, when, and by which way.
//!
//! The [`Intake`] holds the readings meanwhile.

use std::collections::BTreeSet;

use rand::RngExt;

use super::complaints::Subject;
use super::decider::Decider;
use super::effects::{Detected, Effect};
use super::intake::{Held, Intake};
use super::proposer::Proposer;
use super::rejection::Rejection;
use super::report::Report;
use super::situation::Situation;
use crate::model::{Rng, Seq, Time};
use crate::protocol::Context;
use crate::state::ledger::{Event, Id, Input, Reading};

// These are sixteenths of the outbox, which a queued reading must leave free.
/// A source's reading leaves half of it for users' messages.
const SPARED_BY_SOURCES: usize = 8;
/// A client's reading leaves room for decisions.
const SPARED_BY_CLIENTS: usize = 1;

/// For at most this many times `ring.fail_after`, readings wait for the first rules to be logged.
const RULES_AWAITED_FOR: u32 = 5;

/// Where a reading comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The unit's own source.
    Source,
    /// The unit's own source, replaying a value that it has retained.
    Replay,
    /// A client, which is answered by an [`Effect::Detected`].
    Client,
}

#[derive(Debug)]
pub struct Readings {
    intake: Intake,
    /// Whether it must work out again which units this node polls and logs.
    is_duty_stale: bool,
}

impl Readings {
    pub fn new() -> Self {
        Self { intake: Intake::default(), is_duty_stale: true }
    }

    /// Takes over the readings that `earlier` had not sent.
    pub fn inherit(&mut self, earlier: Self, report: &mut Report) {
        self.intake = earlier.intake;
        self.forget_sent(report);
    }

    /// Accepts a reading, and returns its id. `reading` makes it from that id.
    pub fn admit(
        &mut self,
        (now, rng): (Time, &mut Rng),
        reading: impl FnOnce(Id) -> Reading,
        origin: Origin,
        decider: &mut Decider,
        report: &mut Report,
    ) -> Result<Id, Rejection> {
        let (pushed, replayed) = (origin == Origin::Client, origin == Origin::Replay);
        if pushed && self.intake.is_full() {
            return Err(Rejection::Busy);
        }
        let id = Id(rng.random());
        let reading = Reading { pushed, replayed, ..reading(id) };
        if !replayed {
            decider.hear(now, &reading.unit);
        }
        if !self.intake.admit(now, reading, decider.offline().is_some()) {
            report.stats.readings_dropped += 1;
            report.complain_of_overload(now);
        }
        Ok(id)
    }

    /// The log has a new reading, from this member or another.
    pub fn handle_logged(
        &mut self,
        now: Time,
        seq: Seq,
        reading: &Reading,
        situation: Situation,
        decider: &Decider,
        report: &mut Report,
    ) {
        let detector = situation.settings.detections.get(&reading.unit);
        // Without a quorum the node is catching up on old readings. Its own copies of those have
        // either arrived already or never will.
        let expects_copy = detector.is_some_and(|it| it.sourced) && situation.has_quorum();
        if self.intake.cross_off(now, reading, expects_copy) && reading.pushed {
            report.answer(reading.id, Detected::Committed(seq));
        }
        if decider.offline().is_none() {
            self.intake.note_logged(now, &reading.unit, &reading.value);
        }
    }

    /// The MQTT units have just been subscribed to.
    pub fn handle_subscribed(&mut self) {
        self.intake.expect_no_copies();
    }

    /// Call it when the principal is known to be logging readings.
    pub fn expire_spares(&mut self, now: Time) {
        self.intake.expire_spares(now);
    }

    /// Another node has become the principal, and logs `units` from now on.
    pub fn stand_down(&mut self, units: &BTreeSet<String>) {
        self.intake.stand_down(units);
    }

    /// Call it when this node's role or its offline rules have changed.
    pub fn review_duty(&mut self) {
        self.is_duty_stale = true;
    }

    /// Gives up on the readings that are on their way to the log, and tells the clients that wait.
    pub fn forget_sent(&mut self, report: &mut Report) {
        self.intake.forget_sent().for_each(|id| report.answer(id, Detected::Unknown));
    }

    /// The subsystem's state has been replaced, as by a snapshot.
    pub fn reset(&mut self, now: Time, situation: Situation, decider: &Decider) {
        self.intake.forget_spares();
        self.intake.recall(&situation.subsystem.inputs);
        self.compare_with_offline_values(now, situation, decider);
    }

    /// Call it right after `decider` has gone offline.
    pub fn go_offline(
        &mut self,
        now: Time,
        situation: Situation,
        decider: &mut Decider,
        proposer: &mut Proposer,
        report: &mut Report,
    ) {
        self.review_duty();
        // The quorum went while these were on their way to the log. They will arrive when it is
        // back, but the rules that act offline need them now, and clients need an answer.
        let offline = decider.offline().map(|offline| offline.engine().replicas());
        for reading in self.intake.take_unconsidered() {
            if reading.pushed {
                let marked = Reading { offline, ..reading.clone() };
                proposer.queue(Event::Reading(marked), SPARED_BY_CLIENTS);
            }
            decider.decide_offline(now, &Input::Reading(reading), proposer, report);
        }
        self.compare_with_offline_values(now, situation, decider);
    }

    pub fn come_online(&mut self, situation: Situation) {
        self.intake.recall(&situation.subsystem.inputs);
        self.review_duty();
    }

    /// Sends the waiting readings to the log. Offline, it sends them to the outbox and the rules.
    pub fn drive(
        &mut self,
        cx: &mut Context,
        situation: Situation,
        decider: &mut Decider,
        proposer: &mut Proposer,
        report: &mut Report,
    ) {
        if std::mem::take(&mut self.is_duty_stale) {
            self.assign_duty(situation, decider, report);
        }
        let is_offline = decider.offline().is_some();
        if !self.intake.is_waiting() || !(is_offline || may_log(cx, situation, decider, proposer)) {
            return;
        }
        while (is_offline || proposer.has_room())
            && let Some(mut held) = self.intake.next_waiting()
        {
            if !self.screen(cx.now, &mut held.reading, situation, decider, report) {
                continue;
            }
            if is_offline {
                self.take_offline(cx.now, held, situation, decider, proposer, report);
            } else {
                proposer.write(None, Event::Reading(held.reading.clone()));
                self.intake.note_sent(held);
            }
        }
        report.complaints.resolve(&Subject::Overload);
    }

    /// Works out which units this node logs, and which it polls.
    fn assign_duty(&mut self, situation: Situation, decider: &Decider, report: &mut Report) {
        let Situation { settings, subsystem, .. } = situation;
        // A principal that has restarted logs nothing until it has a new term, or goes offline.
        let has_restarted = situation.is_named_principal() && decider.engine().is_none();
        let is_due = |unit: &&String| !has_restarted && subsystem.is_reader(&settings.node, unit);
        let duty: BTreeSet<_> = settings.sourced().filter(is_due).cloned().collect();
        // Rules that act offline need every reading, whichever member logs it.
        let polls_all = decider.offline().is_some_and(|offline| offline.has_acting_rules());
        let polled = if polls_all { settings.sourced().cloned().collect() } else { duty.clone() };
        report.effects.push_back(Effect::Poll(polled));
        self.intake.set_duty(duty, decider.offline().is_some());
    }

    /// Returns whether a reading is worth logging. If not, its client is told.
    fn screen(
        &mut self,
        now: Time,
        reading: &mut Reading,
        situation: Situation,
        decider: &Decider,
        report: &mut Report,
    ) -> bool {
        let unit = &reading.unit;
        let is_known = decider.engine().map(|it| !it.wants(unit) || self.intake.is_sending(unit));
        let detector = &situation.settings.detections[unit];
        if self.intake.screen(now, reading, detector, is_known) {
            report.stats.readings_taken += 1;
            return true;
        }
        report.stats.readings_unchanged += 1;
        if reading.pushed {
            report.answer(reading.id, Detected::Unchanged);
        }
        false
    }

    /// Queues a reading if it is this node's to log, and gives it to the rules that act offline.
    fn take_offline(
        &mut self,
        now: Time,
        mut held: Held,
        situation: Situation,
        decider: &mut Decider,
        proposer: &mut Proposer,
        report: &mut Report,
    ) {
        let offline = decider.offline_mut().expect("the node is offline");
        let unmarked = held.reading.clone();
        held.reading.offline = Some(offline.engine().replicas());
        let event = Event::Reading(held.reading.clone());
        if unmarked.pushed && !proposer.queue(event.clone(), SPARED_BY_CLIENTS) {
            // Screening took this reading for the latest, but the rules will never see it.
            self.compare_with_offline_values(now, situation, decider);
            return report.answer(unmarked.id, Detected::Refused);
        }
        let is_on_duty = self.intake.is_on_duty(&unmarked.unit);
        // It must not overtake an older reading that found no room. That one would be logged later,
        // and be taken for the latest.
        let is_next = is_on_duty && !self.intake.has_spare(&unmarked.unit);
        let is_queued = unmarked.pushed || (is_next && proposer.queue(event, SPARED_BY_SOURCES));
        if is_on_duty {
            offline.note_reading(&held.reading, is_queued);
        }
        if !is_queued {
            self.intake.keep_spare(held);
        }
        decider.decide_offline(now, &Input::Reading(unmarked), proposer, report);
    }

    /// Offline, `min_change` counts from the values that the offline rules have, not the log's.
    fn compare_with_offline_values(&mut self, now: Time, situation: Situation, decider: &Decider) {
        let Some(offline) = decider.offline() else { return };
        for unit in situation.settings.detections.keys() {
            if let Some(value) = offline.engine().value(unit) {
                self.intake.compare_with(now, unit, value);
            }
        }
    }
}

/// Whether a node that is not offline may send readings to the log now.
fn may_log(cx: &mut Context, situation: Situation, decider: &Decider, proposer: &Proposer) -> bool {
    let Some(quorum_since) = situation.quorum_since else { return false };
    // An `each` rule would miss a reading that got into the log ahead of it.
    let rules_are_coming = decider.term().is_none()
        && decider.rule_cache().has_own()
        && (situation.subsystem.inputs.latest_rules().is_none() || situation.is_named_principal());
    let is_early = rules_are_coming
        && !cx.due(quorum_since + situation.settings.fail_after * RULES_AWAITED_FOR);
    let is_behind = decider.term().is_some_and(|term| !term.has_room());
    !is_early && !is_behind && !proposer.has_offline_backlog()
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;
    use std::time::Duration;

    use super::*;
    use crate::governance::settings::Settings;
    use crate::state::ledger::Subsystem;

    /// A member that has had a quorum from the start, in a subsystem that is not in the log yet.
    struct Bench {
        readings: Readings,
        decider: Decider,
        report: Report,
        rng: Rng,
    }

    impl Bench {
        fn new(decider: Decider) -> Self {
            Self { readings: Readings::new(), decider, report: Report::default(), rng: Rng::new(0) }
        }

        fn push(&mut self) -> Result<Id, Rejection> {
            let Self { readings, decider, report, rng } = self;
            let reading = |id| Reading::new("b".to_owned(), true.into(), id);
            readings.admit((Time::ZERO, rng), reading, Origin::Client, decider, report)
        }

        /// Returns how many readings have been sent to the log so far.
        fn drive(&mut self, second: u64) -> u64 {
            let Self { readings, decider, report, rng } = self;
            let (settings, subsystem) = (&Settings::example(), Subsystem::unknown());
            let situation = Situation { settings, subsystem, quorum_since: Some(Time::ZERO) };
            let mut cx = Context::new(Time::ZERO + Duration::from_secs(second), rng, &[]);
            let mut proposer = Proposer::new(Time::ZERO, settings);
            readings.drive(&mut cx, situation, decider, &mut proposer, report);
            report.stats.readings_taken
        }
    }

    #[test]
    fn readings_wait_for_the_first_rules_but_not_for_ever() {
        let mut bench = Bench::new(Decider::new(Some(Arc::default()), false));
        bench.push().unwrap();
        assert_eq!([bench.drive(4), bench.drive(5)], [0, 1]);
    }

    #[test]
    fn only_the_clients_of_sent_readings_are_told_that_their_fate_is_unknown() {
        let mut bench = Bench::new(Decider::default());
        let sent = bench.push().unwrap();
        assert_eq!(bench.drive(0), 1);
        bench.push().unwrap();
        let mut report = Report::default();
        bench.readings.forget_sent(&mut report);
        assert_eq!(report.effects, [Effect::Detected(sent, Detected::Unknown)]);
        assert_eq!(bench.drive(0), 2);
    }

    #[test]
    fn a_client_is_refused_while_4096_readings_wait() {
        let mut bench = Bench::new(Decider::default());
        assert!((0..4096).all(|_| bench.push().is_ok()));
        assert_eq!(bench.push(), Err(Rejection::Busy));
    }
}
