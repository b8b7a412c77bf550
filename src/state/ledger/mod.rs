//! What the log's `$redy/` messages add up to: each subsystem's principal, rules, readings, rule
//! states and unfinished orders.
//!
//! Every node keeps the ledger, because it is part of any snapshot. It evaluates no rule, so it cannot
//! differ between two releases of the rules' language.

mod datum;
mod inputs;
mod message;
mod orders;
mod subsystem;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, VecDeque};
use std::ops::Bound;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};

pub use self::datum::{Datum, Oversized};
pub use self::inputs::{Fact, Input, Inputs, Remote};
pub use self::message::*;
pub use self::orders::{Orders, Pending};
pub use self::subsystem::{Principal, Subsystem};
use super::machine::{Machine, MachineId};
use crate::model::Seq;
use crate::protocol::rmp::{FeatureLevel, Malformed, Section};

// Every node must compute the same state, so these three are part of the format.
/// What an item of the state takes as JSON, besides its names and values.
const ITEM_WEIGHT: usize = 160;
/// Past this, the subsystems that have been quiet longest are forgotten, and start afresh.
const MAX_WEIGHT: usize = 12 << 20;
/// The ledger is weighed each time that it has taken in this many bytes.
const WEIGH_EVERY: usize = 256 << 10;

#[derive(Clone, Debug, Default)]
pub struct Ledger {
    state: State,
    /// The subsystem that this node belongs to, and the news of it.
    followed: Option<String>,
    notices: VecDeque<Notice>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct State {
    /// Each is shared with any snapshot that is being written, until it changes.
    subsystems: BTreeMap<String, Arc<Subsystem>>,
    unweighed: usize,
    /// The longest lease in any subsystem that was forgotten.
    forgotten_lease_ms: u64,
}

/// Something that has happened to the followed subsystem.
#[derive(Clone, Debug, PartialEq)]
pub enum Notice {
    Input(Seq, Input),
    Appointed(Claim),
    Decided {
        rule: String,
        holding: bool,
    },
    /// Its state has been replaced, without the steps that led there.
    Reset,
}

/// The name by which other subsystems' rules refer to a rule.
pub fn remote_name(subsystem: &str, rule: &str) -> String {
    format!("remote.{subsystem}.{rule}")
}

impl Ledger {
    pub fn subsystem(&self, name: &str) -> Option<&Subsystem> {
        self.state.subsystems.get(name).map(|it| &**it)
    }

    pub fn subsystems(&self) -> impl Iterator<Item = (&String, &Subsystem)> {
        self.state.subsystems.iter().map(|(name, it)| (name, &**it))
    }

    /// Gives notices about this subsystem from now on, beginning with a reset.
    pub fn follow(&mut self, subsystem: &str) {
        self.followed = Some(subsystem.to_owned());
        self.notices = [Notice::Reset].into();
    }

    pub fn poll_notice(&mut self) -> Option<Notice> {
        self.notices.pop_front()
    }

    /// Takes in the next settled message under `$redy/`.
    fn take_message(&mut self, seq: Seq, sender: &str, payload: &[u8]) {
        let Some(Message { event, subsystem: name, term }) = Message::decode(payload) else {
            return;
        };
        let longest_lease_ms = self.state.forgotten_lease_ms;
        let fresh = || Arc::new(Subsystem { longest_lease_ms, ..Subsystem::default() });
        let subsystem =
            Arc::make_mut(self.state.subsystems.entry(name.clone()).or_insert_with(fresh));
        subsystem.touched = seq;
        let by_principal = term == Some(subsystem.term());
        match event {
            Event::Member { node, gone: false } => drop(subsystem.members.insert(node)),
            Event::Principal(claim) if claim.replaces == subsystem.term() => {
                subsystem.appoint(seq, claim.clone());
                self.notify(&name, || Notice::Appointed(claim));
            }
            Event::Reading(reading) if subsystem.accepts(sender, &reading) => {
                self.add_input(&name, seq, Input::Reading(reading));
            }
            Event::Offline(record) => self.add_input(&name, seq, Input::Offline(record)),
            Event::Action(completion) => subsystem.complete(&completion, by_principal),
            _ if !by_principal => {}
            Event::Member { node, gone: true } => drop(subsystem.members.remove(&node)),
            Event::Rules(rules) => {
                subsystem.watches.clone_from(&rules.watches);
                for remote in rules.watches.iter().map(|name| self.remote(name)).collect::<Vec<_>>()
                {
                    self.add_input(&name, seq, Input::Remote(remote));
                }
                self.add_input(&name, seq, Input::Rules(rules));
            }
            Event::Stale { unit, after } => {
                subsystem.inputs.settle(after);
                subsystem.inputs.mark_stale(&unit);
            }
            Event::Checkpoint { after } => subsystem.inputs.settle(after),
            Event::Decision(decision) => {
                let before = subsystem.decide(seq, &decision);
                self.forward(&name, seq, before, &decision);
                let Decision { rule, state: RuleState { holding, .. }, .. } = decision;
                self.notify(&name, || Notice::Decided { rule, holding });
            }
            Event::Principal(_) | Event::Reading(_) => {}
        }
        self.count_growth(payload.len());
    }

    fn notify(&mut self, subsystem: &str, notice: impl FnOnce() -> Notice) {
        if self.followed.as_deref() == Some(subsystem) {
            self.notices.push_back(notice());
        }
    }

    fn add_input(&mut self, name: &str, seq: Seq, input: Input) {
        self.notify(name, || Notice::Input(seq, input.clone()));
        self.state.unweighed += input.weight();
        if let Some(subsystem) = self.state.subsystems.get_mut(name) {
            Arc::make_mut(subsystem).inputs.push(seq, input);
        }
    }

    /// How a watched rule stands.
    fn remote(&self, name: &str) -> Remote {
        let path = name.strip_prefix("remote.").and_then(|path| path.split_once('.'));
        let state = path.and_then(|(subsystem, rule)| self.subsystem(subsystem)?.states.get(rule));
        Remote {
            name: name.to_owned(),
            active: state.and_then(|state| state.forwarded()),
            id: None,
        }
    }

    /// Tells those who watch a rule that it has changed, or has fired again.
    fn forward(&mut self, from: &str, seq: Seq, before: RuleState, decision: &Decision) {
        let active = decision.state.forwarded();
        if active == before.forwarded() && active != Some(true) {
            return;
        }
        let name = remote_name(from, &decision.rule);
        let watchers = self.state.subsystems.iter().filter(|(_, it)| it.watches.contains(&name));
        let watchers: Vec<_> = watchers.map(|(watcher, _)| watcher.clone()).collect();
        let is_event = !matches!(decision.cause, Cause::Rules | Cause::Review);
        // A seq alone would name another change in another ring.
        let id = is_event.then(|| Id(seq.0 ^ decision.reading.map_or(0, |id| id.0)).derive(&name));
        for watcher in watchers {
            self.add_input(&watcher, seq, Input::Remote(Remote { name: name.clone(), active, id }));
        }
    }

    fn count_growth(&mut self, bytes: usize) {
        let State { subsystems, unweighed, forgotten_lease_ms } = &mut self.state;
        *unweighed += bytes;
        if *unweighed < WEIGH_EVERY {
            return;
        }
        *unweighed = 0;
        let mut weight: usize = subsystems.values().map(|it| it.weight()).sum();
        while weight > MAX_WEIGHT
            && let Some((quietest, _)) = subsystems.iter().min_by_key(|(_, it)| it.touched)
            && let Some((name, forgotten)) = subsystems.remove_entry(&quietest.clone())
        {
            weight -= forgotten.weight();
            *forgotten_lease_ms = forgotten.longest_lease_ms.max(*forgotten_lease_ms);
            self.notices.extend((self.followed == Some(name)).then_some(Notice::Reset));
        }
    }
}

impl Machine for Ledger {
    fn id(&self) -> MachineId {
        MachineId::LEDGER
    }

    fn level(&self) -> FeatureLevel {
        FeatureLevel::FIRST
    }

    /// The sender learns the result as everyone does, from the notices.
    fn apply(&mut self, seq: Seq, sender: &str, command: &[u8]) -> Bytes {
        self.take_message(seq, sender, command);
        Bytes::new()
    }

    fn freeze(&self) -> Arc<dyn Section> {
        Arc::new(self.state.clone())
    }

    fn blank(&self) -> Box<dyn Machine> {
        let mut blank = Box::<Self>::default();
        self.followed.iter().for_each(|subsystem| blank.follow(subsystem));
        blank
    }

    fn restore(&mut self, key: &[u8], value: &[u8]) -> Result<(), Malformed> {
        const MALFORMED: Malformed = Malformed("ledger");
        match key.strip_prefix(b"/") {
            None => self.state = serde_json::from_slice(value).map_err(|_| MALFORMED)?,
            Some(name) => {
                let name = str::from_utf8(name).map_err(|_| MALFORMED)?;
                let subsystem = serde_json::from_slice(value).map_err(|_| MALFORMED)?;
                self.state.subsystems.insert(name.to_owned(), subsystem);
            }
        }
        Ok(())
    }
}

/// The empty key has the state without its subsystems, and `/NAME` has each of those.
impl Section for State {
    fn records(&self, after: Option<&[u8]>) -> Box<dyn Iterator<Item = (Bytes, Bytes)> + '_> {
        let rest = || Self { subsystems: BTreeMap::new(), ..*self };
        let first = after.is_none().then(|| (Bytes::new(), json(&rest())));
        let done = after.and_then(|key| str::from_utf8(key.strip_prefix(b"/")?).ok());
        let start = done.map_or(Bound::Unbounded, Bound::Excluded);
        let subsystems = self.subsystems.range::<str, _>((start, Bound::Unbounded));
        let records = subsystems.map(|(name, it)| (format!("/{name}").into(), json(it)));
        Box::new(first.into_iter().chain(records))
    }

    fn whole(&self) -> Bytes {
        json(self)
    }
}

fn json(value: &impl Serialize) -> Bytes {
    serde_json::to_vec(value).expect("every key is a string").into()
}

impl RuleState {
    /// What other subsystems see of the rule.
    fn forwarded(self) -> Option<bool> {
        let is_known = matches!(self.phase, Phase::Idle | Phase::Active);
        (self.forward && is_known).then_some(self.phase == Phase::Active)
    }
}
