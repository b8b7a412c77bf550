//! From sealed datagrams to frames.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use prost::Message;

use super::{Link, Received};
use crate::model::{MAX_NAME, NodeId, Time};
use crate::wire::copies::Notice;
use crate::wire::handshake::{Arrival, MAX_MEMORY};
use crate::wire::header::{Flags, Header};
use crate::wire::packing::unpack;
use crate::wire::peers::Session;
use crate::wire::proto::frame::frame::Control;
use crate::wire::proto::frame::{self as pb, Challenge, Handshake, Hearing, Response};
use crate::wire::proto::{decode_address, encode_address};
use crate::wire::{Destination, Frame, Peer, Via};

const MAX_RECEIVED: usize = 1 << 16;

impl Link {
    /// Takes in one datagram, which is decrypted in place.
    pub fn handle_datagram(&mut self, now: Time, from: SocketAddr, via: Via, datagram: &mut [u8]) {
        let header = Header::decode(datagram);
        if header.is_ok_and(|header| header.boot == self.boot) {
            return;
        }
        self.stats.datagrams_received += 1;
        self.stats.bytes_received += datagram.len() as u64;
        self.expire(now);
        match header.and_then(|header| Ok((header, self.keyring.open(&header, datagram)?))) {
            Ok((header, body)) => {
                let arrival = Arrival { header, from, via };
                if self.peers.trusted(header.boot).is_some() || self.meet(now, arrival, body) {
                    let challenge = self.accept(now, arrival, body);
                    self.answer_peer(now, arrival, challenge);
                }
            }
            Err(why) => {
                if let Some(warning) = why.count(from, &mut self.stats.dropped) {
                    self.report(now, from, warning);
                }
            }
        }
    }

    pub fn poll_received(&mut self) -> Option<Received> {
        self.received.pop_front()
    }

    /// Handles a stranger's datagram, and returns whether it holds the answer to our challenge.
    fn meet(&mut self, now: Time, arrival: Arrival, body: &[u8]) -> bool {
        let boot = arrival.header.boot;
        let mut theirs = None;
        for frame in unpack(body).flatten() {
            let Some(Control::Handshake(handshake)) = frame.control else { continue };
            theirs = handshake.challenge.or(theirs);
            if let Some(response) = handshake.response
                && response.challenger[..] == self.boot.0.to_be_bytes()
                && self.strangers.awaits(boot, response.nonce)
            {
                return self.admit(now, arrival, response);
            }
        }
        let stranger = self.strangers.hold(now, arrival, body, &mut self.stats.dropped);
        if stranger.take_turn(now, theirs.map(|_| arrival.header.counter)) {
            let memory_micros = micros(now.since(self.remembering_since).min(MAX_MEMORY));
            let handshake = Handshake {
                challenge: Some(Challenge { nonce: stranger.nonce, memory_micros }),
                heard_multicast: stranger.heard_multicast,
                response: theirs.map(|challenge| self.respond(now, arrival, challenge)),
            };
            self.send_control(Destination::Address(arrival.from), Control::Handshake(handshake));
        }
        false
    }

    /// Trusts a boot that has answered and delivers what was held from it, unless it is malformed.
    fn admit(&mut self, now: Time, arrival: Arrival, response: Response) -> bool {
        let Arrival { header: Header { boot, .. }, from, .. } = arrival;
        let advertised = decode_address(&response.advertise);
        if response.name.len() > MAX_NAME
            || (advertised.is_none() && !response.advertise.is_empty())
        {
            self.stats.dropped.malformed += 1;
            return false;
        }
        self.stats.handshakes += 1;
        let (id, name) = (NodeId(response.node), response.name.as_str().into());
        let peer = Peer { id, boot, name, address: advertised.unwrap_or(from) };
        let session = Session::new(now, peer, &response);
        self.compare(now, from, &session, response.voter);
        self.introduce(now, &session);
        if let Some(evicted) = self.peers.insert(session) {
            // The evicted peer's replay window is gone, so a new handshake must not admit datagrams
            // from before now.
            self.remembering_since = now;
            self.stats.dropped.unproven += self.strangers.remove(evicted).len() as u64;
            self.stats.peers_evicted += 1;
        }
        for held in self.strangers.remove(boot) {
            // A challenge among these was answered when it arrived.
            self.accept(now, held.arrival, &held.body);
        }
        true
    }

    fn answer_peer(&mut self, now: Time, arrival: Arrival, challenge: Option<Challenge>) {
        let Some(challenge) = challenge else { return };
        let session = self.peers.trusted(arrival.header.boot);
        let handshake = Handshake {
            challenge: None,
            heard_multicast: session.is_some_and(|session| session.reception.heard().is_some()),
            response: Some(self.respond(now, arrival, challenge)),
        };
        self.send_control(Destination::Address(arrival.from), Control::Handshake(handshake));
    }

    fn respond(&self, now: Time, arrival: Arrival, challenge: Challenge) -> Response {
        Response {
            challenger: Bytes::copy_from_slice(&arrival.header.boot.0.to_be_bytes()),
            nonce: challenge.nonce,
            node: self.node.0,
            name: self.name.to_string(),
            advertise: self.settings.advertise.map(encode_address).unwrap_or_default(),
            floor: self.counters.floor(now, Duration::from_micros(challenge.memory_micros)),
            uptime_micros: micros(now.since(self.started)),
            voter: self.votes,
        }
    }

    /// Handles a datagram from a boot that has proved itself. Returns the challenge in it, if any.
    fn accept(&mut self, now: Time, arrival: Arrival, body: &[u8]) -> Option<Challenge> {
        let Arrival { header: Header { flags, boot, counter, .. }, from, via } = arrival;
        let session = self.peers.trusted(boot).filter(|it| !it.window.has_passed(counter));
        let Some(session) = session else {
            self.stats.dropped.replay += 1;
            return None;
        };
        let new = session.accept(now, from, counter);
        let peer = session.peer.clone();
        // The second of a multicast and its copy is a duplicate, but still shows whether multicast
        // arrives.
        let notice = match via {
            _ if !flags.contains(Flags::GROUP) => None,
            Via::Multicast => {
                self.multicast_worked = Some(now);
                session.reception.handle_multicast(now, counter)
            }
            Via::Unicast => {
                session.reception.handle_copy(now, counter, !flags.contains(Flags::VOTERS))
            }
        };
        if let Some(notice) = notice {
            self.notify(now, peer.id, notice);
        }
        if !new {
            self.stats.dropped.replay += 1;
            return None;
        }

        let mut challenge = None;
        for frame in unpack(body) {
            match frame {
                Ok(pb::Frame { kind, control: None }) => self.deliver(&peer, via, kind),
                Ok(pb::Frame { control: Some(control), .. }) => match control {
                    Control::Handshake(handshake) => {
                        challenge = handshake.challenge.or(challenge);
                        if handshake.heard_multicast {
                            self.handle_hearing(now, arrival.header, true);
                        }
                    }
                    Control::Hearing(it) => self.handle_hearing(now, arrival.header, it.hears),
                    Control::Introduction(it) => self.handle_introduction(from, &it),
                    Control::Stay(_) => self.handle_stay(now, from, &peer),
                    Control::Fragment(fragment) => self.handle_fragment(&peer, via, fragment),
                },
                Err(_) => self.stats.dropped.malformed += 1,
            }
        }
        challenge
    }

    fn handle_fragment(&mut self, peer: &Arc<Peer>, via: Via, fragment: pb::Fragment) {
        if let Some(whole) = self.reassembly.insert(peer.boot, fragment, &mut self.stats.dropped) {
            match pb::Frame::decode(&whole[..]) {
                Ok(frame) => self.deliver(peer, via, frame.kind),
                Err(_) => self.stats.dropped.malformed += 1,
            }
        }
    }

    fn deliver(&mut self, peer: &Arc<Peer>, via: Via, frame: Option<Frame>) {
        match frame {
            None => self.stats.dropped.unknown_frame += 1,
            // A protocol would mistake a clone's frames for its own.
            Some(_) if peer.id == self.node => {}
            Some(_) if self.received.len() >= MAX_RECEIVED => self.stats.dropped.overflow += 1,
            Some(frame) => self.received.push_back(Received { peer: peer.clone(), via, frame }),
        }
    }

    fn handle_hearing(&mut self, now: Time, header: Header, hears: bool) {
        let session = self.peers.trusted(header.boot);
        let Some(session) = session.filter(|it| header.counter >= it.hearing_counter) else {
            return;
        };
        session.hearing_counter = header.counter;
        session.hears_us = hears;
        if hears {
            self.multicast_worked = Some(now);
            self.copy_requests.cancel(session.peer.id);
        } else {
            self.copy_requests.renew(now, session.peer.id);
        }
    }

    fn notify(&mut self, now: Time, sender: NodeId, notice: Notice) {
        let mut nodes = vec![sender];
        if matches!(notice, Notice::Lost | Notice::Late) {
            // The fault is usually at our end, and the ring needs every voter's frames at once. So
            // ask the other voters for copies too.
            nodes.extend(self.voters.keys().filter(|voter| {
                self.peers.get_mut(**voter).is_none_or(|it| match notice {
                    Notice::Late => it.reception.presume_late(now),
                    _ => it.reception.presume_lost(now),
                })
            }));
        }
        for node in nodes {
            let hearing = Hearing { hears: notice == Notice::Heard };
            self.send_control(Destination::Node(node), Control::Hearing(hearing));
        }
    }
}

fn micros(duration: Duration) -> u64 {
    duration.as_micros().try_into().unwrap_or(u64::MAX)
}
