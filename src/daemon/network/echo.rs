//! Whether the kernel is to loop this node's multicasts back to the host.
//!
//! Only another node on the same host needs loopback, which costs the sender a wake-up and a copy
//! for each multicast. So loopback is on at the start, to let such a node notice this node, and
//! stays on only if such a node has been heard.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use socket2::SockRef;

/// Long enough for a new node's first multicasts.
const INTRODUCTION: Duration = Duration::from_secs(2);

pub struct Echo {
    own: SocketAddr,
    host_ips: Vec<IpAddr>,
    began: Instant,
    has_neighbour: bool,
    is_on: bool,
}

impl Echo {
    /// For a new socket, on which looping back is on.
    pub fn new(own: SocketAddr, host_ips: Vec<IpAddr>) -> Self {
        let has_neighbour = own.ip().is_loopback();
        Self { own, host_ips, began: Instant::now(), has_neighbour, is_on: true }
    }

    pub fn note_sender(&mut self, from: SocketAddr) {
        self.has_neighbour |= from != self.own && self.host_ips.contains(&from.ip());
    }

    /// Sets the option on the sending socket, if it is due to change.
    pub fn apply(&mut self, socket: SockRef) {
        let is_wanted = self.has_neighbour || (self.is_on && self.began.elapsed() < INTRODUCTION);
        if std::mem::replace(&mut self.is_on, is_wanted) == is_wanted {
            return;
        }
        let result = match self.own {
            SocketAddr::V4(_) => socket.set_multicast_loop_v4(is_wanted),
            SocketAddr::V6(_) => socket.set_multicast_loop_v6(is_wanted),
        };
        if let Err(error) = result {
            tracing::debug!(%error, "cannot set whether multicast loops back");
        }
    }
}
