//! Connects the [`Announcer`](crate::protocol::rmp::announcer::Announcer) to the log and the quorum.

use std::time::Duration;

use super::Rmp;
use crate::model::{NodeId, Position, Seq, Time};
use crate::protocol::Context;
use crate::protocol::relay::MAX_HOPS;
use crate::protocol::rmp::announcer::{Announcements, News};
use crate::protocol::rmp::pace::decode_fail_after;
use crate::wire::Destination;
use crate::wire::proto::rmp as pb;
use crate::wire::proto::rmp::frame::Kind;

impl Rmp {
    pub(super) fn news(&self, now: Time) -> News {
        News {
            now,
            head: self.log.head(),
            settled: self.log.settled().seq,
            used: self.is_used(),
            outranked: self.is_outranked(),
            hears_token: self.hears_token(now),
            can_commit: self.can_commit(now),
            seen: self.quorum.sighting.seen(),
            fail_after: self.settings.fail_after,
        }
    }

    fn announce(&mut self, announcements: Announcements) {
        announcements.into_iter().for_each(|(to, it)| self.send(to, Kind::Announce(it)));
    }

    pub(super) fn handle_announce(
        &mut self,
        cx: &mut Context,
        peer: NodeId,
        announce: pb::Announce,
    ) {
        let (settled, own) = (Seq(announce.settled), self.log.settled().seq);
        let is_direct = !announce.to_group;
        self.note_ring_settled(settled);
        if announce.follow {
            self.announcer.tree.handle_follow(cx.now, peer);
        }
        if (announce.ask || (is_direct && settled < own)) && !self.log.is_empty() {
            let offer = self.announcer.offer(&self.news(cx.now), peer);
            self.send(Destination::Node(peer), Kind::Announce(offer));
        }
        let is_offer = is_direct && !announce.ask;
        if is_offer {
            self.handle_offer(cx.now, peer, announce.route);
        }
        if self.hears_token(cx.now) {
            return;
        }
        let head = Position::from(announce.head);
        if self.announcer.tree.upstream() == Some(peer) {
            if is_offer {
                self.rivalry.is_told_to_yield = announce.outranked;
            }
            if head.epoch < self.identity.promise {
                self.tell_outdated(cx.now, peer);
            }
        }
        if self.log.contains(head) {
            self.learn_settled(settled.min(head.seq), true);
        }
        self.announcer.hear(cx, peer, announce, own);
    }

    fn handle_offer(&mut self, now: Time, peer: NodeId, route: Option<pb::Route>) {
        let Some(route) = route.filter(|route| route.hops < MAX_HOPS) else {
            return self.announcer.tree.handle_refusal(peer);
        };
        let fail_after = decode_fail_after(route.fail_after_micros);
        let seen = match fail_after {
            // A relayed node of release 0.1.0 hears of the token too seldom for the age of its
            // sighting to be useful.
            None if route.hops > 0 => now,
            _ => now - Duration::from_millis(route.age_millis.into()),
        };
        // Nodes see one pass of the token at slightly different times.
        let sighting = &self.quorum.sighting;
        let is_news = sighting.is_outdone_by(seen, self.settings.fail_after / 2);
        let is_later = self.ring_is_alive(now) && sighting.is_outdone_by(seen, Duration::ZERO);
        if self.announcer.tree.handle_offer(peer, route.hops, is_news) && (is_news || is_later) {
            self.adopt_pace(fail_after);
            self.renew_sighting(seen);
        }
    }

    pub(super) fn drive_relaying(&mut self, cx: &mut Context) {
        self.announcer.tree.expire_followers(cx.now, self.settings.fail_after);
        let votes = self.reformation.is_voting(cx.now);
        if votes || !self.ring_is_alive(cx.now) {
            self.announcer.tree.detach();
        }
        if votes || self.hears_token(cx.now) {
            // When the token is missed, a member stays caught up, and so keeps its quorum, only if
            // it has an upstream. A listener has until its sighting expires to find an upstream.
            let may_go_on = self.announcer.tree.upstream().is_some() || !self.is_member();
            self.announcer.drop_lead(may_go_on && self.has_committed_epoch());
        } else {
            self.follow_lead();
        }
        if self.log.is_empty() {
            return;
        }
        let news = self.news(cx.now);
        if !votes {
            let voters = self.log.list().voters.iter().map(|voter| voter.id);
            let asks = self.announcer.poll_asks(cx, &news, voters.filter(|&id| id != self.me.id));
            self.announce(asks);
        }
        let advertisements = self.announcer.poll_advertisements(cx, &news);
        self.announce(advertisements);
    }

    fn follow_lead(&mut self) {
        if self.fetcher.take_reached_end() {
            self.announcer.note_caught_up();
        }
        if !self.fetcher.is_active()
            && let Some(peer) = self.announcer.poll_lead(&self.log, self.identity.promise)
        {
            self.fetcher.start(peer);
        }
    }

    pub(super) fn tell_followers(&mut self, cx: &mut Context) {
        if self.announcer.has_followers() {
            let notices = self.announcer.poll_notices(cx, &self.news(cx.now));
            self.announce(notices);
        }
    }
}
