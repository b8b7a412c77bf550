//! What goes wrong during a round.

use std::thread;
use std::time::Duration;

use rand::seq::{IndexedRandom, IteratorRandom};
use rand::{Rng, RngExt};

use crate::support::{Cluster, Lab, Load};
use crate::{NODES, SPARED};

#[derive(Clone, Copy, Debug)]
enum Kind {
    Kill,
    Stop,
    Pause,
    Partition,
    /// Of one datagram in ten, at every node.
    Loss,
    LostMulticast,
}

#[derive(Debug)]
pub struct Fault {
    kind: Kind,
    /// A minority.
    victims: Vec<usize>,
    /// How long it goes on after the others have shown that they still commit.
    lasts: Duration,
}

impl Fault {
    pub fn draw(rng: &mut impl Rng) -> Self {
        use Kind::*;
        let kind = *[Kill, Stop, Pause, Partition, Loss, LostMulticast].choose(rng).unwrap();
        let (candidates, count) = match kind {
            Kill | Stop => (SPARED..NODES, rng.random_range(1..=2)),
            Pause | Partition | LostMulticast => (0..NODES, rng.random_range(1..=2)),
            Loss => (0..0, 0),
        };
        let lasts = Duration::from_millis(rng.random_range(0..3000));
        Self { kind, victims: candidates.sample(rng, count), lasts }
    }

    /// Ends once the cluster is whole again.
    pub fn inflict(&self, lab: &Lab, cluster: &mut Cluster, load: &Load) {
        let Self { kind, victims, lasts } = self;
        let mut working: Vec<_> = (0..NODES).filter(|node| !victims.contains(node)).collect();
        match kind {
            Kind::Kill => victims.iter().for_each(|&node| cluster[node].kill()),
            Kind::Stop => victims.iter().for_each(|&node| cluster[node].stop()),
            Kind::Pause => victims.iter().for_each(|&node| cluster[node].pause()),
            Kind::Partition => lab.partition(victims, &working),
            Kind::Loss => lab.lose(10),
            Kind::LostMulticast => {
                victims.iter().for_each(|&node| lab.filter_multicast(node));
                working.extend(victims);
            }
        }
        load.progress(working);
        thread::sleep(*lasts);
        if matches!(kind, Kind::Pause) {
            victims.iter().for_each(|&node| cluster[node].resume());
        }
        lab.heal();
        cluster.start();
    }
}
