//! The queues in which readings wait on their way into the log.
//!
//! Every member hears an MQTT sensor, but only one logs it. The others keep spare copies, and cross
//! each off when it shows in the log. What is left at a takeover is what the old principal missed.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use super::detector::Detector;
use crate::model::Time;
use crate::state::ledger::{Datum, Id, Inputs, Reading};

/// The most readings that wait to be logged, and the most spare copies.
const CAPACITY: usize = 4096;
/// If a working principal has not logged a reading after this long, it has left it out on purpose.
const SPARE_LIFETIME: Duration = Duration::from_secs(10);
/// How long after a reading shows in the log this node's own copy of it may still arrive.
const LEAD: Duration = Duration::from_secs(2);

#[derive(Debug, Default)]
pub struct Intake {
    /// The units whose sources this node logs.
    duty: BTreeSet<String>,
    /// Readings that are this node's to log or evaluate, and have not been screened yet.
    waiting: VecDeque<Held>,
    /// Readings that were sent to the ring, and are not in the log yet.
    sent: VecDeque<Held>,
    /// Readings that another member should log, or that the outbox had no room for.
    spare: VecDeque<Held>,
    /// Readings that another member has logged, whose copies have yet to arrive.
    early: VecDeque<Held>,
    /// What was last logged for each unit, or given to the rules that act offline, and when.
    last: BTreeMap<String, (Datum, Time)>,
}

#[derive(Clone, Debug)]
pub struct Held {
    pub reading: Reading,
    arrived: Time,
    /// Whether [`Intake::take_unconsidered`] has returned it.
    considered: bool,
}

impl Held {
    fn new(now: Time, reading: Reading) -> Self {
        Self { reading, arrived: now, considered: false }
    }

    fn is_copy_of(&self, reading: &Reading) -> bool {
        self.reading.unit == reading.unit && self.reading.value == reading.value
    }
}

impl Intake {
    pub fn is_full(&self) -> bool {
        self.waiting.len() >= CAPACITY
    }

    pub fn is_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    pub fn is_on_duty(&self, unit: &str) -> bool {
        self.duty.contains(unit)
    }

    /// Takes a new reading. It waits its turn if this node logs it or is offline, and is otherwise
    /// a spare copy. Returns false if an older reading was dropped to make room.
    pub fn admit(&mut self, now: Time, reading: Reading, offline: bool) -> bool {
        let held = Held::new(now, reading);
        if held.reading.pushed || offline || self.is_on_duty(&held.reading.unit) {
            let oldest =
                self.is_full().then(|| self.waiting.iter().position(|it| !it.reading.pushed));
            let dropped = oldest.flatten().and_then(|index| self.waiting.remove(index));
            self.waiting.push_back(held);
            return dropped.is_none();
        }
        self.early.retain(|early| now.since(early.arrived) < LEAD);
        let logged = self.early.iter().position(|early| early.is_copy_of(&held.reading));
        match logged.filter(|_| !held.reading.replayed) {
            Some(index) => drop(self.early.remove(index)),
            None => self.keep_spare(held),
        }
        true
    }

    pub fn has_spare(&self, unit: &str) -> bool {
        self.spare.iter().rev().any(|held| held.reading.unit == unit)
    }

    pub fn keep_spare(&mut self, held: Held) {
        push_bounded(&mut self.spare, held);
    }

    pub fn next_waiting(&mut self) -> Option<Held> {
        let mut held = self.waiting.pop_front()?;
        let is_later = |Held { reading, .. }: &Held| {
            reading.offline.is_some() && reading.unit == held.reading.unit
        };
        held.reading.overtaken =
            held.reading.offline.is_some() && self.waiting.iter().any(is_later);
        Some(held)
    }

    /// Whether a reading is worth logging. `is_known` says whether the engine has a value for the
    /// unit that is not stale. It is `None` if this node runs no engine.
    pub fn screen(
        &mut self,
        now: Time,
        reading: &mut Reading,
        detector: &Detector,
        is_known: Option<bool>,
    ) -> bool {
        let is_news = match self.last.get(&reading.unit) {
            // It was screened when the node had no quorum.
            _ if reading.offline.is_some() => true,
            None => {
                reading.replayed = false;
                true
            }
            Some((last, _)) if reading.replayed => *last != reading.value,
            Some((last, logged)) => {
                // An unchanged value is logged now and then, or the principal would find it stale.
                let is_due =
                    detector.stale_after.is_some_and(|limit| now.since(*logged) > limit / 2);
                detector.is_news(last, &reading.value) || is_known.map_or(is_due, |known| !known)
            }
        };
        if is_news {
            self.compare_with(now, &reading.unit, &reading.value);
        }
        is_news
    }

    pub fn note_sent(&mut self, held: Held) {
        self.sent.push_back(held);
    }

    /// Whether the latest reading to be sent is the unit's, and is not yet in the log.
    pub fn is_sending(&self, unit: &str) -> bool {
        self.sent.back().is_some_and(|held| held.reading.unit == unit)
    }

    /// The readings that are sent but not logged, for the rules that act offline. Each is returned
    /// only once, however often the node goes offline.
    pub fn take_unconsidered(&mut self) -> Vec<Reading> {
        let unconsidered = self.sent.iter_mut().filter(|held| !held.considered);
        let take = |held: &mut Held| {
            held.considered = true;
            held.reading.clone()
        };
        unconsidered.map(take).collect()
    }

    /// Gives up on the readings that have been sent, and returns those that clients wait for.
    pub fn forget_sent(&mut self) -> impl Iterator<Item = Id> {
        self.sent.drain(..).filter(|held| held.reading.pushed).map(|held| held.reading.id)
    }

    /// Makes a value the one that the unit's readings are compared with, unless a later one is on
    /// its way to the log.
    pub fn note_logged(&mut self, now: Time, unit: &str, value: &Datum) {
        if !self.sent.iter().rev().any(|held| held.reading.unit == unit) {
            self.compare_with(now, unit, value);
        }
    }

    pub fn compare_with(&mut self, now: Time, unit: &str, value: &Datum) {
        self.last.insert(unit.to_owned(), (value.clone(), now));
    }

    /// Crosses off a reading that is in the log. Returns whether this node sent it.
    pub fn cross_off(&mut self, now: Time, logged: &Reading, expects_copy: bool) -> bool {
        if let Some(index) = self.sent.iter().position(|held| held.reading.id == logged.id) {
            self.sent.remove(index);
            return true;
        }
        if logged.pushed || self.is_on_duty(&logged.unit) {
            return false;
        }
        let find = |replayed| {
            self.spare
                .iter()
                .position(|it| it.is_copy_of(logged) && it.reading.replayed == replayed)
        };
        if let Some(copy) = find(logged.replayed).or_else(|| find(true)) {
            // The unit's earlier copies go too: the principal has left those readings out.
            let mut places = 0..;
            self.spare.retain(|it| places.next() > Some(copy) || it.reading.unit != logged.unit);
        } else if expects_copy && !logged.replayed {
            push_bounded(&mut self.early, Held::new(now, logged.clone()));
        }
        false
    }

    /// The sources have been out of reach, so no copy of what was logged meanwhile will come.
    pub fn expect_no_copies(&mut self) {
        self.early.clear();
    }

    /// Drops old spare copies. Call it only when the principal is known to be logging readings.
    pub fn expire_spares(&mut self, now: Time) {
        while self.spare.front().is_some_and(|held| now.since(held.arrived) > SPARE_LIFETIME) {
            self.spare.pop_front();
        }
    }

    /// Call it when this node has skipped part of the log, and cannot tell which copies that held.
    pub fn forget_spares(&mut self) {
        self.spare.clear();
    }

    /// The log will ignore what this node has sent for these units, so they are spare copies again.
    pub fn stand_down(&mut self, units: &BTreeSet<String>) {
        self.duty.retain(|unit| !units.contains(unit));
        for queue in [&mut self.sent, &mut self.waiting] {
            let is_void = |held: &Held| !held.reading.pushed && units.contains(&held.reading.unit);
            move_where(queue, &mut self.spare, is_void);
        }
    }

    /// Sets the units whose sources this node logs, and puts their spare copies up for logging.
    /// Offline, it puts up every spare copy that the offline rules have not had.
    pub fn set_duty(&mut self, duty: BTreeSet<String>, offline: bool) {
        let is_due = |Held { reading, .. }: &Held| {
            if offline { reading.offline.is_none() } else { duty.contains(&reading.unit) }
        };
        move_where(&mut self.spare, &mut self.waiting, is_due);
        self.duty = duty;
    }

    /// Compares readings from now on with the values in the log, or on their way there.
    pub fn recall(&mut self, inputs: &Inputs) {
        let logged = inputs.latest_values().into_iter().map(|(unit, fact)| (unit, fact.value));
        let sent = self.sent.iter().map(|it| (it.reading.unit.clone(), it.reading.value.clone()));
        self.last = logged.chain(sent).map(|(unit, value)| (unit, (value, Time::ZERO))).collect();
    }
}

fn push_bounded(queue: &mut VecDeque<Held>, held: Held) {
    if queue.len() >= CAPACITY {
        queue.pop_front();
    }
    queue.push_back(held);
}

/// Moves readings to another queue, which stays in order of arrival.
fn move_where(from: &mut VecDeque<Held>, to: &mut VecDeque<Held>, moves: impl Fn(&Held) -> bool) {
    let (mut moved, kept): (VecDeque<_>, _) = from.drain(..).partition(moves);
    moved.append(to);
    moved.make_contiguous().sort_by_key(|held| held.arrived);
    (*from, *to) = (kept, moved);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_drops_the_oldest_reading_of_a_source_and_never_a_clients() {
        let mut intake = Intake::default();
        intake.set_duty(["air".to_owned()].into(), false);
        let mut admit = |id, pushed| {
            let reading = Reading::new("air".to_owned(), true.into(), Id(id));
            intake.admit(Time::ZERO, Reading { pushed, ..reading }, false)
        };
        assert!((0..4096).all(|id| admit(id, id == 0)));
        assert!(!admit(4096, false));
        assert!(intake.is_full());
        let first = [(); 2].map(|()| intake.next_waiting().unwrap().reading.id);
        assert_eq!(first, [Id(0), Id(2)]);
    }
}
