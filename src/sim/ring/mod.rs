//! One random life of a small cluster: it is founded, suffers faults under load, and must recover.

mod faults;
pub(super) mod operator;
mod plan;
mod plant;
#[cfg(test)]
mod tests;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use self::faults::{Fault, Nemesis, millis};
use self::plant::Plant;
use super::audit::Violation;
use super::registers::Write;
use super::world::{HostId, Network, Publication, World};
use crate::model::{Qos, Rng, up_to};
use crate::protocol::rmp::{Outcome, UnknownReason};

/// How many things are done to a cluster in one run.
const STEPS: usize = 60;

/// Longer than the longest back-off, which is the wait of a node that kept dropping out.
const RECOVERY_LIMIT: Duration = Duration::from_secs(60);

#[derive(Debug, PartialEq, Eq)]
pub struct Report {
    pub violation: Option<Violation>,
    pub totals: Totals,
    /// Empty unless it was asked for.
    pub trace: Vec<String>,
}

/// What runs have exercised.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, serde::Serialize)]
pub struct Totals {
    pub faults: u64,
    pub confirmed: u64,
    pub epochs: u64,
    pub retractions: u64,
    pub datagrams: u64,
    /// Orders that moved an actuator.
    pub actions: u64,
    /// Runs in which a majority was gone for good, so that it took `recover` to go on.
    pub destroyed: u64,
    /// Runs that ended with more than one ring, and so took `adopt`.
    pub adopted: u64,
    /// Runs in which every node was then replaced in turn.
    pub replaced: u64,
    /// Runs that ended with nodes to upgrade, and proposals and barriers that succeeded.
    pub upgraded: u64,
    pub answered: u64,
    /// Runs in which a disk lost synced entries unnoticed, which broke a guarantee.
    pub deceived: u64,
}

impl std::ops::AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.faults += other.faults;
        self.confirmed += other.confirmed;
        self.epochs += other.epochs;
        self.retractions += other.retractions;
        self.datagrams += other.datagrams;
        self.actions += other.actions;
        self.destroyed += other.destroyed;
        self.adopted += other.adopted;
        self.replaced += other.replaced;
        self.upgraded += other.upgraded;
        self.answered += other.answered;
        self.deceived += other.deceived;
    }
}

/// What the cluster is given to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Load {
    Messages,
    /// Also two subsystems, with readings and actuators.
    Governance,
}

pub fn run(seed: u64, load: Load, traced: bool) -> Report {
    let mut run = Run::new(seed, load);
    run.world.trace = traced.then(Vec::new);
    let result = catching_panics(|| run.live());
    let Run { mut world, totals, .. } = run;
    for host in 0..world.hosts.len() {
        let state = world
            .node(host)
            .filter(|_| traced)
            .map(|node| (node.rmp().head(), node.warnings(world.now())));
        if let Some((head, warnings)) = state {
            world.note(|| {
                format!(
                    "n{host} ends at {}.{} {}",
                    head.epoch.counter,
                    head.seq,
                    warnings.join("; ")
                )
            });
        }
    }
    let totals = Totals {
        confirmed: world.audit.confirmed() as u64,
        epochs: world.status(0).map_or(0, |status| status.epoch),
        retractions: world.audit.retractions,
        datagrams: world.sent,
        answered: world.audit.machines.answered,
        actions: world.audit.actuators.moves.len() as u64,
        ..totals
    };
    Report { violation: result.err(), totals, trace: world.trace.unwrap_or_default() }
}

fn catching_panics(run: impl FnOnce() -> Result<(), Violation>) -> Result<(), Violation> {
    catch_unwind(AssertUnwindSafe(run)).unwrap_or_else(|panic| {
        let formatted = panic.downcast_ref::<String>().map(String::as_str);
        let text = formatted.or(panic.downcast_ref::<&str>().copied());
        Err(Violation::Panic(text.unwrap_or_default().to_owned()))
    })
}

struct Run {
    world: World,
    nemesis: Nemesis,
    plant: Option<Plant>,
    totals: Totals,
}

impl Run {
    fn new(seed: u64, load: Load) -> Self {
        let rng = &mut Rng::seed_from_u64(seed);
        let (world_seed, mut setups) = (rng.random(), plan::draw(rng));
        Self {
            plant: (load == Load::Governance).then(|| Plant::draw(rng, &mut setups)),
            world: World::new(world_seed, setups),
            nemesis: Nemesis::default(),
            totals: Totals::default(),
        }
    }

    fn live(&mut self) -> Result<(), Violation> {
        self.found()?;
        match self.suffer().and_then(|()| self.recover()) {
            Err(violation) if self.is_excused(&violation) => {
                self.totals.deceived += 1;
                Ok(())
            }
            result => result,
        }
    }

    /// A disk that lost synced data unnoticed excuses only the violations that the loss can cause.
    fn is_excused(&self, violation: &Violation) -> bool {
        match violation {
            // An outbox may give one counter to two packets.
            Violation::TwoOrders { .. } => self.world.has_lying_log || self.world.has_lying_outbox,
            Violation::Disagreement { .. }
            | Violation::Lost { .. }
            | Violation::StaleRead { .. }
            | Violation::Refounded { .. }
            | Violation::NoProgress { .. } => self.world.has_lying_log,
            _ => false,
        }
    }

    fn found(&mut self) -> Result<(), Violation> {
        let world = &mut self.world;
        world.takes_back = true;
        faults::change_weather(world);
        let spread = millis(&mut world.rng, &[0, 50, 1500]);
        world.start_all(spread);
        world.run_for(spread + Duration::from_millis(700))?;
        world.network = Network::default();
        world.run_until("founding one ring", RECOVERY_LIMIT, World::is_whole)?;
        // If subscribers started sooner, they might read the first list of a ring that then
        // dissolves.
        (0..world.hosts.len()).for_each(|host| world.audit.set_reading(host, true));
        self.plant.iter().try_for_each(|plant| plant.open(world))?;
        if world.hosts[0].setup.retain < 1 << 20 && world.rng.random() {
            // These writes make the state so large that a snapshot takes several parts.
            for tag in STEPS * 8..STEPS * 8 + 6 {
                let write = random_write(&mut world.rng, tag);
                world.propose(0, write, RECOVERY_LIMIT)?;
            }
            wrap_log(world)?;
        }
        faults::change_weather(world);
        Ok(())
    }

    fn suffer(&mut self) -> Result<(), Violation> {
        let kinds = Fault::some(&mut self.world.rng);
        let fault_share = self.world.rng.random_range(10..35);
        for step in 0..STEPS {
            match self.world.rng.random_range(0..100) {
                roll if roll < fault_share => {
                    let fault = *kinds.choose(&mut self.world.rng).expect("there are kinds");
                    self.nemesis.strike(&mut self.world, fault)?;
                    self.totals.faults += 1;
                }
                roll if roll < fault_share + 18 => faults::repair_something(&mut self.world),
                roll => match self.plant.as_mut().filter(|_| roll % 8 > 0) {
                    Some(plant) => plant.stir(&mut self.world)?,
                    None if roll % 5 == 0 => self.ask_machines(step)?,
                    None => self.publish(step)?,
                },
            }
            // Mostly too short for anything to settle, and sometimes long enough to miss the token.
            let longest = millis(&mut self.world.rng, &[0, 1, 1, 3, 10, 40, 400, 700]);
            let pause = up_to(&mut self.world.rng, longest);
            self.world.run_for(pause)?;
        }
        Ok(())
    }

    /// Proposes writes, and raises barriers, several at a time on any hosts.
    fn ask_machines(&mut self, step: usize) -> Result<(), Violation> {
        let world = &mut self.world;
        for index in 0..world.rng.random_range(1..=8) {
            let rng = &mut world.rng;
            let (host, timeout) =
                (rng.random_range(0..world.hosts.len()), millis(rng, &[200, 10_000]));
            if rng.random_ratio(1, 3) {
                world.read_barrier(host, timeout)?;
            } else {
                let write = random_write(rng, step * 8 + index);
                world.propose(host, write, timeout)?;
            }
        }
        Ok(())
    }

    fn publish(&mut self, step: usize) -> Result<(), Violation> {
        use Qos::{All, K, Majority, Reliable, Source, Total, Unreliable};
        let host = self.world.rng.random_range(0..self.world.hosts.len());
        for _ in 0..self.world.rng.random_range(1..=4) {
            let rng = &mut self.world.rng;
            let levels = [
                Unreliable,
                Reliable,
                Source,
                Total,
                Total,
                K(rng.random_range(1..=5)),
                Majority,
                Majority,
                Majority,
                All,
            ];
            let qos = *levels.choose(rng).expect("there are levels");
            let large = rng.random_ratio(1, 400);
            let publication = Publication {
                connection: (step / 10) as u32,
                qos,
                messages: if large { 1 } else { rng.random_range(1..=3) },
                size: if large {
                    100_000
                } else {
                    *[8, 8, 8, 100, 600, 1500].choose(rng).expect("there are sizes")
                },
                queue: qos != Unreliable && rng.random_ratio(1, 6),
                id: (qos != Unreliable && rng.random_ratio(1, 8)).then(|| rng.random_range(0..4)),
                timeout: millis(rng, &[200, 2000, 10_000]),
            };
            self.world.publish(host, publication)?;
        }
        Ok(())
    }

    /// The faults stop, and progress is demanded.
    fn recover(&mut self) -> Result<(), Violation> {
        let Self { world, nemesis, plant, totals } = self;
        faults::repair_all(world);
        let hosts = 0..world.hosts.len();
        let drained = |world: &World| {
            hosts
                .clone()
                .all(|host| world.status(host).is_some_and(|status| status.outbox_bytes == 0))
        };
        let remedies = operator::reunite(world, nemesis.has_cost_ids)?;
        totals.destroyed += u64::from(remedies.recovered);
        totals.adopted += u64::from(remedies.adopted);
        world
            .run_until("recovering", RECOVERY_LIMIT, |world| world.is_whole() && drained(world))?;
        let ring = world.status(0).and_then(|status| status.ring);
        let is_one_ring = world.audit.history.rings().all(|it| Some(it) == ring);
        if let Some(plant) = plant {
            plant.settle(world)?;
            if !is_one_ring {
                plant.cycle(world)?;
            }
        }
        deliver_everywhere(world)?;
        plant.iter().try_for_each(|it| it.check(world, is_one_ring && !nemesis.has_hurt_disks))?;
        world.audit.finish(true)?;
        operator::check_history(world)?;
        totals.upgraded += u64::from(operator::upgrade_all(world, nemesis.has_cost_ids)?);
        operator::check_machines(world)?;

        // With fewer voters, a node that is wiped takes the quorum with it.
        let voters = world.status(0).map_or(0, |status| status.list.voters.len());
        if voters >= 3 && world.rng.random_ratio(1, 4) {
            totals.replaced += 1;
            operator::replace_all(world)?;
            deliver_everywhere(world)?;
            operator::check_history(world)?;
            operator::check_machines(world)?;
        }
        world.audit.finish(true)
    }
}

fn random_write(rng: &mut Rng, tag: usize) -> Write {
    let size = *[0, 200, 900].choose(rng).expect("there are sizes");
    Write { register: rng.random_range(0..8), size, tag: tag as u32 }
}

/// Publishes more than any host retains.
fn wrap_log(world: &mut World) -> Result<(), Violation> {
    let filler = Publication { connection: u32::MAX - 2, size: 3000, ..Publication::default() };
    let mut last = None;
    for _ in 0..24 {
        last = world.publish(0, filler)?;
    }
    let is_done = |world: &World| last.is_some_and(|it| world.audit.outcome(it).is_some());
    world.run_until("filling the log", RECOVERY_LIMIT, is_done).map(drop)
}

/// Demands that every host can publish, and that its subscriber gets all that is final.
fn deliver_everywhere(world: &mut World) -> Result<(), Violation> {
    let hosts = 0..world.hosts.len();
    hosts.clone().try_for_each(|host| commit_from(world, host))?;
    let end = world.audit.history.final_seq();
    let has_read = |world: &World| hosts.clone().all(|host| world.audit.read_through(host) >= end);
    world.run_until("delivering on every node", RECOVERY_LIMIT, has_read).map(drop)
}

/// Publishes on a healthy host, and demands a confirmation.
fn commit_from(world: &mut World, host: HostId) -> Result<(), Violation> {
    let snapshots =
        |world: &World| world.node(host).map(|node| node.rmp().stats().snapshots_installed);
    // If a node catches up by a snapshot that covers its own message, it cannot tell that message's
    // seq, and reports an unknown outcome. So allow a second try.
    for connection in [u32::MAX, u32::MAX - 1] {
        let before = snapshots(world);
        let submission = world
            .publish(host, Publication { connection, ..Publication::default() })?
            .expect("every host is running");
        world.run_until("publishing on every node", RECOVERY_LIMIT, |world| {
            world.audit.outcome(submission).is_some()
        })?;
        match world.audit.outcome(submission) {
            Some(Outcome::Confirmed(_)) => return Ok(()),
            Some(Outcome::Unknown(UnknownReason::Abandoned)) if snapshots(world) > before => {}
            _ => break,
        }
    }
    Err(Violation::Unable { host, cause: "a message was not confirmed".to_owned() })
}
