//! Changes of the ring and the roster, which the token site appends to the log (rule 7).

use std::cmp::{Ordering, Reverse};
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use super::Rmp;
use crate::model::{MAX_VOTERS, NodeId, Position, Seq, Time};
use crate::protocol::rmp::mode::Mode;
use crate::protocol::rmp::queue::Ack;
use crate::protocol::rmp::{FeatureLevel, List, Member, Role, Settings};
use crate::protocol::{Context, Retry, doubled};
use crate::wire::proto::rmp as pb;
use crate::wire::proto::rmp::frame::Kind;
use crate::wire::{Destination, Peer};

const MAX_APPLICANTS: usize = 2 * MAX_VOTERS;

// These are multiples of `ring.fail_after`.
/// The longest that a site that keeps dropping out must wait, and how soon its drops are forgiven.
const LONGEST_PENALTY: u32 = 100;
const FORGIVE_AFTER: u32 = 200;
/// How long a voter must be silent before a node of the same name can take its place.
const NAMESAKE_SILENCE: u32 = 5;
/// How soon a node that still wants a vote asks for it again.
const ASKS_AGAIN_WITHIN: u32 = 10;
/// How long a member's disk may hold up the levels that wait for the whole ring.
const DISK_STUCK_AFTER: u32 = 10;

#[derive(Clone, Debug, Default)]
pub(super) struct Membership {
    applicants: BTreeMap<NodeId, Applicant>,
    departures: BTreeMap<NodeId, Departure>,
    drops: BTreeMap<NodeId, Drops>,
    /// This node is shutting down, or has been told to give up its vote.
    pub stopping: bool,
    pub left: bool,
    /// When the roster grew, if it has not shrunk since. The new voter may replace a silent voter.
    grew: Option<Time>,
    /// The last node that asked for a vote while it ran too old a release, and when it asked.
    outdated: Option<(Arc<str>, Time)>,
    farewell: Option<Farewell>,
    retry: Retry,
}

#[derive(Clone, Debug)]
struct Applicant {
    peer: Arc<Peer>,
    join: pb::Join,
    heard: Time,
}

#[derive(Clone, Debug)]
struct Departure {
    /// The member that asked, if the node asked for its own departure.
    own: Option<Member>,
    roster: bool,
    /// When the departure was first requested, and last.
    since: Time,
    heard: Time,
}

#[derive(Clone, Copy, Debug)]
struct Drops {
    count: u32,
    barred_until: Time,
}

/// A site that has left the ring may still hold the only copy of a packet. So it waits for an Ack
/// from each remaining member, which shows that the member has everything. Counting timestamps
/// would not do, because packets take timestamps too.
#[derive(Clone, Debug)]
struct Farewell {
    /// The seq of the list that took this site out of the ring.
    seq: Seq,
    awaited: BTreeSet<NodeId>,
}

impl Membership {
    /// Whether this run of the node was a member, and no longer is.
    pub fn has_dropped_out(&self) -> bool {
        self.farewell.is_some()
    }

    pub fn note_ack(&mut self, ack: &Ack) {
        if let Some(farewell) =
            self.farewell.as_mut().filter(|farewell| ack.previous.seq >= farewell.seq)
            && farewell.awaited.remove(&ack.from)
        {
            self.retry = Retry::default();
        }
    }

    /// Makes a site that keeps dropping out wait longer each time.
    pub fn note_drops(&mut self, now: Time, old: &List, new: &List, fail_after: Duration) {
        self.drops.retain(|&id, drops| {
            new.is_voter(id) && now.since(drops.barred_until) < fail_after * FORGIVE_AFTER
        });
        for member in old.members.iter().filter(|member| !new.in_ring(member.id)) {
            let count = self.drops.get(&member.id).map_or(0, |drops| drops.count + 1);
            let penalty =
                (doubled(fail_after, count) - fail_after).min(fail_after * LONGEST_PENALTY);
            self.drops.insert(member.id, Drops { count, barred_until: now + penalty });
        }
    }
}

impl Rmp {
    /// Called just before `list` is appended at `seq`.
    pub(super) fn note_new_list(&mut self, now: Time, list: &List, seq: Seq) {
        if list.members.contains(&self.me) {
            self.membership.farewell = None;
        } else if self.is_member() {
            let awaited = list.members.iter().map(|member| member.id).collect();
            self.membership.farewell = Some(Farewell { seq, awaited });
        } else if let Some(farewell) = &mut self.membership.farewell {
            farewell.awaited.retain(|&id| list.in_ring(id));
        }
        match list.voters.len().cmp(&self.list().voters.len()) {
            Ordering::Greater => self.membership.grew = Some(now),
            Ordering::Less => self.membership.grew = None,
            Ordering::Equal => {}
        }
        for voter in &list.voters {
            self.heard.entry(voter.id).or_insert(now);
        }
        self.membership.retry = Retry::default();
        self.joining.note_new_list();
    }

    pub(super) fn handle_join(
        &mut self,
        cx: &mut Context,
        peer: &Arc<Peer>,
        level: FeatureLevel,
        join: pb::Join,
    ) {
        if !self.is_member() {
            return;
        }
        self.send(Destination::Node(peer.id), Kind::Welcome(pb::Welcome {}));
        let is_current = level >= self.lowest_level_of_members();
        if level < self.ring_level() {
            self.membership.outdated = Some((peer.name.clone(), cx.now));
        }
        if !is_current && !self.list().is_voter(peer.id) {
            return;
        }
        // A joiner needs a Welcome from every member, so a dead member would block all joiners.
        // Only a moving token detects a dead member.
        self.wake_token(cx.now, Duration::ZERO);
        let head = Position::from(join.head);
        let caught_up = head.epoch == self.log.head().epoch && head.seq.next() >= self.log.recent();
        let applicants = &mut self.membership.applicants;
        applicants.retain(|_, applicant| cx.now.since(applicant.heard) < self.settings.fail_after);
        if is_current
            && caught_up
            && (applicants.len() < MAX_APPLICANTS || self.log.list().is_voter(peer.id))
        {
            applicants.insert(peer.id, Applicant { peer: peer.clone(), join, heard: cx.now });
        }
    }

    pub(super) fn handle_depart(&mut self, cx: &mut Context, from: Member, depart: pb::Depart) {
        let node = NodeId(depart.node);
        if self.is_member() && self.list().is_voter(node) {
            let own = Some(from).filter(|from| from.id == node);
            let departures = &mut self.membership.departures;
            let earlier = departures
                .get(&node)
                .filter(|earlier| cx.now.since(earlier.heard) < self.settings.fail_after);
            let since = earlier.map_or(cx.now, |earlier| earlier.since);
            departures.insert(node, Departure { own, roster: depart.roster, since, heard: cx.now });
            self.membership.applicants.remove(&node);
            self.wake_token(cx.now, Duration::ZERO);
        }
    }

    pub(super) fn request_departure(&mut self, cx: &mut Context, node: NodeId, roster: bool) {
        let depart = pb::Depart { node: node.0, roster };
        self.send(Destination::Voters, Kind::Depart(depart));
        self.handle_depart(cx, self.me, depart);
    }

    /// The change that the token site should append now, if any.
    pub(super) fn next_list(&mut self, now: Time) -> Option<List> {
        // One change at a time, and none before the epoch's first entry is committed.
        if self.log.committed() < self.log.state().list_seq {
            return None;
        }
        let Membership { applicants, departures, .. } = &mut self.membership;
        let fresh = |heard| now.since(heard) < self.settings.fail_after;
        applicants.retain(|_, applicant| fresh(applicant.heard));
        departures.retain(|_, departure| fresh(departure.heard));
        let mut list =
            self.departure().or_else(|| self.dismissal(now)).or_else(|| self.admission(now))?;
        list.recovered = false;
        Some(list)
    }

    fn departure(&self) -> Option<List> {
        let list = self.list();
        self.membership.departures.iter().find_map(|(&id, departure)| {
            // Only the run of the node that is in the ring can give up that place.
            let allowed = match departure.own {
                Some(member) if list.members.contains(&member) => true,
                _ => departure.roster && list.is_voter(id) && !list.in_ring(id),
            };
            // A member may have died unnoticed, and the smaller roster must not depend on it.
            let alive = |member: &Member| {
                member.id == self.me.id
                    || self.heard.get(&member.id).is_some_and(|&heard| heard > departure.since)
            };
            let smaller = list.without(id, departure.roster).filter(|_| allowed)?;
            (!departure.roster || smaller.members.iter().all(alive)).then_some(smaller)
        })
    }

    fn admission(&self, now: Time) -> Option<List> {
        let list = self.list();
        let eligible = |Applicant { peer, join, .. }: &&Applicant| {
            #[cfg(test)]
            if self.has_bug(super::Bug::OneWayJoin) {
                return !list.in_ring(peer.id);
            }
            let proven = list
                .members
                .iter()
                .all(|member| member.id == peer.id || join.heard.contains(&member.id.0));
            let barred =
                self.membership.drops.get(&peer.id).is_some_and(|drops| now < drops.barred_until);
            // Ignore a Join from before the latest list: its sender may since have joined and left
            // again.
            let current = Position::from(join.head).seq >= self.log.state().list_seq;
            // An earlier boot that is still in the ring is dropped by a reformation first.
            proven && current && !barred && !list.in_ring(peer.id)
        };
        let mut applicants: Vec<_> = self.membership.applicants.values().filter(eligible).collect();
        applicants.sort_by_key(|applicant| {
            Reverse((list.is_voter(applicant.peer.id), applicant.join.insist))
        });
        applicants.into_iter().find_map(|applicant| self.list_for(now, applicant))
    }

    fn list_for(&self, now: Time, Applicant { peer, join, .. }: &Applicant) -> Option<List> {
        let list = self.list();
        if !list.is_voter(peer.id) {
            // Remove the applicant's old id first, so that the quorum never depends on a node that
            // is gone.
            if let Some(namesake) = list.voters.iter().find(|voter| voter.name == peer.name) {
                let gone =
                    self.is_silent(now, namesake.id, self.settings.fail_after * NAMESAKE_SILENCE);
                return gone.then(|| list.without(namesake.id, true)).flatten();
            }
            let silent = self.silent_voter(now, self.settings.replace_after);
            let target = self.settings.voters.max(self.fewest_voters());
            let has_place = list.voters.len() < self.settings.voters || silent.is_some();
            if !join.insist && !has_place {
                return None;
            }
            // Remove the silent voter first only if the roster cannot grow, or has no need to.
            if list.voters.len() == MAX_VOTERS || (!join.insist && list.voters.len() > target) {
                return list.without(silent?, true);
            }
        }
        let mut list = List::clone(list);
        list.admit(peer);
        Some(list).filter(List::is_valid)
    }

    fn dismissal(&self, now: Time) -> Option<List> {
        // After a rise of the level, an outdated voter is one that was downgraded just as the level
        // rose. It loses its vote.
        let (list, loses_vote) = (self.list(), self.ring_level() > FeatureLevel::FIRST);
        let is_due = |&id: &NodeId| {
            if loses_vote { list.is_voter(id) } else { list.in_ring(id) && self.is_outranked() }
        };
        let mut outdated = self.levels.outdated_voters().filter(is_due);
        if let Some(list) = outdated.find_map(|id| list.without(id, loses_vote)) {
            return Some(list).filter(|list| self.are_all_alive(now, list));
        }
        let Settings { replace_after, forget_after, .. } = self.settings;
        let replaced = self.membership.grew.and_then(|grew| self.silent_voter(grew, replace_after));
        let overdue = replaced.or_else(|| self.silent_voter(now, forget_after))?;
        self.list().without(overdue, true).filter(|list| list.voters.len() >= self.fewest_voters())
    }

    /// The lowest feature level that a member may have. A node below the ring's level only listens.
    /// So does a node of release 0.1.0 while the ring gives way to a rival, since that release
    /// would go on ordering packets (rule 10).
    pub(super) fn lowest_level_of_members(&self) -> FeatureLevel {
        let to_give_way =
            if self.is_outranked() { FeatureLevel::MACHINES } else { FeatureLevel::FIRST };
        self.ring_level().max(to_give_way.min(self.settings.feature_level))
    }

    /// A node that wants a vote, and would get one only with a later release.
    pub fn outdated_applicant(&self, now: Time) -> Option<Arc<str>> {
        let (name, asked) = self.membership.outdated.as_ref()?;
        (now.since(*asked) < self.settings.fail_after * ASKS_AGAIN_WITHIN).then(|| name.clone())
    }

    fn are_all_alive(&self, now: Time, list: &List) -> bool {
        let is_heard = |id| self.heard.get(&id).is_some_and(|&at| now.since(at) < self.patience());
        list.members.iter().all(|member| member.id == self.me.id || is_heard(member.id))
    }

    fn fewest_voters(&self) -> usize {
        self.settings.expect.unwrap_or(0).max(self.list().expect)
    }

    /// A voter that had been silent for `time` at `now`, and still is.
    pub(super) fn silent_voter(&self, now: Time, time: Duration) -> Option<NodeId> {
        let mut voters = self.list().voters.iter().map(|voter| voter.id);
        voters.find(|&id| id != self.me.id && self.is_silent(now, id, time))
    }

    fn is_silent(&self, now: Time, voter: NodeId, time: Duration) -> bool {
        !self.list().in_ring(voter)
            && self.heard.get(&voter).is_some_and(|&heard| now.since(heard) >= time)
    }

    pub(super) fn wants_out_of_roster(&self) -> bool {
        self.membership.left || self.settings.role == Role::Listener
    }

    /// Asks to leave the ring or the roster, and then keeps the token moving until each remaining
    /// member has sent an Ack.
    pub(super) fn drive_departure(&mut self, cx: &mut Context) {
        let roster = self.wants_out_of_roster() && self.is_voter();
        // A committed entry that is not delivered waits for every member's disk, this one's too.
        let holds_up = self.is_disk_stuck(cx.now)
            && self.log.committed() > self.log.delivered().max(self.journal.stored().seq);
        let disk_lags = holds_up || self.journal.backlog() > self.settings.limits.backlog / 2;
        let ring = (self.membership.stopping || disk_lags) && self.is_member();
        let leaves = (roster || ring) && self.list().without(self.me.id, roster).is_some();
        let lingers =
            (self.membership.stopping || self.membership.left) && !self.has_said_farewell();
        if !(leaves || lingers)
            || !self.can_commit(cx.now)
            || !self.membership.retry.fire(
                cx,
                self.round_trip.timeout(),
                self.settings.fail_after / 10,
            )
        {
            return;
        }
        if leaves {
            self.request_departure(cx, self.me.id, roster);
        } else {
            self.send(Destination::Voters, Kind::Nudge(pb::Nudge {}));
        }
    }

    pub(super) fn is_disk_stuck(&mut self, now: Time) -> bool {
        self.journal
            .busy_since(now)
            .is_some_and(|since| now.since(since) > self.settings.fail_after * DISK_STUCK_AFTER)
    }

    pub(super) fn has_said_farewell(&self) -> bool {
        #[cfg(test)]
        if self.has_bug(super::Bug::LeaverCountsTimestamps)
            && let Some(farewell) = &self.membership.farewell
        {
            return self.timestamps_since(farewell.seq) >= self.list().members.len() as u64;
        }
        self.membership.farewell.as_ref().is_none_or(|farewell| farewell.awaited.is_empty())
    }

    /// Starts to leave the ring, so that the other members need not wait for a timeout.
    pub fn begin_stop(&mut self) {
        self.membership.stopping = true;
    }

    /// Whether the node can stop now, because it has left the ring or waiting would not help.
    pub fn may_stop(&self) -> bool {
        let stuck = self.mode == Mode::Reforming || self.retired;
        if self.is_member() {
            return stuck || self.list().without(self.me.id, false).is_none();
        }
        stuck || self.has_said_farewell()
    }
}
