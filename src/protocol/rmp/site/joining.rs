//! Asks for a place in the ring, once this node has caught up as a listener.

use std::collections::BTreeMap;

use super::Rmp;
use crate::model::{NodeId, Time};
use crate::protocol::rmp::{Role, Voter};
use crate::protocol::{Context, Retry};
use crate::wire::Destination;
use crate::wire::proto::rmp as pb;
use crate::wire::proto::rmp::frame::Kind;

// These are multiples of `ring.fail_after`.
const ASK_EVERY: u32 = 3;
const WELCOME_LASTS: u32 = 10;

#[derive(Clone, Debug, Default)]
pub(super) struct Joining {
    retry: Retry,
    /// When each member last answered, which shows that traffic flows both ways.
    welcomes: BTreeMap<NodeId, Time>,
    /// The roster has had a voter with this node's name, which this node is to replace (rule 9).
    replacing: bool,
}

impl Joining {
    pub fn note_new_list(&mut self) {
        self.retry = Retry::default();
    }
}

impl Rmp {
    /// Another voter that has this node's name.
    pub(super) fn namesake(&self) -> Option<&Voter> {
        self.list()
            .voters
            .iter()
            .find(|voter| voter.name == self.settings.name && voter.id != self.me.id)
    }

    /// Whether another voter with this node's name is running, and so is not this node's earlier
    /// id. Only its Welcome proves that, since a parked ring can go on listing a dead member.
    pub(super) fn is_name_taken(&self, now: Time) -> bool {
        let is_running = |voter: &Voter| {
            self.list().in_ring(voter.id) && self.joining.welcomes.contains_key(&voter.id)
        };
        self.namesake().is_some_and(is_running) && self.ring_is_alive(now)
    }

    /// Whether this node has yet to take over the vote that it had under an earlier id.
    pub(super) fn is_replacing(&self, now: Time) -> bool {
        let is_due = self.namesake().is_some() || (self.joining.replacing && !self.is_voter());
        is_due && !self.wants_out_of_roster() && !self.is_name_taken(now)
    }

    fn wants_place(&self, now: Time) -> bool {
        if self.is_member() || self.wants_out_of_roster() || self.membership.stopping {
            return false;
        }
        let vacancy = self.list().voters.len() < self.settings.voters
            || self.silent_voter(now, self.settings.replace_after).is_some();
        // A ring that gives way to a rival must not grow until it outranks the rival. And a node
        // with an incomplete state must not become a voter, since others rely on voters for the
        // whole state.
        let may_grow = !self.is_outranked() && !self.is_state_incomplete(now);
        self.is_voter() || (may_grow && (self.insists() || vacancy))
    }

    fn insists(&self) -> bool {
        self.settings.role == Role::Voter || self.joining.replacing
    }

    pub(super) fn drive_joining(&mut self, cx: &mut Context) {
        if self.is_member() {
            self.joining = Joining::default();
        }
        let disk_keeps_up = self.journal.backlog() <= self.settings.limits.backlog / 4
            && !self.is_disk_stuck(cx.now);
        if self.is_member()
            || !self.can_commit(cx.now)
            || !disk_keeps_up
            || self.is_unfit()
            || self.fetcher.is_active()
        {
            return;
        }
        self.joining.replacing |= self.namesake().is_some();
        let fail_after = self.settings.fail_after;
        if !self.wants_place(cx.now)
            || !self.joining.retry.fire(cx, fail_after / 10, fail_after * ASK_EVERY)
        {
            return;
        }
        self.joining.welcomes.retain(|_, at| cx.now.since(*at) < fail_after * WELCOME_LASTS);
        let heard = self.joining.welcomes.keys().map(|id| id.0).collect();
        let join = pb::Join { head: self.log.head().into(), heard, insist: self.insists() };
        self.send(Destination::Voters, Kind::Join(join));
    }

    pub(super) fn handle_welcome(&mut self, now: Time, member: NodeId) {
        let news =
            self.list().in_ring(member) && self.joining.welcomes.insert(member, now).is_none();
        if news && self.unanswering_members().next().is_none() {
            self.joining.retry = Retry::default();
        }
    }

    fn unanswering_members(&self) -> impl Iterator<Item = &Voter> {
        let list = self.list();
        let answered = |id| id == self.me.id || self.joining.welcomes.contains_key(&id);
        list.voters.iter().filter(move |voter| list.in_ring(voter.id) && !answered(voter.id))
    }

    /// The members that keep this node out of the ring, because it cannot reach or hear them.
    pub(super) fn unreachable_members(&self, now: Time) -> Vec<String> {
        let kept_out = self.joining.retry.attempts() > 5 && self.wants_place(now);
        self.unanswering_members()
            .filter(|_| kept_out)
            .map(|voter| voter.name.to_string())
            .collect()
    }
}
