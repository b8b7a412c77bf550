//! Keeps resolving the host names in the configuration, off the event loop.

use std::net::SocketAddr;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::net::lookup_host;
use tokio::sync::watch;
use tokio::time::sleep;

use crate::config::{HostPort, Network};
use crate::model::Backoff;

const PERIOD: Duration = Duration::from_secs(30);
/// The wait after a failure, which is usual while the machine boots.
const RETRY: Backoff = Backoff::new(Duration::from_secs(1), PERIOD);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Resolved {
    pub seeds: Vec<SocketAddr>,
    /// The addresses of `network.advertise`.
    pub advertise: Vec<SocketAddr>,
    pub warnings: Vec<String>,
}

/// Starts with the addresses that need no resolving. The task ends with the receiver.
pub fn spawn(network: &Network) -> watch::Receiver<Resolved> {
    let seeds = network.seeds.iter().map(|host| (Setting::Seeds, host));
    let advertise = network.advertise.iter().map(|host| (Setting::Advertise, host));
    let hosts: Vec<_> = seeds.chain(advertise).map(Host::new).collect();
    let (sender, receiver) = watch::channel(summarise(&hosts));
    if hosts.iter().any(|host| matches!(host.host, HostPort::Name(..))) {
        tokio::spawn(run(hosts, network.group.is_ipv4(), sender));
    }
    receiver
}

async fn run(mut hosts: Vec<Host>, ipv4: bool, sender: watch::Sender<Resolved>) {
    let mut retry = RETRY;
    loop {
        join_all(hosts.iter_mut().map(|host| host.resolve(ipv4))).await;
        let resolved = summarise(&hosts);
        let pause = if resolved.warnings.is_empty() { PERIOD } else { retry.pause() };
        retry.lengthen();
        if sender.send(resolved).is_err() {
            return;
        }
        sleep(pause).await;
    }
}

fn summarise(hosts: &[Host]) -> Resolved {
    let addresses = |setting| {
        let hosts = hosts.iter().filter(|host| host.setting == setting);
        hosts.flat_map(|host| &host.addresses).copied().collect()
    };
    Resolved {
        seeds: addresses(Setting::Seeds),
        advertise: addresses(Setting::Advertise),
        warnings: hosts.iter().filter_map(|host| host.warning.clone()).collect(),
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Setting {
    Seeds,
    Advertise,
}

struct Host {
    setting: Setting,
    host: HostPort,
    /// The addresses that were last found. They are kept while the resolver is down.
    addresses: Vec<SocketAddr>,
    warning: Option<String>,
}

impl Host {
    fn new((setting, host): (Setting, &HostPort)) -> Self {
        let addresses = match host {
            HostPort::Address(address) => vec![*address],
            HostPort::Name(..) => Vec::new(),
        };
        Self { setting, host: host.clone(), addresses, warning: None }
    }

    async fn resolve(&mut self, ipv4: bool) {
        let HostPort::Name(name, port) = &self.host else { return };
        let found = lookup_host((name.as_str(), *port)).await;
        let found = found.map(|all| Vec::from_iter(all.filter(|it| it.is_ipv4() == ipv4)));
        let cause = match found {
            Ok(addresses) if !addresses.is_empty() => {
                (self.addresses, self.warning) = (addresses, None);
                return;
            }
            Ok(_) => format!("it has no IPv{} address", if ipv4 { 4 } else { 6 }),
            Err(error) => error.to_string(),
        };
        let key = match self.setting {
            Setting::Seeds => "network.seeds",
            Setting::Advertise => "network.advertise",
        };
        let warning = format!("cannot resolve {name}: {cause}; check {key} and this host's DNS");
        if self.warning.is_none() {
            tracing::warn!("{warning}");
        }
        self.warning = Some(warning);
    }
}
