//! Carries out orders. Each action unit has a lane, which takes that unit's orders one at a time
//! and holds up no other lane.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Duration;

use rand::RngExt;

use super::effects::{Attempt, Effect};
use crate::model::{Seq, Time};
use crate::protocol::{Context, doubled};
use crate::state::ledger::{Completion, Id, Orders, Outcome, Pending};

/// The pause after a failure doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// An order that has been failing for this long is abandoned, if another waits behind it.
const GIVE_UP_AFTER: Duration = Duration::from_secs(600);
/// The most orders that wait for one unit.
const MAX_WAITING: usize = 2048;
/// A unit has fallen behind after an attempt this slow, or with this many orders waiting.
const SLOW: Duration = Duration::from_secs(1);
const MANY: usize = 16;

#[derive(Debug, Default)]
pub struct Actor {
    lanes: BTreeMap<String, Lane>,
    /// The next orders have been kept waiting, so every lane counts as late.
    behind: bool,
    completions: Vec<Completion>,
}

/// On what terms attempts may begin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Permit {
    /// No attempt may begin, and the lanes fall behind meanwhile.
    Closed,
    /// No attempt may begin until the lease is renewed, which takes only a moment.
    Pending,
    /// Attempts may begin until the lease ends.
    Leased,
    /// Attempts need no lease, because their rules act without a quorum.
    Offline,
}

#[derive(Debug, Default)]
struct Lane {
    running: Option<Running>,
    /// Orders that have ended, though the log does not show it yet. The decision's seq is part of
    /// the key: an order that is decided again needs a second completion, because the first may
    /// be ahead of the second decision in the log.
    concluded: BTreeSet<(Id, Option<Seq>)>,
    setback: Option<Setback>,
    /// It has fallen behind, so it skips orders that later ones supersede.
    late: bool,
}

#[derive(Debug)]
struct Running {
    attempt: Attempt,
    began: Time,
}

/// An order's failures so far.
#[derive(Debug)]
struct Setback {
    order: Id,
    error: String,
    failures: u32,
    since: Time,
    retry_at: Time,
}

impl Actor {
    pub fn take_completions(&mut self) -> Vec<Completion> {
        std::mem::take(&mut self.completions)
    }

    pub fn has_concluded(&self, Pending { order, seq, .. }: &Pending) -> bool {
        self.lanes.get(&order.action).is_some_and(|lane| lane.concluded.contains(&(order.id, *seq)))
    }

    /// Why the unit's last attempt failed, if it did.
    pub fn last_error(&self, unit: &str) -> Option<&str> {
        Some(&self.lanes.get(unit)?.setback.as_ref()?.error)
    }

    /// A warning for each unit whose last attempt failed.
    pub fn warnings(&self) -> impl Iterator<Item = String> {
        self.lanes.iter().filter_map(|(unit, lane)| {
            let Setback { error, failures, .. } = lane.setback.as_ref()?;
            let next = failures + 1;
            Some(format!("the action unit {unit} fails: {error}; attempt {next} will follow"))
        })
    }

    /// Forgets all but the running attempts. Call it when a term ends: the orders may be another
    /// node's now, and this node's completions may not have reached the log.
    pub fn forget(&mut self) {
        self.lanes.retain(|_, lane| {
            *lane = Lane { running: lane.running.take(), ..Lane::default() };
            lane.running.is_some()
        });
    }

    /// Treats the next orders as late, so that those that are superseded are skipped.
    pub fn fall_behind(&mut self) {
        self.behind = true;
    }

    pub fn cancel_all(&mut self, effects: &mut VecDeque<Effect>) {
        self.cancel(|_| false, effects);
    }

    /// Ends the attempts under way, except those that `may_finish`.
    pub fn cancel(
        &mut self,
        may_finish: impl Fn(&Attempt) -> bool,
        effects: &mut VecDeque<Effect>,
    ) {
        for lane in self.lanes.values_mut() {
            let must_end = |running: &mut Running| !may_finish(&running.attempt);
            effects.extend(lane.running.take_if(must_end).map(|it| Effect::Cancel(it.attempt.id)));
        }
    }

    pub fn handle_result(&mut self, now: Time, attempt: Id, result: Result<(), String>) {
        let ended = self.lanes.values_mut().find_map(|lane| {
            Some((lane.running.take_if(|running| running.attempt.id == attempt)?, lane))
        });
        let Some((Running { attempt: Attempt { pending, .. }, began }, lane)) = ended else {
            return;
        };
        lane.late |= result.is_err() || now.since(began) > SLOW;
        let earlier = lane.setback.take().filter(|setback| setback.order == pending.order.id);
        let Err(error) = result else {
            return self.completions.push(lane.conclude(&pending, Outcome::Done));
        };
        let (failures, since) = earlier.map_or((0, began), |it| (it.failures, it.since));
        let pause = doubled(FIRST_PAUSE, failures).min(LONGEST_PAUSE);
        tracing::warn!(action = pending.order.action, retry_in = ?pause, "an action failed: {error}");
        let (order, failures) = (pending.order.id, failures.saturating_add(1));
        lane.setback = Some(Setback { order, error, failures, since, retry_at: now + pause });
    }

    /// Starts an attempt in each idle lane that has an order due, if `permit` allows.
    pub fn drive(
        &mut self,
        cx: &mut Context,
        orders: &Orders,
        permit: Permit,
        effects: &mut VecDeque<Effect>,
    ) {
        self.lanes.retain(|unit, lane| lane.running.is_some() || orders.waiting_for(unit) > 0);
        let is_behind =
            std::mem::replace(&mut self.behind, permit == Permit::Closed) || self.behind;
        for (unit, queue) in orders.queues() {
            if !self.lanes.contains_key(unit) {
                self.lanes.insert(unit.clone(), Lane::default());
            }
            let lane = self.lanes.get_mut(unit).expect("it is there now");
            lane.late |= is_behind;
            if lane.running.is_some() || permit == Permit::Closed {
                continue;
            }
            if let Some(pending) = lane.next(cx, queue, &mut self.completions)
                && permit != Permit::Pending
            {
                let (id, leased) = (Id(cx.rng.random()), permit == Permit::Leased);
                let attempt = Attempt { id, pending: pending.clone(), leased };
                effects.push_back(Effect::Act(attempt.clone()));
                lane.running = Some(Running { attempt, began: cx.now });
            }
        }
    }
}

impl Lane {
    /// The order to attempt now, if any. It first ends those that are superseded or abandoned.
    fn next<'a>(
        &mut self,
        cx: &mut Context,
        queue: &'a VecDeque<Pending>,
        completions: &mut Vec<Completion>,
    ) -> Option<&'a Pending> {
        let ids = queue.iter().map(|pending| (pending.order.id, pending.seq));
        self.concluded = ids.take_while(|id| self.concluded.contains(id)).collect();
        for (index, pending) in queue.iter().enumerate().skip(self.concluded.len()) {
            let mut later = queue.range(index + 1..);
            let behind = later.len();
            self.late = behind > MANY || (self.late && behind > 0) || self.setback.is_some();
            let setback = self.setback.as_ref().filter(|it| it.order == pending.order.id);
            let is_hopeless = setback.is_some_and(|it| cx.now.since(it.since) > GIVE_UP_AFTER);
            let outcome = if self.late
                && !pending.order.each
                && later.any(|it| it.rule == pending.rule)
            {
                Outcome::Superseded
            } else if behind >= MAX_WAITING || (behind > 0 && is_hopeless) {
                tracing::warn!(action = pending.order.action, id = %pending.order.id, "abandoned an order");
                Outcome::Abandoned
            } else {
                return setback.is_none_or(|it| cx.due(it.retry_at)).then_some(pending);
            };
            completions.push(self.conclude(pending, outcome));
        }
        None
    }

    fn conclude(&mut self, Pending { seq, rule, order }: &Pending, outcome: Outcome) -> Completion {
        self.concluded.insert((order.id, *seq));
        let (action, value) = (order.action.clone(), order.value.clone());
        Completion { action, outcome, value, rule: rule.clone(), id: order.id, decision: *seq }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Rng;
    use crate::state::ledger::Order;

    #[test]
    fn an_order_is_abandoned_once_2048_wait_behind_it() {
        let pending = |id| {
            let (action, value, inputs) = ("bell".to_owned(), true.into(), BTreeMap::new());
            let order = Order { action, value, inputs, id: Id(id), each: true };
            Pending { seq: Some(Seq(id)), rule: "ring".to_owned(), order }
        };
        let (queue, mut completions) = (VecDeque::from_iter((0..=2048).map(pending)), Vec::new());
        let mut rng = Rng::new(0);
        let mut cx = Context::new(Time::ZERO, &mut rng, &[]);
        assert_eq!(Lane::default().next(&mut cx, &queue, &mut completions), Some(&queue[1]));
        let concluded = Vec::from_iter(completions.iter().map(|it| (it.id, it.outcome)));
        assert_eq!(concluded, [(Id(0), Outcome::Abandoned)]);
    }
}
