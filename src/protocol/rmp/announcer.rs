//! Tells other nodes what this log holds, and keeps this node's place in the relay's tree.

use std::time::Duration;

use super::log::Log;
use super::pace::micros;
use crate::model::{Epoch, NodeId, Position, Seq, Time};
use crate::protocol::Context;
use crate::protocol::relay::{Ask, Relay};
use crate::protocol::trickle::{self, Advertiser};
use crate::wire::proto::rmp as pb;
use crate::wire::{Destination, Via};

/// Under load, followers are told of the log's growth no more often than this.
const NOTICE_PAUSE: Duration = Duration::from_millis(2);

#[derive(Clone, Debug, Default)]
pub struct Announcer {
    pub tree: Relay,
    advertiser: Option<Advertiser>,
    /// The settled mark that Trickle last heard of.
    advertised: Seq,
    /// The head and the settled mark that the followers last heard of, and when.
    told: (Position, Seq),
    told_at: Time,
    /// The time of the last sighting of the token that the followers were told of.
    told_seen: Time,
    /// The latest announcement of the peer that is furthest ahead, until it is followed up.
    lead: Option<(NodeId, pb::Announce)>,
    /// Whether this node has caught up with its upstream's log.
    caught_up: bool,
}

/// What the node has to announce at this moment.
#[derive(Clone, Copy, Debug)]
pub struct News {
    pub now: Time,
    pub head: Position,
    pub settled: Seq,
    pub used: bool,
    pub outranked: bool,
    pub hears_token: bool,
    pub can_commit: bool,
    /// The latest sighting of the token.
    pub seen: Option<Time>,
    pub fail_after: Duration,
}

pub type Announcements = Vec<(Destination, pb::Announce)>;

impl News {
    pub fn announce(&self) -> pb::Announce {
        let &Self { head, settled, used, outranked, .. } = self;
        pb::Announce {
            head: head.into(),
            settled: settled.0,
            used,
            outranked,
            ..Default::default()
        }
    }
}

impl Announcer {
    pub fn is_caught_up(&self) -> bool {
        self.caught_up
    }

    /// An announcement with the route, if any, that this node can offer to `peer`.
    pub fn offer(&self, news: &News, peer: NodeId) -> pb::Announce {
        let hops = self.tree.hops().or(news.hears_token.then_some(0));
        let is_willing =
            news.can_commit && self.tree.has_room_for(peer) && self.tree.upstream() != Some(peer);
        let route = hops.zip(news.seen).filter(|_| is_willing).map(|(hops, seen)| pb::Route {
            hops,
            // Rounded up, so that passing a sighting on does not make it later.
            age_millis: micros(news.now.since(seen)).div_ceil(1000),
            fail_after_micros: micros(news.fail_after),
        });
        pb::Announce { route, ..news.announce() }
    }

    /// Takes a peer's announcement, at a node that does not hear the token and has `settled` so far.
    pub fn hear(&mut self, cx: &mut Context, peer: NodeId, announce: pb::Announce, settled: Seq) {
        let via = if announce.to_group { Via::Multicast } else { Via::Unicast };
        match &mut self.advertiser {
            Some(advertiser) if announce.settled == settled.0 => advertiser.hear_consistent(via),
            Some(advertiser) => advertiser.hear_inconsistent(cx.now, cx.rng, via),
            None => {}
        }
        let head = Position::from(announce.head);
        if self.lead.as_ref().is_none_or(|(_, lead)| Position::from(lead.head) <= head) {
            self.lead = Some((peer, announce));
        }
    }

    /// Forgets the pending announcement. A node that follows the token, or is voting, needs none.
    pub fn drop_lead(&mut self, is_caught_up: bool) {
        (self.lead, self.caught_up) = (None, is_caught_up);
    }

    /// Notes that a fetch has reached the end of the peer's log.
    pub fn note_caught_up(&mut self) {
        self.caught_up = true;
    }

    /// The peer to fetch from, if one has announced more than `log` holds.
    pub fn poll_lead(&mut self, log: &Log, promise: Epoch) -> Option<NodeId> {
        let (peer, lead) = self.lead.take()?;
        let head = Position::from(lead.head);
        let is_current = head.epoch >= promise && head > log.head();
        let is_ahead = !log.contains(head) && (is_current || Seq(lead.settled) > log.committed());
        self.caught_up |= !is_ahead && lead.route.is_some();
        is_ahead.then_some(peer)
    }

    /// Looks for a route to the ring, or renews this node's route.
    pub fn poll_asks(
        &mut self,
        cx: &mut Context,
        news: &News,
        voters: impl Iterator<Item = NodeId>,
    ) -> Announcements {
        let mut asks = self.tree.poll_search(cx, news.fail_after, voters);
        if !news.hears_token {
            asks.extend(self.tree.poll_renewal(cx, news.fail_after));
        }
        let announce = |Ask { peer, answer, follow }| {
            let follow = follow && !news.hears_token;
            (Destination::Node(peer), pb::Announce { ask: answer, follow, ..news.announce() })
        };
        asks.into_iter().map(announce).collect()
    }

    /// Advertises the settled mark by Trickle. A node that hears the token advertises only to peers
    /// beyond its link, since those on the link can hear the token too.
    pub fn poll_advertisements(&mut self, cx: &mut Context, news: &News) -> Announcements {
        if news.hears_token && cx.remote().next().is_none() {
            self.advertiser = None;
            return Vec::new();
        }
        let settings =
            trickle::Settings { interval_min: news.fail_after / 3, ..Default::default() };
        let advertiser =
            self.advertiser.get_or_insert_with(|| Advertiser::new(settings, cx.now, cx.rng));
        if std::mem::replace(&mut self.advertised, news.settled) != news.settled {
            advertiser.reset(cx.now, cx.rng);
        }
        while cx.due(advertiser.poll_timeout()) {
            let peers = cx.neighbours.iter().copied();
            advertiser.set_peers(peers.filter(|peer| !(news.hears_token && peer.on_link)));
            advertiser.handle_timeout(cx.now, cx.rng);
        }
        let destinations = Vec::from_iter(std::iter::from_fn(|| advertiser.poll_send()));
        let announce = |to| match to {
            Destination::Address(address) => {
                let peer = cx.neighbours.iter().find(|peer| peer.address == address)?;
                Some((to, self.offer(news, peer.id)))
            }
            _ if news.hears_token => None,
            _ => Some((to, pb::Announce { to_group: true, ..news.announce() })),
        };
        destinations.into_iter().filter_map(announce).collect()
    }

    pub fn has_followers(&self) -> bool {
        self.tree.followers().next().is_some()
    }

    /// Tells the followers if the log has grown or the token has moved.
    pub fn poll_notices(&mut self, cx: &mut Context, news: &News) -> Announcements {
        let (marks, seen) = ((news.head, news.settled), news.seen.unwrap_or(Time::ZERO));
        let has_moved = seen > self.told_seen + news.fail_after / 4;
        if (marks == self.told && !has_moved) || !cx.due(self.told_at + NOTICE_PAUSE) {
            return Vec::new();
        }
        (self.told, self.told_at, self.told_seen) = (marks, cx.now, seen);
        self.tree
            .followers()
            .map(|peer| (Destination::Node(peer), self.offer(news, peer)))
            .collect()
    }
}
