//! Hosts in network namespaces, on bridges that have no way out of the machine.

use std::fs;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::ops::Range;
use std::process::Command;
use std::sync::Arc;

use super::Process;
use super::namespace::Namespace;

/// The router's number on each subnet. Hosts count from 1.
const ROUTER: u8 = 254;

/// An IP version.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    /// Hosts are at 10.77.SUBNET.N.
    V4,
    /// Hosts are at fd77:SUBNET::N.
    V6,
}

/// What a host's interface has carried. A batch counts as one packet unless it was
/// [split](Lab::split_batches).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Traffic {
    /// Packets that it sent.
    pub packets_sent: u64,
    /// Their size, with all headers.
    pub bytes_sent: u64,
    /// Packets that reached it, including those that a fault then dropped.
    pub packets_received: u64,
}

/// Hosts numbered from 0, each with one interface, `eth0`.
pub struct Lab {
    family: Family,
    hosts: Vec<Port>,
    /// Holds the bridges, out of reach of the machine's firewall.
    switch: Namespace,
    _router: Option<Arc<Namespace>>,
}

/// An interface on one of the bridges.
#[derive(Clone)]
struct Port {
    namespace: Arc<Namespace>,
    interface: String,
    subnet: u8,
    number: u8,
}

impl Lab {
    /// Hosts on one IPv4 link.
    pub fn new(hosts: u8) -> Self {
        Self::with_subnets(Family::V4, &[hosts])
    }

    /// Links with the given numbers of hosts, joined by a router that forwards no multicast.
    pub fn with_subnets(family: Family, sizes: &[u8]) -> Self {
        let switch = Namespace::new();
        let router = (sizes.len() > 1).then(|| Arc::new(switch.sibling()));
        let mut lab = Self { family, hosts: Vec::new(), switch, _router: router.clone() };
        for (subnet, &size) in (0..).zip(sizes) {
            assert!(size < ROUTER);
            let port = |namespace, interface, number| Port { namespace, interface, subnet, number };
            let host = |number| port(Arc::new(lab.switch.sibling()), "eth0".to_owned(), number);
            let hosts: Vec<_> = (1..=size).map(host).collect();
            let gateway = router.clone().map(|it| port(it, format!("eth{subnet}"), ROUTER));
            lab.link(subnet, &[&hosts, gateway.as_slice()].concat());
            if let Some(gateway) = gateway {
                let route = format!("route add default via {}", gateway.address(family));
                hosts.iter().for_each(|host| host.namespace.ip(&route));
            }
            lab.hosts.extend(hosts);
        }
        if let Some(router) = router {
            let setting = match family {
                Family::V4 => "/proc/sys/net/ipv4/ip_forward",
                Family::V6 => "/proc/sys/net/ipv6/conf/all/forwarding",
            };
            Process::with_input(router.command("tee").arg(setting), "1").finish().exits(0);
        }
        lab
    }

    /// Joins `ports` by a bridge. No interface gets a link-local address, so the link is silent.
    fn link(&self, subnet: u8, ports: &[Port]) {
        let bridge = format!("br{subnet}");
        let mut script = format!(
            "link add {bridge} type bridge mcast_snooping 0\n\
             link set {bridge} addrgenmode none\n\
             link set {bridge} up\n"
        );
        for port @ Port { namespace, interface, number, .. } in ports {
            let (name, mac, id) = (format!("p{subnet}-{number}"), port.mac(), namespace.id());
            script += &format!(
                "link add {name} type veth peer name {interface} address {mac} netns {id}\n\
                 link set {name} addrgenmode none\n\
                 link set {name} master {bridge} up\n"
            );
        }
        self.switch.ip(&script);

        for port @ Port { namespace, interface, .. } in ports {
            let address = match port.address(self.family) {
                IpAddr::V4(address) => format!("{address}/24"),
                IpAddr::V6(address) => format!("{address}/64 nodad"),
            };
            let mut script = format!(
                "link set lo up\n\
                 link set {interface} addrgenmode none\n\
                 link set {interface} up\n\
                 address add {address} dev {interface}\n"
            );
            // Learned neighbours count against one limit for the whole machine, by default 1024.
            for other in ports.iter().filter(|other| other.number != port.number) {
                let (address, mac) = (other.address(self.family), other.mac());
                script += &format!("neighbour add {address} lladdr {mac} dev {interface}\n");
            }
            namespace.ip(&script);
        }
    }

    /// The hosts' numbers, subnet by subnet.
    pub fn hosts(&self) -> Range<usize> {
        0..self.hosts.len()
    }

    /// The IP version of every host.
    pub fn family(&self) -> Family {
        self.family
    }

    /// A host's address.
    pub fn address(&self, host: usize) -> IpAddr {
        self.hosts[host].address(self.family)
    }

    /// `program`, run on a host.
    pub fn command(&self, host: usize, program: &str) -> Command {
        self.hosts[host].namespace.command(program)
    }

    pub(super) fn namespace(&self, host: usize) -> Arc<Namespace> {
        Arc::clone(&self.hosts[host].namespace)
    }

    /// Frees a host's addresses for a virtual machine on its `tap0`, and returns the MAC to use.
    pub fn hand_over_to_tap(&self, host: usize) -> String {
        self.hosts[host].namespace.ip("address flush dev eth0\n\
             link set eth0 address 02:77:00:00:ff:ff\n\
             tuntap add tap0 mode tap\n\
             link add guest type bridge mcast_snooping 0\n\
             link set eth0 master guest\n\
             link set tap0 master guest up\n\
             link set guest up\n");
        self.hosts[host].mac()
    }

    /// What a host's interface has carried so far.
    pub fn traffic(&self, host: usize) -> Traffic {
        let path = format!("/proc/{}/net/dev", self.hosts[host].namespace.id());
        let table = fs::read_to_string(path).unwrap();
        let row = table.lines().find_map(|line| line.trim().strip_prefix("eth0:")).unwrap();
        let columns: Vec<u64> = row.split_whitespace().map(|it| it.parse().unwrap()).collect();
        Traffic { packets_received: columns[1], bytes_sent: columns[8], packets_sent: columns[9] }
    }

    /// Makes each datagram a packet of its own, as on a wire. Otherwise a batch that was sent with
    /// segmentation offload crosses the bridge whole, and is counted or dropped as one.
    pub fn split_batches(&self) {
        for host in &self.hosts {
            host.namespace.ip("link set eth0 gso_max_segs 1");
        }
    }

    /// Sets the MTU of a host's interface.
    pub fn set_mtu(&self, host: usize, mtu: usize) {
        self.hosts[host].namespace.ip(&format!("link set eth0 mtu {mtu}"));
    }

    /// Limits every link to so many megabits a second, each way.
    pub fn limit_speed(&self, megabits: u32) {
        self.split_batches();
        let shape = |namespace: &Namespace, device: &str| {
            let shaping = format!(
                "qdisc add dev {device} root tbf rate {megabits}mbit burst 32kb limit 256kb"
            );
            Process::spawn(namespace.command("tc").args(shaping.split(' '))).finish().exits(0);
        };
        for Port { namespace, interface, subnet, number } in &self.hosts {
            shape(namespace, interface);
            shape(&self.switch, &format!("p{subnet}-{number}"));
        }
    }

    /// Has every host lose `percent` of the datagrams that reach it, each by itself.
    pub fn lose(&self, percent: u8) {
        self.split_batches();
        for host in self.hosts() {
            self.drop_at(host, &format!("numgen random mod 100 < {percent}"));
        }
    }

    /// Has a host lose all multicast, and nothing else.
    pub fn filter_multicast(&self, host: usize) {
        self.drop_at(host, "meta pkttype multicast");
    }

    /// Cuts the hosts of `one` side off from those of the `other`, both ways.
    pub fn partition(&self, one: &[usize], other: &[usize]) {
        let protocol = if self.family == Family::V4 { "ip" } else { "ip6" };
        for (receivers, senders) in [(one, other), (other, one)] {
            let senders: Vec<_> = senders.iter().map(|&it| self.address(it).to_string()).collect();
            for &host in receivers {
                self.drop_at(host, &format!("{protocol} saddr {{ {} }}", senders.join(", ")));
            }
        }
    }

    /// Has a host lose the arriving packets that an nftables expression matches.
    pub fn drop_at(&self, host: usize, expression: &str) {
        self.hosts[host].namespace.nft(&format!(
            "add table inet lab\n\
             add chain inet lab faults {{ type filter hook input priority 0; }}\n\
             add rule inet lab faults iifname eth0 {expression} counter drop\n"
        ));
    }

    /// How many packets a host has lost to faults since the last [`heal`](Self::heal).
    pub fn dropped(&self, host: usize) -> u64 {
        let rules = Process::spawn(self.command(host, "nft").args(["list", "ruleset"]));
        let rules = rules.finish().exits(0);
        let counters = rules.text().split("counter packets ").skip(1);
        counters.map(|rest| rest.split(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    }

    /// Ends all loss, filters and partitions.
    pub fn heal(&self) {
        for host in &self.hosts {
            host.namespace.nft("flush ruleset\n");
        }
    }
}

impl Port {
    fn address(&self, family: Family) -> IpAddr {
        let Self { subnet, number, .. } = *self;
        match family {
            Family::V4 => Ipv4Addr::new(10, 77, subnet, number).into(),
            Family::V6 => Ipv6Addr::new(0xfd77, subnet.into(), 0, 0, 0, 0, 0, number.into()).into(),
        }
    }

    fn mac(&self) -> String {
        format!("02:77:00:00:{:02x}:{:02x}", self.subnet, self.number)
    }
}
