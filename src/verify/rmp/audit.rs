//! The properties, and what must be remembered of a run to check them after every step.

use std::collections::BTreeMap;
use std::time::Duration;

use super::script::{NAMES, SITES};
use super::site::{FAIL_AFTER, Intent, Process, Site, name, node_id};
use crate::model::{Epoch, Position, Seq, Time};
use crate::protocol::rmp::mode::Mode;
use crate::protocol::rmp::{Body, Entry, Rmp};
use crate::wire::proto::rmp::{Frame, frame::Kind};

/// How long after a cue or a fault the goal may take: twice the longest back-off, which is that of
/// a node that is trying to join.
pub const HORIZON: Duration = FAIL_AFTER.saturating_mul(200);
/// A run that misses its goal is in deadlock if no node has changed its mode or log for so long.
const STANDSTILL: Duration = HORIZON.checked_div(2).unwrap();

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Property {
    OneOrder,
    OneToken,
    NothingLost,
    /// The token is lost only in a crash or an isolation. Without this check, reformation would
    /// hide a node that never passes the token on.
    TokenSurvives,
    LeaverWaits,
    NoDeadlock,
    NoLivelock,
}

impl Property {
    pub fn name(self) -> &'static str {
        match self {
            Self::OneOrder => "one order",
            Self::OneToken => "one token an epoch",
            Self::NothingLost => "nothing committed is lost",
            Self::TokenSurvives => "only a crash or isolation loses the token",
            Self::LeaverWaits => "a leaver stays until the others have all",
            Self::NoDeadlock => "no deadlock",
            Self::NoLivelock => "no livelock",
        }
    }
}

#[derive(Clone, Default)]
pub struct Audit {
    /// The first violation, and what was seen.
    pub violation: Option<(Property, String)>,
    /// The goal was not reached in time.
    pub gave_up: bool,
    /// The entries that any node has committed, each with the epoch in which it was first
    /// committed.
    committed: Vec<(Entry, Epoch)>,
    /// Who sent the Ack with each timestamp, and the last seq that it ordered.
    acks: BTreeMap<(Epoch, u64), (usize, u64)>,
    token_excused: bool,
    /// Each node's mode, head and committed mark, and when one of them last changed.
    seen: [Option<(Mode, Position, Seq)>; SITES],
    changed: Time,
    /// Lets a test see past the violation that comes first.
    #[cfg(test)]
    pub only: Option<Property>,
}

fn running(sites: &[Site]) -> impl Iterator<Item = &Process> {
    sites.iter().filter_map(|site| site.process.as_deref())
}

fn holds_token(rmp: &Rmp) -> bool {
    matches!(rmp.mode(), Mode::TokenSite | Mode::Getting)
}

impl Audit {
    pub fn violates(&self, property: Property) -> bool {
        self.violation.as_ref().is_some_and(|(violated, _)| *violated == property)
    }

    fn fail(&mut self, property: Property, seen: String) {
        #[cfg(test)]
        if self.only.is_some_and(|only| only != property) {
            return;
        }
        self.violation.get_or_insert((property, seen));
    }

    /// Allows the token to be lost from now on, because a node has crashed or been isolated.
    pub fn excuse_token(&mut self) {
        self.token_excused = true;
    }

    pub fn give_up(&mut self, now: Time) {
        self.gave_up = true;
        if now.since(self.changed) > STANDSTILL {
            self.fail(Property::NoDeadlock, "no site changes its mode or its log again".into());
        } else {
            self.fail(Property::NoLivelock, "the ring never comes to rest".into());
        }
    }

    pub fn check_frame(&mut self, site: usize, frame: &Frame) {
        // Other nodes send copies of an Ack as repairs.
        let Some(Kind::Ack(ack)) = &frame.kind else { return };
        let (key, sent) = ((ack.epoch.into(), ack.timestamp), (site, ack.last));
        if ack.from == node_id(site).0 && *self.acks.entry(key).or_insert(sent) != sent {
            self.fail(Property::OneToken, format!("two Acks have timestamp {}", ack.timestamp));
        }
    }

    /// Checks a node that has just acted, and has `confirmed` messages at these seqs.
    pub fn check_site(&mut self, now: Time, sites: &[Site], site: usize, confirmed: &[Seq]) {
        let Some(Process { rmp, .. }) = sites[site].process.as_deref() else { return };
        let (head, committed) = (rmp.head(), rmp.committed());
        let before = self.seen[site].replace((rmp.mode(), head, committed));
        if before != self.seen[site] {
            self.changed = now;
        }
        self.check_token(sites, rmp);
        if before.is_none_or(|before| (before.1, before.2) != (head, committed)) {
            self.check_order(rmp);
        }
        self.check_survival(rmp);
        for &seq in confirmed {
            let own = |(entry, _): &(Entry, _)| match &entry.body {
                Body::Packet { id, .. } => entry.first == seq && id.sender.node == rmp.id(),
                Body::List(_) => false,
            };
            if !self.committed.iter().any(own) {
                let seen = format!("{} confirms seq {seq}, which is not committed", NAMES[site]);
                self.fail(Property::NothingLost, seen);
            }
        }
    }

    fn check_token(&mut self, sites: &[Site], rmp: &Rmp) {
        let who = name(rmp.id());
        let rivals = |other: &&Process| {
            let other = &other.rmp;
            other.id() != rmp.id() && other.promise() == rmp.promise() && holds_token(other)
        };
        if holds_token(rmp)
            && let Some(other) = running(sites).find(rivals)
        {
            self.fail(Property::OneToken, format!("{who} and {} both have it", other.peer.name));
        }
        let founding = self.committed.first().map(|(entry, _)| entry.epoch);
        if !self.token_excused && founding.is_some_and(|epoch| rmp.promise() > epoch) {
            self.fail(Property::TokenSurvives, format!("{who} has to open a new epoch"));
        }
    }

    fn check_order(&mut self, rmp: &Rmp) {
        let (who, committed) = (name(rmp.id()), rmp.committed());
        let entries = rmp.entries().take_while(|entry| entry.last().seq <= committed);
        for (index, entry) in entries.enumerate() {
            let seq = entry.first;
            if let Some((agreed, _)) = self.committed.get(index) {
                if agreed != entry {
                    self.fail(Property::OneOrder, format!("{who} commits another seq {seq}"));
                }
                continue;
            }
            let repeats = |(earlier, _): &(Entry, _)| match (&earlier.body, &entry.body) {
                (Body::Packet { id: earlier, .. }, Body::Packet { id, .. }) => {
                    earlier.sender == id.sender && earlier.counter >= id.counter
                }
                _ => false,
            };
            if self.committed.iter().any(repeats) {
                self.fail(Property::OneOrder, format!("seq {seq} is out of its sender's order"));
            }
            self.committed.push((entry.clone(), rmp.head().epoch));
        }
    }

    /// A log that has reached a later epoch must have all that was committed in earlier ones.
    fn check_survival(&mut self, rmp: &Rmp) {
        let owed = self.committed.iter().rposition(|(_, epoch)| *epoch < rmp.head().epoch);
        let Some(index) = owed else { return };
        let (entry, _) = &self.committed[index];
        if rmp.entries().nth(index) != Some(entry) {
            let seen = format!("{}'s new epoch lacks seq {}", name(rmp.id()), entry.first);
            self.fail(Property::NothingLost, seen);
        }
    }

    /// Checks a node that was told to leave or stop, at the moment when it goes.
    pub fn check_departure(&mut self, sites: &[Site], site: usize) {
        let Some(leaver) = sites[site].process.as_deref() else { return };
        if leaver.intent == Intent::Stop && leaver.rmp.mode() == Mode::Reforming {
            // A stopping node need not wait for a ring that it cannot hear.
            return;
        }
        let lists = leaver.rmp.entries().filter_map(|entry| match &entry.body {
            Body::List(list) => Some((entry, list)),
            Body::Packet { .. } => None,
        });
        let since_joining = lists.skip_while(|(_, list)| !list.members.contains(&leaver.member()));
        let mut without = since_joining.filter(|(_, list)| !list.in_ring(leaver.peer.id));
        let Some((farewell, list)) = without.next() else { return };
        // A node that has restarted or been dropped is no longer waited for, and in a later epoch the
        // list itself may be void.
        let remains = |other: &&Process| {
            [list, leaver.rmp.list()].iter().all(|list| list.members.contains(&other.member()))
                && other.rmp.promise() <= farewell.epoch
        };
        let lacks = |other: &&Process| other.rmp.entries().all(|entry| entry != farewell);
        if let Some(other) = running(sites).filter(remains).find(lacks) {
            let (who, other, seq) = (NAMES[site], &other.peer.name, farewell.first);
            self.fail(Property::LeaverWaits, format!("{who} goes before {other} has seq {seq}"));
        }
    }
}
