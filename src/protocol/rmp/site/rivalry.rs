//! Talks with the nodes of other rings, and tells this ring what they say (rule 10).

use std::time::Duration;

use super::Rmp;
use crate::model::{MAX_NAME, RingId, Time};
use crate::protocol::rmp::pace::micros;
use crate::protocol::rmp::rivals::{RENEW_AFTER, Rivals, Standing};
use crate::protocol::{Context, Retry};
use crate::wire::proto::rmp::frame::Kind;
use crate::wire::proto::{decode_address, encode_address, rmp as pb};
use crate::wire::{Destination, Peer};

/// The least time between two greetings that are prompted only by a frame from another ring, in
/// multiples of `ring.fail_after`.
const GREET_EVERY: u32 = 3;
/// A node hears of any live rival within this time of its start, in multiples of `ring.fail_after`.
const HEARD_OF_WITHIN: u32 = 3 * RENEW_AFTER;

#[derive(Clone, Debug, Default)]
pub(super) struct Rivalry {
    pub rivals: Rivals,
    /// Whether this node's own ring last said that it gives way to a rival. A node that has just
    /// started learns this well before it hears of the rival itself.
    pub is_told_to_yield: bool,
    /// The subsystem that this node is a member of.
    subsystem: Option<String>,
    greeted: Option<Time>,
    renewal: Retry,
}

impl Rivalry {
    pub fn renew_now(&mut self) {
        self.renewal = Retry::default();
    }
}

impl Rmp {
    /// Has this node tell other rings that it runs a subsystem.
    pub fn set_subsystem(&mut self, name: &str) {
        self.rivalry.subsystem = Some(name.to_owned());
    }

    /// Whether this node's subsystem is running in a rival ring that outranks this node's ring.
    pub fn is_subsystem_run_elsewhere(&self) -> bool {
        self.identity.yields_subsystem
    }

    /// Updates `yields_subsystem`. The flag is stored on disk, since a member of a subsystem may
    /// act as soon as it starts, long before it hears of a rival.
    fn follow_rival_subsystem(&mut self, cx: &mut Context) {
        let Rivalry { subsystem, rivals, .. } = &self.rivalry;
        let yields = subsystem.as_ref().is_some_and(|name| rivals.run(name));
        let has_listened = self.founding.started + self.settings.fail_after * HEARD_OF_WITHIN;
        if yields != self.identity.yields_subsystem && (yields || cx.due(has_listened)) {
            self.identity.yields_subsystem = yields;
            self.store_identity();
        }
    }

    pub(super) fn is_outranked(&self) -> bool {
        self.rivalry.is_told_to_yield || self.rivalry.rivals.outrank()
    }

    fn standing(&self) -> Standing {
        let ring = self.identity.ring.unwrap_or_default();
        let state = self.log.settled_state();
        let voters = if self.rivalry.rivals.supersede(ring) { 0 } else { state.list.voters.len() };
        let length = u64::BITS - state.position.seq.0.leading_zeros();
        Standing { voters: voters as u32, publishers: state.publishers() as u32, length }
    }

    fn judge_rivals(&mut self) {
        let was_outranked = self.is_outranked();
        let own = self.standing();
        self.rivalry.rivals.judge(self.identity.ring.unwrap_or_default(), own);
        if self.is_outranked() != was_outranked {
            self.rivalry.renew_now();
        }
    }

    /// Handles a frame from a node of another ring. `used` is whether that ring is used, or `None`
    /// if the frame does not say.
    pub(super) fn meet_rival(
        &mut self,
        now: Time,
        peer: &Peer,
        ring: RingId,
        kind: &Kind,
        used: Option<bool>,
    ) {
        let announce = if let Kind::Announce(announce) = kind { Some(announce) } else { None };
        // Hundreds of listeners may hear the same multicast, so they leave the reaction to the
        // voters.
        let is_for_this_node =
            self.is_voter() || announce.is_some_and(|it| !it.to_group || !self.hears_token(now));
        // An unused ring is about to dissolve, so it does not count as a rival.
        if used == Some(true) {
            let standing = announce.and_then(|it| it.standing.clone());
            let (node, address) = (peer.name.to_string(), encode_address(peer.address));
            let rumour = pb::Rumour { ring: ring.0, standing, node, address, age_millis: 0 };
            self.handle_rumour(now, rumour, is_for_this_node);
        }
        let pause = self.settings.fail_after * GREET_EVERY;
        let is_quiet = self.rivalry.greeted.is_none_or(|at| now.since(at) > pause);
        if announce.is_some_and(|announce| announce.ask) {
            self.greet(now, Destination::Node(peer.id), false);
        } else if is_quiet && is_for_this_node {
            self.rivalry.greeted = Some(now);
            self.greet(now, Destination::Node(peer.id), true);
        }
    }

    /// Records news of a rival, and passes it on to the followers. First-hand news, which perhaps
    /// no other node has, also goes to the upstream and the voters.
    pub(super) fn handle_rumour(&mut self, now: Time, rumour: pb::Rumour, is_first_hand: bool) {
        let (ring, fail_after) = (RingId(rumour.ring), self.settings.fail_after);
        let said = now - Duration::from_millis(rumour.age_millis.into());
        let subsystem = rumour.standing.as_ref().map_or(0, |it| it.subsystem.len());
        let is_sound =
            Some(ring) != self.identity.ring && rumour.node.len().max(subsystem) <= MAX_NAME;
        let Some(address) = decode_address(&rumour.address).filter(|_| is_sound) else { return };
        let rival = self.rivalry.rivals.meet(said, ring, (rumour.node.as_str().into(), address));
        if !rival.is_some_and(|rival| rival.note(said, rumour.standing.as_ref(), fail_after)) {
            return;
        }
        self.judge_rivals();
        let upstream = self.announcer.tree.upstream().filter(|_| is_first_hand);
        let tree = self.announcer.tree.followers().chain(upstream).map(Destination::Node);
        let receivers = Vec::from_iter(tree.chain(is_first_hand.then_some(Destination::Voters)));
        let age_millis = micros(now.since(said)).div_ceil(1000);
        for to in receivers {
            self.send(to, Kind::Rumour(pb::Rumour { age_millis, ..rumour.clone() }));
        }
    }

    pub(super) fn drive_rivalry(&mut self, cx: &mut Context) {
        let fail_after = self.settings.fail_after;
        let lapse = self.rivalry.rivals.expire(cx.now, fail_after);
        self.follow_rival_subsystem(cx);
        let Some(lapse) = lapse else { return };
        cx.wake_at(lapse);
        let speaks = self.is_voter() || self.rivalry.subsystem.is_some() || self.command.is_some();
        if self.rivalry.renewal.fire(cx, fail_after / 4, fail_after * RENEW_AFTER) {
            self.judge_rivals();
            let addresses = Vec::from_iter(self.rivalry.rivals.iter().map(|rival| rival.address));
            for address in addresses.into_iter().filter(|_| speaks) {
                self.greet(cx.now, Destination::Address(address), true);
            }
        }
    }

    /// Tells a node of another ring, or of no ring, what this node's log holds.
    pub(super) fn greet(&mut self, now: Time, to: Destination, ask: bool) {
        let standing = (self.can_commit(now) && self.is_used()).then(|| {
            let Standing { voters, publishers, length } = self.standing();
            let subsystem = self.rivalry.subsystem.clone().filter(|_| !self.is_outranked());
            pb::Standing {
                voters,
                publishers,
                length,
                subsystem: subsystem.unwrap_or_default(),
                fail_after_micros: micros(self.settings.fail_after),
            }
        });
        self.send(to, Kind::Announce(pb::Announce { ask, standing, ..self.news(now).announce() }));
    }
}
