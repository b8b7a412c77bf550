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

    /// Handles a twin's claim that it stays. Twins that start within a round trip of each other
    /// each seem to be the first, so the lower boot id wins.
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

    /// Sends a new peer's address to the known nodes that have its id or name, since twins on
    /// different links might never meet otherwise. Usually those are the peer's own earlier runs,
    /// and nothing receives the introduction.
    pub(super) fn introduce(&mut self, now: Time, new: &Session) {
        let resembles = |known: &&Session| match known.peer.id == new.peer.id {
            // A twin that is told proves itself again, and becomes the node's latest boot. So only
            // the older twin is told, or the two would keep displacing each other.
            true => known.uptime(now) > new.uptime(now),
            false => known.peer.name == new.peer.name,
        };
        let known = self.peers.iter().filter(resembles).map(|known| known.peer.address);
        for to in known.filter(|&to| to != new.peer.address).collect::<Vec<_>>() {
            let introduction = Introduction { address: encode_address(new.peer.address) };
            self.send_control(Destination::Address(to), Control::Introduction(introduction));
        }
    }

    /// Sends an empty handshake to the twin and to the introducer, since any datagram makes a node
    /// challenge a boot that it does not trust. The twin then meets this node, and the introducer
    /// learns that this node still runs.
    pub(super) fn handle_introduction(&mut self, from: SocketAddr, introduction: &Introduction) {
        for to in decode_address(&introduction.address).into_iter().chain([from]) {
            self.send_control(Destination::Address(to), Control::Handshake(Handshake::default()));
        }
    }
}
