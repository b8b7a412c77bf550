//! The state of the model: every unit's view, as a matrix of ages.

use std::fmt;
use std::hash::{Hash, Hasher};

pub const MAX_UNITS: usize = 8;

/// What one unit holds of another.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Cell(u8);

impl Cell {
    pub const ABSENT: Self = Self(0);
    /// The peer whose silence emptied the view.
    pub const LOST: Self = Self(u8::MAX);

    pub fn listed(age: u8) -> Self {
        Self(age + 1)
    }

    pub fn age(self) -> Option<u8> {
        (self != Self::ABSENT && self != Self::LOST).then(|| self.0 - 1)
    }
}

/// A way for a view to be wrong. A matrix cannot show all of them, so they are noted beside it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Flaw {
    SelfEntry,
    Duplicate,
    Overfull,
}

/// One unit's view.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Row {
    pub cells: [Cell; MAX_UNITS],
    pub flaw: Option<Flaw>,
}

impl Row {
    /// A view of `peers`, all at age 0.
    pub fn of(peers: impl IntoIterator<Item = usize>) -> Self {
        let mut row = Self::default();
        peers.into_iter().for_each(|peer| row.cells[peer] = Cell::listed(0));
        row
    }

    /// Each peer, and its age.
    pub fn entries(&self) -> impl Iterator<Item = (usize, u8)> {
        self.cells.iter().enumerate().filter_map(|(peer, cell)| Some((peer, cell.age()?)))
    }

    pub fn lost(&self) -> Option<usize> {
        self.cells.iter().position(|&cell| cell == Cell::LOST)
    }
}

impl fmt::Display for Row {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let entries = self.entries().map(|(peer, age)| format!("{} (age {age})", peer + 1));
        match entries.collect::<Vec<_>>().join(", ").as_str() {
            "" => f.write_str("lists no one"),
            entries => write!(f, "lists {entries}"),
        }
    }
}

/// Overlays that differ only in how units are numbered hash alike, so a search visits one of them.
/// That is sound because the model breaks ties in every way, which is all that ids decide.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Overlay {
    units: usize,
    rows: [Row; MAX_UNITS],
}

type Matrix = [[u8; MAX_UNITS]; MAX_UNITS];

impl Overlay {
    pub fn new(views: &[Row]) -> Self {
        let mut overlay = Self { units: views.len(), rows: Default::default() };
        overlay.rows[..views.len()].copy_from_slice(views);
        overlay
    }

    pub fn rows(&self) -> &[Row] {
        &self.rows[..self.units]
    }

    pub fn set(&mut self, unit: usize, row: Row) {
        self.rows[unit] = row;
    }

    pub fn has(&self, flaw: Flaw) -> bool {
        self.rows().iter().any(|row| row.flaw == Some(flaw))
    }

    /// Whether the units form two groups, and no view in either lists a unit of the other.
    pub fn is_split(&self) -> bool {
        let mut reached = 1u32;
        for _ in 0..self.units {
            for (unit, row) in self.rows().iter().enumerate() {
                let linked = row.entries().fold(1 << unit, |linked, (peer, _)| linked | 1 << peer);
                reached |= if reached & linked == 0 { 0 } else { linked };
            }
        }
        reached.count_ones() as usize != self.units
    }

    /// The same matrix for every numbering of the units.
    pub fn canonical(&self) -> Matrix {
        let colours = self.colours();
        let mut order: [usize; MAX_UNITS] = std::array::from_fn(|unit| unit);
        order[..self.units].sort_unstable_by_key(|&unit| colours[unit]);
        self.least_matrix(&mut order[..self.units], 0, &colours)
    }

    /// A number for each unit that depends on its links but not on the numbering. Only units of one
    /// colour need to be tried in every order.
    fn colours(&self) -> [u32; MAX_UNITS] {
        let mut colours = [0u32; MAX_UNITS];
        for _ in 0..2 {
            let before = colours;
            for (unit, own) in colours[..self.units].iter_mut().enumerate() {
                for (other, colour) in before[..self.units].iter().enumerate() {
                    let link = [self.rows[unit].cells[other].0, self.rows[other].cells[unit].0];
                    let mixed =
                        (colour ^ u32::from(u16::from_le_bytes(link))).wrapping_mul(0x9e37_79b9);
                    *own = own.wrapping_add(mixed ^ mixed >> 15);
                }
            }
        }
        colours
    }

    fn least_matrix(&self, order: &mut [usize], fixed: usize, colours: &[u32]) -> Matrix {
        if fixed == order.len() {
            let mut matrix = Matrix::default();
            for (line, &unit) in matrix.iter_mut().zip(&*order) {
                for (cell, &other) in line.iter_mut().zip(&*order) {
                    *cell = self.rows[unit].cells[other].0;
                }
            }
            return matrix;
        }
        let mut least = self.least_matrix(order, fixed + 1, colours);
        for other in fixed + 1..order.len() {
            if colours[order[other]] == colours[order[fixed]] {
                order.swap(fixed, other);
                least = least.min(self.least_matrix(order, fixed + 1, colours));
                order.swap(fixed, other);
            }
        }
        least
    }
}

impl Hash for Overlay {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write(self.canonical().as_flattened());
        [Flaw::SelfEntry, Flaw::Duplicate, Flaw::Overfull].map(|flaw| self.has(flaw)).hash(hasher);
    }
}
