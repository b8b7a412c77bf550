//! The other used rings within reach, and whether this node's ring gives way to any (rule 10).
//!
//! Both rings rank each other by what their logs say, so they reach the same answer. Only a ring
//! that can commit reports its standing, and a standing expires. So no ring stops for a dead rival.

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
/// How often a node sends its own ring's standing to a rival, and passes on the rival's standing.
pub const RENEW_AFTER: u32 = 10;
/// How long anything that a rival has said is remembered.
const LASTS: u32 = 100;

/// The figures that rank a ring, most significant first. `redy.rmp.Standing` explains the fields.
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
    /// The name and address of the rival's node that was heard last, and when it was heard.
    pub node: Arc<str>,
    pub address: SocketAddr,
    pub heard: Time,
    standing: Option<Claim>,
    /// When this node last passed on any news of the rival.
    spread: Option<Time>,
    /// The rival's `fail_after`, which sets how often its nodes repeat what they say.
    fail_after: Duration,
    /// For each subsystem, when a node of the rival last said that it runs the subsystem.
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

    /// The rival that matters most: preferably one that outranks this ring, else one that can
    /// commit.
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

    /// Whether a member of `subsystem` is running in a ring that outranks this node's ring.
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

    /// Forgets what has expired, and returns the time of the next expiry.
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

    /// Records what a node of the rival said at the time `said`. Returns whether to pass it on.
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
        // The rival's nodes may briefly disagree, so even a changed standing is passed on at a
        // limited rate.
        let pause = if claim.standing == standing { RENEW_AFTER / 2 } else { 1 };
        let is_news = said > claim.spread + fail_after * pause;
        if claim.said < said {
            (claim.standing, claim.said) = (standing, said);
        }
        claim.spread = if is_news { said } else { claim.spread };
        is_news
    }
}
