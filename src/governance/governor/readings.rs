//! Takes readings from sources and clients, and gets them into the log.

use std::collections::BTreeSet;

use rand::RngExt;

use super::Governor;
use crate::governance::complaints::Subject;
use crate::governance::intake::Held;
use crate::governance::{BadReading, Detected, Effect};
use crate::model::{Rng, Seq, Time};
use crate::protocol::Context;
use crate::state::SharedLog;
use crate::state::ledger::{Event, Id, Input, Reading, Subsystem};

pub const OVERLOADED: &str = "readings come faster than they can be logged and evaluated, and some \
                              are dropped; set `min_change`, or check the ring";

/// How many sixteenths of the outbox a reading must leave free: a source's leaves half to users, and
/// a client's leaves room for decisions.
const SPARED_BY_SOURCES: usize = 8;
const SPARED_BY_CLIENTS: usize = 1;

/// For at most this many times `ring.fail_after`, readings wait for the first rules to be logged.
const RULES_AWAITED_FOR: u32 = 5;

/// Where a reading comes from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Origin {
    /// The unit's own source.
    Source,
    /// The same, when it replays what it has retained.
    Replay,
    /// A client, which is answered by an [`Effect::Detected`].
    Client,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("this node belongs to no subsystem; set `subsystem.name`, and add a detection unit")]
    NoSubsystem,
    #[error("this node has no detection unit {unit:?}; it has: {}", known.join(", "))]
    UnknownUnit { unit: String, known: Vec<String> },
    #[error("a reading of {unit} is refused: {cause}")]
    Malformed { unit: String, cause: BadReading },
    /// Too many wait already.
    #[error("too many readings wait to be logged; retry, and check `redy status`")]
    Busy,
}

impl Governor {
    /// Takes a reading as its device sent it, at `time` by the wall clock.
    pub fn handle_reading(
        &mut self,
        (now, rng): (Time, &mut Rng),
        unit: &str,
        raw: &[u8],
        origin: Origin,
        time: String,
    ) -> Result<Id, Rejection> {
        let (detector, unit) = (self.settings.detector(unit)?, unit.to_owned());
        let subject = Subject::Unit(unit.clone());
        let value = detector.parse(raw).map_err(|cause| {
            let rejection = Rejection::Malformed { unit: unit.clone(), cause };
            self.stats.readings_malformed += 1;
            self.complaints.raise(now, subject.clone(), &rejection.to_string());
            rejection
        })?;
        self.complaints.resolve(&subject);
        let (pushed, replayed) = (origin == Origin::Client, origin == Origin::Replay);
        if pushed && self.intake.is_full() {
            return Err(Rejection::Busy);
        }
        if !replayed {
            let engines = self.reign.iter_mut().map(|reign| &mut reign.engine);
            let engines = engines.chain(self.offline.iter_mut().map(|offline| &mut offline.engine));
            engines.for_each(|engine| engine.hear(now, &unit));
        }
        let id = Id(rng.random());
        let reading = Reading { time, pushed, replayed, ..Reading::new(unit, value, id) };
        if !self.intake.admit(now, reading, self.offline.is_some()) {
            self.stats.readings_dropped += 1;
            self.complaints.raise(now, Subject::Overload, OVERLOADED);
        }
        Ok(id)
    }

    /// The MQTT units have just been subscribed to, or the broker is out of reach.
    pub fn handle_broker(&mut self, is_up: bool) {
        self.broker_up = Some(is_up);
        if is_up {
            self.intake.expect_no_copies();
        }
    }

    pub(super) fn handle_logged(&mut self, now: Time, seq: Seq, reading: &Reading) {
        let has_source = self.settings.detections.get(&reading.unit).is_some_and(|it| it.sourced);
        // What comes while it catches up is old, and its copies have come or never will.
        let expects_copy = has_source && self.quorum.since().is_some();
        if self.intake.cross_off(now, reading, expects_copy) && reading.pushed {
            self.effects.push_back(Effect::Detected(reading.id, Detected::Committed(seq)));
        }
        if self.offline.is_none() {
            self.intake.note_logged(now, &reading.unit, &reading.value);
        }
    }

    pub(super) fn drive_readings(&mut self, cx: &mut Context, log: &SharedLog) {
        let subsystem = self.subsystem(log);
        if std::mem::take(&mut self.is_duty_stale) {
            self.assign_duty(subsystem);
        }
        if !self.intake.is_waiting() || (self.offline.is_none() && !self.may_log(cx, log)) {
            return;
        }
        while (self.offline.is_some() || self.pen.has_room())
            && let Some(mut held) = self.intake.next_waiting()
        {
            if !self.screen(cx.now, &mut held.reading) {
                continue;
            }
            if self.offline.is_some() {
                self.take_offline(cx.now, held);
            } else {
                self.pen.write(None, Event::Reading(held.reading.clone()));
                self.intake.note_sent(held);
            }
        }
        self.complaints.resolve(&Subject::Overload);
    }

    fn assign_duty(&mut self, subsystem: &Subsystem) {
        let node = &self.settings.node;
        let is_named = subsystem.principal.as_ref().is_some_and(|it| it.claim.node == *node);
        // A principal that has restarted first claims its place again, unless it cannot.
        let is_absent = is_named && self.reign.is_none() && self.offline.is_none();
        let sourced = || self.settings.sourced().cloned();
        let duty: BTreeSet<_> =
            sourced().filter(|unit| !is_absent && subsystem.is_reader(node, unit)).collect();
        let acts_offline = self.offline.as_ref().is_some_and(|offline| {
            offline.engine.rules().list.iter().any(|it| it.acts_offline(offline.engine.company))
        });
        self.effects.push_back(Effect::Poll(if acts_offline {
            sourced().collect()
        } else {
            duty.clone()
        }));
        self.intake.set_duty(duty, self.offline.is_some());
    }

    fn may_log(&self, cx: &mut Context, log: &SharedLog) -> bool {
        let (Some(since), subsystem) = (self.quorum.since(), self.subsystem(log)) else {
            return false;
        };
        // An `each` rule would miss a reading that got into the log ahead of it.
        let rules_are_coming = self.reign.is_none()
            && self.library.has_own()
            && (subsystem.inputs.latest_rules().is_none()
                || subsystem
                    .principal
                    .as_ref()
                    .is_some_and(|it| it.claim.node == self.settings.node));
        let is_early =
            rules_are_coming && !cx.due(since + self.settings.fail_after * RULES_AWAITED_FOR);
        let is_behind = self.reign.as_ref().is_some_and(|reign| !reign.has_room());
        !is_early && !is_behind && !self.is_returning(log)
    }

    fn screen(&mut self, now: Time, reading: &mut Reading) -> bool {
        let engine = self.offline.as_ref().map(|offline| &offline.engine);
        let engine = engine.or(self.reign.as_ref().map(|reign| &reign.engine));
        let is_known = engine
            .map(|engine| !engine.wants(&reading.unit) || self.intake.is_sending(&reading.unit));
        let detector = &self.settings.detections[&reading.unit];
        let is_news = self.intake.screen(now, reading, detector, is_known);
        *if is_news {
            &mut self.stats.readings_taken
        } else {
            &mut self.stats.readings_unchanged
        } += 1;
        if !is_news && reading.pushed {
            self.effects.push_back(Effect::Detected(reading.id, Detected::Unchanged));
        }
        is_news
    }

    /// Queues a reading if it is this node's to log, and gives it to the rules that act offline.
    fn take_offline(&mut self, now: Time, mut held: Held) {
        let unmarked = held.reading.clone();
        held.reading.offline = self.offline.as_ref().map(|offline| offline.engine.company);
        let event = Event::Reading(held.reading.clone());
        if unmarked.pushed && !self.pen.queue(event.clone(), SPARED_BY_CLIENTS) {
            self.screen_by_offline_values(now);
            return self.effects.push_back(Effect::Detected(unmarked.id, Detected::Refused));
        }
        let is_on_duty = self.intake.is_on_duty(&unmarked.unit);
        // If it overtook one that had no room, that older one would stand as the latest.
        let is_next = is_on_duty && !self.intake.has_spare(&unmarked.unit);
        let is_queued = unmarked.pushed || (is_next && self.pen.queue(event, SPARED_BY_SOURCES));
        if let Some(offline) = self.offline.as_mut().filter(|_| is_on_duty) {
            offline.note_reading(&held.reading, is_queued);
        }
        if !is_queued {
            self.intake.keep_spare(held);
        }
        self.decide_offline(now, &Input::Reading(unmarked));
    }

    /// Offline, a reading is news if it is news to the rules that act offline.
    pub(super) fn screen_by_offline_values(&mut self, now: Time) {
        let Some(offline) = &self.offline else { return };
        for unit in self.settings.detections.keys() {
            offline.engine.value(unit).inspect(|value| self.intake.compare_with(now, unit, value));
        }
    }

    /// The quorum went while these were on their way. They will arrive when it is back, but the
    /// rules that act offline need them now, and clients need an answer.
    pub(super) fn reconsider_sent(&mut self, now: Time) {
        let company = self.offline.as_ref().map(|offline| offline.engine.company);
        for reading in self.intake.take_unconsidered() {
            if reading.pushed {
                let marked = Reading { offline: company, ..reading.clone() };
                self.pen.queue(Event::Reading(marked), SPARED_BY_CLIENTS);
            }
            self.decide_offline(now, &Input::Reading(reading));
        }
    }
}
