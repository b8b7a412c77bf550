//! Announces the log, and keeps this site's place in the relay's tree.

use std::time::Duration;

use super::Rmp;
use crate::model::{NodeId, Position, Seq, Time};
use crate::protocol::Context;
use crate::protocol::relay::{Relay, Route};
use crate::protocol::trickle::{self, Advertiser};
use crate::wire::proto::rmp as pb;
use crate::wire::proto::rmp::frame::Kind;
use crate::wire::{Destination, Via};

/// Under load, followers are told of the log's growth no more often than this.
const NOTICE_PAUSE: Duration = Duration::from_millis(2);

#[derive(Clone, Debug)]
pub(super) struct Relaying {
    pub tree: Relay,
    advertiser: Option<Advertiser>,
    /// The settled mark that Trickle last heard of.
    advertised: Seq,
    /// The head and the settled mark that the followers last heard of, and when.
    told: (Position, Seq),
    told_at: Time,
    /// The latest offer from a peer that is ahead, until it is fetched.
    lead: Option<(NodeId, pb::Announce)>,
    /// Whether this site has had all that its upstream had.
    caught_up: bool,
}

impl Relaying {
    pub fn new(fail_after: Duration) -> Self {
        Self {
            tree: Relay::new(fail_after),
            advertiser: None,
            advertised: Seq(0),
            told: Default::default(),
            told_at: Time::ZERO,
            lead: None,
            caught_up: false,
        }
    }

    pub fn has_quorum(&self) -> bool {
        self.caught_up && self.tree.upstream().is_some()
    }
}

impl Rmp {
    pub(super) fn announcement(&self) -> pb::Announce {
        let (head, settled) = (self.log.head().into(), self.log.settled().seq.0);
        pb::Announce { head, settled, used: self.is_used(), ..pb::Announce::default() }
    }

    /// An announcement with the route, if any, that this site can offer to `peer`.
    fn offer(&self, now: Time, peer: NodeId) -> pb::Announce {
        let tree = &self.relaying.tree;
        let direct = self
            .watch
            .last_seen()
            .filter(|_| self.hears_token(now))
            .map(|seen| Route { hops: 0, seen });
        let willing =
            self.has_quorum(now) && tree.has_room_for(peer) && tree.upstream() != Some(peer);
        let route = direct.or(tree.route()).filter(|_| willing).map(|route| pb::Route {
            hops: route.hops,
            age_millis: now.since(route.seen).as_millis().try_into().unwrap_or(u32::MAX),
        });
        pb::Announce { route, ..self.announcement() }
    }

    pub(super) fn handle_announce(
        &mut self,
        cx: &mut Context,
        peer: NodeId,
        announce: pb::Announce,
    ) {
        self.founding.used |= announce.used;
        let (settled, own) = (Seq(announce.settled), self.log.settled().seq);
        let via = if announce.to_group { Via::Multicast } else { Via::Unicast };
        self.note_ring_settled(settled);
        if announce.follow {
            self.relaying.tree.handle_follow(cx.now, peer);
        }
        if (announce.ask || (via == Via::Unicast && settled < own)) && !self.log.is_empty() {
            self.send(Destination::Node(peer), Kind::Announce(self.offer(cx.now, peer)));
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
        if via == Via::Unicast && !announce.ask {
            let route = announce.route.map(|route| Route {
                hops: route.hops,
                seen: cx.now - Duration::from_millis(route.age_millis.into()),
            });
            self.relaying.tree.handle_offer(cx.now, peer, route);
        }
        let head = Position::from(announce.head);
        if self.relaying.tree.upstream() == Some(peer) && head.epoch < self.identity.promise {
            self.tell_outdated(cx.now, peer);
        }
        if self.log.contains(head) {
            self.learn_settled(settled.min(head.seq), true);
        }
        if self.relaying.lead.is_none_or(|(_, lead)| Position::from(lead.head) <= head) {
            self.relaying.lead = Some((peer, announce));
        }
    }

    pub(super) fn drive_relaying(&mut self, cx: &mut Context) {
        self.relaying.tree.expire_followers(cx.now);
        let hears_token = self.hears_token(cx.now);
        if hears_token || self.reformation.is_voting(cx.now) {
            self.relaying
                .tree
                .detach(self.token_deadline().max(cx.now) + self.settings.fail_after / 2);
            (self.relaying.lead, self.relaying.caught_up) = (None, false);
        } else {
            self.follow_lead();
            if !self.log.is_empty() {
                self.ask_for_route(cx);
            }
        }
        if !self.log.is_empty() {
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

    fn ask_for_route(&mut self, cx: &mut Context) {
        let voters: Vec<_> = self.voters().map(|(id, _)| id).collect();
        for ask in self.relaying.tree.poll_asks(cx, &voters) {
            let announce = pb::Announce { ask: true, follow: ask.follow, ..self.announcement() };
            self.send(Destination::Node(ask.peer), Kind::Announce(announce));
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
        let relaying = &mut self.relaying;
        if news == relaying.told
            || relaying.tree.followers().next().is_none()
            || !cx.due(relaying.told_at + NOTICE_PAUSE)
        {
            return;
        }
        (relaying.told, relaying.told_at) = (news, cx.now);
        for follower in relaying.tree.followers().collect::<Vec<_>>() {
            self.send(Destination::Node(follower), Kind::Announce(self.offer(cx.now, follower)));
        }
    }
}
