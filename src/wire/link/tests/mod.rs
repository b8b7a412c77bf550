//! Links joined by a network that each test controls.

mod contact;
mod copies;
mod input;
mod packing;

use prost::Message;

use super::*;
use crate::wire::Destination;
use crate::wire::header::{Flags, Header};
use crate::wire::proto::frame as pb;
use crate::wire::sealing::OVERHEAD;

const MS: Duration = Duration::from_millis(1);
const SECOND: Duration = Duration::from_secs(1);

fn settings() -> Settings {
    let keys = vec![Key::new([1; 32])];
    Settings { cluster: "test".into(), keys, mtu: 1400, multicast: true, advertise: None }
}

fn id(host: usize) -> NodeId {
    NodeId(host as u64)
}

fn address(host: usize) -> SocketAddr {
    SocketAddr::from(([192, 0, 2, host as u8], 7474))
}

/// A small frame.
fn hello() -> Frame {
    Frame::Rmp(Default::default())
}

#[derive(Clone)]
struct Datagram {
    from: SocketAddr,
    to: Target,
    bytes: Vec<u8>,
}

struct Host {
    link: Link,
    address: SocketAddr,
    hears_multicast: bool,
}

struct Net {
    now: Time,
    hosts: Vec<Host>,
    boots: u128,
}

impl Net {
    /// Hosts that have been running for a while and have not met.
    fn new(hosts: usize) -> Self {
        Self::with(vec![settings(); hosts])
    }

    fn with(settings: Vec<Settings>) -> Self {
        let mut net = Self { now: Time::ZERO, hosts: Vec::new(), boots: 0 };
        for (host, settings) in settings.into_iter().enumerate() {
            let link = net.boot(id(host), settings);
            net.hosts.push(Host { link, address: address(host), hears_multicast: true });
        }
        net.now += 10 * SECOND;
        net
    }

    /// Voters that have all met.
    fn ring(hosts: usize) -> Self {
        let mut net = Self::new(hosts);
        for host in 0..hosts {
            net.link(host).set_voters((0..hosts).map(|voter| (id(voter), None)));
            net.say(host, Destination::Group);
        }
        net.now += 2 * SECOND;
        net
    }

    fn boot(&mut self, node: NodeId, settings: Settings) -> Link {
        self.boots += 1;
        Link::new(settings, node, BootId(self.boots), format!("pi-{}", node.0).into(), self.now)
    }

    fn restart(&mut self, host: usize) {
        self.hosts[host].link = self.boot(id(host), settings());
    }

    fn link(&mut self, host: usize) -> &mut Link {
        &mut self.hosts[host].link
    }

    /// What a host has to send, which the test may now deliver, delay or lose.
    fn take(&mut self, host: usize) -> Vec<Datagram> {
        let Host { link, address, .. } = &mut self.hosts[host];
        let (mut datagrams, mut buffer) = (Vec::new(), Vec::new());
        while let Some(transmit) = link.poll_transmit(self.now, &mut buffer, 64) {
            for to in transmit.targets {
                let segments = buffer.chunks(transmit.segment_size);
                datagrams.extend(segments.map(|it| Datagram {
                    from: *address,
                    to,
                    bytes: it.into(),
                }));
            }
        }
        datagrams
    }

    fn record(&mut self, host: usize, destination: Destination) -> Vec<Datagram> {
        self.link(host).send(destination, hello());
        self.take(host)
    }

    fn deliver(&mut self, datagrams: &[Datagram]) {
        for Datagram { from, to, bytes } in datagrams {
            for host in &mut self.hosts {
                let via = match to {
                    Target::Group if host.hears_multicast => Via::Multicast,
                    Target::Address(to) if *to == host.address => Via::Unicast,
                    _ => continue,
                };
                host.link.handle_datagram(self.now, *from, via, &mut bytes.clone());
            }
        }
    }

    /// Delivers until all are quiet, and returns how many datagrams that took.
    fn settle(&mut self) -> usize {
        let mut count = 0;
        for _ in 0..20 {
            let datagrams: Vec<_> = (0..self.hosts.len()).flat_map(|it| self.take(it)).collect();
            if datagrams.is_empty() {
                return count;
            }
            count += datagrams.len();
            self.deliver(&datagrams);
        }
        panic!("the links keep talking");
    }

    /// How many frames each host has received since the last call, once all are quiet.
    fn received(&mut self) -> Vec<usize> {
        self.settle();
        let links = self.hosts.iter_mut().map(|host| &mut host.link);
        links.map(|link| std::iter::from_fn(|| link.poll_received()).count()).collect()
    }

    fn say(&mut self, host: usize, destination: Destination) -> Vec<usize> {
        self.link(host).send(destination, hello());
        self.received()
    }

    /// Seals any bytes as a datagram from `host` to `to`.
    fn forge(&mut self, host: usize, to: usize, body: &[u8]) -> Datagram {
        let Host { link, address: from, .. } = &mut self.hosts[host];
        let mut bytes = [&[0; Header::LEN], body].concat();
        bytes.resize(OVERHEAD + body.len(), 0);
        link.keyring.seal(Flags::UNICAST, link.boot, link.counters.next(self.now), &mut bytes);
        Datagram { from: *from, to: Target::Address(address(to)), bytes }
    }

    fn warnings(&self, host: usize) -> Vec<Warning> {
        self.hosts[host].link.warnings(self.now)
    }
}
