use std::collections::HashSet;

use super::overlay::Flaw;
use super::*;
use crate::verify::{Finding, Verdict};

fn bounds(units: usize, view_size: usize, loss: Loss) -> Bounds {
    Bounds { units, view_size, shuffle_length: 2, max_age: 0, loss, start: Start::Ring }
}

/// Checks that the invariants hold, and returns what was found of a split.
fn check(bounds: Bounds) -> Finding {
    let mut report = search(bounds, usize::MAX);
    let split = report.properties.pop().unwrap();
    assert!(report.complete && report.properties.iter().all(|it| it.verdict == Verdict::Holds));
    assert_eq!((report.properties.len(), split.name), (4, SPLIT));
    split
}

#[test]
fn without_loss_the_overlay_never_splits() {
    let papers = Bounds { max_age: 1, start: Start::Any, ..bounds(4, 3, Loss::None) };
    for bounds in [papers, bounds(5, 2, Loss::None)] {
        assert_eq!(check(bounds).verdict, Verdict::Unreachable, "{bounds:?}");
    }
}

#[test]
fn with_loss_it_can_and_the_witness_replays() {
    for bounds in [bounds(4, 3, Loss::Any), bounds(5, 2, Loss::Any)] {
        let witness = check(bounds).example.unwrap();
        assert!(witness.diagram.contains("--x"), "nothing is lost in {}", witness.diagram);
        let again = replay(bounds, &witness.route).unwrap().properties.pop().unwrap();
        assert_eq!(again.example.unwrap().diagram, witness.diagram);
    }
}

#[test]
fn a_unit_that_knows_of_no_one_is_a_deadlock() {
    let start = Overlay::new(&[Row::of([1]), Row::of([2]), Row::of([])]);
    let model = Shuffling::new(bounds(3, 2, Loss::None), vec![start]);
    let report = crate::verify::search(model, Order::BreadthFirst, None);
    assert_eq!(report.violation().unwrap().name, "no deadlock");
}

#[test]
fn each_flaw_of_a_view_is_noticed() {
    let flaw = |peers: &[usize]| {
        let view: Vec<_> = peers.iter().map(|&peer| unit::entry(peer, 0)).collect();
        unit::compact(&bounds(4, 2, Loss::None), 0, &view).flaw
    };
    assert_eq!(flaw(&[1, 2]), None);
    assert_eq!(flaw(&[0, 2]), Some(Flaw::SelfEntry));
    assert_eq!(flaw(&[2, 2]), Some(Flaw::Duplicate));
    assert_eq!(flaw(&[1, 2, 3]), Some(Flaw::Overfull));
}

/// Fails if the machine comes to draw in a way that the seeds were not chosen for.
#[test]
fn more_seeds_find_no_other_outcome() {
    let bounds = bounds(8, 4, Loss::Once);
    let outcomes = |seeds: &[u64], initiator: &Row| {
        let openings = shuffle::openings(&bounds, seeds, 0, initiator);
        let peer = unit::Unit::new(&bounds, 1, &Row::of([4, 5, 6, 7]));
        let shuffles = shuffle::shuffles(&bounds, seeds, &openings, &peer);
        shuffles.iter().map(|shuffle| shuffle.rows).collect::<HashSet<_>>()
    };
    for initiator in [Row::of([1, 2, 3]), Row::of([1, 2, 3, 4])] {
        let covered = outcomes(&unit::covering_seeds(4), &initiator);
        assert_eq!(covered, outcomes(&Vec::from_iter(1000..1200), &initiator));
        assert!(covered.len() > outcomes(&[0], &initiator).len());
    }
}

/// There are 218 directed graphs on four unlabelled nodes, of which 199 are weakly connected.
#[test]
fn numberings_of_one_overlay_are_one_state() {
    let graphs = (0..1 << 12).map(|links: usize| {
        let peers = |unit: usize| (0..3).filter(move |bit| links >> (3 * unit + bit) & 1 == 1);
        let view = |unit| Row::of(peers(unit).map(|bit| (unit + 1 + bit) % 4));
        Overlay::new(&[0, 1, 2, 3].map(view))
    });
    let states: HashSet<_> = graphs.map(|it| (it.canonical(), it.is_split())).collect();
    assert_eq!((states.len(), states.iter().filter(|(_, is_split)| !is_split).count()), (218, 199));
}
