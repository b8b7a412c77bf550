//! Two subsystems on a random cluster, and what their actuators must end up showing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use rand::RngExt;
use rand::seq::{IndexedRandom, SliceRandom};

use super::RECOVERY_LIMIT;
use crate::governance::{Detected, Detector, Origin, Rules};
use crate::model::Rng;
use crate::sim::audit::{Trail, Violation};
use crate::sim::world::{HostId, Setup, World};

const TANK: &str = r#"rule = [
    { name = "fan", when = "level > 50", action = "fan", value = "on", clear_value = "off", forward = true, offline = "wait" },
    { name = "lamp", when = "level > 50", hold = "300ms", action = "lamp", value = "on", clear_value = "off", offline = "wait" },
    { name = "bell", when = "press > 0", each = true, action = "bell", value = "ring", offline = "wait" },
    { name = "pump", when = "level > 50", action = "pump", value = "on", clear_value = "off", offline = "act" },
    { name = "horn", when = "press > 0", each = true, action = "horn", value = "honk", offline = "act" },
]"#;
const OFFICE: &str = r#"rule = [
    { name = "siren", when = "remote.tank.fan", action = "siren", value = "on", clear_value = "off", offline = "wait" },
]"#;

static RULES: LazyLock<[Arc<Rules>; 2]> = LazyLock::new(|| {
    [TANK, OFFICE].map(|text| Arc::new(Rules::parse(text, None).expect("they are sound")))
});

#[derive(Debug)]
pub struct Plant {
    tank: Vec<HostId>,
    office: Vec<HostId>,
    presses: u32,
}

impl Plant {
    /// Makes up to three hosts members of the tank, and up to two others of the office.
    pub fn draw(rng: &mut Rng, setups: &mut [Setup]) -> Self {
        let mut hosts: Vec<_> = (0..setups.len()).collect();
        hosts.shuffle(rng);
        let tank: Vec<_> = hosts.drain(..rng.random_range(1..=3).min(hosts.len())).collect();
        let office: Vec<_> = hosts.into_iter().take(rng.random_range(1..=2)).collect();
        let sourced = Detector { sourced: true, ..Detector::default() };
        for &host in &tank {
            setups[host].join(
                "tank",
                RULES[0].clone(),
                [("level", sourced.clone()), ("press", Detector::default())],
            );
        }
        office.iter().for_each(|&host| setups[host].join("office", RULES[1].clone(), []));
        Self { tank, office, presses: 0 }
    }

    /// Waits for the rules to be in force, and makes the actuators unreliable.
    pub fn open(&self, world: &mut World) -> Result<(), Violation> {
        world.audit.actuators.unfenced = ["pump", "horn"].map(String::from).into();
        world.run_until("electing principals", RECOVERY_LIMIT, |world| self.is_at_rest(world))?;
        for host in &mut world.hosts {
            host.actuator_failures =
                *[0.0, 0.0, 0.3].choose(&mut world.rng).expect("there are choices");
            host.actuator_latencies = [1, 1, 30, 3000].map(Duration::from_millis).into();
        }
        Ok(())
    }

    /// Sends a reading.
    pub fn stir(&mut self, world: &mut World) -> Result<(), Violation> {
        if world.rng.random_ratio(2, 3) {
            let level = world.rng.random_range(0..100);
            return world.broadcast("level", &level.to_string());
        }
        self.presses += 1;
        let host = *self.tank.choose(&mut world.rng).expect("the tank has a member");
        world.give(host, "press", &self.presses.to_string(), Origin::Client).map(drop)
    }

    /// Repairs the actuators, and waits until nothing more is to be done.
    pub fn settle(&self, world: &mut World) -> Result<(), Violation> {
        for host in &mut world.hosts {
            (host.actuator_failures, host.actuator_latencies) = Default::default();
        }
        // Twice, with time between for a dead principal to be missed and for a hold to pass.
        for _ in 0..2 {
            world.run_for(Duration::from_secs(2))?;
            world.run_until("carrying out every order", RECOVERY_LIMIT, |world| {
                self.is_at_rest(world)
            })?;
        }
        Ok(())
    }

    /// Makes every rule change its state. A ring does not know how another ring has left the
    /// actuators, so they can be checked only after such a change.
    pub fn cycle(&self, world: &mut World) -> Result<(), Violation> {
        let levels = if world.rng.random() { ["90", "10"] } else { ["10", "90"] };
        levels.into_iter().try_for_each(|level| {
            world.broadcast("level", level)?;
            self.settle(world)
        })
    }

    fn is_at_rest(&self, world: &World) -> bool {
        let is_ruled = |members: &[HostId]| {
            let status = |&host: &HostId| {
                world.node(host).and_then(|it| Some(it.governor()?.status(it.log())))
            };
            let statuses: Vec<_> = members.iter().filter_map(status).collect();
            let is_quiet = statuses.iter().all(|it| {
                !it.rules.is_empty()
                    && it.members.len() == members.len()
                    && it.waiting == 0
                    && !it.offline
            });
            is_quiet && statuses.iter().filter(|it| it.is_principal).count() == members.len().min(1)
        };
        let is_drained = (0..world.hosts.len())
            .all(|host| world.status(host).is_some_and(|it| it.outbox_bytes == 0));
        is_ruled(&self.tank) && is_ruled(&self.office) && is_drained
    }

    /// Checks the actuators against the final log. With `disks_held`, no outbox has lost anything,
    /// so the rules that act offline are checked against the log too.
    pub fn check(&self, world: &World, disks_held: bool) -> Result<(), Violation> {
        let (trail, actuators) = (world.audit.trail(), &world.audit.actuators);
        let misruled = |what: String| Err(Violation::Misruled(what));
        if disks_held {
            world.audit.check_orders(&trail)?;
        } else {
            let is_fenced = |rule: &str| !actuators.unfenced.contains(rule);
            let fenced = trail.iter().filter(|(_, it)| it["rule"].as_str().is_some_and(is_fenced));
            world.audit.check_orders(&fenced.cloned().collect())?;
        }

        let is_high =
            readings(&trail, "level").last().is_some_and(|it| it["value"].as_u64() > Some(50));
        let switches = [
            ("fan", true),
            ("lamp", true),
            ("siren", !self.office.is_empty()),
            ("pump", disks_held),
        ];
        for (action, _) in switches.into_iter().filter(|(_, is_checked)| *is_checked) {
            if (actuators.state(action).as_deref() == Some("on")) != is_high {
                return misruled(format!("the {action} ends up against the last reading"));
            }
        }

        let mut orders = BTreeMap::<_, BTreeSet<_>>::new();
        for order in actuators.moves.iter().map(|it| &it.pending.order).filter(|it| it.each) {
            orders
                .entry((&*order.action, order.inputs["press"].to_string()))
                .or_default()
                .insert(order.id);
        }
        // A new or recovered ring may get a reading from an outbox before it has any rules.
        let is_unruled =
            |(_, it): &&(_, serde_json::Value)| it["event"] != "rules" || it["subsystem"] != "tank";
        let ruled = Trail::from_iter(trail.iter().skip_while(is_unruled).cloned());
        for press in readings(&ruled, "press").map(|it| it["value"].to_string()) {
            for action in ["bell"].into_iter().chain(disks_held.then_some("horn")) {
                let ids = orders.get(&(action, press.clone())).map_or(0, BTreeSet::len);
                if ids != 1 {
                    return misruled(format!("press {press} reached the {action} under {ids} ids"));
                }
            }
        }

        let logged: BTreeSet<_> =
            readings(&trail, "press").filter_map(|it| it["id"].as_str()).collect();
        for (id, outcome) in &actuators.detections {
            let is_promised = matches!(outcome, Detected::Committed(_))
                || (*outcome == Detected::Queued && disks_held);
            if is_promised
                && world.audit.history.rings().count() == 1
                && !logged.contains(&*id.to_string())
            {
                return misruled(format!("the reading {id} was confirmed, but is not in the log"));
            }
        }
        Ok(())
    }
}

fn readings<'a>(trail: &'a Trail, unit: &'a str) -> impl Iterator<Item = &'a serde_json::Value> {
    trail.iter().map(|(_, it)| it).filter(move |it| it["event"] == "reading" && it["unit"] == unit)
}

#[cfg(test)]
mod tests {
    //! Each check is shown a plant that has done wrong.

    use super::*;
    use crate::governance::Attempt;
    use crate::model::Seq;
    use crate::sim::ring::faults::repair_all;
    use crate::sim::ring::{Load, Run};
    use crate::state::ledger::{Id, Pending};

    /// A plant whose level has been high and then low, and whose bell has rung, without a fault.
    fn used_plant() -> (Plant, World) {
        let mut run = Run::new(0, Load::Governance);
        run.found().unwrap();
        let (plant, mut world) = (run.plant.unwrap(), run.world);
        repair_all(&mut world);
        plant.settle(&mut world).unwrap();
        for level in ["90", "10"] {
            world.broadcast("level", level).unwrap();
            plant.settle(&mut world).unwrap();
        }
        world.give(plant.tank[0], "press", "1", Origin::Client).unwrap().unwrap();
        plant.settle(&mut world).unwrap();
        assert_eq!(plant.check(&world, true), Ok(()));
        (plant, world)
    }

    fn orders_to(world: &World, action: &str) -> Vec<Pending> {
        let all = world.audit.actuators.moves.iter().map(|it| it.pending.clone());
        all.filter(|it| it.order.action == action).collect()
    }

    fn act(world: &mut World, host: HostId, pending: &Pending) -> Result<(), Violation> {
        let log = (world.audit.history.current(), world.node(0).unwrap().rmp().head());
        let attempt = Attempt { id: Id(host as u64), pending: pending.clone(), leased: true };
        world.audit.acted(world.now(), host, log, &attempt, true)
    }

    #[track_caller]
    fn assert_misruled(plant: &Plant, world: &World, what: &str) {
        let result = plant.check(world, true);
        assert!(matches!(&result, Err(Violation::Misruled(it)) if it.contains(what)), "{result:?}");
    }

    #[test]
    fn an_order_that_is_altered_or_late_or_given_by_two_is_caught() {
        let (_, mut world) = used_plant();
        let [on, off] = &orders_to(&world, "fan")[..] else { panic!("the fan moves twice") };
        let seq = on.seq.unwrap();
        let altered = Pending { seq: on.seq, ..off.clone() };
        assert_eq!(act(&mut world, 0, &altered), Err(Violation::Undecided { seq }));
        assert_eq!(act(&mut world, 0, on), Err(Violation::StaleOrder { seq }));
        assert_eq!(act(&mut world, 0, off), Ok(()));
        assert_eq!(act(&mut world, 1, off), Err(Violation::TwoPrincipals { host: 1, other: 0 }));
    }

    #[test]
    fn an_order_that_was_never_carried_out_is_caught() {
        let (plant, mut world) = used_plant();
        let seq = orders_to(&world, "bell")[0].seq.unwrap();
        world.audit.actuators.moves.retain(|it| it.pending.seq != Some(seq));
        assert_eq!(plant.check(&world, true), Err(Violation::Neglected { seq }));
    }

    #[test]
    fn an_actuator_that_is_left_against_the_last_reading_is_caught() {
        let (plant, mut world) = used_plant();
        let on = orders_to(&world, "pump").remove(0);
        act(&mut world, 0, &on).unwrap();
        assert_misruled(&plant, &world, "the pump ends up against");
    }

    #[test]
    fn one_press_under_two_ids_is_caught() {
        let (plant, mut world) = used_plant();
        let mut again = orders_to(&world, "horn").remove(0);
        again.order.id = Id(7);
        act(&mut world, 0, &again).unwrap();
        assert_misruled(&plant, &world, "under 2 ids");
    }

    #[test]
    fn a_confirmed_reading_that_is_not_in_the_log_is_caught() {
        let (plant, mut world) = used_plant();
        world.audit.actuators.detected(Id(7), Detected::Committed(Seq(1)));
        assert_misruled(&plant, &world, "was confirmed");
    }
}
