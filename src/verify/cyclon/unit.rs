//! The daemon's [`Cyclon`], made from a row of the model and turned back into one.

use std::collections::HashSet;
use std::net::SocketAddr;

use rand::SeedableRng;
use rand::seq::IndexedRandom;

use super::Bounds;
use super::overlay::{Cell, Flaw, Row};
use crate::model::{BootId, NodeId, Rng, Time};
use crate::protocol::cyclon::{Cyclon, Entry, Settings, View};
use crate::wire::proto::cyclon::Frame;
use crate::wire::{Destination, Peer};

/// More timeouts than a unit needs to give a peer up, or to look for one.
pub const PATIENCE: usize = 8;

/// A frame, and the unit that it is for.
pub type Sent = (usize, Frame);

/// One node. Each method takes the seed for the random choices that it makes.
#[derive(Clone)]
pub struct Unit {
    pub index: usize,
    machine: Cyclon,
    now: Time,
    lost: Option<usize>,
}

impl Unit {
    pub fn new(bounds: &Bounds, index: usize, row: &Row) -> Self {
        let Bounds { view_size, shuffle_length, .. } = *bounds;
        let settings =
            Settings { view_size, shuffle_length, multicast: false, ..Settings::default() };
        let entries = row.entries().chain(row.lost().map(|peer| (peer, 0)));
        let view = view(index, view_size, entries);
        let machine = Cyclon::with_view(settings, view, Time::ZERO + settings.period);
        let mut unit = Self { index, machine, now: Time::ZERO, lost: None };
        // Let the lost peer time out again, so that the state machine remembers it as it really
        // would.
        for _ in 0..PATIENCE {
            if unit.lost != row.lost() {
                unit.fire(0);
            }
        }
        unit
    }

    /// Makes an extra shuffle the next thing to do, as for a newcomer.
    pub fn hurry(&mut self) {
        self.machine.start_hurrying(self.now);
    }

    /// Runs to the next timeout.
    pub fn fire(&mut self, seed: u64) -> Vec<Sent> {
        let last = self.machine.view().last().map(|entry| entry.id.0 as usize);
        self.now = self.machine.poll_timeout();
        self.machine.handle_timeout(self.now, &mut Rng::seed_from_u64(seed));
        self.lost = last.or(self.lost).filter(|_| self.machine.view().is_empty());
        self.drain()
    }

    pub fn receive(&mut self, seed: u64, from: usize, frame: Frame) -> Vec<Sent> {
        self.machine.handle_frame(self.now, &mut Rng::seed_from_u64(seed), &peer(from), frame);
        self.drain()
    }

    pub fn lists(&self, other: usize) -> bool {
        self.machine.view().iter().any(|entry| entry.id.0 == other as u64)
    }

    pub fn row(&self, bounds: &Bounds) -> Row {
        let mut row = compact(bounds, self.index, self.machine.view());
        if let Some(lost) = self.lost.filter(|_| self.machine.view().is_empty()) {
            row.cells[lost] = Cell::LOST;
        }
        row
    }

    fn drain(&mut self) -> Vec<Sent> {
        let address = |(to, frame)| match to {
            Destination::Address(address) => (usize::from(address.port()) - 1, frame),
            _ => unreachable!("multicast is off"),
        };
        std::iter::from_fn(|| self.machine.poll_send()).map(address).collect()
    }
}

/// Checks a real view, and then keeps only its ages, up to the bound.
pub fn compact(bounds: &Bounds, owner: usize, view: &[Entry]) -> Row {
    let mut row = Row::default();
    for entry in view {
        let (peer, age) = (entry.id.0 as usize, entry.age.min(bounds.max_age.into()));
        if peer == owner {
            row.flaw = Some(Flaw::SelfEntry);
        } else if row.cells[peer] != Cell::ABSENT {
            row.flaw = Some(Flaw::Duplicate);
        }
        row.cells[peer] = Cell::listed(age as u8);
    }
    Row { flaw: row.flaw.or((view.len() > bounds.view_size).then_some(Flaw::Overfull)), ..row }
}

/// Seeds that between them make a unit with up to `view_size` peers choose in every way it can.
///
/// A call samples the view once. A hurried shuffle first picks its peer, and samples the others.
pub fn covering_seeds(view_size: usize) -> Vec<u64> {
    let views: Vec<_> = (1..=view_size).map(|n| view(n, n, (0..n).map(|peer| (peer, 0)))).collect();
    let orders = |peers: usize| (1..=peers).product::<usize>();
    let possible = 2 * (1..=view_size).map(orders).sum::<usize>();

    let (mut seeds, mut seen) = (Vec::new(), HashSet::new());
    for seed in 0..1 << 20 {
        let known = seen.len();
        for (view, picks_first) in views.iter().flat_map(|view| [(view, false), (view, true)]) {
            let rng = &mut Rng::seed_from_u64(seed);
            let picked = picks_first.then(|| view.entries().choose(rng)).flatten().map(|it| it.id);
            let sample = view.sample(rng, usize::MAX, picked.as_slice());
            seen.insert((picked, sample.iter().map(|entry| entry.id).collect::<Vec<_>>()));
        }
        seeds.extend((seen.len() > known).then_some(seed));
        if seen.len() == possible {
            return seeds;
        }
    }
    panic!("a view is not sampled in every order");
}

pub fn entry(unit: usize, age: u8) -> Entry {
    Entry { age: age.into(), ..Entry::from(&peer(unit)) }
}

fn view(owner: usize, size: usize, entries: impl Iterator<Item = (usize, u8)>) -> View {
    let mut view = View::new(NodeId(owner as u64), size);
    entries.for_each(|(unit, age)| view.meet(entry(unit, age)));
    view
}

fn peer(unit: usize) -> Peer {
    let address = SocketAddr::from(([192, 0, 2, 1], unit as u16 + 1));
    Peer { id: NodeId(unit as u64), boot: BootId(1), name: "unit".into(), address }
}
