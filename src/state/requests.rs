//! This node's proposals and read barriers, until each is answered.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;

use crate::model::{Qos, Seq, Time};
use crate::protocol::Context;
use crate::protocol::rmp::{
    Batch, FeatureLevel, Outcome, PublisherId, Receipt, Refusal, Rmp, RoundNumber, Submission,
    Ticket, UnknownReason,
};

/// Each proposal has its own publisher id, so that a failed proposal does not bar the others. The
/// ids start here: clients count up from 0 and the governor down from the top, and neither gets
/// this far.
const FIRST_PUBLISHER: u64 = 1 << 63;

/// Names a proposal or a barrier until its answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct RequestId(u64);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The command is committed at `seq`, and this node's machine has applied it.
    Applied { seq: Seq, reply: Bytes },
    /// This node's machines have all that was committed when the barrier was asked for.
    Current,
    /// The request has had no effect, and never will.
    Refused(Failure),
    /// The command may or may not be applied.
    Unknown(UnknownReason),
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Ring(Refusal),
    #[error(
        "this needs feature level {needed}, which the ring reaches by itself once all its voters \
         and all members of subsystems have it; upgrade or start {}",
        if laggards.is_empty() { "any that lack it".to_owned() } else { laggards.join(", ") }
    )]
    Level { needed: FeatureLevel, laggards: Vec<String> },
    #[error("this node is fetching the state again after an upgrade; retry, or use another node")]
    IncompleteState,
}

#[derive(Debug, Default)]
pub struct Requests {
    issued: u64,
    submitted: BTreeMap<Ticket, RequestId>,
    /// Proposals that RMP has confirmed, by their seq, until the machine replies.
    committed: BTreeMap<Seq, RequestId>,
    barriers: Vec<Barrier>,
    answers: VecDeque<(RequestId, Answer)>,
}

#[derive(Debug)]
struct Barrier {
    id: RequestId,
    deadline: Time,
    stage: Stage,
}

#[derive(Clone, Copy, Debug)]
enum Stage {
    /// Waiting for this round, or a later one, to pass.
    Asking(RoundNumber),
    /// Waiting for the log to settle through this seq.
    Settling(Seq),
}

impl Requests {
    fn next_id(&mut self) -> RequestId {
        self.issued += 1;
        RequestId(self.issued)
    }

    pub fn poll_answer(&mut self) -> Option<(RequestId, Answer)> {
        self.answers.pop_front()
    }

    pub fn refuse(&mut self, failure: Failure) -> RequestId {
        let id = self.next_id();
        self.answers.push_back((id, Answer::Refused(failure)));
        id
    }

    /// Submits a batch of one command.
    pub fn propose(
        &mut self,
        now: Time,
        rmp: &mut Rmp,
        batch: Batch,
        timeout: Duration,
    ) -> RequestId {
        let id = self.next_id();
        let (publisher, qos) = (id.publisher(), Qos::Majority);
        let ticket = rmp.submit(now, Submission { publisher, qos, batch, queue: false, timeout });
        self.submitted.insert(ticket, id);
        id
    }

    pub fn is_waiting_for(&self, ticket: Ticket) -> bool {
        self.submitted.contains_key(&ticket)
    }

    pub fn handle_outcome(&mut self, rmp: &mut Rmp, ticket: Ticket, outcome: Outcome) {
        let Some(id) = self.submitted.remove(&ticket) else { return };
        rmp.end_publisher(id.publisher());
        match outcome {
            Outcome::Confirmed(Receipt { first, .. }) => {
                self.committed.insert(first.expect("a committed message has a seq"), id);
            }
            Outcome::Refused(refusal) => {
                self.answers.push_back((id, Answer::Refused(Failure::Ring(refusal))));
            }
            Outcome::Unknown(reason) => self.answers.push_back((id, Answer::Unknown(reason))),
        }
    }

    /// A machine has applied the command at `seq`, which may be one of this node's.
    pub fn handle_reply(&mut self, seq: Seq, reply: Bytes) {
        let id = self.committed.remove(&seq);
        self.answers.extend(id.map(|id| (id, Answer::Applied { seq, reply })));
    }

    /// Call this once the machines have applied all settled entries. RMP confirms a command as it
    /// settles, so a confirmed proposal that still has no reply was skipped by a snapshot, and its
    /// reply is lost.
    pub fn note_applied(&mut self) {
        while let Some((_, id)) = self.committed.pop_first() {
            self.answers.push_back((id, Answer::Unknown(UnknownReason::Abandoned)));
        }
    }

    pub fn raise_barrier(&mut self, now: Time, rmp: &mut Rmp, timeout: Duration) -> RequestId {
        let (id, stage) = (self.next_id(), Stage::Asking(rmp.request_barrier()));
        self.barriers.push(Barrier { id, deadline: now + timeout, stage });
        id
    }

    /// Call this after RMP's drive, once the machines have applied all settled entries.
    pub fn drive_barriers(&mut self, cx: &mut Context, rmp: &mut Rmp) {
        self.barriers.retain_mut(|barrier| {
            let answer = barrier.poll(cx, rmp);
            let is_open = answer.is_none();
            self.answers.extend(answer.map(|answer| (barrier.id, answer)));
            is_open
        });
        // Ask for another round if the last one failed, or could not begin for lack of a quorum.
        let is_asking = self.barriers.iter().any(|it| matches!(it.stage, Stage::Asking(_)));
        if is_asking && !rmp.is_raising_barrier() && rmp.has_quorum(cx.now) {
            rmp.request_barrier();
            cx.wake_at(cx.now);
        }
    }

    /// The node has closed, so no barrier will pass.
    pub fn close(&mut self) {
        let refused = || Answer::Refused(Failure::Ring(Refusal::Stopping));
        self.answers.extend(self.barriers.drain(..).map(|barrier| (barrier.id, refused())));
    }
}

impl RequestId {
    fn publisher(self) -> PublisherId {
        PublisherId(FIRST_PUBLISHER + self.0)
    }
}

impl Barrier {
    fn poll(&mut self, cx: &mut Context, rmp: &Rmp) -> Option<Answer> {
        if let Stage::Asking(round) = self.stage
            && let Some(passed) = rmp.passed_barrier().filter(|passed| passed.round >= round)
        {
            self.stage = Stage::Settling(passed.head);
        }
        match self.stage {
            _ if rmp.is_state_incomplete(cx.now) => Some(Answer::Refused(Failure::IncompleteState)),
            // If the log has since been truncated below `seq`, the dropped entries were never
            // committed.
            Stage::Settling(seq) if rmp.settled() >= seq.min(rmp.head().seq) => {
                Some(Answer::Current)
            }
            _ if cx.due(self.deadline) => {
                let refusal =
                    if rmp.has_quorum(cx.now) { Refusal::Busy } else { Refusal::NoQuorum };
                Some(Answer::Refused(Failure::Ring(refusal)))
            }
            _ => None,
        }
    }
}
