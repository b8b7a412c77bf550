use super::*;

fn assert_all_pass(seeds: impl IntoIterator<Item = u64>) -> Totals {
    let mut totals = Totals::default();
    for seed in seeds {
        let report = run(seed, false);
        assert_eq!(report.violation, None, "replay it with `redy sim ring --seed {seed}`");
        totals += report.totals;
    }
    totals
}

#[test]
fn the_ring_keeps_its_promises_under_random_faults() {
    let totals = assert_all_pass(0..300);
    assert!(
        totals.epochs > 600 && totals.confirmed > 10_000 && totals.retractions > 0,
        "{totals:?}"
    );
}

#[test]
fn seeds_that_once_failed_pass() {
    // A site in Getting kept a ring alive whose token could never move.
    assert_all_pass([643]);
    // A node's own message was skipped by a snapshot; two rings were founded at once.
    assert_all_pass([3378, 4173]);
    // A node that kept missing the token never got as far as fetching what it lacked.
    assert_all_pass([15329]);
    // An unreliable fragment multiplied in a cycle of the relay's tree.
    assert_all_pass([27011]);
}

#[test]
fn a_seed_replays_exactly() {
    let report = run(7, true);
    assert!(report.trace.len() > 10);
    assert_eq!(report, run(7, true));
    assert_ne!(report, run(8, true));
}
