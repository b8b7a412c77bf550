//! The membership model of Hafdi, Kriouile and Kriouile (2017), on the daemon's Cyclon.
//!
//! As in the paper, one shuffle happens at a time, and any unit may start the next. An age at the
//! bound stands for that age or more, so what holds here holds for all ages.

mod diagram;
mod model;
mod overlay;
mod shuffle;
#[cfg(test)]
mod tests;
mod unit;

use std::collections::HashSet;

use clap::ValueEnum;
use serde::Serialize;
use stateright::{Checker, Model};

use self::model::Shuffling;
pub use self::overlay::MAX_UNITS;
use self::overlay::{Overlay, Row};
use super::{Order, Report, Route, WrongRoute};

const SPLIT: &str = "split";

/// With more, there are too many overlays to start from each.
pub const MAX_UNITS_FROM_ANY: usize = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Loss {
    /// Every frame arrives
    None,
    /// One request or reply in each shuffle may be lost, so no peer is given up; also any hello
    Once,
    /// Any frame may be lost
    Any,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Start {
    /// Each view is full of the units that follow its own
    Ring,
    /// Every connected overlay with no empty view
    Any,
}

#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    pub units: usize,
    /// Less than `units`.
    pub view_size: usize,
    /// From 1 to `view_size`.
    pub shuffle_length: usize,
    pub max_age: u8,
    pub loss: Loss,
    pub start: Start,
}

pub fn search(bounds: Bounds, max_states: usize) -> Report {
    let model = Shuffling::new(bounds, starts(&bounds));
    let mut report = super::search(model.clone(), Order::BreadthFirst, Some(max_states));
    let split = report.properties.iter_mut().find(|it| it.name == SPLIT && it.example.is_some());
    if let Some(split) = split {
        // A search that goes on keeps the last witness, and one on several threads is out of order.
        let mut model = model;
        model.only_split = true;
        let checker = model.clone().checker().spawn_bfs().join();
        let path = checker.discovery(SPLIT).expect("it was found before");
        let shortest = super::replay(&model, &Route::of(&model, &path.into_vec()));
        *split = shortest.expect("the model is deterministic").properties.remove(0);
    }
    report
}

pub fn replay(bounds: Bounds, route: &Route) -> Result<Report, WrongRoute> {
    super::replay(&Shuffling::new(bounds, starts(&bounds)), route)
}

fn starts(&Bounds { units, view_size, start, .. }: &Bounds) -> Vec<Overlay> {
    if start == Start::Ring {
        let view = |unit| Row::of((1..=view_size).map(|step| (unit + step) % units));
        return vec![Overlay::new(&(0..units).map(view).collect::<Vec<_>>())];
    }
    let mut overlays = vec![Overlay::new(&vec![Row::default(); units])];
    for unit in 0..units {
        let is_view = |set: &u32| set >> unit & 1 == 0 && set.count_ones() as usize <= view_size;
        let row = |set: u32| Row::of((0..units).filter(|peer| set >> peer & 1 == 1));
        let rows: Vec<_> = (1..1 << units).filter(is_view).map(row).collect();
        let with = |mut overlay: Overlay, row| {
            overlay.set(unit, row);
            overlay
        };
        overlays =
            overlays.iter().flat_map(|&it| rows.iter().map(move |&row| with(it, row))).collect();
    }
    let mut seen = HashSet::new();
    overlays.retain(|overlay| seen.insert(overlay.canonical()) && !overlay.is_split());
    overlays
}
