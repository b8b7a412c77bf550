//! How fast artifacts spread, and at what cost.

use super::fleet::{Fleet, LAN, Network};
use super::{MIB, SECOND, bytes, name};
use crate::protocol::artifacts::Event;

#[test]
fn a_small_artifact_crosses_a_link_at_once_and_then_all_is_quiet() {
    let mut fleet = Fleet::new(1, 32, LAN);
    assert_eq!(fleet.put(3, "rules/greenhouse", b"on"), 1);
    let took = fleet.converge(0.2, "rules/greenhouse", b"on");
    assert!(matches!(
        fleet.nodes[3].events[..],
        [Event::Complete(_), Event::Committed { version: 1, result: Ok(()), .. }]
    ));

    fleet.run(5 * SECOND);
    let disks =
        |fleet: &Fleet| fleet.nodes.iter().map(|node| node.disk.stats()).collect::<Vec<_>>();
    let (frames, before) = (fleet.frames, disks(&fleet));
    fleet.run(600 * SECOND);
    println!("took {took:?}; then {} frames in 600 s", fleet.frames - frames);
    assert!(fleet.frames - frames < 60);
    assert_eq!(disks(&fleet), before);
}

#[test]
fn one_multicast_copy_serves_a_link() {
    for (loss, most) in [(0.0, 1.3), (0.02, 2.5)] {
        let mut fleet = Fleet::new(2, 32, Network { loss, reordering: loss / 10.0, ..LAN });
        let content = bytes(1, 4 * MIB);
        fleet.put(0, "firmware", &content);
        let took = fleet.converge(20.0, "firmware", &content);
        let copies = fleet.bytes as f64 / content.len() as f64;
        println!("loss {loss}: {copies:.2} copies in {took:?}");
        assert!(copies <= most);
    }
}

#[test]
fn about_one_copy_is_routed_to_each_other_subnet() {
    let mut fleet = Fleet::new(3, 40, Network { subnets: 4, ..LAN });
    let content = bytes(1, 4 * MIB);
    fleet.put(0, "firmware", &content);
    let took = fleet.converge(30.0, "firmware", &content);
    let copies = fleet.bytes_routed as f64 / content.len() as f64;
    println!("{copies:.2} copies routed in {took:?}");
    assert!(copies < 4.5);
}

#[test]
fn a_new_version_reaches_a_thousand_nodes_and_a_survey_finds_them() {
    for multicast in [true, false] {
        let mut fleet =
            Fleet::new(4, 1000, Network { subnets: 20, multicast, loss: 0.1, reordering: 0.05 });
        fleet.run(30 * SECOND);
        let content = bytes(1, 3000);
        fleet.put(0, "rules", &content);
        let took = fleet.converge(5.0, "rules", &content);

        let asked_at = fleet.now;
        let mut rounds = (0..100).map(|_| {
            fleet.run(SECOND / 4);
            fleet.survey(7, "rules")
        });
        let nodes = rounds.find(|rollout| rollout.settled).unwrap().nodes;
        let surveyed = fleet.now.since(asked_at);
        println!(
            "multicast {multicast}: spread in {took:?}, {} surveyed in {surveyed:?}",
            nodes.len()
        );
        assert!(nodes.len() >= 995);
        assert!(nodes.iter().all(|node| matches!(node.status.held, Some((1, Some(_))))));
    }
}

#[test]
fn a_survey_shows_progress_and_ends_when_no_one_asks() {
    let mut fleet = Fleet::new(5, 3, LAN);
    fleet.nodes.iter_mut().for_each(|node| node.job_time = SECOND / 20);
    fleet.put(0, "firmware", &bytes(1, 2 * MIB));
    fleet.run(SECOND / 2);
    fleet.survey(0, "firmware");
    fleet.run(SECOND / 10);
    let nodes = fleet.survey(0, "firmware").nodes;
    assert_eq!(
        nodes.iter().map(|node| &node.name).collect::<Vec<_>>(),
        ["node-0", "node-1", "node-2"]
    );
    let progress = nodes[2].status.fetching.unwrap();
    assert!(progress.version == 1 && (1..progress.size).contains(&progress.received));

    fleet.run(30 * SECOND);
    let frames = fleet.frames;
    fleet.run(60 * SECOND);
    assert!(fleet.frames - frames < 10);
}

#[test]
fn a_newcomer_gets_hundreds_of_artifacts_and_tombstones() {
    let mut fleet = Fleet::new(6, 3, Network { loss: 0.05, reordering: 0.1, ..LAN });
    fleet.nodes[0].settings.frame_room = 440;
    fleet.restart(0);
    fleet.nodes[2].side = 1;
    fleet.run(SECOND);
    for index in 0..250 {
        fleet.put(0, &format!("file-{index}"), &bytes(1, index * 10));
        fleet.run(SECOND / 100);
    }
    assert_eq!(fleet.commit(0, "file-7", None, |_| None), Ok(2));
    fleet.nodes[2].side = 0;
    fleet.run_until(30 * SECOND, |node| {
        node.artifacts.list().count() == 249
            && node.artifacts.status(&name("file-7")).held == Some((2, None))
    });
    assert_eq!(fleet.nodes[2].read("file-0"), Some(Vec::new()));
    assert_eq!(fleet.nodes[2].read("file-7"), None);
    assert_eq!(fleet.put(2, "file-7", b"back"), 3);
}

#[test]
fn a_small_artifact_overtakes_a_large_one_and_versions_count_what_is_under_way() {
    let mut fleet = Fleet::new(7, 4, LAN);
    fleet.nodes[0].job_time = SECOND / 50;
    fleet.put(0, "firmware", &bytes(1, 4 * MIB));
    fleet.run(SECOND / 5);
    fleet.put(1, "rules", b"on");
    fleet.converge(0.5, "rules", b"on");
    assert_eq!(fleet.nodes[2].read("firmware"), None);
    assert_eq!(fleet.put(2, "firmware", b"newer"), 2);
    fleet.converge(1.0, "firmware", b"newer");
    assert!(fleet.nodes.iter().all(|node| node.disk.used() < 1000));
}

#[test]
fn a_transfer_yields_while_a_receiver_says_that_the_ring_is_busy() {
    let mut fleet = Fleet::new(8, 3, LAN);
    let content = bytes(1, 4 * MIB);
    fleet.put(0, "firmware", &content);
    for _ in 0..20 {
        fleet.nodes[1].artifacts.yield_to_ring(fleet.now);
        fleet.run(SECOND / 20);
    }
    assert!((0.2..0.6).contains(&fleet.nodes[2].progress("firmware")));
    fleet.converge(0.3, "firmware", &content);
}
