//! Settings that are valid, and are likely to be mistakes.

use crate::config::Config;
use crate::daemon;

/// They are only warnings, because the file may be for another host, or for a site that is known
/// to be small.
pub fn of(config: &Config) -> impl Iterator<Item = String> {
    let interface = daemon::missing_interface(config).map(|cause| format!("on this host, {cause}"));
    interface.into_iter().chain(low_expect(config))
}

fn low_expect(Config { ring, network, .. }: &Config) -> Option<String> {
    // That is the default on loopback, where a second host cannot turn up.
    let expect = ring.expect.filter(|&expect| expect > 1 || !network.interface.is_loopback())?;
    let nodes = ring.voters.max(network.seeds.len());
    (2 * expect <= nodes).then(|| {
        format!(
            "`ring.expect` is {expect}, so {nodes} nodes that start in two groups can found two \
             rings, of which one must later give up its log; set it to more than half of the nodes \
             that may vote, or set it on one node only"
        )
    })
}
