//! The other used rings within reach, and whether this one gives way to any of them (rule 10).
//!
//! Both sides rank by what their logs say, so they come to the same answer. Only a ring that can
//! commit gives its standing, and a standing lapses. So no ring stops for one that is dead.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use crate::model::{RingId, Time};
use crate::wire::proto::rmp as pb;

const MAX_RIVALS: usize = 8;
const MAX_SUBSYSTEMS: usize = 1024;

// These are multiples of `ring.fail_after`.
/// How often a node tells a rival its standing, and passes on that of the rival.
pub const RENEW_AFTER: u32 = 10;
/// How long anything that a rival has said is remembered.
const LASTS: u32 = 100;

/// What ranks a ring, the weightiest first. `redy.rmp.Standing` explains the fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Standing {
    pub voters: u32,
    pub publishers: u32,
    pub length: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Rivals(BTreeMap<RingId, Rival>);

#[derive(Clone, Debug)]
pub struct Rival {
    pub ring: RingId,
    /// The node of that ring that was last heard, where it is, and when that was.
    pub node: Arc<str>,
    pub address: SocketAddr,
    pub heard: Time,
    standing: Option<Claim>,
    /// When any word of it was last passed on.
    spread: Option<Time>,
    /// That ring's `fail_after`, which sets how often its nodes repeat what they say.
    fail_after: Duration,
    /// When a member there last said that it runs each subsystem.
    subsystems: BTreeMap<String, Time>,
}

#[derive(Clone, Copy, Debug)]
struct Claim {
    standing: Standing,
    said: Time,
    /// When a standing was last passed on.
    spread: Time,
    outranks: bool,
}

impl Rivals {
    pub fn iter(&self) -> impl Iterator<Item = &Rival> {
        self.0.values()
    }

    /// The rival that counts most: one that this ring gives way to, or else one that can commit.
    pub fn foremost(&self) -> Option<&Rival> {
        self.iter().max_by_key(|rival| {
            let claim = rival.standing.map(|it| (it.outranks, it.standing, Reverse(rival.ring)));
            let is_succeeded =
                self.iter().any(|it| it.standing.is_some() && it.ring.succeeds(rival.ring));
            (rival.outranks(), !is_succeeded, claim, rival.heard)
        })
    }

    pub fn outrank(&self) -> bool {
        self.iter().any(Rival::outranks)
    }

    /// Whether a ring that can commit was recovered from `own`.
    pub fn supersede(&self, own: RingId) -> bool {
        self.iter().any(|rival| rival.standing.is_some() && rival.ring.succeeds(own))
    }

    /// Whether a ring that this one gives way to has a member of the subsystem at work.
    pub fn run(&self, subsystem: &str) -> bool {
        self.iter().any(|rival| rival.outranks() && rival.subsystems.contains_key(subsystem))
    }

    /// A node of `ring` was heard at `time`. Returns that rival, unless there are too many.
    pub fn meet(
        &mut self,
        time: Time,
        ring: RingId,
        (node, address): (Arc<str>, SocketAddr),
    ) -> Option<&mut Rival> {
        if self.0.len() >= MAX_RIVALS && !self.0.contains_key(&ring) {
            return None;
        }
        let (standing, spread, fail_after, subsystems) = Default::default();
        let new = Rival {
            ring,
            node: node.clone(),
            address,
            heard: time,
            standing,
            spread,
            fail_after,
            subsystems,
        };
        let rival = self.0.entry(ring).or_insert(new);
        if rival.heard < time {
            (rival.node, rival.address, rival.heard) = (node, address, time);
        }
        Some(rival)
    }

    /// Forgets what has lapsed, and returns when something next will.
    pub fn expire(&mut self, now: Time, fail_after: Duration) -> Option<Time> {
        let mut lapses = Vec::new();
        self.0.retain(|_, rival| {
            let lifetime = fail_after.max(rival.fail_after) * LASTS;
            let mut is_fresh = |time: Time| {
                lapses.extend(Some(time + lifetime).filter(|&lapse| now < lapse));
                now < time + lifetime
            };
            rival.standing.take_if(|claim| !is_fresh(claim.said));
            rival.subsystems.retain(|_, said| is_fresh(*said));
            is_fresh(rival.heard)
        });
        lapses.into_iter().min()
    }

    /// Ranks each rival against this node's ring.
    pub fn judge(&mut self, ring: RingId, own: Standing) {
        for rival in self.0.values_mut() {
            if let Some(claim) = &mut rival.standing {
                let is_larger = (claim.standing, Reverse(rival.ring)) > (own, Reverse(ring));
                claim.outranks =
                    rival.ring.succeeds(ring) || (is_larger && !ring.succeeds(rival.ring));
            }
        }
    }
}

impl Rival {
    pub fn outranks(&self) -> bool {
        self.standing.is_some_and(|claim| claim.outranks)
    }

    /// Takes what a node of that ring said at `said`. Returns whether it is worth passing on.
    pub fn note(
        &mut self,
        said: Time,
        message: Option<&pb::Standing>,
        fail_after: Duration,
    ) -> bool {
        let is_due = |since: Time| said > since + fail_after * RENEW_AFTER / 2;
        let mut is_news = self.spread.is_none_or(is_due);
        if let Some(message) = message {
            is_news |= self.note_standing(said, message, fail_after);
            let (subsystem, known) = (&message.subsystem, self.subsystems.get(&message.subsystem));
            let has_room = known.is_some() || self.subsystems.len() < MAX_SUBSYSTEMS;
            if !subsystem.is_empty() && has_room && known.copied().is_none_or(is_due) {
                self.subsystems.insert(subsystem.clone(), said);
                is_news = true;
            }
        }
        self.spread = self.spread.max(is_news.then_some(said));
        is_news
    }

    fn note_standing(&mut self, said: Time, message: &pb::Standing, fail_after: Duration) -> bool {
        let &pb::Standing { voters, publishers, length, fail_after_micros, .. } = message;
        let standing = Standing { voters, publishers, length };
        self.fail_after = Duration::from_micros(fail_after_micros.into());
        let Some(claim) = &mut self.standing else {
            self.standing = Some(Claim { standing, said, spread: said, outranks: false });
            return true;
        };
        // Its nodes may differ for a moment, so even a change is passed on only now and then.
        let pause = if claim.standing == standing { RENEW_AFTER / 2 } else { 1 };
        let is_news = said > claim.spread + fail_after * pause;
        if claim.said < said {
            (claim.standing, claim.said) = (standing, said);
        }
        claim.spread = if is_news { said } else { claim.spread };
        is_news
    }
}
