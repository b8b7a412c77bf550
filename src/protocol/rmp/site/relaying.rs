//! Announces the log, and keeps this site's place in the relay's tree.

use std::time::Duration;

use super::Rmp;
use crate::model::{NodeId, Position, Seq, Time};
use crate::protocol::Context;
use crate::protocol::relay::{Ask, MAX_HOPS, Relay};
use crate::protocol::rmp::pace::{decode_fail_after, micros};
use crate::protocol::trickle::{self, Advertiser};
use crate::wire::proto::rmp as pb;
use crate::wire::proto::rmp::frame::Kind;
use crate::wire::{Destination, Via};

/// Under load, followers are told of the log's growth no more often than this.
const NOTICE_PAUSE: Duration = Duration::from_millis(2);

#[derive(Clone, Debug, Default)]
pub(super) struct Relaying {
    pub tree: Relay,
    advertiser: Option<Advertiser>,
    /// The settled mark that Trickle last heard of.
    advertised: Seq,
    /// The head and the settled mark that the followers last heard of, and when.
    told: (Position, Seq),
    told_at: Time,
    /// The sighting of the token that they last heard of.
    told_seen: Time,
    /// The latest offer from a peer that is ahead, until it is fetched.
    lead: Option<(NodeId, pb::Announce)>,
    /// Whether this site has had all that its upstream had.
    caught_up: bool,
}

impl Relaying {
    pub fn is_caught_up(&self) -> bool {
        self.caught_up
    }
}

impl Rmp {
    pub(super) fn announcement(&self) -> pb::Announce {
        let (head, settled) = (self.log.head().into(), self.log.settled().seq.0);
        let (used, outranked) = (self.is_used(), self.is_outranked());
        pb::Announce { head, settled, used, outranked, ..pb::Announce::default() }
    }

    /// An announcement with the route, if any, that this site can offer to `peer`.
    fn offer(&self, now: Time, peer: NodeId) -> pb::Announce {
        let tree = &self.relaying.tree;
        let hops = tree.hops().or(self.hears_token(now).then_some(0));
        let willing =
            self.can_commit(now) && tree.has_room_for(peer) && tree.upstream() != Some(peer);
        let route = hops.zip(self.quorum.sighting.seen()).filter(|_| willing);
        let route = route.map(|(hops, seen)| pb::Route {
            hops,
            // Rounded up, so that passing a sighting on does not make it later.
            age_millis: micros(now.since(seen)).div_ceil(1000),
            fail_after_micros: micros(self.settings.fail_after),
        });
        pb::Announce { route, ..self.announcement() }
    }

    fn handle_offer(&mut self, now: Time, peer: NodeId, route: Option<pb::Route>) {
        let Some(route) = route.filter(|route| route.hops < MAX_HOPS) else {
            return self.relaying.tree.handle_refusal(peer);
        };
        let fail_after = decode_fail_after(route.fail_after_micros);
        let seen = match fail_after {
            // A relayed node of release 0.1.0 hears of the token too seldom to go by its age.
            None if route.hops > 0 => now,
            _ => now - Duration::from_millis(route.age_millis.into()),
        };
        // Nodes see one pass of the token at slightly different times.
        let sighting = &self.quorum.sighting;
        let is_news = sighting.is_outdone_by(seen, self.settings.fail_after / 2);
        let is_later = self.ring_is_alive(now) && sighting.is_outdone_by(seen, Duration::ZERO);
        if self.relaying.tree.handle_offer(peer, route.hops, is_news) && (is_news || is_later) {
            self.adopt_pace(fail_after);
            self.renew_sighting(seen);
        }
    }

    pub(super) fn handle_announce(
        &mut self,
        cx: &mut Context,
        peer: NodeId,
        announce: pb::Announce,
    ) {
        let (settled, own) = (Seq(announce.settled), self.log.settled().seq);
        let via = if announce.to_group { Via::Multicast } else { Via::Unicast };
        self.note_ring_settled(settled);
        if announce.follow {
            self.relaying.tree.handle_follow(cx.now, peer);
        }
        if (announce.ask || (via == Via::Unicast && settled < own)) && !self.log.is_empty() {
            self.send(Destination::Node(peer), Kind::Announce(self.offer(cx.now, peer)));
        }
        if via == Via::Unicast && !announce.ask {
            self.handle_offer(cx.now, peer, announce.route);
            if self.relaying.tree.upstream() == Some(peer) && !self.hears_token(cx.now) {
                self.rivalry.is_told_to_yield = announce.outranked;
            }
        }
        if self.hears_token(cx.now) {
            return;
        }
        if let Some(advertiser) = &mut self.relaying.advertiser {
            if settled == own {
                advertiser.hear_consistent(via)
            } else {
                advertiser.hear_inconsistent(cx.now, cx.rng, via)
            }
        }
        let head = Position::from(announce.head);
        if self.relaying.tree.upstream() == Some(peer) && head.epoch < self.identity.promise {
            self.tell_outdated(cx.now, peer);
        }
        if self.log.contains(head) {
            self.learn_settled(settled.min(head.seq), true);
        }
        if self.relaying.lead.as_ref().is_none_or(|(_, lead)| Position::from(lead.head) <= head) {
            self.relaying.lead = Some((peer, announce));
        }
    }

    pub(super) fn drive_relaying(&mut self, cx: &mut Context) {
        self.relaying.tree.expire_followers(cx.now, self.settings.fail_after);
        let (hears_token, votes) = (self.hears_token(cx.now), self.reformation.is_voting(cx.now));
        if votes || !self.ring_is_alive(cx.now) {
            self.relaying.tree.detach();
        }
        if hears_token || votes {
            // A member that misses the token goes on without a break only if it has an upstream. A
            // listener has until its sighting lapses to find one.
            let may_go_on = self.relaying.tree.upstream().is_some() || !self.is_member();
            self.relaying.caught_up = may_go_on && self.has_committed_epoch();
            self.relaying.lead = None;
        } else {
            self.follow_lead();
        }
        if !self.log.is_empty() {
            if !votes {
                self.ask_for_route(cx, hears_token);
            }
            self.advertise(cx, hears_token);
        }
    }

    fn follow_lead(&mut self) {
        self.relaying.caught_up |= std::mem::take(&mut self.catch_up.reached_end);
        if self.catch_up.is_active() {
            return;
        }
        if let Some((peer, lead)) = self.relaying.lead.take() {
            let head = Position::from(lead.head);
            let current = head.epoch >= self.identity.promise && head > self.log.head();
            if !self.log.contains(head) && (current || Seq(lead.settled) > self.log.committed()) {
                return self.start_fetch(peer);
            }
            self.relaying.caught_up |= lead.route.is_some();
        }
    }

    fn ask_for_route(&mut self, cx: &mut Context, hears_token: bool) {
        let (tree, fail_after) = (&mut self.relaying.tree, self.settings.fail_after);
        let voters = self.log.list().voters.iter().map(|voter| voter.id);
        let mut asks = tree.poll_search(cx, fail_after, voters.filter(|&id| id != self.me.id));
        if !hears_token {
            asks.extend(tree.poll_renewal(cx, fail_after));
        }
        for Ask { peer, answer, follow } in asks {
            let follow = follow && !hears_token;
            let announce = pb::Announce { ask: answer, follow, ..self.announcement() };
            self.send(Destination::Node(peer), Kind::Announce(announce));
        }
    }

    /// Trickle, for the settled mark. A link that hears the token has no need of it.
    fn advertise(&mut self, cx: &mut Context, hears_token: bool) {
        if hears_token && cx.remote().next().is_none() {
            self.relaying.advertiser = None;
            return;
        }
        let settings = trickle::Settings {
            interval_min: self.settings.fail_after / 3,
            ..trickle::Settings::default()
        };
        let Relaying { advertiser, advertised, .. } = &mut self.relaying;
        let advertiser =
            advertiser.get_or_insert_with(|| Advertiser::new(settings, cx.now, cx.rng));
        if std::mem::replace(advertised, self.log.settled().seq) != *advertised {
            advertiser.reset(cx.now, cx.rng);
        }
        while cx.due(advertiser.poll_timeout()) {
            advertiser.set_peers(
                cx.neighbours.iter().copied().filter(|peer| !(hears_token && peer.on_link)),
            );
            advertiser.handle_timeout(cx.now, cx.rng);
        }
        for to in std::iter::from_fn(|| advertiser.poll_send()).collect::<Vec<_>>() {
            let announce = match to {
                Destination::Address(address) => {
                    match cx.neighbours.iter().find(|peer| peer.address == address) {
                        Some(peer) => self.offer(cx.now, peer.id),
                        None => continue,
                    }
                }
                _ if hears_token => continue,
                _ => pb::Announce { to_group: true, ..self.announcement() },
            };
            self.send(to, Kind::Announce(announce));
        }
    }

    pub(super) fn tell_followers(&mut self, cx: &mut Context) {
        let news = (self.log.head(), self.log.settled().seq);
        let seen = self.quorum.sighting.seen().unwrap_or(Time::ZERO);
        let has_moved = seen > self.relaying.told_seen + self.settings.fail_after / 4;
        let relaying = &mut self.relaying;
        if (news == relaying.told && !has_moved)
            || relaying.tree.followers().next().is_none()
            || !cx.due(relaying.told_at + NOTICE_PAUSE)
        {
            return;
        }
        (relaying.told, relaying.told_at, relaying.told_seen) = (news, cx.now, seen);
        for follower in relaying.tree.followers().collect::<Vec<_>>() {
            self.send(Destination::Node(follower), Kind::Announce(self.offer(cx.now, follower)));
        }
    }
}
