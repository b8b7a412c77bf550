//! Two used rings that meet (rule 10).

use super::*;
use crate::protocol::rmp::{Outcome, Refusal, Role};
use crate::sim::world::{Flaw, Network, Stop};

const RULES: &str = r#"rule = [
    { name = "heat", when = "air < 18", action = "heat", value = "on", clear_value = "off", offline = "act" },
]"#;

fn with_quorum(world: &World) -> Vec<HostId> {
    (0..world.hosts.len()).filter(|&it| world.status(it).is_some_and(|it| it.quorum)).collect()
}

/// The first `split` hosts and the others each found a ring and use it, and then they meet.
fn meeting(seed: u64, setups: Vec<Setup>, split: usize) -> World {
    let hosts = setups.len();
    let mut world = World::new(seed, setups);
    world.network.isolate(&Vec::from_iter(0..split), hosts);
    world.start_all(Duration::ZERO);
    world.run_for(10 * SECOND).unwrap();
    (0..hosts).for_each(|host| world.audit.set_reading(host, true));
    for host in [0, split] {
        commit(&mut world, host, Publication::PLAIN);
    }
    world.network.cut.clear();
    world
}

/// Demands that just these hosts have a quorum, now and for longer than anything is remembered.
#[track_caller]
fn assert_only(world: &mut World, hosts: &[HostId]) {
    for _ in 0..700 {
        assert_eq!(with_quorum(world), hosts);
        world.run_for(SECOND / 10).unwrap();
    }
}

#[test]
fn of_two_equal_rings_one_goes_on_and_alone_runs_the_subsystem_that_both_have() {
    for seed in 0..6 {
        let mut setups = defaults(8, 3);
        let rules = Arc::new(Rules::parse(RULES, None).unwrap());
        let air = Detector { sourced: true, ..Detector::default() };
        for (host, setup) in setups.iter_mut().enumerate() {
            setup.seeds = vec![0, 4];
            if host % 4 == 3 {
                setup.node.rmp.role = Role::Listener;
                setup.join("s", rules.clone(), [("air", air.clone())]);
            }
        }
        let setups =
            setups.into_iter().map(|it| if seed < 3 { it } else { it.without_multicast() });
        let mut world = meeting(seed, setups.collect(), 4);
        world.audit.actuators.unfenced = ["heat".to_owned()].into();
        world.run_until("one to give way", 10 * LIMIT, |it| with_quorum(it).len() == 4).unwrap();
        let winners = with_quorum(&world);
        let losers = Vec::from_iter((0..8).filter(|host| !winners.contains(host)));
        assert!(winners == [0, 1, 2, 3] || losers == [0, 1, 2, 3], "seed {seed}: {winners:?}");
        assert_only(&mut world, &winners);
        assert!(losers.iter().all(|&host| warnings(&world, host).contains("STOPPED")));

        world.broadcast("air", "10").unwrap();
        let brief = Publication { timeout: SECOND, ..Publication::PLAIN };
        let refused = world.publish(losers[0], Publication { connection: 1, ..brief }).unwrap();
        commit(&mut world, losers[0], Publication { queue: true, ..brief });
        world.run_for(5 * SECOND).unwrap();
        assert_eq!(
            world.audit.outcome(refused.unwrap()),
            Some(&Outcome::Refused(Refusal::NoQuorum))
        );
        assert_eq!(
            Vec::from_iter(world.audit.actuators.moves.iter().map(|it| it.host)),
            [winners[3]]
        );

        losers.iter().for_each(|&host| command(&mut world, host, Command::Adopt));
        audit(&mut world);
    }
}

#[test]
fn a_subsystem_that_only_the_stopped_ring_has_goes_on_acting() {
    let mut setups = defaults(4, 1);
    let air = Detector { sourced: true, ..Detector::default() };
    setups[0].join("s", Arc::new(Rules::parse(RULES, None).unwrap()), [("air", air)]);
    let mut world = meeting(0, setups, 1);
    world.audit.actuators.unfenced = ["heat".to_owned()].into();
    world.run_for(10 * SECOND).unwrap();
    assert_eq!(with_quorum(&world), [1, 2, 3]);
    world.broadcast("air", "10").unwrap();
    world.run_for(SECOND).unwrap();
    assert_eq!(world.audit.actuators.state("heat").as_deref(), Some("on"));
}

#[test]
fn a_stray_box_with_a_longer_log_never_stops_a_plant_and_draws_no_new_node() {
    for seed in 0..6 {
        let mut world = meeting(seed, defaults(4, 1), 1);
        world.network.isolate(&[0], 4);
        for _ in 0..100 {
            commit(&mut world, 0, Publication::PLAIN);
        }
        world.network.cut.clear();
        for _ in 0..300 {
            assert!(with_quorum(&world).ends_with(&[1, 2, 3]));
            world.run_for(SECOND / 100).unwrap();
        }
        world.stop(3, Stop::Wipe);
        world.start_after(3, Duration::ZERO);
        world.run_for(5 * SECOND).unwrap();
        assert_only(&mut world, &[1, 2, 3]);

        // Back on its workbench, it works again.
        world.network.isolate(&[0], 4);
        commit(&mut world, 0, Publication::PLAIN);
    }
}

#[test]
fn a_ring_gives_way_to_a_smaller_one_that_was_recovered_from_it() {
    for seed in 0..6 {
        let mut world = founded(seed, defaults(5, 5), 5);
        commit(&mut world, 0, Publication::PLAIN);
        world.network.isolate(&[0], 5);
        world.run_for(2 * SECOND).unwrap();
        command(&mut world, 0, Command::Recover);
        world.network.cut.clear();
        world.run_for(3 * SECOND).unwrap();
        assert_only(&mut world, &[0]);
        (1..5).for_each(|host| command(&mut world, host, Command::Adopt));
        audit(&mut world);
    }
}

#[test]
fn a_node_does_not_give_up_its_log_for_a_ring_that_has_gone() {
    let mut world = meeting(0, defaults(2, 1), 1);
    world.run_for(3 * SECOND).unwrap();
    world.stop(1, Stop::Kill);
    let ring = world.status(0).unwrap().ring;
    command(&mut world, 0, Command::Adopt);
    assert_eq!(world.status(0).unwrap().ring, ring);
}

#[test]
fn a_node_that_restarts_in_a_stopped_ring_keeps_what_it_has_queued_for_the_other() {
    for seed in 0..8 {
        let mut setups = defaults(5, 1);
        setups[1].node.rmp.role = Role::Listener;
        let mut world = meeting(seed, setups, 2);
        world.run_for(10 * SECOND).unwrap();
        commit(&mut world, 1, Publication { queue: true, ..Publication::PLAIN });
        world.stop(1, Stop::PowerCut);
        world.start_after(1, SECOND * seed as u32 / 3);
        world.run_for(20 * SECOND).unwrap();
        assert_eq!(world.status(1).unwrap().outbox_messages, 1);
    }
}

#[test]
fn a_box_that_was_recovered_without_any_of_the_plants_log_does_not_stop_it() {
    let mut world = founded(0, defaults(4, 3), 3);
    commit(&mut world, 0, Publication::PLAIN);
    // It hears the plant, and cannot fetch anything.
    world.start_after(3, Duration::ZERO);
    world
        .network
        .flaws
        .extend((0..3).map(|it| ((it, 3), Flaw { above: 250, loss: 1.0, ..Flaw::default() })));
    world.run_for(2 * SECOND).unwrap();
    world.network.isolate(&[3], 4);
    world.run_for(2 * SECOND).unwrap();
    assert_eq!(world.status(3).unwrap().head.0, 0);
    command(&mut world, 3, Command::Recover);
    world.network = Network::default();
    world.run_for(3 * SECOND).unwrap();
    assert_only(&mut world, &[0, 1, 2]);
}

#[test]
fn a_member_that_restarts_in_a_stopped_ring_acts_again_only_once_the_other_has_gone() {
    let mut setups = defaults(4, 1);
    let air = Detector { sourced: true, ..Detector::default() };
    for setup in &mut setups[..2] {
        setup.join("s", Arc::new(Rules::parse(RULES, None).unwrap()), [("air", air.clone())]);
    }
    let mut world = meeting(0, setups, 1);
    world.audit.actuators.unfenced = ["heat".to_owned()].into();
    world.run_for(10 * SECOND).unwrap();
    // With so full an outbox, a member starts offline.
    for _ in 0..13 {
        commit(&mut world, 0, Publication { queue: true, size: 1 << 20, ..Publication::PLAIN });
    }
    world.stop(0, Stop::PowerCut);
    world.start_after(0, Duration::ZERO);
    for _ in 0..1500 {
        world.give(0, "air", "10", Origin::Source).unwrap();
        world.run_for(SECOND / 100).unwrap();
    }
    assert_eq!(world.audit.actuators.state("heat"), None);

    world.network.isolate(&[0], 4);
    world.run_for(LIMIT).unwrap();
    world.give(0, "air", "9", Origin::Source).unwrap();
    world.run_until("the heat", LIMIT, |it| it.audit.actuators.state("heat").is_some()).unwrap();
}
