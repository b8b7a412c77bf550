//! Two whole nodes with a subsystem, which go through the same steps whatever they are fed.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use crate::governance::{Detector, Origin, Rules};
use crate::model::{Qos, Seq};
use crate::protocol::artifacts::ArtifactName;
use crate::protocol::rmp::{Command, Delivery, Read, Start};
use crate::sim::audit::Violation;
use crate::sim::world::{HostId, Publication, Setup, World};

pub const HOSTS: [HostId; 2] = [0, 1];

/// So small that a few messages make several segments and a snapshot.
pub const RETAIN: u64 = 8 << 10;

/// Bounds the loops that forged input could keep going for ever.
const MAX_TURNS: usize = 10_000;

static RULES: LazyLock<Arc<Rules>> = LazyLock::new(|| {
    let text = "rule = [{ name = 'hot', when = 'air > 30', action = 'fan', value = 1, \
                clear_value = 0, forward = true }]";
    Arc::new(Rules::parse(text, None).expect("they are sound"))
});

pub struct Stage {
    pub world: World,
    /// Whether the ring has been given forged input. Its members trust one another, so the
    /// guarantees that the audit checks then no longer hold. A node must still neither fail nor
    /// spin.
    pub deceived: Rc<Cell<bool>>,
}

impl Stage {
    /// Neither node runs yet.
    pub fn new(expect: usize) -> Self {
        let setup = |host| {
            let mut setup = Setup { retain: RETAIN, ..Setup::new(host, expect) };
            setup.join("shed", RULES.clone(), [("air", Detector::default())]);
            (setup.node.link.mtu, setup.node.rmp.limits.recent) = (512, 1 << 10);
            setup
        };
        Self { world: World::new(1, HOSTS.map(setup)), deceived: Rc::default() }
    }

    pub fn start(&mut self, host: HostId) {
        self.world.start_after(host, Duration::ZERO);
        self.run(0);
    }

    pub fn run(&mut self, millis: u64) {
        let end = self.world.now() + Duration::from_millis(millis);
        let is_over = |_| self.attempt(|world| world.run_for(end.since(world.now()))).is_some();
        assert!((0..MAX_TURNS).any(is_over), "time stands still");
    }

    pub fn publish(&mut self, host: HostId, qos: Qos, size: usize) -> Option<usize> {
        let publication = Publication { qos, size, messages: 2, ..Publication::default() };
        self.attempt(|world| world.publish(host, publication))?
    }

    pub fn queue(&mut self, host: HostId, id: u32) {
        let publication = Publication { queue: true, id: Some(id), ..Publication::default() };
        self.attempt(|world| world.publish(host, publication));
    }

    pub fn detect(&mut self, host: HostId, value: &str) {
        self.attempt(|world| world.give(host, "air", value, Origin::Client));
    }

    pub fn command(&mut self, host: HostId, command: Command) {
        self.attempt(|world| world.with_node(host, |it, now| it.rmp_mut().command(now, command)));
    }

    pub fn put(&mut self, host: HostId, size: usize) {
        let name = artifact("file");
        if let Some(Ok(version)) =
            self.world.node(host).map(|it| it.artifacts().next_version(&name))
        {
            self.attempt(|world| world.put(host, name, version, &vec![7; size]));
        }
    }

    /// Leaves a tombstone whose signature is too long for one datagram.
    pub fn remove(&mut self, host: HostId) {
        let (name, signature) = (artifact("gone"), Some("s".repeat(600)));
        self.attempt(|world| {
            world.with_node(host, |it, _| it.artifacts_mut().commit(name, 1, None, signature))
        });
    }

    pub fn survey(&mut self, host: HostId) {
        let name = artifact("file");
        self.attempt(|world| {
            world.with_node(host, |it, now| it.artifacts_mut().survey(now, &name))
        });
    }

    pub fn check_up(&mut self, host: HostId) {
        self.attempt(|world| world.with_node(host, |it, now| it.start_checkup(now, true)));
    }

    /// Asks a node all that a client can: its status, its log and its artifacts.
    pub fn inspect(&mut self, host: HostId) {
        let Some(process) = &self.world.hosts[host].process else { return };
        let (node, now) = (&process.node, self.world.now());
        node.rmp().status(now);
        node.warnings(now);
        node.governor().map(|governor| governor.status(node.log()));

        for manifest in node.artifacts().list() {
            let reader = process.stores.artifacts.reader(&manifest.name).expect("it can be opened");
            let reader = reader.expect("what is listed is stored");
            let chunk = |index| reader.chunk(index).expect("it can be read").expect("it is sound");
            let content: Vec<_> = (0..manifest.layout().chunks()).flat_map(chunk).collect();
            assert_eq!(Some(blake3::hash(&content)), manifest.content.map(|it| it.hash));
        }
        self.read_log(host);
    }

    fn read_log(&mut self, host: HostId) {
        let now = self.world.now();
        let process = self.world.hosts[host].process.as_mut().expect("it is running");
        let (rmp, log) = (process.node.rmp(), &mut process.stores.ring.log);
        let (mut subscription, mut last) = (rmp.subscribe(Start::From(Seq(1))), Seq(0));
        for _ in 0..MAX_TURNS {
            let deliveries = match rmp.read(now, &mut subscription) {
                Read::Nothing => return,
                Read::Deliveries(deliveries) => deliveries,
                Read::Stored { from, through } => match log.read(from, through, usize::MAX) {
                    // The disk has dropped these entries, and has not yet told the node.
                    Ok(entries) if entries.is_empty() && process.flushing => return,
                    Ok(entries) => subscription.accept(entries),
                    Err(error) => panic!("n{host} cannot read its own log: {error}"),
                },
            };
            for delivery in deliveries {
                if let Delivery::Entry { entry, .. } = delivery {
                    assert!(entry.first > last, "seq {} came after {last}", entry.first);
                    last = entry.last().seq;
                }
            }
        }
        panic!("the log of n{host} has no end");
    }

    /// Runs one step. Returns `None` if the audit finds a violation that forged input excuses, and
    /// panics on any other violation.
    fn attempt<T>(&mut self, step: impl FnOnce(&mut World) -> Result<T, Violation>) -> Option<T> {
        let outcome = step(&mut self.world).map_err(|violation| self.excuse(&violation)).ok();
        // A violation cuts a node's turn short, so drive each node until its turn ends.
        for host in HOSTS.into_iter().filter(|_| outcome.is_none()) {
            let is_driven = |_| {
                let driven = self.world.with_node(host, |_, _| ());
                driven.map_err(|violation| self.excuse(&violation)).is_ok()
            };
            assert!((0..MAX_TURNS).any(is_driven), "n{host} is never done");
        }
        outcome
    }

    fn excuse(&self, violation: &Violation) {
        let is_failure = matches!(violation, Violation::Spinning { .. } | Violation::Unable { .. });
        assert!(self.deceived.get() && !is_failure, "{violation}");
    }
}

fn artifact(name: &str) -> ArtifactName {
    name.parse().expect("it is a valid name")
}
