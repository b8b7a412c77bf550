//! Looks for nodes that no shuffle leads to: a first contact, or the far side of a partition.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use rand::RngExt;
use rand::seq::IteratorRandom;

use super::{Entry, Settings, View};
use crate::model::{NodeId, Rng, Time};

/// How many periods lie between rounds once the search has slowed down.
const PERIODS_AT_REST: u32 = 12;

/// How many addresses a node with an empty view tries in a round. Any other node tries one.
const CONTACTS_WHEN_ALONE: usize = 16;

const MAX_CONTACTS: usize = 256;

/// A newcomer cannot know how many hear its hello, so it asks few to answer, and then more.
const FIRST_ANSWERS_ONE_IN: u32 = 64;

/// A node with a full view asks few to answer, since its fleet is large enough that someone will.
const SETTLED_ANSWERS_ONE_IN: u32 = 32;

/// What to send in one round.
pub struct Round {
    /// A multicast hello, which one receiver in this many is to answer.
    pub hello: Option<u32>,
    pub contacts: Vec<SocketAddr>,
}

/// Rounds come quickly at first, then ever more slowly, and never stop.
#[derive(Clone, Debug)]
pub struct Search {
    settings: Settings,
    contacts: Vec<SocketAddr>,
    /// The latest peers that stopped answering, aged from that moment. They are contacts too, so a
    /// node is not orphaned by an outage that empties its view.
    lost: VecDeque<Entry>,
    due: Time,
    pause: Duration,
    answer_one_in: u32,
    /// Whether another node has multicast a hello since the last round.
    overheard: bool,
}

impl Search {
    pub fn new(settings: Settings, now: Time) -> Self {
        Self {
            settings,
            contacts: Vec::new(),
            lost: VecDeque::new(),
            due: now,
            pause: settings.short_pause(),
            answer_one_in: FIRST_ANSWERS_ONE_IN,
            overheard: false,
        }
    }

    pub fn restart(&mut self, now: Time) {
        self.due = now;
        self.pause = self.settings.short_pause();
        self.answer_one_in = FIRST_ANSWERS_ONE_IN;
    }

    /// Replaces the contacts, and returns whether any of them is new.
    pub fn set_contacts(&mut self, contacts: impl IntoIterator<Item = SocketAddr>) -> bool {
        let mut contacts: Vec<_> = contacts.into_iter().take(MAX_CONTACTS).collect();
        contacts.sort_unstable();
        contacts.dedup();
        let any_new = contacts.iter().any(|contact| !self.contacts.contains(contact));
        self.contacts = contacts;
        any_new
    }

    pub fn lose(&mut self, peer: Entry) {
        self.find(peer.id);
        self.lost.truncate(self.settings.view_size - 1);
        self.lost.push_front(Entry { age: 0, ..peer });
    }

    pub fn find(&mut self, id: NodeId) {
        self.lost.retain(|lost| lost.id != id);
    }

    pub fn grow_older(&mut self) {
        self.lost.iter_mut().for_each(|lost| lost.age = lost.age.saturating_add(1));
    }

    /// Whether `entry` dates from before its peer stopped answering. Where views have free slots, a
    /// dead peer would otherwise be copied back as fast as it is dropped.
    pub fn is_outdated(&self, entry: &Entry) -> bool {
        self.lost.iter().any(|lost| lost.id == entry.id && lost.age <= entry.age)
    }

    pub fn overhear_hello(&mut self) {
        self.overheard = true;
    }

    pub fn poll_timeout(&self) -> Time {
        self.due
    }

    pub fn handle_timeout(&mut self, now: Time, rng: &mut Rng, view: &View) -> Option<Round> {
        if now < self.due {
            return None;
        }
        let (is_alone, is_full) = (view.entries().is_empty(), view.room() == 0);
        let rest = self.settings.period * PERIODS_AT_REST;
        self.pause = if is_alone {
            // A lone node keeps searching often: its seed may start at any moment, and cannot find
            // this node by itself.
            (self.pause * 5 / 4).min(self.settings.period)
        } else if is_full {
            rest
        } else {
            (self.pause * 2).min(rest)
        };
        self.due = now + rng.random_range(self.pause * 3 / 4..=self.pause * 5 / 4);

        // At rest one hello serves the whole link, so it is suppressed as in Trickle.
        let is_redundant = std::mem::take(&mut self.overheard) && self.pause == rest;
        let one_in = if is_full { SETTLED_ANSWERS_ONE_IN } else { self.answer_one_in };
        self.answer_one_in = self.answer_one_in.div_ceil(4);

        let lost = self.lost.iter().map(|lost| lost.address);
        let unlisted = lost
            .filter(|address| !self.contacts.contains(address))
            .chain(self.contacts.iter().copied())
            .filter(|&address| view.entries().iter().all(|entry| entry.address != address));
        Some(Round {
            hello: (self.settings.multicast && !is_redundant).then_some(one_in),
            contacts: unlisted.sample(rng, if is_alone { CONTACTS_WHEN_ALONE } else { 1 }),
        })
    }
}
