//! Two running nodes with one id or one name: bringing them together, and choosing the one to stop.

use std::net::SocketAddr;

use super::Link;
use crate::model::Time;
use crate::wire::peers::Session;
use crate::wire::proto::frame::frame::Control;
use crate::wire::proto::frame::{Handshake, Introduction, Stay};
use crate::wire::proto::{decode_address, encode_address};
use crate::wire::{Destination, Peer, Warning};

impl Link {
    /// Compares this node with one that has just proved itself.
    pub(super) fn compare(&mut self, now: Time, from: SocketAddr, new: &Session, it_votes: bool) {
        let is_second = now.since(self.started) < new.uptime(now);
        let outvoted = new.peer.id != self.node && it_votes;
        match self.clash(from, &new.peer, is_second || outvoted) {
            Some(warning) => {
                if !warning.is_fatal() {
                    self.send_control(Destination::Address(from), Control::Stay(Stay {}));
                }
                self.report(now, from, warning);
            }
            None => self.incidents.clear(from),
        }
    }

    /// Twins that start within a round trip of each other both seem to be the first.
    pub(super) fn handle_stay(&mut self, now: Time, from: SocketAddr, peer: &Peer) {
        let clash = self.clash(from, peer, peer.boot < self.boot);
        if let Some(warning) = clash.filter(Warning::is_fatal) {
            self.report(now, from, warning);
        }
    }

    fn clash(&self, from: SocketAddr, peer: &Peer, outranked: bool) -> Option<Warning> {
        if peer.id == self.node {
            return Some(Warning::SameId { from, we_are_second: outranked });
        }
        // A voter never stops for its name, since the quorum may depend on it.
        let we_yield = outranked && !self.votes;
        (peer.name == self.name).then(|| Warning::SameName {
            from,
            name: self.name.clone(),
            we_yield,
        })
    }

    /// Tells the known nodes that a newcomer resembles where it is, since twins on different links
    /// may never meet otherwise. Usually these are its own earlier runs, and no one listens.
    pub(super) fn introduce(&mut self, now: Time, new: &Session) {
        let resembles = |known: &&Session| match known.peer.id == new.peer.id {
            // The one that is told takes its place back, so they must not both be.
            true => known.uptime(now) > new.uptime(now),
            false => known.peer.name == new.peer.name,
        };
        let known = self.peers.iter().filter(resembles).map(|known| known.peer.address);
        for to in known.filter(|&to| to != new.peer.address).collect::<Vec<_>>() {
            let introduction = Introduction { address: encode_address(new.peer.address) };
            self.send_control(Destination::Address(to), Control::Introduction(introduction));
        }
    }

    /// Any datagram makes a node challenge a boot that it does not trust. So the twin meets this
    /// node, and the introducer finds that this node has not been succeeded by it.
    pub(super) fn handle_introduction(&mut self, from: SocketAddr, introduction: &Introduction) {
        for to in decode_address(&introduction.address).into_iter().chain([from]) {
            self.send_control(Destination::Address(to), Control::Handshake(Handshake::default()));
        }
    }
}
