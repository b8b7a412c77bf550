//! Carries the node's datagrams, on an interface that may come, go and change its address.

use std::future::pending;
use std::mem::discriminant;
use std::net::SocketAddr;

use tracing::{info, warn};

use super::Error;
use super::network::{BindError, Settings, Sockets};
use crate::model::Time;
use crate::node::Node;
use crate::wire::Transmit;

pub struct Transport {
    settings: Settings,
    has_key: bool,
    sockets: Option<Sockets>,
    /// Why there are no sockets, while there are none.
    problem: Option<BindError>,
    datagrams: Vec<u8>,
    /// Describes `datagrams`, while the socket has no room for them.
    blocked: Option<Transmit>,
}

impl Transport {
    /// Binds the sockets, or waits for an interface that has no address yet. If the node
    /// `is_established`, it also waits for an interface that does not exist yet, such as a USB
    /// adapter early in a boot; on a new node, the name is more likely wrong. Any other problem is
    /// an error.
    pub fn open(settings: Settings, has_key: bool, is_established: bool) -> Result<Self, Error> {
        let mut transport = Self {
            settings,
            has_key,
            sockets: None,
            problem: None,
            datagrams: Vec::new(),
            blocked: None,
        };
        match Sockets::bind(&transport.settings) {
            Err(error @ BindError::NoAddress { .. }) => transport.wait(error),
            Err(error @ BindError::UnknownInterface { .. }) if is_established => {
                transport.wait(error)
            }
            bound => transport.adopt(bound?)?,
        }
        Ok(transport)
    }

    /// Binds again if the interface has changed, or had no address. Returns whether new sockets
    /// were bound.
    pub fn follow_interface(&mut self) -> Result<bool, Error> {
        if self.sockets().is_some_and(|sockets| !sockets.is_stale()) {
            return Ok(false);
        }
        // The old sockets go first, since they may hold the port.
        (self.sockets, self.blocked) = (None, None);
        match Sockets::bind(&self.settings) {
            Ok(sockets) => self.adopt(sockets)?,
            Err(error) => self.wait(error),
        }
        Ok(self.sockets.is_some())
    }

    pub fn sockets(&self) -> Option<&Sockets> {
        self.sockets.as_ref()
    }

    pub fn address(&self) -> Option<SocketAddr> {
        self.sockets().map(Sockets::local_address)
    }

    pub fn warning(&self) -> Option<String> {
        match &self.sockets {
            Some(sockets) => sockets.recent_failure().map(ToString::to_string),
            None => self.problem.as_ref().map(ToString::to_string),
        }
    }

    /// Waits until there may be something to receive, or room for what is blocked. Cancel safe.
    pub async fn ready(&self) {
        let Some(sockets) = &self.sockets else { return pending().await };
        tokio::select! {
            biased;
            () = sockets.readable() => {}
            () = sockets.writable(), if self.blocked.is_some() => {}
        }
    }

    /// Gives the node a bounded number of waiting datagrams.
    pub fn receive(&mut self, now: Time, node: &mut Node) {
        if let Some(sockets) = &mut self.sockets {
            sockets.receive(|from, via, datagram| node.handle_datagram(now, from, via, datagram));
        }
    }

    /// Sends what the node has, until the socket is full.
    pub fn send(&mut self, now: Time, node: &mut Node) {
        let Self { sockets, datagrams, blocked, .. } = self;
        let Some(sockets) = sockets else {
            // Drop the datagrams, as a cut cable would, rather than send them when they are out of
            // date.
            while node.poll_transmit(now, datagrams, 1).is_some() {}
            return;
        };
        while let Some(mut transmit) =
            blocked.take().or_else(|| node.poll_transmit(now, datagrams, sockets.max_segments()))
        {
            if !sockets.try_send(&mut transmit, datagrams) {
                *blocked = Some(transmit);
                return;
            }
        }
    }

    fn adopt(&mut self, sockets: Sockets) -> Result<(), Error> {
        let address = sockets.local_address();
        if !sockets.is_loopback() && !self.has_key {
            return Err(Error::KeyRequired(address));
        }
        info!(%address, "listening for other nodes");
        (self.sockets, self.problem) = (Some(sockets), None);
        Ok(())
    }

    fn wait(&mut self, problem: BindError) {
        if self.problem.as_ref().is_none_or(|last| discriminant(last) != discriminant(&problem)) {
            warn!("waiting for the network: {problem}");
        }
        self.problem = Some(problem);
    }
}
