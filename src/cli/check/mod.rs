//! `redy check`.

mod doubts;
mod recording;
mod replay;

use std::path::PathBuf;

use super::output::{print, print_json};
use super::stderr::note;
use super::{Failure, Global};
use crate::config::{Config, Overrides};
use crate::daemon;

#[derive(Debug, clap::Args)]
pub struct Args {
    #[command(flatten)]
    overrides: Overrides,
    /// Check this rules file, instead of subsystem.rules
    #[arg(long, value_name = "FILE")]
    rules: Option<PathBuf>,
    /// Run the rules over recorded readings, and print what would happen. Each line is
    /// `[TIME] UNIT VALUE`, or is from `redy subscribe '$redy/#'`
    #[arg(long, value_name = "FILE")]
    replay: Option<PathBuf>,
}

pub fn run(Args { overrides, rules, replay }: Args, global: &Global) -> Result<(), Failure> {
    let mut config = Config::load(global.config.as_deref(), &overrides)?;
    let no_subsystem =
        || Failure::usage("rules belong to a subsystem; pass a --config that has one");
    if rules.is_some() {
        config.automation.as_mut().ok_or_else(no_subsystem)?.subsystem.rules = rules;
    }
    let settings = daemon::check(&config)?;
    if let Some(recording) = replay {
        return replay::run(settings.ok_or_else(no_subsystem)?, &recording, global.json);
    }
    doubts::of(&config).for_each(|doubt| note(format!("warning: {doubt}")));
    // Neither format can hold a path that is not UTF-8.
    let toml = toml::to_string(&config)
        .map_err(|error| Failure::failed(format!("cannot print the settings: {error}")))?;
    if global.json { print_json(&config) } else { print(toml) }
}
