//! `redy verify cyclon`.

use clap::value_parser;

use crate::cli::{Failure, Global};
use crate::verify::Route;
use crate::verify::cyclon::{self, Bounds, Loss, MAX_UNITS, MAX_UNITS_FROM_ANY, Start};

#[derive(Debug, clap::Args)]
pub struct Args {
    /// How many units there are. The defaults are those of the ReDy paper
    #[arg(long, visible_alias = "nodes", value_name = "N", default_value_t = 4)]
    #[arg(value_parser = value_parser!(u8).range(2..=MAX_UNITS as i64))]
    units: u8,
    /// As cyclon.view_size
    #[arg(long, visible_alias = "view-size", value_name = "N", default_value_t = 3)]
    #[arg(value_parser = value_parser!(u8).range(1..=4))]
    view: u8,
    /// As cyclon.shuffle_length
    #[arg(long, value_name = "N", default_value_t = 2)]
    shuffle_length: u8,
    /// Ages from this one up count as the same, and any of them may be the oldest
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u8).range(..=100))]
    max_age: u8,
    /// Which frames may be lost; alone, it means any
    #[arg(long, value_enum, value_name = "WHICH", default_value_t = Loss::None)]
    #[arg(num_args = 0..=1, default_missing_value = "any")]
    loss: Loss,
    /// The views to start from
    #[arg(long, value_enum, default_value_t = Start::Ring)]
    start: Start,
    /// Stop after about this many states, counting each whenever it is reached
    #[arg(long, value_name = "N", default_value_t = 100_000_000)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    max_states: u32,
    /// Run only this route, which a search with the same options printed
    #[arg(long, value_name = "ROUTE")]
    replay: Option<Route>,
}

pub fn run(args: Args, global: &Global) -> Result<(), Failure> {
    let bounds = args.bounds().map_err(Failure::usage)?;
    let report = match &args.replay {
        Some(route) => cyclon::replay(bounds, route).map_err(Failure::usage)?,
        None => cyclon::search(bounds, args.max_states as usize),
    };
    super::conclude(&report, global)
}

impl Args {
    fn bounds(&self) -> Result<Bounds, String> {
        let Self { max_age, loss, start, .. } = *self;
        let [units, view_size, shuffle_length] =
            [self.units, self.view, self.shuffle_length].map(usize::from);
        if view_size >= units {
            let peers = units - 1;
            Err(format!(
                "a view of {view_size} is more than the other units; give --view {peers} or less"
            ))
        } else if !(1..=view_size).contains(&shuffle_length) {
            Err(format!(
                "a shuffle sends part of a view; give a --shuffle-length from 1 to {view_size}"
            ))
        } else if start == Start::Any && units > MAX_UNITS_FROM_ANY {
            Err(format!(
                "{units} units have too many overlays for --start any; give --units \
                 {MAX_UNITS_FROM_ANY} or less, or --start ring"
            ))
        } else {
            Ok(Bounds { units, view_size, shuffle_length, max_age, loss, start })
        }
    }
}
