//! Proposals, barriers, and snapshots that are far larger than a batch.

use super::*;
use crate::model::Seq;
use crate::protocol::rmp::Role;
use crate::sim::audit::{Replica, Request, Violation, check_state};
use crate::sim::registers::{Registers, Write};
use crate::sim::world::Stop;
use crate::state::Answer;

const MIB: u32 = 1 << 20;

fn write(tag: u32) -> Write {
    Write { register: tag, size: 10, tag }
}

fn answer_all(world: &mut World) -> u64 {
    world.run_until("the answers", 2 * LIMIT, World::has_answered).unwrap();
    std::mem::take(&mut world.audit.machines.answered)
}

#[test]
fn any_number_of_proposals_and_barriers_are_each_answered() {
    let mut setups = defaults(4, 3);
    setups[3].node.rmp.role = Role::Listener;
    let mut world = founded(0, setups, 4);
    world.network.loss = 0.1;
    for tag in 0..400 {
        world.propose(tag as usize % 4, write(tag), LIMIT).unwrap();
        world.read_barrier((tag as usize + 1) % 4, LIMIT).unwrap();
        world.run_for(Duration::from_micros(200)).unwrap();
    }
    assert_eq!(answer_all(&mut world), 800);
}

#[test]
fn no_barrier_passes_on_a_node_that_is_cut_off_until_it_is_back() {
    let mut world = founded(0, defaults(3, 3), 3);
    world.network.isolate(&[0], 3);
    world.read_barrier(0, 5 * SECOND).unwrap();
    world.propose(1, write(1), LIMIT).unwrap();
    assert_eq!(answer_all(&mut world), 1);
    world.read_barrier(0, LIMIT).unwrap();
    world.run_for(5 * SECOND).unwrap();
    world.network.cut.clear();
    assert_eq!(answer_all(&mut world), 1);
}

#[test]
fn commits_go_on_while_200_mib_of_state_are_stored_and_sent() {
    let mut setups = defaults(2, 1);
    setups[1].node.rmp.role = Role::Listener;
    // A flush takes as long whatever it writes, so the bytes of each are watched too.
    setups.iter_mut().for_each(|setup| setup.retain = u64::from(4 * MIB));
    let mut world = founded(0, setups, 1);
    for register in 0..1600 {
        let write = Write { register, size: MIB / 8, tag: register };
        world.propose(0, write, LIMIT).unwrap();
    }
    assert_eq!(answer_all(&mut world), 1600);
    let (mut slowest, mut most_written) = (Duration::ZERO, 0);
    let mut commit_until = |world: &mut World, size, is_done: &dyn Fn(&World) -> bool| {
        let is_reached = (0..20_000).any(|_| {
            let before = world.hosts[0].disk.used();
            slowest = slowest.max(commit(world, 0, Publication { size, ..Publication::PLAIN }));
            most_written = most_written.max(world.hosts[0].disk.used().saturating_sub(before));
            is_done(world)
        });
        assert!(is_reached);
    };
    commit_until(&mut world, 8000, &|it| it.status(0).unwrap().first > Seq(1700));
    assert!(world.hosts[0].disk.used() > u64::from(200 * MIB));
    world.start_after(1, Duration::ZERO);
    commit_until(&mut world, 16, &|it| {
        it.hosts[1].disk.files().iter().any(|(it, _)| it.ends_with(".snapshot"))
    });
    assert!(
        slowest < SECOND / 50 && most_written < u64::from(8 * MIB),
        "{slowest:?} {most_written}"
    );

    world.stop(1, Stop::PowerCut);
    world.start_after(1, Duration::ZERO);
    world.run_for(Duration::ZERO).unwrap();
    assert_eq!(world.node(1).unwrap().log().machine::<Registers>().values.len(), 1600);
}

/// A world in which host 0 has applied one write, and what that host would tell the audit.
fn after_one_write() -> (World, Registers, Seq) {
    let mut world = founded(0, defaults(1, 1), 1);
    world.propose(0, write(1), LIMIT).unwrap();
    answer_all(&mut world);
    let registers = world.node(0).unwrap().log().machine::<Registers>().clone();
    let seq = world.status(0).unwrap().head;
    (world, registers, seq)
}

fn tell(world: &mut World, request: Request, answer: Answer) -> Result<(), Violation> {
    let replica = world.hosts[0].process.as_ref().unwrap().replica();
    world.audit.machines.answered(&mut world.audit.history, replica, (request, answer))
}

#[test]
fn a_wrong_reply_or_a_refused_write_that_was_applied_is_caught() {
    let (mut world, _, seq) = after_one_write();
    let applied = |count: u64| Answer::Applied { seq, reply: count.to_be_bytes().to_vec().into() };
    assert_eq!(tell(&mut world, Request::Write(write(1)), applied(1)), Ok(()));
    for (tag, count) in [(1, 2), (2, 1)] {
        let result = tell(&mut world, Request::Write(write(tag)), applied(count));
        assert_eq!(result, Err(Violation::WrongReply { seq }));
    }
    world.stop(0, Stop::Kill);
    world.start_after(0, Duration::ZERO);
    world.run_for(Duration::ZERO).unwrap();
    // Without a quorum it is refused.
    world.propose(0, write(1), Duration::ZERO).unwrap();
    assert_eq!(world.audit.finish(true), Err(Violation::WrongReply { seq }));
}

#[test]
fn a_stale_read_or_a_wrong_state_is_caught() {
    let (mut world, mut registers, seq) = after_one_write();
    let (ring, seq) = (world.status(0).unwrap().ring.unwrap(), seq.next());
    let result = tell(&mut world, Request::Barrier { ring, seq }, Answer::Current);
    assert_eq!(result, Err(Violation::StaleRead { seq }));

    registers.values.clear();
    let replica =
        Replica { registers: &registers, ..world.hosts[0].process.as_ref().unwrap().replica() };
    assert!(matches!(
        check_state(&world.audit.history, replica),
        Err(Violation::WrongState { .. })
    ));
}
