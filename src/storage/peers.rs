//! The peers that a node tries first after a restart.

use std::io;
use std::net::SocketAddr;

use super::{Disk, format};
use crate::wire::proto::{decode_address, encode_address, storage as pb};

const PATH: &str = "peers";
const MAX_PEERS: usize = 64;

/// The peers that were last saved. They are only hints, so a file that cannot be read means none.
pub fn load(disk: &impl Disk) -> Vec<SocketAddr> {
    let Ok(Ok(found)) = format::open::<_, pb::Peers>(disk, PATH) else { return Vec::new() };
    found.head.addresses.iter().filter_map(|bytes| decode_address(bytes)).collect()
}

/// Replaces the saved peers by the first `MAX_PEERS` of `peers`, in one atomic step.
pub fn save(disk: &impl Disk, peers: &[SocketAddr]) -> io::Result<()> {
    let addresses = peers.iter().copied().take(MAX_PEERS).map(encode_address).collect();
    disk.replace(PATH, &format::encode(&pb::Peers { addresses }))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::disk::{Rot, SimDisk};

    #[test]
    fn the_file_of_the_first_release_is_read() {
        let disk = SimDisk::new(0);
        disk.replace(PATH, include_bytes!("../../tests/fixtures/format-1/data/peers")).unwrap();
        assert_eq!(load(&disk), ["192.0.2.1:7474", "192.0.2.2:7475"].map(|it| it.parse().unwrap()));
    }

    #[test]
    fn peers_are_remembered_unless_the_file_is_damaged() {
        let disk = SimDisk::new(0);
        let peers = ["192.0.2.1:7400", "[2001:db8::1]:7400"].map(|peer| peer.parse().unwrap());
        assert_eq!(load(&disk), []);
        for rot in [Rot::Flip(9), Rot::Flip(30), Rot::Truncate(30), Rot::Zero] {
            save(&disk, &peers).unwrap();
            assert_eq!(load(&disk), peers);
            disk.rot(PATH, rot);
            assert_eq!(load(&disk), []);
        }
    }
}
