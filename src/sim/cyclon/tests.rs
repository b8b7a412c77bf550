use std::time::Duration;

use super::*;

const SECOND: Duration = Duration::from_secs(1);
const MINUTE: Duration = Duration::from_secs(60);

fn scenario(topology: Topology, kill: Option<f64>) -> Scenario {
    Scenario {
        nodes: 1000,
        topology,
        view_size: 20,
        shuffle_length: 8,
        loss: 0.0,
        cycles: 60,
        kill,
        cycles_after_kill: 50,
        seed: 1,
    }
}

fn assert_like_random(report: &Report) {
    let (shape, random) = (report.forming.last().unwrap().shape, report.random);
    assert!(shape.clustering <= 1.1 * random.clustering, "{shape:?} {random:?}");
    assert!(shape.path_length <= 1.1 * random.path_length, "{shape:?} {random:?}");
    assert!(shape.in_degree_deviation < random.in_degree_deviation, "{shape:?} {random:?}");
    assert_eq!(shape.largest_component, 1.0);
}

#[test]
fn a_star_becomes_random_and_forgets_the_half_that_dies() {
    let report = run(&scenario(Topology::Star, Some(0.5)), || {});
    assert_like_random(&report);
    assert!(report.healing[0].dead_entries > 4000);
    assert_eq!(report.healing[50].dead_entries, 0);
}

#[test]
fn a_chain_becomes_random_and_holds_together_when_most_die() {
    let report = run(&scenario(Topology::Chain, Some(0.7)), || {});
    assert_like_random(&report);
    assert!(report.healing.iter().all(|cycle| cycle.largest_component >= 0.99));
}

#[test]
fn a_lossy_fleet_becomes_random_from_a_seed_or_a_link() {
    for topology in [Topology::Seed, Topology::Link] {
        let lossy = Scenario { nodes: 500, loss: 0.1, ..scenario(topology, None) };
        assert_like_random(&run(&lossy, || {}));
    }
}

#[test]
fn a_seed_replays_its_run() {
    let small = Scenario { nodes: 60, loss: 0.2, ..scenario(Topology::Link, Some(0.5)) };
    assert_eq!(run(&small, || {}), run(&small, || {}));
    assert_ne!(run(&small, || {}), run(&Scenario { seed: 2, ..small }, || {}));
}

fn lossless(_: usize, _: usize) -> bool {
    true
}

/// Nodes that find one another by multicast, or else through the first, `gap` apart.
fn cluster(nodes: usize, multicast: bool, gap: Duration, seed: u64) -> Overlay {
    let mut overlay = Overlay::new(Settings { multicast, ..Settings::default() }, seed);
    for _ in 0..nodes {
        overlay.run(gap, lossless);
        overlay.start(if multicast { &[] } else { &[0] });
    }
    overlay
}

fn shape(overlay: &Overlay) -> Shape {
    overlay.graph().shape(&mut Rng::seed_from_u64(0))
}

/// Whether every live node lists all the others, and no dead one.
fn is_complete(overlay: &Overlay) -> bool {
    let graph = overlay.graph();
    graph.dead_entries == 0 && shape(overlay).in_degree_min as usize == graph.live_nodes() - 1
}

fn frames_in(overlay: &mut Overlay, duration: Duration) -> u64 {
    let before = overlay.frames_sent();
    overlay.run(duration, lossless);
    overlay.frames_sent() - before
}

#[test]
fn in_a_small_cluster_all_list_all_within_a_second() {
    for (seed, nodes) in (0..40).zip([2, 3, 5, 12, 21].into_iter().cycle()) {
        for multicast in [true, false] {
            for gap in [Duration::ZERO, SECOND / 100, MINUTE] {
                let mut overlay = cluster(nodes, multicast, gap, seed);
                overlay.run(SECOND, lossless);
                assert!(is_complete(&overlay), "{nodes} nodes, {multicast}, {gap:?}, seed {seed}");
            }
        }
    }
}

#[test]
fn in_a_small_lossy_cluster_live_peers_stay_listed() {
    let mut overlay = cluster(5, false, SECOND, 1);
    let mut rng = Rng::seed_from_u64(1);
    let incomplete = (0..3600).filter(|_| {
        overlay.run(SECOND, |_, _| !rng.random_bool(0.05));
        !is_complete(&overlay)
    });
    assert!(incomplete.count() < 36);
}

#[test]
fn in_a_small_cluster_the_dead_vanish_for_good() {
    for (seed, nodes) in (0..20).zip([2, 3, 8, 21].into_iter().cycle()) {
        let mut overlay = cluster(nodes, seed % 8 < 4, SECOND, seed);
        overlay.run(MINUTE, lossless);
        overlay.kill(0);
        overlay.run(2 * MINUTE, lossless);
        for _ in 0..100 {
            assert!(is_complete(&overlay), "{nodes} nodes, seed {seed}");
            overlay.run(5 * SECOND, lossless);
        }
    }
}

#[test]
fn an_idle_cluster_sends_little_more_than_its_shuffles() {
    for (nodes, multicast) in [(3, true), (3, false), (32, true), (32, false)] {
        let mut overlay = cluster(nodes, multicast, SECOND, 1);
        overlay.run(5 * MINUTE, lossless);
        let each_second = frames_in(&mut overlay, 60 * MINUTE) as f64 / 3600.0;
        assert!(each_second <= nodes as f64 * 7.5 / 32.0, "{nodes} nodes: {each_second}");
    }
}

#[test]
fn a_hello_on_a_link_of_500_draws_few_answers() {
    let mut overlay = cluster(500, true, SECOND / 100, 1);
    overlay.run(5 * MINUTE, lossless);

    let newcomer = overlay.start(&[]);
    let mut received = 0;
    overlay.run(SECOND, |from, to| {
        received += usize::from(to == newcomer && from != newcomer);
        true
    });
    assert!((1..=25).contains(&received), "{received}");

    // One that hears nothing keeps asking.
    let deaf = overlay.start(&[]);
    let (mut hellos, mut answers) = (0, 0);
    overlay.run(MINUTE, |from, to| {
        hellos += usize::from(to == deaf && from == deaf);
        answers += usize::from(to == deaf && from != deaf);
        to != deaf
    });
    assert!(answers < hellos * 70, "{answers} answers to {hellos} hellos");
}

#[test]
fn a_partition_that_outlasts_every_entry_heals() {
    for (nodes, multicast) in [(2, true), (6, true), (6, false), (100, true), (100, false)] {
        let mut overlay = cluster(nodes, multicast, SECOND, 1);
        overlay.run(60 * MINUTE, |from, to| from % 2 == to % 2);
        assert_eq!(shape(&overlay).largest_component, 0.5);
        overlay.run(5 * MINUTE, lossless);
        assert_eq!(shape(&overlay).largest_component, 1.0, "{nodes} nodes, {multicast}");
        assert!(nodes > 21 || is_complete(&overlay), "{nodes} nodes, {multicast}");
    }
}

#[test]
fn a_node_with_no_seed_finds_its_only_peer_again() {
    let mut overlay = Overlay::new(Settings { multicast: false, ..Settings::default() }, 1);
    populate(&mut overlay, 2, Topology::Chain);
    overlay.run(MINUTE, |_, _| false);
    assert_eq!(shape(&overlay).in_degree_max, 0);
    overlay.run(15 * SECOND, lossless);
    assert!(is_complete(&overlay));
}

#[test]
fn a_seed_that_starts_late_is_found() {
    let mut overlay = Overlay::new(Settings { multicast: false, ..Settings::default() }, 1);
    overlay.start(&[0, 1]);
    overlay.run(60 * MINUTE, lossless);
    overlay.start(&[]);
    overlay.run(15 * SECOND, lossless);
    assert!(is_complete(&overlay));
}
