//! One bad link among good ones.

use crate::support::{Cluster, Lab, noise};

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn four_voters_carry_on_beside_one_whose_interface_has_a_small_mtu() {
    let lab = Lab::new(5);
    lab.split_batches();
    lab.set_mtu(0, 1280);
    let mut cluster = Cluster::in_lab(&lab);
    cluster.start();
    cluster[0].feed("publish large --timeout 3s", noise(5000)).finish().exits(4);
    cluster[0].warns("too large for eth0; lower network.mtu");

    for node in 1..5 {
        cluster[node].feed("publish large --timeout 20s", noise(5000)).finish().exits(0);
    }
    cluster[1].wait_for("a ring of the others", |it| it.ring.members == ["n1", "n2", "n3", "n4"]);
    cluster[0].wait_for("the loss of the quorum", |status| !status.ring.quorum);
    assert!(cluster[0].status().warnings.iter().all(|warning| !warning.contains("recover")));

    lab.set_mtu(0, 1500);
    cluster.settle();
    cluster.common_log();
}
