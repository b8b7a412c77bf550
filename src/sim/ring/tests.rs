use super::*;

fn assert_all_pass(load: Load, seeds: impl IntoIterator<Item = u64>) -> Totals {
    let mut totals = Totals::default();
    for seed in seeds {
        let report = run(seed, load, false);
        assert_eq!(report.violation, None, "with {load:?}, replay it with `--seed {seed}`");
        totals += report.totals;
    }
    totals
}

#[test]
fn the_ring_keeps_its_promises_under_random_faults() {
    let totals = assert_all_pass(Load::Messages, 0..300);
    assert!(
        totals.epochs > 600 && totals.confirmed > 10_000 && totals.retractions > 0,
        "{totals:?}"
    );
    let Totals { destroyed, adopted, replaced, upgraded, deceived, .. } = totals;
    assert!(totals.answered > 2000, "{totals:?}");
    assert!(destroyed.min(adopted).min(replaced).min(upgraded) > 30 && deceived < 6, "{totals:?}");
}

#[test]
fn governance_keeps_its_promises_under_random_faults() {
    let totals = assert_all_pass(Load::Governance, 0..200);
    assert!(totals.epochs > 400 && totals.actions > 4000, "{totals:?}");
}

#[test]
fn seeds_that_once_failed_pass() {
    // A site in Getting kept a ring alive whose token could never move.
    assert_all_pass(Load::Messages, [643]);
    // A node's own message was skipped by a snapshot; two rings were founded at once.
    assert_all_pass(Load::Messages, [3378, 4173]);
    // A node that kept missing the token never got as far as fetching what it lacked.
    assert_all_pass(Load::Messages, [15329]);
    // An unreliable fragment multiplied in a cycle of the relay's tree.
    assert_all_pass(Load::Messages, [27011]);
    // A sender never sent again what a parked ring had given up asking for.
    assert_all_pass(Load::Messages, [28495, 37750]);
    // A dead ring went on saying that it gives way; a founder that crashed opened its epoch again.
    assert_all_pass(Load::Messages, [3524, 4352, 8250]);
    // A voter's card was replaced by one with an earlier release, after the level had risen.
    assert_all_pass(Load::Messages, [446, 869]);
    // A wiped node took its dead self for a running namesake, and so said that it was ready.
    assert_all_pass(Load::Messages, [9137]);
    // The level rose on the strength of a roster that a new epoch then took back.
    assert_all_pass(Load::Messages, [9150]);
    // Listeners refused the only snapshot of a ring that an earlier release had recovered.
    assert_all_pass(Load::Messages, [12116, 13769]);
    // In such a ring, members that had replayed a rise did not answer the next roll call.
    assert_all_pass(Load::Governance, [1642]);
    // A member that the principal could not hear was dropped, and joined again, without end.
    assert_all_pass(Load::Governance, [77]);
    // A wiped node asked only its own former self for the log.
    assert_all_pass(Load::Governance, [2037]);
    // An order from a spell offline was repeated out of turn; its end was logged ahead of it.
    assert_all_pass(Load::Governance, [658, 2186]);
    // A crowded outbox lacked a decision, or its reading; a forgotten replica had acted.
    assert_all_pass(Load::Governance, [5_000_343, 5_004_474, 5_004_507]);
}

#[test]
fn a_seed_replays_exactly() {
    let report = run(7, Load::Governance, true);
    assert!(report.trace.len() > 10);
    assert_eq!(report, run(7, Load::Governance, true));
    assert_ne!(report, run(8, Load::Governance, true));
}

#[test]
fn a_panic_is_reported_as_a_failure() {
    assert_eq!(catching_panics(|| panic!("broken")), Err(Violation::Panic("broken".to_owned())));
}
