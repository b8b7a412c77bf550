//! Barriers: proof, without a disk write, that this log has every entry that was committed before a
//! given time.
//!
//! A majority of this node's latest roster must answer that they have promised the same epoch as
//! this node, and have the same latest list. Any majority that had committed a different or later
//! entry would share a voter with the majority that answered (rules 6 and 7). So every entry that
//! was committed before the question was sent is at or before the head in one of the answers.
//!
//! One round of questions serves every caller that was waiting when it began.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::log::Log;
use crate::model::{Epoch, NodeId, Position, Seq, Time};
use crate::protocol::{Context, Retry};
use crate::wire::proto::rmp as pb;
use crate::wire::proto::rmp::frame::Kind;

/// After this many attempts, a node suspects that the voters cannot hear it.
const PROXY_AFTER: u32 = 4;
const MAX_CLIENTS: usize = 256;

/// Numbers the rounds of one run of a node, in the order in which they begin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct RoundNumber(u64);

/// A barrier that has passed: the log through `head` has all that was committed by the time
/// `began`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Passed {
    pub round: RoundNumber,
    pub began: Time,
    pub head: Seq,
}

#[derive(Clone, Debug, Default)]
pub struct Barriers {
    round: Option<Round>,
    latest: RoundNumber,
    /// Who waits for the next round: this node if `wanted`, and the `clients` for which it is a
    /// proxy, each with the id of the client's own round.
    wanted: bool,
    clients: BTreeMap<NodeId, u64>,
    passed: Option<Passed>,
}

#[derive(Clone, Debug)]
struct Round {
    /// Random, so that no answer to an earlier run of the node counts.
    id: u64,
    began: Time,
    retry: Retry,
    answers: BTreeMap<NodeId, Answer>,
    /// The head that a proxy has vouched for.
    vouched: Option<Position>,
    clients: BTreeMap<NodeId, u64>,
}

#[derive(Clone, Copy, Debug)]
struct Answer {
    head: Position,
    list: Position,
}

/// What a round depends on.
pub struct Situation<'a> {
    pub me: NodeId,
    pub log: &'a Log,
    pub promise: Epoch,
    pub has_quorum: bool,
    pub is_member: bool,
    pub hears_token: bool,
    pub upstream: Option<NodeId>,
    /// The first pause between two questions, the longest, and how long a round may take.
    pub first_pause: Duration,
    pub longest_pause: Duration,
    pub limit: Duration,
}

impl Barriers {
    /// Asks for another round, and returns its number. A round that fails is not tried again.
    pub fn request(&mut self) -> RoundNumber {
        self.wanted = true;
        RoundNumber(self.latest.0 + 1)
    }

    /// Whether a round is under way, or has been requested here.
    pub fn is_busy(&self) -> bool {
        self.round.is_some() || self.wanted
    }

    /// The round that passed in the last [`poll`](Self::poll), if any.
    pub fn passed(&self) -> Option<Passed> {
        self.passed
    }

    pub(super) fn has_work(&self) -> bool {
        self.is_busy() || !self.clients.is_empty() || self.passed.is_some()
    }

    /// Returns the answer to a direct question. A request to act as proxy is answered by a later
    /// round.
    pub(super) fn handle_check(
        &mut self,
        from: NodeId,
        pb::Check { round, by_proxy }: pb::Check,
        (log, promise): (&Log, Epoch),
    ) -> Option<pb::Checked> {
        if !by_proxy {
            let Answer { head, list } = Answer::of(log, promise)?;
            return Some(pb::Checked { round, head: head.into(), list: list.into() });
        }
        let is_served = self.round.as_ref().is_some_and(|it| it.clients.get(&from) == Some(&round));
        if !is_served && self.clients.len() < MAX_CLIENTS {
            self.clients.insert(from, round);
        }
        None
    }

    pub(super) fn handle_checked(&mut self, from: NodeId, checked: pb::Checked) {
        let round = self.round.as_mut().filter(|round| round.id == checked.round);
        let (Some(round), head) = (round, checked.head.into()) else { return };
        if checked.list.is_none() {
            round.vouched.get_or_insert(head);
            return;
        }
        // Under load a voter's head keeps moving, and this log might never reach the latest. So the
        // voter's first answer is kept, unless its list has changed.
        let answer = Answer { head, list: checked.list.into() };
        let kept = round.answers.entry(from).or_insert(answer);
        if kept.list != answer.list {
            *kept = answer;
        }
    }

    /// Moves the round on, and returns the frames to send.
    pub(super) fn poll(&mut self, cx: &mut Context, situation: &Situation) -> Vec<(NodeId, Kind)> {
        self.passed = None;
        let mut frames = Vec::new();
        let round = self.round.take().or_else(|| self.begin_round(cx, situation.has_quorum));
        let Some(mut round) = round else { return frames };
        if round.has_passed(situation) {
            let head = situation.log.head();
            self.passed = Some(Passed { round: self.latest, began: round.began, head: head.seq });
            let vouch = |round| Kind::Checked(pb::Checked { round, head: head.into(), list: None });
            frames.extend(round.clients.into_iter().map(|(client, id)| (client, vouch(id))));
        } else if !cx.due(round.began + situation.limit) {
            if round.retry.fire(cx, situation.first_pause, situation.longest_pause) {
                frames = round.questions(cx, situation);
            }
            self.round = Some(round);
            return frames;
        }
        if self.wanted || !self.clients.is_empty() {
            cx.wake_at(cx.now);
        }
        frames
    }

    fn begin_round(&mut self, cx: &mut Context, has_quorum: bool) -> Option<Round> {
        let (wanted, clients) =
            (std::mem::take(&mut self.wanted), std::mem::take(&mut self.clients));
        // Without a quorum, proxies could keep one another asking for ever.
        if !has_quorum || (!wanted && clients.is_empty()) {
            return None;
        }
        self.latest.0 += 1;
        let (retry, answers, vouched) = Default::default();
        Some(Round { id: cx.rng.random(), began: cx.now, retry, answers, vouched, clients })
    }
}

impl Round {
    fn has_passed(&self, &Situation { me, log, promise, .. }: &Situation) -> bool {
        let by_majority = |own: Answer| {
            let counts = |answer: &Answer| answer.list == own.list && log.contains(answer.head);
            let others = self.answers.iter().filter(|(_, answer)| counts(answer));
            log.list().is_majority(others.map(|(&id, _)| id).chain([me]))
        };
        self.vouched.is_some_and(|head| log.contains(head))
            || Answer::of(log, promise).is_some_and(by_majority)
    }

    fn questions(&self, cx: &mut Context, situation: &Situation) -> Vec<(NodeId, Kind)> {
        let ask = |peer, by_proxy| (peer, Kind::Check(pb::Check { round: self.id, by_proxy }));
        if !situation.hears_token {
            return Vec::from_iter(situation.upstream.map(|proxy| ask(proxy, true)));
        }
        let is_unheard = self.answers.is_empty() && self.retry.attempts() > PROXY_AFTER;
        let needs_proxy = is_unheard && !situation.is_member && self.clients.is_empty();
        let proxy = needs_proxy.then(|| cx.neighbours.choose(cx.rng)).flatten();
        let voters = situation.log.list().voters.iter().filter(|voter| voter.id != situation.me);
        voters.map(|voter| ask(voter.id, false)).chain(proxy.map(|it| ask(it.id, true))).collect()
    }
}

impl Answer {
    /// This node's answer, or `None` if its log has yet to reach the promised epoch.
    fn of(log: &Log, promise: Epoch) -> Option<Self> {
        let head = log.head();
        let list = Position { seq: log.state().list_seq, ..head };
        (head.epoch == promise && !log.is_empty()).then_some(Self { head, list })
    }
}
