//! Replaces a lost token by opening a new epoch (rule 6).
//!
//! A voter that misses the token probes. If a majority misses it too, that voter coordinates an
//! election, and tells the owner of the highest log that it has won.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::Rmp;
use crate::model::{Epoch, MAX_VOTERS, NodeId, Position, Seq, Time};
use crate::protocol::rmp::mode::Mode;
use crate::protocol::rmp::tally::{Tally, Vote};
use crate::protocol::rmp::{List, Member};
use crate::protocol::{Context, Retry, doubled};
use crate::wire::Destination;
use crate::wire::proto::rmp as pb;
use crate::wire::proto::rmp::frame::Kind;

/// An election's patience doubles at most this often, to about 20 s by default.
const MAX_DOUBLINGS: u32 = 6;

#[derive(Clone, Debug, Default)]
pub(super) struct Reformation {
    probe: Option<Retry>,
    /// When each voter last said that it misses the token too.
    missing: BTreeMap<NodeId, Time>,
    /// The highest promise that any node has mentioned.
    highest: Epoch,
    /// Elections joined since this site last had a quorum.
    attempts: u32,
    ballot: Option<Ballot>,
    election: Option<Election>,
    /// The highest promise that the disk has been given.
    stored_promise: Epoch,
    told_outdated: Option<Time>,
}

/// This site's part in the promised epoch's election.
#[derive(Clone, Debug)]
struct Ballot {
    /// The site waits for the coordinator until the earlier of these: the end of its patience, and
    /// a timeout since it last heard the coordinator.
    patience_ends: Time,
    silence_ends: Time,
    asked: BTreeSet<NodeId>,
    owed: bool,
}

/// An election that this site coordinates.
#[derive(Clone, Debug)]
struct Election {
    opened: Time,
    /// How long this site's promise took to sync, which hints at how long the votes will take.
    sync_time: Option<Duration>,
    tally: Tally,
    majority_since: Option<Time>,
    /// The one winner that the epoch ever has (rule 2), and when it was named.
    win: Option<(pb::Win, Time)>,
    retry: Retry,
}

impl Reformation {
    /// The token has been heard, or a higher epoch has overtaken whatever was under way.
    pub fn note_token(&mut self) {
        (self.probe, self.ballot, self.election) = (None, None, None);
        self.missing.clear();
    }

    pub fn note_success(&mut self) {
        self.attempts = 0;
    }

    pub fn is_voting(&self, now: Time) -> bool {
        self.election.is_some() || self.ballot.as_ref().is_some_and(|ballot| now < ballot.ends())
    }
}

impl Ballot {
    fn ends(&self) -> Time {
        self.patience_ends.min(self.silence_ends)
    }
}

fn node_ids(ids: &[u64]) -> BTreeSet<NodeId> {
    ids.iter().take(2 * MAX_VOTERS).copied().map(NodeId).collect()
}

impl Rmp {
    pub(super) fn drive_reformation(&mut self, cx: &mut Context) {
        self.cast_vote(cx.now);
        self.drive_election(cx);
        let holding = self.reformation.election.is_some()
            || self.reformation.ballot.as_ref().is_some_and(|ballot| !cx.due(ballot.ends()));
        if self.hears_token(cx.now) || holding || !self.is_voter() {
            self.reformation.probe = None;
        } else {
            self.probe(cx);
        }
    }

    fn roster(&self) -> Vec<u64> {
        self.list().voters.iter().map(|voter| voter.id.0).collect()
    }

    fn probe(&mut self, cx: &mut Context) {
        #[cfg(test)]
        if self.has_bug(super::Bug::NoReformation) {
            return;
        }
        let (fail_after, patience) = (self.settings.fail_after, self.patience());
        let agreeing =
            self.reformation.missing.iter().filter(|(_, at)| cx.now.since(**at) < patience);
        if self.list().is_majority(agreeing.map(|(&id, _)| id).chain([self.me.id])) {
            return self.open_epoch(cx);
        }
        // Every site misses the token at the same moment, so a random wait lets one of them lead.
        let spread = doubled(fail_after / 30, self.reformation.attempts.min(5));
        let probe =
            self.reformation.probe.get_or_insert_with(|| Retry::at(cx.now + cx.jitter(spread)));
        if probe.fire(cx, self.round_trip.timeout().max(fail_after / 60), fail_after * 2) {
            self.send(Destination::Voters, Kind::Probe(pb::Probe { asked: self.roster() }));
        }
    }

    pub(super) fn handle_probe(&mut self, cx: &mut Context, from: NodeId, probe: &pb::Probe) {
        if probe.asked.contains(&self.me.id.0) {
            // Sites last heard the token at slightly different times, so nearly missing it counts.
            let hears = self.hears_token(cx.now + self.settings.fail_after / 4);
            // A coordinator whose promise is not yet synced does not count as electing, since its
            // disk may never finish.
            let electing = match &self.reformation.election {
                Some(election) => election.sync_time.is_some(),
                None => self.reformation.is_voting(cx.now),
            };
            let reply = pb::ProbeReply {
                missing: !hears && !electing,
                promise: self.identity.promise.into(),
            };
            self.send(Destination::Node(from), Kind::ProbeReply(reply));
        }
        self.wake_token(cx.now, Duration::ZERO);
    }

    pub(super) fn handle_probe_reply(&mut self, now: Time, from: NodeId, reply: pb::ProbeReply) {
        self.note_promise(reply.promise.into());
        if reply.missing && self.reformation.probe.is_some() && self.list().is_voter(from) {
            self.reformation.missing.insert(from, now);
        } else {
            self.reformation.missing.remove(&from);
        }
    }

    fn note_promise(&mut self, promise: Epoch) {
        if self.is_plausible(promise) {
            self.reformation.highest = self.reformation.highest.max(promise);
        }
    }

    /// An epoch above all that this site knows of.
    pub(super) fn next_epoch(&self) -> Epoch {
        let highest = self.reformation.highest.max(self.identity.promise);
        Epoch { counter: highest.counter.saturating_add(1), coordinator: self.me.id }
    }

    fn open_epoch(&mut self, cx: &mut Context) {
        let epoch = self.next_epoch();
        tracing::debug!(epoch = epoch.counter, "opening an epoch");
        self.stats.elections += 1;
        self.raise_promise(cx, epoch);
        self.reformation.attempts += 1;
        self.store_promise();
        self.reformation.election = Some(Election {
            opened: cx.now,
            sync_time: None,
            tally: Tally::default(),
            majority_since: None,
            win: None,
            retry: Retry::default(),
        });
    }

    fn store_promise(&mut self) {
        if self.reformation.stored_promise < self.identity.promise {
            self.reformation.stored_promise = self.identity.promise;
            self.store_identity();
        }
    }

    /// How long an election may take. It grows until it outlasts the slowest disk that is needed.
    fn election_patience(&self, cx: &mut Context) -> Duration {
        let base = doubled(self.patience(), self.reformation.attempts.min(MAX_DOUBLINGS)) / 2;
        base + cx.jitter(base / 2)
    }

    fn drive_election(&mut self, cx: &mut Context) {
        // No one hears of the epoch before its promise is synced, so no restart opens it again.
        let synced = self.journal.is_synced();
        let Some(mut election) =
            self.reformation.election.take_if(|e| synced || e.sync_time.is_some())
        else {
            return;
        };
        let sync_time = *election.sync_time.get_or_insert(cx.now.since(election.opened));
        if self.reformation.ballot.is_none() {
            let ends = cx.now + self.election_patience(cx) + sync_time * 3;
            let asked = BTreeSet::new();
            self.reformation.ballot =
                Some(Ballot { patience_ends: ends, silence_ends: ends, asked, owed: false });
        }
        if election.win.is_none() {
            self.count_votes(cx, &mut election, sync_time);
        }
        let patience_ends = self.reformation.ballot.as_ref().map_or(cx.now, Ballot::ends);
        let ends =
            election.win.as_ref().map_or(patience_ends, |(_, named)| *named + self.patience());
        if cx.due(ends) {
            self.reformation.ballot = None;
            return;
        }
        let period = self.round_trip.timeout().max(self.settings.fail_after / 60);
        let longest =
            if election.majority_since.is_some() { period } else { self.settings.fail_after / 6 };
        let due = election.retry.fire(cx, period, longest);
        let (win, asked) = (election.win.clone(), self.electorate(&election));
        self.reformation.election = Some(election);
        match win.filter(|_| due) {
            Some((win, _)) if win.winner == Some(self.me.into()) => self.handle_win(cx, win),
            Some((win, _)) => self
                .send(Destination::Node(NodeId(win.winner.unwrap_or_default().id)), Kind::Win(win)),
            None if due => self.ask_for_votes(&asked),
            None => {}
        }
    }

    /// This site's roster, and that of the highest log so far.
    fn electorate(&self, election: &Election) -> BTreeSet<NodeId> {
        let theirs =
            election.tally.highest().into_iter().flat_map(|vote| vote.roster.iter().copied());
        self.list().voters.iter().map(|voter| voter.id).chain(theirs).collect()
    }

    fn ask_for_votes(&mut self, asked: &BTreeSet<NodeId>) {
        let elect = pb::Elect {
            epoch: self.identity.promise.into(),
            asked: asked.iter().map(|id| id.0).collect(),
        };
        for &id in asked {
            if !self.list().is_voter(id) && id != self.me.id {
                self.send(Destination::Node(id), Kind::Elect(elect.clone()));
            }
        }
        self.send(Destination::Voters, Kind::Elect(elect));
    }

    fn count_votes(&mut self, cx: &mut Context, election: &mut Election, sync_time: Duration) {
        if self.journal.is_synced() {
            election.tally.insert(self.vote(cx.now, &self.electorate(election)));
        }
        let Some(verdict) = election.tally.verdict(self.log.committed(), cx.rng) else { return };
        // A majority is enough, but wait briefly, so that slightly slower voters keep their places
        // in the ring. After a failed election, their votes may also make a majority without the
        // last winner.
        let fail_after = self.settings.fail_after;
        let failures = self.reformation.attempts.saturating_sub(1).min(MAX_DOUBLINGS);
        let grace = doubled(fail_after / 15, failures)
            + sync_time.min(fail_after)
            + self.round_trip.smoothed() * 2;
        if election.majority_since.is_none() {
            election.retry = Retry::default();
        }
        let since = *election.majority_since.get_or_insert(cx.now);
        if verdict.whole || cx.due(since + grace) {
            let win = pb::Win {
                epoch: self.identity.promise.into(),
                winner: Some(verdict.winner.into()),
                last: verdict.last.into(),
                members: verdict.members.into_iter().map(Into::into).collect(),
            };
            (election.win, election.retry) = (Some((win, cx.now)), Retry::default());
        }
    }

    /// Whether this site has seen the promised epoch's token, or its entries.
    fn epoch_has_begun(&self) -> bool {
        self.mode != Mode::Reforming || self.log.head().epoch == self.identity.promise
    }

    pub(super) fn handle_elect(&mut self, cx: &mut Context, elect: pb::Elect) {
        let epoch = Epoch::from(elect.epoch);
        if !self.raise_promise(cx, epoch)
            || self.epoch_has_begun()
            || epoch.coordinator == self.me.id
        {
            return;
        }
        self.store_promise();
        let (asked, silence_ends) = (node_ids(&elect.asked), cx.now + self.patience());
        if let Some(ballot) = &mut self.reformation.ballot {
            ballot.owed |= asked.contains(&self.me.id);
            (ballot.asked, ballot.silence_ends) = (asked, silence_ends);
        } else {
            self.reformation.attempts += 1;
            let patience_ends = cx.now + self.election_patience(cx);
            self.reformation.ballot =
                Some(Ballot { patience_ends, silence_ends, asked, owed: true });
        }
    }

    /// Answers the coordinator, once the promise and the whole log are synced.
    fn cast_vote(&mut self, now: Time) {
        let ready = self.journal.is_synced() && !self.epoch_has_begun();
        let Some(ballot) = self.reformation.ballot.as_mut().filter(|ballot| ballot.owed && ready)
        else {
            return;
        };
        ballot.owed = false;
        let asked = ballot.asked.clone();
        let Vote { last, hears, recent, unfit, .. } = self.vote(now, &asked);
        let vote = pb::Vote {
            epoch: self.identity.promise.into(),
            last: last.into(),
            roster: self.roster(),
            hears: hears.iter().map(|id| id.0).collect(),
            recent: recent.0,
            unfit,
        };
        // The vote is multicast too, so that the other voters learn that they can hear this site.
        if asked.contains(&self.me.id) {
            self.send(Destination::Group, Kind::Vote(vote.clone()));
        }
        self.send(Destination::Node(self.identity.promise.coordinator), Kind::Vote(vote));
    }

    fn vote(&self, now: Time, asked: &BTreeSet<NodeId>) -> Vote {
        let just_heard =
            |id: &NodeId| self.heard.get(id).is_some_and(|&at| now.since(at) < self.patience() / 2);
        Vote {
            from: self.me,
            last: self.log.head(),
            roster: node_ids(&self.roster()),
            hears: asked.iter().copied().filter(just_heard).collect(),
            recent: self.log.recent(),
            unfit: self.is_unfit(),
        }
    }

    pub(super) fn handle_vote(&mut self, from: Member, vote: pb::Vote) {
        if let Some(election) = &mut self.reformation.election
            && Epoch::from(vote.epoch) == self.identity.promise
        {
            let (roster, hears) = (node_ids(&vote.roster), node_ids(&vote.hears));
            election.tally.insert(Vote {
                from,
                last: vote.last.into(),
                roster,
                hears,
                recent: Seq(vote.recent),
                unfit: vote.unfit,
            });
        }
    }

    pub(super) fn handle_win(&mut self, cx: &mut Context, win: pb::Win) {
        // A win is valid only for the run of the node that voted, and only if its log is unchanged
        // since the vote (rule 2).
        let mine =
            win.winner == Some(self.me.into()) && Position::from(win.last) == self.log.head();
        if !mine || Epoch::from(win.epoch) != self.identity.promise || self.epoch_has_begun() {
            return;
        }
        let members = win.members.into_iter().map(Member::from).collect();
        let list = List { members, recovered: false, ..List::clone(self.list()) };
        if list.is_valid() {
            self.open_ring(cx, list);
        }
    }

    /// This site cannot follow a ring below its promise, so it asks the ring to move above it.
    pub(super) fn tell_outdated(&mut self, now: Time, member: NodeId) {
        let stranded = !self.hears_token(now) && !self.reformation.is_voting(now);
        if stranded
            && self.reformation.told_outdated.is_none_or(|told| now.since(told) > self.patience())
        {
            self.reformation.told_outdated = Some(now);
            self.send(
                Destination::Node(member),
                Kind::Outdated(pb::Outdated { promise: self.identity.promise.into() }),
            );
        }
    }

    pub(super) fn handle_outdated(&mut self, cx: &mut Context, outdated: pb::Outdated) {
        self.note_promise(outdated.promise.into());
        if self.reformation.highest > self.identity.promise
            && self.is_voter()
            && self.hears_token(cx.now)
        {
            self.open_epoch(cx);
        }
    }
}
