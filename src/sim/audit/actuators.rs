//! Checks what actuators are given against the log, which it reads as any subscriber might.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::{Audit, Violation};
use crate::governance::{Attempt, Detected};
use crate::model::{Position, RingId, Seq, Time};
use crate::sim::HostId;
use crate::state::ledger::{Id, Pending};

#[derive(Debug, Default)]
pub struct Actuators {
    /// Rules that act offline, and so promise nothing about who acts or in what order.
    pub unfenced: BTreeSet<String>,
    /// Every order that has moved an actuator, in that order.
    pub moves: Vec<Move>,
    /// What clients were told about their readings.
    pub detections: BTreeMap<Id, Detected>,
    running: BTreeMap<Id, Running>,
    /// For each rule, the seq of the latest decision that a host has attempted.
    latest: BTreeMap<(RingId, String), Seq>,
}

#[derive(Clone, Debug)]
#[cfg_attr(not(test), expect(dead_code, reason = "only scenarios ask when, and by whom"))]
pub struct Move {
    pub at: Time,
    pub host: HostId,
    pub pending: Pending,
}

#[derive(Debug)]
struct Running {
    host: HostId,
    /// The subsystem in which no other host of that ring may act meanwhile.
    excludes: Option<(RingId, Value)>,
}

/// The messages under `$redy/` that count, with their seqs.
pub type Trail = Vec<(Seq, Value)>;

impl Actuators {
    /// An attempt is over. Returns whether it had not been cancelled.
    pub fn ended(&mut self, attempt: Id) -> bool {
        self.running.remove(&attempt).is_some()
    }

    /// A frozen or dead process cannot end its attempts, so they no longer keep other hosts from
    /// acting.
    pub fn halted(&mut self, host: HostId) {
        self.running.values_mut().filter(|it| it.host == host).for_each(|it| it.excludes = None);
    }

    pub fn detected(&mut self, reading: Id, outcome: Detected) {
        self.detections.entry(reading).or_insert(outcome);
    }

    /// What an actuator was last given.
    pub fn state(&self, action: &str) -> Option<String> {
        let last = self.moves.iter().rfind(|it| it.pending.order.action == action);
        last.map(|it| it.pending.order.value.bare())
    }
}

impl Audit {
    /// A host in `ring` whose log ends at `head` begins an attempt.
    pub fn acted(
        &mut self,
        at: Time,
        host: HostId,
        (ring, head): (RingId, Position),
        attempt: &Attempt,
        works: bool,
    ) -> Result<(), Violation> {
        let Pending { seq, rule, order } = &attempt.pending;
        let mut excludes = None;
        if !self.actuators.unfenced.contains(rule) {
            let seq = seq.unwrap_or_default();
            let entry =
                self.history.entry_below(head, seq).ok_or(Violation::Undecided { seq })?.clone();
            self.history.finalise(ring, entry.last())?;
            let message = entry.system_messages().into_iter().find(|(at, ..)| *at == seq);
            let logged: Value =
                message.and_then(|(.., it)| serde_json::from_slice(it).ok()).unwrap_or_default();
            if logged["id"] != order.id.to_string() || logged["value"] != *order.value.json() {
                return Err(Violation::Undecided { seq });
            }
            excludes = Some((ring, logged["subsystem"].clone()));
            let mut running = self.actuators.running.values();
            if let Some(other) = running.find(|it| it.host != host && it.excludes == excludes) {
                return Err(Violation::TwoPrincipals { host, other: other.host });
            }
            let latest = self.actuators.latest.entry((ring, rule.clone())).or_default();
            if seq < *latest && !order.each {
                return Err(Violation::StaleOrder { seq });
            }
            *latest = seq.max(*latest);
        }
        self.actuators.running.insert(attempt.id, Running { host, excludes });
        self.actuators.moves.extend(works.then(|| Move {
            at,
            host,
            pending: attempt.pending.clone(),
        }));
        Ok(())
    }

    /// The system messages in the final log, without those from principals that had been replaced.
    pub fn trail(&self) -> Trail {
        let mut principals = BTreeMap::<String, (u64, Value)>::new();
        let entries = self.history.final_entries(self.history.current());
        let messages = entries.flat_map(|entry| entry.system_messages());
        let counts = |(seq, sender, payload): (Seq, &str, &[u8])| {
            let message: Value = serde_json::from_slice(payload).ok()?;
            let (term, claim) = principals.entry(message["subsystem"].to_string()).or_default();
            let counts = match message["event"].as_str()? {
                "principal" if message["replaces"] == *term => {
                    (*term, *claim) = (seq.0, message.clone());
                    true
                }
                "reading" => {
                    let is_theirs = claim["reads"].as_array()?.contains(&message["unit"]);
                    message["pushed"] == true || claim["node"] == sender || !is_theirs
                }
                "action" | "offline" => true,
                _ => message["term"] == *term,
            };
            counts.then_some((seq, message))
        };
        messages.filter_map(counts).collect()
    }

    /// Checks that each order was carried out, or that a later one of its rule took its place.
    pub fn check_orders(&self, trail: &Trail) -> Result<(), Violation> {
        let moves = self.actuators.moves.iter();
        let done: BTreeSet<_> = moves.map(|it| it.pending.order.id.to_string()).collect();
        let mut later_rules = BTreeSet::new();
        for &(seq, ref message) in trail.iter().rev().filter(|(_, it)| it["event"] == "decision") {
            let takes_a_place = message["id"].is_string() || message["replaces"].is_string();
            let is_superseded = takes_a_place && !later_rules.insert(message["rule"].to_string());
            let is_owed = message["each"] == true || !is_superseded;
            if is_owed && message["id"].as_str().is_some_and(|id| !done.contains(id)) {
                return Err(Violation::Neglected { seq });
            }
        }
        Ok(())
    }
}
