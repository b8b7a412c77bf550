//! Frames that are sealed correctly but make no sense, as a faulty peer might send.

use prost::Message as _;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::super::*;
use super::script::*;
use crate::model::{Qos, Rng};

/// A ring that has used every kind of frame that changes its log.
fn busy_ring() -> Script {
    let mut script = Script::new((A..=C).map(|site| settings(site, 3)));
    script.run(700);
    script.isolate(&[C]);
    script.publish(A, Qos::Majority, &"large".repeat(600));
    script.publish(B, Qos::Unreliable, "small");
    script.run(500);
    script.heal();
    script.run(1500);
    script
}

fn mutate(rng: &mut Rng, kind: &Kind) -> Option<Kind> {
    let mut bytes = pb::Frame { ring: 0, kind: Some(kind.clone()), levels: None }.encode_to_vec();
    for _ in 0..rng.random_range(1..4) {
        let at = rng.random_range(0..bytes.len().min(200));
        bytes[at] =
            *[0, 1, 2, 0x7f, bytes[at].wrapping_add(1), bytes[at].wrapping_sub(1)].choose(rng)?;
    }
    pb::Frame::decode(&bytes[..]).ok()?.kind
}

#[test]
fn no_frame_causes_a_panic() {
    let mut taken = 0;
    for seed in 0..150 {
        let (mut script, rng) = (busy_ring(), &mut Rng::seed_from_u64(seed));
        script.add(settings(D, 3));
        for _ in 0..150 {
            let (from, kind) = script.sent.choose(rng).unwrap().clone();
            if let Some(kind) = mutate(rng, &kind) {
                (A..=D)
                    .filter(|&to| to != from)
                    .for_each(|to| script.inject(from, to, kind.clone()));
                taken += 1;
            }
            if rng.random_ratio(1, 10) {
                script.publish(from, Qos::Total, "more");
            }
            script.now += Duration::from_millis(rng.random_range(0..5));
            (A..=D).for_each(|site| _ = script.step(site));
        }
    }
    assert!(taken > 5000, "only {taken} of the mutations were still frames");
}
