//! `redy check`.

use super::output::{print, print_json};
use super::{Failure, Global};
use crate::config::{Config, Overrides};

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    overrides: Overrides,
}

pub fn run(args: Args, global: &Global) -> Result<(), Failure> {
    let config = Config::load(global.config.as_deref(), &args.overrides)?;
    // Neither format can hold a path that is not UTF-8.
    let toml = toml::to_string(&config)
        .map_err(|error| Failure::failed(format!("cannot print the settings: {error}")))?;
    if global.json { print_json(&config) } else { print(toml) }
}
