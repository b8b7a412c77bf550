//! Raises the ring's feature level, once every voter and every member of a subsystem supports a
//! higher level.
//!
//! A node cannot simply record its level once, since it may be put back to an earlier release. So
//! each of those nodes calls the roll when it starts, and the others answer. One member of the ring
//! raises the level when all have answered one recent call.
//!
//! Calls and answers go through the log, which reaches every node. They are not part of the
//! replicated state, because a node of an earlier release would drop them from the snapshots that
//! it passes on.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use prost::Message as _;

use super::ledger::Ledger;
use super::machine::MachineId;
use crate::model::{Qos, Seq, Time};
use crate::protocol::rmp::{
    Batch, Entry, FeatureLevel, Outcome, PublisherId, Rmp, Submission, Ticket,
};
use crate::protocol::{Context, Retry};
use crate::wire::proto::state as pb;

/// The roll call's publisher id. No client, proposal or governor uses this id.
const PUBLISHER: PublisherId = PublisherId((1 << 63) - 1);

/// How long the answers to a call count.
const CALL_LASTS: Duration = Duration::from_secs(60);
/// How long a node has to answer before it is named in a warning.
const ANSWER_WITHIN: Duration = Duration::from_secs(3);
/// The pause after a submission that has failed doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

#[derive(Debug, Default)]
pub struct RollCall {
    /// The latest call that this run of the node has seen, unless a rise has followed it.
    call: Option<Call>,
    /// Whether this run of the node has called the roll. Until then it relies on no answers, since
    /// they may be from before it started.
    has_called: bool,
    /// Only one command is under way at a time.
    submitted: Option<(Ticket, Step)>,
    retry: Retry,
}

#[derive(Debug)]
struct Call {
    seq: Seq,
    seen: Time,
    /// The level of each node that has answered, the caller included.
    present: BTreeMap<String, FeatureLevel>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Step {
    Call,
    Answer(Seq),
    Raise(FeatureLevel),
}

impl RollCall {
    /// Takes a settled entry, which may have commands of the roll call.
    pub fn observe(&mut self, now: Time, entry: &Entry) {
        let Some(packet) = entry.packet() else { return };
        if packet.machine.is_none_or(|id| MachineId(id.get()) != MachineId::ROLL_CALL) {
            return;
        }
        if packet.raises_level > FeatureLevel::FIRST {
            self.call = None;
        }
        for (seq, sender, command) in entry.commands() {
            let Ok(pb::Present { level: level @ 1.., call }) = pb::Present::decode(command) else {
                continue;
            };
            if call == 0 {
                self.call = Some(Call { seq, seen: now, present: BTreeMap::new() });
            }
            if let Some(latest) = self.call.as_mut().filter(|it| call == 0 || it.seq == Seq(call)) {
                latest.present.insert(sender.to_owned(), FeatureLevel(level));
            }
        }
    }

    /// Forgets the current call after a skip to a snapshot, which may hide later calls and answers.
    pub fn lose_track(&mut self) {
        (self.call, self.has_called) = (None, false);
    }

    pub fn is_waiting_for(&self, ticket: Ticket) -> bool {
        self.submitted.is_some_and(|(own, _)| own == ticket)
    }

    pub fn handle_outcome(&mut self, rmp: &mut Rmp, outcome: &Outcome) {
        rmp.end_publisher(PUBLISHER);
        let step = self.submitted.take().map(|(_, step)| step);
        if matches!(outcome, Outcome::Confirmed(receipt) if receipt.repeats.is_empty()) {
            self.has_called |= step == Some(Step::Call);
            self.retry = Retry::default();
        }
    }

    pub fn drive(&mut self, cx: &mut Context, rmp: &mut Rmp, ledger: &Ledger) {
        if self.submitted.is_none()
            && let Some(step) = self.next_step(cx.now, rmp, ledger)
            && self.retry.fire(cx, FIRST_PAUSE, LONGEST_PAUSE)
        {
            self.submitted = Some((rmp.submit(cx.now, step.submission(rmp)), step));
            cx.wake_at(cx.now);
        }
    }

    fn next_step(&self, now: Time, rmp: &Rmp, ledger: &Ledger) -> Option<Step> {
        let name = rmp.name();
        let has_say = || rmp.is_up_to_date(now) && needed(rmp, ledger).any(|it| it == name);
        if rmp.ring_level() >= rmp.node_level() {
            // The caller may have missed the rise, in a ring that an earlier release recovered.
            let call = self.call.as_ref().filter(|call| !call.present.contains_key(name))?;
            let answers = rmp.node_level() > FeatureLevel::FIRST && has_say();
            return answers.then_some(Step::Answer(call.seq));
        }
        if !has_say() {
            return None;
        }
        let Some(call) = self.call.as_ref().filter(|_| self.has_called) else {
            return Some(Step::Call);
        };
        if !call.present.contains_key(name) {
            return Some(Step::Answer(call.seq));
        }
        let leads = rmp.list().members.first().is_some_and(|member| member.id == rmp.id());
        let lowest =
            leads.then(|| needed(rmp, ledger).map(|it| call.present.get(it)).min())???;
        let is_recent = now.since(call.seen) < CALL_LASTS;
        // One level at a time, so that each rise says which machines are new.
        let next = FeatureLevel(rmp.ring_level().0 + 1);
        (*lowest >= next).then_some(if is_recent { Step::Raise(next) } else { Step::Call })
    }

    /// The nodes that keep the ring below `level`: those that did not answer the latest call, or
    /// answered with a lower level. Empty until this node has seen a call, and the time to answer
    /// is up.
    pub fn laggards(
        &self,
        now: Time,
        rmp: &Rmp,
        ledger: &Ledger,
        level: FeatureLevel,
    ) -> Vec<String> {
        let call = self.call.as_ref().filter(|call| now.since(call.seen) >= ANSWER_WITHIN);
        let Some(call) = call.filter(|_| rmp.ring_level() < level) else { return Vec::new() };
        let lags = |name: &&str| call.present.get(*name).is_none_or(|&it| it < level);
        let names = BTreeSet::from_iter(needed(rmp, ledger).filter(lags));
        names.into_iter().map(str::to_owned).collect()
    }
}

/// The names of the nodes that must have a level before the ring does. A name may be repeated.
fn needed<'a>(rmp: &'a Rmp, ledger: &'a Ledger) -> impl Iterator<Item = &'a str> {
    let members = ledger.subsystems().flat_map(|(_, it)| &it.members).map(String::as_str);
    // A voter counts until its removal is settled, because a new epoch may undo the removal and
    // still order the raise.
    let voters = rmp.list().voters.iter().chain(&rmp.settled_list().voters);
    voters.map(|voter| &*voter.name).chain(members)
}

impl Step {
    fn submission(self, rmp: &Rmp) -> Submission {
        let (mut batch, machine) = (Batch::default(), MachineId::ROLL_CALL.0);
        let present = |call: Seq| pb::Present { level: rmp.node_level().0, call: call.0 };
        match self {
            Self::Call => batch.push_command(machine, &present(Seq(0)).encode_to_vec(), None),
            Self::Answer(call) => batch.push_command(machine, &present(call).encode_to_vec(), None),
            Self::Raise(level) => {
                // If two nodes raise the level, the publish id makes the second raise a repeat.
                // Otherwise a node whose snapshot ends between the two would take the second for
                // the start of the level.
                let id = format!("$redy/{}/level/{level}", rmp.ring().unwrap_or_default());
                batch.push_command(machine, &[], Some(&id));
                batch.raise_level(level);
            }
        }
        batch.set_provisional(true);
        let (publisher, qos, timeout) = (PUBLISHER, Qos::Majority, Duration::MAX);
        Submission { publisher, qos, batch, queue: false, timeout }
    }
}
