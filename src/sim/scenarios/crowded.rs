//! Random runs of a rule that acts offline, with an outbox that is often full.

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use super::*;
use crate::model::{Rng, up_to};
use crate::sim::world::Stop;

const RULES: &str = r#"rule = [
    { name = "heat", when = "air < 50", action = "heat", value = "on", clear_value = "off", offline = "act" },
]"#;

fn crowded_site(seed: u64, members: usize, rng: &mut Rng) -> Site {
    let mut site = Site::new(seed, 3, members, RULES);
    site.world.audit.actuators.unfenced = ["heat".to_owned()].into();
    for member in 0..members {
        let host = &mut site.world.hosts[member];
        host.setup.node.rmp.limits.outbox = *[8 << 10, 16 << 10, 1 << 20].choose(rng).unwrap();
        let governance = host.setup.node.governance.as_mut().unwrap();
        governance.forget_after = *[SECOND, 3600 * SECOND].choose(rng).unwrap();
        host.actuator_latencies = [1, 1, 30, 1000].map(Duration::from_millis).into();
        site.world.stop(member, Stop::Kill);
        site.world.start_after(member, Duration::ZERO);
    }
    site.run(3000);
    (0..3).for_each(|host| site.world.audit.set_reading(host, true));
    site.air("99");
    site.run(100);
    site
}

fn heater_follows_the_last_reading(seed: u64) -> bool {
    let rng = &mut Rng::seed_from_u64(seed);
    let members = if seed.is_multiple_of(3) { 2 } else { 1 };
    let mut site = crowded_site(seed, members, rng);
    for _ in 0..50 {
        let host = rng.random_range(0..members);
        match rng.random_range(0..20) {
            0 | 1 => site.isolate(host),
            2 => site.world.network.cut.clear(),
            3 => {
                site.world.stop(host, Stop::PowerCut);
                site.world.start_after(host, Duration::ZERO);
                site.run(1);
            }
            4 => {
                let filler = Publication { queue: true, size: 1500, ..Publication::default() };
                site.world.publish(host, filler).unwrap();
            }
            _ => site.air(&rng.random_range(0..100).to_string()),
        }
        let longest = *[0, 1, 3, 10, 40, 400, 1500, 4000].choose(rng).unwrap();
        site.world.run_for(up_to(rng, Duration::from_millis(longest))).unwrap();
    }
    site.world.network.cut.clear();
    site.run(12_000);
    audit(&mut site.world);
    let trail = site.world.audit.trail();
    let (_, last) = trail.iter().rfind(|(_, it)| it["event"] == "reading").unwrap();
    site.moves().last().is_some_and(|it| it == "on") == (last["value"].as_u64() < Some(50))
}

#[test]
fn the_heater_ends_up_as_the_last_reading_asks() {
    for seed in 0..200 {
        assert!(heater_follows_the_last_reading(seed), "seed {seed}");
    }
}
