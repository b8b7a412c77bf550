//! Barriers: proof, without a disk write, that this log has all that was committed by some time.
//!
//! A majority of this site's latest roster must answer that they have promised its epoch, and have
//! the same latest list. Any majority that had committed something else or something later would
//! share a voter with that one (rules 6 and 7). So whatever was committed before the question was
//! sent lies within one of their heads.

use std::collections::BTreeMap;

use rand::RngExt;
use rand::seq::IndexedRandom;

use super::Rmp;
use crate::model::{NodeId, Position, Time};
use crate::protocol::{Context, Retry};
use crate::wire::Destination;
use crate::wire::proto::rmp as pb;
use crate::wire::proto::rmp::frame::Kind;

/// After this many attempts, a site suspects that the voters cannot hear it.
const PROXY_AFTER: u32 = 4;
const MAX_CLIENTS: usize = 256;

#[derive(Clone, Debug, Default)]
pub(super) struct Barriers {
    round: Option<Round>,
    /// Who waits for the next round: this site, and those whose proxy it is, with their rounds.
    wanted: bool,
    clients: BTreeMap<NodeId, u64>,
    passed: Option<Time>,
}

#[derive(Clone, Debug)]
struct Round {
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

impl Rmp {
    /// Starts a barrier, unless one is under way. Returns whether it did.
    pub fn raise_barrier(&mut self) -> bool {
        self.barriers.round.is_none() && !std::mem::replace(&mut self.barriers.wanted, true)
    }

    /// If the last [`drive`](Self::drive) passed a barrier: a time by which nothing was committed
    /// that the log now lacks.
    pub fn take_barrier(&mut self) -> Option<Time> {
        self.barriers.passed.take()
    }

    fn answer(&self) -> Option<Answer> {
        let head = self.log.head();
        let list = Position { seq: self.log.state().list_seq, ..head };
        (head.epoch == self.identity.promise && !self.log.is_empty())
            .then_some(Answer { head, list })
    }

    pub(super) fn handle_check(&mut self, from: NodeId, pb::Check { round, by_proxy }: pb::Check) {
        let Barriers { round: current, clients, .. } = &mut self.barriers;
        if by_proxy {
            let is_served =
                current.as_ref().is_some_and(|it| it.clients.get(&from) == Some(&round));
            if !is_served && clients.len() < MAX_CLIENTS {
                clients.insert(from, round);
            }
        } else if let Some(Answer { head, list }) = self.answer() {
            let checked = pb::Checked { round, head: head.into(), list: list.into() };
            self.send(Destination::Node(from), Kind::Checked(checked));
        }
    }

    pub(super) fn handle_checked(&mut self, from: NodeId, checked: pb::Checked) {
        let round = self.barriers.round.as_mut().filter(|round| round.id == checked.round);
        let (Some(round), head) = (round, checked.head.into()) else { return };
        if checked.list.is_none() {
            round.vouched.get_or_insert(head);
            return;
        }
        // Under load the heads keep moving, so the first is kept for as long as it can count.
        let answer = Answer { head, list: checked.list.into() };
        let kept = round.answers.entry(from).or_insert(answer);
        if kept.list != answer.list {
            *kept = answer;
        }
    }

    pub(super) fn drive_barriers(&mut self, cx: &mut Context) {
        self.barriers.passed = None;
        let Some(mut round) = self.barriers.round.take().or_else(|| self.begin_round(cx)) else {
            return;
        };
        if self.has_passed(&round) {
            self.barriers.passed = Some(round.began);
            for (client, round) in round.clients {
                let checked = pb::Checked { round, head: self.log.head().into(), list: None };
                self.send(Destination::Node(client), Kind::Checked(checked));
            }
        } else if !cx.due(round.began + self.patience() * 2) {
            let longest = self.settings.fail_after / 10;
            if round.retry.fire(cx, self.round_trip.timeout(), longest) {
                self.send_checks(cx, &round);
            }
            self.barriers.round = Some(round);
            return;
        }
        if !self.barriers.clients.is_empty() {
            cx.wake_at(cx.now);
        }
    }

    fn begin_round(&mut self, cx: &mut Context) -> Option<Round> {
        let wanted = std::mem::take(&mut self.barriers.wanted);
        let clients = std::mem::take(&mut self.barriers.clients);
        // Without a quorum, proxies could keep one another asking for ever.
        ((wanted || !clients.is_empty()) && self.has_quorum(cx.now)).then(|| Round {
            id: cx.rng.random(),
            began: cx.now,
            retry: Retry::default(),
            answers: BTreeMap::new(),
            vouched: None,
            clients,
        })
    }

    fn has_passed(&self, round: &Round) -> bool {
        let by_majority = |own: Answer| {
            let counts =
                |answer: &Answer| answer.list == own.list && self.log.contains(answer.head);
            let others = round.answers.iter().filter(|(_, answer)| counts(answer));
            self.list().is_majority(others.map(|(&id, _)| id).chain([self.me.id]))
        };
        round.vouched.is_some_and(|head| self.log.contains(head))
            || self.answer().is_some_and(by_majority)
    }

    fn send_checks(&mut self, cx: &mut Context, round: &Round) {
        let check = |by_proxy| Kind::Check(pb::Check { round: round.id, by_proxy });
        let proxy = if self.hears_token(cx.now) {
            for (voter, _) in self.voters().collect::<Vec<_>>() {
                self.send(Destination::Node(voter), check(false));
            }
            let is_unheard = round.answers.is_empty() && round.retry.attempts() > PROXY_AFTER;
            let may_ask = is_unheard && !self.is_member() && round.clients.is_empty();
            may_ask.then(|| cx.neighbours.choose(cx.rng)).flatten().map(|peer| peer.id)
        } else {
            self.relaying.tree.upstream()
        };
        if let Some(proxy) = proxy {
            self.send(Destination::Node(proxy), check(true));
        }
    }
}
