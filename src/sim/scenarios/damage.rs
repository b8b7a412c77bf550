//! Rule 9, from the disk to the ring.

use std::time::Duration;

use super::LIMIT;
use crate::model::Qos;
use crate::sim::disk::Rot;
use crate::sim::world::{Publication, Setup, Stop, World};

/// Hosts 0 and 1 commit messages that 2 never gets. Then 0 is off, and 1 loses some of them. If it
/// voted as if nothing had happened, it and 2 would make a majority without them.
#[test]
fn rule_9_a_voter_that_has_lost_synced_records_makes_no_majority() {
    for seed in 0..8 {
        let mut world = World::new(seed, (0..3).map(|host| Setup::new(host, 3)));
        world.start_all(Duration::ZERO);
        world.run_until("founding", LIMIT, World::is_whole).unwrap();
        (0..3).for_each(|host| world.audit.set_reading(host, true));
        world.network.isolate(&[2], 3);
        let mut publish = |publication| {
            let submission = world.publish(0, publication).unwrap().unwrap();
            world.run_until("publishing", LIMIT, |it| it.audit.is_confirmed(submission)).unwrap();
            world.run_for(Duration::from_millis(10)).unwrap();
            submission
        };
        let last =
            (0..20).map(|_| publish(Publication { size: 1000, ..Publication::default() })).last();
        // Rot in the very last batch passes for a torn write, so that one promises nothing.
        publish(Publication { qos: Qos::Total, ..Publication::default() });

        world.stop(0, Stop::PowerCut);
        world.stop(1, Stop::PowerCut);
        let disk = &world.hosts[1].disk;
        let (segment, size) =
            disk.files().into_iter().rfind(|(it, _)| it.ends_with(".segment")).unwrap();
        disk.rot(&segment, Rot::Flip((size * (seed + 1) / 10) as usize));
        world.network.cut.clear();
        world.start_after(1, Duration::ZERO);
        world.run_for(Duration::from_secs(10)).unwrap();

        world.start_after(0, Duration::ZERO);
        let has_all =
            |it: &World| it.is_whole() && (0..3).all(|host| it.audit.has(host, last.unwrap()));
        world.run_until("recovering", LIMIT, has_all).unwrap();
    }
}
