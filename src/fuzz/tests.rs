//! A short run of each target that is the same every time, and the inputs that once failed.

use std::fs;

use proptest::prelude::*;
use proptest::test_runner::{RngSeed, TestRunner};

use super::*;

fn run(target: &Target, cases: u32) {
    let found = format!("{}/tests/fixtures/fuzz/{}", env!("CARGO_MANIFEST_DIR"), target.name);
    for file in fs::read_dir(found).into_iter().flatten() {
        let path = file.unwrap().path();
        println!("{}", path.display());
        (target.check)(&fs::read(path).unwrap());
    }

    let (samples, rng_seed) = ((target.samples)(), RngSeed::Fixed(1));
    let inputs = (prop::sample::select(samples), prop::collection::vec(any::<u64>(), 1..3));
    let inputs = inputs.prop_map(|(sample, choices)| {
        choices.into_iter().fold(sample, |input, choice| (target.mutate)(&input, choice))
    });
    let config =
        ProptestConfig { cases, rng_seed, failure_persistence: None, ..Default::default() };
    let outcome = TestRunner::new(config).run(&inputs.no_shrink(), |input| {
        (target.check)(&input);
        Ok(())
    });
    outcome.unwrap();
}

#[test]
fn datagram() {
    run(&DATAGRAM, 1000);
}

#[test]
fn frames() {
    run(&FRAMES, 200);
}

#[test]
fn recovery() {
    run(&RECOVERY, 300);
}

#[test]
fn config() {
    run(&CONFIG, 300);
}

#[test]
fn rules() {
    run(&RULES, 300);
}
