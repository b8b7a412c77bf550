//! The lab's faults are real: otherwise the other tests would pass for the wrong reason.

use crate::support::{Family, Lab, Process};

fn reaches(lab: &Lab, from: usize, to: usize) -> bool {
    let mut ping = lab.command(from, "ping");
    ping.args(["-c", "1", "-W", "1"]).arg(lab.address(to).to_string());
    Process::spawn(&mut ping).finish().status.success()
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn subnets_are_routed_until_they_are_partitioned() {
    for family in [Family::V4, Family::V6] {
        let lab = Lab::with_subnets(family, &[2, 1]);
        assert!(reaches(&lab, 0, 1) && reaches(&lab, 0, 2));

        lab.partition(&[0], &[2]);
        assert!(!reaches(&lab, 0, 2) && reaches(&lab, 1, 2));
        assert_eq!(lab.dropped(2), 1);

        lab.heal();
        assert!(reaches(&lab, 0, 2));
    }
}

#[test]
#[ignore = "needs network namespaces; run scripts/system-tests"]
fn a_hundred_hosts_share_a_link() {
    let lab = Lab::new(100);
    let before = lab.traffic(0);
    assert!(reaches(&lab, 0, 99));
    assert!(lab.traffic(0).packets_sent > before.packets_sent);
}
