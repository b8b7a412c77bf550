//! What a checkup says about the network and the keys.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use crate::api::Finding;
use crate::daemon::network::shares_subnet;
use crate::model::Time;
use crate::node::Node;
use crate::protocol::checkup::{Path, Trial};
use crate::wire::{Link, Warning};

fn answering(paths: &[Path]) -> impl Iterator<Item = &Path> {
    paths.iter().filter(|path| path.has_passed(Trial::Unicast))
}

/// Leaves out the earlier ids of nodes that have been replaced, and answer under a new one.
pub fn without_replaced(mut paths: Vec<Path>) -> Vec<Path> {
    let names = BTreeSet::from_iter(answering(&paths).map(|path| path.name.clone()));
    paths.retain(|path| path.has_passed(Trial::Unicast) || !names.contains(&path.name));
    paths
}

pub fn quorum(now: Time, node: &Node) -> Finding {
    let status = node.rmp().status(now);
    let (members, voters) = (status.list.members.len(), status.list.voters.len());
    if let Some(rivalry) = node.rmp().rival_warning().map(|warning| warning.to_string()) {
        let (found, fix) = rivalry.rsplit_once("; ").expect("a warning ends in its fix");
        Finding::problem("ring", found, fix)
    } else if !status.quorum {
        let fix = "mend any problem below, and see the warnings of `redy status`";
        Finding::problem("ring", "this node has no quorum", fix)
    } else if voters == 2 {
        let fix = "add a third, or set `ring.role = \"listener\"` on one";
        Finding::advice("ring", "two voters tolerate no failure", fix)
    } else {
        Finding::ok("ring", format!("a quorum, with {members} of {voters} voters"))
    }
}

pub fn keys(now: Time, link: &Link, paths: &[Path]) -> Vec<Finding> {
    let own = link.key_ids();
    let stranger = |warning| match warning {
        Warning::UnknownKey { from } => Some(Finding::problem(
            "key",
            format!("{from} uses a key that this node does not have"),
            "if it belongs to this cluster, give both the same `network.key_file`, and reload",
        )),
        _ => None,
    };
    let peer = |path: &Path| {
        let finding = match own.iter().position(|key| !path.keys.contains(key)) {
            Some(missing) => Finding::advice(
                "key",
                format!("key {} of this node's file is missing there", missing + 1),
                "finish this step of the rotation on every node before you take the next",
            ),
            None if path.keys == own => {
                Finding::ok("key", format!("the same keys in the same order, {} in all", own.len()))
            }
            None => Finding::advice(
                "key",
                "there are more keys there, or they are in another order",
                "finish this step of the rotation on every node before you take the next",
            ),
        };
        finding.about(&path.name)
    };
    link.warnings(now).into_iter().filter_map(stranger).chain(answering(paths).map(peer)).collect()
}

pub fn unicast(paths: &[Path]) -> Vec<Finding> {
    if paths.is_empty() {
        let fix = "if there are other nodes, check `network.interface`, `network.cluster`, the key \
                   and the firewall; where multicast does not pass, set `network.seeds`";
        return vec![Finding::advice("unicast", "this node knows no other", fix)];
    }
    let peer = |path: &Path| {
        let finding = if path.has_passed(Trial::Unicast) {
            Finding::ok("unicast", "passes both ways")
        } else {
            let fix = format!(
                "check that it runs this release with the same key, and that UDP port {} is open \
                 both ways",
                path.address.port()
            );
            Finding::problem("unicast", format!("no answer from {}", path.address), fix)
        };
        finding.about(&path.name)
    };
    paths.iter().map(peer).collect()
}

/// `own` is this node's address, if it uses multicast.
pub fn multicast(paths: &[Path], own: Option<SocketAddr>) -> Vec<Finding> {
    const FIX: &str = "open `network.port` in the firewalls, and check that both have the same \
                       `network.group`; on the switch, turn on the IGMP or MLD querier, or turn \
                       off snooping; or set `network.multicast = false` and `network.seeds`";
    let Some(own) = own else { return vec![Finding::ok("multicast", "is not in use")] };
    let peer = |path: &Path| {
        let problem = |found| Finding::problem("multicast", found, FIX);
        let finding = match [Trial::MulticastOut, Trial::MulticastIn].map(|it| path.has_passed(it))
        {
            [true, true] => Finding::ok("multicast", "passes both ways"),
            [false, false] if !shares_subnet(own.ip(), path.address.ip()) => {
                Finding::ok("multicast", "stays on this subnet, so unicast is used")
            }
            [false, false] => problem("passes neither way"),
            [false, true] => problem("this node's does not arrive there"),
            [true, false] => problem("does not arrive here from there"),
        };
        finding.about(&path.name)
    };
    answering(paths).map(peer).collect()
}

pub fn sizes(paths: &[Path], mtu: usize) -> impl Iterator<Item = Finding> {
    answering(paths).map(move |path| {
        let finding = match path.largest_size() {
            Some(size) if size == mtu => Finding::ok("mtu", format!("{mtu} bytes get through")),
            Some(size) => Finding::problem(
                "mtu",
                format!("datagrams of {mtu} bytes are lost, and those of {size} are not"),
                format!("lower `network.mtu` to {size} on every node"),
            ),
            None => Finding::problem(
                "mtu",
                "all but the smallest datagrams are lost",
                "mend the path, which must carry 512 bytes, the least `network.mtu`",
            ),
        };
        finding.about(&path.name)
    })
}
